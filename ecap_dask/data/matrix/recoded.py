"""Missing codes in a matrix: finding them, and reading them as missing."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecap_dask.data.matrix import SLAB_BYTES, Axis, Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.pieces import PiecedMatrix
from ecap_dask.data.matrix.spool import SpooledMatrix
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.data.missing_codes import (
    CODES,
    MATRIX,
    CodeVerdict,
    Rule,
    Spread,
    is_code,
    named_notice,
    settle,
)
from ecap_dask.errors import EcapError

_SURVEYED_BYTES = 2 * SLAB_BYTES
"""Of a larger matrix that is read on demand, only this much is searched for codes."""
_MOST_MISSING = 0.2
"""A 3 among genotypes that fills more of the cells than this is a value."""
_FEW_SAMPLES = 10


def with_missing_codes(matrix: Matrix, rule: Rule) -> Matrix:
    """The matrix with its codes read as missing; the same object if it has none."""
    named = [code for code in rule.numbers if matrix.dtype != INT8 or code in range(-128, 128)]
    if named:
        matrix = RecodedMatrix(matrix, named, [], [named_notice(matrix.label, named)])
    if not rule.guess:
        return matrix
    notices: list[str] = []
    verdicts, reason, spared = _Survey.of(matrix).judge(matrix.shape[0])
    found = [
        c for c, verdict in verdicts.items() if settle(verdict, c, MATRIX, matrix.label, reason, notices)
    ]
    return RecodedMatrix(matrix, found, spared, notices) if found else matrix


class RecodedMatrix(Matrix):
    """Another matrix, in which ``codes`` are missing in all but the ``spared`` columns."""

    _reopened = ("samples", "features")

    def __init__(
        self, matrix: Matrix, codes: Sequence[float], spared: Sequence[int], notices: list[str]
    ) -> None:
        super().__init__(matrix.shape, matrix.dtype, matrix.label)
        self.source, self._codes, self._spared = matrix, np.array(codes, matrix.dtype), np.array(spared, int)
        self.chunk_columns, self.in_memory = matrix.chunk_columns, matrix.in_memory
        self.has_missing_code = self.dtype == INT8
        self.notices = [*matrix.notices, *notices]

    @cached_property
    def samples(self) -> Axis:
        return self.source.samples

    @cached_property
    def features(self) -> Axis:
        return self.source.features

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.source.read(start, stop)
        return self._recoded(block, np.arange(start, start + block.shape[1]))

    def take(self, columns: Sequence[int] | np.ndarray) -> np.ndarray:
        return self._recoded(self.source.take(columns), np.asarray(columns))

    def row_blocks(self) -> Iterator[np.ndarray] | None:
        blocks = self.source.row_blocks()
        return blocks and (self._recoded(block, np.arange(self.shape[1])) for block in blocks)

    @cached_property
    def fingerprint(self) -> str:
        """From the source's own, which a store knows without a pass."""
        parts = self.source.fingerprint.encode(), self._codes.tobytes(), self._spared.tobytes()
        return hashlib.sha256(b"\0".join(parts)).hexdigest()[:32]

    def _recoded(self, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
        missing = np.logical_or.reduce([block == code for code in self._codes])
        missing[:, np.isin(columns, self._spared)] = False
        if self.dtype != INT8:
            return np.where(missing, np.nan, block)
        if not self.source.has_missing_code and (block[~missing] == MISSING_INT8).any():
            raise EcapError(
                f"{self.label} holds {MISSING_INT8} beside its missing codes. If that is missing too, add it "
                "to --na-values; if it is a number, save the matrix as floats."
            )
        return np.where(missing, np.int8(MISSING_INT8), block)


@dataclass
class _Survey:
    """What the surveyed columns hold. Every array has shape (k,), for k columns."""

    columns: np.ndarray
    low: np.ndarray
    """Leaving out codes, as ``high`` does. NaN for a column that has nothing else."""
    high: np.ndarray
    holds: dict[float, np.ndarray]
    """For each code, the columns that have it."""
    share_of_threes: float
    fractional: bool
    centred: bool
    """Whether any value lies between −1 and 0, as in centred dosages."""

    @classmethod
    def of(cls, matrix: Matrix) -> _Survey:
        columns, lows, highs, threes, cells = [], [], [], 0, 0
        holders: dict[float, list[int]] = {}
        fractional = centred = False
        for start, block in _surveyed(matrix):
            low, high = _extremes(block)
            # A code that matters is a column's least or greatest value, so few columns need a closer look.
            close = np.flatnonzero(is_code(low) | is_code(high) | (low == MISSING_INT8))
            values = block[:, close].astype(np.result_type(block.dtype, np.float32))
            if matrix.has_missing_code:
                values[values == MISSING_INT8] = np.nan
            coded = is_code(values)
            for code in np.unique(values[coded]):
                exact = CODES[np.abs(CODES - code).argmin()].item()
                holders.setdefault(exact, []).extend(start + close[(values == code).any(axis=0)])
            values[coded] = np.nan
            low[close], high[close] = _extremes(values)
            if block.dtype != INT8:
                fractional = fractional or bool((low % 1 > 0).any() or (high % 1 > 0).any())
                inspected = block[:, low == -1]
                centred = centred or bool(((inspected > -1) & (inspected < 0)).any())
            threes, cells = threes + int((block[:, high == 3] == 3).sum()), cells + block.size
            columns.append(start + np.arange(block.shape[1]))
            lows.append(low)
            highs.append(high)
        surveyed = np.concatenate(columns)
        holds = {code: np.isin(surveyed, found) for code, found in sorted(holders.items())}
        low, high = np.concatenate(lows), np.concatenate(highs)
        return cls(surveyed, low, high, holds, threes / cells, fractional, centred)

    def judge(self, n: int) -> tuple[dict[float, CodeVerdict], str, list[int]]:
        """A verdict on each code, the reason, and the columns to which the verdicts do not apply."""
        other = (self.low < -1) | (self.high > 3)
        if 2 * other.sum() >= len(other) or np.nanmax(self.high[~other], initial=0) < 1:
            spread = Spread(
                np.nanmin(self.low, initial=np.inf),
                np.nanmax(self.high, initial=-np.inf),
                n * int(np.isfinite(self.low).sum()),
                self.fractional,
            )
            return {code: spread.verdict(code) for code in self.holds}, str(spread), []
        # Genotypes, perhaps beside a few columns of traits. Sparse counts look much the same, but in them
        # each value is rarer than the one before, so a 3 or 9 comes with a tail of other numbers.
        verdicts = {
            code: CodeVerdict.MISSING
            for code, holds in self.holds.items()
            if (holds & ~other).sum() > (other.sum() if code > 0 else 0)
        }
        low, high = self.low[~other], self.high[~other]

        def together(first: np.ndarray, second: np.ndarray) -> bool:
            return bool((first & second).any() or (n < _FEW_SAMPLES and first.any() and second.any()))

        # Markers coded −1, 0, 1 have no 2, and those coded 1, 2, 3 have no 0.
        if together(low == -1, (high > 1) & (high <= 2)) and not self.centred:
            verdicts[-1] = CodeVerdict.DOUBTFUL
        rare = self.share_of_threes <= _MOST_MISSING or n < _FEW_SAMPLES
        if together(high == 3, (low >= 0) & (low < 1)) and rare and not (self.high == 4).any():
            verdicts[3] = CodeVerdict.DOUBTFUL
        return verdicts, "the other values look like genotypes", self.columns[other].tolist()


def _extremes(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value, as floats, ignoring NaN."""
    dtype = np.result_type(block.dtype, np.float32)
    return np.fmin.reduce(block, axis=0).astype(dtype), np.fmax.reduce(block, axis=0).astype(dtype)


def _surveyed(matrix: Matrix) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of columns, each with its first: all that is cheap to read, or else some from all over."""
    source = matrix.source if isinstance(matrix, RecodedMatrix) else matrix
    cheap = isinstance(source, ArrayMatrix | SpooledMatrix | PiecedMatrix) or matrix.nbytes <= _SURVEYED_BYTES
    if not cheap and (row_blocks := matrix.row_blocks()):
        yield 0, next(row_blocks)
    elif cheap:
        yield from matrix.slabs()
    else:
        (n, p), width = matrix.shape, matrix.chunk_columns
        count = max(_SURVEYED_BYTES // (n * width * matrix.dtype.itemsize), 1)
        for start in np.unique(np.linspace(0, (p - 1) // width, count).astype(int) * width).tolist():
            yield start, matrix.read(start, min(start + width, p))
