"""The background and sample weights, against generalised least squares in dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.datasets import hidden_factors
from ecap_dask import EcapError, ECAPRegressor, load_result
from ecap_dask.data.dataset import from_arrays
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.data.matrix.store_writer import write_store
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.fit import fit
from ecap_dask.settings import Settings
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(X, y, covariates=None, weights=None, kinship=None, **settings):
    dataset = replace(from_arrays(X, y, covariates), weights=weights, kinship=kinship)
    return fit(dataset, Settings(seed=0, **settings), Runner())


def families(seed, n=200, p=600):
    """Twenty families, one marker of large effect, and many of small effect."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20, p))[np.arange(n) % 20] + 0.7 * rng.normal(size=(n, p))
    return X, 1.2 * X[:, 7] + X @ rng.normal(0, 1.2 / np.sqrt(p), p) + 0.7 * rng.normal(size=n)


@pytest.mark.parametrize("sigma2", [None, 1.5])
def test_the_posterior_of_models_and_of_h_equals_enumeration(sigma2):
    rng = np.random.default_rng(0)
    X, y = reference.correlated_data(1, p=8)
    (X, covariates), factors, weights = (
        (X[:, :7], X[:, 7:]),
        rng.normal(size=(40, 6)) + 1,
        rng.uniform(0.3, 3, 40),
    )
    kinship, y = factors @ factors.T, y + factors @ rng.normal(0, 0.12, 6)
    result = fitted(X, y, covariates, weights, kinship, eta=0, g=30.0, sigma2=sigma2)
    scale = 38 / np.square((reference.standardised(factors, y, covariates)[0] * factors).sum(axis=0)).sum()
    models, shares, log_joint = reference.all_models(7, 7), np.array(result.background_evidence.grid), []
    for h in shares:
        *data, log_det = reference.whitened(
            X, y, h * scale * kinship + (1 - h) * np.diag(1 / weights / np.mean(1 / weights)), covariates
        )
        total = sigma2 and sigma2 / (1 - h)
        constant = -0.999 / 2 * (log_det + (38 * np.log(total) if total else 0)) + np.log(
            0.8 / (len(shares) - 1) if h else 0.2
        )
        marginals = logsumexp(
            reference.log_marginals(*data, models, reference.LAMBDAS, sigma2=total, g=30.0), axis=1
        )
        log_joint.append(constant + marginals + reference.log_priors_by_eta(data[0], models, [0])[:, 0])
    truth = softmax(log_joint).sum(axis=1)
    assert 0.02 < truth[0] < 0.98
    np.testing.assert_allclose(
        result.features["pip"],
        reference.inclusion_probabilities(models, logsumexp(log_joint, axis=0), 7),
        atol=1e-6,
    )
    np.testing.assert_allclose(result.background_evidence.probabilities, truth, atol=1e-6)
    assert result.background == pytest.approx(truth @ shares)
    assert result.background_evidence.log_bayes_factor == pytest.approx(
        np.log((1 / truth[0] - 1) / 4), abs=1e-4
    )


@pytest.mark.parametrize("source", ["markers", "kinship", "weights alone"])
def test_predictions_and_intervals_equal_universal_kriging(source):
    rng, n, h = np.random.default_rng(1), 50, 0.0 if source == "weights alone" else 0.6
    X, covariate, weights = (
        rng.normal(size=(n + 4, 30)),
        rng.normal(size=(n + 4, 1)),
        rng.uniform(0.5, 6, n + 4),
    )
    y, forced = (
        4 * X[:, 2] + covariate[:, 0] + X @ rng.normal(0, 0.1, 30) + rng.normal(size=n + 4),
        np.column_stack([np.ones(n + 4), covariate]),
    )
    factors = rng.normal(size=(n + 4, 70)) + 0.5 if source == "kinship" else X
    left = factors - forced @ np.linalg.lstsq(forced[:n], factors[:n])[0]
    if source != "kinship":
        factors = left = left / np.linalg.norm(left[:n], axis=0)
    kinship = factors @ factors.T
    given = kinship[:n, :n] if source == "kinship" else None
    # With so large a g, the coefficient has a flat prior.
    result = fitted(
        X[:n], y[:n], covariate[:n], weights[:n], given, background=h, g=1e9, alpha=1.0, prediction="selected"
    )
    assert result.selected == ["x2"]

    V = h * kinship * (n - 2) / (left[:n] ** 2).sum() + (1 - h) * np.diag(
        1 / weights / np.mean(1 / weights[:n])
    )
    design, inverse = np.column_stack([forced, X[:, 2]]), np.linalg.inv(V[:n, :n])
    spread = np.linalg.inv(design[:n].T @ inverse @ design[:n])
    coef = spread @ design[:n].T @ inverse @ y[:n]
    residuals, gain = y[:n] - design[:n] @ coef, V[n:, :n] @ inverse
    mean, adjusted = design[n:] @ coef + gain @ residuals, design[n:] - gain @ design[:n]
    variance = (
        np.diag(V[n:, n:] - gain @ V[:n, n:] + adjusted @ spread @ adjusted.T)
        * (residuals @ inverse @ residuals)
        / (n - 2)
    )

    predictor, new = result.predictors["selected"], (kinship[n:, :n], kinship.diagonal()[n:])
    inputs = X[n:, predictor.columns], covariate[n:]
    np.testing.assert_allclose(predictor.predict(*inputs, new), mean, atol=1e-5)
    np.testing.assert_allclose(
        predictor.interval(*inputs, 0.9, new, weights[n:]).T,
        stats.t.interval(0.9, n - 2, mean, np.sqrt(variance)),
        atol=5e-3,
    )
    assert result.features["coef_selected"][2] == pytest.approx(coef[2])
    trained = predictor.predict(
        X[:n, predictor.columns], covariate[:n], (kinship[:n, :n], kinship.diagonal()[:n])
    )
    np.testing.assert_allclose(result.samples["fitted"], trained, atol=1e-6)


@pytest.mark.slow
def test_relatives_give_a_background_and_no_false_sets(tmp_path):
    found, without = [], []
    for seed in range(3):
        X, y = families(seed)
        model = ECAPRegressor(random_state=0).fit(X, y)
        assert model.background_ > 0.3 and model.result_.background_evidence.log_bayes_factor > 0
        found += [members.tolist() for members in model.credible_sets_]
        without += ECAPRegressor(random_state=0, background="none").fit(X, y).selected_.tolist()
    assert found == [[7]] * 3 and len(without) > 3
    np.testing.assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_)
    assert sum(model.result_.variance_shares.values()) == pytest.approx(1)
    model.result_.save(tmp_path)
    assert load_result(tmp_path).predict(X).equals(model.result_.predict(X))


def test_rounds_give_the_background_that_memory_gives():
    X, y = families(3, p=3000)
    whole, rounds = fitted(X, y), fitted(X, y, memory="3MB")
    assert rounds.diagnostics.out_of_core and rounds.selected == whole.selected == ["x7"]
    assert rounds.background == pytest.approx(whole.background, abs=0.05)
    assert np.corrcoef(rounds.features["coef_background"], whole.features["coef_background"])[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("constant", [100, 60_000], ids=["kept", "too few are usable"])
def test_a_wide_store_gets_the_background_of_its_array(tmp_path, constant):
    """Its first pass keeps the kinship's columns."""
    rng = np.random.default_rng(0)
    X = rng.integers(-3, 4, (24, 125_000), np.int8)
    X[:, rng.choice(X.shape[1], constant, replace=False)] = 1
    y = rng.normal(size=24)
    write_store(ArrayMatrix(X), tmp_path / "X.zarr")
    settings = {"background": 0.5, "n_chains": 1, "max_size": 1, "screen": 20, "eta": 0.0}
    stored, held = (fitted(source, y, **settings) for source in (tmp_path / "X.zarr", X))
    assert 29_000 < np.count_nonzero(stored.features["coef_background"]) <= 30_020
    assert np.allclose(stored.features["coef"], held.features["coef"], rtol=1e-9, atol=1e-15)


@pytest.mark.slow
def test_intervals_cover_a_dense_signal():
    covered = []
    for seed in range(8):
        X, y = hidden_factors(np.random.default_rng(seed), 250, 1500)
        lower, upper = (
            ECAPRegressor(random_state=0, n_chains=8).fit(X[:50], y[:50]).predict_interval(X[50:]).T
        )
        covered.append(np.mean((lower < y[50:]) & (y[50:] < upper)))
    assert np.mean(covered) > 0.9 and min(covered) > 0.75


def test_a_kinship_is_never_ignored():
    X, y = families(4, n=60, p=150)
    assert fitted(X, y, kinship=X @ X.T, preset="paper", n_chains=2).background > 0
    with pytest.raises(EcapError, match="switched off"):
        fitted(X, y, kinship=X @ X.T, background="none")
