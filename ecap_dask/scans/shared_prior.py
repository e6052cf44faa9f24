"""The prior on g and the cost of a feature, learnt across a scan's traits by empirical Bayes.

A quick fit of a trait gives its likelihood for each model size and each value of g. The prior that makes a
sample of the traits likeliest then serves all of them, as the settings ``g_prior`` and ``c``.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.model.g_prior import VALUES, GPrior
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.model.subsets import model_sizes, trim
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.mixtures import thin
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.settings import Settings

FEWEST_TRAITS = 20
_LEAST_SURVEYED, _MOST_SURVEYED, _SURVEYED_SHARE = 96, 1024, 1 / 8
_SIZES, _VALUES = 21, 8  # that are told apart; the last of each stands for all larger ones too
_MODELS = 96  # of a trait, that stand for its posterior
_LOG_C_BOUNDS = np.array([-1.0, -0.7]), np.array([5.0, 3.0])  # for the first feature, and for later ones
_LOG_C_SD, _PSEUDO_TRAITS = 1.5, 6.0  # how firmly the defaults are held
_EVIDENT = 3.0  # the gain in log likelihood for which a part of the default prior is left


def open_settings(settings: Settings) -> list[str]:
    """Those that a scan may learn, because the user has left them to it."""
    if settings.preset == "paper":
        return []
    is_open = {
        "g_prior": settings.g is None and not settings.g_prior,
        "c": settings.a is None and settings.c == 1,
    }
    return [name for name, wanted in is_open.items() if wanted]


def surveyed(batches: Sequence[list[int]]) -> list[list[int]]:
    """Evenly spaced batches."""
    traits = sum(map(len, batches))
    if traits < FEWEST_TRAITS:
        return []
    share = np.clip(_SURVEYED_SHARE * traits, _LEAST_SURVEYED, _MOST_SURVEYED) / traits
    count = min(round(share * len(batches)), len(batches))
    return [batches[(2 * i + 1) * len(batches) // (2 * count)] for i in range(count)]


def survey_settings(settings: Settings) -> Settings:
    """Neither λ nor η bears much on sizes or on g, and fits are quicker without them."""
    lam, eta = -1.0 if settings.lam is None else settings.lam, 0.0 if settings.eta == "auto" else settings.eta
    usual = replace(settings, n_chains=None, rule="median", fdr=Settings.fdr, coverage=Settings.coverage)
    return replace(usual, lam=lam, eta=eta)


def evidence_of(target: Target, posterior: Posterior) -> np.ndarray:
    """Shape (sizes, 1 + values of g): the prior of each size, and then the posterior of each size and g."""
    joint, (models, weights) = target.joint, posterior.weighted()
    sizes, likelihood = model_sizes(models).clip(max=_SIZES - 1), joint.prior.likelihood
    by_size = np.bincount(sizes, weights, _SIZES)
    kept, own = thin(weights[sizes > 0], _MODELS)
    models, sizes = trim(joint.space.to_groups(models[sizes > 0][kept])), sizes[sizes > 0][kept]

    def log_marginals(g: GPrior) -> np.ndarray:
        terms = replace(joint, prior=joint.prior._replace(likelihood=likelihood._replace(g=g))).terms(models)
        return log_sum_exp(log_sum_exp(terms.log_joint, 2), 1)

    shares = np.tile(_weights_of(likelihood.g), (len(models), 1))
    if len(likelihood.g.values) == len(VALUES):
        logs = [log_marginals(GPrior.fixed(g)) for g in VALUES[: _VALUES - 1]]
        first = np.exp(
            np.transpose(logs)
            + likelihood.g.log_weights[: _VALUES - 1]
            - log_marginals(likelihood.g)[:, None]
        )
        shares = np.column_stack([first, np.maximum(1 - first.sum(axis=1), 0)])
    table = np.zeros((_SIZES, _VALUES)) + 1e-9 * _weights_of(likelihood.g)
    np.add.at(table, sizes, own[:, None] * shares)
    log_prior = target.prior.models.log_weights[:, 0] + target.problem.log_counts(target.prior.max_size)
    prior = np.bincount(np.arange(len(log_prior)).clip(max=_SIZES - 1), np.exp(log_prior), _SIZES)
    return np.column_stack([prior / prior.sum(), table * (by_size / table.sum(axis=1))[:, None]])


def _weights_of(prior: GPrior) -> np.ndarray:
    if len(prior.values) != len(VALUES):
        prior = GPrior.weighted()  # the fit then says nothing on g
    return np.exp(np.append(prior.log_weights[: _VALUES - 1], prior.log_tails[_VALUES - 2]))


def learn(evidence: Iterable[np.ndarray], names: Sequence[str], may_be_null: bool) -> dict[str, Any]:
    """Values for those of these settings that the traits speak for, to three digits.

    Loci are chosen for having a signal, so they say nothing of the first feature's cost.
    """
    tables = np.array(list(evidence))
    if len(tables) < FEWEST_TRAITS:
        return {}
    tables[:, 0] *= may_be_null
    tables = tables[tables[:, :, 1:].sum(axis=(1, 2)) > 1e-6]
    default, learnt = _weights_of(GPrior.weighted()), dict[str, Any]()
    free = np.array([may_be_null, True]) & ("c" in names)
    both, weights, log_c = _maximise(tables, default, "g_prior" in names, free)
    keeps_g = both - _maximise(tables, default, False, free)[0] < _EVIDENT
    keeps_c = both - _maximise(tables, default, "g_prior" in names, free & False)[0] < _EVIDENT
    if keeps_g and keeps_c and both - _maximise(tables, default, False, free & False)[0] < 2 * _EVIDENT:
        return {}
    if keeps_g != keeps_c:
        _, weights, log_c = _maximise(tables, default, not keeps_g, free & (not keeps_c))
    if weights is not default:  # the last weight is also that of its halving tail
        learnt["g_prior"] = [float(f"{each:.3g}") for each in (*weights[:-1], weights[-1] / 2)]
    if log_c.any():
        learnt["c"] = [float(f"{each:.3g}") for each in np.exp(log_c)]
    return learnt


def _maximise(
    tables: np.ndarray, default: np.ndarray, learns_g: bool, free: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """By EM: the log likelihood, the weights of g, and log c for the first feature and for later ones."""
    priors, posteriors, sizes = tables[:, :, 0], tables[:, :, 1:].reshape(len(tables), -1), np.arange(_SIZES)
    counts = np.column_stack([sizes > 0, np.maximum(sizes - 1, 0)]) * free
    weights, log_c, before = default, np.zeros(2), -np.inf
    for _ in range(500):
        tilts = np.exp(-counts @ log_c)
        totals, ratios = priors @ tilts, np.outer(tilts, weights / default)
        margins = posteriors @ ratios.ravel()
        if abs((value := float(np.log(margins / totals).sum())) - before) < 1e-5:
            break
        found, before = ratios * ((1 / margins) @ posteriors).reshape(ratios.shape), value
        if learns_g:
            weights = found[1:].sum(axis=0) + _PSEUDO_TRAITS * default
            weights /= weights.sum()
        expected = priors * tilts / totals[:, None]
        means = expected @ counts
        curvature = (counts.T * expected.sum(axis=0)) @ counts - means.T @ means + np.eye(2) / _LOG_C_SD**2
        slope = means.sum(axis=0) - found.sum(axis=1) @ counts - log_c / _LOG_C_SD**2
        is_held = ((log_c <= _LOG_C_BOUNDS[0]) & (slope < 0)) | ((log_c >= _LOG_C_BOUNDS[1]) & (slope > 0))
        step = np.linalg.solve(curvature + 1e12 * np.diag(is_held), slope)
        log_c = np.clip(log_c + step.clip(-0.5, 0.5), *_LOG_C_BOUNDS)
    return value, weights, log_c
