"""Averages when the record lists only a part of the posterior."""

import numpy as np
import pytest
from scipy.special import softmax

from benchmarks.datasets import hidden_factors
from ecap_dask import ECAPRegressor, simulate
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.inference.local_search import rescore
from ecap_dask.model.subsets import EMPTY_MODEL, stack_models
from ecap_dask.pipeline.fit import prepare
from ecap_dask.pipeline.stages import draws
from ecap_dask.pipeline.stages.search import search_near
from ecap_dask.pipeline.stages.summary import summarise
from ecap_dask.posterior.records import Record
from ecap_dask.settings import Settings
from tests import reference
from tests.pipeline.test_posterior import dense_posterior

pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Models at the size cap")


def factor_data(seed, n):
    return hidden_factors(np.random.default_rng(seed), n, 1500)


@pytest.mark.parametrize("seed", range(3))
def test_draws_restore_the_enumerated_mean_to_a_record_of_one_model(seed):
    X, y = reference.correlated_data(seed, n=30, p=48, rho=0.8, coef=(0.4, 0.4, 0.4, 0.4))
    settings = Settings(seed=seed, lam=0.0, phi=0.3, g=30.0, max_size=3)
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(48, 3)
    weights = softmax([reference.score(Z, r, dof, model, 0.0, 0.3, None, g=30.0) for model in models])
    truth = sum(
        weight * Z[:, model] @ dense_posterior(Z, r, dof, model, 0.0, 0.3, 30.0)[0]
        for model, weight in zip(models, weights, strict=True)
        if weight > 1e-7
    )
    target = prepare(from_arrays(X, y), settings, Runner()).target
    space, poor = target.problem.space, np.array([[20, 30, 40]], np.int32)
    record = rescore(space, target.prior, space.to_groups(poor))
    unlisted = draws.draw_unlisted(target, record, Runner())
    fitted = r - summarise(target, settings, unlisted, record)["average/residuals"]
    assert len(unlisted.models) * unlisted.weight == pytest.approx(1, abs=0.01)
    assert np.linalg.norm(fitted - truth) < 0.15 * np.linalg.norm(truth)


def test_sampling_stops_early_when_the_record_holds_the_posterior():
    X, y, _ = simulate(4, 0)
    stages = []
    target = prepare(from_arrays(X, y), Settings(seed=0), Runner()).target
    record = search_near(target, stack_models([EMPTY_MODEL, np.arange(5)[None]]), Runner()).record
    draws.draw_unlisted(target, record, Runner(progress=lambda *step: stages.append(step)))
    assert stages[-1] == ("Draws", 2, 2)
    assert len(stages) == 3


def test_a_diffuse_signal_is_predicted_better_than_by_the_record_alone(monkeypatch):
    def errors():
        for seed in range(4):
            X, y = factor_data(seed, 350)
            model = ECAPRegressor(random_state=0).fit(X[:50], y[:50])
            yield np.mean((model.predict(X[50:]) - y[50:]) ** 2)

    with_draws = sum(errors())
    monkeypatch.setattr(draws, "is_enumerable", lambda *_: True)
    assert with_draws < 0.85 * sum(errors())


@pytest.mark.parametrize(
    ("gap", "finders", "start"),
    [
        (6, [1, 2], [3]),  # one half alone found the best model
        (6, [3, 2], [3, 9]),
        (12, [1, 2], [3, 9]),  # too far ahead to be luck
        (1, [3, 3], [3]),
        (6, [1, 1], [3]),  # the other half has no model
    ],
)
def test_draws_start_from_what_the_search_agrees_on(gap, finders, start):
    record = Record(np.array([[3, 9], [3, 5]], np.int32), np.array([30.0, 30 - gap]), np.uint8(finders))
    assert draws._sure_features(record).tolist() == start


def test_predictive_intervals_cover_when_chains_end_in_different_overfitted_models():
    covered = []
    for seed in range(24):
        X, y = factor_data(seed, 250)
        lower, upper = ECAPRegressor(random_state=0).fit(X[:50], y[:50]).predict_interval(X[50:]).T
        covered.append(np.mean((lower < y[50:]) & (y[50:] < upper)))
    assert np.mean(covered) > 0.92


def test_draws_depend_on_neither_the_order_of_the_columns_nor_the_threads():
    X, y = factor_data(0, 50)
    order = np.random.default_rng(1).permutation(X.shape[1])
    plain = ECAPRegressor(random_state=0).fit(X, y)
    shuffled = ECAPRegressor(random_state=0, n_jobs=2).fit(X[:, order], y)
    np.testing.assert_allclose(shuffled.coef_, plain.coef_[order], atol=1e-9)
