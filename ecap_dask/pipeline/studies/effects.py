"""The effects in each study: averaged over the models for a score, and for each credible set its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.joint import Joint
from ecap_dask.model.studies.effect_prior import posterior_means
from ecap_dask.model.studies.score import each_as_last
from ecap_dask.model.studies.workspace import OWN_WEIGHT, new_workspace
from ecap_dask.model.subsets import compact
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.pipeline.studies.problem import Stacked, StudiesProblem
from ecap_dask.posterior.averaging import Copies, by_term

Z_95 = 1.959963984540054
# An effect that acts in a study is mostly near that of the others, and sometimes only of its order.
_ALIKE, _SPREAD = 0.9, 0.4


class Effects(NamedTuple):
    """In the studies' common units."""

    average: np.ndarray  # over studies and models, as from ``Copies.effects``
    average_intervals: np.ndarray
    by_study: np.ndarray  # (studies, members): posterior means over all models
    selected: np.ndarray  # the same three given the selected model
    selected_intervals: np.ndarray
    by_study_selected: np.ndarray
    leads: np.ndarray  # of each set, as a column
    estimates: (
        np.ndarray
    )  # (sets, studies): the study's own, beside the other leads; NaN if it lacks the lead
    errors: np.ndarray
    activity: np.ndarray  # (sets, 2, studies): as from ``activity``, for the response that was searched
    lead_r2: np.ndarray  # (studies, members): in each study's own LD


def effects_of(
    target: Target, summary: Summary, estimating: StudiesProblem | None, runner: Runner
) -> Effects:
    """``estimating`` has the observed responses, if working ones were searched."""
    return Effects(**runner.one("Summary", _effects, target, estimating, summary, cheap=True))


def _effects(target: Target, estimating: StudiesProblem | None, summary: Summary) -> Arrays:
    searched, members = target.problem.space, target.problem.members
    joint = estimating.joint(target.prior, target.h_grid, target.h_prior) if estimating else target.joint
    space = joint.space
    assert isinstance(space, Stacked)
    models = space.to_groups(searched.to_columns(summary.thinned_models))
    average = _averaged(joint, models, summary.thinned_weights)
    selected = _averaged(joint, np.append(space.group[summary.selected], -1)[None], np.ones(1))
    leads = np.array([own[0] for own in summary.set_members()], np.int64)
    lead, r2 = space.group[summary.lead], np.empty(space.has_own.shape)
    for study in range(len(r2)):
        rows = space.rows(study, slice(space.n_groups))
        squares = np.square(rows).sum(axis=1).clip(1e-12)
        r2[study] = np.minimum((rows @ rows[lead]) ** 2 / (squares * squares[lead]), 1.0)
    r2[~(space.has_own & space.has_own[:, [lead]])] = np.nan
    own = tested = _own_estimates(joint, leads)
    if estimating:
        tested = _own_estimates(target.joint, leads)
    acts = np.reshape([activity(*each) for each in tested.swapaxes(0, 1)], (len(leads), 2, len(r2)))
    of_sets = members[leads], *own, acts
    return Effects._make([*average, *selected, *of_sets, r2[:, space.group]])._asdict()


def _beside_the_rest(joint: Joint, models: np.ndarray) -> np.ndarray:
    """Scores and information, shape (2, models, places, studies)."""
    likelihood = joint.prior.likelihood
    out = np.zeros((*models.shape, 2, len(likelihood.trust.dof)))
    work = new_workspace(likelihood, joint.space.columns, models.shape[1])
    each_as_last(likelihood, work, np.ascontiguousarray(models, np.int32), out)
    return np.moveaxis(out, 2, 0)


def _averaged(joint: Joint, models: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pooled effects, their intervals, and each study's."""
    space, likelihood, held = joint.space, joint.prior.likelihood, models >= 0
    own = likelihood.measured.values[OWN_WEIGHT][:, models[held]].T
    scores, information = _beside_the_rest(joint, models)[:, held] * [own, own**2]
    means, variances = np.zeros((2, *models.shape, own.shape[1]))
    found = posterior_means(likelihood.effects, likelihood.g, scores, information, own > 0)
    means[held], variances[held] = found[1:]
    pooled, spreads = np.zeros((2, *models.shape))
    pooled[held] = (own**2 * means[held]).sum(axis=1)
    # The prior ties the studies' effects. Neither without it, nor with a perfect tie, is the doubt less.
    untied = np.sqrt((own**4 / np.maximum(information, 1e-12)).sum(axis=1))
    spreads[held] = np.minimum(untied, (own**2 * np.sqrt(variances[held])).sum(axis=1))
    groups, terms = compact(models)
    copies, arguments = Copies.of(space, groups, None), (terms, weights, pooled, spreads[:, :, None])
    by_study = np.zeros((own.shape[1], len(space.members)))
    for study, row in enumerate(by_study):
        by_group = weights @ by_term(means[:, :, study], terms, len(groups))
        row[copies.members] = by_group[copies.term] * copies.term_weight
    return copies.effects(space, *arguments), copies.intervals(*arguments, np.inf), by_study


def _own_estimates(joint: Joint, leads: np.ndarray) -> np.ndarray:
    """With their standard errors, shape (2, leads, studies)."""
    space, likelihood = joint.space, joint.prior.likelihood
    groups, trust = space.group[leads], likelihood.trust
    scores, information = _beside_the_rest(joint, np.append(groups, -1)[None])[:, 0, :-1] * trust.inflation
    precisions = likelihood.measured.values[OWN_WEIGHT][:, groups].T * space.scaling.norms[leads, None]
    information = np.where((precisions > 0) & (information > 1e-4), information, np.nan)
    # Back from the likelihood ratio to the standard error of least squares.
    ratios = np.maximum(scores**2 / information / np.maximum(trust.dof - len(leads), 1), 1e-12).clip(max=30)
    variances = np.where(trust.dof > 0, ratios / np.expm1(ratios), 1.0) / information
    return np.array([scores / information, np.sqrt(variances)]) / np.where(precisions > 0, precisions, np.nan)


def activity(estimates: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one signal: the probability that it acts in each study, from even odds, and each study's power.

    Both take the effect that it has in the studies where it acts. Power is that of a test at 5%.
    """
    known = ~np.isnan(errors)
    probabilities, powers = np.full((2, len(errors)), np.nan)
    if not known.any():
        return probabilities, powers
    z, errors = (estimates / errors)[known], errors[known]
    acts = (np.abs(z) == np.abs(z).max()).astype(float)
    for _ in range(8):
        # Neither a large study without an effect nor one of the opposite sign may cancel the others'.
        weights = np.maximum(acts - 0.5, 1e-9 * acts) * (z * z[np.abs(z).argmax()] >= 0) / errors**2 + 1e-300
        expected = np.average(z * errors, weights=weights) / errors
        near = _log_density(z - expected, 1 + (_SPREAD * expected) ** 2) + np.log(_ALIKE)
        far = _log_density(z, 1 + np.maximum(expected**2, z * z - 9)) + np.log1p(-_ALIKE)
        acts = expit(np.logaddexp(near, far) - _log_density(z, np.ones(len(z))))
    probabilities[known], powers[known] = acts, ndtr(np.abs(expected) - Z_95) + ndtr(-np.abs(expected) - Z_95)
    return probabilities, powers


def _log_density(deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -(deviations**2 / variances + np.log(variances)) / 2
