import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import get_task_stream
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ecap_dask
from ecap_dask import EcapError, ECAPRegressor, screen, simulate
from ecap_dask.execution.processes import local_client

X, y, COEF = simulate(5, 0, p=120)
NAMED = pd.DataFrame(X, [f"mouse{i}" for i in range(100)], [f"gene{j}" for j in range(120)])


@pytest.fixture(scope="module")
def plain():
    return ECAPRegressor(random_state=0).fit(X, y)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ECAPRegressor(n_chains=4)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_every_public_name_resolves():
    assert all(getattr(ecap_dask, name) is not None for name in ecap_dask.__all__)


def test_attributes_agree_with_each_other_and_the_truth(plain):
    np.testing.assert_allclose(plain.predict(X), X @ plain.coef_ + plain.intercept_)
    np.testing.assert_array_equal(plain.selected_, np.flatnonzero(plain.inclusion_probabilities_ >= 0.5))
    np.testing.assert_allclose(plain.coef_, COEF, atol=0.65)
    assert 0.6 < plain.sigma2_ < 1.6


def test_it_works_in_a_pipeline_under_cross_validation():
    scores = cross_val_score(make_pipeline(StandardScaler(), ECAPRegressor(random_state=0)), X, y, cv=3)
    assert scores.min() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frame", "fortran", "sparse", "dask", "zarr", "csv", "store"])
def test_every_kind_of_matrix_gives_one_result(kind, plain, tmp_path):
    NAMED.to_csv(tmp_path / "x.csv", index_label="sample")
    given = {
        "frame": lambda: NAMED,
        "fortran": lambda: np.asfortranarray(X),
        "sparse": lambda: sparse.csr_array(X),
        "dask": lambda: da.from_array(X, chunks=(30, 50)),
        "zarr": lambda: zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(30, 50)),
        "csv": lambda: tmp_path / "x.csv",
        "store": lambda: ecap_dask.convert(NAMED, tmp_path / "x.zarr"),
    }[kind]()
    found = ECAPRegressor(random_state=0).fit(given, y)
    np.testing.assert_array_equal(found.inclusion_probabilities_, plain.inclusion_probabilities_)
    np.testing.assert_allclose(found.predict(given), plain.predict(X))


def test_named_features_are_matched_by_name(plain):
    found = ECAPRegressor(random_state=0).fit(NAMED, y)
    np.testing.assert_allclose(found.predict(NAMED.iloc[:, ::-1]), plain.predict(X))
    with pytest.raises(EcapError, match=r"lacks 1 feature.*gene4"):
        found.predict(NAMED.drop(columns="gene4"))


def test_a_drawn_seed_is_recorded_and_repeats_the_fit():
    first = ECAPRegressor().fit(X, y)
    np.testing.assert_array_equal(ECAPRegressor(random_state=first.seed_).fit(X, y).coef_, first.coef_)


@pytest.mark.slow
def test_a_given_or_active_client_runs_the_tasks_and_changes_nothing(plain):
    with local_client(2) as client:
        given = clone(ECAPRegressor(random_state=0, client=client)).fit(X, y)
        with client.as_current(), get_task_stream(client) as stream:
            active = ECAPRegressor(random_state=0).fit(X, y)
    assert given.client is client and len(stream.data) > 0
    for found in (pickle.loads(pickle.dumps(given)), active):
        np.testing.assert_array_equal(found.coef_, plain.coef_)


def test_screen_ranks_by_correlation():
    correlations = NAMED.corrwith(pd.Series(y, NAMED.index)).sort_values(key=lambda r: -r.abs())[:7]
    table = screen(NAMED, y, 7)
    assert table["feature"].tolist() == correlations.index.tolist()
    np.testing.assert_allclose(table["correlation"], correlations)
