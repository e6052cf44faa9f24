"""Markov chains for the models that the record lacks. They run in waves until their errors are small."""

from __future__ import annotations

from itertools import count, islice

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.local_search import is_enumerable, rescore
from ecap_dask.inference.sampling import SEGMENT, Guide, segments, subset_size
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import EMPTY_MODEL, stack_models
from ecap_dask.pipeline.seeds import DRAWS
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.records import Record, merge
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.settings import Settings

_CHAINS = 8
_FIRST_WAVE, _BURN_IN = 150, 25  # steps of each chain
STEPS_PER_SEARCH_CHAIN = 700  # the budget, over all Markov chains
_WANTED_ERROR = 0.02
_FEW_SAMPLES, _STRICTER = 200, 0.8  # degrees of freedom, and the factor on that error under them
_AGREEING = 0.5  # where fewer of the search's chains found the best model, the whole budget is spent
_IF_TILTED = 900  # steps of each chain
_LEADERS, _SOME_OUTSIDE, _MUCH_OUTSIDE = 4096, 0.15, 0.5
_NEWS = 0.5  # of the record's probability: a first wave that finds more was still burning in


def tolerated_error(target: Target, posterior: Posterior) -> float:
    """With few samples, a diffuse posterior has small modes that chains enter rarely and leave slowly.

    The spread between chains then understates the error, so less of it is tolerated.
    """
    is_treacherous = target.problem.response.dof < _FEW_SAMPLES and posterior.outside > _MUCH_OUTSIDE
    return _WANTED_ERROR * (_STRICTER if is_treacherous else 1.0)


def sample_posterior(target: Target, record: Record, chain_best: np.ndarray, runner: Runner) -> Posterior:
    """``chain_best`` has each search chain's best score. Their number sets the budget and the aim."""
    if not (guide := _guide(target, record, runner)):
        return Posterior.of(record)
    is_rugged = np.mean(chain_best > record.scores[0] - 1e-6) < _AGREEING
    budget, steps, spent = len(chain_best) * STEPS_PER_SEARCH_CHAIN // _CHAINS, _FIRST_WAVE, 0
    kept: list[list[np.ndarray]] = []
    ends: list[np.ndarray | None] = [None] * _CHAINS
    for wave in count():
        shared = target, guide, wave, steps
        found = list(runner.map("Draws", _chain, list(enumerate(ends)), shared=shared))
        ends, spent = [chain["models"][-1] for chain in found], spent + steps
        kept.append([chain["models"][0 if wave else _BURN_IN :] for chain in found])
        posterior = Posterior.of(record, [stack_models(parts) for parts in zip(*kept, strict=True)])
        if wave == 0:
            scored = runner.one("Draws", _score, target, posterior.draws)
            news = Record(*(scored[name] for name in Record._fields))
            if _is_news(news, record) or posterior.outside > 0.9:
                record, kept = merge([record, news]), []
                guide = _guide(target, record, runner)
                continue
        error = _largest_error(posterior, found[0]["shared"])
        wanted = tolerated_error(target, posterior) * min(Settings.n_chains / len(chain_best), 1) ** 0.5
        # Short chains can miss a slow mode altogether, most of all where the search's chains got stuck.
        is_hasty = (wave == 0 and posterior.outside > _MUCH_OUTSIDE) or is_rugged
        # A prior that favours correlation makes such modes of whole clusters.
        is_hasty |= target.prior.models.is_tilted and posterior.outside > _SOME_OUTSIDE and spent < _IF_TILTED
        if (error < wanted and not is_hasty) or spent + SEGMENT > budget:
            return posterior
        # Enough to reach the wanted error, and never so few that luck could do it.
        more = posterior.steps / _CHAINS * np.clip((error / wanted) ** 2 - 1, 0.4, 1.0)
        more = budget if is_rugged else more
        steps = min(int(more) + SEGMENT - 1, budget - spent) // SEGMENT * SEGMENT
    raise AssertionError


def _is_news(drawn: Record, record: Record) -> bool:
    scores = drawn.scores[drawn.models[:, 0] >= 0]
    return bool(log_sum_exp(scores) > log_sum_exp(record.scores) + np.log(_NEWS))


def _largest_error(posterior: Posterior, shared: np.ndarray) -> float:
    """Identical columns share their group's error, but a credible set bears it whole: it counts by half."""
    features, errors = posterior.sampling_errors()
    return float((errors / np.where(np.isin(features, shared), 2, 1)).max(initial=0))


@task("markov-chain")
def _chain(
    target: Target, guide: Guide, wave: int, steps: int, item: tuple[int, np.ndarray | None]
) -> Arrays:
    (number, end), joint = item, target.joint
    space = joint.space
    start = None if end is None else np.sort(space.to_groups(end[end >= 0]))
    chain = segments(joint, guide, start, target.rng(DRAWS, wave, number), space.full_cache)
    models = stack_models(islice(chain, steps // SEGMENT))
    return {"models": space.to_columns(models), "shared": space.first_column[space.copies > 1]}


@task("score-draws")
def _score(target: Target, models: np.ndarray) -> Arrays:
    return rescore(target.joint, stack_models([EMPTY_MODEL, models]))._asdict()


def _guide(target: Target, record: Record, runner: Runner) -> Guide | None:
    """None if the record holds every model."""
    arrays = runner.one("Draws", _guide_arrays, target, record.head(_LEADERS), cheap=True)
    return Guide.from_arrays(arrays) if arrays else None


def _guide_arrays(target: Target, record: Record) -> Arrays:
    space, subset = target.problem.space, subset_size(len(target.problem.rows))
    if is_enumerable(space.n_groups, target.prior.max_size):
        return {}
    return Guide.of(
        space.to_groups(record.models), record.probabilities(), space.n_groups, subset
    ).to_arrays()
