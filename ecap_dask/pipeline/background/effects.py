"""The background's part in the predictors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.pipeline.background.kinds import Background, KinshipBackground
from ecap_dask.pipeline.passes import pieces, standardised
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.posterior.averaging import Average
from ecap_dask.posterior.kriging import GivenKinship, MarkerKinship
from ecap_dask.posterior.predictor import Predictor

_STORED = 2**21  # numbers that a predictor keeps of K's leading eigenvectors


def with_background(
    averages: dict[str, Average], background: Background, statistics: Statistics, runner: Runner
) -> dict[str, Predictor]:
    """The predictors, with the best linear prediction of the background in their means."""
    dataset, columns = statistics.dataset, background.columns
    is_known = dataset.kinship is not None or len(columns)  # new samples lack the rest of a window's genome
    is_fitted = any(average.background.any() for average in averages.values())
    if not (isinstance(background, KinshipBackground) and is_known and is_fitted):
        return {kind: average.predictor for kind, average in averages.items()}
    contrasts, count = background.contrasts, _STORED // (len(columns) or len(dataset.rows))
    leading = contrasts.noise.transposed(contrasts.eigenvectors[:count])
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
    _, matrix, places = statistics.for_kinship
    shared = matrix, dataset.rows, statistics.response.basis, duals, leading.astype(np.float32)
    parts = list(
        runner.map("Background", _effects, pieces(places, len(dataset.rows)), shared=shared, cheap=True)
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
    with_leading = (values.astype(np.float32) @ leading.T).astype(np.float16)
    return _Effects(*scaling, values @ duals.T, with_leading)._asdict()


def _fold(
    predictor: Predictor, columns: np.ndarray, effects: _Effects, number: int, scale: float
) -> Predictor:
    """K is ``scale`` times the sum of its standardised columns' squares, so the background is linear in X."""
    union = np.sort(np.append(columns, predictor.columns[~np.isin(predictor.columns, columns)]))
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
