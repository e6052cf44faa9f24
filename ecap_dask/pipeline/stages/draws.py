"""The stage that samples the models which the record does not list, so that averages count them too."""

from __future__ import annotations

from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import is_enumerable
from ecap_dask.inference.sampling import LEG, legs, subset_size
from ecap_dask.model.subsets import first_occurrences, stack_models, trim
from ecap_dask.pipeline.stages.search import DRAWS, Target
from ecap_dask.posterior.records import Record, inclusion_probabilities

_WAVES = (0, 2, 4, 8, 16, 24)  # chains so far, at each point where sampling may stop
_BURN_IN, _STEPS, _THINNING = 100, 500, 20
_SURE = 0.95
_DECISIVE = 10.0  # log units under the best model


class Unlisted(NamedTuple):
    """Draws that the record lacks. The weight that they leave over is the record's."""

    models: np.ndarray  # columns of X
    weight: float  # of each


def draw_unlisted(target: Target, record: Record, runner: Runner) -> Unlisted:
    """Run short chains in waves. The record stands in for draws that it lists, and for chains not run."""
    drawn, p = record.models[:0], len(target.problem.members)
    weight = _THINNING / (_WAVES[-1] * (_STEPS - _BURN_IN))
    if is_enumerable(p, target.prior.max_size):
        return Unlisted(drawn, weight)
    start, listed = _sure_features(record), len(record.models)
    for first, last in pairwise(_WAVES):
        wave = runner.map("Draws", _chain, range(first, last), shared=(target, start))
        drawn = stack_models([drawn, *(chain["models"] for chain in wave)])
        new = first_occurrences(stack_models([record.models, drawn]))[0][listed:] >= listed
        # Chains that keep returning to the record add little. Asking more of a wide matrix, whose record
        # misses more, also keeps this stage's time in proportion to the fit's.
        if (~new).sum() * _THINNING >= p / 4:
            break
    return Unlisted(trim(drawn[new]), weight)


def _sure_features(record: Record) -> np.ndarray:
    """Where chains start. From the whole best model they would stay near it; from nothing, often miss it.

    One lucky search chain can make the features of an overfitted model look sure. So each half of the
    search must agree by itself, unless no model that lacks the feature comes near the best.
    """
    best = record.models[0][record.models[0] >= 0]
    rivals = record.models[record.scores > record.scores[0] - _DECISIVE]
    decisive = np.bincount(rivals[rivals >= 0])[best] == len(rivals)
    agreed = _are_sure(record.half(0), best) & _are_sure(record.half(1), best)
    return best[_are_sure(record, best) & (agreed | decisive)]


def _are_sure(record: Record, features: np.ndarray) -> np.ndarray:
    width = features.max(initial=0) + 1
    return inclusion_probabilities(record.models, record.probabilities(), width)[features] > _SURE


@task("ecap_dask.pipeline.draws._chain")
def _chain(target: Target, start: np.ndarray, number: int) -> Arrays:
    space, subset = target.problem.space, subset_size(len(target.problem.rows))
    chain = legs(space, target.prior, np.sort(space.to_groups(start)), target.rng(DRAWS, number), subset)
    steps = np.concatenate(list(islice(chain, _STEPS // LEG)))
    return {"models": trim(space.to_columns(steps[_BURN_IN + _THINNING - 1 :: _THINNING]))}
