"""One block's posterior: by the full search if it may hold a signal, else by single variants."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.blocks.quick import SingleEffects
from ecap_dask.inference.blocks.rate import SharedPrior
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import inclusion_probabilities, model_sizes
from ecap_dask.pipeline.background.kinship import Markers
from ecap_dask.pipeline.blocks.background import Solved, Structure
from ecap_dask.pipeline.blocks.evidence import Block, Evidence, Samples
from ecap_dask.pipeline.blocks.problem import block_problem
from ecap_dask.pipeline.blocks.quick_task import NEGLIGIBLE, Weights, single_effects
from ecap_dask.pipeline.fragile import fragile_among
from ecap_dask.pipeline.infer import Inference, infer
from ecap_dask.pipeline.prepare import in_memory, settle
from ecap_dask.pipeline.presets import size_cap
from ecap_dask.pipeline.seeds import BLOCKS
from ecap_dask.pipeline.stages.averages import average_over_models
from ecap_dask.pipeline.stages.eta import adaptation_of
from ecap_dask.pipeline.tables import effect_columns, hyperparameter_fields
from ecap_dask.posterior.averaging import LEVEL
from ecap_dask.settings import Settings

_SEARCHED = 0.3  # the probability of a signal in some clump, from which a block gets the full search
_MOST_MEMBERS = 20  # of a credible set, that are tried as a fragile claim
EFFECTS = (
    *("coef_average", "lower_average", "upper_average", "coef_selected", "lower_selected", "upper_selected"),
    *("coef_if_included", "sd_if_included"),
)


class Searched(NamedTuple):
    """A block's search in numbers. Those of a block without one are the defaults."""

    log_total: float  # of the posterior, over that of the empty model
    best_score: float = 0.0
    is_searched: float = 0.0
    lam: float = np.nan
    eta: float = np.nan
    n_chains: float = np.nan
    chains_finding_best: float = np.nan
    half_difference: float = np.nan
    models_scored: float = 0.0
    models_kept: float = 0.0
    max_size: float = np.nan
    probability_at_max_size: float = 0.0
    monte_carlo_error: float = 0.0
    outside_record: float = 0.0
    markov_steps: float = 0.0
    r_hat: float = np.nan
    is_doubtful: float = 0.0


@task("block-posterior")
def fit_block(
    markers: Markers,
    samples: Samples,
    structure: Structure,
    weights: Weights,
    solved: Solved,
    prior: SharedPrior,
    settings: Settings,
    item: tuple[Block, np.ndarray | None],
) -> Arrays:
    """Effects are per standardised column. The item may mark the variants that are selected."""
    (block, selected), p = item, len(markers.part.columns)
    evidence = Evidence(markers, samples, structure, solved, block)
    model, roots = single_effects(evidence, evidence.information, weights, prior, p)
    z = evidence.scores / roots
    if selected is not None or any(effect.probability >= _SEARCHED for effect in model.fit(z).effects):
        dof = samples.plain.weighted_basis.shape[1] - len(samples.plain.weighted_basis)
        inference = _search(evidence, model, prior, settings, solved.local, dof, samples.memory)
        found = _described(inference, weights.logs(block.places), selected)
        if samples.exact is None:
            found["fragile"] = _fragile(evidence, samples, solved, found, p)
    else:
        found = _one_at_a_time(model, z, roots, weights.logs(block.places))
    found["effects"] = (found["effects"] * evidence.sigma).astype(np.float32)
    errors = evidence.sigma * evidence.damping / np.sqrt(evidence.outer.diagonal())
    return found | {"alone": np.array([evidence.outer_z * evidence.damping, errors], np.float32)}


def _search(
    evidence: Evidence,
    model: SingleEffects,
    prior: SharedPrior,
    settings: Settings,
    local: float,
    dof: int,
    memory: int,
) -> Inference:
    odds = np.exp(model.log_odds)
    problem, background = block_problem(evidence, local, dof, odds, memory)
    # The cost of each size that leaves every variant its own odds.
    cap = size_cap(settings, dof, len(odds))
    costs = -np.log(odds.mean()) - np.diff(problem.log_counts(cap))
    seed = np.random.SeedSequence(settings.seed, spawn_key=(BLOCKS, int(evidence.places[0]))).generate_state(
        1
    )[0]
    g_prior = None if settings.g is not None else tuple(np.exp(prior.g.log_weights))
    settings = replace(
        settings, a=0.0, c=tuple(np.exp(costs)), g_prior=g_prior, seed=int(seed), blocks="none"
    )
    runner, plan = Runner(), partial(adaptation_of, everything=problem)
    return infer(settle(in_memory(problem, background, settings, runner), settings, plan, runner), runner)


def _described(inference: Inference, log_weights: np.ndarray, selected: np.ndarray | None) -> Arrays:
    if selected is not None:
        inference = replace(inference, summary=inference.summary._replace(selected=selected))
    summary, diagnostics = inference.summary, vars(inference.diagnostics)
    averages = average_over_models(inference.target, summary, Runner())
    table = effect_columns(inference, inference.target.problem.members, averages)
    numbers = {name: diagnostics[name] for name in Searched._fields if diagnostics.get(name) is not None}
    means = {name: hyperparameter_fields(inference)[name] for name in ("lam", "eta")}
    posterior, is_doubtful = inference.posterior, bool(inference.warnings)
    searched = Searched(
        posterior.log_total, posterior.record.scores[0], 1.0, **means, **numbers, is_doubtful=is_doubtful
    )
    return {
        "pip": summary.pips,
        "unweighted": _unweighted(inference, log_weights) if log_weights.any() else summary.pips[:0],
        "selected": summary.selected,
        "set": summary.set_of_member.astype(np.int16),
        "sets": summary.sets,
        "signals": np.array([*summary.signals, summary.set_r2], np.float32),
        "errors": summary.errors.astype(np.float32),
        "halves": summary.half_pips.astype(np.float16),
        "effects": np.array([table[name] for name in EFFECTS]),
        "best": summary.map_model,
        "log_lams": summary.log_lams,
        "chain_best": inference.chain_best - posterior.record.scores[0],
        "searched": np.array(searched, float),
    }


def _unweighted(inference: Inference, log_weights: np.ndarray) -> np.ndarray:
    """By importance sampling. The block's mean weight counts too, which its own problem does not know."""
    space, models = inference.target.problem.space, inference.summary.thinned_models
    ratios = np.append(np.log(space.copies) - space.log_masses, 0.0)[models].sum(axis=1)
    logs = (
        np.log(inference.summary.thinned_weights)
        + ratios
        - model_sizes(models) * np.log(np.exp(log_weights).mean())
    )
    pips = inclusion_probabilities(models, np.exp(logs - log_sum_exp(logs)), space.n_groups)
    return (pips / space.copies)[space.group]


def _one_at_a_time(model: SingleEffects, z: np.ndarray, roots: np.ndarray, log_weights: np.ndarray) -> Arrays:
    pips, each = model.chances_alone(z), model.effect(z, np.arange(len(z)))
    means, spreads = each.means / roots, np.sqrt(each.variances) / roots
    # The interval of an improbable effect has 0 at one end.
    reach = np.maximum(np.abs(means) - spreads * ndtri(np.minimum((1 - LEVEL) / 2 / pips.clip(1e-30), 1)), 0)
    ends = np.sort([0 * reach, np.copysign(reach, means)], axis=0) + 0.0
    unweighted = (
        model._replace(log_odds=model.log_odds - log_weights).chances_alone(z)
        if log_weights.any()
        else pips[:0]
    )
    effects = [pips * means * (pips > NEGLIGIBLE), *ends, *np.full((3, len(z)), np.nan), means, spreads]
    searched = Searched(log_total=float(-np.log1p(-pips).sum()))
    return {
        "pip": pips,
        "unweighted": unweighted,
        "effects": np.array(effects),
        "searched": np.array(searched),
    }


def _fragile(evidence: Evidence, samples: Samples, solved: Solved, found: Arrays, p: int) -> np.ndarray:
    """For each fragile claim: its first variant, its evidence with and without, and two samples or −1."""
    order = np.argsort(-found["pip"], kind="stable")
    claims = [order[found["set"][order] == number][:_MOST_MEMBERS] for number in range(len(found["sets"]))]
    claims += list(np.flatnonzero(found["selected"] & (found["set"] < 0))[:, None])
    if not claims:
        return np.zeros((0, 5))
    tried, held = np.concatenate(claims), np.flatnonzero(evidence.means)
    held = held[np.argsort(-np.abs(evidence.means[held]))[: 4 * _MOST_MEMBERS]]
    rows = evidence.whitened(np.append(tried, held))
    y = evidence.own_response(evidence.means[held], rows[len(tried) :])
    features = np.split(rows[: len(tried)].astype(float), np.cumsum([*map(len, claims)])[:-1])
    verdicts = fragile_among(y, samples.plain.weighted_basis, features, p)
    described = [
        (claims[own.claim][0], own.evidence, own.evidence_without, *[*own.samples, -1][:2])
        for own in verdicts
    ]
    return np.reshape(described, (-1, 5)).astype(float)
