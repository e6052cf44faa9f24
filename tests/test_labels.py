"""In Python, samples and features go by their labels wherever both sides have some."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ecap_dask import EcapError, ECAPRegressor
from ecap_dask.data.dataset import from_arrays
from tests.data.files import said
from tests.data.study import AGE, BATCH, GENOTYPES, IDS, TRAIT, assert_is_the_study

pytestmark = pytest.mark.filterwarnings("error:.*by position")


def shuffled(values, seed=1):
    return values.sample(frac=1, random_state=seed)


def estimator():
    return ECAPRegressor(n_chains=2, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(GENOTYPES, TRAIT, AGE)


@pytest.fixture(scope="module")
def predicted(fitted):
    return fitted.predict(GENOTYPES.to_numpy(), AGE.to_numpy())


@pytest.fixture(params=["pandas", "polars", "lazy polars", "pyarrow"])
def without_index(request):
    """Makes a table whose ids are a column."""
    if "polars" in request.param:
        polars = pytest.importorskip("polars")
        make = polars.from_pandas if request.param == "polars" else lambda t: polars.from_pandas(t).lazy()
    else:
        make = pa.Table.from_pandas if request.param == "pyarrow" else pd.DataFrame
    return lambda values: make(values.rename_axis("id").reset_index())


@pytest.mark.parametrize("spell", [str, str.upper, lambda name: name.replace("-", ".")])
def test_fit_score_and_predict_go_by_label(fitted, predicted, spell):
    y, age = shuffled(TRAIT).rename(spell), shuffled(AGE, 2).rename(spell)
    assert_is_the_study(from_arrays(GENOTYPES, y, age), "age")
    np.testing.assert_array_equal(fitted.predict(GENOTYPES, age), predicted)
    assert fitted.score(GENOTYPES, y, covariates=age) == r2_score(TRAIT, predicted)
    weighted = r2_score(TRAIT, predicted, sample_weight=BATCH)
    assert fitted.score(GENOTYPES, y, shuffled(BATCH, 3), age) == pytest.approx(weighted)


def test_a_score_is_over_the_samples_that_both_have(fitted, predicted):
    assert fitted.score(GENOTYPES[5:], TRAIT[:30], covariates=AGE) == r2_score(TRAIT[5:30], predicted[5:30])


def test_tables_without_an_index(fitted, predicted, without_index):
    X, y, age = map(without_index, (GENOTYPES, shuffled(TRAIT), shuffled(AGE, 2)))
    np.testing.assert_array_equal(estimator().fit(X, y, age).coef_, fitted.coef_)
    turned = without_index(GENOTYPES.iloc[:, ::-1])
    np.testing.assert_array_equal(fitted.predict(turned, age), predicted)
    assert fitted.result_.predict(turned, age).index.tolist() == IDS
    assert fitted.score(turned, y, covariates=age) == r2_score(TRAIT, predicted)


def test_ids_that_are_numbers_from_zero():
    polars = pytest.importorskip("polars")
    X, y = (v.set_axis(pd.RangeIndex(40, name="id")) for v in (GENOTYPES, TRAIT))
    assert_is_the_study(from_arrays(X, shuffled(y)))
    assert_is_the_study(from_arrays(*(polars.from_pandas(v.reset_index()) for v in (X, shuffled(y)))))
    assert_is_the_study(from_arrays(polars.from_pandas(GENOTYPES), polars.Series(TRAIT.to_numpy())))


@pytest.mark.parametrize("backed", [False, True])
def test_anndata(fitted, predicted, backed, tmp_path):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(GENOTYPES.to_numpy(float), AGE.to_frame(), pd.DataFrame(index=GENOTYPES.columns))
    if backed:
        data.write_h5ad(tmp_path / "data.h5ad")
        data = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    np.testing.assert_allclose(estimator().fit(data, shuffled(TRAIT), data.obs).coef_, fitted.coef_)
    np.testing.assert_allclose(fitted.predict(data[5:9]), predicted[5:9])  # age comes from obs


def test_covariates_follow_y_where_x_has_no_labels(fitted, predicted):
    dataset = from_arrays(GENOTYPES.to_numpy(), TRAIT, shuffled(AGE))
    assert_is_the_study(dataset, "age")
    assert list(dataset.sample_ids) == IDS
    assert fitted.score(GENOTYPES.to_numpy(), TRAIT, covariates=shuffled(AGE)) == r2_score(TRAIT, predicted)


def test_labels_that_share_nothing_are_refused():
    with pytest.raises(EcapError, match=r"share no sample ids.*'m-00' is not 'm0'"):
        from_arrays(GENOTYPES, TRAIT.set_axis([f"m{i}" for i in range(40)]))
    with pytest.raises(EcapError, match="repeated: 'm-00'"):
        from_arrays(GENOTYPES, TRAIT.rename({"m-01": "m-00"}))


def test_row_numbers_go_by_position_with_a_warning():
    numbered = TRAIT.set_axis(np.arange(40)[::-1])
    for X in (GENOTYPES, GENOTYPES.reset_index(drop=True)):
        with pytest.warns(UserWarning, match="by position"):
            assert_is_the_study(from_arrays(X, numbered))
    assert_is_the_study(from_arrays(GENOTYPES.to_numpy(), numbered))


def test_a_resampled_matrix_repeats_its_labels():
    rows = [0, 0, 7, 3, 7]
    np.testing.assert_array_equal(from_arrays(GENOTYPES.iloc[rows], TRAIT).y, TRAIT.iloc[rows])


def test_numbered_batches():
    assert said(from_arrays(GENOTYPES, TRAIT, BATCH).notices, "'batch'", "one slope", "categorical")
    model = estimator().fit(GENOTYPES, TRAIT, BATCH.astype(float).astype("category"))
    assert len(model.result_.covariates.columns) == 3
    np.testing.assert_array_equal(model.predict(GENOTYPES, BATCH), model.predict(GENOTYPES, BATCH * 1.0))


def test_a_column_of_ones_changes_nothing(fitted, predicted):
    design = np.c_[np.ones(40), AGE]
    np.testing.assert_allclose(
        estimator().fit(GENOTYPES, TRAIT, design).predict(GENOTYPES, design), predicted
    )


def test_select_from_model():
    by_probability = {"importance_getter": "inclusion_probabilities_", "threshold": 0.5}
    for options in ({}, by_probability):
        selector = SelectFromModel(estimator(), **options).fit(GENOTYPES, TRAIT, covariates=AGE)
        assert selector.get_feature_names_out().tolist() == ["rs3"]
        np.testing.assert_array_equal(selector.transform(GENOTYPES), GENOTYPES[["rs3"]])


def test_covariates_are_routed_through_a_search_and_a_pipeline():
    by_hand = [
        estimator().fit(GENOTYPES.iloc[train], TRAIT, AGE).score(GENOTYPES.iloc[test], TRAIT, covariates=AGE)
        for train, test in KFold(2).split(GENOTYPES)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(estimator(), {"c": [1.0]}, cv=2, error_score="raise")
        assert search.fit(GENOTYPES, TRAIT, covariates=AGE).best_score_ == pytest.approx(np.mean(by_hand))
        pipeline = make_pipeline(StandardScaler(), estimator()).fit(GENOTYPES, TRAIT, covariates=AGE)
        routed = pipeline.predict(GENOTYPES, covariates=AGE)
        assert pipeline.score(GENOTYPES, TRAIT, covariates=AGE) == r2_score(TRAIT, routed)
    np.testing.assert_allclose(routed, search.best_estimator_.predict(GENOTYPES, AGE), rtol=1e-3)
