"""Where summary statistics and their LD are, and which loci are wanted. Imports nothing heavy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from ecap_dask.errors import EcapError
from ecap_dask.scans.options import as_tuple, parse_distance

SETTINGS = (
    "n_chains",
    "seed",
    "rule",
    "fdr",
    "coverage",
    "max_size",
    "eta",
    "lam",
    "g",
    "g_prior",
    "alpha",
    "a",
    "c",
    "search",
    "memory",
)
"""Those that have a meaning without samples."""


@dataclass(frozen=True, kw_only=True)
class LociOptions:
    """Files are paths, or in Python the data themselves."""

    statistics: Any
    reference: Any = None
    ld: Any = None
    ld_samples: float | str | None = None
    n: float | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    trait: str | None = None
    prior_weights: Any = None
    loci: Any = None
    threshold: float = 5e-8
    window: Any = 500_000
    annotations: Any = ()
    min_maf: float = 0.0
    min_info: float = 0.0
    keep_samples: Any = None
    drop_samples: Any = None
    keep_features: Any = None
    drop_features: Any = None
    condition: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", parse_distance(self.window))
        object.__setattr__(self, "annotations", as_tuple(self.annotations))
        for name, most in (("min_maf", 0.5), ("min_info", 1.0)):
            if not (isinstance(value := getattr(self, name), Real) and 0 <= float(value) <= most):
                raise EcapError(
                    f"--{name.replace('_', '-')} must be a number from 0 to {most:g}; got {value!r}."
                )
