"""Prior weights learnt from signals, with a log weight that is linear in a variant's annotations.

A signal lies at variant j with probability w_j / Σ w over its window, so its likelihood is Σ w_j B_j / Σ w_j,
with B its Bayes factors. Each half of the signals gets the weights that the other half gives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.errors import NotConverged
from ecap_dask.pipeline.background.kinship import evenly

_PRIOR_SD = 2.0  # of a log enrichment
_LOG_RATIO = np.log(100.0)  # the most by which a weight may pass its window's median, either way
_DEPTH, _ROWS = 10.0, 256  # log units under a signal's best variant; and the rows kept for each sum
FEW_SIGNALS = 20


class Sum(NamedTuple):
    """Σ exp(logs + rows @ coefficients)."""

    rows: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, logs: np.ndarray) -> Sum:
        """Equal rows are pooled. Of too many, the heaviest stay and a sample stands for the rest."""
        _, first, places = np.unique(rows @ np.cos(1.0 + np.arange(rows.shape[1])), True, True)
        masses = np.bincount(places, np.exp(logs - logs.max()))
        if len(first) > 2 * _ROWS:
            order = np.argsort(-masses, kind="stable")
            rest = evenly(np.sort(order[_ROWS:]), _ROWS)
            masses[rest] *= masses[order[_ROWS:]].sum() / masses[rest].sum()
            kept = np.append(order[:_ROWS], rest)
            first, masses = first[kept], masses[kept]
        return cls(rows[first], np.log(masses))


Signal = tuple[int, Sum, Sum]
"""Its half, its variants with their Bayes factors, and its window."""


def near_best(rows: np.ndarray, logs: np.ndarray) -> Sum:
    near = logs > logs.max() - _DEPTH
    return Sum.of(rows[near], logs[near])


def enrichment_table(names: list[str], signals: list[Signal], varies: np.ndarray) -> pd.DataFrame:
    coef, errors = _estimate(signals, len(names))
    coef[~varies] = errors[~varies] = np.nan
    table = pd.DataFrame({"annotation": names, "log_enrichment": coef, "standard_error": errors})
    table = table.assign(enrichment=np.exp(coef), lower=np.exp(coef - 1.96 * errors))
    return table.assign(upper=np.exp(coef + 1.96 * errors), signals=len(signals))


def without_half(signals: list[Signal], half: int, width: int) -> np.ndarray:
    """The coefficients for that half."""
    return _shrunk(*_estimate([signal for signal in signals if signal[0] != half], width))


def weights_from(rows: np.ndarray, coef: np.ndarray) -> np.ndarray:
    logs = rows @ coef
    return np.exp(np.clip(logs - np.median(logs), -_LOG_RATIO, _LOG_RATIO))


def _estimate(signals: list[Signal], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode and its standard errors, rounded so that no fit hangs on their last bits."""
    if not signals:
        return np.zeros(width), np.full(width, _PRIOR_SD)
    sums = [each for _, *pair in signals for each in pair]
    rows, logs = np.vstack([each.rows for each in sums]), np.concatenate([each.logs for each in sums])
    lengths, signs = np.array([len(each.logs) for each in sums]), np.tile([-1.0, 1.0], len(signals))
    starts, owner = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(sums)), lengths)

    def split(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = logs + rows @ coef
        peaks = np.maximum.reduceat(terms, starts)
        totals = np.add.reduceat(terms := np.exp(terms - peaks[owner]), starts)
        return terms / totals[owner], peaks + np.log(totals)

    def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
        chances, totals = split(coef)
        gradient = (chances * signs[owner]) @ rows + coef / _PRIOR_SD**2
        return signs @ totals + coef @ coef / (2 * _PRIOR_SD**2), gradient

    from scipy.optimize import minimize  # slow to import, and most scans have no annotations

    found = minimize(loss, np.zeros(width), jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    if np.abs(found.jac).max() > 0.01:
        raise NotConverged("The enrichment of the annotations")
    weighted = rows * split(found.x)[0][:, None]
    means = np.add.reduceat(weighted, starts)
    values, vectors = np.linalg.eigh((weighted.T * signs[owner]) @ rows - (means.T * signs) @ means)
    return found.x.round(4), np.sqrt(vectors**2 @ (1 / (values.clip(0) + _PRIOR_SD**-2))).round(4)


def _shrunk(coef: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Times the probability that the annotation matters at all, from even odds."""
    return coef / (1 + _PRIOR_SD / errors * np.exp(-0.5 * (coef / errors) ** 2))
