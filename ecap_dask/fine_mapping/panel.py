"""What a reference panel is worth for a study: its effective size, and whether to take its ancestry out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ancestry import ld_scores
from ecap_dask.fine_mapping.agreement import given, leading_signals
from ecap_dask.model.uncertain_ld import LEFT, RESIDUALS

_LOOSELY_LINKED = 0.2  # of a variant's variance that the signals leave; near-copies have their own noise
_LOSSES = 2.0 ** np.arange(0, 12, 0.25)  # the panel's size over its effective size
_AS_STATED, _TAIL = 0.3, 1.5  # the prior probability of no loss, and the power by which that of a loss falls
_COUNTED = 1.3  # the noise that a fit gives a loosely linked variant, over Q / ν
_EAGER = 2.0  # signals are sought as if the panel were so much larger, or a true one would pass for scatter
FAR = 3e6  # bases, beyond which only strong LD is believed
_MOST_POLYGENIC, _FEWEST_FAR = 1.0, 50
_MANY_SIGNALS, _MOST_SIGNALS, _DAMPING = 4, 12, 0.25
STRAYING = 0.04  # the variance between copies that the fit's ridge allows for
_CONTINENTS = 0.04  # in Fst. Europe's populations are up to 0.02 apart, and continents 0.1 or more.
_CLOSER = 0.97  # the share of the scatter that further components must bring it under


class Worth(NamedTuple):
    nu: float
    """The panel's effective size."""
    scatter: float
    """The mean square of the residuals about what the leading signals predict. Chance gives 1."""
    signals: int
    explained: float
    """Their χ²."""
    is_poor: bool
    """Whether the panel is probably worth under half of its size."""


def worth_of(z: np.ndarray, factor: np.ndarray, panel: float, polygenic: float = 0.0) -> Worth:
    """An error in the LD with a signal of χ² Q adds to the variance of the other z-scores.

    ν comes from its posterior mean. Each variant counts by the inverse of its LD score, so that a large
    group of near-copies counts once.
    """
    members, out, explained, _ = leading_signals(z, factor, _EAGER * panel, most=_MOST_SIGNALS)
    # Near-copies that mend errors in the LD have a huge χ² together, which would excuse any scatter.
    damped = (factor[members] @ factor[members].T + _DAMPING * np.eye(len(members))) / (1 + _DAMPING)
    explained = min(explained, float(z[members] @ np.linalg.solve(damped, z[members])))
    scatter, count = scatter_of(out, 1 / ld_scores(factor))
    prior = np.append(_AS_STATED, (1 - _AS_STATED) * (tail := _LOSSES[1:] ** -_TAIL) / tail.sum())
    variances = 1 + polygenic + explained * _LOSSES / panel
    logs = np.log(prior) - 0.5 * count * (np.log(variances) + scatter / variances)
    posterior = np.exp(logs - logs.max())
    nu = float(min(_COUNTED * panel * posterior.sum() / (posterior @ _LOSSES), panel))
    return Worth(
        nu, scatter, len(members), explained, bool(posterior[_LOSSES > 2].sum() > 0.8 * posterior.sum())
    )


def minor(frequencies: pd.Series) -> np.ndarray:
    return 0.5 - np.abs(frequencies.to_numpy(float) - 0.5)


def is_foreign(table: pd.DataFrame, worth: Worth, second_stray: float, people: float) -> bool:
    """Whether the panel is of another ancestry, by the z-scores or by any frequencies."""
    ours, theirs = table["maf"].to_numpy(float), minor(table["panel_frequency"])
    known = np.isfinite(ours + theirs)
    ours, theirs = ours[known], theirs[known]
    # Hudson's estimate (Bhatia et al. 2013), less what the panel's sampling adds.
    fst = np.square(ours - theirs).sum() / ((ours + theirs - 2 * ours * theirs).sum() + 1e-9) - 0.25 / people
    # Where the panel's LD is the weaker, one signal's proxies look like many, which leave the scatter high.
    is_weaker = worth.is_poor and worth.signals >= _MANY_SIGNALS
    return bool(second_stray > STRAYING or is_weaker or fst > _CONTINENTS)


def polygenic_excess(z: np.ndarray, places: np.ndarray) -> float:
    """The mean χ² beyond 1 of the variants far from the lead, which errors in its LD cannot have caused."""
    far = np.abs(places - places[np.abs(z).argmax()]) > FAR
    excess = np.minimum(z[far] ** 2, 25).mean() - 1 if far.sum() >= _FEWEST_FAR else 0.0
    return float(np.clip(excess, 0, _MOST_POLYGENIC))


def scatter_of(out: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean square of the standardised residuals, and its degrees of freedom."""
    weights = weights * (out[LEFT] > _LOOSELY_LINKED)
    squares = out[RESIDUALS] ** 2 / np.maximum(out[LEFT], _LOOSELY_LINKED)
    return (float(weights @ squares / count) if (count := float(weights.sum())) else 1.0), count


def components_to_remove(z: np.ndarray, factor: np.ndarray, loadings: np.ndarray, panel: float) -> int:
    """How many of the panel's principal components the study seems to have had as covariates.

    ``loadings`` are the variants' correlations with them, shape (variants, components).
    """
    if not loadings.size:
        return 0
    members, weights = (
        leading_signals(z, factor, panel / 16).members or [np.abs(z).argmax()],
        1 / ld_scores(factor),
    )
    plain, best, least = factor[members] @ factor.T, 0, np.inf
    for count in range(loadings.shape[1] + 1):
        own = loadings[:, :count]
        lengths = np.sqrt(np.maximum(1 - (own**2).sum(axis=1), 1e-6))
        correlations = (plain - own[members] @ own.T) / np.outer(lengths[members], lengths)
        scatter = scatter_of(given(z, correlations, members, panel)[0], weights)[0]
        if scatter < _CLOSER * least:
            best, least = count, scatter
    return best
