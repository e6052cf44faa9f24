"""Two classes as users meet them: labels, the estimator, and the commands."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.utils.estimator_checks import parametrize_with_checks

from ecap_dask import (
    ECAPClassifier,
    EcapError,
    ECAPRegressor,
    cross_validate,
    load_cv,
    load_result,
    load_scan,
    plots,
    scan,
)
from tests.logistic import labelled_data
from tests.support.commands import answer, ecap

X, Y = labelled_data(0, n=90, p=5, rho=0.2, coef=(2.5,))
IDS = [f"s{i}" for i in range(90)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ECAPClassifier(n_chains=2, max_size=2, eta=0)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def plain():
    return ECAPClassifier(random_state=0).fit(X, Y)


@pytest.mark.parametrize(
    ("control", "case"),
    [
        (False, True),
        (1, 2),
        (-1, 1),
        ("ALL", "AML"),
        ("control", "case"),
        ("Healthy", "AD"),
        ("-", "+"),
        ("9", "10"),
    ],
)
def test_any_labels_give_the_same_fit(plain, control, case):
    labels = np.where(Y, case, control)
    found = ECAPClassifier(random_state=0).fit(X, labels)
    assert found.case_ == case and found.classes_.tolist() == sorted([control, case])
    np.testing.assert_array_equal(found.coef_, plain.coef_)
    own = found.predict_proba(X)[:, found.classes_.tolist().index(case)]
    np.testing.assert_allclose(own, plain.predict_proba(X)[:, 1])
    assert found.score(X, labels) == np.mean(found.predict(X) == labels) == plain.score(X, Y) > 0.75


def test_choosing_the_other_case_turns_the_coefficients_only(plain):
    found = ECAPClassifier(case=0, random_state=0).fit(X, Y)
    assert found.case_ == 0 and plain.coef_[0] > 0
    np.testing.assert_allclose(found.coef_, -plain.coef_, atol=1e-9)
    np.testing.assert_allclose(found.predict_proba(X), plain.predict_proba(X), atol=1e-9)


def test_labels_are_matched_by_sample(plain):
    table, labels = pd.DataFrame(X, IDS), pd.Series(np.where(Y, "b", "a"), IDS, dtype="category")[::-1]
    found = ECAPClassifier(random_state=0).fit(table, labels)
    np.testing.assert_allclose(found.coef_, plain.coef_)
    assert found.score(table, labels) == plain.score(X, Y)
    with pytest.raises(EcapError, match="does not know: 'c'"):
        found.score(table, labels.astype(str).replace("a", "c"))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.arange(90) % 3, {}, "3 classes.*If 0 stands for missing"),
        (np.array(list("abc") * 30), {"case": "a"}, "3 classes: 'a', 'b'.*with no --case"),
        (np.ones(90), {}, "only one class"),
        (X[:, 0], {}, "is continuous"),
        (Y, {"case": "ill"}, "'ill' is no class"),
        (Y, {"sigma2": 1.0}, "^sigma2 .* no meaning"),
        (Y, {"phi": 0.5}, "^phi .* no meaning"),
        (Y, {"transform": "rank"}, "^transform .* no meaning"),
        (Y, {"preset": "paper"}, "^preset .* no meaning"),
        (Y, {"weights": np.arange(1, 91)}, "^--weights .* no meaning"),
        (Y, {"g": 1e9}, "g must be at most"),
        (Y, {"family": "gaussian", "case": 1}, "needs --family binary"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(y, options, message):
    with pytest.raises(EcapError, match=message):
        cross_validate(X, y, **{"family": "binary", **options})


def test_the_gaussian_family_names_the_other():
    with pytest.warns(UserWarning, match="--family binary"):
        assert ECAPRegressor(random_state=0).fit(X, Y).selected_.tolist() == [0]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, IDS, list("abcde")).to_csv("X.csv")
    noise = np.random.default_rng(0).integers(2, size=90)
    table = {"status": np.where(Y, "<ill>", "well"), "noise": noise, "three": np.arange(90) % 3}
    pd.DataFrame(table, IDS).to_csv("y.csv")
    return "X.csv", "--y", "y.csv", "--family", "binary", "--seed", 0


def test_fit_cv_predict_report_and_batch(files, plain, tmp_path):
    options = *files, "--response", "status", "--case", "<ill>"
    assert "'<ill>' is the case and 'well' the control" in ecap("fit", *options, "--out", "fit")
    ecap("batch", "plan", *options, "--out", "parts", "--parts", 2)
    for part in (1, 0):
        ecap("batch", "run", "parts", "--part", part)
    ecap("batch", "merge", "parts")
    assert answer(tmp_path / "parts") == answer(tmp_path / "fit")

    said = ecap("cv", *options, "--folds", 3, "--out", "fit")
    assert all(word in said for word in ("stratified", "Brier score", "log loss", "AUC", "base rate"))
    ecap("predict", "fit", "X.csv", "--out", "new.csv")
    new = pd.read_csv("new.csv")
    np.testing.assert_allclose(new["prediction"], plain.predict_proba(X)[:, 1])
    np.testing.assert_array_equal(new["class"] == "<ill>", plain.predict(X) == 1)

    ecap("report", "fit")
    page = (tmp_path / "fit" / "report.html").read_text()
    assert "ROC curve, held-out" in page and "Calibration, training" in page and "logistic regression" in page
    assert "<ill>" not in page and "Noise variance" not in page
    cv = load_cv("fit")
    assert f"AUC {cv.scores['auc']:.3f}" in plots.roc(cv, Figure().subplots()).texts[0].get_text()
    assert plots.calibration(load_result("fit"), Figure().subplots()).collections
    assert "--case was" in ecap("fit", *options[:-1], "well", "--out", "fit", fails=True)


def test_text_under_the_gaussian_family_is_refused_with_the_cure(files):
    assert "--family binary" in ecap("fit", *files[:3], "--response", "status", "--out", "fit", fails=True)


@pytest.mark.parametrize(("codes", "lost"), [([0, -9], 2), ([0, 0, "NA"], 3), ([], 0)])
def test_plinks_zero_and_minus_nine_are_missing(files, tmp_path, codes, lost):
    values = [*codes, *(Y[len(codes) :].astype(int) + 1)]
    lines = (f"{id_} {id_} {value}\n" for id_, value in zip(IDS, values, strict=True))
    (tmp_path / "y.csv").write_text("FID IID ill\n" + "".join(lines))
    ecap("fit", *files, "--response", "ill", "--out", "fit")
    result = load_result("fit")
    assert (result.classes.control, result.classes.case) == ("1", "2")
    np.testing.assert_array_equal(result.samples["observed"], Y[lost:])


def test_a_column_of_x_that_is_the_response_is_no_candidate(files):
    pd.DataFrame(X, IDS, list("abcde")).assign(ill=Y + 1).to_csv("X.csv")
    for out, table in (("own", ()), ("twice", ("--y", "X.csv"))):
        ecap("fit", "X.csv", *table, *files[3:], "--response", "ill", "--out", out)
        assert load_result(out).selected == ["a"]


def test_a_scan_reads_each_traits_own_classes(files, plain):
    ecap("scan", *files, "--out", "scan")
    found = load_scan("scan")
    traits = found.traits.set_index("trait")
    assert traits["status"].tolist() == ["ok", "ok", "failed"] and "3 classes" in traits["reason"]["three"]
    assert traits["significant"].tolist() == [True, False, False]
    assert "'<ill>' is the case" in traits["notices"]["status"]
    assert found.credible_sets["coef"].tolist() == pytest.approx([plain.coef_[0]], rel=1e-3)
    tables = (pd.read_csv(name, index_col=0) for name in ("X.csv", "y.csv"))
    in_memory = scan(*tables, family="binary", random_state=0).traits
    np.testing.assert_allclose(in_memory["log_bayes_factor"], traits["log_bayes_factor"], atol=1e-6)
