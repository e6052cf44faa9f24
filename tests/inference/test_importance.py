from collections import Counter

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from ecap_dask.inference import importance
from ecap_dask.inference.local_search import every_model
from tests import reference

LAMS = np.array([-2.0, 0.0, 2.0])


def test_draws_follow_the_proposals_density():
    leaders = np.array([[0, 1, -1], [0, 2, 5], [-1, -1, -1]], np.int32)
    proposal = importance.design_proposal(leaders, np.array([0.6, 0.3, 0.1]), 6, -0.5 * np.arange(7))
    models = every_model(6, 6)
    density = np.exp(importance.log_density(proposal, models))
    assert density.sum() == pytest.approx(1)
    draws = importance.draw(proposal, np.random.default_rng(0), 40_000)
    counts = Counter(tuple(row[row >= 0]) for row in draws)
    assert stats.chisquare([counts[tuple(row[row >= 0])] for row in models], 40_000 * density).pvalue > 1e-6


def test_both_samplers_converge_to_the_enumerated_sums(posterior):
    X, y = reference.correlated_data(0, p=9, coef=(0.5, -0.3))
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(9, 9)
    scores = np.array(
        [[reference.score(Z, r, dof, m, lam, 0.3, None, g=9.0) for lam in LAMS] for m in models]
    )
    mass = logsumexp([[reference.log_prior(Z, model, lam) for lam in LAMS] for model in models], axis=0)
    space, prior = posterior(X, y, phi=0.3, g=9.0)
    rng, log_sizes = np.random.default_rng(0), importance.log_size_probabilities(prior, 9)

    plain = importance.sample_from_prior(space, prior, LAMS, np.arange(9), log_sizes, rng, 100_000)
    np.testing.assert_allclose(
        plain.numerator - plain.denominator, logsumexp(scores, axis=0) - mass, atol=0.05
    )

    best = np.argsort(-scores[:, 1])[:5]
    summed = space.to_groups(np.array([models[i] + [-1] * (9 - len(models[i])) for i in best]))
    proposal = importance.design_proposal(summed, np.full(5, 0.2), 9, log_sizes)
    rest, _ = importance.sample_adaptively(space, prior, LAMS, proposal, summed, rng, 100_000)
    np.testing.assert_allclose(rest, logsumexp(np.delete(scores, best, axis=0), axis=0), atol=0.05)
    sampled_mass = importance.prior_mass(space, np.arange(9), log_sizes, LAMS, rng)
    np.testing.assert_allclose(sampled_mass, mass - mass[1], atol=0.05)


def test_the_peak_is_found_between_grid_points_and_at_the_edge():
    grid = np.linspace(-3, 3, 13)
    assert importance.peak(grid, -((grid - 0.7) ** 2)) == pytest.approx(0.7)
    assert importance.peak(grid, grid) == 3
