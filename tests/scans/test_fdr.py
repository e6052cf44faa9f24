import numpy as np
import pytest
from scipy import integrate, stats

from ecap_dask.scans import fdr


def test_the_single_effect_factor_has_mean_1_where_there_is_no_effect():
    dof = 20
    null = stats.beta(0.5, (dof - 1) / 2)  # of a squared correlation

    def weighted(r):
        return np.exp(fdr.single_effect_log_factor(np.array([r]), dof, 1)) * null.pdf(r**2) * 2 * r

    assert integrate.quad(weighted, 0, 1)[0] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("share", [0.2, 0.8, 1.0])
def test_the_rate_holds_though_the_ranking_factor_never_favours_the_null(share):
    rng, dof, rates, powers = np.random.default_rng(0), 200, [], []
    for _ in range(20):
        null = np.arange(200) < 200 * share
        z = rng.normal(size=(200, 30))
        z[~null, 0] += rng.normal(0, 6, (~null).sum())
        proper = [fdr.single_effect_log_factor(row / np.sqrt(row**2 + dof - 1), dof, 30) for row in z]
        squares = np.maximum(z**2, 1)  # g is chosen for each variant, as in a fit
        ranking = np.log(np.mean(np.exp((squares - 1) / 2) / np.sqrt(squares), axis=1))
        called = fdr.q_values(fdr.local_fdr(ranking, fdr.null_count(np.array(proper)))) <= 0.05
        rates.append((called & null).sum() / max(called.sum(), 1))
        powers += called[np.abs(z[:, 0]) > 6].tolist()
    assert np.mean(rates) <= 0.06
    assert all(powers)


def test_one_sure_trait_is_called_whatever_the_count_of_nulls():
    local = fdr.local_fdr(np.array([900.0, *np.zeros(999)]), nulls=1000)
    assert local[0] == 0
    assert local[1:].min() > 0.99


def test_q_values_are_running_means_that_ties_share():
    np.testing.assert_allclose(fdr.q_values(np.array([0.3, 0.0, 0.3, 1.0])), [0.2, 0, 0.2, 0.4])
