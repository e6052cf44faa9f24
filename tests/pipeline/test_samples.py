"""Transforms, weights, kinship and absent features, from the fronts."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ecap_dask import EcapError, ECAPRegressor, cross_validate, load_result
from ecap_dask.cli import main
from ecap_dask.model.response_scale import ResponseScale

QUICK = {"random_state": 0, "n_chains": 8}
RNG = np.random.default_rng(0)
IDS = [f"s{i}" for i in range(120)]
X = pd.DataFrame(RNG.normal(size=(120, 20)), index=IDS).add_prefix("g")
LINEAR = (X["g3"] - X["g8"] + 0.5 * RNG.normal(size=120)).rename("t")
FAMILY = np.arange(120) % 20
KINSHIP = pd.DataFrame((FAMILY[:, None] == FAMILY) + 0.05 * np.eye(120), index=IDS, columns=IDS)
RELATED = (LINEAR + 2 * RNG.normal(size=20)[FAMILY]).rename("t")


def fitted(y, X=X, transform=None, **given):
    return ECAPRegressor(transform=transform, **QUICK).fit(X, y, **given)


def ecap(command, status=0):
    outcome = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("X.csv")
    table = pd.DataFrame({"t": RELATED, "w": 1 + FAMILY % 3, "w2": 1 + FAMILY % 4, "family": FAMILY})
    table[:100].iloc[::-1].to_csv("y.csv", index_label="id")
    KINSHIP.iloc[::-1, ::-1].to_csv("K.csv")
    return tmp_path


def test_a_log_transform_is_a_fit_of_the_logarithm_brought_back(tmp_path):
    model, plain = fitted(np.exp(LINEAR), transform="log"), fitted(LINEAR)
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-3)
    np.testing.assert_allclose(model.predict(X), np.exp(X @ model.coef_ + model.intercept_))
    np.testing.assert_allclose(model.predict_interval(X), np.exp(plain.predict_interval(X)), rtol=1e-2)
    np.testing.assert_array_equal(model.result_.samples["observed"], np.exp(LINEAR))
    np.testing.assert_allclose(model.result_.samples["fitted"], model.predict(X))
    assert model.result_.errors is None
    with pytest.raises(EcapError, match=r"sample 's5' has t = 0\b"):
        fitted(np.exp(LINEAR).mask(LINEAR.index == "s5", 0), transform="log")


def test_a_rank_transform_sees_only_the_order_and_is_stored(tmp_path):
    model = fitted(np.exp(3 * LINEAR), transform="rank")
    scores = stats.norm.ppf((stats.rankdata(LINEAR) - 0.5) / 120)
    np.testing.assert_allclose(model.coef_, fitted(scores).coef_, atol=1e-3)
    model.result_.save(tmp_path)
    table = load_result(tmp_path).predict(X)
    np.testing.assert_allclose(table["prediction"], model.predict(X))
    assert (
        np.exp(3 * LINEAR).between(table["lower"], table["upper"]).mean() > 0.88 and table["lower"].min() >= 0
    )


def test_ranks_share_ties_and_go_on_beyond_the_training_values():
    y = np.array([-1.0, 2, 2, 5, 9])
    scale = ResponseScale.learn("rank", y, "y", y)
    np.testing.assert_allclose(scale.forward(y), stats.norm.ppf([0.1, 0.4, 0.4, 0.7, 0.9]))
    np.testing.assert_allclose(scale.back(scale.forward(y)), y)
    assert (np.diff(scale.back(np.linspace(-5, 5, 50))) > 0).all()


def test_ranks_are_learnt_within_each_training_split():
    scheme = {"repeats": 1, "test_size": 30, "transform": "rank", **QUICK}
    first = cross_validate(X, LINEAR, **scheme).predictions
    second = cross_validate(X, LINEAR.mask(LINEAR.index.isin(first["sample"]), 50.0), **scheme).predictions
    np.testing.assert_array_equal(first[["predicted", "upper"]], second[["predicted", "upper"]])


def test_weights_go_by_label_and_give_weighted_least_squares():
    weights = pd.Series(np.where(FAMILY < 10, 1.0, 0.001), index=IDS)
    y = LINEAR + np.random.default_rng(1).normal(size=120) * (FAMILY >= 10) * 15
    design = np.c_[X[["g3", "g8"]], np.ones(120)] * np.sqrt(weights.to_numpy())[:, None]
    model = fitted(y, weights=weights[::-1])
    np.testing.assert_allclose(
        model.coef_[[3, 8]], np.linalg.lstsq(design, y * np.sqrt(weights))[0][:2], atol=0.05
    )
    assert len(fitted(LINEAR, weights=FAMILY).result_.samples) == 114
    with pytest.raises(EcapError, match="Sample 's0' has -1 in 'weights'"):
        fitted(LINEAR, weights=FAMILY - 1)


def test_cross_validation_weighs_errors_and_intervals():
    weights = np.where(FAMILY < 10, 1.0, 0.04)
    y = X["g3"] * 5 + np.random.default_rng(2).normal(size=120) / np.sqrt(weights)
    found = cross_validate(X, y, weights=weights, folds=3, **QUICK)
    rows = found.predictions
    assert found.error == pytest.approx(
        np.average((rows.observed - rows.predicted) ** 2, weights=rows.weight)
    )
    widths = (rows.upper - rows.lower).groupby(rows.weight).mean()
    assert 4 < widths[0.04] / widths[1.0] < 5.5


def test_new_samples_are_predicted_from_their_kinship_or_without_it_aloud():
    model = fitted(RELATED[:100], X[:100], kinship=KINSHIP)
    related = model.predict(X[100:], kinship=KINSHIP)
    np.testing.assert_allclose(model.predict(X[100:], kinship=KINSHIP.to_numpy()[100:, :100]), related)
    with pytest.warns(UserWarning, match="without the background"):
        alone = model.predict(X[100:])
    assert np.mean((RELATED[100:] - related) ** 2) < 0.3 * np.mean((RELATED[100:] - alone) ** 2)
    found = cross_validate(X, RELATED, kinship=KINSHIP, folds=3, **QUICK)
    assert found.error < 0.3 * found.mean_error


def test_the_command_line_agrees_with_python_and_notices_other_weights_or_kinship(files):
    command = "fit X.csv --y y.csv --response t --seed 0 --chains 8 --out out --weights w --kinship K.csv"
    ecap(command)
    ecap("predict out X.csv --kinship K.csv --out new.csv")
    model = fitted(RELATED[:100], X[:100], kinship=KINSHIP, weights=1 + FAMILY[:100] % 3)
    np.testing.assert_allclose(
        pd.read_csv("new.csv")["prediction"], model.predict(X, kinship=KINSHIP), atol=0.01
    )
    assert "without the background" in ecap("predict out X.csv")
    assert "the weights have changed" in ecap(command.replace("--weights w", "--weights w2"), 1)
    assert "both a response and the weights" in ecap(command.replace("--weights w", "--weights t"), 1)
    assert "inversely proportional to its weight" in (files / "out/report.html").read_text()
    (KINSHIP + np.eye(120)).to_csv("K.csv")
    assert "the kinship matrix has changed" in ecap(command, 1)


def test_groups_share_a_folder_with_a_fit_and_a_change_of_them_is_noticed(files):
    data = "X.csv --y y.csv --response t --seed 0 --chains 8 --out out"
    ecap(f"fit {data}")
    ecap(f"cv {data} --folds 2 --groups family")
    assert "20 groups" in json.loads((files / "out/cv.json").read_text())["scheme"]
    assert "--groups was 20 groups" in ecap(f"cv {data} --folds 2 --groups w", 1)
    assert "is now not set" in ecap(f"cv {data} --folds 2", 1)


def test_training_means_stand_in_for_absent_features_of_the_background():
    rng = np.random.default_rng(3)
    wide = pd.DataFrame(rng.normal(size=(120, 150))).add_prefix("g")
    result = fitted(wide @ rng.normal(size=150) / 8 + 4 * wide["g0"], wide).result_
    weakest = result.features.nsmallest(60, "pip")["feature"].tolist()
    table = result.predict(wide.drop(columns=weakest[:5]))
    filled = result.predict(wide.assign(**wide[weakest[:5]].mean()))
    np.testing.assert_allclose(table, filled)
    assert not np.allclose(table, result.predict(wide))
    assert "lacks 5 of the 150 features" in table.attrs["notices"][-2]
    with pytest.warns(UserWarning, match="lacks 40% of the values"):
        result.predict(wide.drop(columns=weakest))
    with pytest.raises(EcapError, match="lacks 1 feature that the fit needs: 'g0'"):
        result.predict(wide.drop(columns="g0"))


def test_the_setting_does_not_make_the_estimator_a_transformer():
    assert not hasattr(make_pipeline(StandardScaler(), ECAPRegressor()), "transform")
    assert clone(ECAPRegressor(transform="log")).transform == "log"
    assert ECAPRegressor(transform="log").set_params(transform=None).get_params()["transform"] is None
