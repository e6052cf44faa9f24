"""A summary of training values that shows no single sample, and what it says of new samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

_SHARED = 3
"""A least or greatest value is kept exactly only if this many samples have it."""
_LEAST_SAMPLES = 10
_OTHER_FREQUENCY, _FREQUENCY_G = 0.2, 30.0


@dataclass(frozen=True)
class Unlike:
    """How new samples differ from the training ones. It is false if they do not."""

    stray: np.ndarray
    """Cells far outside the range, shape (m, k)."""
    rescaled: np.ndarray
    """Shape (k,), as the rest have."""
    other_frequency: np.ndarray
    old_frequency: np.ndarray
    new_frequency: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.stray.any() or self.rescaled.any() or self.other_frequency.any())


@dataclass(frozen=True)
class Ranges:
    """Every array has shape (k,), for k columns."""

    count: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    middle: np.ndarray
    """The median, to a quarter of ``sd``."""
    iqr: np.ndarray
    """To half a power of two."""
    lowest: np.ndarray
    """Rounded outwards to whole ``sd``, as ``highest`` is, unless several samples share it."""
    highest: np.ndarray
    coded: np.ndarray
    """Whether the values are codes, such as counts of an allele, which end at ``lowest`` and ``highest``."""

    @classmethod
    def of(cls, values: np.ndarray, *, covariates: bool = False, genotypes: bool = False) -> Ranges:
        """``values`` has shape (n, k), with NaN. ``genotypes`` says that they are known to be such."""
        count, mean, sd, (low, lower, median, upper, high) = _summary(values)
        unit = np.where(sd > 0, sd, 1.0)
        at_low, at_high = ((values == end).sum(axis=0) for end in (low, high))
        lowest = np.where(at_low >= _SHARED, low, mean - unit * np.ceil((mean - low) / unit))
        lowest = np.where(low >= 0, np.maximum(lowest, 0), lowest)
        highest = np.where(at_high >= _SHARED, high, mean + unit * np.ceil((high - mean) / unit))
        if covariates:
            coded = (at_low + at_high == count) & (np.minimum(at_low, at_high) >= _SHARED)
        else:
            coded, first, last = _codes(values, low, high, genotypes)
            lowest, highest = np.where(coded, first, lowest), np.where(coded, last, highest)
        with np.errstate(divide="ignore"):
            iqr = 2 ** (np.round(2 * np.log2(upper - lower)) / 2)
        middle = mean + unit * np.round(4 * (median - mean) / unit) / 4
        return cls(count, mean, sd, middle, iqr, lowest, highest, coded)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {prefix + name: array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str, which: np.ndarray) -> Ranges:
        return cls(*(arrays[prefix + field.name][which] for field in fields(cls)))

    def compare(self, values: np.ndarray, probable: np.ndarray) -> Unlike:
        """Columns that are not ``probable`` move predictions little, and count only if many differ."""

        def counting(which: np.ndarray) -> np.ndarray:
            return which & (probable | (4 * which.sum(axis=-1, keepdims=True) > len(probable)))

        stray, (old, new, differs) = self._far_outside(values), self._frequencies(values)
        rescaled = counting(self._on_another_scale(values))
        return Unlike(counting(stray), rescaled, counting(differs), old, new)

    def _far_outside(self, values: np.ndarray) -> np.ndarray:
        """Which cells, shape (m, k). The margin is the range again, or more for long tails or few samples."""
        width = self.highest - self.lowest
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.maximum(self.highest - self.mean, self.mean - self.lowest) / self.sd
            tails = np.maximum(reach / 3.5, 1) ** 3 * np.maximum(30 / self.count, 1) ** 2
            tails *= np.maximum(len(values) / self.count, 1)  # more new samples reach further
        # Amounts that vary by half their mean are spread by factors, and have their tail above.
        amounts = (self.lowest >= 0) & (2 * self.sd > self.mean)
        margins = np.where(amounts, 0.5, tails), np.where(amounts, 4 * tails, tails)
        under, over = (width * np.where(self.coded, 0.2, margin) for margin in margins)
        return ((values < self.lowest - under) | (values > self.highest + over)) & (self.sd > 0)

    def _on_another_scale(self, values: np.ndarray) -> np.ndarray:
        """Which columns have another centre or spread, by far more than chance. Many together need less."""
        count, _, _, (_, lower, median, upper, _) = _summary(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = np.sqrt(1 / count + 1 / self.count)
            shift = np.abs(median - self.middle) / self.sd
            stretch = np.abs(np.log((upper - lower) / self.iqr))
        # Where most values are equal, as in sparse counts, neither quartiles nor sd say much.
        usable = ~self.coded & (self.iqr > 0) & (self.count >= _LEAST_SAMPLES) & (count > 0)
        spread = usable & (upper > lower) & (count >= _LEAST_SAMPLES)
        found = np.zeros(len(count), dtype=bool)
        for size, able, alone, together in (
            (shift, usable & (count >= 5), 1.5 + 4.5 * chance, 1 + 3.5 * chance),
            (stretch, spread, 1 + 8 * chance, 0.5 + 4 * chance),
        ):
            many = able & (size > together)
            found |= many if able.sum() >= 8 and 2 * many.sum() > able.sum() else able & (size > alone)
        return found

    def _frequencies(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the counted allele, in the training and the new samples; and where these are very different."""
        count, mean, _, _ = _summary(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            width = self.highest - self.lowest
            old, new = (np.clip((each - self.lowest) / width, 0, 1) for each in (self.mean, mean))
            # An inbred line's two alleles are one draw.
            draws = np.clip(old * (1 - old) * (width / self.sd) ** 2, 1, 2)
            pooled = (self.count * old + count * new) / (self.count + count)
            g = 2 * draws * (self.count * _divergence(old, pooled) + count * _divergence(new, pooled))
        return old, new, self.coded & (np.abs(new - old) > _OTHER_FREQUENCY) & (g > _FREQUENCY_G)


def _summary(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Count, mean, sd, and the five quartiles from least to greatest. NumPy's own for NaN are slow."""
    ordered = np.sort(values, axis=0)
    count = (~np.isnan(ordered)).sum(axis=0)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.nansum(ordered, axis=0) / count
        sd = np.sqrt(np.nansum((ordered - mean) ** 2, axis=0) / count)
    places = np.round(np.linspace(0, 1, 5)[:, None] * np.maximum(count - 1, 0)).astype(np.intp)
    return count, mean, sd, np.take_along_axis(ordered, places, axis=0)


def _codes(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, genotypes: bool
) -> tuple[np.ndarray, float, float]:
    """Which columns are markers, and the codes' ends. Without alleles to say so, most must look the part."""
    if genotypes:
        first, last = np.nanmin(low, initial=0), np.nanmax(high, initial=2)
        return np.full(len(low), first > -0.1), 0.0, float(np.ceil(last - 0.1))
    markers = ~(values % 1 > 0).any(axis=0) & (high - low <= 2)
    if len(low) >= 4 and markers.mean() > 0.75 and high[markers].max() - low[markers].min() <= 2:
        return markers, low[markers].min(), high[markers].max()
    dosages = len(low) >= 4 and low.min() >= 0 and np.median(low) < 0.02 and 1.9 < high.max() <= 2
    return np.full(len(low), dosages), 0.0, 2.0


def _divergence(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return sum(np.where(a > 0, a * np.log(a / b), 0) for a, b in ((p, q), (1 - p, 1 - q)))  # type: ignore[return-value]
