"""From the weighted models to probabilities, selections and credible sets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.joint import Joint, Terms
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import inclusion_probabilities
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.averaging import Thinned
from ecap_dask.posterior.credible_sets import find_signals
from ecap_dask.posterior.selection import at_false_discovery_rate, median_model
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.settings import Settings

_LEADING = 40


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
    space, (models, weights), errors = joint.space, posterior.weighted(), posterior.errors()
    models = space.to_groups(models)

    def by_member(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Rounded, so that no rule hangs on the last bit: two copies of a sure signal get exactly a half."""
        out = np.zeros((*values.shape[:-1], space.n_groups))
        out[..., groups] = values
        return (out / space.copies).round(12)[..., space.group]

    pips = by_member(np.arange(space.n_groups), inclusion_probabilities(models, weights, space.n_groups))
    best = record.models[np.argmax(record.scores - space.log_multiplicity(space.to_groups(record.models)))]
    if settings.rule == "map":
        selected = np.isin(space.members, best)
    else:
        selected = (
            median_model(pips) if settings.rule == "median" else at_false_discovery_rate(pips, settings.fdr)
        )
    leading = np.flatnonzero(pips > 0)
    leading = leading[np.argsort(-pips[leading], kind="stable")[:_LEADING]]
    values = space.columns[space.group[leading]] * space.sign[leading, None]
    signals, set_of_group = find_signals(space.columns, models, weights), np.full(space.n_groups, -1)
    for number, signal in enumerate(signals):
        set_of_group[signal.features] = number

    thinned = Thinned.of(joint, models, weights)
    return Summary(
        pips,
        by_member(space.to_groups(errors.features), errors.total),
        by_member(space.to_groups(errors.features), errors.halves),
        selected,
        best[best >= 0],
        leading,
        np.clip(values @ values.T, -1, 1),
        set_of_group[space.group],
        np.array([(signal.probability, signal.purity) for signal in signals]).reshape(-1, 2),
        *_hyperparameters(joint, thinned),
        thinned.models,
        thinned.weights,
        np.array(thinned.terms),
    )._asdict()


def _hyperparameters(joint: Joint, thinned: Thinned) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Importance sampling, with the posterior as proposal: each model's weight is split among the values."""
    log_weights, by_eta = thinned.log_weights(), joint.log_priors(thinned.models)
    by_eta += (np.log(thinned.weights) - log_sum_exp(by_eta, 1))[:, None]
    by_lam = log_sum_exp(log_weights, 1)
    log_lams = log_sum_exp(by_lam)
    ratios = np.exp(by_lam[:, log_lams.argmax()]) / thinned.weights
    sample_size = len(ratios) * (thinned.weights @ ratios) ** 2 / (thinned.weights @ ratios**2)
    return log_sum_exp(log_sum_exp(log_weights), 1), log_lams, log_sum_exp(by_eta), np.array(sample_size)
