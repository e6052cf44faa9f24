"""Several classes, each against the rest."""

import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.metrics import accuracy_score, confusion_matrix, log_loss

from ecap_dask import ECAPClassifier, EcapError, cross_validate, load_cv, load_result
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.unordered import out_of_order
from ecap_dask.results.multiclass import shared_out
from ecap_dask.settings import Settings
from tests.support.commands import answer, ecap
from tests.support.outcomes import cohort

LABELS = np.array(["<Basal>", "Her2", "LumA"])
CODES = np.arange(120) % 3
X = cohort(7, 120, 8)[1]
X["g0"] += 3 * (CODES == 1)
X["g1"] += 3 * (CODES == 2) - 3 * (CODES == 0)
Y = pd.Series(LABELS[CODES], X.index, name="subtype")


def test_sharing_out_changes_only_what_does_not_sum_to_one():
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 20)
    np.testing.assert_allclose(expit(shared_out(logit(shares) + np.linspace(-30, 30, 20)[:, None])), shares)


def test_the_classifier_has_a_row_for_each_class(tmp_path):
    fit = ECAPClassifier(random_state=0).fit(X, Y)
    alone = ECAPClassifier(random_state=0).fit(X, Y == "Her2")
    np.testing.assert_allclose(fit.coef_[1], alone.coef_)
    assert fit.selected_.tolist() == [0, 1] and fit.result_.selected["Her2"] == ["g0"]
    shares = fit.predict_proba(X)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert fit.score(X, Y[::-1]) == np.mean(fit.predict(X) == Y) > 0.9
    numbered = ECAPClassifier(random_state=0).fit(X, np.array([10, 9, 2])[CODES])
    np.testing.assert_allclose(numbered.predict_proba(X)[:, ::-1], shares)
    fit.result_.save(tmp_path / "out")
    np.testing.assert_allclose(load_result(tmp_path / "out").predict(X).iloc[:, 1:], shares, atol=1e-9)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("X.csv")
    Y.to_frame().assign(code=CODES + 1, grade=np.digitize(X["g2"], [-1, 0, 1])).to_csv("y.csv")
    return "X.csv", "--y", "y.csv", "--seed", 0, "--response"


@pytest.mark.slow
def test_one_command_gives_one_report(files, tmp_path):
    assert "For Her2: g0." in ecap("fit", *files, "subtype", "--out", "fit")
    ecap("batch", "plan", *files, "subtype", "--out", "parts", "--parts", 1)
    ecap("batch", "run", "parts", "--part", 0)
    ecap("batch", "merge", "parts")
    assert answer(tmp_path / "parts") == answer(tmp_path / "fit")

    assert "Confusion table" in ecap(
        "cv", *files, "subtype", "--family", "binary", "--folds", 3, "--out", "fit"
    )
    cv, page = load_cv("fit"), (tmp_path / "fit/report.html").read_text()
    observed, predicted = cv.predictions["observed"], cv.predictions["predicted"]
    assert cv.scores["accuracy"] == accuracy_score(observed, predicted) > 0.85
    assert cv.scores["log_loss"] == pytest.approx(log_loss(observed, cv.predictions.iloc[:, 4:]))
    np.testing.assert_array_equal(
        pd.read_csv("fit/cv_confusion.tsv", sep="\t", index_col=0), confusion_matrix(observed, predicted)
    )
    assert np.ptp(pd.crosstab(cv.predictions["split"], observed)) <= 1
    assert "Confusion table" in page and "Her2 against the rest" in page and "<Basal>" not in page

    ecap("predict", "fit", "X.csv", "--out", "new.csv")
    new = pd.read_csv("new.csv", index_col=0)
    np.testing.assert_allclose(new.iloc[:, 1:].sum(axis=1), 1)
    assert (new["class"] == Y).mean() > 0.9 and "Confusion table" in ecap("report", "fit")
    ecap("fit", *files, "grade", "--out", "fit", "--overwrite")
    assert not list((tmp_path / "fit").glob("*class*"))


def test_numbers_out_of_order_get_a_question(files):
    said = ecap("fit", *files, "code", "--out", "fit", fails=True)
    as_classes, as_numbers = (
        shlex.split(line)[1:] for line in said.splitlines() if line.startswith("  ecap")
    )
    assert "'g0' separates them out of order" in said and "For 2: g0." in ecap(*as_classes)
    assert "Warning: 'code' has 3 whole numbers" in ecap(*as_numbers, "--overwrite")


@pytest.mark.parametrize("kind", ["ordered", "rare variants", "repeats"])
def test_numbers_that_no_feature_separates_get_none(kind):
    rng = np.random.default_rng(0)
    values, y = rng.normal(size=(120, 2000)), rng.choice(5, 120, p=[0.3, 0.06, 0.3, 0.06, 0.28])
    if kind == "ordered":
        values[:, 0] += 3 * (y > 2)
    if kind == "rare variants":
        values = 1.0 * (values > 2.1)
    if kind == "repeats":
        values, y = values[:20].repeat(6, axis=0) + 0.3 * values, np.arange(20).repeat(6) % 4
    assert not out_of_order(from_arrays(values, y), Settings(), Runner())


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.mask(np.arange(120) < 5, "her2"), "differ only in case"),
        (Y.mask(np.arange(120) == 0, "Hre2"), "only one sample of 'Hre2'"),
        (X.index.to_series(), "too many to be classes"),
    ],
)
def test_labels_that_are_no_classes_are_refused(y, message):
    with pytest.raises(EcapError, match=message):
        cross_validate(X, y)
