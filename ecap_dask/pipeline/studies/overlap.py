"""Studies that share samples, whose errors are correlated: finding them, and allowing for it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.studies.workspace import Z
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.studies.problem import Stacked, StudiesProblem

_MOST_VARIANTS, _FEWEST_DIRECTIONS = 200, 8
# Of the directions that are compared. Above, weak signals that the model lacks would show; below, rounding.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.02, 4.0
_STANDARD_ERRORS = 4.5
SAME_DATA = 0.9  # the correlation from which two studies are refused


def shared_errors(problem: StudiesProblem, model: np.ndarray) -> Arrays:
    """The correlations of the studies' z-scores beside this model of columns; 0 unless beyond chance."""
    space, count = problem.space, len(problem.sources)
    found, groups = np.zeros((count, count)), space.to_groups(model)
    for one, other in combinations(range(count), 2):
        nus = np.array([problem.sources[study].nu for study in (one, other)])
        found[one, other] = found[other, one] = _correlation(space, (one, other), nus, groups)
    return {"correlations": found}


def _correlation(space: Stacked, pair: tuple[int, int], nus: np.ndarray, model: np.ndarray) -> float:
    shared = space.group[(space.has_own[pair[0]] & space.has_own[pair[1]])[space.group]]  # in order of place
    shared = evenly(shared[~np.isin(shared, model)], _MOST_VARIANTS)
    both = [_beside(space, study, shared, model) for study in pair]
    residuals, covariances, explained = map(np.array, zip(*both, strict=True))
    values, vectors = np.linalg.eigh(covariances.mean(axis=0))
    kept = (values > _LEAST_VARIANCE) & (values < _MOST_VARIANCE)
    if kept.sum() < _FEWEST_DIRECTIONS:
        return 0.0
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    (x, y), (first, second) = residuals @ whitening, whitening.T @ covariances @ whitening
    directions = np.trace(first) * np.trace(second) / max(np.vdot(first, second), 1e-9)
    r = float(np.clip(x @ y / np.sqrt((x @ x) * (y @ y) + 1e-300), -1 + 1e-12, 1 - 1e-12))
    # Studies with one panel share its errors, which a strong signal carries into every residual.
    of_panel = np.sqrt(np.prod(explained / (explained + nus)))
    chance = _STANDARD_ERRORS / np.sqrt(max(min(directions, kept.sum()) - 3, 1))
    if np.arctanh(abs(r)) < np.arctanh(of_panel) + chance:
        return 0.0
    return float(np.sign(r) * (abs(r) - of_panel) / (1 - of_panel))


def _beside(
    space: Stacked, study: int, groups: np.ndarray, model: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """What the model leaves of these groups' z-scores, their covariance, and the model's χ²."""
    rows, held, z = space.rows(study, groups), space.rows(study, model), space.measured.values[Z, study]
    inverse, cross = np.linalg.inv(held @ held.T + 1e-6 * np.eye(len(model))), rows @ held.T
    effects = inverse @ z[model]
    return z[groups] - cross @ effects, rows @ rows.T - cross @ inverse @ cross.T, float(effects @ z[model])


def inflation(correlations: np.ndarray) -> tuple[float, ...]:
    """Variances so much larger, and independent, bound the true covariance in every direction."""
    return tuple((1 + np.abs(correlations).sum(axis=1)).round(3).tolist())


def refuse_the_same(correlations: np.ndarray, names: Sequence[str]) -> None:
    for one, other in np.argwhere(np.triu(np.abs(correlations) >= SAME_DATA)):
        raise EcapError(
            f"{names[one]} and {names[other]} are nearly the same data: where there is no signal, their "
            f"z-scores correlate by {correlations[one, other]:.2f}. Their evidence would count twice. Leave "
            "one of them out."
        )


def in_words(correlations: np.ndarray, names: Sequence[str]) -> list[str]:
    return [
        f"{names[one]} and {names[other]} seem to share samples: where there is no signal, their z-scores "
        f"correlate by {correlations[one, other]:.2f}. Each was given less weight, so that no evidence "
        "counts twice. Studies of different people would give smaller sets."
        for one, other in np.argwhere(np.triu(correlations != 0))
    ]
