"""Permutation p-values, and the rates that follow from them."""

import numpy as np
import pytest
from scipy import stats
from sklearn.isotonic import IsotonicRegression

from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.scans import fdr, permutations
from ecap_dask.scans.permutations import permutation_p_value
from ecap_dask.settings import Settings


def test_q_values_are_benjamini_and_hochbergs_times_the_null_share_and_never_under_the_p_value():
    p = np.random.default_rng(0).beta(0.3, 1, 200).round(2) + 1e-4
    plain = 0.6 * stats.false_discovery_control(p.clip(max=1))
    assert (plain < p).any() and (plain > p).any()
    np.testing.assert_allclose(fdr.q_values(p, 0.6), np.maximum(plain, p.clip(max=1)), atol=1e-4)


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


@pytest.mark.parametrize(("skewed", "effect", "expected"), [(False, 1, 63), (True, 3, 1023), (False, 0, 63)])
def test_only_normal_errors_let_a_strong_trait_stop_early(monkeypatch, skewed, effect, expected):
    rng, counts, orders = np.random.default_rng(6), [], permutations._orders
    monkeypatch.setattr(permutations, "_orders", lambda n, count: counts.append(count) or orders(n, count))
    X, noise = rng.normal(size=(400, 20)), rng.normal(size=400)
    noise -= X @ np.linalg.lstsq(X, noise, rcond=None)[0]  # so that every permutation beats a null trait
    p = p_value(X, effect * X[:, 0] + (np.exp(1.5 * noise) if skewed else noise), 0, errors="normal")
    assert sum(counts) == expected and (p < 1e-5) == (effect > 0)


def test_an_outlier_that_meets_a_singleton_gets_the_chance_of_that_meeting():
    """Its factor is far beyond most permutations', yet 5 of 500 samples would have given it."""
    y = np.random.default_rng(7).normal(size=500)
    y[0] = 15
    p = np.array([p_value(np.eye(500)[:, :5], y, seed) for seed in range(10)])
    assert p.min() > 0.002 and p.mean() == pytest.approx(0.01, rel=0.5)


def test_screening_and_a_small_memory_do_not_change_the_p_value():
    rng = np.random.default_rng(5)
    X, y = rng.normal(size=(60, 900)), rng.normal(size=60)
    assert p_value(X, y, 0) == p_value(X, y, 0, screen=20) == p_value(X, y, 0, memory="300kB")
