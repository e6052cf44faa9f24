"""A working set from z-scores and a factor of their LD."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.families import Family
from ecap_dask.families.gaussian import FAMILY as GAUSSIAN
from ecap_dask.fine_mapping.evidence import Evidence
from ecap_dask.fine_mapping.family import PanelLikelihood
from ecap_dask.kernels.lanes import aligned, padded
from ecap_dask.model.columns import Response, Scaling, pad_rows
from ecap_dask.model.contrasts import find_contrasts
from ecap_dask.model.working_set import WorkingSet, membership
from ecap_dask.pipeline.problem import CACHE_FRACTION, PriorWeights, Problem

_RIDGE_PEOPLE, _MOST_RIDGE = 20.0, 0.04  # ridge = min(20 / ν, 0.04)
_UNSTATED_N = 10**6
_COPY = 1e-6  # in 1 − |r|


@dataclass(frozen=True, kw_only=True)
class LocusProblem(Problem):
    """Arrays go by member."""

    factor: np.ndarray
    xy: np.ndarray
    norms: np.ndarray
    """What divides a standardised effect to give it in the user's units."""
    damping: float
    folds: bool
    """Whether identical variants are searched as one. In a panel they may differ in the study."""

    @property
    def n_rows(self) -> int:
        return self.factor.shape[1]

    def _build(self) -> WorkingSet:
        p = len(self.xy)
        first = self._first_copies() if self.folds else np.arange(p)
        firsts = np.flatnonzero(first == np.arange(p))
        firsts = firsts[np.argsort(-np.abs(self.xy[firsts]).round(9), kind="stable")]
        group = np.zeros(p, np.int32)
        group[firsts] = np.arange(len(firsts))
        columns = aligned(padded(len(firsts)), padded(self.factor.shape[1]))
        columns[: len(firsts), : self.factor.shape[1]] = self.factor[firsts]
        columns *= self.damping
        signs = (
            np.where(np.einsum("ij,ij->i", self.factor, self.factor[first]) < 0, -1.0, 1.0)
            if self.folds
            else np.ones(p)
        )
        return WorkingSet(
            response=self.response,
            contrasts=self.contrasts,
            columns=columns,
            lengths=np.full(len(firsts), 1 / self.damping),
            y=np.zeros(columns.shape[1]),
            y_length=1.0,
            xy=pad_rows(self.damping * self.xy[None, firsts])[0],
            **membership(self.members, group[first], self.member_weights),
            sign=signs,
            scaling=Scaling(np.zeros(p), np.zeros((p, 0)), self.norms),
            damping=np.full(len(firsts), self.damping),
        )

    def _first_copies(self) -> np.ndarray:
        """Copies have nearly equal products with any vector, so only neighbours in that order are tried."""
        keys = np.abs(self.factor @ np.random.default_rng(0).normal(size=self.factor.shape[1]))
        order, first = np.argsort(keys, kind="stable"), np.arange(len(keys))
        lengths = np.linalg.norm(self.factor, axis=1).clip(0.999)  # rounding shortens a row by less
        for place in np.flatnonzero(np.diff(keys[order]) < 1e-4):
            one, other = order[place], order[place + 1]
            if abs(self.factor[one] @ self.factor[other]) > (1 - _COPY) * lengths[one] * lengths[other]:
                first[other] = first[one]
        return first


def ridge_for(nu: float) -> float:
    return min(_RIDGE_PEOPLE / nu, _MOST_RIDGE)


def locus_problem(
    evidence: Evidence, errors: np.ndarray, weights: np.ndarray | None, memory: int
) -> LocusProblem:
    """``errors`` has each row's standard error, in the units that the effects are wanted in."""
    members = evidence.members
    z, factor = (
        evidence.z[members],
        np.ones((len(members), 1)) if evidence.factor is None else evidence.factor,
    )
    family: Family = GAUSSIAN
    dof = round(evidence.dof) if evidence.dof < math.inf else _UNSTATED_N
    if evidence.nu == math.inf:  # each z is then the t of a least-squares fit
        roots, ridge = np.sqrt(z * z + dof - 1), 0.0
    else:
        scale = max(float(_UNSTATED_N), 1e3 * float((z * z).max()))
        family, ridge = (
            replace(
                family,
                likelihood=PanelLikelihood(evidence.nu, evidence.stray, evidence.is_foreign, 1 / scale),
            ),
            ridge_for(evidence.nu),
        )
        roots = np.full(len(z), math.sqrt(scale))
    nothing, m = np.zeros(0), factor.shape[1]
    response = Response(
        nothing, np.zeros(m), 1.0, 0.0, np.zeros((0, m)), nothing, nothing, np.zeros((0, 0)), stated_dof=dof
    )
    return LocusProblem(
        family=family,
        response=response,
        contrasts=find_contrasts(response),
        members=members,
        n_candidates=len(members),
        p=len(members),
        representatives=members,
        cache_bytes=int(memory * CACHE_FRACTION),
        prior_weights=PriorWeights.of(weights, members),
        factor=factor,
        xy=z / roots,
        norms=1 / ((errors * evidence.scales)[members] * roots),
        damping=(1 + ridge) ** -0.5,
        folds=evidence.nu == math.inf and evidence.factor is not None,
    )
