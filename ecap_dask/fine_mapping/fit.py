"""One locus, from its statistics to a ``Result``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.locus import NO_LD, Locus
from ecap_dask.data.gwas.p_values import minus_log10_p, of_statistics
from ecap_dask.data.gwas.standard import ALLELE_DOUBT, ALLELES_ASSUMED, WARNINGS
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.fine_mapping.cleaning import doubtful, tell_of_cleaning
from ecap_dask.fine_mapping.doubts import masked_signals, rests_on_differences, signals_cancel, warnings_on
from ecap_dask.fine_mapping.evidence import DISTRUST, MISFIT, MODEST_PANEL, Evidence, weigh
from ecap_dask.fine_mapping.options import SETTINGS
from ecap_dask.fine_mapping.problem import locus_problem
from ecap_dask.fine_mapping.steps import examined
from ecap_dask.fine_mapping.unexplained import unexplained, warnings_on_unexplained
from ecap_dask.messages import Notice, with_code
from ecap_dask.model import p_values
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.infer import Inference, infer
from ecap_dask.pipeline.prepare import in_memory, settle
from ecap_dask.pipeline.stages.averages import average_over_models
from ecap_dask.pipeline.stages.cautions import AT_CAP
from ecap_dask.pipeline.stages.eta import adaptation_of
from ecap_dask.pipeline.tables import effect_columns, result_of, search_columns
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

_MOST_SIGNALS = 20  # under LD from a panel, and two more for each further block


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
        if self.inference.any_effect["probability_of_any_effect"] < self.inference.prepared.settings.coverage:
            is_whole = len(self.evidence.members) == len(self.locus.table) and not len(self.locus.absent)
            largest = "the largest |z|" + " of the variants that could be used" * (not is_whole)
            return f"There is no credible set because the evidence is too weak: {largest} is {z:.1f}."
        return (
            "There is a signal but no credible set: the variants that could carry it are too weakly "
            "correlated to count as one. The causal variant may be missing, or the LD may not fit."
        ) + " Without the panel you get the answer for one signal." * self.evidence.is_foreign

    @property
    def allele_doubt(self) -> str:
        told = [*self.notices, *self.warnings]
        return " ".join([*with_code(told, ALLELE_DOUBT), *with_code(told, ALLELES_ASSUMED)])

    @property
    def conditional_tests(self) -> np.ndarray:
        """−log₁₀ p of the candidates, beside any variants that were conditioned on."""
        evidence, members = self.evidence, self.evidence.members
        if not (evidence.status == "conditioned").any():
            return self.tests["minus_log10_p"][members]
        return of_statistics(evidence.z[members], np.full(len(members), evidence.dof - 1))

    @cached_property
    def tests(self) -> dict[str, np.ndarray]:
        """Each variant's own test, and what the sets leave of it."""
        given, p = self.locus.table, len(self.locus.table)
        dof = self.evidence.dof - 1 if self.evidence.are_t else None
        tests = p_values.as_columns(minus_log10_p(given, dof))
        table = search_columns(self.inference, np.zeros((4, 0)), p)
        return tests | unexplained(self.locus, self.evidence, table | tests)

    def table(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that a result and a scan share."""
        given = self.locus.table
        table = search_columns(self.inference, effects, len(given))
        table["lead_r2"][given["lacks_ld"].to_numpy() | (self.evidence.factor is None)] = np.nan
        table |= {"marginal_coef": given["beta"].to_numpy(float), "marginal_se": given["se"].to_numpy(float)}
        table |= {name: self.tests[name] for name in ("p_value", "minus_log10_p")}
        return table | {"coef": table["coef_average"], "frequency": given["frequency"].to_numpy(float)}


class _Attempt(NamedTuple):
    locus: Locus
    evidence: Evidence
    inference: Inference | None
    """None if the LD is of no use."""


@one_blas_thread()
def fit_locus(
    locus: Locus,
    weights: np.ndarray | None,
    settings: Settings,
    runner: Runner,
    condition: Sequence[str] = (),
    plain: bool = False,
) -> LocusFit:
    """``weights`` are the prior's, for the rows of the locus's table, in place of any that it has.

    A ``plain`` fit keeps those rows, and does not divide the LD into blocks.
    """
    if weights is not None:
        locus = replace(locus, table=locus.table.assign(prior_weight=weights))
    search = partial(_search, replace(settings.seeded(), background="none"), runner)
    examine = partial(examined, condition=condition, plain=plain)
    attempt = _attempt(locus, None, examine, search)
    if (
        with_code([attempt.evidence.ld_fit], MISFIT)
        and (dropped := doubtful(locus)).any()
        and not dropped.all()
    ):
        cleaned = _attempt(locus, dropped, examine, search)
        if cleaned.inference:
            tell_of_cleaning((attempt := cleaned).locus, cleaned.evidence)
    locus, evidence, inference = attempt
    if not inference and condition:
        raise EcapError(f"--condition needs LD that fits. {evidence.ld_fit}")
    inference = inference or search(locus, evidence)
    doubts, sets = inference.warnings, _sets(inference)
    if evidence.factor is None:
        inference.summary.sets[:, 1] = np.nan
        doubts = [each for each in doubts if each not in with_code(doubts, "size-cap")]
    _, units, notices = _units(locus)
    notices = [*locus.notices, *locus.allowance.notices, *evidence.notices, *notices]
    leads, in_sets = _leads(inference), np.concatenate([np.zeros(0, int), *sets])
    warnings = [*evidence.warnings, *warnings_on(locus, evidence, leads, in_sets), *doubts]
    serious = [notice for code in WARNINGS for notice in with_code(notices, code)]
    notices = [own for own in (*notices, *inference.prepared.adaptation.notices) if own not in serious]
    found = LocusFit(locus, evidence, inference, _size(locus), units, notices, [*serious, *warnings])
    found.warnings.extend(
        warnings_on_unexplained(locus.table["variant"].to_numpy(object), found.tests, evidence.ld)
    )
    return found


def _attempt(
    given: Locus,
    dropped: np.ndarray | None,
    examine: Callable[..., tuple[Locus, Evidence]],
    search: Callable[[Locus, Evidence], Inference],
) -> _Attempt:
    """A fit with the LD, which is trusted less each time that the fit shows it to be wrong."""
    locus, evidence = examine(given, dropped)
    if evidence.factor is None:
        return _Attempt(locus, evidence, None)
    inference = search(locus, evidence)
    if masked_signals(_leads(inference), evidence) > 1:
        locus, evidence = examine(given, dropped, most_nu=evidence.nu / DISTRUST)
        inference = search(locus, evidence)
    if not _mends_the_ld(inference, evidence):
        return _Attempt(locus, evidence, inference)
    if evidence.nu > MODEST_PANEL:
        attempt = _attempt(replace(given, ld_samples=MODEST_PANEL), dropped, examine, search)
        attempt.evidence.warnings.append(
            f"Near-copies got opposite effects, so the LD was trusted only as a panel of {MODEST_PANEL}. "
            "Covariates such as ancestry, a logistic or mixed model, and rounding all make z-scores differ "
            "from what plain LD implies."
        )
        return attempt
    reason = (
        "The LD does not fit: the best model rests on small differences between correlated variants, as "
        "with statistics from a mixed model, with ancestry among the covariates, or from other people."
    )
    evidence = weigh(
        replace(given, fault=Notice(MISFIT, reason)), given.table["prior_weight"].to_numpy() == 0
    )
    return _Attempt(given, evidence, None)


def _mends_the_ld(inference: Inference, evidence: Evidence) -> bool:
    best = inference.summary.map_model
    # Under a panel the best model may hold a few opposed pairs, which the redrawing then removes.
    counts = evidence.nu == math.inf or inference.diagnostics.probability_at_max_size > AT_CAP
    model = best if counts else _leads(inference)
    return signals_cancel(model, evidence) or rests_on_differences(best, evidence)


def _leads(inference: Inference) -> np.ndarray:
    return np.array([own[0] for own in _sets(inference)], int)


def _sets(inference: Inference) -> list[np.ndarray]:
    return [inference.target.problem.members[own] for own in inference.summary.set_members()]


def _size(locus: Locus) -> int | None:
    return None if np.isnan(n := np.fmax.reduce(locus.table["n"].to_numpy(float))) else round(n)


def _search(settings: Settings, runner: Runner, locus: Locus, evidence: Evidence) -> Inference:
    weights = locus.table["prior_weight"].to_numpy(float)
    problem = locus_problem(evidence, _units(locus)[0], weights, settings.memory_bytes)
    if evidence.factor is None:
        settings = replace(settings, max_size=1, eta=0.0)
    elif evidence.nu < math.inf:  # errors in the LD would pass for a preference among correlations
        eta = 0.0 if settings.eta == "auto" else settings.eta
        lam, size = (
            -1.0 if settings.lam is None else settings.lam,
            settings.max_size or min(_MOST_SIGNALS + 2 * (evidence.blocks - 1), 50),
        )
        settings = replace(settings, max_size=size, eta=eta, lam=lam)
    none = Background(problem.contrasts)
    plan = partial(adaptation_of, everything=problem)
    settled = settle(in_memory(problem, none, settings, runner), settings, plan, runner)
    return infer(settled, runner)


def _units(locus: Locus) -> tuple[np.ndarray, str, list[str]]:
    """Each variant's standard error, the name of its unit, and a notice of that."""
    errors, frequency, n = locus.table["se"].to_numpy(float), locus.table["maf"].to_numpy(float), _size(locus)
    if (errors > 0).mean() > 0.9:
        return np.where(errors > 0, errors, np.nanmedian(errors)), "statistics", []
    if n is None:
        notice = "With no standard errors and no sample size, effects are on the scale of z."
        return np.ones(len(errors)), "z", [notice]
    variances = (
        locus.table["panel_variance"].fillna(pd.Series(2 * frequency * (1 - frequency))).to_numpy(float)
    )
    if (variances > 0)[~locus.table["lacks_ld"]].all():
        variances = np.where(variances > 0, variances, np.nanmedian(variances))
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
    result = result_of(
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
            "ld": evidence.ld,
            "ld_given": not with_code([evidence.ld_fit], NO_LD),
            "ld_fit": str(evidence.ld_fit),
            "ancestry_components": evidence.components,
            "ld_blocks": evidence.blocks,
            "allele_doubt": fit.allele_doubt,
            "why_no_set": fit.why_no_set,
            "units": fit.units,
        },
        notices=[*fit.notices, *p_values.notices_on(own["minus_log10_p"])],
        warnings=fit.warnings,
    )
    # After the columns that scripts cut by number.
    more = {name: fit.tests[name] for name in ("conditional_z", "signal_probability", "unexplained_lead")}
    return replace(result, features=result.features.assign(**more, lacks_ld=given["lacks_ld"]))
