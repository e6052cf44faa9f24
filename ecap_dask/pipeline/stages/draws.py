"""A wave of independent Markov chains, for the models that the record lacks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import is_enumerable, rescore
from ecap_dask.inference.markov.chain import Sampler
from ecap_dask.inference.markov.guide import Guide, subset_size
from ecap_dask.model.subsets import distinct, stack_models, trim
from ecap_dask.pipeline.seeds import DRAWS
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.convergence import Estimate
from ecap_dask.posterior.mixtures import thin
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import Draws, Posterior

LEAST_SWEEPS = 128  # of a wave, and of a task: shorter chains share one
_LEAST_BURN_IN = 24  # sweeps: a chain that starts in the record must have time to reach large models
_NEWS = 512  # of the chains' models, that may join the record


class Wave(NamedTuple):
    number: int
    sweeps: int  # of all its chains after their burn-in; a power of two

    @property
    def chains(self) -> int:
        """As waves grow, their chains lengthen and multiply in turn, so a long fit can use many workers."""
        return 8 << max((self.sweeps // LEAST_SWEEPS).bit_length() // 2 - 1, 0)


def sample(target: Target, posterior: Posterior, known: Posterior, wave: Wave, runner: Runner) -> Posterior:
    """``posterior`` with one more wave, whose chains start from what is ``known`` and are guided by it.

    It stays as it is if its record holds every model.
    """
    if not (arrays := runner.one("Draws", _plan, target, posterior.record, known, wave, cheap=True)):
        return posterior
    starts, guide = arrays.pop("starts"), Guide.from_arrays(arrays)
    items = list(enumerate(np.array_split(starts, min(wave.sweeps // LEAST_SWEEPS, wave.chains))))
    models, counts = [], list[int]()

    def parts() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for found in runner.map("Draws", _chains, items, shared=(target, guide, wave)):
            models.append(found["draws"])
            counts.extend(found["counts"].tolist())
            yield found["members"], found["corrections"]

    estimate = Estimate.of(posterior.recorded, parts(), wave.sweeps)
    steps, spread = wave.sweeps * int(guide.steps), float(np.std(counts, ddof=1) * np.sqrt(wave.chains))
    return posterior.with_draws(Draws(estimate, stack_models(models), steps, spread))


def joined_by_draws(target: Target, record: Record, posterior: Posterior, runner: Runner) -> Record:
    """The record, with the best of the models that stand for this posterior."""
    models, weights = posterior.weighted()
    drawn = models[thin(weights, _NEWS)[0]]
    drawn = drawn[np.isin(drawn, np.append(target.problem.members, -1)).all(axis=1)]
    scored = runner.one("Draws", _score, target, distinct(stack_models([record.models[:1], drawn])))
    return merge([record, Record(*(scored[name] for name in Record._fields))])


@task("score-draws")
def _score(target: Target, models: np.ndarray) -> Arrays:
    return rescore(target.joint, models)._asdict()


def _plan(target: Target, record: Record, known: Posterior, wave: Wave) -> Arrays:
    """The guide, and the chains' starts."""
    space = target.problem.space
    if is_enumerable(space.n_groups, target.prior.max_size):
        return {}
    (models, weights), pips = known.weighted(), np.bincount(space.group, known.pips)
    models, marks = space.to_groups(models), np.arange(wave.chains) + target.rng(DRAWS, wave.number).random()
    listed = space.to_groups(record.models), record.probabilities()
    guide = Guide.of(space, listed, (models, weights), pips, subset_size(len(space.y)))
    starts = np.searchsorted(np.cumsum(weights), marks / wave.chains).clip(max=len(models) - 1)
    return guide.to_arrays() | {"starts": models[starts]}


@task("markov-chains")
def _chains(target: Target, guide: Guide, wave: Wave, item: tuple[int, np.ndarray]) -> Arrays:
    (number, starts), space = item, target.problem.space
    sampler, rng = Sampler(target.joint, guide), target.rng(DRAWS, wave.number, number)
    sweeps, halves = wave.sweeps // wave.chains // 2, []
    for start in starts:
        halves.append(sampler.run(start, max(sweeps // 4, _LEAST_BURN_IN), sweeps, rng))
        halves.append(sampler.run(halves[-1].end, 0, sweeps, rng))
    corrections = np.array([half.corrections for half in halves])
    groups = np.flatnonzero(corrections.any(axis=0))
    return {
        "draws": space.to_columns(trim(np.concatenate([half.draws for half in halves]))),
        "counts": np.reshape([len(half.draws) for half in halves], (-1, 2)).sum(axis=1),
        "members": space.members.searchsorted(space.first_column[groups]),
        "corrections": corrections[:, groups].reshape(len(starts), 2, len(groups)),
    }
