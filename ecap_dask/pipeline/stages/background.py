"""The background of many small effects: its kinship before the search, and its coefficients after."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.model.contrasts import Contrasts, find_contrasts
from ecap_dask.pipeline.passes import pieces, standardised
from ecap_dask.pipeline.presets import h_grid_and_prior, resolve
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.kriging import GivenKinship, MarkerKinship
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.settings import Settings

MOST_SAMPLES = 4000  # for "auto": K costs n²p + n³ operations, and about 30 n² bytes
LEAST_FEATURES = 100  # for "auto": fewer are not "many", and a background of them would hide their effects
_MOST_COLUMNS = 30_000
_TASK_OPERATIONS, _MOST_TASKS = 4e9, 8
_STORED = 2**21  # numbers that a predictor keeps of K's leading eigenvectors


class Background(NamedTuple):
    contrasts: Contrasts
    h_grid: np.ndarray
    weights: np.ndarray  # their prior
    columns: np.ndarray  # those that K was made from; none for the user's
    notices: list[str]


def find_background(statistics: Statistics, settings: Settings, runner: Runner) -> Background:
    dataset, response, columns = statistics.dataset, statistics.response, statistics.usable
    n, kinship, wanted = len(dataset.rows), dataset.kinship, resolve(settings).background

    def without(*notices: str) -> Background:
        return Background(
            find_contrasts(response, dataset.weights), np.zeros(1), np.ones(1), columns[:0], list(notices)
        )

    if kinship is not None:
        if settings.background in ("none", 0):
            raise EcapError(
                "A kinship describes the background, which is switched off. Leave out one of the two."
            )
        wanted, columns = settings.background, columns[:0]
    elif wanted in ("none", 0) or (wanted == "auto" and len(columns) < LEAST_FEATURES):
        return without()
    elif wanted == "auto" and n > MOST_SAMPLES:
        return without(
            f"With more than {MOST_SAMPLES:,} samples no background is fitted, so relatives or many small "
            "effects can pass for single features. To fit one, give background a share, or give a kinship."
        )
    else:
        count = min(len(columns), _MOST_COLUMNS)
        columns = columns[(2 * np.arange(count) + 1) * len(columns) // (2 * count)]
        parts = np.array_split(columns, int(min(n * n * count // _TASK_OPERATIONS + 1, _MOST_TASKS, count)))
        kinship = np.zeros((n, n))
        for part in runner.map(
            "Kinship", _kinship, parts, shared=(dataset.matrix, dataset.rows, response.basis)
        ):
            kinship += part["sum"]
    contrasts = find_contrasts(response, dataset.weights, kinship)
    if contrasts.eigenvectors is None:
        return without("The covariates explain all of the kinship, so no background is fitted.")
    h_grid, weights = h_grid_and_prior(response.dof) if wanted == "auto" else (np.array([wanted]), np.ones(1))
    return Background(contrasts, h_grid, weights, columns, [])


@task("kinship")
def _kinship(matrix: Matrix, rows: np.ndarray, basis: np.ndarray, columns: np.ndarray) -> Arrays:
    total = np.zeros((len(rows), len(rows)))
    for piece in pieces(columns, len(rows)):
        values, _ = standardised(matrix, rows, basis, piece)
        total += values.T @ values
    return {"sum": total}


def with_background(
    averages: dict[str, Average], background: Background, statistics: Statistics, runner: Runner
) -> dict[str, Predictor]:
    """The predictors, with the best linear prediction of the background in their means."""
    dataset, contrasts, columns = statistics.dataset, background.contrasts, background.columns
    if contrasts.eigenvectors is None or not any(average.background.any() for average in averages.values()):
        return {kind: average.predictor for kind, average in averages.items()}
    leading = (
        contrasts.eigenvectors[: _STORED // (len(columns) or len(dataset.rows))] * contrasts.root_weights
    )
    if dataset.kinship is not None:
        basis, scale = statistics.response.full_basis, np.array(contrasts.kinship_scale)
        rest = (
            leading.astype(np.float32),
            basis,
            contrasts.kinship_times_basis @ basis.T,
            dataset.kinship.diagonal().mean(),
        )
        return {
            kind: replace(
                average.predictor, given_kinship=GivenKinship(scale, scale * average.background, *rest)
            )
            for kind, average in averages.items()
        }
    duals = np.array([average.background for average in averages.values()])
    shared = dataset.matrix, dataset.rows, statistics.response.basis, duals, leading
    parts = list(
        runner.map("Background", _effects, pieces(columns, len(dataset.rows)), shared=shared, cheap=True)
    )
    joined = _Effects(*(np.concatenate([part[name] for part in parts]) for name in _Effects._fields))
    return {
        kind: _fold(average.predictor, columns, joined, number, contrasts.kinship_scale)
        for number, (kind, average) in enumerate(averages.items())
    }


class _Effects(NamedTuple):
    """A row for each of K's columns."""

    means: np.ndarray
    loadings: np.ndarray
    norms: np.ndarray
    with_duals: np.ndarray  # products of the standardised column
    with_leading: np.ndarray


def _effects(
    matrix: Matrix,
    rows: np.ndarray,
    basis: np.ndarray,
    duals: np.ndarray,
    leading: np.ndarray,
    columns: np.ndarray,
) -> Arrays:
    values, scaling = standardised(matrix, rows, basis, columns)
    return _Effects(*scaling, values @ duals.T, (values @ leading.T).astype(np.float16))._asdict()


def _fold(
    predictor: Predictor, columns: np.ndarray, effects: _Effects, number: int, scale: float
) -> Predictor:
    """K is ``scale`` times the sum of its standardised columns' squares, so the background is linear in X."""
    union = np.union1d(predictor.columns, columns)
    sparse, dense = np.searchsorted(union, predictor.columns), np.searchsorted(union, columns)

    def spread(places: np.ndarray, values: np.ndarray, elsewhere: float = 0) -> np.ndarray:
        out = np.full((len(union), *values.shape[1:]), elsewhere, values.dtype)
        out[places] = values
        return out

    coef, means = scale * effects.with_duals[:, number] / effects.norms, spread(dense, effects.means)
    means[sparse] = predictor.column_means
    return replace(
        predictor,
        columns=union,
        column_means=means,
        coef=spread(sparse, predictor.coef) + spread(dense, coef),
        covariate_coef=predictor.covariate_coef - predictor.to_basis @ (coef @ effects.loadings),
        term=spread(sparse, predictor.term, -1),
        term_weight=spread(sparse, predictor.term_weight),
        marker_kinship=MarkerKinship(
            spread(dense, 1 / effects.norms),
            spread(dense, effects.loadings),
            spread(dense, effects.with_leading),
            np.array(scale),
        ),
    )
