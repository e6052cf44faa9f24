"""A block as a small regression with the same likelihood: one row for each direction of its LD, and one more
for all that lies outside them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecap_dask.families.gaussian import FAMILY as GAUSSIAN
from ecap_dask.kernels.lanes import aligned, padded
from ecap_dask.model.columns import Response, Scaling, pad_rows
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.model.working_set import WorkingSet, membership
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.blocks.evidence import Evidence
from ecap_dask.pipeline.problem import CACHE_FRACTION, PriorWeights, Problem

_ROUNDING = 1e-6  # of the largest eigenvalue, under which one is the rounding of float32
_COPY = 2e-6  # in 1 − |r|
_SHARE = 0.5  # any h serves, since the eigenvalues of the kinship are made for it


@dataclass(frozen=True, kw_only=True)
class BlockProblem(Problem):
    """Its columns are the block's own variants, counted from 0."""

    factor: np.ndarray
    damping: np.ndarray
    first_copy: np.ndarray

    @property
    def n_rows(self) -> int:
        return self.factor.shape[1]

    def _build(self) -> WorkingSet:
        p, first, norms = len(self.factor), self.first_copy, np.linalg.norm(self.factor, axis=1)
        rows = self.factor * (self.damping / norms)[:, None]
        xy, firsts = rows @ self.response.unit, np.flatnonzero(first == np.arange(p))
        firsts = firsts[np.argsort(-np.abs(xy[firsts]).round(9), kind="stable")]
        group = np.zeros(p, np.int32)
        group[firsts] = np.arange(len(firsts))
        columns = aligned(padded(len(firsts)), padded(self.n_rows))
        columns[: len(firsts), : self.n_rows] = rows[firsts]
        return WorkingSet(
            response=self.response,
            contrasts=self.contrasts,
            columns=columns,
            lengths=1 / self.damping[firsts],
            y=pad_rows(self.response.unit[None])[0],
            y_length=1.0,
            xy=pad_rows(xy[None, firsts])[0],
            **membership(self.members, group[first], self.member_weights),
            sign=np.where(np.einsum("ij,ij->i", rows, rows[first]) < 0, -1.0, 1.0),
            scaling=Scaling(np.zeros(p), np.zeros((p, 0)), norms),
            damping=self.damping[firsts],
        )


def block_problem(
    evidence: Evidence, local: float, dof: int, weights: np.ndarray, memory: int
) -> tuple[BlockProblem, Background]:
    """``local`` is the background's variance along a column. It is the problem's own background."""
    values, vectors = np.linalg.eigh(evidence.outer)
    is_kept = values > _ROUNDING * min(values[-1], 10 * evidence.outer.diagonal().max())
    values, vectors, means = values[is_kept][::-1], vectors[:, is_kept][:, ::-1], evidence.means
    y = evidence.outer_scores @ vectors / np.sqrt(values)
    total = dof + means @ (evidence.scores + evidence.products)
    y = np.append(y, np.sqrt(max(total - y**2 @ (1 / (1 + local * values)), 0.02 * dof)))
    nothing, no_rows, norm = np.zeros(0), np.zeros((0, len(y))), float(np.linalg.norm(y))
    response = Response(y, y / norm, norm, 0.0, no_rows, nothing, nothing, np.zeros((0, 0)), stated_dof=dof)
    contrasts = Contrasts(
        NoiseCovariance.of(len(y)), no_rows, np.append(1 + local * values / _SHARE, 1.0), no_rows
    )
    members = np.arange(len(means))
    problem = BlockProblem(
        family=GAUSSIAN,
        response=response,
        contrasts=contrasts,
        members=members,
        n_candidates=len(members),
        p=len(members),
        representatives=members,
        cache_bytes=int(memory * CACHE_FRACTION),
        prior_weights=PriorWeights.of(weights, members),
        factor=np.pad(vectors * np.sqrt(values), ((0, 0), (0, 1))) + 1e-12,
        damping=evidence.damping,
        first_copy=_first_copies(evidence.gram),
    )
    return problem, Background(contrasts, np.array([_SHARE if local else 0.0]))


def _first_copies(gram: np.ndarray) -> np.ndarray:
    roots = np.sqrt(gram.diagonal())
    first = (np.abs(gram) >= (1 - _COPY) * np.outer(roots, roots)).argmax(axis=1)
    while (first[first] != first).any():
        first = first[first]
    return first
