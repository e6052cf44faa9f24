"""Missing cells of X are filled from correlated columns, the same way wherever X is read."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.trust_sources import people
from ecap_dask import ECAPRegressor, convert, cross_validate, load_result, scan, screen
from ecap_dask.data.derived import fills, neighbours
from ecap_dask.data.derived.conditional import complete
from ecap_dask.data.derived.neighbours import Search
from ecap_dask.data.formats.sources import as_matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NONE = np.zeros(0, np.int64)


def filled(X):
    fills.fill_in_place(X := X.astype(float))
    return X


def error_left(X, truth):
    """The squared error in the gaps, over that of the column's mean."""
    gaps, means = np.isnan(X), np.nanmean(X, axis=0)
    found = np.where(np.isnan(own := filled(X)), means, own)
    return ((found - truth)[gaps] ** 2).sum() / ((means - truth)[gaps] ** 2).sum()


def with_gaps(X, rng, rate=0.1):
    return np.where(rng.random(X.shape) < rate, np.nan, X)


@pytest.fixture(scope="module")
def locus():
    """v0 is causal, and lacks a fifth of its calls. Its proxies v1 to v3 are complete, and far from it."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.4, (400, 60)).astype(float)
    for j in (20, 40, 59):
        X[:, j] = np.where(rng.random(400) < 0.03, X[:, j], X[:, 0])
    names = np.array([f"n{j}" for j in range(60)], object)
    names[[0, 20, 40, 59]] = "v0", "v1", "v2", "v3"
    whole = pd.DataFrame(X, columns=names)
    gappy = whole.assign(v0=with_gaps(X[:, 0], rng, 0.2))
    return whole, gappy, 2 * X[:, 0] + rng.normal(size=400)


def test_a_gap_gets_its_conditional_mean_and_variance():
    rng = np.random.default_rng(0)
    covariance, case = np.cov(rng.normal(size=(5, 9))), rng.normal(size=5).astype(np.float32)
    gone, kept = [0, 2, 3], [1, 4]
    slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[np.ix_(kept, gone)]).T
    expected, cases = case.astype(float), case[None].copy()
    expected[gone], cases[0, gone] = slopes @ case[kept], np.nan
    products = np.outer(expected, expected)
    products[np.ix_(gone, gone)] += covariance[np.ix_(gone, gone)] - slopes @ covariance[np.ix_(kept, gone)]
    sums = complete(cases, np.zeros(1, np.int64), np.linalg.inv(covariance)[None], sum_up=True)
    np.testing.assert_allclose(cases[0], expected, rtol=1e-5)
    np.testing.assert_allclose(sums[0], products, rtol=1e-5)


def test_expression_in_any_order_is_filled_almost_as_well_as_its_true_covariance_allows():
    rng = np.random.default_rng(1)
    truth = 1e6 + np.repeat(rng.normal(size=(300, 100)), 6, axis=1) + 0.5 * rng.normal(size=(300, 600))
    truth = truth[:, rng.permutation(600)]
    best = (0.25 + 1 / (1 + 5 / 0.25)) / 1.25  # given five noisy copies
    assert best * 0.95 < error_left(with_gaps(truth, rng, 0.05), truth) < best * 1.15


@pytest.mark.parametrize(
    "draw", [lambda rng, shape: rng.normal(size=shape), lambda rng, shape: rng.binomial(2, 0.005, shape)]
)
def test_unrelated_columns_do_not_fill_each_other(draw):
    rng = np.random.default_rng(2)
    truth = draw(rng, (200, 1000))
    assert error_left(with_gaps(truth, rng), truth) < 1.02


def test_an_array_is_filled_from_the_variants_that_it_has():
    """The second array lacks thirty perfect proxies too, and its samples have another frequency."""
    rng = np.random.default_rng(3)
    second = np.arange(600) >= 300
    truth = np.tile(rng.binomial(2, np.where(second, 0.7, 0.3))[:, None], 32).astype(float)
    truth[:, 31] = np.where(rng.random(600) < 0.05, 1, truth[:, 31])
    X = truth.copy()
    X[second, :31] = np.nan
    assert error_left(X, truth) < 0.1


def test_a_rare_variant_is_learnt_from_all_its_carriers():
    rng = np.random.default_rng(4)
    truth = np.zeros((20_000, 2))
    truth[carriers := rng.choice(20_000, 12, replace=False)] = 1
    X = truth.copy()
    X[[*carriers[:3], *rng.choice(20_000, 200)], 0] = np.nan
    np.testing.assert_allclose(filled(X), truth, atol=0.05)


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_reach_is_as_short_as_the_order_allows(monkeypatch, shuffled):
    monkeypatch.setattr(neighbours, "_CHEAP", 0)
    rng = np.random.default_rng(5)
    X = np.repeat(rng.normal(size=(100, 1000)), 2, axis=1) + 0.2 * rng.normal(size=(100, 2000))
    X = X[:, rng.permutation(2000)] if shuffled else X
    reach = Search(as_matrix(X), np.arange(100), NONE).fitted_to(np.arange(2000)).reach
    assert reach == (2000 if shuffled else neighbours.LEAST_REACH)


@pytest.mark.parametrize("reach", [128, 700])
def test_a_store_gives_the_same_values_however_they_are_read(tmp_path, reach):
    rng = np.random.default_rng(6)
    X, rows = with_gaps(people(None)[0][:150, :700], rng, 0.03), np.arange(10, 150)
    counts, some = np.isnan(X[rows]).sum(axis=0), np.array([650, 3, 3, 200, 199])
    held, stored = (Search(as_matrix(each), rows, NONE, reach) for each in (X, convert(X, tmp_path / "x")))
    patched = fills.Filled(held, counts, fills.values_for_gaps(held, np.flatnonzero(counts))).read(0, 700)
    lazy = fills.Filled(stored, counts, fills.values_for_gaps(stored, np.flatnonzero(counts[:200])))
    assert np.isnan(patched[rows]).sum() < 0.5 * counts.sum()
    np.testing.assert_array_equal(patched[:10], X[:10])
    np.testing.assert_array_equal(patched[~np.isnan(X)], X[~np.isnan(X)])
    np.testing.assert_allclose(lazy.read(100, 700), patched[:, 100:], atol=2e-3)
    np.testing.assert_allclose(lazy.take(some), patched[:, some], atol=2e-3)


def test_a_causal_variant_with_gaps_keeps_its_set(locus):
    _, X, y = locus
    by_mean, found = (ECAPRegressor(missing=how, random_state=0).fit(X, y) for how in ("mean", "auto"))
    assert len(by_mean.credible_sets_) > 1 or 0 not in by_mean.credible_sets_[0]
    assert [each.tolist() for each in found.credible_sets_] == [[0]]
    assert f"Filled {X['v0'].isna().sum()} missing cells in 1 feature" in found.result_.notices[0]
    assert scan(X, y[:, None], random_state=0).credible_sets["feature"].tolist() == ["v0"]
    assert screen(X, y, 1)["feature"].tolist() == ["v0"]


def test_conditioning_on_a_variant_with_gaps_leaves_its_proxies_nothing(locus):
    whole, X, y = locus
    found = ECAPRegressor(random_state=0).fit(X, y, condition="v0")
    assert found.inclusion_probabilities_[[20, 40, 59]].sum() < 0.2
    assert np.mean((found.predict(X) - found.predict(whole)) ** 2) < 0.03


def test_a_dropped_column_fills_nothing(locus):
    _, X, y = locus
    dropped = ["v1", "v2", "v3", "y"]
    found = ECAPRegressor(random_state=0).fit(X.assign(y=y), y, drop_features=dropped).result_
    assert not found.filling and not any("Filled" in notice for notice in found.notices)


@pytest.mark.parametrize("training", [0, 1], ids=["complete", "gappy"])
def test_new_samples_are_filled_by_what_the_result_stored(locus, tmp_path, training):
    whole, X, y = locus
    fitted = ECAPRegressor(random_state=0).fit(locus[training], y)
    fitted.result_.save(tmp_path)
    predicted = fitted.predict(X)
    assert np.mean((predicted - fitted.predict(whole)) ** 2) < 0.03  # the mean would leave 0.38
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), predicted)
    np.testing.assert_allclose(load_result(tmp_path).predict(X.iloc[:, ::-1])["prediction"], predicted)
    np.testing.assert_allclose(fitted.predict(X[:1]), predicted[:1])
    if training:
        np.testing.assert_allclose(fitted.result_.samples["fitted"], predicted, atol=1e-3)


def test_a_split_learns_to_fill_from_its_training_samples_alone(locus):
    _, X, y = locus
    options = {"test_size": 100, "repeats": 1, "random_state": 0}
    first = cross_validate(X, y, **options)
    changed, test = X.copy(), first.predictions["sample"].astype(int).to_numpy()
    assert np.var(first.predictions["predicted"] - 2 * locus[0]["v0"].to_numpy()[test]) < 0.05
    changed.loc[test[50:], ["v1", "v2"]] = 0.0
    second = cross_validate(changed, y, **options)
    np.testing.assert_array_equal(first.predictions["predicted"][:50], second.predictions["predicted"][:50])
