"""A family is one module and one entry. This one asks who had an event within a year."""

import sys
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ecap_dask import ECAPClassifier, EcapError, cross_validate, scan, settings
from ecap_dask.cli.data_options import data_options_with
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.families import Family
from ecap_dask.families.binary.likelihood import LogisticLikelihood
from ecap_dask.families.prose import Prose
from ecap_dask.families.validation import Validation
from ecap_dask.model.logistic import Logistic
from ecap_dask.pipeline.fit import fit
from ecap_dask.runs.manifest import describe_data
from ecap_dask.settings import FamilyEntry, OutcomeColumn, Settings


def early(outcome):
    return outcome.columns["event"] * (outcome.y < 1)


class EarlyLikelihood(LogisticLikelihood):
    def outcome(self, outcome, covariates):
        return Logistic.of(early(outcome))

    def stand_in(self, y, null):
        return null.outcome.signs[: len(y)]


class EarlyValidation(Validation):
    def strata(self, outcome):
        return early(outcome) == 1

    def baseline(self, training):
        return early(training).mean()

    def error(self, held_out, predicted):
        return np.abs(early(held_out) - predicted).mean()


class EarlyProse(Prose):
    regression, coefficient, error = "one-year", "Log odds ratio", "absolute error"

    def coefficients_are(self, settings, classes):
        return "Odds are those of an event within a year"


@pytest.fixture(autouse=True)
def family(monkeypatch):
    columns = {
        "event": OutcomeColumn("classes", True, "Whether the time is that of an event."),
        "site": OutcomeColumn("labels", False, "Where."),
    }
    own = Family(EarlyLikelihood(), EarlyValidation(), EarlyProse())
    monkeypatch.setitem(settings.FAMILIES, "early", FamilyEntry("numbers", "an early event", {}, columns))
    monkeypatch.setitem(settings.CHOICES, "family", tuple(settings.FAMILIES))
    monkeypatch.setitem(sys.modules, "ecap_dask.families.early", SimpleNamespace(FAMILY=own))


@pytest.fixture
def study():
    rng, ids = np.random.default_rng(0), pd.Index([f"s{i}" for i in range(150)], name="id")
    X = pd.DataFrame(rng.normal(size=(150, 6)), ids).add_prefix("g")
    time = rng.exponential(size=150) / np.exp(2 * X["g3"])
    y = pd.DataFrame({"time": time, "event": np.where(rng.random(150) < 0.9, "Dead", "Alive")}, ids)
    return X, y, 1 * ((y["event"] == "Dead") & (time < 1))


def test_it_is_fitted_and_reported(study, tmp_path):
    X, y, labels = study
    chosen = Settings(family="early", seed=0, n_chains=2)
    result = fit(from_arrays(X, y[::-1], settings=chosen), chosen, Runner())
    same = ECAPClassifier(random_state=0, n_chains=2).fit(X, labels)
    np.testing.assert_allclose(result.features["coef"], same.coef_, atol=1e-6)
    assert result.selected == ["g3"] and result.samples["event"].tolist() == (y["event"] == "Dead").tolist()
    result.save(tmp_path / "out")
    assert "Odds are those of an event within a year" in (tmp_path / "out/report.html").read_text()


def test_it_is_split_and_scored_by_its_own_rules(study):
    X, y, labels = study
    age = np.random.default_rng(1).normal(size=150)
    cv = cross_validate(X, y, covariates=age, family="early", folds=3, n_chains=2, random_state=0)
    held_out = labels[cv.predictions["sample"]].to_numpy()
    assert cv.error == pytest.approx(np.abs(held_out - cv.predictions["predicted"]).mean())
    assert np.ptp(np.bincount(cv.predictions["split"], held_out)) <= 1
    assert cv.covariates_error == pytest.approx(cv.mean_error, rel=0.05)
    assert "less absolute error than the covariates alone" in repr(cv).replace("\n", " ")


def test_a_scan_shares_its_columns_among_the_traits(study, tmp_path):
    X, y, _ = study
    found = scan(
        X, y.assign(later=2 * y["time"]), family="early", n_chains=2, random_state=0, out=tmp_path / "o"
    )
    assert found.traits[["trait", "lead_variant"]].values.tolist() == [["time", "g3"], ["later", "g3"]]


def test_its_columns_are_options_and_are_read_from_files(study, tmp_path):
    X, y, _ = study
    X.to_csv(tmp_path / "X.csv")
    y.assign(vital=y["event"].mask(y.index == "s7"), centre="A").to_csv(tmp_path / "y.csv")

    @click.command()
    @data_options_with()
    def load(data):
        return data.load(Settings(family="early"), None)

    def run(*options):
        files = [str(tmp_path / "X.csv"), "--y", str(tmp_path / "y.csv"), "--response", "time"]
        return CliRunner().invoke(load, [*files, *options], standalone_mode=False, catch_exceptions=False)

    (dataset,) = run("--event", "vital", "--site", "centre").return_value
    assert dataset.outcome.columns["event"].tolist() == (y["event"].drop("s7") == "Dead").tolist()
    assert dataset.subset([0, 5]).outcome.columns["site"].tolist() == ["A", "A"]
    assert any("without event" in notice for notice in dataset.notices)
    assert describe_data([dataset]) != describe_data(run("--event", "vital").return_value)
    with pytest.raises(EcapError, match="For an early event, give --event"):
        run()
