"""The stages that search a working set: plug-in estimates, chains, and the local search after them.

Chains score models at one λ and one h, which is cheap. What they find is then scored exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import (
    LEADERS,
    every_model,
    is_enumerable,
    rescore,
    search_neighbourhoods,
)
from ecap_dask.inference.shotgun import Schedule, run_chain
from ecap_dask.inference.starts import LONGEST_START, choose_start
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns, estimate_plug_ins
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import Prior, log_sum_exp
from ecap_dask.model.subsets import distinct, first_occurrences, stack_models
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.presets import make_prior, resolve, size_cap
from ecap_dask.pipeline.problem import Problem
from ecap_dask.pipeline.seeds import PILOTS
from ecap_dask.posterior.records import Limits, Record, merge
from ecap_dask.settings import Settings

_PILOTS, _CHAIN_LEADERS = 8, 16
# From so many degrees of freedom, or so high a score, modes that eight pilots all miss are rare.
_MANY_SAMPLES, _DECISIVE, _NO_SIGNAL = 200, 20.0, 2.0
# Log odds of a background above which half of the chains search under one, and above which all do.
_LIKELY, _CERTAIN = 1.0, 15.0


class Hyperparameters(NamedTuple):
    """What the best models so far say of λ and h, and so where chains search."""

    lam: float
    log_h_posterior: np.ndarray

    def stratum(self, chain: int) -> int:
        if len(self.log_h_posterior) == 1:
            return 0
        log_odds = log_sum_exp(self.log_h_posterior[1:]) - self.log_h_posterior[0]
        under_one = log_odds > (_CERTAIN if (chain + chain // 8) % 2 else _LIKELY)
        return 1 + int(self.log_h_posterior[1:].argmax()) if under_one else 0


@dataclass(frozen=True)
class Target:
    """A posterior, and how to search it."""

    problem: Problem
    prior: Prior
    h_grid: np.ndarray
    h_prior: np.ndarray
    estimates: Hyperparameters
    schedule: Schedule
    record_limits: Limits
    lasso_path: np.ndarray  # groups of the working set
    seed: int

    @property
    def joint(self) -> Joint:
        return self.problem.joint(self.prior, self.h_grid, self.h_prior)

    def rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


class Found(NamedTuple):
    record: Record
    scored: int
    estimates: Hyperparameters

    @property
    def leaders(self) -> np.ndarray:
        """A chain scores at one λ and h, so any of these may be its best model under the exact score."""
        return np.resize(self.record.models, (_CHAIN_LEADERS, self.record.models.shape[1]))

    def to_arrays(self) -> Arrays:
        return {**self.record._asdict(), **self.estimates._asdict(), "scored": np.array(self.scored)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Found:
        estimates = Hyperparameters(float(arrays["lam"]), arrays["log_h_posterior"])
        return cls(Record(*(arrays[name] for name in Record._fields)), int(arrays["scored"]), estimates)


def set_up(problem: Problem, background: Background, settings: Settings, seed: int, runner: Runner) -> Target:
    """The posterior with η = 0, from the lasso's estimates of σ² and φ where the settings want them."""
    preset, size = (
        resolve(settings),
        size_cap(replace(settings, max_size=None), problem.response.dof, len(problem.members)),
    )
    has_many = problem.response.dof >= _MANY_SAMPLES and preset.markov_chains
    if preset.sigma2 != "lasso":  # φ̂ and the starts need only the path's beginning
        size = 0 if has_many and len(background.h_grid) == 1 else min(size, LONGEST_START)
    plug_ins = PlugIns(np.nan, 0.0, np.zeros(0, np.int64))
    if size:
        arrays = runner.one("Adaptive lasso", _plug_ins, problem, size)
        plug_ins = PlugIns(float(arrays["sigma2"]), float(arrays["phi"]), arrays["lasso_path"])
    target = Target(
        problem=problem,
        prior=make_prior(
            settings,
            problem.response,
            problem.p,
            plug_ins,
            problem.family,
            problem.n_candidates,
            problem.counted_weights,
        ),
        h_grid=background.h_grid,
        h_prior=background.h_prior,
        estimates=Hyperparameters(settings.lam or 0.0, np.zeros(1)),
        schedule=preset.schedule,
        record_limits=preset.record_limits,
        lasso_path=plug_ins.lasso_path,
        seed=seed,
    )
    if len(target.h_grid) == 1:
        return target
    log_h_posterior = runner.one("Adaptive lasso", _h_along_path, target)["log_h_posterior"]
    return replace(target, estimates=target.estimates._replace(log_h_posterior=log_h_posterior))


@task("plug-ins")
def _plug_ins(problem: Problem, size: int) -> Arrays:
    space = problem.space
    found = estimate_plug_ins(space.xy, space.correlations, space.response.dof, size)
    return found._replace(sigma2=found.sigma2 * space.y_length**2)._asdict()


@task("shares-along-path")
def _h_along_path(target: Target) -> Arrays:
    """With the lasso's features in the model, so that one strong feature does not pass for background."""
    path = np.append(target.lasso_path, -1)
    models = np.where(np.tri(len(path), k=-1, dtype=bool), path, -1)
    return {"log_h_posterior": _estimate_hyperparameters(target.joint, models).log_h_posterior}


def _estimate_hyperparameters(joint: Joint, models: np.ndarray) -> Hyperparameters:
    log_joint = log_sum_exp(
        joint.terms(models).log_joint + log_sum_exp(joint.log_priors(models), 1)[:, None, None]
    )
    log_joint -= log_sum_exp(log_joint.ravel())
    lam = float(np.exp(log_joint).sum(axis=0) @ joint.prior.lams)
    # Rounded, so that the chains do not depend on the last bits of the data.
    return Hyperparameters(
        round(lam, 1) + 0.0 if len(joint.prior.lams) > 1 else float(joint.prior.lams[0]),
        log_sum_exp(log_joint, 1),
    )


def chains(
    target: Target, stage: str, keys: Sequence[tuple[float, tuple[int, ...]]], runner: Runner
) -> Iterator[Found]:
    """One chain for each λ and seed key. A key ends with the chain's number, which decides its start."""
    return map(Found.from_arrays, runner.map(stage, _chain, keys, shared=(target,)))


@task("search-chain")
def _chain(target: Target, item: tuple[float, tuple[int, ...]]) -> Arrays:
    lam, key = item
    h, prior, log_weight = target.joint.strata[target.estimates.stratum(key[-1])]
    space, rng = target.problem.whitened(h), target.rng(*key)
    start = choose_start(
        key[-1], rng, space.n_groups, prior.max_size, target.lasso_path, target.schedule.wandering
    )
    record, scored = run_chain(
        space,
        prior.at(lam),
        target.schedule,
        start,
        rng,
        target.problem.cache_bytes_per_task,
        target.record_limits,
    )
    return Found(record._replace(scores=record.scores + log_weight), scored, target.estimates).to_arrays()


class Pilots(NamedTuple):
    record: Record  # with exact scores
    leaders: list[np.ndarray]  # of each
    suffice: bool  # whether they agree where modes are easy to find, so that they can be the whole search
    scored: int


def run_pilots(target: Target, known: np.ndarray, runner: Runner) -> tuple[Target, Pilots]:
    """A first search, which settles where the chains search and for how long.

    Each λ favours other models, so the pilots spread over its range.
    """
    brief = replace(target.schedule, steps=10, wandering=2) if not target.schedule.swaps else target.schedule
    has_many = target.problem.response.effective_dof >= _MANY_SAMPLES
    lams = np.interp((np.arange(_PILOTS) * 3 + 4) % _PILOTS, [0, _PILOTS - 1], target.prior.lams[[0, -1]])
    keys = [(lam, (PILOTS, i)) for i, lam in enumerate(lams.tolist())]
    pilots = list(
        chains(replace(target, schedule=brief) if has_many else target, "Pilot chains", keys, runner)
    )
    leaders = stack_models([known, *(pilot.record.models[:8] for pilot in pilots)])
    record, scored, estimates = search_near(target, leaders, runner)
    # Without a signal there is no best model to agree on.
    agree = record.scores[0] < _NO_SIGNAL or all(pilot.record.holds(record.models[0]) for pilot in pilots)
    suffice = bool(agree and (has_many or record.scores[0] >= _DECISIVE))
    target = replace(target, estimates=estimates, schedule=brief if suffice else target.schedule)
    scored += sum(pilot.scored for pilot in pilots)
    return target, Pilots(record, [pilot.leaders for pilot in pilots], suffice, scored)


def search_near(
    target: Target, leaders: np.ndarray, runner: Runner, found: Record | None = None, count: int = LEADERS
) -> Found:
    """A record, with exact scores, of ``leaders``, the neighbours of the ``count`` best, and ``found``."""
    return Found.from_arrays(runner.one("Local search", _near, target, found, count, leaders))


@task("local-search")
def _near(target: Target, found: Record | None, count: int, leaders: np.ndarray) -> Arrays:
    joint, problem = target.joint, target.problem
    space, known = joint.space, rescore(joint, distinct(leaders))
    if is_enumerable(space.n_groups, joint.prior.max_size):
        near = space.to_columns(every_model(space.n_groups, joint.prior.max_size))
        scored = len(near)
    else:
        best = space.to_groups(known.models[:count])
        h, prior, _ = joint.strata[target.estimates.stratum(0)]
        record, scored = search_neighbourhoods(
            problem.whitened(h),
            prior.at(target.estimates.lam),
            best,
            count,
            problem.cache_bytes_per_task,
            target.record_limits,
        )
        near = record.models
    parts = [near, known.models] if found is None else [found.models, near, known.models]
    models = stack_models(parts)
    finders = np.zeros(len(models), np.uint8)
    if found is not None:
        finders[: len(found.finders)] = found.finders
    union = merge([Record(models, np.zeros(len(models)), finders)], Limits(len(models)))
    record = rescore(joint, union.models, union.finders)
    return Found(
        record, scored, _estimate_hyperparameters(joint, space.to_groups(record.models[:LEADERS]))
    ).to_arrays()


def exact_scores(target: Target, models: np.ndarray, runner: Runner) -> np.ndarray:
    rows, places = np.unique(first_occurrences(models)[0], return_inverse=True)
    return runner.one("Local search", _scores, target, models[rows], cheap=True)["scores"][places]


def _scores(target: Target, models: np.ndarray) -> Arrays:
    return {"scores": target.joint.score(target.problem.space.to_groups(models))}
