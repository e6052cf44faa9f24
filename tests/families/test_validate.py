"""A fit against a second cohort."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics
from sksurv.metrics import concordance_index_censored

from ecap_dask import (
    ECAPClassifier,
    ECAPCountRegressor,
    EcapError,
    ECAPRegressor,
    ECAPSurvival,
    load_result,
    load_validation,
    validate,
)
from tests.support.commands import ecap
from tests.support.outcomes import cohort, counts, times

OBSERVED = {
    "gaussian": (ECAPRegressor, lambda rng, linear: linear + rng.normal(size=len(linear))),
    "binary": (
        ECAPClassifier,
        lambda rng, linear: np.where(2 * linear > rng.logistic(size=len(linear)), "case", "control"),
    ),
    "multiclass": (
        ECAPClassifier,
        lambda rng, linear: np.array(list("abc"))[
            np.digitize(linear + rng.normal(0, 0.5, len(linear)), [-0.5, 0.7])
        ],
    ),
    "cox": (ECAPSurvival, times),
    "count": (ECAPCountRegressor, lambda rng, linear: counts(rng, 1 + linear)),
}


def drawn(family, seed, n=200, p=12):
    rng, X, known, linear = cohort(seed, n, p)
    y = OBSERVED[family][1](rng, linear)
    return X, y if family == "cox" else pd.Series(y, X.index, name="y"), known


def fitted(family, p=12):
    return OBSERVED[family][0](random_state=0).fit(*drawn(family, 0, p=p))


@pytest.mark.parametrize("family", OBSERVED)
def test_scores_are_those_of_other_libraries(family, tmp_path):
    fit, (X, y, known) = fitted(family), drawn(family, 1, 300)
    found = validate(fit, X, y[::-1], known)
    scores, table, predicted = found.scores, found.table.set_index("score"), fit.predict(X, known)
    if family == "gaussian":
        assert scores["squared_error"] == pytest.approx(metrics.mean_squared_error(y, predicted))
        assert scores["calibration_slope"] == pytest.approx(np.polyfit(predicted, y, 1)[0])
        _, old_y, old_known = drawn(family, 0)
        old, new = (
            sm.add_constant(pd.get_dummies(own, drop_first=True, dtype=float)) for own in (old_known, known)
        )
        alone = sm.OLS(old_y, old).fit().predict(new)
        assert table["covariates_alone"].iloc[0] == pytest.approx(metrics.mean_squared_error(y, alone))
    if family == "binary":
        shares, odds = fit.predict_proba(X, known)[:, 0], -fit.decision_function(X, known)
        assert scores["auc"] == pytest.approx(metrics.roc_auc_score(y == "case", shares))
        assert scores["brier"] == pytest.approx(metrics.brier_score_loss(y == "case", shares))
        slope = sm.Logit(y == "case", sm.add_constant(odds)).fit(disp=0).params.iloc[1]
        assert scores["calibration_slope"] == pytest.approx(slope, rel=1e-3)
    if family == "multiclass":
        assert scores["log_loss"] == pytest.approx(metrics.log_loss(y, fit.predict_proba(X, known)))
        np.testing.assert_array_equal(found.confusion, metrics.confusion_matrix(y, predicted))
    if family == "cox":
        assert scores["concordance"] == pytest.approx(
            concordance_index_censored(y["event"] == 1, y["time"], predicted)[0]
        )
        slope = sm.PHReg(y["time"], predicted[:, None], y["event"]).fit().params[0]
        assert scores["calibration_slope"] == pytest.approx(slope, rel=1e-3)
    if family == "count":
        assert scores["deviance"] == pytest.approx(metrics.mean_poisson_deviance(y, predicted))
    assert table["gain_lower"].iloc[0] > 0 and not found.warnings
    assert ((table["lower"] < table["value"]) & (table["value"] < table["upper"])).all()
    found.save(tmp_path / "out")
    pd.testing.assert_frame_equal(load_validation(tmp_path / "out").table, found.table)
    assert "The features add to that" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binary", "cox", "count"])
def test_intervals_hold_the_scores_of_the_population(family):
    """Over 60 cohorts. At a true rate of 0.93, a score has under 48 in one seed of 3,000."""
    fit = fitted(family)
    truth = validate(fit, *drawn(family, 1, 20_000)).table
    tables = [validate(fit, *drawn(family, seed, 150)).table for seed in range(2, 62)]
    for name, ends in (("value", ["lower", "upper"]), ("gain", ["gain_lower", "gain_upper"])):
        held = np.sum([truth[name].between(own[ends[0]], own[ends[1]]) for own in tables], axis=0)
        assert (held[truth[name].notna()] >= 48).all(), held


def test_another_platform_is_standardised():
    fit, (X, y, known) = fitted("cox", p=120), drawn("cox", 1, 300, 120)
    other = X * np.linspace(20, 0.5, 120) + 50
    with pytest.warns(UserWarning) as caught:
        validate(fit, other, y, known)
    assert any("--standardise" in str(each.message) for each in caught)
    training = drawn("cox", 0, p=120)[0]
    wanted = fit.predict((X - X.mean()) / X.std() * training.std() + training.mean(), known)
    np.testing.assert_allclose(
        validate(fit, other, y, known, standardise=True).predictions["predicted"], wanted, atol=1e-6
    )


def test_the_command_copes_with_a_new_batch_and_other_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, batches in ((0, ["1", "2", "3", "3"]), (1, ["2", "4", "4", "4"])):
        X, y, known = drawn("cox", seed)
        X.T.to_csv(f"X{seed}.csv")
        known.join(y).assign(batch=batches * 50, vital=np.where(y["event"], "Dead", "Alive"))[5:].to_csv(
            f"y{seed}.csv"
        )
    ecap(
        "fit",
        "X0.csv",
        "--y",
        "y0.csv",
        "--response",
        "time",
        "--family",
        "cox",
        "--event",
        "event",
        "--covariates",
        "age,sex",
        "--categorical",
        "batch",
        "--out",
        "fit",
    )
    arguments = "validate", "fit", "X1.csv", "--y", "y1.csv", "--event", "vital"
    assert "never saw '4' in 'batch'" in ecap(*arguments, "--out", "second")
    result, found = load_result("fit"), load_validation("second").predictions.set_index("sample")
    by_batch = [result.predict(X[5:], known[5:].assign(batch=label))["prediction"] for label in "123"]
    wanted = np.average(by_batch, 0, pd.read_csv("y0.csv")["batch"].value_counts().sort_index())
    np.testing.assert_allclose(
        found["predicted"], np.where(np.arange(5, 200) % 4, wanted, by_batch[1]), atol=1e-6
    )

    assert "concordance" in ecap("report", "second", "--hide-samples") and "concordance" in ecap(
        "info", "second"
    )
    assert "Survival by predicted risk" not in Path("second/report.html").read_text()
    assert "--overwrite" in ecap(*arguments, "--out", "second", fails=True)
    assert "holds a fit" in ecap(*arguments, "--out", "fit", "--overwrite", fails=True)
    assert "same id and outcome in training" in ecap(
        "validate", "fit", "X0.csv", "--y", "y0.csv", "--out", "own"
    )


def test_times_in_other_units_and_unknown_classes_are_named():
    X, y, known = drawn("cox", 1)
    with pytest.warns(UserWarning, match="time is in the units of the fit"):
        validate(fitted("cox"), X, y.assign(time=y["time"] / 30), known)
    X, y, known = drawn("multiclass", 1)
    with pytest.raises(EcapError, match="never saw: 'd'"):
        validate(fitted("multiclass"), X, y.replace("c", "d"), known)
