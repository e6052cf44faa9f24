"""From a posterior to a ``Result``: coefficients, predictors and tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.model import p_values
from ecap_dask.pipeline.background.effects import with_background
from ecap_dask.pipeline.background.group_means import for_each_sample, for_single_samples
from ecap_dask.pipeline.background.groups import described_groups
from ecap_dask.pipeline.features import recipes
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.outcomes import family_fields, leads_of, training_predictions
from ecap_dask.pipeline.prepare import Prepared
from ecap_dask.pipeline.remarks import Remarks, remarks_on
from ecap_dask.pipeline.stages.associations import associations, null_share
from ecap_dask.pipeline.stages.averages import Observed, average_over_models
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.ranges import training_ranges
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.pipeline.tables import feature_table, result_of, sample_table
from ecap_dask.pipeline.unordered import unordered_warnings
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

_PLOTTED, _MOST_FIXED = 6, 20  # features
_SWAYED = "The heritability leaves out the fragile claims, but their outlying samples can still sway it."
_WEIGHTED = (
    "The heritability takes the weights as exact. Noise that is the same in every sample, whatever its "
    "weight, counts as inherited."
)


@one_blas_thread()
def present(prepared: Prepared, inference: Inference, runner: Runner, tests: bool = True) -> Result:
    """Without ``tests`` there are no association statistics, which predictions do not need."""
    settings, errors, problem = prepared.settings, prepared.errors, inference.target.problem
    statistics = errors.observed
    fitted = statistics.dataset
    averages = average_over_models(inference.target, inference.summary, runner, Observed.of(errors))
    tested = associations(prepared, inference, null_share(prepared, inference), runner) if tests else {}
    problem.release()
    predictors = {
        kind: for_single_samples(fitted, errors.for_new_samples(predictor, averages[kind].residuals))
        for kind, predictor in with_background(averages, errors.estimating, statistics, runner).items()
    }
    predictor = predictors[settings.prediction]
    residuals = averages[settings.prediction].residuals
    remarks, variances = remarks_on(prepared, inference), averages["average"].variances
    if tests and statistics.family.has_noise:
        remarks.warnings.extend(unordered_warnings(fitted, settings, runner))
    table = feature_table(statistics, inference, averages, predictor, tested)
    leads = leads_of(table)
    table["fragile"][[index for claim in remarks.fragile for index in claim.indices]] = True
    plotted = leads[:_PLOTTED] if len(leads) else problem.members[inference.summary.leading[:3]]
    # An effect that rests on a few outliers would be counted as if it were known beforehand.
    heritability = _heritability(prepared, leads[~table["fragile"][leads]]) if tests else None
    return result_of(
        inference,
        table,
        (fitted.averaged_from or fitted).matrix.annotations,
        errors=errors.described,
        groups=described_groups(prepared.background, fitted),
        **of_samples(
            statistics, settings, table, predictors, residuals, variances, heritability, remarks, plotted
        ),
    )


def of_samples(
    statistics: Statistics,
    settings: Settings,
    table: dict[str, Any],
    predictors: dict[str, Predictor],
    residuals: np.ndarray,
    variances: np.ndarray,
    heritability: dict[str, float] | None,
    remarks: Remarks,
    plotted: np.ndarray,
) -> dict[str, Any]:
    """The fields of a ``Result`` that take the samples, for one model or for blocks."""
    fitted, family, predictor = statistics.dataset, statistics.family, predictors[settings.prediction]
    dataset, residuals = fitted.averaged_from or fitted, for_each_sample(fitted, residuals)
    if statistics.response.n_strata:  # whose own levels are no part of a prediction
        residuals = dataset.y - training_predictions(dataset, predictor)
    own = family_fields(statistics, table)
    notices, warnings = family.prose.on_findings(own)
    noise = float(variances[2]) if family.has_noise else np.nan
    shares = zip(("features", "background", "noise"), (variances / variances.sum()).tolist(), strict=True)
    return dict(
        response=dataset.response,
        classes=dataset.classes,
        samples=family.predictions.samples(sample_table(dataset, residuals, settings.transform)),
        lead_values={"columns": plotted, "values": dataset.matrix.take_floats(plotted)[dataset.rows]},
        intercept=predictor.intercept,
        covariate_coef=dict(zip(dataset.coding.columns, predictor.covariate_coef.tolist(), strict=True)),
        predictors=predictors,
        variance_shares=dict(shares),
        heritability=heritability,
        sigma2=settings.sigma2 if isinstance(settings.sigma2, float) else noise,
        fragile=remarks.fragile,
        covariates=dataset.coding,
        notices=[
            *remarks.notices,
            *notices,
            *family.prose.fitted_notices(dataset, dataset.y - residuals),
            *[_WEIGHTED] * bool(heritability and dataset.weights is not None),
            *[_SWAYED] * bool(heritability and remarks.fragile),
            *p_values.notices_on(table.get("minus_log10_p", np.zeros(0))),
        ],
        warnings=[*remarks.warnings, *warnings],
        **own,
        **recipes(replace(statistics, dataset=dataset), table["pip"], predictors.values(), settings),
        ranges=training_ranges(dataset, predictors.values()),
    )


def _heritability(prepared: Prepared, leads: np.ndarray) -> dict[str, float] | None:
    statistics, background = prepared.errors.observed, prepared.errors.estimating
    is_genetic = statistics.dataset.kinship is not None or statistics.has_genotypes
    if not (is_genetic and statistics.family.has_noise):
        return None
    mixed = background.mixed(statistics.response, read_standardised(statistics, np.sort(leads[:_MOST_FIXED])))
    return mixed.heritability() if mixed else None
