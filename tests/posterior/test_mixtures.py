import numpy as np
import pytest
from scipy import stats

from ecap_dask.posterior.mixtures import central_intervals, thin


@pytest.mark.parametrize("dof", [2.5, 40.0, np.inf])
def test_intervals_cut_off_the_right_tails(dof):
    rng = np.random.default_rng(0)
    weights, centres, scales = (
        rng.dirichlet(np.ones(6), 4),
        rng.normal(0, 3, (4, 6)),
        rng.uniform(0.1, 2, (4, 6)),
    )
    found = central_intervals(
        np.repeat(range(4), 6), weights.ravel(), centres.ravel(), scales.ravel(), dof, 0.9
    )
    mass = (weights * stats.t.cdf(found.T[:, :, None], dof, centres, scales)).sum(axis=2)
    np.testing.assert_allclose(mass.T, [[0.05, 0.95]] * 4, atol=1e-6)


def test_a_spike_at_zero_bounds_the_interval():
    found = central_intervals(
        np.zeros(2, int), np.array([0.5, 0.5]), np.array([0, 9.0]), np.array([0, 1.0]), np.inf, 0.95
    )
    assert found[0, 0] == 0 and found[0, 1] == pytest.approx(9 + stats.norm.ppf(0.95), abs=1e-5)


def test_a_concentrated_posterior_is_thinned_to_fewer():
    probabilities = 0.5 ** np.arange(1, 41)
    chosen, weights = thin(probabilities, 32)
    assert len(chosen) < 10 and weights.sum() == pytest.approx(1)
    assert weights @ chosen == pytest.approx(probabilities @ np.arange(40), abs=0.02)


def test_thinning_keeps_the_large_weights_and_the_tail():
    probabilities = 1 / np.arange(1, 5001)
    probabilities /= probabilities.sum()
    chosen, weights = thin(probabilities, 200)
    assert len(set(chosen)) == 200 and weights.sum() == pytest.approx(1)
    np.testing.assert_array_equal(weights[:10], probabilities[:10])
    assert weights[chosen >= 1000].sum() == pytest.approx(probabilities[1000:].sum(), abs=1 / 200)
