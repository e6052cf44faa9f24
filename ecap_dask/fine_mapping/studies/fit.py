"""One locus in several studies. Each study's LD is checked and trusted as it would be alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.locus import Locus, make_locus
from ecap_dask.errors import NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.fine_mapping.evidence import STRONG, Evidence, weigh
from ecap_dask.fine_mapping.fit import fit_locus
from ecap_dask.fine_mapping.studies.matching import Aligned, align, find_in
from ecap_dask.fine_mapping.studies.units import common_errors, frequencies
from ecap_dask.messages import counted, in_words, listing, with_code
from ecap_dask.pipeline.studies.blocks import LIKELY, NOTABLE, UNKNOWN, Block, closest_strong
from ecap_dask.pipeline.studies.effects import effects_of
from ecap_dask.pipeline.studies.problem import in_any, studies_problem
from ecap_dask.pipeline.studies.search import Searched, search
from ecap_dask.pipeline.studies.tables import Marginal, StudiesFit
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings

_UNSTATED_N = 10**6
_RARE = 0.01  # a frequency in the panel under which the study may well have no carriers
_INFLATED = 5.0  # a variance inflation in the joint model, from which a study is also fitted alone


@dataclass(frozen=True)
class Part:
    """One study at the locus."""

    name: str
    locus: Locus
    ld: LdSource
    label: str


@dataclass(frozen=True)
class JointLocus:
    fit: StudiesFit
    variants: pd.DataFrame
    status: np.ndarray
    units: str
    uses_ld: bool
    n: int | None

    @property
    def why_no_set(self) -> str:
        inference = self.fit.inference
        if len(inference.summary.sets):
            return ""
        if inference.any_effect["probability_of_any_effect"] < 0.95:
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
        return self.fit.result(
            self.variants["variant"].to_numpy(object),
            self.status,
            described,
            response=response,
            samples=pd.DataFrame({"sample": np.zeros(0, object)} | nothing),
            from_statistics={
                "n": self.n,
                "ld_samples": None,
                "effective_ld_samples": None,
                "ld_fit": "",
                "why_no_set": self.why_no_set,
                "units": self.units,
            },
        )


@dataclass
class _Study:
    """Arrays go by the rows of its locus's table."""

    part: Part
    columns: np.ndarray
    signs: np.ndarray
    errors: np.ndarray
    weights: np.ndarray | None
    evidence: Evidence
    doubts: list[str] = field(default_factory=list)

    @property
    def has_ld(self) -> bool:
        return self.evidence.factor is not None and len(self.evidence.members) > 0

    def alone(self, settings: Settings, runner: Runner) -> bool:
        """Take the verdict on its LD from a fit of its own. Returns whether that changed anything."""
        before, found = self.evidence, fit_locus(self.part.locus, self.weights, settings, runner, plain=True)
        found.inference.target.problem.release()
        self.evidence = after = found.evidence
        return (before.nu, len(before.members)) != (after.nu, len(after.members)) or not self.has_ld

    def strains_its_ld(self, model: np.ndarray) -> bool:
        """Whether these columns fit it through small differences between correlated variants."""
        members = self.evidence.members
        if self.evidence.factor is None or (held := np.isin(self.columns[members], model)).sum() < 2:
            return False
        rows, z = self.evidence.factor[held], self.evidence.z[members[held]]
        inverse = np.linalg.inv(rows @ rows.T + 1e-6 * np.eye(len(z)))
        effects = inverse @ z
        is_opposed = (effects * z < 0) | (np.abs(effects) > 1.5 * np.abs(z))
        is_needed = effects**2 > 9 * inverse.diagonal()
        return bool(
            (is_opposed & is_needed & (inverse.diagonal() > _INFLATED)).any() or z @ effects > 2 * z @ z + 50
        )


def size_of(locus: Locus) -> int | None:
    sizes = locus.table["n"].to_numpy(float)
    return None if np.isnan(sizes).all() else round(np.nanmax(sizes))


@one_blas_thread()
def fit_parts(
    parts: Sequence[Part], weigher: Any, known: np.ndarray | None, settings: Settings, runner: Runner
) -> JointLocus:
    """``weigher`` gives the prior weights for a table of variants, or None.

    ``known`` has the correlations of the studies' errors that the rest of the genome shows.
    """
    settings, names = replace(settings.seeded(), background="none"), [part.name for part in parts]
    aligned = align([part.locus.table for part in parts], names)
    sizes, weights = [size_of(part.locus) for part in parts], weigher(aligned.variants)
    errors, units, notices = common_errors([part.locus for part in parts], sizes)
    studies = []
    for part, columns, signs, own_errors in zip(parts, aligned.columns, aligned.signs, errors, strict=True):
        own = None if weights is None else weights[columns]
        evidence = weigh(part.locus, np.zeros(len(columns), bool) if own is None else own == 0)
        studies.append(_Study(part, columns, signs, own_errors, own, evidence))
    if not any(len(study.evidence.members) for study in studies):
        raise NothingToFit("No variant is left that has a statistic, LD and a prior weight above 0.")
    marginal = _marginal(studies, len(aligned.variants))

    def joint(uses_ld: bool) -> tuple[Searched, list[int]]:
        used = [k for k, own in enumerate(studies) if (own.has_ld if uses_ld else len(own.evidence.members))]
        blocks = [_block(studies[k], sizes[k], aligned, marginal, uses_ld) for k in used]
        problem = studies_problem(
            blocks, in_any([own.members for own in blocks]), weights, settings.memory_bytes
        )
        shared = None if known is None else known[np.ix_(used, used)]
        own = settings if uses_ld else replace(settings, max_size=1, eta=0.0)
        return search(problem, [names[k] for k in used], own, runner, shared), used

    searched, used = joint(uses_ld := any(study.has_ld for study in studies))
    best = searched.inference.summary.map_model
    if any([study.alone(settings, runner) for study in studies if study.strains_its_ld(best)]):  # noqa: C419
        searched, used = joint(uses_ld := any(study.has_ld for study in studies))
    unheard = [own for k, own in enumerate(studies) if k not in used and _strongest(own) > STRONG]
    if unheard and not len(searched.inference.summary.sets):  # the signal lies in the studies left out
        searched, used = joint(uses_ld := False)
    inference = searched.inference
    effects, doubts = effects_of(inference.target, inference.summary, None, runner), inference.warnings
    searched.problem.release()
    if not uses_ld:
        inference.summary.sets[:, 1] = inference.summary.lead_r2[:] = effects.lead_r2[:] = np.nan
        doubts = [_ONE_SIGNAL, *(each for each in doubts if each not in with_code(doubts, "size-cap"))]
    told = [
        f"{own.part.name}: {text}"
        for own in studies
        for text in (*own.part.locus.notices, *own.evidence.notices)
    ]
    fit = StudiesFit(
        inference,
        effects,
        _overview(studies, sizes, used),
        marginal,
        searched.inflation,
        [*told, *aligned.notices, *notices, *inference.prepared.adaptation.notices],
        [*_warnings(studies, used), *searched.warnings, *_untyped(studies, used, aligned, searched), *doubts],
    )
    n = sum(sizes[k] or 0 for k in used) if all(sizes[k] for k in used) else None
    return JointLocus(fit, aligned.variants, _status(studies, used, len(aligned.variants)), units, uses_ld, n)


_ONE_SIGNAL = (
    "No study with a signal has LD that fits, so this is the answer that needs none. It supposes one signal, "
    "and can be wrong if there are more."
)


def _strongest(study: _Study) -> float:
    return float(np.abs(study.evidence.z[study.evidence.members]).max(initial=0))


def _marginal(studies: list[_Study], p: int) -> Marginal:
    found = Marginal(*np.full((4, len(studies), p), np.nan))
    for k, study in enumerate(studies):
        z, frequency = (
            study.part.locus.table["z"].to_numpy(float) * study.signs,
            frequencies(study.part.locus),
        )
        own = z * study.errors, study.errors, z, np.where(study.signs < 0, 1 - frequency, frequency)
        for whole, values in zip(found, own, strict=True):
            whole[k, study.columns] = values
    return found


def _block(study: _Study, n: int | None, aligned: Aligned, marginal: Marginal, uses_ld: bool) -> Block:
    evidence, locus = study.evidence, study.part.locus
    order = np.argsort(study.columns[evidence.members])
    members, untyped = evidence.members[order], np.full(len(aligned.variants), UNKNOWN * uses_ld)
    signs, z, precisions, dof = study.signs[members], evidence.z[members], 1 / study.errors[members], 0
    if evidence.nu == math.inf:  # each z is then the t of a least-squares fit
        dof = round(n or _UNSTATED_N) - 1
        shrinkage = np.sqrt(dof / (z * z + dof - 1))
        z, precisions = z * shrinkage, precisions * shrinkage
    rows = np.ones((len(members), 1))
    if uses_ld and evidence.factor is not None:
        rows = evidence.factor[order] * signs[:, None]
    block = Block(
        members=study.columns[members],
        rows=rows,
        z=z * signs,
        precisions=precisions,
        dof=dof,
        nu=evidence.nu if uses_ld else math.inf,
        untyped=untyped,
    )
    if not uses_ld:
        return block
    # It has statistics for those that were set aside, or that its LD lacks, so they vary among its people.
    absent = find_in(locus.absent.reset_index(drop=True), aligned.variants).at
    untyped[study.columns] = untyped[absent[absent >= 0]] = LIKELY
    return _with_panel(block, study, members, aligned, marginal)


def _with_panel(
    block: Block, study: _Study, members: np.ndarray, aligned: Aligned, marginal: Marginal
) -> Block:
    """The study's LD may have variants that its statistics lack, and then tells whether they vary there."""
    part, strongest = study.part, np.nanmax(np.abs(marginal.z), axis=0)
    lacking = np.setdiff1d(np.flatnonzero(strongest > NOTABLE - 1), study.columns)
    if not len(lacking) or part.ld.variants.names is None or np.abs(block.z).max() <= NOTABLE:
        return block
    asked = aligned.variants.iloc[lacking].reindex(columns=part.locus.table.columns).assign(z=1.0)
    if asked["effect_allele"].isna().any() and part.ld.variants.has_alleles:
        return block
    found = make_locus(asked.reset_index(drop=True), part.ld, part.label, strict=False)
    columns = lacking[pd.Index(asked["variant"]).get_indexer(found.table["variant"])]
    if found.panel is None or part.locus.panel is None or not len(columns):
        block.untyped[columns] = LIKELY
        return block
    frequency = found.panel.mean(axis=0) / 2
    block.untyped[columns] = np.where(np.minimum(frequency, 1 - frequency) < _RARE, UNKNOWN, LIKELY)
    first, second = (own - own.mean(axis=0) for own in (found.panel, part.locus.panel[:, members]))
    correlations = first.T @ second / np.outer(*(np.linalg.norm(own, axis=0) for own in (first, second)))
    return replace(block, stand_ins=closest_strong(columns, correlations * study.signs[members], block.z))


def _status(studies: list[_Study], used: list[int], p: int) -> np.ndarray:
    status = np.full(p, "only in a study that was left out", object)
    for k in reversed(used):
        status[studies[k].columns] = studies[k].evidence.status
    for k in used:
        status[studies[k].columns[studies[k].evidence.members]] = "candidate"
    return status


def _overview(studies: list[_Study], sizes: list[int | None], used: list[int]) -> pd.DataFrame:
    people = [study.part.locus.ld_samples for study in studies]
    return pd.DataFrame(
        {
            "study": np.array([study.part.name for study in studies], object),
            "samples": np.array(sizes, float),
            "variants": [len(study.evidence.members) for study in studies],
            "used": np.isin(np.arange(len(studies)), used),
            "own_ld": [own == math.inf for own in people],
            "ld_samples": np.array([None if own == math.inf else own for own in people], float),
            "effective_ld_samples": [
                own.evidence.nu if own.evidence.nu < math.inf else np.nan for own in studies
            ],
            "ld_fit": np.array([study.evidence.ld_fit for study in studies], object),
        }
    )


def _warnings(studies: list[_Study], used: list[int]) -> list[str]:
    """A study's own warning of LD that does not fit speaks of one signal, which is not the cure here."""
    found = []
    for k, study in enumerate(studies):
        name, evidence = study.part.name, study.evidence
        is_unfit = evidence.factor is None and evidence.ld_fit
        found += [f"{name}: {own}" for own in evidence.warnings if not (is_unfit and evidence.ld_fit in own)]
        if is_unfit:
            left_out = f" So it was left out, with its |z| of up to {_strongest(study):.1f}." * (
                k not in used
            )
            cure = "Give it signed correlations from people of its ancestry, for the same alleles."
            found.append(f"{name}: {evidence.ld_fit}{left_out} {cure}")
    return found


def _untyped(studies: list[_Study], used: list[int], aligned: Aligned, searched: Searched) -> list[str]:
    """Of strong variants that no study's LD has, and that so could not be candidates."""
    found = []
    for study in (studies[k] for k in used):
        absent = study.part.locus.absent
        strong = absent[absent["z"].abs() > max(STRONG, 0.9 * _strongest(study))].reset_index(drop=True)
        if len(lost := strong[~np.isin(find_in(strong, aligned.variants).at, searched.problem.members)]):
            found.append(
                f"{study.part.name}: No study's LD has {counted(len(lost), 'strong variant')}, with |z| up "
                f"to {lost['z'].abs().max():.1f}: {listing(lost['variant'])}. If one of them is causal, the "
                "sets hold its proxies instead. Use a panel that has them."
            )
    return found


def shared_panel(sources: Mapping[str, LdSource]) -> list[str]:
    sharing: dict[str, list[str]] = {}
    for name, ld in sources.items():
        sharing.setdefault(ld.fingerprint, []).append(name)
    return [
        f"{in_words(names, 10)} have the same LD, which suits them only if they are of one ancestry."
        for names in sharing.values()
        if len(names) > 1
    ]
