"""One block's task in a sweep, and what the blocks' results add up to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.blocks.cuts import Leads
from ecap_dask.inference.blocks.quick import SingleEffects
from ecap_dask.inference.blocks.rate import RateEvidence, SharedPrior
from ecap_dask.model.lanczos import Lanczos
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.pipeline.background.kinship import Markers
from ecap_dask.pipeline.blocks.background import Doubt, Solved, Structure
from ecap_dask.pipeline.blocks.evidence import Block, Evidence, Samples

_CHECK_STEPS = 32
NEGLIGIBLE = 1e-3  # a variant's probability, under which it gets no mean


@dataclass(frozen=True)
class Weights:
    """The prior weights of all places, with a mean of 1; None if they are equal."""

    values: np.ndarray | None

    def logs(self, places: np.ndarray) -> np.ndarray:
        return np.zeros(len(places)) if self.values is None else np.log(self.values[places], dtype=float)


def single_effects(
    evidence: Evidence, information: np.ndarray, weights: Weights, prior: SharedPrior, p: int
) -> tuple[SingleEffects, np.ndarray]:
    """The model, and the root of each variant's information."""
    roots = np.sqrt(np.maximum(information.diagonal(), 1e-12))
    log_odds = weights.logs(evidence.places) + np.log(prior.signals / p) - evidence.log_discounts
    return SingleEffects(information / np.outer(roots, roots), evidence.damping, log_odds, prior.g), roots


@task("block-sweep")
def sweep_block(
    markers: Markers,
    samples: Samples,
    structure: Structure,
    weights: Weights,
    solved: Solved,
    prior: SharedPrior,
    is_first: bool,
    block: Block,
) -> Arrays:
    """The first h stands for the signals too, so the block's own part in it would hide them."""
    evidence = Evidence(markers, samples, structure, solved, block)
    information = evidence.outer if is_first else evidence.information
    model, roots = single_effects(evidence, information, weights, prior, len(markers.part.columns))
    fit = model.fit((evidence.outer_scores if is_first else evidence.scores) / roots)
    means, doubt, logs = np.zeros(len(roots)), np.zeros(2), weights.logs(block.places)
    for effect in fit.effects:
        clump, rows = effect.clump, information[effect.clump]
        means[clump] += (own := effect.expected / roots[clump]) * (effect.chances > NEGLIGIBLE)
        squares = effect.chances * (effect.means**2 + effect.variances) / roots[clump] ** 2
        doubt[0] += squares @ roots[clump] ** 2 - own @ rows[:, clump] @ own
        doubt[1] += squares @ np.square(rows).sum(axis=1) - np.square(own @ rows).sum()
    change, leads, free = means - evidence.means, fit.effects + fit.spare, np.flatnonzero(fit.is_free)
    by_g = [log_sum_exp(effect.log_factors + logs[effect.clump, None]) for effect in fit.effects]
    firsts = np.array([lead.clump[0] for lead in leads], np.int64)
    return {
        "held": np.flatnonzero(means).astype(np.int32),
        "means": (means[means != 0] * evidence.sigma).astype(np.float32),
        "sums": np.array([*doubt, change @ information @ change, change @ evidence.gram @ change]),
        "by_g": np.array(
            [log_sum_exp(model.log_factors(fit.residual[free], free) + logs[free, None]), *by_g]
        ),
        "leads": np.reshape([(lead.z[0], lead.probability, len(lead.clump)) for lead in leads], (-1, 3)),
        "clumps": np.concatenate([firsts[:0], *(lead.clump for lead in leads)]).astype(np.int32),
        "factors": np.concatenate(
            [np.zeros(0), *(log_sum_exp(lead.log_factors + prior.g.log_weights, 1) for lead in leads)]
        ).astype(np.float32),
        "sketches": evidence.sketches(firsts),
    }


@task("block-check")
def check_block(
    markers: Markers, samples: Samples, structure: Structure, solved: Solved, block: Block
) -> Arrays:
    """The spectrum of the block, and its middle column's share in each direction."""
    evidence = Evidence(markers, samples, structure, replace(solved, gain=1.0), block)
    run = Lanczos(np.eye(1, len(block.places), len(block.places) // 2))
    while len(run.block) and len(run.eigenvalues) < _CHECK_STEPS:
        run.extend(run.block @ evidence.outer)
    return {"spectrum": np.array([run.eigenvalues, run.coordinates[0] ** 2], np.float32)}


class Sweep(NamedTuple):
    means: np.ndarray  # by place
    evidence: RateEvidence
    leads: Leads
    probabilities: np.ndarray  # of each lead's clump
    factors: list[np.ndarray]  # the log Bayes factors of each one's members
    degrees: float  # of freedom, that the effects use
    information: float  # of a typical direction that they are doubtful in
    change: float  # the sum of its squared z-scores
    apart: float  # the squared length of the change in the fit, if the blocks were orthogonal

    @classmethod
    def of(cls, blocks: list[np.ndarray], found: list[Arrays], sigma2: float) -> Sweep:
        means, clumps, factors, fitted = np.zeros(sum(map(len, blocks))), [], [], list[bool]()
        for places, own in zip(blocks, found, strict=True):
            means[places[own["held"]]] = own["means"]
            ends = np.cumsum(own["leads"][:, 2]).astype(int)
            clumps += np.split(places[own["clumps"]], ends)[:-1]
            factors += np.split(own["factors"], ends)[:-1]
            fitted += [number < len(own["by_g"]) - 1 for number in range(len(ends))]
        by_g = [own["by_g"] for own in found]
        evidence = RateEvidence(
            np.vstack([own[1:] for own in by_g]), log_sum_exp(np.array([own[0] for own in by_g]))
        )
        z, probabilities, _ = np.vstack([own["leads"] for own in found]).T
        owners = np.repeat(np.arange(len(found)), [len(own["leads"]) for own in found])
        sketches = np.vstack([own["sketches"] for own in found], dtype=np.float32)
        degrees, weighted, change, apart = np.sum([own["sums"] for own in found], axis=0).tolist()
        leads = Leads(owners, z, np.array(fitted, bool), sketches, clumps)
        information = weighted / degrees if degrees > 0 else 1.0
        return cls(
            means, evidence, leads, probabilities, factors, degrees, information, change, apart * sigma2
        )

    def doubt(self, solved: Solved, local: float) -> Doubt:
        length = 1 / (solved.gain * max(1 / self.information - local, 1e-3))
        return Doubt(self.degrees * solved.sigma2 / self.information, length)
