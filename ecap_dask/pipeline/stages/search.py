"""The stages that search a working set: plug-in estimates, chains, and the local search after them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import LEADERS, rescore, search_neighbourhoods
from ecap_dask.inference.shotgun import Schedule, run_chain
from ecap_dask.inference.starts import LONGEST_START, choose_start
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns, estimate_plug_ins
from ecap_dask.model.prior import Prior
from ecap_dask.pipeline.presets import make_prior, resolve, size_cap
from ecap_dask.pipeline.problem import Problem
from ecap_dask.posterior.records import Record, merge
from ecap_dask.settings import Settings

CHAINS, PILOTS, SAMPLES, ROUNDS, SPLITS, DRAWS = range(6)  # the first part of a task's seed


@dataclass(frozen=True)
class Target:
    """A posterior, and how to search it."""

    problem: Problem
    prior: Prior
    schedule: Schedule
    lasso_path: np.ndarray  # groups of the working set
    seed: int

    def rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def at(self, lam: float) -> Target:
        return replace(self, prior=self.prior._replace(lam=float(lam)))


class Found(NamedTuple):
    record: Record
    scored: int

    def to_arrays(self) -> Arrays:
        return {**self.record._asdict(), "scored": np.array(self.scored)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Found:
        return cls(Record(*(arrays[name] for name in Record._fields)), int(arrays["scored"]))


def run_one(
    runner: Runner, stage: str, function: Callable[..., Arrays], *arguments: Any, cheap: bool = False
) -> Arrays:
    """A single task, so that the working set stays on the workers."""
    (arrays,) = runner.map(stage, function, [arguments[-1]], shared=arguments[:-1], cheap=cheap)
    return arrays


def set_up(problem: Problem, settings: Settings, runner: Runner) -> Target:
    """Estimate σ² and φ, and set up the posterior with them."""
    assert settings.seed is not None
    size = size_cap(replace(settings, max_size=None), problem.response.dof, len(problem.members))
    if resolve(settings).sigma2 != "lasso":  # φ̂ and the starts need only the path's beginning
        size = min(size, LONGEST_START)
    arrays = run_one(runner, "Adaptive lasso", _plug_ins, problem, size)
    plug_ins = PlugIns(float(arrays["sigma2"]), float(arrays["phi"]), arrays["lasso_path"])
    prior = make_prior(settings, problem.response, problem.n_candidates, plug_ins)
    return Target(problem, prior, resolve(settings).schedule, plug_ins.lasso_path, settings.seed)


@task("ecap_dask.pipeline.searching._plug_ins")
def _plug_ins(problem: Problem, size: int) -> Arrays:
    space = problem.space
    return estimate_plug_ins(space.xy, space.correlations, space.response.dof, size)._asdict()


def chains(
    target: Target, stage: str, keys: Sequence[tuple[float, tuple[int, ...]]], runner: Runner
) -> Iterator[Found]:
    """One chain for each λ and seed key. A key ends with the chain's number, which decides its start."""
    return map(Found.from_arrays, runner.map(stage, _chain, keys, shared=(target,)))


@task("ecap_dask.pipeline.searching._chain")
def _chain(target: Target, item: tuple[float, tuple[int, ...]]) -> Arrays:
    lam, key = item
    space, rng, prior = target.problem.space, target.rng(*key), target.prior._replace(lam=lam)
    start = choose_start(key[-1], rng, space.n_groups, prior.max_size, target.lasso_path)
    return Found(
        *run_chain(space, prior, target.schedule, start, rng, target.problem.cache_bytes_per_task)
    ).to_arrays()


def search_near(target: Target, models: np.ndarray, runner: Runner) -> Found:
    """A record of these models, and of the surroundings of the best."""
    return Found.from_arrays(run_one(runner, "Local search", _near, target, models))


@task("ecap_dask.pipeline.searching._near")
def _near(target: Target, models: np.ndarray) -> Arrays:
    return surroundings(target, models).to_arrays()


def surroundings(target: Target, models: np.ndarray, count: int = LEADERS) -> Found:
    space = target.problem.space
    known = rescore(space, target.prior, space.to_groups(models))
    leaders = space.to_groups(known.models[:count])
    near, scored = search_neighbourhoods(
        space, target.prior, leaders, count, target.problem.cache_bytes_per_task
    )
    return Found(merge([known, near]), scored)
