"""The settings of a fit, shared by every front. Imports nothing heavy, so ``--help`` stays quick."""

from __future__ import annotations

import math
import os
import re
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, NamedTuple

from ecap_dask.errors import EcapError


class OutcomeColumn(NamedTuple):
    """A column that belongs to the response, such as a survival time's events. Its role names its option."""

    reads: str  # as "numbers", "labels" or "events"
    required: bool
    help: str


class FamilyEntry(NamedTuple):
    """What must be known of a family before any data are read. The rest is in ``families/<name>``."""

    reads: str  # the response as "numbers", as two "classes", or as "labels" of several
    called: str  # in messages
    allowed: dict[str, tuple[Any, ...]]  # for the settings that it limits, the values that have a meaning
    columns: Mapping[str, OutcomeColumn] = MappingProxyType({})  # by their roles


_WITHOUT_NOISE: dict[str, tuple[Any, ...]] = {
    "sigma2": (None,),
    "phi": (None, 0),
    "transform": (None,),
    "preset": ("default",),
}
FAMILIES = {
    "gaussian": FamilyEntry("numbers", "a numeric response", {}),
    "binary": FamilyEntry("classes", "two classes", _WITHOUT_NOISE),
    "multiclass": FamilyEntry("labels", "several classes", _WITHOUT_NOISE),
    "cox": FamilyEntry(
        "numbers",
        "survival times",
        _WITHOUT_NOISE,
        {
            "event": OutcomeColumn("events", True, "Whether each time is that of an event, or censored."),
            "entry": OutcomeColumn(
                "numbers", False, "For survival times: when each sample came under observation."
            ),
            "strata": OutcomeColumn(
                "labels", False, "For survival times: groups with their own baseline hazards."
            ),
        },
    ),
    "count": FamilyEntry(
        "numbers",
        "counts",
        _WITHOUT_NOISE,
        {
            "offset": OutcomeColumn("numbers", False, "For counts: a known term of the mean's logarithm."),
            "exposure": OutcomeColumn(
                "numbers", False, "For counts: a size or time that the mean is in proportion to."
            ),
        },
    ),
}
CHOICES = {
    "search": ("s5", "sss"),
    "rule": ("median", "map", "fdr"),
    "prediction": ("average", "selected"),
    "preset": ("default", "paper"),
    "missing": ("auto", "mean", "error"),
    "normalise": ("auto", "log-cpm", "none"),
    "transform": ("log", "rank"),
    "errors": ("auto", "normal"),
    "family": tuple(FAMILIES),
}
SIGMA2_CHOICES = ("integrate", "lasso")
ETA_CHOICES = ("auto", "paper")
BACKGROUND_CHOICES = ("auto", "none")
BLOCKS_CHOICES = ("auto", "always", "none")
USUAL_CHAINS = 32
USUAL_MEMORY, _BYTES_A_SAMPLE = 10**9, 46_000
MOST_STUDIES = 10
MAX_MODEL_SIZE, MOST_G_WEIGHTS = 200, 20
_SIZE_PREFIXES = ("", "k", "m", "g", "t")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the data that decides a result. ``None`` leaves the choice to the preset."""

    n_chains: int | None = None
    screen: int | None = None
    lam: float | None = None
    phi: float | None = None
    sigma2: float | str | None = None
    g: float | None = None
    g_prior: tuple[float, ...] | None = None
    alpha: float = 0.999
    a: float | None = None
    c: float | tuple[float, ...] = 1.0
    max_size: int | None = None
    search: str = "s5"
    rule: str = "median"
    fdr: float = 0.05
    coverage: float = 0.95
    prediction: str = None  # type: ignore[assignment]  # settled below
    preset: str = "default"
    missing: str = "auto"
    normalise: str = "auto"
    memory: int | str = "auto"
    seed: int | None = None
    eta: float | str = "auto"
    background: float | str = "auto"
    transform: str | None = None
    errors: str = "auto"
    family: str = "gaussian"
    case: str | None = None
    blocks: str = "auto"

    def __post_init__(self) -> None:
        if self.prediction is None:
            object.__setattr__(self, "prediction", "selected" if self.preset == "paper" else "average")
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices and not (name == "transform" and self.transform is None):
                raise EcapError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}.")
        self._number("n_chains", int, lambda v: v >= 1, "of at least 1")
        self._number("screen", int, lambda v: v >= 1, "of at least 1")
        self._number("max_size", int, lambda v: 1 <= v <= MAX_MODEL_SIZE, f"from 1 to {MAX_MODEL_SIZE}")
        self._number("seed", int, lambda v: v >= 0, "of at least 0")
        self._number("lam", float, lambda v: abs(v) <= 10, "from -10 to 10")
        self._number("phi", float, lambda v: 0 <= v < 1, "from 0 up to, but not including, 1")
        self._number("g", float, lambda v: v >= 0, "of at least 0")
        self._number("alpha", float, lambda v: 0 < v <= 1, "above 0 and at most 1", optional=False)
        self._number("a", float, lambda v: v >= 0, "of at least 0")
        if isinstance(self.c, Real):
            self._number("c", float, lambda v: v > 0, "above 0", optional=False)
        else:
            self._numbers("c", MAX_MODEL_SIZE)
        if self.g_prior is not None:
            self._numbers("g_prior", MOST_G_WEIGHTS)
            if self.g is not None:
                raise EcapError("g_prior has no meaning when g is given. Leave out one of the two.")
        self._number("fdr", float, lambda v: 0 < v < 1, "between 0 and 1", optional=False)
        self._number("coverage", float, lambda v: 0 < v < 1, "between 0 and 1, such as 0.95", optional=False)
        if self.sigma2 not in SIGMA2_CHOICES:
            self._number("sigma2", float, lambda v: v > 0, "above 0, 'integrate' or 'lasso'")
        if self.eta not in ETA_CHOICES:
            self._number(
                "eta", float, lambda v: abs(v) <= 30, "from -30 to 30, 'auto' or 'paper'", optional=False
            )
        if self.background not in BACKGROUND_CHOICES:
            self._number(
                "background", float, lambda v: 0 <= v < 1, "from 0 up to 1, 'auto' or 'none'", optional=False
            )
        if self.memory != "auto":
            object.__setattr__(self, "memory", parse_size(self.memory))
        self._check_family()
        self._check_blocks()

    def _check_blocks(self) -> None:
        if not isinstance(self.blocks, str | os.PathLike) or not self.blocks:
            raise EcapError(f"blocks must be {', '.join(BLOCKS_CHOICES)} or a BED file; got {self.blocks!r}.")
        object.__setattr__(self, "blocks", os.fspath(self.blocks))
        if self.blocks not in ("auto", "none") and (name := self.for_one_model):
            raise EcapError(f"{name} {getattr(self, name)} has no meaning for a fit in blocks. Leave it out.")

    @property
    def for_one_model(self) -> str:
        """The name of a setting that was given, and describes a single model of all features; or empty."""
        given = {name: getattr(self, name) is not None for name in ("screen", "a", "phi")}
        given |= {"preset": self.preset == "paper", "eta": self.eta == "paper"}
        given["sigma2"] = self.sigma2 not in (None, "integrate")
        return next((name for name, is_given in given.items() if is_given), "")

    def _check_family(self) -> None:
        if self.case is not None:
            object.__setattr__(self, "case", str(self.case))
            if not self.takes_case:
                raise EcapError(
                    "case names one of two classes or an event, so it needs --family binary or cox."
                )
        family = FAMILIES[self.family]
        for name, allowed in family.allowed.items():
            if (value := getattr(self, name)) not in allowed:
                raise EcapError(f"{name} {value} has no meaning for {family.called}. Leave it out.")

    @property
    def reads(self) -> str:
        """How the response is read; see ``FamilyEntry``."""
        return FAMILIES[self.family].reads

    @property
    def takes_case(self) -> bool:
        return self.reads == "classes" or "event" in FAMILIES[self.family].columns

    def _number(
        self, name: str, kind: type, allowed: Callable[[float], bool], wanted: str, optional: bool = True
    ) -> None:
        value = getattr(self, name)
        if value is None and optional:
            return
        is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and allowed(value)):
            raise EcapError(f"{name} must be a {'whole ' * (kind is int)}number {wanted}; got {value!r}.")
        object.__setattr__(self, name, kind(value))  # plain Python numbers, for JSON and fingerprints

    def _numbers(self, name: str, most: int) -> None:
        given = getattr(self, name)
        values: list[Any] = list(given) if isinstance(given, Iterable) else [given]
        if not (
            0 < len(values) <= most and all(isinstance(v, Real) and 0 < float(v) < math.inf for v in values)
        ):
            raise EcapError(f"{name} must be 1 to {most} numbers above 0; got {given!r}.")
        object.__setattr__(self, name, tuple(map(float, values)))

    @property
    def planned_chains(self) -> int:
        """Those that a search starts with, unless its pilots suffice; and that a batch divides."""
        return self.n_chains or USUAL_CHAINS

    @property
    def coverage_in_words(self) -> str:
        return f"{100 * self.coverage:.6g}%"

    @property
    def memory_bytes(self) -> int:
        return USUAL_MEMORY if self.memory == "auto" else int(self.memory)

    def budgeted(self, n_samples: int, available: Callable[[], int]) -> Settings:
        """With ``auto`` settled where so many samples need more than the usual budget.

        It then grows to hold 2,000 columns, up to half of what is ``available`` to a process. Smaller studies
        get one budget everywhere, and so one result.
        """
        if self.memory != "auto" or (wanted := _BYTES_A_SAMPLE * n_samples) <= USUAL_MEMORY:
            return self
        return replace(self, memory=max(min(wanted, available() // 2) // 10**8 * 10**8, USUAL_MEMORY))

    def seeded(self) -> Settings:
        """These settings with a seed, drawn now if there is none, so that the run can be repeated."""
        return self if self.seed is not None else replace(self, seed=secrets.randbits(32))


def parse_size(size: int | str) -> int:
    """Bytes in a size such as ``500MB``, ``2G`` or ``1.5GiB``."""
    # Not dask.utils.parse_bytes: it reads an empty text as one byte, and importing Dask takes 0.16 s.
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if match is None or float(match[1]) <= 0:
        raise EcapError(f"memory must be a size such as 500MB or 2GB; got {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _SIZE_PREFIXES.index(match[2]))
