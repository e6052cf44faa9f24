"""Whole fits of two classes, against enumeration and integration, and on data that invite false certainty."""

import numpy as np
import pytest
from scipy.special import expit, logit, logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score

from ecap_dask import ECAPClassifier, cross_validate
from ecap_dask.pipeline.splits import draw_splits
from ecap_dask.pipeline.stages import draws, search
from ecap_dask.posterior.weighted import Posterior
from tests import logistic, reference
from tests.logistic import labelled_data

pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Models at the size cap")


def fit(X, y, covariates=None, **settings):
    return ECAPClassifier(**{"random_state": 0, "n_chains": 8, **settings}).fit(X, y, covariates)


def test_the_posterior_equals_enumeration_by_integration():
    X, y = labelled_data(0, p=4, coef=(0.8, -0.5))
    models, Z = reference.all_models(4, 2), logistic.standardised(X)[1]
    exact = [logistic.log_factor(logistic.integral, X, y, model, 1.0, 50.0) for model in models]
    scores = exact + reference.log_priors_by_eta(Z, models, [0])[:, 0]
    found = fit(X, y, lam=1.0, g=50.0, eta=0, max_size=2).inclusion_probabilities_
    np.testing.assert_allclose(found, reference.inclusion_probabilities(models, scores, 4), atol=0.01)


def test_the_search_and_the_markov_chains_equal_enumeration(monkeypatch):
    X, y = labelled_data(1, p=11, rho=0.8, coef=(1.5, 0, 0, -1.0))
    models, Z = reference.all_models(11, 3), logistic.standardised(X)[1]
    exact = [
        [logistic.log_factor(logistic.laplace, X, y, model, lam, 80.0) for lam in reference.LAMBDAS]
        for model in models
    ]
    scores = logsumexp(exact, axis=1) + reference.log_priors_by_eta(Z, models, [0])[:, 0]
    truth, settings = (
        reference.inclusion_probabilities(models, scores, 11),
        {"g": 80.0, "eta": 0, "max_size": 3},
    )
    np.testing.assert_allclose(fit(X, y, **settings).inclusion_probabilities_, truth, atol=0.005)

    # With a record of three models, the chains have to stand for the rest.
    for module in (search, draws):
        monkeypatch.setattr(module, "is_enumerable", lambda *_: False)
    monkeypatch.setattr(draws, "merge", lambda records: records[0])
    of = Posterior.of
    monkeypatch.setattr(Posterior, "of", lambda record, members: of(record.head(3), members))
    sampled = fit(X, y, n_chains=32, **settings)
    assert sampled.result_.diagnostics.outside_record > 0.3
    np.testing.assert_allclose(sampled.inclusion_probabilities_, truth, atol=0.05)


def test_log_odds_ratios_intervals_and_probabilities_equal_the_integrals():
    X, y = labelled_data(2, n=300, p=1, coef=(1.2,))
    age = X[:, 0] + 3 * y + np.random.default_rng(0).normal(50, 6, 300)
    basis, Z = logistic.standardised(X, age)
    root = logistic.prior_root(basis, Z, 0, 400.0)
    points, log_weights = logistic.grid(root, y, count=21)
    raw = np.linalg.lstsq(np.column_stack([np.ones(300), age, X]), root)[0] @ points.T
    weights, found = softmax(log_weights), fit(X, y, age, g=400.0)
    mean = raw @ weights
    spread = np.sqrt((raw - mean[:, None]) ** 2 @ weights)
    estimates = found.intercept_, *found.result_.covariate_coef.values(), *found.coef_
    assert (np.abs(estimates - mean) < 0.2 * spread).all()
    bounds = found.result_.features[["lower_average", "upper_average"]].to_numpy()[0]
    np.testing.assert_allclose(bounds, mean[2] + np.array([-1.96, 1.96]) * spread[2], atol=0.25 * spread[2])
    bounds = found.result_.covariate_table()[["lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(bounds, mean[1] + np.array([-1.96, 1.96]) * spread[1], atol=0.25 * spread[1])
    odds = root @ points.T
    np.testing.assert_allclose(found.predict_proba(X, age)[:, 1], expit(odds) @ weights, atol=0.01)
    centre = odds @ weights
    half = 1.96 * np.sqrt(odds**2 @ weights - centre**2)
    table = found.result_.predict(X, age)
    np.testing.assert_allclose(table[["lower", "upper"]].T, expit([centre - half, centre + half]), atol=0.02)


def test_predictions_lie_between_the_mean_probability_and_the_mean_log_odds_of_rival_models():
    X, y = labelled_data(3, n=200, p=2, rho=0.999, coef=(2.5,))
    found = fit(X, y, max_size=1, eta=0)
    new = X.mean(axis=0) + 3 * X.std(axis=0) * [[1, -1], [-1, 1]]  # where they disagree
    alone = [fit(X[:, [j]], y).predict_proba(new[:, [j]])[:, 1] for j in (0, 1)]
    weights = found.inclusion_probabilities_
    midpoint = (logit(weights @ alone) + weights @ logit(alone)) / 2
    np.testing.assert_allclose(found.predict_proba(new)[:, 1], expit(midpoint), atol=1e-3)
    np.testing.assert_allclose(new @ found.coef_ + found.intercept_, weights @ logit(alone), atol=1e-2)
    np.testing.assert_allclose(found.result_.samples["fitted"], found.predict_proba(X)[:, 1], atol=1e-9)


def test_separation_gives_a_finite_answer_and_says_so():
    X = np.random.default_rng(0).normal(size=(60, 200))
    X[:, 7] += np.sign(X[:, 7])
    found = fit(X, X[:, 7] > 0)
    assert found.selected_.tolist() == [7] and np.sort(found.inclusion_probabilities_)[-2] < 0.05
    assert 0 < found.result_.features["lower_average"][7] < found.result_.features["upper_average"][7] < 10
    assert any("separates the classes" in notice for notice in found.result_.notices)


def test_a_covariate_that_separates_the_classes_leaves_nothing_to_select():
    X = np.random.default_rng(1).normal(size=(60, 100))
    age = np.random.default_rng(2).normal(size=60)
    assert fit(X, age > 0, age).inclusion_probabilities_.max() < 0.2


@pytest.mark.parametrize("background", ["auto", 0.1])
@pytest.mark.parametrize("kind", ["batches", "one class", "forty", "strong", "pairs"])
def test_noise_beside_covariates_gives_nothing(kind, background):
    found = fit(*logistic.beside_covariates(kind, 0, 80, 1000), background=background, n_chains=2)
    assert not found.credible_sets_ and found.inclusion_probabilities_.sum() < 2
    assert (found.result_.features["p_value"] < 0.05).mean() < 0.085


@pytest.mark.parametrize(("size", "tolerance"), [(2, 0.1), (5, 0.5)])
def test_matched_sets_get_the_odds_ratios_of_conditional_logistic_regression(size, tolerance):
    """The tolerance is in standard errors. Column 1 is a covariate."""
    X, y, sets = logistic.matched_sets(0, 150, size)
    coef, errors = logistic.conditional_regression(X[:, :2], y, size)
    result = fit(np.delete(X, 1, axis=1), y, np.column_stack([X[:, 1], sets]), g=4000.0).result_
    feature, covariate = result.features.iloc[0], result.covariate_table().iloc[0]
    found = feature["coef_if_included"], feature["marginal_coef"], covariate["coef"]
    assert (np.abs(found - coef[[0, 0, 1]]) < (0.15 + tolerance) * errors[[0, 0, 1]]).all()
    spreads = feature["sd_if_included"], feature["marginal_se"], covariate["sd"]
    np.testing.assert_allclose(spreads, errors[[0, 0, 1]], rtol=0.1)


def test_under_a_background_odds_ratios_keep_their_scale():
    X, y, pairs = logistic.matched_sets(0, 200, 2, p=120, coef=(0.8,))
    (coef,), (error,) = logistic.conditional_regression(X[:, :1], y, 2)
    assert fit(X, y, pairs, background=0.05).coef_[0] == pytest.approx(coef, abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("cases", [1, 4, 100])
def test_single_carriers_among_the_cases_are_no_finding(cases):
    X = np.hstack([np.eye(200), np.random.default_rng(cases).binomial(2, 0.2, (200, 300))])
    found = fit(X, np.arange(200) < cases)
    # A lone case's own variant separates the classes, which about pays for the search, and no more.
    assert not found.credible_sets_ and found.inclusion_probabilities_.max() < (0.8 if cases == 1 else 0.5)
    assert any("by chance" in notice for notice in found.result_.notices) == (cases < 10)
    assert np.isfinite(found.decision_function(X)).all()


@pytest.mark.slow
def test_rounds_find_a_feature_that_matters_only_beside_another():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1500))
    X[:, 900] = 0.8 * X[:, 3] + 0.6 * X[:, 900]
    y = rng.random(600) < expit(4 * X[:, 3] - 3.2 * X[:, 900] - 1)
    whole, rounds = (fit(X, y, eta=0, memory=memory).result_ for memory in ("1GB", "2MB"))
    assert rounds.diagnostics.out_of_core and abs(rounds.features["correlation"][900]) < 0.06
    assert rounds.models["features"][0] == whole.models["features"][0] == (3, 900)
    assert rounds.models["log_posterior"][0] == pytest.approx(whole.models["log_posterior"][0])


def test_cross_validation_is_stratified_and_scores_as_scikit_learn_does():
    X, y = labelled_data(4, n=100, coef=(2.0,), shift=-2)
    cv = cross_validate(X, np.where(y, "ill", "well"), family="binary", case="ill", folds=5, random_state=0)
    observed, predicted, split = (cv.predictions[name] for name in ("observed", "predicted", "split"))
    assert np.ptp(observed.groupby(split).sum()) <= 1 and observed.sum() == y.sum()
    base = [observed[split != own].mean() for own in split]
    for name, score in {"brier": brier_score_loss, "log_loss": log_loss}.items():
        assert cv.scores[name] == pytest.approx(score(observed, predicted))
        assert cv.scores[f"base_{name}"] == pytest.approx(score(observed, base))
    assert cv.scores["auc"] == pytest.approx(roc_auc_score(observed, predicted))
    assert cv.scores["auc"] > 0.8


@pytest.mark.parametrize("groups", [None, np.arange(120) // 2])
@pytest.mark.parametrize("scheme", [{"folds": 6, "repeats": 5}, {"test_size": 20, "repeats": 30}])
def test_every_split_gets_its_share_of_a_rare_class(groups, scheme):
    is_case = np.arange(120) < 12
    splits, _ = draw_splits(120, 0, groups=groups, is_case=is_case, **scheme)
    assert {(len(test), is_case[test].sum()) for test in splits} == {(20, 2)}
    assert len({test.tobytes() for test in splits}) == 30


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["1GB", "2MB"])
def test_a_fit_with_many_covariates_agrees_with_a_plain_logistic_regression(memory):
    rng = np.random.default_rng(0)
    X, covariates = rng.normal(size=(600, 200)), rng.normal(size=(600, 25))
    X[:, :20] += covariates[:, :20]
    y = rng.logistic(size=600) < X[:, 0] + covariates @ rng.normal(0, 0.3, 25)
    found = fit(X, y, covariates, memory=memory, prediction="selected")
    assert found.selected_.tolist() == [0] and found.result_.diagnostics.out_of_core == (memory == "2MB")
    design = np.column_stack([X[:, 0], covariates])
    plain = LogisticRegression(C=1e4).fit(design, y)
    probability = plain.predict_proba(design)[:, 1]
    assert np.abs(found.predict_proba(X, covariates)[:, 1] - probability).mean() < 0.04
    # The intervals keep the doubt about every covariate.
    design = np.column_stack([np.ones(600), design])
    inverse = np.linalg.inv((design.T * probability * (1 - probability)) @ design)
    table = found.result_.predict(X, covariates)
    widths = (logit(table["upper"]) - logit(table["lower"])) / np.sqrt(
        (design @ inverse * design).sum(axis=1)
    )
    assert widths.median() == pytest.approx(2 * 1.96, rel=0.2)
