"""Numbers that stand for a missing value, such as −999: those that the user names, and those that show.

A code shows by lying far outside the other values. Where that leaves no doubt it is read as missing, with a
notice. Where it could be a measurement, the input is refused until ``--na-values`` settles it.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real
from typing import Any

import numpy as np

from ecap_dask.data.names import loose
from ecap_dask.errors import EcapError
from ecap_dask.messages import Notice, counted, with_code

MATRIX = "X"
"""The name under which ``--na-values`` addresses the matrix."""
_NONE = "none"
_GUESSED = "guessed-missing-code"
_SIZES = [
    *("9" * digits + fraction for digits in range(1, 10) for fraction in ("", ".9", ".99", ".999")),
    *(digit * length for digit in "678" for length in range(3, 7)),
    *("998", "9998", "997", "9997"),
]
CODES = np.array(
    sorted({sign * float(size) for size in _SIZES for sign in (1, -1)} - {9.9, 9.99, 9.999} | {-88.0, -77.0})
)
_ENOUGH = 20
"""With fewer values than this their range says little, so a code must lie further out."""
_SUSPECT = frozenset({*CODES.tolist(), -1.0})


@dataclass(frozen=True)
class Rule:
    """What is missing in one variable, or in the matrix."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    guess: bool = True
    """Whether to look for other codes too."""

    def is_missing_label(self, label: str) -> bool:
        """For a category. No batch is numbered −9, though one may be 99."""
        number = _number(label)
        guessed = self.guess and number is not None and number < 0 and number in CODES
        return label in self.words or number in self.numbers or guessed


@dataclass(frozen=True)
class NaValues:
    """The entries of ``--na-values``: each a code or ``none``, after an optional ``NAME:``."""

    entries: tuple[str, ...] = ()

    @classmethod
    def parse(cls, given: Any) -> NaValues:
        """From None, one entry, a list of them, or a dict from names to entries."""
        if isinstance(given, dict):
            given = [f"{name}:{entry}" for name, own in given.items() for entry in cls.parse(own).entries]
        if given is None or isinstance(given, str | Real):
            given = [] if given is None else str(given).split(",")
        if not isinstance(given, Iterable):
            raise EcapError(f"na_values must be a code, a list of codes or 'none'; got {given!r}.")
        return cls(tuple(str(entry).strip().replace("−", "-") for entry in given))

    def rule(self, name: str, *, only_named: bool = False) -> Rule:
        """The rule for a variable. ``only_named`` leaves out the entries that have no name."""
        parts = (entry.rpartition(":") for entry in self.entries)
        codes = {c for to, _, c in parts if (loose(to) == loose(name) if to else not only_named)}
        words = {code for code in codes if _number(code) is None}
        numbers = sorted({float(code) for code in codes - words})
        none = {word for word in words if word.lower() == _NONE}
        return Rule(tuple(numbers), frozenset(words - none), guess=not none)

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse an entry that is meant for none of these variables, and so would do nothing."""
        known = {"", *map(loose, (MATRIX, *names))}
        for entry in self.entries:
            if loose(name := entry.rpartition(":")[0]) not in known:
                raise EcapError(f"--na-values {entry}: {name!r} is no response or covariate. Name one, or X.")


NO_NA_VALUES = NaValues()


class CodeVerdict(Enum):
    NUMBER = auto()
    DOUBTFUL = auto()
    MISSING = auto()


@dataclass(frozen=True)
class Spread:
    """The values that are no codes."""

    low: float
    high: float
    count: int
    fractional: bool

    def verdict(self, code: float) -> CodeVerdict:
        gap = max(self.low - code, code - self.high) if self.count else math.inf
        if gap <= 0:
            return CodeVerdict.NUMBER
        if not self.high > self.low:  # one new sample, or an indicator
            return CodeVerdict.NUMBER if -1 <= code < 100 else CodeVerdict.DOUBTFUL
        distance = gap / (self.high - self.low) * min(self.count / _ENOUGH, 1)
        if code == -1:
            sure, doubtful = False, distance >= 1 and self.low > 0
        elif code > 0:
            sure, doubtful = distance >= 3 and code > 100, distance >= 1 and code > self.high
        else:
            # Among measurements with decimals, an outlier is hardly ever a round code.
            sure = distance >= (0.25 if self.fractional and self.count >= _ENOUGH else 1)
            sure = sure and (code < -9 or self.fractional or self.low >= 0)  # not a whole-number outlier
            doubtful = distance >= 2 / 3 or (self.low >= 0 and self.count >= _ENOUGH)
        return CodeVerdict.MISSING if sure else CodeVerdict.DOUBTFUL if doubtful else CodeVerdict.NUMBER

    def __str__(self) -> str:
        if not self.count:
            return "there are no other values"
        return f"the other values lie between {self.low:g} and {self.high:g}"


def is_code(values: np.ndarray) -> np.ndarray:
    """Which values are in ``CODES``, as exactly as their own type can hold those."""
    return np.isin(values, CODES.astype(values.dtype) if values.dtype.kind == "f" else CODES)


def without_codes(
    values: np.ndarray, name: str, place: str, rule: Rule, rows: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, list[str]]:
    """These ``rows`` of a response or covariate, with NaN for its missing codes; and notices.

    ``values`` has shape (n,). The other rows only help to show the range.
    """
    if values.dtype == np.float64 and not rule.numbers and _SUSPECT.isdisjoint(values.tolist()):
        return values[rows].copy(), []
    notices, named = [], np.isin(values, rule.numbers)
    if len(codes := values[rows][named[rows]]):
        notices.append(named_notice(place, np.unique(codes), len(codes)))
    values = np.where(named, np.nan, values)
    suspect = is_code(values)
    for code in np.unique(values[rows][(suspect | (values == -1))[rows]]).tolist() if rule.guess else ():
        rest = values[np.isfinite(values) & ~suspect & (values != code)]
        low, high = rest.min(initial=math.inf), rest.max(initial=-math.inf)
        spread = Spread(low, high, len(rest), bool((rest != rest.round()).any()))
        if settle(spread.verdict(code), code, name, place, str(spread), notices):
            values[values == code] = np.nan
    return values[rows], notices


def settle(verdict: CodeVerdict, code: float, name: str, place: str, reason: str, notices: list[str]) -> bool:
    """Whether the code is missing. That is said in ``notices``, and a doubtful code is refused."""
    shown = _shown(code)
    if verdict is CodeVerdict.DOUBTFUL:
        raise EcapError(
            f"{place} holds {shown}, which may be a code for a missing value: {reason}. If it is, give "
            f"--na-values {name}:{shown}; if it is a number, give --na-values {name}:none. "
            "In Python the argument is na_values."
        )
    if verdict is CodeVerdict.MISSING:
        cure = f"If it is a number, give --na-values {name}:none."
        notices.append(Notice(_GUESSED, f"{place}: read {shown} as missing, since {reason}. {cure}"))
    return verdict is CodeVerdict.MISSING


def warn_of_guesses(notices: Iterable[str]) -> None:
    """For Python, where no one sees the notices of a fit unless they look."""
    for notice in with_code(notices, _GUESSED):
        warnings.warn(f"{notice} In Python the argument is na_values.", UserWarning, stacklevel=2)


def named_notice(place: str, codes: Iterable[float], count: int | None = None) -> str:
    cells = "" if count is None else f" in {counted(count, 'cell')}"
    return f"{place}: read {' and '.join(map(_shown, codes))} as missing{cells}, as --na-values says."


def _shown(code: float) -> str:
    return f"{code:.12g}"


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
