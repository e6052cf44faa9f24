"""Searching a matrix that exceeds the memory budget: chains and passes take turns (as in snpnet)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.model.subsets import EMPTY_MODEL, distinct, model_sizes, stack_models
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.out_of_core.pool import Pool, Whole
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.seeds import ROUNDS
from ecap_dask.pipeline.stages.search import Target, chains, search_near, set_up
from ecap_dask.posterior.records import Record, merge
from ecap_dask.settings import Settings

MAX_ROUNDS = 30
_CHAINS = 16
_CARRIED = 256  # models that go on to the next round


class Searched(NamedTuple):
    pool: Pool | Whole
    target: Target
    record: Record
    scored: int


def run_rounds(pool: Pool, background: Background, settings: Settings, seed: int, runner: Runner) -> Searched:
    """Grow the working set until its best model has been tested against every column and stays the best."""
    # With few samples the way to the best model leads through poor ones, so more of those are tried.
    patience = min(400 // pool.problem.n_rows, 4)
    known, scored, idle = EMPTY_MODEL, 0, 0
    for number in range(MAX_ROUNDS):
        target = set_up(pool.problem, background, settings, seed, runner)
        keys = [(target.estimates.lam, (ROUNDS, number, chain)) for chain in range(_CHAINS)]
        found = list(chains(target, "Pilot chains", keys, runner))
        models = distinct(stack_models([known, *(chain.record.head(8).models for chain in found)]))
        near = search_near(_while_searching(target, settings), models, runner)
        record = near.record.head(_CARRIED)
        scored += near.scored + sum(chain.scored for chain in found)
        idle = idle + 1 if pool.has_tested(record.models[0]) else 0
        if (number > 0 and idle > patience) or number == MAX_ROUNDS - 1:
            break
        leaders = stack_models(
            [record.models[:2], *(_larger_models(chain.record) for chain in found), record.models[:8]]
        )
        pool = pool.grown(
            leaders,
            record.features(),
            target.h_grid[near.estimates.stratum(0)],
            target.prior.likelihood,
            runner,
        )
        known = stack_models([EMPTY_MODEL, record.within(pool.problem.members).models])
    return Searched(pool, target, record, scored)


def _while_searching(target: Target, settings: Settings) -> Target:
    """A λ that is to be plugged in stays at 0 until the rounds are over."""
    plugged_in = resolve(settings).lambda_sampler == "prior"
    return replace(target, prior=target.prior.at(target.estimates.lam)) if plugged_in else target


def _larger_models(record: Record) -> np.ndarray:
    """A chain's best model of two or more features, and of four or more."""
    sizes = model_sizes(record.models)
    return record.models[[(sizes >= 2).argmax(), (sizes >= 4).argmax()]]


def confirm(search: Searched, runner: Runner) -> Searched:
    """The final chains may find a better model than the rounds did. Test that one too."""
    pool, target, record, scored = search
    for _ in range(MAX_ROUNDS):
        if isinstance(pool, Whole) or pool.has_tested(record.models[0]):
            break
        pool = pool.grown(
            record.models[:8],
            record.features(),
            target.h_grid[target.estimates.stratum(0)],
            target.prior.likelihood,
            runner,
        )
        target, record = replace(target, problem=pool.problem), record.within(pool.problem.members)
        near = search_near(target, stack_models([EMPTY_MODEL, record.models[:_CARRIED]]), runner)
        record, scored = merge([record, near.record]), scored + near.scored
    return Searched(pool, target, record, scored)
