"""One locus in several studies, from their statistics to a ``Result``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.standard import ALLELE_DOUBT, ALLELES_ASSUMED
from ecap_dask.errors import NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.fine_mapping.evidence import STRONG
from ecap_dask.fine_mapping.studies import remarks
from ecap_dask.fine_mapping.studies.matching import align
from ecap_dask.fine_mapping.studies.parts import Examined, Part, Placed
from ecap_dask.fine_mapping.studies.units import common_errors, frequencies
from ecap_dask.fine_mapping.unexplained import warnings_on_unexplained
from ecap_dask.messages import with_code
from ecap_dask.pipeline.studies.effects import effects_of
from ecap_dask.pipeline.studies.problem import in_any, studies_problem
from ecap_dask.pipeline.studies.search import Searched, search
from ecap_dask.pipeline.studies.tables import Marginal, StudiesFit, normal_scores
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

Weigher = Callable[[pd.DataFrame], np.ndarray | None]
"""The prior weights for a table of variants, if there are any."""

_WORTH_A_LOOK = 2.0  # the |z| in some study, for a variant that another's statistics lack


@dataclass(frozen=True)
class JointLocus:
    fit: StudiesFit
    variants: pd.DataFrame
    status: np.ndarray
    unexplained: dict[str, np.ndarray]
    units: str
    ld: str
    """``panel`` if any study has one, ``study`` if all have their own LD, or ``none``."""

    @property
    def n(self) -> int | None:
        total = self.fit.overview["samples"].iloc[self.fit.used].sum(skipna=False)
        return None if np.isnan(total) else round(total)

    @property
    def allele_doubt(self) -> str:
        told = [*self.fit.notices, *self.fit.warnings]
        return " ".join([*with_code(told, ALLELE_DOUBT), *with_code(told, ALLELES_ASSUMED)])

    @property
    def why_no_set(self) -> str:
        inference = self.fit.inference
        if len(inference.summary.sets):
            return ""
        if inference.any_effect["probability_of_any_effect"] < inference.prepared.settings.coverage:
            largest = np.nanmax(np.abs(self.fit.marginal.z[self.fit.used]))
            return (
                "There is no credible set because the evidence is too weak: the largest |z| in any study is "
                f"{largest:.1f}."
            )
        return (
            "There is a signal but no credible set: the variants that could carry it are too weakly "
            "correlated to count as one. The causal variant may be missing, or the LD may not fit."
        )

    def result(self, response: str) -> Result:
        described = self.variants.drop(columns="variant").dropna(axis=1, how="all")
        nothing = dict.fromkeys(("observed", "fitted", "residual"), np.zeros(0))
        result = self.fit.result(
            self.variants["variant"].to_numpy(object),
            self.status,
            described,
            response=response,
            samples=pd.DataFrame({"sample": np.zeros(0, object)} | nothing),
            from_statistics={
                "n": self.n,
                "ld_samples": None,
                "effective_ld_samples": None,
                "ld": self.ld,
                "ld_fit": "",
                "allele_doubt": self.allele_doubt,
                "why_no_set": self.why_no_set,
                "units": self.units,
            },
        )
        return replace(result, features=result.features.assign(**self.unexplained))


class _Attempt(NamedTuple):
    studies: list[Placed]
    used: list[int]
    uses_ld: bool
    variants: pd.DataFrame
    marginal: Marginal
    units: str
    notices: list[str]
    searched: Searched

    @property
    def sets(self) -> list[np.ndarray]:
        return [self.searched.problem.members[own] for own in self.searched.inference.summary.set_members()]

    @property
    def leads(self) -> np.ndarray:
        return np.array([own[0] for own in self.sets], np.int64)


@one_blas_thread()
def fit_parts(
    parts: Sequence[Part], weigher: Weigher, known: np.ndarray, settings: Settings, runner: Runner
) -> JointLocus:
    """``known`` has the correlations of the studies' errors that the rest of the genome shows."""
    settings = replace(settings.seeded(), background="none")
    attempt = partial(_attempt, weigher, known, settings, runner)
    studies = [Examined.of(part, settings, runner) for part in parts]
    found = attempt(studies)
    best = found.searched.inference.summary.map_model
    checked = [
        own.study.distrusted(settings, runner)
        if own.study.strains_its_ld(np.isin(own.columns, best), np.isin(own.columns, found.leads))
        else own.study
        for own in found.studies
    ]
    if any(new is not old for new, old in zip(checked, studies, strict=True)):
        found = attempt(checked)
    unheard = [own for k, own in enumerate(checked) if k not in found.used and own.strongest > STRONG]
    if unheard and found.uses_ld and not found.sets:  # the signal lies in the studies that were left out
        found = attempt(checked, may_use_ld=False)
    return _finished(found, runner)


def _attempt(
    weigher: Weigher,
    known: np.ndarray,
    settings: Settings,
    runner: Runner,
    examined: list[Examined],
    may_use_ld: bool = True,
) -> _Attempt:
    names, loci = [own.part.name for own in examined], [own.locus for own in examined]
    variants, every_columns, every_signs, notices = align([locus.table for locus in loci], names)
    every_errors, units, of_units = common_errors(loci, [own.size for own in examined])
    weights, studies = weigher(variants), []
    for study, columns, signs, errors in zip(examined, every_columns, every_signs, every_errors, strict=True):
        order = np.argsort(candidates := columns[study.evidence.members])
        kept = order if weights is None else order[weights[candidates[order]] > 0]
        studies.append(Placed(study, columns, signs, errors, kept))
    if not (used := [k for k, own in enumerate(studies) if len(own.kept)]):
        raise NothingToFit("No variant is left that has a statistic, LD and a prior weight above 0.")
    with_ld = [k for k in used if may_use_ld and examined[k].evidence.ld != "none"]
    used, marginal = with_ld or used, _marginal(studies, len(variants))
    notable = np.flatnonzero(np.nanmax(np.abs(marginal.z), axis=0) > _WORTH_A_LOOK)
    blocks = [studies[k].block(variants, notable, bool(with_ld)) for k in used]
    problem = studies_problem(blocks, in_any([own.members for own in blocks]), weights, settings.memory_bytes)
    settings = settings if with_ld else replace(settings, max_size=1, eta=0.0)
    searched = search(problem, [names[k] for k in used], settings, runner, known[np.ix_(used, used)])
    return _Attempt(studies, used, bool(with_ld), variants, marginal, units, [*notices, *of_units], searched)


def _marginal(studies: list[Placed], p: int) -> Marginal:
    found = Marginal(*np.full((4, len(studies), p), np.nan))
    for k, placed in enumerate(studies):
        locus, signs = placed.study.locus, placed.signs
        z, frequency = locus.table["z"].to_numpy(float) * signs, frequencies(locus)
        scores = normal_scores(placed.study.minus_log10_p, z)
        own = z * placed.errors, placed.errors, scores, np.where(signs < 0, 1 - frequency, frequency)
        for whole, values in zip(found, own, strict=True):
            whole[k, placed.columns] = values
    return found


def _finished(found: _Attempt, runner: Runner) -> JointLocus:
    searched, studies, used, inference = found.searched, found.studies, found.used, found.searched.inference
    effects, doubts = effects_of(inference.target, inference.summary, None, runner), inference.warnings
    searched.problem.release()
    kinds = {studies[k].study.evidence.ld for k in used}
    ld = "none" if not found.uses_ld else "panel" if "panel" in kinds else "study"
    if not found.uses_ld:
        inference.summary.sets[:, 1] = inference.summary.lead_r2[:] = effects.lead_r2[:] = np.nan
        doubts = [remarks.ONE_SIGNAL, *(each for each in doubts if each not in with_code(doubts, "size-cap"))]
    notices, warnings = remarks.remarks(
        studies, used, found.leads, np.concatenate([found.leads, *found.sets])
    )
    notices += [*found.notices, *inference.prepared.adaptation.notices]
    warnings += [*searched.warnings, *doubts]
    overview = remarks.overview(studies, used)
    fit = StudiesFit(inference, effects, overview, found.marginal, searched.inflation, notices, warnings)
    names = found.variants["variant"].to_numpy(object)
    unexplained = remarks.left_unexplained(studies, names, fit.columns())
    warnings += warnings_on_unexplained(names, unexplained, ld)
    return JointLocus(fit, found.variants, _status(studies, used, len(names)), unexplained, found.units, ld)


def _status(studies: list[Placed], used: list[int], p: int) -> np.ndarray:
    status = np.full(p, "only in a study that was left out", object)
    for k in reversed(used):
        own = studies[k].study.evidence.status
        status[studies[k].columns] = np.where(own == "candidate", "excluded", own)
    for k in used:
        status[studies[k].columns[studies[k].rows]] = "candidate"
    return status
