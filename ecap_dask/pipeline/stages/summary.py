"""From the weighted models to probabilities, selections and credible sets."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.joint import Joint, Terms
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import inclusion_probabilities, model_sizes
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.pipeline.seeds import REDRAWS
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.averaging import Thinned
from ecap_dask.posterior.credible_sets import find_signals
from ecap_dask.posterior.selection import at_false_discovery_rate, median_model
from ecap_dask.posterior.signals import signal_factors
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.settings import Settings

_LEADING = 40
_SURELY_KEPT = 0.03  # a feature's probability, from which thinning leaves it some models


class Summary(NamedTuple):
    """Features go by member of the working set."""

    pips: np.ndarray
    errors: np.ndarray
    half_pips: np.ndarray  # (2, members)
    selected: np.ndarray
    map_model: np.ndarray  # columns of X
    leading: np.ndarray
    leading_correlation: np.ndarray
    set_of_member: np.ndarray
    sets: np.ndarray  # (sets, 2): probability and purity
    signals: np.ndarray  # (2, sets, members): log Bayes factors, and z
    lead: np.ndarray  # the most probable member of the strongest set, or without one of the likeliest group
    lead_r2: np.ndarray
    set_r2: np.ndarray  # (sets, members): with each set's most probable member
    unweighted_pips: np.ndarray  # as under equal prior weights; empty if they are
    sizes: np.ndarray  # the probability of each, up to the cap
    log_h_posterior: np.ndarray
    log_lams: np.ndarray  # of each λ
    log_etas: np.ndarray  # of each η
    lambda_sample_size: np.ndarray
    thinned_models: np.ndarray  # of groups
    thinned_weights: np.ndarray
    thinned_terms: np.ndarray

    @property
    def thinned(self) -> Thinned:
        return Thinned(self.thinned_models, self.thinned_weights, Terms(*self.thinned_terms))

    def set_members(self) -> list[np.ndarray]:
        """Of each credible set, the most probable first."""
        sets = (np.flatnonzero(self.set_of_member == number) for number in range(len(self.sets)))
        return [own[np.argsort(-self.pips[own], kind="stable")] for own in sets]


def summarise(target: Target, settings: Settings, posterior: Posterior, runner: Runner) -> Summary:
    return Summary(**runner.one("Summary", _summarise, target, settings, posterior, cheap=True))


def _summarise(target: Target, settings: Settings, posterior: Posterior) -> Arrays:
    joint, record = target.joint, posterior.record
    space, errors, family = joint.space, posterior.errors, target.problem.family
    models, weights = posterior.weighted()
    models, weights, draws = family.likelihood.redrawn(
        joint, space.to_groups(models), weights, target.rng(REDRAWS)
    )

    def by_member(of_groups: np.ndarray) -> np.ndarray:
        """Rounded, so that no rule hangs on the last bit: two copies of a sure signal get exactly a half."""
        return (of_groups[..., space.group] * space.fraction).round(12)

    signals = find_signals(space.columns, models, weights, space.gram, settings.coverage)
    set_of_group = np.full(space.n_groups, -1)
    for number, signal in enumerate(signals):
        set_of_group[signal.features] = number
    # Too few draws hold a rare feature to carry its estimate. Those of a set must add up as its models do.
    firsts = space.members.searchsorted(space.first_column)
    in_groups = inclusion_probabilities(models, weights, space.n_groups)
    if draws == np.inf:
        in_groups = np.where(set_of_group < 0, posterior.pips[firsts], in_groups)
    pips = by_member(in_groups)
    log_fractions = np.append(np.log(space.fraction[firsts]), 0.0)
    best = record.models[np.argmax(record.scores + log_fractions[space.to_groups(record.models)].sum(axis=1))]
    if settings.rule == "map":
        selected = np.isin(space.members, best)
    else:
        selected = (
            median_model(pips) if settings.rule == "median" else at_false_discovery_rate(pips, settings.fdr)
        )
    leading = np.flatnonzero(pips > 0)
    leading = leading[np.argsort(-pips[leading], kind="stable")[:_LEADING]]
    values = space.columns[space.group[leading]] * space.sign[leading, None]

    thinned = Thinned.of(
        joint, models, weights, np.flatnonzero((set_of_group >= 0) & (in_groups < _SURELY_KEPT))
    )
    hyperparameters, sets = _hyperparameters(joint, thinned), [signal.features for signal in signals]
    whitened = target.problem.whitened(target.h_grid[hyperparameters[0].argmax()]) if sets else space
    factors = signal_factors(whitened, *thinned[:2], sets, partial(family.likelihood.signal_factors, joint))
    among = sets[log_sum_exp(factors[0], 1).argmax()] if sets else [in_groups.round(12).argmax()]
    set_of_member, described = (
        set_of_group[space.group],
        [[each.probability, each.purity] for each in signals],
    )
    lead = np.where(np.isin(space.group, among), pips, -1).argmax()
    leads = [np.where(set_of_member == number, pips, -1).argmax() for number in range(len(sets))]
    r2 = _squared_correlations(space, space.group[[lead, *leads]])[:, space.group]
    unweighted = np.zeros(0)
    if target.problem.prior_weights:  # identical features of unequal weight part ways
        for number, each in enumerate(described):
            each[0] -= _prune_members(pips, set_of_member, number, each[0] - settings.coverage)
            rows = space.columns[np.unique(space.group[set_of_member == number])]
            each[1] = min(float(np.abs(rows @ rows.T).min()), 1.0) if len(rows) > 1 else 1.0
        unweighted = _unweighted_pips(target, models, weights)
    own_errors = by_member(errors.total[firsts])
    return Summary(
        pips,
        np.hypot(own_errors, np.sqrt(pips * (1 - pips).clip(0) / draws)),
        by_member(errors.halves[:, firsts]),
        selected,
        best[best >= 0],
        leading,
        np.clip(values @ values.T, -1, 1),
        set_of_member,
        np.array(described).reshape(-1, 2),
        np.array([factors[0][:, space.group], factors[1][:, space.group] * space.sign], np.float32),
        np.array(lead),
        r2[0],
        r2[1:].astype(np.float32),
        unweighted,
        np.bincount(model_sizes(models), weights, target.prior.max_size + 1),
        *hyperparameters,
        thinned.models,
        thinned.weights,
        np.array(thinned.terms),
    )._asdict()


def _squared_correlations(space: WorkingSet, groups: np.ndarray) -> np.ndarray:
    return np.minimum(
        (space.correlations_of(groups) / np.outer(space.damping[groups], space.damping)) ** 2, 1.0
    )


def _prune_members(pips: np.ndarray, set_of_member: np.ndarray, number: int, spare: float) -> float:
    """Take from a set the least probable members that it can spare. Returns the most that it loses."""
    light = np.flatnonzero(set_of_member == number)
    light = light[np.argsort(pips[light], kind="stable")]
    kept = light[np.cumsum(pips[light]) > spare]
    light = light[pips[light] < pips[kept].min(initial=1.0)]  # equals stay together
    set_of_member[light] = -1
    return float(pips[light].sum())


def _unweighted_pips(target: Target, models: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By importance sampling, so too low for a feature that its weight kept out of every model."""
    space, excess = target.problem.space, target.problem.log_excess(target.prior.max_size)
    ratios = np.append(np.log(space.copies) - space.log_masses, 0.0)[models].sum(axis=1)
    logs = np.log(weights) + ratios + excess[model_sizes(models)]
    pips = inclusion_probabilities(models, np.exp(logs - log_sum_exp(logs)), space.n_groups)
    return (pips / space.copies)[space.group]


def _hyperparameters(joint: Joint, thinned: Thinned) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Importance sampling, with the posterior as proposal: each model's weight is split among the values."""
    log_weights, by_eta = thinned.log_weights(), joint.log_priors(thinned.models)
    by_eta += (np.log(thinned.weights) - log_sum_exp(by_eta, 1))[:, None]
    by_lam = log_sum_exp(log_weights, 1)
    log_lams = log_sum_exp(by_lam)
    ratios = np.exp(by_lam[:, log_lams.argmax()]) / thinned.weights
    sample_size = len(ratios) * (thinned.weights @ ratios) ** 2 / (thinned.weights @ ratios**2)
    return log_sum_exp(log_sum_exp(log_weights), 1), log_lams, log_sum_exp(by_eta), np.array(sample_size)
