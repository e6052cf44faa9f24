"""Markov chains for the models that the record lacks. They run in waves until their errors are small."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import is_enumerable, rescore
from ecap_dask.inference.sampling import SEGMENT, Leaders, segments, subset_size
from ecap_dask.model.subsets import EMPTY_MODEL, stack_models, trim
from ecap_dask.pipeline.seeds import DRAWS
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import Posterior

_CHAINS = 8
_FIRST_WAVE = 100  # steps of each chain. Each later wave doubles their length.
STEPS_PER_SEARCH_CHAIN = 800  # the budget, over all Markov chains
_WANTED_ERROR = 0.02
_LEADERS = 512
_MOSTLY_LISTED = 0.6  # outside the record; below it chains keep returning there, and need no burn-in


def sample_posterior(target: Target, record: Record, n_chains: int, runner: Runner) -> Posterior:
    """``n_chains`` of the search set the budget, so that raising it helps here too."""
    if is_enumerable(len(target.problem.members), target.prior.max_size):
        return Posterior.of(record)
    waves: list[list[np.ndarray]] = []
    leaders, steps = record.head(_LEADERS), 0
    while True:
        ends = [chain[-1] for chain in waves[-1]] if waves else [None] * _CHAINS
        shared = target, leaders, len(waves), max(steps, _FIRST_WAVE)
        waves.append(
            [chain["models"] for chain in runner.map("Draws", _chain, list(enumerate(ends)), shared=shared)]
        )
        steps += len(waves[-1][0])
        # The first wave is burn-in, and later all but the last seven eighths of the steps.
        kept = waves[max(len(waves) - 3, 1) :] or waves
        posterior = Posterior.of(record, [stack_models(parts) for parts in zip(*kept, strict=True)])
        precise = posterior.largest_sampling_error() < _WANTED_ERROR
        if len(waves) > 1:
            if precise or 2 * steps * _CHAINS > n_chains * STEPS_PER_SEARCH_CHAIN:
                return posterior
        elif precise and posterior.outside < _MOSTLY_LISTED:
            return posterior
        else:  # what the burn-in found joins the record
            found = runner.one("Draws", _score, target, posterior.draws)
            record = merge([record, Record(*(found[name] for name in Record._fields))])
            leaders = record.head(_LEADERS)


@task("markov-chain")
def _chain(
    target: Target, leading: Record, wave: int, steps: int, item: tuple[int, np.ndarray | None]
) -> Arrays:
    (number, end), joint = item, target.joint
    space, cap = joint.space, joint.prior.max_size
    leaders = Leaders(space.to_groups(leading.models), leading.probabilities())
    start = None if end is None else np.sort(space.to_groups(end[end >= 0]))
    rng, subset = target.rng(DRAWS, wave, number), subset_size(len(target.problem.rows))
    with space.gram_cache(cap, target.problem.cache_bytes_per_task) as cache:
        models = np.concatenate(
            list(islice(segments(joint, leaders, start, rng, subset, cache), steps // SEGMENT))
        )
    return {"models": space.to_columns(trim(models))}


@task("score-draws")
def _score(target: Target, models: np.ndarray) -> Arrays:
    return rescore(target.joint, stack_models([EMPTY_MODEL, models]))._asdict()
