"""The logistic score against numerical integration, and against a plain Laplace approximation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import expit, logsumexp, softmax

from ecap_dask.data.dataset import from_arrays
from ecap_dask.families.binary import FAMILY
from ecap_dask.model.columns import pad_rows, standardise
from ecap_dask.model.laplace.ranking import efficient_residuals
from ecap_dask.model.laplace.single import score_tests
from ecap_dask.model.p_values import of_z
from ecap_dask.model.score import marginals
from ecap_dask.model.subsets import stack_models
from ecap_dask.pipeline.presets import make_prior
from ecap_dask.settings import Settings
from tests import logistic
from tests.logistic import averaged_log_factor, integral, labelled_data, laplace, log_factor, matched_sets
from tests.reference import LAMBDAS


def prepared(X, y, covariates=None, **settings):
    settings = Settings(family="binary", **settings)
    response = FAMILY.likelihood.response(from_arrays(X, y, covariates, settings=settings))
    columns = pad_rows(X.T)
    standardise(columns, response.basis)
    return columns, make_prior(settings, response, X.shape[1], None, FAMILY)


def scores(X, y, models, covariates=None, **settings):
    """log m, shape (models, λ)."""
    columns, prior = prepared(X, y, covariates, **settings)
    models = stack_models(np.array([model], np.int32) for model in models)
    return marginals(columns, np.zeros(len(columns)), models, prior).log_joint - prior.log_lam_weights


@pytest.mark.parametrize("model", [[0], [4], [0, 1], [3, 4]])
def test_the_score_is_the_integral(model):
    X, y = labelled_data(0)
    (given,), (averaged,) = scores(X, y, [model], g=60.0), scores(X, y, [model])
    for k in (0, 2, 4):
        assert given[k] == pytest.approx(log_factor(integral, X, y, model, LAMBDAS[k], 60.0), abs=0.05)
        assert averaged[k] == pytest.approx(averaged_log_factor(integral, X, y, model, LAMBDAS[k]), abs=0.05)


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
    (found,) = scores(X, y, [model])
    for k in (0, 2, 4):
        assert found[k] == pytest.approx(averaged_log_factor(integral, X, y, model, LAMBDAS[k]), abs=0.5)


def test_a_single_carrier_is_worth_no_more_than_one_sample():
    X, y = awkward("single carrier")
    assert 0 < scores(X, y, [[0]]).max() < -np.log(y.mean())


@pytest.mark.parametrize("shift", [0.0, -2.5])
def test_one_expansion_gives_the_average_of_a_fit_for_each_g(shift):
    X, y = labelled_data(2, n=150, p=12, rho=0.8, coef=(2.0, -1.0, 0.0, 1.0), shift=shift)
    models = [[5], [0, 1, 3], [7, 2, 9], [0, 1, 2, 3, 8], list(range(11))]
    plain = [[averaged_log_factor(laplace, X, y, model, lam) for lam in LAMBDAS] for model in models]
    np.testing.assert_allclose(scores(X, y, models), plain, atol=0.15)


def test_a_score_depends_on_no_order_no_companion_and_no_choice_of_the_case():
    X, y = labelled_data(3, p=9)
    X[:, 8] = X[:, 0] + X[:, 1]
    together = scores(X, y, [[0, 1, 8], [4, 5, 6], [2, 0, 1], [4, 5, 6], [1, 2, 0]])
    assert (together[0] == -np.inf).all()
    np.testing.assert_array_equal(together[1], together[3])
    np.testing.assert_array_equal(together[2], scores(X, y, [[2, 0, 1]])[0])
    np.testing.assert_allclose(together[2], together[4], atol=1e-8)
    np.testing.assert_allclose(
        together[1:], scores(X, 1 - y, [[4, 5, 6], [2, 0, 1]])[[0, 1, 0, 1]], atol=1e-8
    )


def test_many_samples_do_not_overflow():
    X, y = labelled_data(4, n=20_000, p=2, coef=(0.1,))
    found = scores(X, y, [[0, 1]], lam=0, g=300.0)[0, 0]
    assert found == pytest.approx(log_factor(laplace, X, y, [0, 1], 0, 300.0), abs=0.01)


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
    g=st.sampled_from([None, 30.0]),
)
def test_awkward_data_converge_to_the_value_of_a_plain_optimiser(seed, n, cases, kinds, n_covariates, g):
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
    (found,) = scores(X, y, [model], covariates, g=g)
    assert np.isfinite(found).all() and found.max() <= -prepared(X, y, covariates)[1].likelihood.log_empty
    if g and not n_covariates:
        np.testing.assert_allclose(
            found, [log_factor(laplace, X, y, model, lam, g) for lam in LAMBDAS], atol=0.25
        )


@pytest.mark.parametrize("shift", [0.0, -3.5])
@pytest.mark.parametrize("count", [1, 13])
def test_among_many_samples_covariates_fitted_once_give_nearly_the_score_of_refitting(count, shift):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(2000, count))
    X = rng.binomial(2, expit(covariates[:, np.arange(3) % count] - [0, 1, 4])).astype(float)  # one is rare
    odds = covariates @ rng.normal(0, 0.4, count) + 0.8 * (X[:, 0] - 1) + shift
    y, models = 1.0 * (rng.logistic(size=2000) < odds), [[0], [1], [2], [0, 1]]
    exact = [log_factor(laplace, X, y, model, -1.0, 400.0, covariates) for model in models]
    assert scores(X, y, models, covariates, lam=-1.0, g=400.0)[:, 0] == pytest.approx(exact, rel=0.1, abs=0.5)


@pytest.mark.parametrize("others", [0, 30])
def test_pairs_get_the_conditional_likelihood_whatever_strata_of_one_class_stand_beside_them(others):
    X, y, pairs = matched_sets(0, 50, 2)
    differences = ((X[::2] - X[1::2]) * (2 * y[::2, None] - 1))[:, 0]
    strata = np.append(np.arange(100) // 2, 50 + np.arange(others) * 2 // 3)  # of one or two cases
    X, y = np.vstack([X, np.random.default_rng(0).normal(size=(others, 6))]), np.append(y, np.ones(others))
    pairs = np.eye(strata.max() + 1)[strata, 1:]
    norm = np.linalg.norm(X[:, 0] - pd.Series(X[:, 0]).groupby(strata).transform("mean"))
    coef = np.linspace(-6, 6, 2001) * np.sqrt(40.0) / norm
    likelihoods = logistic.ALPHA * np.log(2 * expit(np.outer(coef, differences))).sum(axis=1)
    exact = logsumexp(likelihoods, b=softmax(-0.5 * (coef * norm) ** 2 / 40.0))
    assert scores(X, y, [[0]], pairs, g=40.0)[0, 0] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("kind", logistic.COVARIATES)
def test_noise_has_uniform_p_values_and_earns_no_evidence(kind):
    small, evidence = [], []
    for seed in range(4):
        X, y, covariates = logistic.beside_covariates(kind, seed, 120, 1500)
        columns, prior = prepared(X, y, covariates, lam=0)
        small.append(of_z(score_tests(prior.likelihood, columns[:, :120]).z) > -np.log10(0.05))
        models = np.arange(1500, dtype=np.int32)[:, None]
        evidence.append(marginals(columns, np.zeros(1500), models, prior).log_joint)
    assert 0.035 < np.mean(small) < 0.06
    # A Bayes factor has a mean of 1 under the null, of which the rare large ones hold much.
    assert np.exp(np.minimum(evidence, np.log(30))).mean() < 0.75
