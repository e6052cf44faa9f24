"""Survival times as users meet them."""

import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

from ecap_dask import EcapError, ECAPSurvival, cross_validate, load_cv, load_result, load_scan, plots
from ecap_dask.data.missing_codes import Rule
from ecap_dask.data.samples.events import read_events
from ecap_dask.data.samples.questions import ask_of_time
from ecap_dask.errors import Question
from tests.support.commands import answer, ecap
from tests.support.outcomes import cohort, times

RNG, X, KNOWN, LINEAR = cohort(3)
Y = times(RNG, LINEAR)
EVENTS = np.array([1, 0, 0, 1])


@pytest.mark.parametrize(
    ("name", "censored", "event", "case"),
    [
        ("OS_STATUS", "0:LIVING", "1:DECEASED", None),
        ("DFS_STATUS", "0:DiseaseFree", "1:Recurred/Progressed", None),
        ("DSS_STATUS", "0:ALIVE OR DEAD TUMOR FREE", "1:DEAD WITH TUMOR", None),
        ("vital_status", "Alive", "Dead", None),
        ("status", 1, 2, None),
        ("event", False, True, None),
        ("relapse", "No", "YES", None),
        ("rfs", "no relapse", "relapse", None),
        ("censoring", "censored", "death", None),
        ("CNSR", 1, 0, "0"),
        ("status", "ok", "bad", "BAD"),
    ],
)
def test_events_are_read_as_tables_spell_them(name, censored, event, case):
    values = np.array([event if own else censored for own in EVENTS] + [None, "Not Reported"], object)
    np.testing.assert_array_equal(read_events(values, name, Rule(), case)[0], [*EVENTS, np.nan, np.nan])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("censored", [0, 1]),
        ("OS.cens", [1, 2]),
        ("CNSR", [0, 1]),
        ("alive", ["yes", "no"]),
        ("status", [0, 1, 2]),
        ("status", ["Alive", "Died of Disease", "Died of Other Causes"]),
    ],
)
def test_an_unclear_status_gets_a_question(name, values):
    with pytest.raises(EcapError, match=r"(?s)is an event\?.*--case"):
        read_events(np.array(values, object), name, Rule(), None)


@pytest.mark.parametrize(
    ("response", "status", "asks"),
    [
        ("OS_time", "OS_event", True),
        ("OS_MONTHS", "OS_STATUS", True),
        ("OS.time", "OS", True),
        ("futime", "fustat", True),
        ("time", "status", True),
        ("t.dmfs", "e.dmfs", True),
        ("survivalDays", "vital_status", True),
        ("overall_survival_months", "overall_survival", True),
        ("days_to_last_followup", "dead", True),
        ("time", "censored", True),
        ("flowering_time", "status", False),
        ("age_years", "vital_status", False),
        ("time", "smoking_status", False),
        ("OS_time", "PFS_event", False),
        ("height", "event", False),
    ],
)
def test_only_a_plainly_censored_time_gets_a_question(response, status, asks):
    table = {response: np.array(["1.5", "2", "7", "9"], object), status: EVENTS.astype(str).astype(object)}
    try:
        ask_of_time(response, table, table.get)
    except Question as question:
        assert asks and status in question.answers["To fit it as a survival time"]
    else:
        assert not asks


@pytest.fixture
def files(tmp_path, monkeypatch):
    """g5 only marks short follow-up."""
    monkeypatch.chdir(tmp_path)
    ends = 2 * np.exp(-1.5 * X["g5"])
    status = np.where((Y["event"] == 1) & (Y["time"] < ends), "1:DECEASED", "0:LIVING")
    table = KNOWN.assign(OS_MONTHS=np.minimum(Y["time"], ends), OS_STATUS=status, centre=["<a>", "b"] * 100)
    X.to_csv("X.csv")
    table[::-1].to_csv("y.csv")
    return "X.csv", "--y", "y.csv", "--response", "OS_MONTHS", "--seed", 0


def test_a_censored_time_is_refused_with_two_commands_that_work(files):
    said = ecap("fit", *files, "--out", "os", fails=True)
    as_time, as_number = (shlex.split(line)[1:] for line in said.splitlines() if line.startswith("  ecap"))
    assert "Hazard ratio" in ecap(*as_time) and load_result("os").selected == ["g0", "g1"]
    ecap(*as_number, "--overwrite")
    assert "g5" in load_result("os").selected
    X.join(pd.read_csv("y.csv", index_col=0)[["OS_MONTHS"]]).assign(OS_STATUS=Y["event"]).to_csv("all.csv")
    assert "--event OS_STATUS" in ecap("cv", "all.csv", *files[3:], "--out", "all", fails=True)
    assert "--family cox" in ecap("fit", *files, "--event", "OS_STATUS", "--out", "all", fails=True)


def test_fit_cv_predict_batch_and_scan(files, tmp_path):
    options = (
        *files,
        "--family",
        "cox",
        "--event",
        "OS_STATUS",
        "--covariates",
        "age,sex",
        "--strata",
        "centre",
    )
    ecap("fit", *options, "--out", "fit")
    ecap("batch", "plan", *options, "--out", "parts", "--parts", 2)
    for part in (1, 0):
        ecap("batch", "run", "parts", "--part", part)
    ecap("batch", "merge", "parts")
    assert answer(tmp_path / "parts") == answer(tmp_path / "fit")
    result = load_result("fit")

    ecap("scan", *options, "--out", "scan")
    sets = load_scan("scan").credible_sets.set_index("feature")
    np.testing.assert_allclose(sets["coef"][["g0", "g1"]], result.features["coef"][:2], rtol=0.02)

    assert "where the covariates alone have" in ecap("cv", *options, "--folds", 3, "--out", "fit")
    cv, page = load_cv("fit"), (tmp_path / "fit/report.html").read_text()
    assert 0 < cv.scores["gain_lower"] < cv.scores["gain"] and cv.scores["covariates_concordance"] > 0.55
    assert np.ptp(cv.predictions.groupby("split")["event"].sum()) <= 1
    assert (
        all(text in page for text in ("Survival by predicted risk", "Proportional hazards", "Efron"))
        and "<a>" not in page
    )
    assert len(plots.risk_groups(cv, Figure().subplots()).get_legend().texts) == 3

    ecap("predict", "fit", "X.csv", "--y", "y.csv", "--times", "0,0.5,1e6", "--out", "new.csv")
    new = pd.read_csv("new.csv")
    np.testing.assert_allclose(new["prediction"], result.samples["fitted"], atol=1e-6)
    assert (new["survival_0"] == 1).all() and new["survival_1e+06"].isna().all()
    assert ((new["survival_0.5"] > 0.5) == ~(new["median_survival"] <= 0.5)).all()
    with pytest.raises(EcapError, match="'centre' in --covariate-file"):
        result.predict(X, KNOWN, times=[1])


def test_cross_validation_scores_as_scikit_survival_does():
    cv = cross_validate(X, Y, family="cox", folds=2, random_state=0)
    counts = np.array(
        [
            concordance_index_censored(own["event"] == 1, own["observed"], own["predicted"])[:3]
            for _, own in cv.predictions.groupby("split")
        ]
    )
    np.testing.assert_allclose(cv.splits["concordance"], counts[:, 0])
    assert cv.scores["concordance"] == pytest.approx(counts[:, 1].sum() / counts[:, 1:].sum())
    assert cv.predictions["expected_events"].sum() == pytest.approx(Y["event"].sum(), rel=0.2)


def test_it_is_a_scikit_learn_estimator():
    y, fit = Surv.from_arrays(Y["event"], Y["time"]), ECAPSurvival(random_state=0)
    assert (cross_val_score(fit, X.to_numpy(), y, cv=2) > 0.7).all() and clone(
        fit
    ).get_params() == fit.get_params()
    again = pickle.loads(pickle.dumps(fit.fit(X, y)))
    np.testing.assert_array_equal(again.predict(X), clone(fit).fit(X, Y[::-1]).predict(X))
    assert again.hazard_ratios_["feature"][:2].sort_values().tolist() == ["g0", "g1"]


def test_hazards_that_are_not_proportional_are_named():
    """g0 acts only before the time 0.3, and g1 throughout."""
    rng, X, _, _ = cohort(4, 500, 4)
    early, late = rng.exponential(size=(2, 500)) / np.exp([1.5 * X["g0"] + X["g1"], X["g1"]])
    y = pd.DataFrame({"time": np.where(early < 0.3, early, 0.3 + late), "event": 1}, X.index)
    with pytest.warns(UserWarning, match="'g0' are not proportional: its effect fades"):
        ECAPSurvival(random_state=0).fit(X, y)


@pytest.mark.slow
def test_the_test_of_proportional_hazards_has_its_size():
    z = []
    for seed in range(25):
        rng, X, known, linear = cohort(seed, 200, 2)
        result = (
            ECAPSurvival(random_state=0)
            .fit(X, times(rng, linear), known, strata=rng.integers(2, size=200))
            .result_
        )
        z += [test["z"] for test in result.proportional_hazards]
    assert len(z) >= 48 and abs(np.mean(z)) < 0.45 and 0.7 < np.std(z) < 1.3


def test_a_patients_time_is_fitted_to_the_means_of_the_biopsies():
    patients = np.arange(100).repeat(2)
    fit = ECAPSurvival(random_state=0).fit(
        X.to_numpy()[patients], Y.iloc[patients].reset_index(drop=True), groups=patients
    )
    np.testing.assert_allclose(fit.coef_, ECAPSurvival(random_state=0).fit(X[:100], Y[:100]).coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y["time"], {}, "give --event"),
        (Y.assign(time=Y["time"] - 0.01), {}, "is negative for samples"),
        (Y.assign(event=0), {}, "Every time .* is censored"),
        (Y.assign(entry=1.0), {}, "enter after their time"),
        (Y.assign(strata=range(200)), {}, "too few to compare"),
        (Y.assign(event=X["g0"]), {}, "is no status"),
        (Y, {"weights": np.arange(1, 201)}, "--weights .* no meaning"),
        (Y, {"transform": "log"}, "no meaning for survival times"),
        (Y, {"case": "dead"}, "has no 'dead'"),
    ],
)
def test_what_makes_no_sense_is_refused(y, options, message):
    with pytest.raises(EcapError, match=message):
        cross_validate(X, y, family="cox", **options)
