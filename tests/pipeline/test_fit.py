"""Degenerate data, warnings, several responses, and matrices larger than the memory budget."""

import tracemalloc

import numpy as np
import pytest
import zarr
from scipy import sparse

from ecap_dask import EcapError, ECAPRegressor, simulate
from ecap_dask.data.dataset import from_arrays
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.errors import Failures
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.fit import fit as fit_dataset
from ecap_dask.pipeline.responses import fit_each
from ecap_dask.settings import Settings


def fit(X, y, covariates=None, runner=None, **settings):
    return fit_dataset(from_arrays(X, y, covariates), Settings(seed=0, **settings), runner or Runner())


def planted(seed, n=80, p=200):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 3 * X[:, 0] - 3 * X[:, p - 1] + rng.normal(size=n)


def sure(result):
    return np.flatnonzero(result.features["pip"] > 0.999).tolist()


def test_degenerate_columns_keep_their_place_and_change_nothing():
    X, y = planted(0)
    age = np.arange(80.0)
    result = fit(np.column_stack([np.full(80, 0.1), np.full(80, np.nan), 3 * age - 1, X]), y, age)
    assert result.features["status"][:4].tolist() == [
        "constant",
        "empty",
        "explained by covariates",
        "candidate",
    ]
    np.testing.assert_allclose(result.features["pip"], [0, 0, 0, *fit(X, y, age).features["pip"]], atol=1e-9)
    assert (
        result.n_candidates == 200 and sum("Set aside 1 feature" in notice for notice in result.notices) == 3
    )


def test_missing_cells_take_the_training_mean_or_are_refused():
    X, y = planted(1)
    X[[3, 9], 0] = X[5, 7] = np.nan
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    gappy, whole = (ECAPRegressor(random_state=0).fit(values, y) for values in (X, filled))
    np.testing.assert_allclose(gappy.predict(X[:10]), whole.predict(filled[:10]), atol=1e-6)
    assert "Imputed 3 missing cells in 2 features" in gappy.result_.notices[0]
    with pytest.raises(EcapError, match=r"3 missing cells.*sample '3', feature 'x0'"):
        fit(X, y, missing="error")


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("n", "p"), [(30, 1), (200, 3), (4, 50)])
def test_small_shapes_and_exact_fits(n, p, preset):
    X = np.random.default_rng(0).normal(size=(n, p))
    result = fit(X, 1 + 2 * X[:, 0], preset=preset)
    assert result.selected == ["x0"]
    assert (result.intercept, result.features["coef"][0]) == pytest.approx((1, 2), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda X, y: (X, np.ones(80)), {}, "is constant"),
        (lambda X, y: (X[:3], y[:3]), {}, "Too few samples"),
        (lambda X, y: (X, y, 2 * y), {}, "covariates explain the response"),
        (lambda X, y: (0 * X, y), {}, "No feature of X can be selected"),
        (lambda X, y: (X, y), {"memory": "10kB"}, "Raise memory to at least 1MB"),
        (lambda X, y: (X, y), {"phi": 1}, "phi must be a number from 0"),
        (lambda X, y: (X, y), {"n_chains": 0}, "n_chains must be a whole number"),
        (lambda X, y: (X, y), {"rule": "best"}, "rule must be one of median, map, fdr"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, settings, message):
    with pytest.raises(EcapError, match=message):
        fit(*change(*planted(2)), **settings)


def test_warnings_name_what_to_doubt():
    X, y = planted(3)
    assert fit(X, y).warnings == []
    assert "More chains are needed" in fit(X, y, n_chains=1).warnings[0]
    assert "size cap of 1" in fit(X, y, max_size=1).warnings[-1]
    assert "linear and Gaussian" in fit(X, y > 0).warnings[-1]


def test_screening_only_saves_time():
    X, y = planted(4)
    kept = np.sort(np.argsort(-np.abs(np.corrcoef(X.T, y)[-1, :-1]))[:30])
    screened, whole = fit(X, y, screen=30), fit(X, y)
    assert np.flatnonzero(screened.features["status"] == "candidate").tolist() == kept.tolist()
    assert screened.models["log_posterior"][0] == pytest.approx(whole.models["log_posterior"][0])
    np.testing.assert_allclose(screened.features["pip"][kept], whole.features["pip"][kept], atol=0.03)


def test_the_paper_preset_counts_only_what_screening_kept_and_warns():
    X, y = planted(4)
    screened = fit(X, y, screen=30, preset="paper", n_chains=2)
    kept = screened.features["status"] == "candidate"
    np.testing.assert_allclose(
        screened.features["pip"][kept],
        fit(X[:, kept], y, preset="paper", n_chains=2).features["pip"],
        atol=1e-9,
    )
    assert any("can select pure noise" in warning for warning in screened.warnings)


def test_responses_fitted_together_equal_those_fitted_alone():
    X, y = planted(5)
    matrix, responses = ArrayMatrix(X), [y, y - 3 * X[:, 0], np.where(np.arange(80) < 9, np.nan, y)]
    together = list(
        fit_each([from_arrays(matrix, each) for each in responses], Settings(seed=0), Runner(), Failures())
    )
    assert [len(result.samples) for result in together] == [80, 80, 71]
    for result, each in zip(together, responses, strict=True):
        np.testing.assert_array_equal(result.features["pip"], fit(X, each).features["pip"])


@pytest.mark.slow
@pytest.mark.parametrize("case", [2, 4, 5])
def test_rounds_give_the_posterior_that_memory_gives(case):
    X, y, _ = simulate(case, 0, p=3000)
    whole, rounds = fit(X, y, eta=0), fit(X, y, eta=0, memory="2MB")
    assert rounds.diagnostics.out_of_core and not whole.diagnostics.out_of_core
    assert rounds.diagnostics.working_set < 900 and rounds.n_candidates == 3000
    np.testing.assert_allclose(rounds.features["pip"], whole.features["pip"], atol=0.08)


@pytest.mark.slow
def test_rounds_find_a_feature_with_no_marginal_correlation_and_its_copy(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 6000))
    X -= X.mean(axis=0)
    y = 2 * X[:, 10] + rng.normal(size=300)
    y -= y.mean()
    X[:, 4000] -= y * (X[:, 4000] @ y) / (y @ y)
    X[:, 10] += X[:, 4000]
    X[:, 5999] = X[:, 4000]
    store = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(300, 500))
    result = fit(store, y, memory="3MB")
    assert abs(result.features["correlation"][4000]) < 1e-12 and result.diagnostics.out_of_core
    np.testing.assert_allclose(result.features["pip"][[10, 4000, 5999]], [1, 0.5, 0.5], atol=1e-6)
    threaded = fit(store, y, runner=Runner(threads=3), memory="3MB")
    np.testing.assert_array_equal(threaded.features["pip"], result.features["pip"])


def test_rounds_cope_with_a_matrix_full_of_copies():
    X, y = planted(6)
    result = fit(np.repeat(X, 7, axis=1), y, memory="300kB")
    assert result.diagnostics.out_of_core
    assert sorted(min(found.features) for found in result.credible_sets) == [0, 7 * 199]


@pytest.mark.slow
def test_a_sparse_matrix_is_never_dense_as_a_whole():
    X = sparse.random(500, 40_000, 0.01, "csc", random_state=np.random.default_rng(0))
    y = 30 * X[:, [123]].toarray()[:, 0] + np.random.default_rng(1).normal(size=500)
    fit(*planted(0), memory="150kB")  # loading the kernels is not the fit's memory
    tracemalloc.start()
    result = fit(X, y, memory="20MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sure(result) == [123] and peak < 0.5 * 8 * 500 * 40_000
