"""Adapting the prior on models to correlation: whether to pay for its normaliser, and for which sizes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.normaliser import local_log_bayes_factor
from ecap_dask.messages import Notice
from ecap_dask.model.prior import ModelPrior, log_sum_exp
from ecap_dask.model.subsets import model_sizes
from ecap_dask.pipeline.presets import ETA_WEIGHTS, ETAS, resolve
from ecap_dask.pipeline.problem import Problem, capacity
from ecap_dask.pipeline.stages import normaliser
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.posterior.records import Record
from ecap_dask.settings import Settings

MOST_CELLS = 50_000_000  # of X or of its sketch, for "auto"
_SKETCH_ROWS, _SKETCH_FRACTION = (256, 1024), 0.2  # the fewest and the most; and its share of the memory
_GATE = 1.0  # the local log Bayes factor that opens it
_GATE_MODELS = 4
_BETTER = 2.0  # log units by which a later search must lead, for the gate to be tried again
_FLOOR_MODELS, _FLOOR_TOLERANCE = 256, 0.25


@dataclass(frozen=True)
class Adaptation:
    """How far the prior has been adapted, given the best models so far."""

    uniform: ModelPrior
    etas: np.ndarray
    weights: np.ndarray
    everything: Problem | None  # every usable column, where they fit in memory
    statistics: Statistics | None  # for passes, where they do not
    gated: bool
    gate_score: float = -np.inf  # of the leading model when the gate was last tried
    log_means: np.ndarray | None = None  # log(Z_s(η) / C(p, s)) for the sizes in play, once paid for
    notices: tuple[str, ...] = ()
    sketch_rows: int = 0  # if ``everything`` is to be a sketch of X, which is made when it is first needed


def plan_adaptation(target: Target, statistics: Statistics, settings: Settings) -> Adaptation:
    problem, usable, dataset = target.problem, statistics.usable, statistics.dataset
    n, everything = len(dataset.rows), None
    if len(usable) == len(problem.members):
        everything = problem
    elif len(usable) <= capacity(n, settings.memory_bytes):
        everything = problem.but(
            members=usable,
            representatives=usable,
            matrix=dataset.matrix,
            rows=dataset.rows,
            is_gathered=False,
        )
    if resolve(settings).eta != "auto" or (everything and n * len(usable) <= MOST_CELLS):
        return adaptation_of(target, settings, everything, statistics)
    # Z depends only on the columns' correlations, which far shorter columns keep.
    rows = min(
        int(_SKETCH_FRACTION * settings.memory_bytes) // (8 * len(usable)),
        MOST_CELLS // len(usable),
        _SKETCH_ROWS[1],
    )
    state = adaptation_of(target, settings, None, statistics)
    if not _SKETCH_ROWS[0] <= rows < n:
        return state
    return replace(state, etas=ETAS, weights=ETA_WEIGHTS, gated=True, notices=(), sketch_rows=rows)


def adaptation_of(
    target: Target, settings: Settings, everything: Problem | None, statistics: Statistics | None = None
) -> Adaptation:
    eta = resolve(settings).eta
    fixed = Adaptation(target.prior.models, np.zeros(1), np.ones(1), everything, statistics, gated=False)
    if eta == "paper":
        return fixed
    if eta != "auto":
        return replace(fixed, etas=np.array([eta]))
    if everything is None or len(everything.members) * everything.n_rows > MOST_CELLS:
        notice = (
            "The prior did not adapt to correlation (eta = 0), because X has too many features. "
            "A number given as eta is always used, at the cost of a pass over X for each model size."
        )
        return replace(fixed, notices=(Notice("eta-off", notice),))
    return replace(fixed, etas=ETAS, weights=ETA_WEIGHTS, gated=True)


def adapt(state: Adaptation, target: Target, record: Record, runner: Runner) -> tuple[Adaptation, Target]:
    """The prior that this record calls for. The same target comes back if its own will do."""
    if not state.etas.any():
        return state, target
    leader, cap = record.models[0][record.models[0] >= 0], target.prior.max_size
    if state.gated and state.log_means is None:
        if len(leader) < 2 or record.scores[0] < state.gate_score + _BETTER:
            return state, target
        state = replace(state, gate_score=record.scores[0])
        if state.everything is None and state.statistics:
            sketch = normaliser.sketched(state.statistics, target.problem, state.sketch_rows, runner)
            state = replace(state, everything=sketch)
        if (
            runner.one("Normaliser", _gate, state.everything, record.head(_GATE_MODELS))["log_bayes_factor"]
            <= _GATE
        ):
            return state, target
    log_means = state.log_means
    if log_means is None or len(log_means) <= min(len(leader) + 2, cap):
        log_means = _estimate(state, min(len(leader) + len(leader) // 4 + 4, cap), target.problem, runner)
    floors = runner.one("Normaliser", _floors, target, state.etas, record.models[:_FLOOR_MODELS], cheap=True)[
        "log_means"
    ]
    if (
        log_means is state.log_means
        and (floors < _extended(log_means, state.etas, cap) + _FLOOR_TOLERANCE).all()
    ):
        return state, target
    log_means = np.maximum(log_means, floors[: len(log_means)])
    models = state.uniform.tilted(
        state.etas, state.weights, np.maximum(_extended(log_means, state.etas, cap), floors)
    )
    return replace(state, log_means=log_means), replace(target, prior=target.prior._replace(models=models))


def _estimate(state: Adaptation, sizes: int, problem: Problem, runner: Runner) -> np.ndarray:
    if state.everything is not None:
        found = normaliser.in_memory(state.everything, state.etas[state.etas != 0], sizes, runner)
    else:
        assert state.statistics is not None
        found = normaliser.in_passes(state.statistics, problem.prior_weights, state.etas[0], sizes, runner)
    found = found - problem.log_excess(len(found) - 1)[:, None]
    return np.insert(found, np.flatnonzero(state.etas == 0), 0.0, axis=1)


def _extended(log_means: np.ndarray, etas: np.ndarray, cap: int) -> np.ndarray:
    """Beyond the sizes in play Z is overstated, ever more: too small a Z would draw chains to huge models."""
    recent = np.diff(log_means[-4:], axis=0).max(axis=0)
    steps = recent + np.outer(np.arange(1, cap + 2 - len(log_means)), np.abs(etas) / 28)
    return np.vstack([log_means, log_means[-1] + np.cumsum(steps, axis=0)])


@task("eta-gate")
def _gate(problem: Problem, leading: Record) -> Arrays:
    """The leading models' local Bayes factors, weighted by their probabilities, until the gate is open."""
    models, rng, total = problem.space.to_groups(leading.models), np.random.default_rng(0), -np.inf
    candidates = normaliser.candidates_beside(problem, np.unique(models[models >= 0]))
    for model, probability in zip(models, leading.probabilities(), strict=True):
        own = local_log_bayes_factor(candidates, np.sort(model[model >= 0]), ETAS[ETAS != 0], rng)
        total = np.logaddexp(total, own + np.log(probability))
        if total > _GATE or probability < 0.1:
            break
    return {"log_bayes_factor": np.array(total)}


def _floors(target: Target, etas: np.ndarray, models: np.ndarray) -> Arrays:
    """Z_s is at least the sum over the recorded models of size s: no prior probability exceeds 1."""
    joint, cap = target.joint, target.prior.max_size
    models = joint.space.to_groups(models)
    terms = joint.space.log_multiplicity(models)[:, None] - 0.5 * np.outer(
        joint.log_determinants(models), etas
    )
    sizes, sums = model_sizes(models), np.full((cap + 1, len(etas)), -np.inf)
    for size in np.unique(sizes):
        sums[size] = log_sum_exp(terms[sizes == size])
    return {"log_means": np.where(etas == 0, 0.0, sums - target.problem.log_counts(cap)[:, None])}
