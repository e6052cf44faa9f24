"""Permutation p-values, and the rates that follow from them."""

import numpy as np
import pytest
from scipy import stats
from sklearn.isotonic import IsotonicRegression

from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.scans import fdr
from ecap_dask.scans.permutations import permutation_p_value
from ecap_dask.settings import Settings


def test_q_values_are_benjamini_and_hochbergs_times_the_null_share():
    p = np.random.default_rng(0).beta(0.3, 1, 200).round(2) + 1e-4
    np.testing.assert_allclose(
        fdr.q_values(p, 0.6), 0.6 * stats.false_discovery_control(p.clip(max=1)), atol=1e-4
    )


def test_local_rates_follow_the_falling_density():
    p = np.sort(np.random.default_rng(1).beta(0.4, 1, 300))
    widths = np.diff(p, prepend=0)
    density = IsotonicRegression(increasing=False).fit_transform(p, 1 / (300 * widths), sample_weight=widths)
    np.testing.assert_allclose(fdr.local_fdr(p, 0.5), np.minimum(0.5 / density, 1), rtol=1e-6)


def test_the_null_share_errs_towards_too_many():
    rng = np.random.default_rng(2)
    assert 0.69 < fdr.null_share(np.append(rng.random(14_000), rng.beta(0.05, 5, 6000))) < 0.74


def p_value(X, y, seed, covariates=None, **settings):
    settings = Settings(seed=seed, max_size=1, lam=0.0, background="none", **settings)
    return permutation_p_value(prepare(from_arrays(X, y, covariates), settings, Runner()), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["log-normal", "mostly zero", "outliers beside covariates"])
def test_null_traits_have_uniform_p_values_among_rare_variants(kind):
    rng = np.random.default_rng(3)
    X, covariates = rng.binomial(2, rng.uniform(0.01, 0.1, 60), (80, 60)), rng.normal(size=(80, 8))
    draw = {
        "log-normal": lambda: np.exp(1.5 * rng.normal(size=80)),
        "mostly zero": lambda: rng.permutation(80) // 72 * rng.exponential(size=80),
        "outliers beside covariates": lambda: 3 * covariates.sum(axis=1) + rng.standard_t(2, 80),
    }[kind]
    p = np.array([p_value(X, draw(), seed, covariates) for seed in range(100)])
    # A uniform p-value fails either bound once in a thousand runs.
    assert (p <= 0.05).sum() <= 13 and 0.4 < p.mean() < 0.62


def test_one_variant_gets_the_p_value_of_its_t_test_and_a_strong_one_goes_beyond_the_permutations():
    rng = np.random.default_rng(4)
    x, noise = rng.normal(size=(2, 200))
    noise -= np.polyval(np.polyfit(x, noise, 1), x)
    weak, strong = 0.11 * x + noise, 0.6 * x + noise
    mean = np.mean([p_value(x[:, None], weak, seed) for seed in range(20)])
    assert mean == pytest.approx(stats.pearsonr(x, weak).pvalue, rel=0.25)
    assert stats.pearsonr(x, strong).pvalue < p_value(x[:, None], strong, 0) < 1e-7


def test_screening_and_a_small_memory_do_not_change_the_p_value():
    rng = np.random.default_rng(5)
    X, y = rng.normal(size=(60, 900)), rng.normal(size=60)
    assert p_value(X, y, 0) == p_value(X, y, 0, screen=20) == p_value(X, y, 0, memory="300kB")
