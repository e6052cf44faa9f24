"""The joint likelihood against dense normal densities, and the sampler against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from ecap_dask.execution.runner import Runner
from ecap_dask.inference import local_search
from ecap_dask.model.studies.effect_prior import EFFECTS, posterior_means
from ecap_dask.model.subsets import inclusion_probabilities
from ecap_dask.pipeline.studies import problem as problems
from ecap_dask.pipeline.studies.blocks import Block
from ecap_dask.pipeline.studies.search import search, settled
from ecap_dask.settings import Settings
from tests.support.ancestries import people

NAMES = ["a", "b", "c"]


def blocks(p, effects, seed, tightness=(0.95, 0.8, 0.9), lacking=()):
    """With a known noise variance. ``effects`` has a row for each study, on the scale of z."""
    rng, found = np.random.default_rng(seed), []
    for k, tight in enumerate(tightness):
        rows = stats.zscore(people(96, p, [seed, k], tight)).T / np.sqrt(96)
        rows = np.linalg.qr(rows.T)[0].T if tight == 0 else rows
        z = rows @ (effects[k] @ rows + rng.normal(size=96))
        has = np.array([j for j in range(p) if (k, j) not in lacking])
        precisions = rng.uniform(0.5, 2, p)
        found.append(
            Block(members=has, rows=rows[has], z=z[has], precisions=precisions[has], untyped=np.zeros(p))
        )
    return found


def joint_of(studies, p, **settings):
    problem = problems.studies_problem(studies, np.arange(p), None, 10**8)
    return settled(problem, NAMES, Settings(alpha=1, seed=0, **settings), Runner())[0].target.joint


def components(weights, g):
    """Every covariance of one variant's effects, on the scale of z, with its prior probability."""
    present, outer = np.flatnonzero(weights), np.outer(weights, weights)
    for (rho, share), (value, log) in itertools.product(
        zip(EFFECTS.correlations, EFFECTS.together, strict=True), zip(g.values, g.log_weights, strict=True)
    ):
        yield value * (rho + (1 - rho) * np.eye(len(weights))) * outer, share * np.exp(log)
    for share, weight in zip(EFFECTS.shares, EFFECTS.apart, strict=True):
        values, chances = np.append(0, g.values), np.append(1 - share, share * np.exp(g.log_weights))
        for picks in list(itertools.product(range(len(values)), repeat=len(present)))[1:]:
            variances = np.zeros(len(weights))
            variances[present] = values[list(picks)]
            yield (
                np.diag(variances) * outer,
                weight * chances[list(picks)].prod() / (1 - (1 - share) ** len(present)),
            )


def dense(studies, j, g):
    """One variant's log Bayes factor, and its mean effects on the scale of z."""
    places = [own.places(np.array([j]))[0] for own in studies]
    z, weights = np.array(
        [
            (own.z[at], own.precisions[at]) if at >= 0 else (0, 0)
            for own, at in zip(studies, places, strict=True)
        ]
    ).T
    covariances, chances = map(np.array, zip(*components(weights / np.linalg.norm(weights), g), strict=True))
    solved = np.linalg.solve(covariances + np.eye(3), z[:, None])[..., 0]
    logs = (z @ z - solved @ z - np.linalg.slogdet(covariances + np.eye(3))[1]) / 2 + np.log(chances)
    return special.logsumexp(logs), special.softmax(logs) @ (z - solved), z, weights / np.linalg.norm(weights)


@pytest.fixture(scope="module")
def apart():
    effects = np.zeros((3, 6))
    effects[:, :4] = [[9, 0, 3, 4], [7, 12, -3, 0], [8, 0, 0, 5]]
    studies = blocks(6, effects, 0, (0, 0, 0), lacking={(1, 3), (0, 5), (2, 5)})
    return studies, joint_of(studies, 6)


def test_uncorrelated_members_have_the_exact_marginal_likelihood(apart):
    studies, joint = apart
    each = np.array([dense(studies, j, joint.prior.likelihood.g)[0] for j in range(6)])
    models = local_search.every_model(6, 4)
    found = joint.terms(joint.space.to_groups(models)).log_joint.ravel()
    np.testing.assert_allclose(found, np.append(each, 0)[models].sum(axis=1), atol=1e-3)


def test_mean_effects_are_those_of_the_dense_mixture(apart):
    studies, joint = apart
    for j in range(6):
        log, means, z, weights = dense(studies, j, g := joint.prior.likelihood.g)
        found = posterior_means(EFFECTS, g, (z * weights)[None], weights[None] ** 2, weights[None] > 0)
        assert found[0][0] == pytest.approx(log)
        np.testing.assert_allclose(found[1][0] * weights, means, atol=1e-9)


def test_a_second_member_is_scored_on_what_the_first_leaves():
    effects = np.zeros((3, 8))
    effects[:, 2], effects[:, 5] = [12, 9, 10], [-4, -5, 0]
    studies = blocks(8, effects, 1)
    joint = joint_of(studies, 8)
    first, second = joint.space.first_column[[0, 6]]
    g, scores, information = joint.prior.likelihood.g, np.zeros(3), np.zeros(3)
    for k, own in enumerate(studies):
        r = own.rows[first] @ own.rows[second]
        scores[k], information[k] = own.z[second] - r * own.z[first], 1 - r * r
    weights, expected = dense(studies, second, g)[3], []
    for covariance, chance in components(weights, g):
        spread = np.diag(information) + np.outer(information, information) * covariance
        expected.append(stats.multivariate_normal.logpdf(scores, cov=spread) + np.log(chance))
    gain = special.logsumexp(expected) - stats.norm.logpdf(scores, scale=information**0.5).sum()
    found = joint.terms(np.array([[0, 6], [6, 0], [0, -1]], np.int32)).log_joint.ravel()
    np.testing.assert_allclose(found[:2] - found[2], gain, atol=1e-3)


@pytest.mark.parametrize("known", [1280, 0], ids=["whole", "subsets"])
def test_chains_agree_with_enumeration(known, monkeypatch):
    """Among more variants than can be known at once, the chains work on subsets and compute their rows."""
    p, effects = 60 if known else 560, np.zeros((3, 560))
    effects[:, 5], effects[:, 30] = [4, 3, 3], [0, 4.5, 0]
    if not known:
        monkeypatch.setattr(problems, "_ALL_KNOWN", 0)
        monkeypatch.setattr(problems, "_STRONGEST_KNOWN", 3)
        monkeypatch.setattr("ecap_dask.model.working_set._FEW_GROUPS", 0)
    problem = problems.studies_problem(blocks(p, effects[:, :p], 2), np.arange(p), None, 10**8)
    size = 3 if known else 2
    inference = search(problem, NAMES, Settings(seed=0, max_size=size), Runner()).inference
    joint, models = inference.target.joint, local_search.every_model(p, size)
    exact = inclusion_probabilities(models, special.softmax(joint.score(models)), p)[joint.space.group]
    assert inference.diagnostics.markov_steps and (exact * (1 - exact)).sum() > 0.2  # there is doubt
    np.testing.assert_allclose(inference.summary.pips, exact, atol=0.04)


def test_a_study_without_information_changes_little():
    effects = np.zeros((3, 8))
    effects[:2, 2] = [5, 4]
    studies = blocks(8, effects, 3)
    studies[2] = replace(studies[2], precisions=studies[2].precisions * 1e-4)
    joint, other = (
        joint_of(studies, 8),
        joint_of([*studies[:2], replace(studies[2], z=-3 * studies[2].z.clip(-1, 1))], 8),
    )
    models = np.arange(8, dtype=np.int32)[:, None]
    first, second = (own.score(own.space.to_groups(models)) for own in (joint, other))
    np.testing.assert_allclose(first, second, atol=0.01)
