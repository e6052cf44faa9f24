"""One bad response loses nothing else."""

import gc
import json
from pathlib import Path

import pandas as pd
import pytest

from ecap_dask import Result, load_cv, load_result
from ecap_dask.pipeline import responses
from tests.results.cases import fitted

DATA = "X.csv --y traits.csv --covariates sex --chains 4 --seed 1 --out out"


@pytest.fixture
def spoiled(ecap):
    traits = pd.read_csv("traits.csv")
    few = traits["noise"].where(traits.index < 3)
    typo = traits["noise"].astype(object).where(traits.index != 7, "1.2.3")
    traits.assign(flat=1.5, few=few, typo=typo, blank=None).to_csv("traits.csv", index=False)
    return ecap


def assert_written_and_named(outcome):
    assert outcome.exit_code == 1
    assert "selected for weight" in outcome.stdout
    assert "flat: The response 'flat' is constant" in outcome.stderr
    assert "few: Too few samples" in outcome.stderr
    assert "traits.csv, line 9" in outcome.stderr
    assert "blank: No sample is left" in outcome.stderr
    pd.testing.assert_series_equal(
        load_result("out/weight").features["pip"], fitted().features["pip"], atol=1e-6
    )
    assert "flat failed" in Path("out/report.html").read_text()


def test_fit(spoiled):
    assert_written_and_named(spoiled(f"fit {DATA} --response flat,typo,weight,few,blank", fails=True))
    spoiled("report out")
    assert "flat failed" in Path("out/report.html").read_text()
    spoiled(f"fit {DATA} --response weight --overwrite")
    assert not Path("out/failures.json").exists()


def test_batch_fails_only_in_the_merge_so_that_the_queue_gets_there(spoiled):
    spoiled(f"batch plan {DATA} --response flat,typo,weight,few,blank --parts 1")
    spoiled("batch run out --prepare")
    assert "flat failed" in spoiled("batch run out --part 0").stderr
    assert_written_and_named(spoiled("batch merge out", fails=True))


def test_cv(spoiled):
    assert "flat: " in spoiled(f"cv {DATA} --response flat,noise --folds 2", fails=True).stderr
    assert len(load_cv("out/noise").splits) == 2


def test_when_all_fail_nothing_is_left_behind(spoiled):
    assert "2 of the responses failed:" in spoiled(f"fit {DATA} --response flat,few", fails=True).stderr
    assert not Path("out").exists()


def test_a_fault_spares_the_others_and_no_result_outlives_its_writing(ecap, monkeypatch):
    finish, alive = responses.finish, []

    def watched(prepared, *arguments, **options):
        gc.collect()
        alive.append(sum(type(each) is Result for each in gc.get_objects()))
        if prepared.statistics.dataset.response == "noise":
            raise ZeroDivisionError("float division by zero")
        return finish(prepared, *arguments, **options)

    monkeypatch.setattr(responses, "finish", watched)
    ecap(f"fit {DATA} --response weight,noise", fails=True)
    assert "ZeroDivisionError" in json.loads(Path("out/failures.json").read_text())["noise"]
    assert Path("out/weight/summary.json").exists()
    assert alive[1] == alive[0]
