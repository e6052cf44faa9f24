"""A working set of several studies. A column holds the studies' rows side by side, each with its weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ecap_dask.families.gaussian import FAMILY as GAUSSIAN
from ecap_dask.kernels.lanes import aligned, padded
from ecap_dask.model.columns import Response, Scaling, pad_rows
from ecap_dask.model.contrasts import find_contrasts
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import Prior
from ecap_dask.model.studies.effect_prior import within_reach
from ecap_dask.model.studies.workspace import INVERSE_LENGTH, OWN_WEIGHT, WEIGHT, Measured, Z
from ecap_dask.model.working_set import WorkingSet, membership
from ecap_dask.pipeline.problem import CACHE_FRACTION, PriorWeights, Problem
from ecap_dask.pipeline.studies.blocks import Block, Source, stand_ins_for
from ecap_dask.pipeline.studies.likelihood import StudiesLikelihood

_DAMPING = (1 + 1e-4) ** -0.5  # keeps the pooled correlations of copies from being singular
_ALL_KNOWN, _STRONGEST_KNOWN = 1280, 256  # groups whose correlations are computed at once
_MANY_SAMPLES = 10**6
_EVIDENT = 4.0  # the |z| in one study from which the values of g must reach that effect


@dataclass(frozen=True, kw_only=True)
class Stacked(WorkingSet):
    """Every member is a group of its own."""

    measured: Measured

    def rows(self, study: int, groups: np.ndarray | slice) -> np.ndarray:
        """As in the study's block, or 0 where the study has neither the variant nor a stand-in."""
        first, end = self.measured.edges[study : study + 2]
        return self.columns[groups, first:end] * self.measured.values[INVERSE_LENGTH, study, groups, None]

    @property
    def has_own(self) -> np.ndarray:
        """Shape (studies, groups)."""
        return self.measured.values[OWN_WEIGHT, :, : self.n_groups] > 0


@dataclass(frozen=True, kw_only=True)
class StudiesProblem(Problem):
    sources: tuple[Source, ...]

    @property
    def space(self) -> Stacked:
        space = super().space
        assert isinstance(space, Stacked)
        return space

    @property
    def n_rows(self) -> int:
        return self.space.columns.shape[1]

    def joint(self, prior: Prior, h_grid: np.ndarray, h_prior: np.ndarray) -> Joint:
        """With the studies' arrays in its likelihood."""
        values = (measured := self.space.measured).values
        evident = np.abs(values[Z]) > _EVIDENT
        largest = max(
            np.square(values[Z]).sum(axis=0).max(),
            np.square(values[Z][evident] / values[WEIGHT][evident]).max(initial=0),
        )
        likelihood = prior.likelihood._replace(measured=measured, g=within_reach(prior.likelihood.g, largest))
        return Joint(self.space, prior._replace(likelihood=likelihood), h_grid, h_prior)

    def _build(self) -> Stacked:
        blocks, p = [source.block() for source in self.sources], len(self.members)
        own = np.array([block.places(self.members) for block in blocks])
        places, signs, chances = _with_stand_ins(blocks, self.members, own)
        z = signs * [block.z[at] for block, at in zip(blocks, places, strict=True)]
        precisions = np.abs(signs) * [block.precisions[at] for block, at in zip(blocks, places, strict=True)]
        norms = np.linalg.norm(precisions * (own >= 0), axis=0)
        weights, own_weights = (
            precisions / np.linalg.norm(precisions, axis=0),
            precisions * (own >= 0) / norms,
        )
        pooled = (z * own_weights).sum(axis=0)
        strengths = np.maximum(pooled**2, ((z * z - 2) * (own >= 0)).sum(axis=0) + 2)
        order = np.argsort(-strengths.round(6), kind="stable")

        values = aligned(4, len(blocks), padded(p))
        values[[Z, WEIGHT, OWN_WEIGHT], :, :p] = np.array([z, weights, own_weights])[:, :, order]
        shares = weights**2 * np.where(own >= 0, 1.0, chances)  # of the studies, in the pooled correlations
        lengths = pad_rows(np.sqrt(shares / shares.sum(axis=0))[:, order] * _DAMPING)
        np.divide(1.0, lengths, out=values[INVERSE_LENGTH], where=lengths > 0)
        edges = np.cumsum([0, *(padded(block.rows.shape[1]) for block in blocks)])
        count = p if p <= _ALL_KNOWN else _STRONGEST_KNOWN
        count = min(count, self.cache_bytes // (8 * len(blocks) * p))
        columns, known = aligned(padded(p), edges[-1]), np.zeros((len(blocks), count, p))
        for k, block in enumerate(blocks):
            has = np.flatnonzero(signs[k, order])
            rows, first = block.rows[places[k, order[has]]], has[: has.searchsorted(count)]
            rows *= signs[k, order[has], None]
            known[k][np.ix_(first, has)] = (rows if count == p else rows[: len(first)]) @ rows.T
            columns[has, edges[k] : edges[k] + rows.shape[1]] = rows * lengths[k, has, None]
        spare = padded(p) - p
        numbers = np.append(np.arange(p), np.full(spare, -1))
        scale = max(self.response.dof, 2 * float(np.square(z).sum(axis=0).max()))
        return Stacked(
            response=self.response,
            contrasts=self.contrasts,
            columns=columns,
            lengths=np.ones(p),
            y=np.zeros(edges[-1]),
            y_length=1.0,
            xy=pad_rows((z * weights).sum(axis=0)[None, order] / np.sqrt(scale))[0],
            **membership(self.members, np.argsort(order).astype(np.int32), self.member_weights),
            sign=np.ones(p),
            scaling=Scaling(np.zeros(p), np.zeros((p, 0)), norms),
            damping=np.full(p, _DAMPING),
            measured=Measured(values, np.append(chances[order], np.ones(spare)), edges, known, numbers),
        )


def _with_stand_ins(
    blocks: list[Block], members: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each study's row for each member, its sign or 0, and the chance that a member's stand-ins are right."""
    places, signs, chances = own.copy(), (own >= 0).astype(float), np.ones(len(members))
    for k, block in enumerate(blocks):
        found = stand_ins_for(block, blocks[:k] + blocks[k + 1 :], members[own[k] < 0])
        at = members.searchsorted(found.columns)
        places[k, at], signs[k, at] = found.proxies, found.signs
        chances[at] *= block.untyped[found.columns]
    return places, signs, chances


def studies_problem(
    sources: Sequence[Source],
    members: np.ndarray,
    weights: np.ndarray | None,
    memory: int,
    counted: np.ndarray | None = None,
) -> StudiesProblem:
    """``counted`` are the columns that the prior counts, if there are more than the members."""
    counted = members if counted is None else counted
    dof, nothing = sum(source.dof or _MANY_SAMPLES for source in sources), np.zeros(0)
    response = Response(
        nothing, np.zeros(1), 1.0, 0.0, np.zeros((0, 1)), nothing, nothing, np.zeros((0, 0)), stated_dof=dof
    )
    dofs, nus, strays = zip(*((source.dof, source.nu, source.stray) for source in sources), strict=True)
    return StudiesProblem(
        family=replace(GAUSSIAN, likelihood=StudiesLikelihood(dofs, nus, strays, (1.0,) * len(sources))),
        response=response,
        contrasts=find_contrasts(response),
        members=members,
        n_candidates=len(members),
        p=len(counted),
        representatives=members,
        cache_bytes=int(memory * CACHE_FRACTION),
        prior_weights=PriorWeights.of(weights, counted),
        sources=tuple(sources),
    )


def in_any(members: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.union1d, members)
