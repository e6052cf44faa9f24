"""Each feature alone, adjusted for the covariates and any background."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.families import Family
from ecap_dask.model import p_values
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.correlations import Correlations
from ecap_dask.model.working_set import damping_of
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.passes import blocks, missing_code, pieces, spans, standardised
from ecap_dask.pipeline.prepare import Prepared
from ecap_dask.pipeline.problem import Problem
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.statistics import Statistics

_OPERATIONS = 2e11  # of whitening every column. Beyond them only some are whitened.
_NOTABLE, _CALIBRATING = 2.5, 16


def null_share(prepared: Prepared, inference: Inference) -> float:
    """The h at which features are tested: 0 if the fit's own background, made from X, is likely absent."""
    dataset = prepared.statistics.dataset
    is_asked_for = dataset.kinship is not None or dataset.elsewhere is not None
    if not is_asked_for and np.exp(inference.summary.log_h_posterior) @ (inference.target.h_grid == 0) > 0.5:
        return 0.0
    return prepared.background.null_share(prepared.statistics.response)


def associations(prepared: Prepared, inference: Inference, h: float, runner: Runner) -> dict[str, np.ndarray]:
    return tested_alone(prepared.errors, h, runner, inference.target.problem)


def tested_alone(
    errors: ErrorModel, h: float, runner: Runner, problem: Problem | None = None
) -> dict[str, np.ndarray]:
    """Columns of the table of features, with NaN for those that cannot be tested.

    After the search of a working response, that gives the p-values, and y itself the coefficients.
    """
    statistics = errors.statistics
    response, usable = statistics.response, statistics.usable
    found = estimates = _each_alone(statistics, errors.background, h, runner, problem)
    if errors.observed.response is not response:
        share = h and errors.estimating.null_share(errors.observed.response)
        estimates = _each_alone(errors.observed, errors.estimating, share, runner)
    table = np.full((3, statistics.dataset.matrix.shape[1]), np.nan)
    table[:2, usable] = estimates[:2] / statistics.norms[usable]
    is_linear = _own_tests(statistics.family, response, errors.background.contrasts, h) is None
    table[2, usable] = (
        p_values.of_correlation(found[2], response.dof - 1) if is_linear else p_values.of_z(found[2])
    )
    return {"marginal_coef": table[0], "marginal_se": table[1], **p_values.as_columns(table[2])}


def _own_tests(family: Family, response: Response, contrasts: Contrasts, h: float) -> Any:
    return family.likelihood.single_features(response, bool(h or contrasts.noise.group_share))


def _each_alone(
    statistics: Statistics, background: Background, h: float, runner: Runner, problem: Problem | None = None
) -> np.ndarray:
    """Coefficients, errors and test statistics. The working set of a ``problem`` can spare a pass."""
    dataset, response, usable = statistics.dataset, statistics.response, statistics.usable
    contrasts = background.contrasts
    is_linear = _own_tests(statistics.family, response, contrasts, h) is None
    if is_linear and h == 0 and contrasts.noise.is_identity:
        return _linear(statistics.correlations[usable], 1.0, 1.0, response)
    if is_linear and problem and len(problem.members) == len(usable):
        space = problem.whitened(h)
        scales = space.y_length / (space.lengths * space.damping)
        found = _linear(space.xy[: space.n_groups] / space.damping, scales, space.damping, response)
        return found[:, space.group] * np.array([space.sign, np.ones(len(usable)), space.sign])
    is_exact = len(usable) * len(dataset.rows) * contrasts.n_exact < _OPERATIONS or not h
    shared = dataset.matrix, dataset.rows, statistics.family, response, contrasts, h, is_exact
    parts = np.split(usable, np.searchsorted(usable, [span.stop for span in spans(dataset.matrix)]))
    mapped = runner.map("Associations", _test, [part for part in parts if len(part)], shared=shared)
    return np.hstack([part["found"] for part in mapped])


def _linear(r: np.ndarray, scales: Any, damping: Any, response: Response) -> np.ndarray:
    """Coefficients, errors and the correlations to test. ``scales`` has y's length over each column's.

    Where a working response overrates z by some factor, it overrates the coefficient by about its square.
    """
    errors, units = np.sqrt(np.maximum(1 - r * r, 0) / (response.dof - 1)), scales * response.norm * damping
    return np.array([r * damping * units, errors * units, r * damping])


@task("associations")
def _test(
    matrix: Matrix,
    rows: np.ndarray,
    family: Family,
    response: Response,
    contrasts: Contrasts,
    h: float,
    is_exact: bool,
    columns: np.ndarray,
) -> Arrays:
    scales = contrasts.variances(h) ** -0.5
    y = contrasts.of_response(response.unit) * scales
    length, own = contrasts.response_length(y), _own_tests(family, response, contrasts, h)

    def exactly(part: np.ndarray) -> np.ndarray:
        values = standardised(matrix, rows, response.basis, part)[0]
        if own:
            return own(values)
        whitened = contrasts.apply(values) * scales
        lengths = np.linalg.norm(whitened, axis=1)
        return _linear(
            whitened @ y / (lengths * length), length / lengths, damping_of(values, response), response
        )

    if is_exact:
        return {"found": np.hstack([exactly(part) for part in pieces(columns, len(rows))])}
    # The GRAMMAR-gamma approximation (Svishcheva et al. 2012) where z is small, and exact tests elsewhere.
    span = range(columns[0], columns[-1] + 1)
    sums = Correlations(
        len(span), rows, contrasts.transposed(y * scales)[None], response.basis, missing_code(matrix)
    )
    for block in blocks(matrix, span):
        sums.add(block)
    some = exactly(columns[:: -(-len(columns) // _CALIBRATING)])
    typical = np.median(some[1] / np.sqrt(1 - some[2] ** 2)) * np.sqrt(response.dof - 1) / response.norm
    found = _linear(sums.values[0, columns - span.start] * typical / length**2, typical, 1.0, response)
    notable = np.flatnonzero(np.abs(found[2]) * np.sqrt(response.dof) > _NOTABLE)
    for part in pieces(notable, len(rows)) if len(notable) else ():
        found[:, part] = exactly(columns[part])
    return {"found": found}
