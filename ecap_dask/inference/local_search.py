"""Scoring the neighbours of the leading models, where most of the unseen probability lies."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ecap_dask.inference.memo import MODELS, export_record
from ecap_dask.inference.neighbours import new_search
from ecap_dask.inference.pairs import with_pairs
from ecap_dask.inference.shotgun import expand_leaders
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import in_order, stack_models
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.posterior.records import Limits, Record, merge

_ENUMERABLE = 2**14
LEADERS = 32
_ADDITIONS = 960


def rescore(joint: Joint, models: np.ndarray, finders: np.ndarray | None = None) -> Record:
    """A record of these models of columns, with their exact scores."""
    finders = np.zeros(len(models), np.uint8) if finders is None else finders
    return merge([Record(models, joint.score(joint.space.to_groups(models)), finders)])


def is_enumerable(n_groups: int, max_size: int) -> bool:
    """Whether scoring every model costs no more than a few chains."""
    return sum(math.comb(n_groups, size) for size in range(max_size + 1)) <= _ENUMERABLE


def every_model(n_groups: int, max_size: int) -> np.ndarray:
    sizes = range(min(max_size, n_groups) + 1)
    return stack_models(np.array(list(itertools.combinations(range(n_groups), s)), np.int32) for s in sizes)


def search_neighbourhoods(
    space: WorkingSet, prior: Prior, leaders: np.ndarray, count: int, cache_bytes: int, limits: Limits
) -> tuple[Record, int]:
    """Expand the ``count`` best models one after another, including better ones that turn up on the way.

    Additions and swaps go on for as long as they matter, so that a signal shared by hundreds of
    proxies is spread over them all. Returns the record and the number of models scored.
    """
    size, limit = prior.max_size + 1, min(_ADDITIONS, space.n_groups)
    leaders = in_order(stack_models([leaders[:count], with_pairs(space, leaders, prior.max_size)]))
    with space.gram_cache(prior.max_size, cache_bytes) as cache:
        room = 250_000 + size * (limit + 1 + len(leaders))
        search = new_search(space, prior, cache, room, (count + len(leaders) + 1) * (size + 1))
        expand_leaders(search, leaders, limit, count)
    return export_record(search.memo, space.first_column, limits), int(search.memo.counts[MODELS])
