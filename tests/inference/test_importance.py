import numpy as np
import pytest
from scipy.special import logsumexp

from ecap_dask.inference import importance
from ecap_dask.model.prior import log_binomials
from tests import reference

LAMS = np.array([-2.0, 0.0, 2.0])


def test_the_sampler_converges_to_the_enumerated_sums(posterior):
    X, y = reference.correlated_data(0, p=9, coef=(0.5, -0.3))
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(9, 9)
    scores = np.array(
        [[reference.score(Z, r, dof, m, lam, 0.3, None, g=9.0) for lam in LAMS] for m in models]
    )
    mass = logsumexp([[reference.log_prior(Z, model, lam) for lam in LAMS] for model in models], axis=0)
    space, prior = posterior(X, y, phi=0.3, g=9.0)
    prior = prior._replace(lams=LAMS, log_lam_weights=np.zeros(3))
    rng, log_sizes = (
        np.random.default_rng(0),
        importance.log_size_probabilities(prior, log_binomials(9, prior.max_size)),
    )

    plain = importance.sample_from_prior(space, prior, np.arange(9), log_sizes, rng, 100_000, np.zeros(10))
    np.testing.assert_allclose(
        plain.numerator - plain.denominator, logsumexp(scores, axis=0) - mass, atol=0.05
    )
    sampled_mass = importance.prior_mass(space, np.arange(9), log_sizes, LAMS, rng, np.zeros(10))
    np.testing.assert_allclose(sampled_mass, mass - mass[1], atol=0.05)


def test_the_peak_is_found_between_grid_points_and_at_the_edge():
    grid = np.linspace(-3, 3, 13)
    assert importance.peak(grid, -((grid - 0.7) ** 2)) == pytest.approx(0.7)
    assert importance.peak(grid, grid) == 3
