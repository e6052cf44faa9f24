"""The prior of a colocalisation. Imports nothing heavy."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

from ecap_dask.errors import EcapError


@dataclass(frozen=True)
class Priors:
    """That a variant carries only the first study's signal, only the second's, or both."""

    p1: float = 1e-4
    p2: float = 1e-4
    p12: float = 1e-5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, Real) and 0 < float(value) < 1):
                raise EcapError(
                    f"--{name} must be a probability between 0 and 1, such as 1e-5; got {value!r}."
                )
