"""One study at a locus. Its LD is checked, cleaned and trusted as it would be alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.locus import Locus, make_locus
from ecap_dask.data.gwas.p_values import minus_log10_p
from ecap_dask.execution.runner import Runner
from ecap_dask.fine_mapping.doubts import masked_signals, rests_on_differences, signals_cancel
from ecap_dask.fine_mapping.evidence import DISTRUST, MISFIT, Evidence
from ecap_dask.fine_mapping.fit import fit_locus
from ecap_dask.fine_mapping.steps import examined
from ecap_dask.fine_mapping.studies.matching import find_in
from ecap_dask.messages import with_code
from ecap_dask.pipeline.studies.blocks import LIKELY, NOTABLE, UNKNOWN, Block, closest_strong
from ecap_dask.settings import Settings

_UNSTATED_N = 10**6
_STRAINED = 0.1  # the least variance between copies, in a panel that a fit has strained
_RARE = 0.01  # a frequency in the panel under which the study may well have no carriers


@dataclass(frozen=True)
class Part:
    name: str
    locus: Locus
    ld: LdSource
    label: str


@dataclass(frozen=True)
class Examined:
    part: Part
    locus: Locus
    """With the variants without LD that were kept as candidates."""
    evidence: Evidence

    @classmethod
    def of(cls, part: Part, settings: Settings, runner: Runner) -> Examined:
        found = cls(part, *examined(part.locus))
        return found.by_its_own_fit(settings, runner) if with_code([found.evidence.ld_fit], MISFIT) else found

    def by_its_own_fit(self, settings: Settings, runner: Runner) -> Examined:
        """Such a fit trusts the LD less, or cleans the variants, until the two agree. Itself if they do."""
        fit = fit_locus(self.part.locus, None, settings, runner)
        fit.inference.target.problem.release()
        verdicts = {(own.nu, own.ld, len(own.members)) for own in (self.evidence, fit.evidence)}
        return self if len(verdicts) == 1 else Examined(self.part, fit.locus, fit.evidence)

    def distrusted(self, settings: Settings, runner: Runner) -> Examined:
        """For a study whose LD the joint fit strains. Alone it may be too weak to show that."""
        if self.evidence.ld != "panel":
            return self.by_its_own_fit(settings, runner)
        nu, stray = self.evidence.trusted_by_others / DISTRUST, max(self.evidence.stray, _STRAINED)
        return replace(self, evidence=replace(self.evidence, trusted_by_others=nu, stray=stray))

    def strains_its_ld(self, best: np.ndarray, leads: np.ndarray) -> bool:
        """Whether the joint fit needs errors in this study's LD. Both are masks of its rows."""
        evidence = self.evidence
        best, leads = (np.flatnonzero(own & (evidence.status == "candidate")) for own in (best, leads))
        cancel = signals_cancel(best, evidence) or signals_cancel(leads, evidence)
        return cancel or rests_on_differences(best, evidence) or masked_signals(leads, evidence) > 1

    @property
    def size(self) -> int | None:
        return None if np.isnan(n := np.fmax.reduce(self.locus.table["n"].to_numpy(float))) else round(n)

    @property
    def strongest(self) -> float:
        return float(np.abs(self.locus.table["z"].to_numpy(float)[self.evidence.members]).max())

    @property
    def minus_log10_p(self) -> np.ndarray:
        return minus_log10_p(self.locus.table, self.evidence.dof - 1 if self.evidence.are_t else None)


@dataclass(frozen=True)
class Placed:
    """A study among the variants of all. Arrays go by the rows of its table."""

    study: Examined
    columns: np.ndarray
    signs: np.ndarray
    errors: np.ndarray
    """In the studies' common units."""
    kept: np.ndarray
    """The places among its candidates of those that have a prior weight, in the order of the columns."""

    @property
    def rows(self) -> np.ndarray:
        return self.study.evidence.members[self.kept]

    def block(self, variants: pd.DataFrame, notable: np.ndarray, uses_ld: bool) -> Block:
        """``notable`` are the columns that are worth a look in its panel, if its statistics lack them."""
        evidence, rows = self.study.evidence, self.rows
        signs, z, precisions, dof = (
            self.signs[rows],
            evidence.z[rows],
            1 / (self.errors * evidence.scales)[rows],
            0,
        )
        if evidence.nu == math.inf:  # each z is then the t of a least-squares fit
            dof = round(evidence.dof) if evidence.dof < math.inf else _UNSTATED_N
            shrinkage = np.sqrt(dof / (z * z + dof - 1))
            z, precisions = z * shrinkage, precisions * shrinkage
        known: dict[str, Any] = {
            "members": self.columns[rows],
            "z": z * signs,
            "precisions": precisions,
            "dof": dof,
        }
        if not uses_ld or evidence.factor is None:
            return Block(**known, rows=np.ones((len(rows), 1)), untyped=np.zeros(len(variants)))
        # Those that were set aside, or that its LD lacks, have statistics, so they vary among its people.
        untyped, absent = np.full(len(variants), UNKNOWN), find_in(self.study.locus.absent, variants).at
        untyped[self.columns] = untyped[absent[absent >= 0]] = LIKELY
        block = Block(
            **known,
            rows=evidence.factor[self.kept] * signs[:, None],
            nu=evidence.trusted_by_others,
            stray=evidence.stray,
            untyped=untyped,
        )
        return self._with_panel(block, variants, np.setdiff1d(notable, self.columns))

    def _with_panel(self, block: Block, variants: pd.DataFrame, lacking: np.ndarray) -> Block:
        """The study's LD may have variants that its statistics lack, and then shows that they vary there."""
        part, given = self.study.part, self.study.part.locus
        if not len(lacking) or part.ld.variants.names is None or np.abs(block.z).max() <= NOTABLE:
            return block
        asked = variants.iloc[lacking].reset_index(drop=True).assign(z=1.0)
        if asked["effect_allele"].isna().any() and part.ld.variants.has_alleles:
            return block
        found = make_locus(asked, part.ld, part.label, strict=False)
        columns = lacking[found.table["row"].to_numpy(np.int64)]
        if found.panel is None or given.panel is None or not len(columns):
            block.untyped[columns] = LIKELY
            return block
        frequency = found.table["panel_frequency"].to_numpy(float)
        block.untyped[columns] = np.where(np.minimum(frequency, 1 - frequency) < _RARE, UNKNOWN, LIKELY)
        first, second = (own - own.mean(axis=0) for own in (found.panel, given.panel))
        correlations = first.T @ second / np.outer(*(np.linalg.norm(own, axis=0) for own in (first, second)))
        in_panel = pd.Index(given.table["row"]).get_indexer(self.study.locus.table["row"].iloc[self.rows])
        correlations = correlations[:, in_panel] * self.signs[self.rows] * (in_panel >= 0)
        return replace(block, stand_ins=closest_strong(columns, correlations, block.z))
