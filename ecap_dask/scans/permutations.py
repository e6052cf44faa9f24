"""A trait's p-value, from permutations of its own errors.

The statistic is the Bayes factor for one effect among the window's variants. It has no fixed null
distribution, so each trait supplies its own. The errors are those of the fit: of its working response, with
the sizes that it learnt divided out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.families import family_of
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.error_model.shape import looks_normal, robust_residuals
from ecap_dask.model.error_model.sizes import find_sizes
from ecap_dask.model.p_values import SMALLEST
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.passes import pieces, standardised
from ecap_dask.pipeline.prepare import Prepared
from ecap_dask.pipeline.seeds import PERMUTATIONS
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.size_predictors import SizePredictors
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.settings import Settings

_ROUNDS = 63, 192, 768
_ENOUGH = 12  # permutations that reach the trait's own value (Besag and Clifford 1991)
_EFFECT, _LEAST_G = 0.08, 16.0  # an effect's variance, over that of the noise
_TAIL = 50  # permutations from which the tail is extrapolated
_TIED = 1e-3  # in the log factor
_BEYOND_DOUBT = 10.0  # in the log factor, over every permutation's
_BLOCK = 1024
_STRATUM = 0.2  # its width, in the log variance


def under_kinship(prepared: Prepared, h: float, backgrounds: Backgrounds) -> tuple[Prepared, float]:
    """What the permutations take. Two classes get a linear mixed model, if their fit left the kinship out.

    A fit does so unless the evidence is clear, and a few cases seldom make it clear even where they run in
    families.
    """
    statistics = prepared.statistics
    if (
        statistics.family.has_noise
        or statistics.family.likelihood.is_quadratic
        or prepared.background.has_kinship
    ):
        return prepared, h
    if not statistics.has_relatives:
        return prepared, h
    linear = replace(statistics, family=family_of(Settings()))
    background = backgrounds.of(linear, prepared.settings, Runner())[1]
    if not background.has_kinship:
        return prepared, h
    return replace(prepared, errors=replace(prepared.errors, background=background)), background.null_share(
        linear.response
    )


class Permuted:
    """A trait's errors where no variant has an effect and the background has the share ``h``."""

    def __init__(self, model: ErrorModel, h: float, rng: np.random.Generator) -> None:
        self._contrasts, response, self._rng = model.background.contrasts, model.statistics.response, rng
        scales = self._contrasts.variances(h) ** -0.5
        self._whitened = (self._contrasts.of_response(response.unit) * scales).astype(np.float32)
        self._errors = errors = _among_samples(self._contrasts, self._whitened)
        self._shuffled = rng.permutation(errors)
        self._labels = _observed_strata(model, h) if model.learnt else None
        if self._labels is None and not model.look_normal:
            self._labels = strata(errors, model.statistics, model.background)
        # Otherwise a rare variant can meet the outliers, in a tail that only many permutations show.
        self.is_normal = looks_normal(errors, response.dof)

    def vectors(self, count: int, with_observed: bool) -> np.ndarray:
        """So many permutations, whitened and of unit length, after the trait itself if that is wanted."""
        drawn = (
            self._shuffled.take(_orders(len(self._errors), count))
            if self._labels is None
            else _within(self._labels, self._errors, count, self._rng)
        )
        vectors = self._contrasts.rotate(drawn).astype(np.float32, copy=False)
        vectors = np.vstack([self._whitened, vectors]) if with_observed else vectors
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)


def permutation_p_value(prepared: Prepared, h: float) -> float:
    """``h`` is the background's share if no variant has an effect."""
    own = Permuted(prepared.errors, h, prepared.target.rng(PERMUTATIONS))
    return sequential_p_value(lambda *asked: _log_factors(prepared, h, own.vectors(*asked)), own.is_normal)


def sequential_p_value(log_factors: Callable[[int, bool], np.ndarray], is_normal: bool) -> float:
    """``log_factors`` takes the arguments of ``Permuted.vectors``."""
    null, observed = np.zeros(0), None
    for count in _ROUNDS:
        found = list(log_factors(count, observed is None))
        observed = found.pop(0) if observed is None else observed
        null = np.append(null, found)
        reached = np.count_nonzero(null > observed - _TIED)
        if reached >= _ENOUGH or (observed > null.max() + _BEYOND_DOUBT and is_normal):
            break
    p = (reached + 1) / (len(null) + 1)
    if reached:
        return float(p)
    # A Bayes factor's tail falls at best as its inverse, and more slowly if the permutations say so.
    tail = np.sort(null)[-_TAIL:]
    return float(max(p * np.exp((tail[-1] - observed) / max(np.mean(tail[1:] - tail[0]), 1.0)), SMALLEST))


@lru_cache(len(_ROUNDS))
def _orders(n: int, count: int) -> np.ndarray:
    """Permutations that all traits share, since drawing them is slow. Each shuffles its own errors first."""
    plain = np.tile(np.arange(n, dtype=np.min_scalar_type(n)), (count, 1))
    return np.random.default_rng([n, count]).permuted(plain, axis=1)


def _within(labels: np.ndarray, errors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    drawn = np.tile(errors, (count, 1))
    for label in np.unique(labels):
        drawn[:, labels == label] = rng.permuted(drawn[:, labels == label], axis=1)
    return drawn


def _among_samples(contrasts: Contrasts, whitened: np.ndarray) -> np.ndarray:
    """There an outlier is again one value. Among the contrasts it would be spread over all."""
    errors, basis = contrasts.rotate_back(whitened).astype(float), contrasts.weighted_basis
    return (robust_residuals(errors, basis) if len(basis) > 1 else errors).astype(np.float32)


def strata(errors: np.ndarray, statistics: Statistics, background: Background) -> np.ndarray | None:
    """Labels of samples whose errors are of like size, or None if all are.

    Errors can differ where the fit has no sizes to learn, as between groups with more and fewer cases.
    """
    response, known = statistics.response, SizePredictors(statistics, background)
    predictors = known.predictors(errors, thorough=False) | {
        "mean": (response.loadings @ response.basis)[None],
        # Without a sample's own size, cases and their healthy siblings would never be exchanged.
        "relatives": known.among_relatives(errors, with_own=True),
    }
    sizes = find_sizes(errors.astype(float), predictors, response.dof)
    return (
        None if sizes is None else np.round((sizes.log_variances - np.median(sizes.log_variances)) / _STRATUM)
    )


def _observed_strata(model: ErrorModel, h: float) -> np.ndarray | None:
    """Those of y itself. Learnt weights make its errors alike in size, but they still differ in shape."""
    contrasts = model.observed_background.contrasts
    whitened = contrasts.of_response(model.observed.response.unit) * contrasts.variances(h) ** -0.5
    return strata(_among_samples(contrasts, whitened), model.observed, model.observed_background)


def effect_variance(dof: int) -> float:
    return max(_EFFECT * dof, _LEAST_G)


def _log_factors(prepared: Prepared, h: float, vectors: np.ndarray) -> np.ndarray:
    """Up to a constant, under a g-prior."""
    dof = prepared.statistics.response.dof
    g = effect_variance(dof)
    total = np.full(len(vectors), -np.inf)
    for columns, copies in _columns(prepared, h):
        logs = vectors @ columns.T
        np.minimum(np.square(logs, out=logs), 1, out=logs)
        logs *= np.float32(-g / (1 + g))
        np.log(np.add(logs, 1, out=logs), out=logs)  # log1p is not vectorised
        lowest = logs.min(axis=1, keepdims=True)
        logs -= lowest
        logs *= np.float32(-dof / 2)
        sums = np.exp(np.maximum(logs, -40, out=logs), out=logs) @ copies.astype(np.float32)
        total = np.logaddexp(total, np.log(sums) - dof / 2 * lowest[:, 0].astype(float))
    return total


def _columns(prepared: Prepared, h: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """All usable ones, whitened, with their numbers of copies. A selection of them would know the trait."""
    statistics, problem, contrasts = (
        prepared.statistics,
        prepared.target.problem,
        prepared.background.contrasts,
    )
    dataset, usable = statistics.dataset, statistics.usable
    if problem.contrasts is contrasts and len(problem.members) == len(usable):
        space = problem.whitened(h)
        for start in range(0, space.n_groups, _BLOCK):
            part = slice(start, min(start + _BLOCK, space.n_groups))
            yield space.columns[part, : len(contrasts.eigenvalues)].astype(np.float32), space.copies[part]
        return
    for piece in pieces(usable, len(dataset.rows)):
        values = standardised(dataset.matrix, dataset.rows, statistics.response.basis, piece)[0]
        values = contrasts.apply(values) * contrasts.variances(h) ** -0.5
        yield (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.float32), np.ones(len(piece))
