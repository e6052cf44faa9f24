"""A few strong features, found before any search, so that they do not pass for background."""

from __future__ import annotations

import numpy as np

from ecap_dask.inference.rss_gains import largest
from ecap_dask.pipeline.passes import pieces, standardised
from ecap_dask.pipeline.stages.statistics import Statistics

_STRETCHES, _TRIED, _MOST = 2048, 96, 12


def entry_threshold(statistics: Statistics) -> float:
    """About the χ² at which a feature is as likely in a model as not."""
    return 2 * float(np.log(len(statistics.usable))) + 4


def read_standardised(statistics: Statistics, columns: np.ndarray) -> np.ndarray:
    dataset, basis = statistics.dataset, statistics.response.basis
    parts = pieces(columns, len(dataset.rows)) if len(columns) else []
    values = (standardised(dataset.matrix, dataset.rows, basis, part)[0] for part in parts)
    return np.vstack([np.zeros((0, len(dataset.rows))), *values])


def strongest_columns(statistics: Statistics) -> np.ndarray:
    """By their correlation with the response: the strongest of all, and the strongest of each stretch."""
    candidates = statistics.candidates
    strength, width = np.abs(statistics.correlations[candidates]), -(-len(candidates) // _STRETCHES)
    padded = np.pad(strength, (0, -len(strength) % width)).reshape(-1, width)
    peaks = padded.argmax(axis=1) + width * np.arange(len(padded))
    return candidates[np.union1d(peaks[largest(strength[peaks], _TRIED)], largest(strength, _TRIED // 3))]


def leading_columns(statistics: Statistics, leniency: float = 0.0) -> np.ndarray:
    """Standardised, by forward selection among the strongest columns."""
    dof, strongest = statistics.response.dof, np.abs(statistics.correlations[statistics.candidates]).max()
    if dof * strongest**2 <= entry_threshold(statistics) - leniency:
        return np.zeros((0, len(statistics.dataset.rows)))
    values = read_standardised(statistics, strongest_columns(statistics))
    gram, products, rss, chosen = values @ values.T, values @ statistics.response.unit, 1.0, list[int]()
    while len(chosen) < min(_MOST, dof // 8):
        gains = products**2 / np.where(gram.diagonal() > 1e-3, gram.diagonal(), np.inf)
        best = int(gains.argmax())
        if dof * gains[best] <= rss * (entry_threshold(statistics) - leniency) or rss < 1e-9:
            break
        along = gram[best] / gram[best, best]
        gram, products = gram - np.outer(along, gram[best]), products - along * products[best]
        rss -= gains[best]
        chosen.append(best)
    return values[chosen]
