"""Whole fits against enumeration and dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from ecap_dask import ECAPRegressor, log_posterior, simulate
from ecap_dask.pipeline.stages import eta
from ecap_dask.results.answer import eta_in_words
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Models at the size cap")


def fit(X, y, covariates=None, **settings):
    return ECAPRegressor(**{"random_state": 0, **settings}).fit(X, y, covariates)


def dense_posterior(Z, r, dof, model, lam, phi, g):
    """The paper's Section 6 with the power α: mean, scale matrix and σ²."""
    gram, xy = Z[:, model].T @ Z[:, model], Z[:, model].T @ r
    d, vectors = np.linalg.eigh(gram)
    precision = (vectors * d**-lam) @ vectors.T / (g * (1 / d).sum() / (d**lam).sum()) if model else gram
    centre, inverse = phi * np.linalg.solve(gram, xy), np.linalg.inv(0.999 * gram + precision)
    mean = inverse @ (0.999 * xy + precision @ centre)
    sigma2 = (
        ((r - Z[:, model] @ mean) ** 2).sum() + (mean - centre) @ precision @ (mean - centre) / 0.999
    ) / dof
    return mean, sigma2 * inverse, sigma2


@pytest.mark.parametrize(("sigma2", "copies"), [(None, False), (1.3, False), (None, True)])
def test_inclusion_probabilities_and_the_map_model_equal_enumeration(sigma2, copies):
    X, y = reference.correlated_data(1, p=8)
    if copies:
        X[:, 6], X[:, 7] = 5 - 2 * X[:, 0], X[:, 0]
    models = [m for m in reference.all_models(8, 8) if not copies or len({0, 6, 7} & set(m)) < 2]
    scores = [
        reference.score(*reference.standardised(X, y), m, 0.5, 0.3, sigma2, "averaged", 0.2, 2)
        for m in models
    ]
    found = fit(X, y, eta="paper", lam=0.5, phi=0.3, sigma2=sigma2, a=0.2, c=2, rule="map")
    np.testing.assert_allclose(
        found.inclusion_probabilities_, reference.inclusion_probabilities(models, scores, 8), atol=1e-6
    )
    assert scores[models.index(found.selected_.tolist())] == pytest.approx(max(scores))


@pytest.mark.parametrize("eta", ["auto", 6.0, -4.0, 0])
def test_the_default_posterior_equals_enumeration(eta):
    X, y = reference.correlated_data(6, n=60, p=20, rho=0.85, coef=(1.0, 1.0, 1.0))
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(20, 3)
    etas = reference.ETAS if eta == "auto" else np.array([eta])
    log_prior = reference.log_priors_by_eta(Z, models, etas) + np.log(np.where(etas == 0, 14, 1))
    log_joint = (
        reference.log_marginals(Z, r, dof, models, reference.LAMBDAS, g=40.0)[:, :, None] + log_prior[:, None]
    )
    truth, found = softmax(log_joint), fit(X, y, eta=eta, g=40.0, max_size=3)
    pips = reference.inclusion_probabilities(models, logsumexp(log_joint, axis=(1, 2)), 20)
    np.testing.assert_allclose(found.inclusion_probabilities_, pips, atol=0.03 if eta else 1e-6)
    assert found.lambda_ == pytest.approx(truth.sum(axis=(0, 2)) @ reference.LAMBDAS, abs=0.05)
    assert found.eta_ == pytest.approx(truth.sum(axis=(0, 1)) @ etas, abs=0.3)
    if eta == "auto":
        by_eta = truth.sum(axis=(0, 1))
        assert found.result_.eta_evidence.log_bayes_factor == pytest.approx(
            np.log(1 / by_eta[etas == 0][0] - 1), abs=0.15
        )


@pytest.mark.parametrize(("case", "finding"), [(2, "more"), (3, "less")])
def test_the_report_says_what_eta_means(case, finding):
    assert f"are {finding} correlated than chance" in eta_in_words(fit(*simulate(case, 0)[:2]).result_)


def test_the_evidence_for_any_effect_equals_enumeration():
    X, y = reference.correlated_data(7, p=6, coef=(0.3,))
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(6, 6)
    log_prior = reference.log_priors_by_eta(Z, models, [0])[:, 0]
    scores = logsumexp(reference.log_marginals(Z, r, dof, models, reference.LAMBDAS), axis=1) + log_prior
    result = fit(X, y, eta=0).result_
    assert result.probability_of_any_effect == pytest.approx(1 - softmax(scores)[0], abs=1e-5)
    assert result.log_bayes_factor == pytest.approx(
        logsumexp(scores[1:]) - scores[0] - logsumexp(log_prior[1:]), abs=1e-4
    )


@pytest.mark.slow
def test_eta_adapts_through_a_sketch_as_it_does_on_all_samples(monkeypatch):
    X, y, beta = simulate(1, 0, n=1500, p=300)
    y = y - (1 - (100 / 1500) ** 0.5) * X @ beta
    whole = fit(X, y).result_
    monkeypatch.setattr(eta, "MOST_CELLS", 300 * 300)
    sketched = fit(X, y).result_
    assert whole.eta > 5 and sketched.eta == pytest.approx(whole.eta, rel=0.2)
    np.testing.assert_allclose(sketched.features["pip"], whole.features["pip"], atol=0.1)


@pytest.mark.slow
def test_a_given_eta_is_used_out_of_core_and_auto_says_that_it_steps_aside():
    X, y, _ = simulate(2, 0, p=1500)
    whole, rounds = (fit(X, y, eta=4.0, memory=memory).result_ for memory in ("1GB", "2MB"))
    assert rounds.diagnostics.out_of_core and rounds.eta == 4
    assert rounds.models["features"][0] == whole.models["features"][0]
    assert rounds.models["log_posterior"][0] == pytest.approx(whole.models["log_posterior"][0], abs=1.5)
    aside = fit(X, y, memory="2MB").result_
    assert aside.eta == 0 and "did not adapt to correlation" in aside.notices[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "screen"), [(10, None), (20, None), (2000, 20)])
def test_noise_stays_empty_among_few_or_screened_features(p, screen):
    data = (np.random.default_rng(seed).normal(size=(60, p + 1)) for seed in range(60))
    # At the documented rates of up to 0.02 a fit, more than four in 60 fits has a chance under 1%.
    assert sum(len(fit(each[:, 1:], each[:, 0], screen=screen, n_chains=8).selected_) for each in data) <= 4


@pytest.mark.slow
def test_a_search_too_large_to_enumerate_inside_comes_close_to_enumeration():
    X, y = reference.correlated_data(2, n=60, p=40, coef=(2.0, -0.7, 0.4))
    data, models = reference.standardised(X, y), reference.all_models(40, 3)
    models += [[0, *(j + 1 for j in rest)] for rest in reference.all_models(39, 3) if len(rest) == 3]
    scores = [reference.score(*data, model, 0.0, 0.3, None, g=60.0) for model in models]
    found = fit(X, y, eta=0, lam=0.0, phi=0.3, g=60.0, a=0.05, max_size=4).inclusion_probabilities_
    assert found[0] > 0.999  # so models of four without it can be left out
    np.testing.assert_allclose(found, reference.inclusion_probabilities(models, scores, 40), atol=0.01)


def test_the_lambda_curve_equals_enumeration():
    X, y = reference.correlated_data(3, p=12, coef=(1.0, 0.8, 0.6))
    result = fit(X, y, eta="paper", phi=0.3, g=25.0, a=0.05, max_size=4).result_
    (Z, r, dof), models, curve = (
        reference.standardised(X, y),
        reference.all_models(12, 4),
        result.lambda_curve,
    )
    exact = np.array(
        [
            logsumexp([reference.score(Z, r, dof, model, lam, 0.3, None, g=25.0) for model in models])
            - logsumexp([reference.log_prior(Z, model, lam) for model in models])
            for lam in curve.grid
        ]
    )
    gap = curve.log_marginal - exact
    assert np.ptp(exact) > 1 and np.ptp(gap) < 0.05
    assert result.lam == pytest.approx(softmax(exact) @ curve.grid, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("case", [2, 3, 5])
def test_lambda_barely_depends_on_the_seed(case):
    X, y, _ = simulate(case, 0)
    assert np.std([fit(X, y, n_chains=2, random_state=seed).lambda_ for seed in range(4)]) < 0.25


@pytest.mark.parametrize("prediction", ["average", "selected"])
def test_coefficients_and_intervals_equal_the_dense_posterior(prediction):
    X, y = reference.correlated_data(4, n=50, p=7)
    X, forced = X[:, :6], np.column_stack([np.ones(50), X[:, 6]])
    found = fit(
        X[:45], y[:45], forced[:45, 1:], eta="paper", lam=1.0, phi=0.3, g=20.0, a=0.05, prediction=prediction
    )
    Z, r, dof = reference.standardised(X[:45], y[:45], forced[:45, 1:])
    on_forced = np.linalg.lstsq(forced[:45], np.column_stack([X, y])[:45], rcond=None)[0]
    norms = np.linalg.norm((X - forced @ on_forced[:, :6])[:45], axis=0)
    new = ((X - forced @ on_forced[:, :6]) / norms)[45:]
    leverage = 1 + np.diag(forced[45:] @ np.linalg.inv(forced[:45].T @ forced[:45]) @ forced[45:].T)

    models = reference.all_models(6, 6) if prediction == "average" else [found.selected_.tolist()]
    weights = softmax([reference.score(Z, r, dof, model, 1.0, 0.3, None, g=20.0) for model in models])
    interval = found.predict_interval(X[45:], 0.8, covariates=forced[45:, 1:])
    first = found.result_.features.iloc[0]
    coef, mean, mass, coef_mass = np.zeros(6), 0, 0, 0
    for model, weight in zip(models, weights, strict=True):
        centre, scale, sigma2 = dense_posterior(Z, r, dof, model, 1.0, 0.3, 20.0)
        predicted = forced[45:] @ on_forced[:, 6] + new[:, model] @ centre
        spread = np.sqrt(sigma2 * leverage + np.diag(new[:, model] @ scale @ new[:, model].T))
        coef[model] += weight * centre / norms[model]
        mean, mass = (
            mean + weight * predicted,
            mass + weight * stats.t.cdf(interval.T, 0.999 * dof, predicted, spread),
        )
        upper = first[f"upper_{prediction}"] * norms[0]
        coef_mass += weight * (
            stats.t.cdf(upper, 0.999 * dof, centre[0], scale[0, 0] ** 0.5) if 0 in model else 1
        )
    np.testing.assert_allclose(found.coef_, coef, atol=1e-7)
    np.testing.assert_allclose(found.predict(X[45:], forced[45:, 1:]), mean, atol=1e-6)
    np.testing.assert_allclose(mass.T, [[0.1, 0.9]] * 5, atol=1e-5)
    assert coef_mass == pytest.approx(0.975, abs=1e-5)
    np.testing.assert_allclose(found.result_.samples["fitted"], found.predict(X[:45], forced[:45, 1:]))


@pytest.mark.parametrize("p", [500, 5000])  # the wider one is screened in single precision
def test_listed_models_have_the_scores_of_log_posterior(p):
    X, y, _ = simulate(5, 1, p=p)
    result = fit(X, y, eta="paper", a=0.1, lam=0.7, g=90.0, background="none").result_
    for model in result.models.head(5).itertuples():
        expected = log_posterior(
            X, y, model.features, result.lam, result.phi, None, 90.0, a=result.resolved["a"]
        )
        assert model.log_posterior == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_scale_offset_and_order_change_nothing(preset):
    X, y, _ = simulate(3, 2, p=150)
    rng = np.random.default_rng(0)
    scales, order = 10.0 ** rng.integers(-12, 12, 150) * rng.choice([-1, 1], 150), rng.permutation(150)
    plain, moved = fit(X, y, preset=preset), fit(((X + 1e5) * scales)[:, order], 1e6 - 40 * y, preset=preset)
    np.testing.assert_allclose(
        moved.inclusion_probabilities_, plain.inclusion_probabilities_[order], atol=1e-5
    )
    np.testing.assert_allclose(moved.coef_ * scales[order] / -40, plain.coef_[order], atol=5e-3)
    assert (moved.lambda_, moved.sigma2_) == pytest.approx((plain.lambda_, 1600 * plain.sigma2_), rel=1e-3)


def test_identical_columns_share_one_signal_and_one_set():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (150, 300)).astype(np.int8)
    X[:, 50], X[:, 200] = X[:, 7], 2 - X[:, 7]
    found = fit(X, 2.0 * X[:, 7] + rng.normal(size=150))
    np.testing.assert_array_equal(found.inclusion_probabilities_[[7, 50, 200]], round(1 / 3, 12))
    assert found.credible_sets_[0].tolist() == [7, 50, 200]
    np.testing.assert_allclose(found.coef_[[7, 50, 200]] * [3, 3, -3], 2, atol=0.4)


def test_a_categorical_covariate_equals_its_indicators():
    X, y, _ = simulate(5, 3, p=60)
    batch = pd.DataFrame({"batch": np.resize(["a", "b", "c"], 100)})
    y = y + 10 * (batch["batch"] == "c").to_numpy()
    coded, plain = fit(X, y, batch), fit(X, y, pd.get_dummies(batch).to_numpy(float))
    np.testing.assert_allclose(coded.inclusion_probabilities_, plain.inclusion_probabilities_, atol=1e-8)
    assert coded.result_.covariate_coef["batch[c]"] == pytest.approx(10, abs=1.2)
