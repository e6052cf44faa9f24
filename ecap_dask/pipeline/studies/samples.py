"""One model for the studies of one matrix, each with its own effects, noise and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.inference.local_search import LEADERS
from ecap_dask.inference.rss_gains import largest
from ecap_dask.messages import quoted
from ecap_dask.model.correlations import CANDIDATE
from ecap_dask.pipeline.features import normalised
from ecap_dask.pipeline.infer import infer
from ecap_dask.pipeline.prepare import Settled
from ecap_dask.pipeline.problem import capacity
from ecap_dask.pipeline.stages.associations import tested_alone
from ecap_dask.pipeline.stages.statistics import SCREENED_OUT, STATUS
from ecap_dask.pipeline.studies import overlap
from ecap_dask.pipeline.studies.cohorts import Cohort, Kept
from ecap_dask.pipeline.studies.effects import effects_of
from ecap_dask.pipeline.studies.problem import StudiesProblem, in_any, studies_problem
from ecap_dask.pipeline.studies.search import check_settings, settled
from ecap_dask.pipeline.studies.tables import Marginal, StudiesFit, normal_scores, of_study
from ecap_dask.pipeline.tables import frequencies
from ecap_dask.results import error_words
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class PreparedStudies:
    dataset: Dataset
    cohorts: list[Cohort]
    """Those that can be fitted."""
    left_out: dict[str, str]
    """The reason for each of the others."""
    usable: np.ndarray
    """The columns that some study can test."""
    marginal: Marginal
    settled: Settled
    correlations: np.ndarray


@one_blas_thread()
def prepare_studies(dataset: Dataset, settings: Settings, runner: Runner, kept: Kept) -> PreparedStudies:
    check_settings(settings)
    if dataset.annotations:
        raise EcapError(
            "One fit of several studies cannot learn from annotations. Use a scan, or --prior-weights."
        )
    settings, cohorts, left_out = settings.seeded(), [], {}
    (dataset,), own = normalised([dataset], settings), replace(settings, screen=None)
    for name in names_of(dataset):
        try:
            cohorts.append(Cohort.of(dataset, name, own, runner, kept))
        except NothingToFit as error:
            left_out[name] = str(error)
    if not cohorts:
        raise NothingToFit(" ".join(f"In {name}: {reason}" for name, reason in left_out.items()))
    usable = in_any([cohort.errors.observed.usable for cohort in cohorts])

    def settle(cohorts: list[Cohort]) -> PreparedStudies:
        marginal = Marginal(*np.stack([_tested(cohort, runner) for cohort in cohorts], axis=1))
        room = min(capacity(len(dataset.rows), settings.memory_bytes), settings.screen or len(usable))
        problem = _problem(dataset, cohorts, _strongest(marginal, usable, room), usable, settings)
        found = settled(problem, [cohort.name for cohort in cohorts], settings, runner)
        return PreparedStudies(dataset, cohorts, left_out, usable, marginal, *found)

    # Among few samples only the search finds the features beside which the errors can be learnt.
    first = settle(cohorts)
    learnt = [cohort.beside(first.settled.pilots.record.models[:LEADERS], own, runner) for cohort in cohorts]
    if all(new is old for new, old in zip(learnt, cohorts, strict=True)):
        return first
    first.settled.target.problem.release()
    return settle(learnt)


def names_of(dataset: Dataset) -> list[str]:
    assert dataset.studies is not None
    return sorted(set(dataset.studies))


def _tested(cohort: Cohort, runner: Runner) -> np.ndarray:
    found = tested_alone(cohort.errors, cohort.null_share, runner)
    z = normal_scores(found["minus_log10_p"], found["marginal_coef"])
    frequency = frequencies(cohort.errors.observed).get("frequency", np.full(len(z), np.nan))
    return np.array([found["marginal_coef"], found["marginal_se"], z, frequency])


def _strongest(marginal: Marginal, usable: np.ndarray, room: int) -> np.ndarray:
    """By their χ², for one effect in all studies or for one in each. Every study keeps its best."""
    if len(usable) <= room:
        return usable
    z, weights = np.nan_to_num(marginal.z[:, usable]), np.nan_to_num(1 / marginal.se[:, usable], posinf=0)
    together = (z * weights).sum(axis=0) ** 2 / np.maximum(np.square(weights).sum(axis=0), 1e-300)
    strengths = np.maximum(together, np.maximum(z * z - 2, 0).sum(axis=0))
    return usable[np.union1d(largest(strengths, room), np.abs(z).argmax(axis=1))]


def _problem(
    dataset: Dataset,
    cohorts: Sequence[Cohort],
    members: np.ndarray,
    usable: np.ndarray,
    settings: Settings,
    observed: bool = False,
) -> StudiesProblem:
    sources = [cohort.source(members, observed) for cohort in cohorts]
    return studies_problem(sources, members, dataset.prior_weights, settings.memory_bytes, usable)


@one_blas_thread()
def finish_studies(prepared: PreparedStudies, runner: Runner) -> StudiesFit:
    dataset, cohorts, inference = prepared.dataset, prepared.cohorts, infer(prepared.settled, runner)
    problem, settings, estimating = inference.target.problem, prepared.settled.settings, None
    if any(cohort.has_working_response for cohort in cohorts):
        estimating = _problem(dataset, cohorts, problem.members, prepared.usable, settings, observed=True)
    effects = effects_of(inference.target, inference.summary, estimating, runner)
    problem.release()
    names, fitted = names_of(dataset), [cohort.name for cohort in cohorts]
    used, variants = np.isin(names, fitted), np.zeros(len(names), np.int64)
    variants[used] = [len(cohort.errors.observed.usable) for cohort in cohorts]
    sizes = [np.count_nonzero(dataset.studies == name) for name in names]
    overview = pd.DataFrame(
        {"study": np.array(names, object), "samples": sizes, "variants": variants, "used": used}
    )
    marginal = np.full((len(Marginal._fields), len(names), dataset.matrix.shape[1]), np.nan)
    marginal[:, used] = prepared.marginal
    notices, warnings = _remarks(prepared)
    if len(problem.members) < len(prepared.usable):
        text = (
            f"Screened {len(prepared.usable):,} features to the {len(problem.members):,} that are strongest "
            "alone in the studies. One that matters only beside another can be missed."
        )
        is_asked_for = settings.screen and settings.screen <= len(problem.members)
        (notices if is_asked_for else warnings).append(
            text + " Raise memory, or fit a region." * (not is_asked_for)
        )
    warnings += [*overlap.in_words(prepared.correlations, fitted), *inference.warnings]
    inflation = np.array(overlap.inflation(prepared.correlations))
    return StudiesFit(inference, effects, overview, Marginal(*marginal), inflation, notices, warnings)


def _remarks(prepared: PreparedStudies) -> tuple[list[str], list[str]]:
    dataset, settings = prepared.dataset, prepared.settled.settings
    prose = prepared.cohorts[0].errors.observed.family.prose
    notices = [*dataset.notices, *prose.notices(dataset, settings)]
    warnings = [*dataset.warnings, *prose.warnings(dataset)]
    warnings += [f"The study {quoted(name)} was left out. {why}" for name, why in prepared.left_out.items()]
    for cohort in prepared.cohorts:
        errors = cohort.errors
        told = [*errors.statistics.notices, *errors.background.notices]
        told += [error_words.notice(dataset.response, errors.described)] if errors.described else []
        notices += [of_study(cohort.name, text) for text in told]
        warnings += [f"{cohort.name}: {text}" for text in errors.background.warnings]
    return notices, warnings


def fit_studies(dataset: Dataset, settings: Settings, runner: Runner, kept: Kept | None = None) -> Result:
    prepared = prepare_studies(dataset, settings, runner, kept or Kept())
    found, dataset = finish_studies(prepared, runner), prepared.dataset
    # A feature has the status of the study that made most of it.
    statuses = np.array([cohort.errors.observed.status for cohort in prepared.cohorts])
    status = np.where((statuses == CANDIDATE).any(axis=0), SCREENED_OUT, statuses.max(axis=0))
    status[found.inference.target.problem.members] = CANDIDATE
    nothing = np.full(len(dataset.y), np.nan)
    samples = {"sample": dataset.sample_ids, "observed": dataset.y, "fitted": nothing, "residual": nothing}
    return found.result(
        dataset.matrix.feature_names,
        np.array(STATUS, object)[status],
        dataset.matrix.annotations,
        response=dataset.response,
        classes=dataset.classes,
        samples=pd.DataFrame(samples | dataset.outcome_columns | {"study": dataset.studies}),
    )
