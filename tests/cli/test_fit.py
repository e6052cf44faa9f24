import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from ecap_dask import load_cv, load_result
from tests.results.cases import AWKWARD, MATHTEXT, fitted, validated

DATA = "X.csv --y traits.csv --covariates sex --chains 4"
FIT = f"fit {DATA} --response weight --seed 1 --out out"


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_fit_shows_and_writes_what_python_finds(ecap):
    shown = ecap(FIT)
    assert summary()["selected"] == list(AWKWARD)
    pd.testing.assert_series_equal(load_result("out").features["pip"], fitted().features["pip"], atol=1e-6)
    assert {"features.tsv", "models.tsv", "credible_sets.tsv", "report.html"} <= {
        path.name for path in Path("out").iterdir()
    }
    assert re.search(r"Credible sets.* 3 +1\.00 +same\d, same\d and same\d", shown.stdout, re.DOTALL)
    assert MATHTEXT in shown.stdout
    assert r"\x1b[31mred" in shown.stdout
    assert "\x1b" not in shown.output
    assert re.search(r"^\d\d:\d\d:\d\d Chains: (\d+) of \1$", shown.stderr, re.MULTILINE)


def test_every_setting_reaches_the_fit(ecap):
    settings = {
        **{
            "screen": 30,
            "lam": -1.0,
            "phi": 0.25,
            "sigma2": 0.1,
            "g": 50.0,
            "alpha": 0.99,
            "a": 1.0,
            "c": 2.0,
        },
        **{"max_size": 7, "search": "sss", "rule": "fdr", "fdr": 0.1, "prediction": "selected"},
        **{"preset": "paper", "missing": "error", "memory": 10**8, "eta": 2.0, "background": 0.1},
        "transform": "rank",
        "coverage": 0.9,
        "errors": "normal",
        "normalise": "none",
        "blocks": "none",
    }
    ecap(FIT + "".join(f" --{name.replace('_', '-')} {value}" for name, value in settings.items()))
    assert summary()["settings"] == settings | {
        "n_chains": 4,
        "seed": 1,
        "family": "gaussian",
        "case": None,
        "g_prior": None,
    }


def test_a_drawn_seed_is_recorded_and_kept(ecap):
    ecap(FIT.replace("--seed 1", ""))
    first = summary()
    assert "checkpoints" in ecap(FIT.replace("--seed 1", "")).stderr
    ecap(f"{FIT} --seed {first['seed']} --out again")
    assert summary() == summary("again") == first


def test_another_run_is_replaced_only_when_asked(ecap):
    ecap(FIT)
    Path("out/notes.txt").write_text("mine")
    assert "--seed was 1 and is now 2" in ecap(f"{FIT} --seed 2", fails=True).stderr
    assert summary()["seed"] == 1
    ecap(f"{FIT} --seed 2 --overwrite")
    assert summary()["seed"] == 2
    assert Path("out/notes.txt").read_text() == "mine"


def test_several_responses_each_get_a_folder(ecap):
    traits = pd.read_csv("traits.csv")
    traits.loc[:4, "noise"] = None
    traits.rename(columns={"noise": "fat, %"}).to_csv("traits.csv", index=False)
    shown = ecap(f"""{FIT} --response '"fat, %"'""").stdout
    assert "selected for weight" in shown
    assert "No feature is selected for fat, %" in shown
    links = re.findall(r'href="(.*)/report.html"', Path("out/report.html").read_text())
    assert [summary(f"out/{link}")["n_samples"] for link in links] == [80, 75]
    assert summary("out/weight")["selected"] == list(AWKWARD)

    Path("out/weight/report.html").unlink()
    assert "fat, %" in ecap("report out").stdout
    assert Path("out/weight/report.html").exists()
    ecap("predict out X.csv --covariate-file traits.csv --out predicted.csv")
    assert pd.read_csv("predicted.csv")["response"].value_counts().to_dict() == {"weight": 80, "fat, %": 80}

    ecap(f"{FIT} --overwrite")
    assert {path.name for path in Path("out").iterdir() if path.is_dir()} == {".work", "figures"}


def test_cross_validation_joins_the_report_of_its_fit(ecap):
    ecap(FIT)
    shown = ecap(f"cv {DATA} --response weight --folds 3 --out out").stdout
    assert load_cv("out").error == pytest.approx(validated().error, rel=1e-4)
    assert "Most often selected" in shown
    report = Path("out/report.html").read_text()
    assert 'id="cross-validation"' in report
    assert 'id="coefficients"' in report

    shutil.copytree("out", "sent", ignore=shutil.ignore_patterns(".work", "*.html"))
    Path("X.csv").unlink()
    ecap("report sent")
    assert Path("sent/report.html").read_text() == report


def test_random_splits(ecap):
    ecap(f"cv {DATA} --response weight --repeats 2 --test-size 5 --out out")
    splits = pd.read_csv("out/cv_splits.tsv", sep="\t")
    assert splits[["n_train", "n_test"]].to_numpy().tolist() == [[75, 5]] * 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("weight", "wieght"), "'weight'"),
        (FIT.replace("X.csv", "absent.csv"), "absent.csv"),
        (FIT.replace("traits.csv", "absent.csv"), "absent.csv"),
        (f"{FIT} --chains 0", "--chains must be a whole number of at least 1"),
        (f"{FIT} --phi 1", "--phi must be"),
        (f"{FIT} --sigma2 big", "'big' is not a number"),
        (f"{FIT} --memory lots", "--memory must be a size"),
        (f"{FIT} --scheduler gpu", "--scheduler must be"),
        (f"{FIT} --out .", "is not empty"),
        (f"{FIT} --out X.csv/inner", "X.csv"),
        (f"cv {DATA} --response weight --out out --test-size 5 --folds 3", "either --folds"),
        ("report out", "out is not a folder"),
        ("report .", "no summary.json"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(ecap, line, message):
    assert message in ecap(line, fails=True).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["X.csv", "traits.csv"]


def test_a_refused_run_does_not_block_its_correction(ecap):
    cv = f"cv {DATA} --response weight --out out"
    assert "folds" in ecap(f"{cv} --folds 81", fails=True).stderr
    ecap(f"{cv} --folds 2")
    assert len(load_cv("out").splits) == 2


@pytest.mark.slow
def test_the_mouse_data(ecap, shared_data):
    mice = shared_data / "mouse_liver"
    files = f"'{mice}/X.csv.gz' --y '{mice}/phenotypes.csv'"
    ecap(f"fit {files} --response SCD1 --covariates sex --seed 0 --out scd1")
    features = pd.read_csv("scd1/features.tsv", sep="\t", index_col="feature")
    assert len(features) == 22_690
    assert features["pip"]["1415965_at"] > 0.9
    diagnostics = json.loads(Path("scd1/summary.json").read_text())["diagnostics"]
    assert diagnostics["chains_finding_best"] > diagnostics["n_chains"] / 2
