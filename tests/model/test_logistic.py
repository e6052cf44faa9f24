"""The logistic score against numerical integration, and against a plain Laplace approximation."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import expit

from ecap_dask.families.binary import FAMILY
from ecap_dask.model.columns import pad_rows, project_response, standardise
from ecap_dask.model.logistic.coefficients import efficient_residuals
from ecap_dask.model.score import marginals
from ecap_dask.model.subsets import stack_models
from ecap_dask.pipeline.presets import make_prior
from ecap_dask.settings import Settings
from tests import logistic
from tests.logistic import integral, labelled_data, laplace, log_factor
from tests.reference import LAMBDAS


def prepared(X, y, covariates=None, **settings):
    response = project_response(y, np.empty((len(y), 0)) if covariates is None else covariates)
    columns = pad_rows(X.T)
    standardise(columns, response.basis)
    return columns, make_prior(Settings(family="binary", **settings), response, X.shape[1], None, FAMILY)


def scores(X, y, models, covariates=None, **settings):
    """log m and g, each of shape (models, λ)."""
    columns, prior = prepared(X, y, covariates, **settings)
    models = stack_models(np.array([model], np.int32) for model in models)
    found = marginals(columns, np.zeros(len(columns)), models, prior)
    return found.log_joint - prior.log_lam_weights, found.g


@pytest.mark.parametrize("model", [[0], [4], [0, 1], [3, 4]])
@pytest.mark.parametrize("g", [None, 60.0])
def test_the_score_is_the_integral(model, g):
    X, y = labelled_data(0)
    (found,), (used,) = scores(X, y, [model], g=g)
    for k in (0, 2, 4):
        assert found[k] == pytest.approx(log_factor(integral, X, y, model, LAMBDAS[k], used[k]), abs=0.05)


def awkward(name):
    X, y = labelled_data(1, n=60)
    if name == "separation":
        y = (X[:, 0] > np.median(X[:, 0])).astype(float)
    else:
        y = (X[:, 0] + 3 * X[:, 5] >= np.sort(X[:, 0] + 3 * X[:, 5])[-3]).astype(float)
    if name == "single carrier":
        X[:, 0] = np.arange(60) == y.argmax()
    return X, y


@pytest.mark.parametrize("name", ["separation", "rare class", "single carrier"])
@pytest.mark.parametrize("model", [[0], [0, 1]])
def test_the_score_stays_near_the_integral_where_the_likelihood_has_no_maximum(name, model):
    X, y = awkward(name)
    (found,), (used,) = scores(X, y, [model])
    for k in (0, 2, 4):
        assert found[k] == pytest.approx(log_factor(integral, X, y, model, LAMBDAS[k], used[k]), abs=0.5)


def test_a_single_carrier_is_worth_no_more_than_one_sample():
    X, y = awkward("single carrier")
    assert 0 < scores(X, y, [[0]])[0].max() < -np.log(y.mean())


@pytest.mark.parametrize("shift", [0.0, -2.5])
def test_larger_models_with_covariates_have_the_best_g_and_its_laplace_value(shift):
    X, y = labelled_data(2, n=150, p=12, rho=0.8, coef=(2.0, -1.0, 0.0, 1.0), shift=shift)
    covariates = np.column_stack([X[:, 3] + np.random.default_rng(0).normal(size=150), np.arange(150) % 2])
    models = [[5], [0, 1, 3], [7, 2, 9], [0, 1, 2, 3, 8], list(range(11))]
    for model, found, used in zip(models, *scores(X, y, models, covariates), strict=True):
        for value, lam, g in zip(found, LAMBDAS, used, strict=True):
            at, *beside = (log_factor(laplace, X, y, model, lam, g * f, covariates) for f in (1, 0.6, 1.6))
            assert value == pytest.approx(at, abs=0.03)
            assert value > max(beside) - 0.15


def test_a_score_depends_on_no_order_no_companion_and_no_choice_of_the_case():
    X, y = labelled_data(3, p=9)
    X[:, 8] = X[:, 0] + X[:, 1]
    together = scores(X, y, [[0, 1, 8], [4, 5, 6], [2, 0, 1], [4, 5, 6], [1, 2, 0]])[0]
    assert (together[0] == -np.inf).all()
    np.testing.assert_array_equal(together[1], together[3])
    np.testing.assert_array_equal(together[2], scores(X, y, [[2, 0, 1]])[0][0])
    np.testing.assert_allclose(together[2], together[4], atol=1e-8)
    np.testing.assert_allclose(
        together[1:], scores(X, 1 - y, [[4, 5, 6], [2, 0, 1]])[0][[0, 1, 0, 1]], atol=1e-8
    )


def test_many_samples_do_not_overflow():
    X, y = labelled_data(4, n=20_000, p=2, coef=(0.1,))
    assert scores(X, y, [[0, 1]], lam=0, g=300.0)[0][0, 0] == pytest.approx(
        log_factor(laplace, X, y, [0, 1], 0, 300.0), abs=0.01
    )


@pytest.mark.slow
def test_additions_are_ranked_by_the_score_test():
    X, y = labelled_data(5, n=600, coef=(1.5, -1.0, 0.5))
    columns, prior = prepared(X, y)
    design = np.column_stack([np.ones(600), X[:, :2]])
    wide = 1e3 * np.linalg.qr(design)[0] * np.sqrt(600)
    residuals = y - expit(wide @ logistic.mode(wide, y)[0])  # at the maximum of the likelihood
    found = columns @ efficient_residuals(prior.likelihood, columns[:2])
    np.testing.assert_allclose(found, columns[:, :600] @ residuals, atol=0.02)


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([40, 300, 1000]),
    cases=st.sampled_from([2, 5, 10, 20]),
    kinds=st.lists(st.sampled_from(["singleton", "rare", "common", "separating"]), min_size=1, max_size=5),
    n_covariates=st.sampled_from([0, 0, 2, 12]),
    g=st.sampled_from([None, None, 30.0]),
)
def test_awkward_data_get_the_value_of_a_plain_safeguarded_optimiser(seed, n, cases, kinds, n_covariates, g):
    rng, y = np.random.default_rng(seed), (np.arange(n) < cases).astype(float)
    columns = {
        "singleton": lambda: np.arange(n) == rng.integers(2 * cases),
        "rare": lambda: np.isin(np.arange(n), [rng.integers(cases), *rng.integers(n, size=rng.integers(5))]),
        "common": lambda: rng.binomial(2, 0.3, n),
        "separating": lambda: y + rng.uniform(0, 0.9, n),
    }
    X = np.column_stack([columns[kind]() for kind in kinds]).astype(float)
    covariates = rng.normal(size=(n, n_covariates)) + y[:, None] * rng.choice([0, 1, 3])
    model = list(range(len(kinds)))
    assume(np.linalg.cond(logistic.standardised(X, covariates)[1]) < 1e3)
    (found,), (used,) = scores(X, y, [model], covariates, g=g)
    plain = [log_factor(laplace, X, y, model, *pair, covariates) for pair in zip(LAMBDAS, used, strict=True)]
    np.testing.assert_allclose(found, plain, atol=0.25)
    assert found.max() <= -prepared(X, y, covariates)[1].likelihood.log_empty


@pytest.mark.parametrize("shift", [0.0, -3.5])
@pytest.mark.parametrize(("count", "tolerance"), [(12, 0.002), (13, 0.1)])
def test_many_covariates_fitted_once_give_nearly_the_exact_score(count, tolerance, shift):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(2000, count))
    X = rng.binomial(2, expit(covariates[:, :3] - [0, 1, 4])).astype(float)  # confounded, and one is rare
    odds = covariates @ rng.normal(0, 0.4, count) + 0.8 * (X[:, 0] - 1) + shift
    y, models = 1.0 * (rng.logistic(size=2000) < odds), [[0], [1], [2], [0, 1]]
    for model, (found,), (g,) in zip(models, *scores(X, y, models, covariates, lam=-1.0), strict=True):
        exact = log_factor(laplace, X, y, model, -1.0, g, covariates)
        assert found == pytest.approx(exact, rel=tolerance, abs=max(5 * tolerance, 0.03))
