"""One locus, from its statistics to a ``Result``."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.fine_mapping.doubts import rests_on_differences, signals_cancel, warnings_on
from ecap_dask.fine_mapping.evidence import MODEST_PANEL, Evidence, weigh, without_ld
from ecap_dask.fine_mapping.options import SETTINGS
from ecap_dask.fine_mapping.problem import locus_problem
from ecap_dask.messages import with_code
from ecap_dask.model import p_values
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.infer import Inference, infer
from ecap_dask.pipeline.prepare import in_memory, settle
from ecap_dask.pipeline.stages.averages import average_over_models
from ecap_dask.pipeline.stages.eta import adaptation_of
from ecap_dask.pipeline.tables import effect_columns, result_of, search_columns
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

_MOST_SIGNALS = 20  # under LD from a panel
_CAUTION = 2.0  # by which each feature is then less likely


def check_settings(settings: Settings) -> None:
    allowed = replace(Settings(), **{name: getattr(settings, name) for name in SETTINGS})
    for name, value in vars(settings).items():
        if value != getattr(allowed, name) and (name, value) != ("background", "none"):
            raise EcapError(
                f"{name} needs the samples, so it has no meaning for summary statistics. Leave it out."
            )


@dataclass(frozen=True)
class LocusFit:
    locus: Locus
    evidence: Evidence
    inference: Inference
    n: int | None
    units: str
    notices: list[str]
    warnings: list[str]

    @property
    def why_no_set(self) -> str:
        summary, z = self.inference.summary, np.abs(self.evidence.z[self.evidence.members]).max()
        if len(summary.sets):
            return ""
        if self.inference.any_effect["probability_of_any_effect"] < 0.95:
            is_whole = len(self.evidence.members) == len(self.locus.table) and not len(self.locus.absent)
            largest = "the largest |z|" + " of the variants that could be used" * (not is_whole)
            return f"There is no credible set because the evidence is too weak: {largest} is {z:.1f}."
        return (
            "There is a signal but no credible set: the variants that could carry it are too weakly "
            "correlated to count as one. The causal variant may be missing, or the LD may not fit."
        )

    def table(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that a result and a scan share."""
        given = self.locus.table
        table = search_columns(self.inference, effects, len(given))
        if self.evidence.factor is None:
            table["lead_r2"][:] = np.nan
        table |= {"marginal_coef": given["beta"].to_numpy(float), "marginal_se": given["se"].to_numpy(float)}
        table |= p_values.as_columns(p_values.of_z(given["z"].to_numpy(float)))
        return table | {"coef": table["coef_average"], "frequency": given["frequency"].to_numpy(float)}


@one_blas_thread()
def fit_locus(locus: Locus, weights: np.ndarray | None, settings: Settings, runner: Runner) -> LocusFit:
    """``weights`` are the prior's, for the rows of the locus's table."""
    excluded = np.zeros(len(locus.table), bool) if weights is None else weights == 0
    evidence = weigh(locus, excluded)
    if not len(evidence.members):
        raise NothingToFit("No variant is left that has a statistic, LD and a prior weight above 0.")
    sizes = locus.table["n"].to_numpy(float)
    n = None if np.isnan(sizes).all() else round(np.nanmax(sizes))
    errors, units, notices = _units(locus, n)
    search = partial(_search, n, errors, weights, replace(settings.seeded(), background="none"), runner)
    inference = search(evidence)
    if evidence.nu > MODEST_PANEL and signals_cancel(inference, evidence):
        evidence = weigh(replace(locus, ld_samples=MODEST_PANEL), excluded)
        evidence.warnings.append(
            f"Near-copies got opposite effects, so the LD was trusted only as a panel of {MODEST_PANEL}. "
            "Covariates such as ancestry, a logistic or mixed model, and rounding all make z-scores differ "
            "from what plain LD implies."
        )
        inference = search(evidence)
    if rests_on_differences(inference, evidence) or signals_cancel(inference, evidence):
        reason = (
            "The LD does not fit: the best model rests on small differences between correlated variants, as "
            "with statistics from a mixed model, with ancestry among the covariates, or from other people."
        )
        inference = search(without_ld(evidence, reason))
    doubts = inference.warnings
    if evidence.factor is None:
        inference.summary.sets[:, 1], doubts = (
            np.nan,
            [each for each in doubts if each not in with_code(doubts, "size-cap")],
        )
    notices = [*locus.notices, *evidence.notices, *notices, *inference.prepared.adaptation.notices]
    warnings = [*evidence.warnings, *warnings_on(locus, evidence, inference), *doubts]
    return LocusFit(locus, evidence, inference, n, units, notices, warnings)


def _search(
    n: int | None,
    errors: np.ndarray,
    weights: np.ndarray | None,
    settings: Settings,
    runner: Runner,
    evidence: Evidence,
) -> Inference:
    problem = locus_problem(evidence, n, errors, weights, settings.memory_bytes)
    if evidence.factor is None:
        settings = replace(settings, max_size=1, eta=0.0)
    elif evidence.nu < math.inf:  # errors in the LD would pass for a preference among correlations
        eta = 0.0 if settings.eta == "auto" else settings.eta
        lam, size = -1.0 if settings.lam is None else settings.lam, settings.max_size or _MOST_SIGNALS
        settings = replace(
            settings, max_size=size, eta=eta, lam=lam, c=(_CAUTION * np.array(settings.c)).tolist()
        )
    none = Background(problem.contrasts)
    plan = partial(adaptation_of, everything=problem)
    settled = settle(in_memory(problem, none, settings, runner), settings, plan, runner)
    return infer(settled, runner)


def _units(locus: Locus, n: int | None) -> tuple[np.ndarray, str, list[str]]:
    errors, frequency = locus.table["se"].to_numpy(float), locus.table["frequency"].to_numpy(float)
    if (errors > 0).mean() > 0.9:
        return np.where(errors > 0, errors, np.nanmedian(errors)), "statistics", []
    variances = (
        2 * frequency * (1 - frequency) if locus.panel is None else locus.panel.var(axis=0, dtype=float)
    )
    if n is None:
        return (
            np.ones(len(errors)),
            "z",
            ["With no standard errors and no sample size, effects are on the scale of z."],
        )
    if (variances > 0).all():
        return (
            (n * variances) ** -0.5,
            "per allele",
            ["Effects are in standard deviations of the trait, per allele."],
        )
    return (
        np.full(len(errors), n**-0.5),
        "standardised",
        ["Effects are in standard deviations of trait and variant."],
    )


@one_blas_thread()
def present_locus(fit: LocusFit, response: str, runner: Runner) -> Result:
    inference, given, evidence = fit.inference, fit.locus.table, fit.evidence
    averages = average_over_models(inference.target, inference.summary, runner)
    inference.target.problem.release()
    own = fit.table(averages["average"].effects)
    table = effect_columns(inference, given["variant"].to_numpy(object), averages)
    fragile = table.pop("fragile")
    table |= own | {"status": evidence.status, "fragile": fragile, "z": given["z"].to_numpy()}
    table |= {"expected_z": evidence.expected, "n": given["n"].to_numpy()}
    described = given[["chromosome", "position", "effect_allele", "other_allele"]].dropna(axis=1, how="all")
    people = fit.locus.ld_samples
    return result_of(
        inference,
        table,
        described,
        response=response,
        samples=pd.DataFrame(
            {"sample": np.zeros(0, object)} | dict.fromkeys(("observed", "fitted", "residual"), np.zeros(0))
        ),
        intercept=0.0,
        covariate_coef={},
        covariates=CovariateCoding.learn(pd.DataFrame()),
        predictors={},
        sigma2=np.nan,
        from_statistics={
            "n": fit.n,
            "ld_samples": "study" if people == math.inf else people,
            "effective_ld_samples": None if evidence.nu == math.inf else evidence.nu,
            "ld_fit": evidence.ld_fit,
            "why_no_set": fit.why_no_set,
            "units": fit.units,
        },
        notices=[*fit.notices, *p_values.notices_on(own["minus_log10_p"])],
        warnings=fit.warnings,
    )
