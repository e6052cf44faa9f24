"""From a posterior to a ``Result``: coefficients, predictors and tables."""

from __future__ import annotations

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.presets import resolved
from ecap_dask.pipeline.stages.averages import average_over_models
from ecap_dask.pipeline.stages.background import with_background
from ecap_dask.pipeline.stages.ranges import training_ranges
from ecap_dask.pipeline.tables import hyperparameter_fields, posterior_fields, versions
from ecap_dask.results.result import Result


@one_blas_thread()
def present(inference: Inference, runner: Runner) -> Result:
    prepared, target, summary = inference.prepared, inference.target, inference.summary
    settings, statistics, problem = prepared.settings, prepared.statistics, target.problem
    dataset, family = statistics.dataset, statistics.family
    averages = average_over_models(target, settings, summary, runner)
    problem.release()
    predictors = with_background(averages, prepared.background, statistics, runner)
    noise = float(averages["average"].variances[2]) if family.has_noise else np.nan
    fitted = dataset.y - averages[settings.prediction].residuals
    return Result(
        **posterior_fields(inference, averages, predictors),
        **hyperparameter_fields(inference),
        response=dataset.response,
        classes=dataset.classes,
        phi=target.prior.likelihood.phi,
        sigma2=settings.sigma2 if isinstance(settings.sigma2, float) else noise,
        n_candidates=problem.n_candidates,
        diagnostics=inference.diagnostics,
        chain_best=inference.chain_best,
        fragile=inference.fragile,
        covariates=dataset.coding,
        settings=settings,
        resolved=resolved(settings, problem.p),
        notices=[*inference.notices, *family.fitted_notices(dataset, fitted)],
        warnings=inference.warnings,
        versions=dict(versions()),
        ranges=training_ranges(dataset, np.union1d(*(each.predictor.columns for each in averages.values()))),
    )
