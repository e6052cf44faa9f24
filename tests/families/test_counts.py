"""Counts as users meet them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance
from sklearn.utils.estimator_checks import check_estimator

from ecap_dask import ECAPCountRegressor, EcapError, load_cv, load_result, load_scan
from tests.support.commands import ecap
from tests.support.outcomes import cohort, counts

RNG, X, KNOWN, LINEAR = cohort(5)
YEARS = pd.Series(
    np.exp(RNG.normal(1, 0.6, 200) + 0.5 * X["g5"]), name="years"
)  # g5 only goes with the exposure
Y = pd.Series(counts(RNG, LINEAR + np.log(YEARS)), X.index, name="attacks")


def test_fit_cv_predict_and_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("X.csv")
    KNOWN.assign(attacks=Y, years=YEARS, log_years=np.log(YEARS)).to_csv("y.csv")
    options = (
        "X.csv",
        "--y",
        "y.csv",
        "--response",
        "attacks",
        "--family",
        "count",
        "--covariates",
        "age,sex",
        "--seed",
        0,
    )
    assert "Rate ratio" in ecap("fit", *options, "--offset", "log_years", "--out", "fit")
    result = load_result("fit")
    assert result.selected == ["g0", "g1"] and 0.15 < result.dispersion < 0.35
    assert "--exposure" in ecap("fit", *options, "--offset", "years", "--out", "raw", fails=True)

    ecap("scan", *options, "--exposure", "years", "--out", "scan")
    sets = load_scan("scan").credible_sets.set_index("feature")
    np.testing.assert_allclose(sets["coef"][["g0", "g1"]], result.features["coef"][:2], rtol=0.02)

    ecap("predict", "fit", "X.csv", "--y", "y.csv", "--out", "new.csv")
    np.testing.assert_allclose(pd.read_csv("new.csv")["prediction"], result.samples["fitted"], rtol=1e-6)
    with pytest.warns(UserWarning, match="'log_years', which the new samples lack"):
        np.testing.assert_allclose(
            result.predict(X, KNOWN)["prediction"] * YEARS, result.samples["fitted"], rtol=1e-6
        )

    assert "less deviance than the covariates alone" in ecap(
        "cv", *options, "--offset", "log_years", "--folds", 4, "--out", "fit"
    )
    cv = load_cv("fit")
    held_out = cv.predictions
    assert cv.error == pytest.approx(mean_poisson_deviance(held_out["observed"], held_out["predicted"]))
    assert cv.error < cv.covariates_error < cv.mean_error
    assert 0.92 < held_out["observed"].between(held_out["lower"], held_out["upper"]).mean() < 0.997


def test_many_strong_effects_are_all_found_at_their_size():
    """No one of them stands out at first, and their sum bends the link far from straight."""
    rng, X, _, _ = cohort(6, 150, 90)
    fit = ECAPCountRegressor(random_state=0).fit(X, counts(rng, 4 + 0.4 * X.iloc[:, :8].sum(axis=1), 30))
    assert fit.selected_.tolist() == list(range(8)) and fit.dispersion_ == pytest.approx(1 / 30, rel=0.5)
    np.testing.assert_allclose(fit.coef_[:8], 0.4, atol=0.08)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y + 0.5, {}, "holds no counts"),
        (Y - 1, {}, "holds no counts"),
        (0 * Y, {}, "Every count .* is 0"),
        (Y, {"offset": 1e6 * YEARS}, "--exposure"),
        (Y, {"exposure": np.log(YEARS)}, "must be positive"),
    ],
)
def test_what_makes_no_sense_is_refused(y, options, message):
    with pytest.raises(EcapError, match=message):
        ECAPCountRegressor().fit(X, y, **options)


class Rounding(ECAPCountRegressor):
    """The checks give fractions for y."""

    def fit(self, X, y):
        is_fraction = y is not None and np.asarray(y).dtype.kind in "fO"
        return super().fit(X, np.asarray(y, float).round() if is_fraction else y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks():
    check_estimator(
        Rounding(n_chains=2, max_size=2, eta=0),
        expected_failed_checks={"check_regressors_train": "alpha is no penalty"},
    )
