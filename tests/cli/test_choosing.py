"""Choosing samples and features, against edited data; and the exported score, against PLINK."""

import json
import re
import shlex
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from ecap_dask import ECAPRegressor, convert, cross_validate, load_result, scan, screen
from ecap_dask.data.load import load_datasets
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.errors import EcapError
from ecap_dask.results.export import score_table
from tests.support.commands import ecap

N, P = 80, 12
RNG = np.random.default_rng(0)
IDS, NAMES = [f"s{i}" for i in range(N)], [f"rs{j}" for j in range(P)]
X = pd.DataFrame(RNG.binomial(2, 0.4, (N, P)).astype(float), IDS, NAMES)
Y = pd.DataFrame({"age": RNG.normal(size=N), "w": RNG.uniform(0.5, 2, N)}, IDS)
Y["y"] = 5 + 1.5 * X["rs1"] - X["rs9"] + 2 * Y["age"] + 0.5 * RNG.normal(size=N)
Y["ill"] = (RNG.random(N) < expit(3 * X["rs1"] - 2.5 + Y["age"])).astype(int)
QUICK = ("--chains", 2, "--seed", 0, "--workers", 1)


def write_plink(path, turned=()):
    flip = np.isin(NAMES, turned)
    samples = {"fid": [f"s{(i + 1) % N}" for i in range(N)], "iid": IDS}
    variants = {"sid": NAMES, "chromosome": ["1"] * P, "bp_position": np.arange(P) + 1}
    alleles = {"allele_1": np.where(flip, "G", "A"), "allele_2": np.where(flip, "A", "G")}
    to_bed(path, np.where(flip, 2 - X, X), samples | variants | alleles)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plink(tmp_path / "g.bed")
    write_plink(tmp_path / "new.bed", turned=["rs1", "rs9"])
    Y.to_csv("y.csv", index_label="sample")


def load(**choices):
    return load_datasets(["g.bed"], "y.csv", ["y"], **choices)[0]


@pytest.mark.parametrize(
    "content",
    [
        "s3\ns5\n",
        "#FID IID\ns4 s3\ns6 s5\n",
        "note,sample\r\nlow,s3\r\nhigh,s5\r\n",
        "s3, s5",
        "s3\ns5\nelse\n",
    ],
)
def test_files_of_ids(tmp_path, content):
    (tmp_path / "ids.txt").write_text(content)
    dataset = load(drop_samples=["ids.txt", "s7"])
    assert set(IDS) - set(dataset.sample_ids) == {"s3", "s5", "s7"}
    assert any("lacks" in notice for notice in dataset.notices) == ("else" in content)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"drop_samples": ["s1", "s999"]}, "--drop-samples names 's999'"),
        ({"condition": "rs99"}, "--condition names 'rs99'"),
        ({"keep_features": "y.csv"}, "named like 'rs0'"),
        ({"keep_features": "rs1", "condition": "rs1"}, "No feature"),
        ({"keep_samples": "s1", "drop_samples": "s1"}, "leaves no sample"),
    ],
)
def test_refusals(choices, message):
    with pytest.raises(EcapError, match=message):
        load(**choices)


def test_choosing_equals_editing():
    choices = {"drop_samples": IDS[:5], "drop_features": ["rs2"], "condition": "rs1"}
    chosen = ECAPRegressor(n_chains=2, random_state=0).fit(X, Y["y"], Y[["age"]], **choices)
    edited, forced = X.drop(columns=["rs1", "rs2"]), Y[["age"]].join(X["rs1"])
    by_hand = ECAPRegressor(n_chains=2, random_state=0).fit(edited[5:], Y["y"][5:], forced[5:])
    np.testing.assert_allclose(chosen.predict(X, Y[["age"]]), by_hand.predict(edited, forced), atol=0.01)
    assert list(chosen.result_.features["status"][1:3]) == ["excluded"] * 2
    ours, theirs = (
        screen(X, Y["y"], 4, covariates=Y[["age"]], **choices),
        screen(edited[5:], Y["y"][5:], 4, covariates=forced[5:]),
    )
    np.testing.assert_allclose(ours["correlation"], theirs["correlation"])
    scanned = scan(X, Y[["y"]], covariates=Y[["age"]], n_chains=2, random_state=0, **choices).traits
    assert list(scanned.iloc[0][["samples", "lead_variant"]]) == [75, "rs9"]


def test_convert_and_predict_take_part_of_a_matrix():
    store = StoreMatrix(convert("g.bed", "g.zarr", keep_samples=IDS[2:6], drop_features="rs0"))
    np.testing.assert_array_equal(store.read(0, P), X.iloc[2:6, 1:])
    assert list(store.annotations["position"]) == list(range(2, P + 1))
    ecap("fit", "g.bed", "--y", "y.csv", "--response", "y", "--out", "fit", *QUICK)
    ecap("predict", "fit", "new.bed", "--keep-samples", "s4,s2", "--out", "some.csv")
    every = load_result("fit").predict("g.bed")["prediction"]
    np.testing.assert_allclose(pd.read_csv("some.csv")["prediction"], every[["s2", "s4"]])


def test_a_batch_finds_its_lists_from_another_folder(tmp_path, monkeypatch):
    (tmp_path / "ids.txt").write_text("s1\ns2\n")
    options = ("--drop-samples", "ids.txt", "--condition", "rs1", "--chains", 2, "--parts", 1)
    ecap("batch", "plan", "g.bed", "--y", "y.csv", "--response", "y", "--out", "fit", *options)
    monkeypatch.chdir("fit")
    ecap("batch", "run", ".", "--part", 0, "--workers", 1)
    ecap("batch", "merge", ".")
    assert len(load_result(".").samples) == N - 2


def test_the_warnings_and_positions_of_a_fit(tmp_path):
    ids = ["it's, odd", *IDS[1:]]
    X.assign(rs0=np.arange(N) == 0).astype(int).set_axis(ids).to_csv("X.csv", index_label="sample")
    Y.assign(y=Y["y"] + 30 * (np.arange(N) == 0)).set_axis(ids).to_csv("y.csv", index_label="sample")
    pd.DataFrame({"pc": Y["w"].to_numpy()}, ids).to_csv("pcs.csv", index_label="sample")
    pd.DataFrame({"chr": "7", "pos": np.arange(P) + 100}, NAMES)[::-1][1:].to_csv("at.csv", index_label="id")
    fit = (
        "fit",
        "X.csv",
        "--y",
        "y.csv",
        "--response",
        "y",
        "--covariates",
        "age",
        "--errors",
        "normal",
        *QUICK,
    )
    ecap(*fit, "--covariate-file", "pcs.csv", "--variant-positions", "at.csv", "--out", "one")
    result = load_result("one")
    np.testing.assert_array_equal(result.features["position"], [*range(100, 99 + P), np.nan])
    assert "None of the columns of pcs.csv" in " ".join(result.warnings)
    option = re.search(r"add (--drop-samples .*?)\.(?: |$)", " ".join(result.warnings))[1]
    ecap(*fit, *shlex.split(option), "--out", "two")
    assert ids[0] not in set(load_result("two").samples["sample"])


@pytest.mark.parametrize("response", ["y", "ill"])
def test_cross_validation_measures_against_the_covariates(response):
    weights = Y["w"] if response == "y" else pd.Series(1.0, IDS)
    options = (
        {"weights": weights, "kinship": sparse.eye_array(N).tocsr()}
        if response == "y"
        else {"family": "binary"}
    )
    cv = cross_validate(
        X[NAMES[2:8]], Y[response], covariates=Y[["age"]], folds=3, n_chains=2, random_state=0, **options
    )
    predicted = pd.Series(np.nan, IDS)
    for _, test in cv.predictions.groupby("split")["sample"]:
        seen, new = Y.drop(test), Y.loc[test, ["age"]]
        model = LinearRegression() if response == "y" else LogisticRegression(C=1e9, tol=1e-8)
        model.fit(seen[["age"]], seen[response], weights.drop(test))
        predicted[test] = model.predict(new) if response == "y" else model.predict_proba(new)[:, 1]
    assert cv.covariates_error == pytest.approx(
        np.average((Y[response] - predicted) ** 2, weights=weights), 1e-4
    )
    assert "than the covariates alone" in repr(cv)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize(
    ("options", "back"),
    [
        (("--response", "y", "--covariates", "age", "--background", 0.3), lambda score: score),
        (("--response", "y", "--condition", "rs1", "--region", "1:5-12"), lambda score: score),
        (("--response", "w", "--transform", "log", "--background", 0.3), np.exp),
        (
            ("--response", "ill", "--family", "binary", "--covariates", "age", "--prediction", "selected"),
            expit,
        ),
    ],
    ids=["covariates", "conditioned", "log", "classes"],
)
def test_plink_reproduces_predict_from_the_score(tmp_path, options, back):
    ecap("fit", "g.bed", "--y", "y.csv", "--out", "fit", *options, *QUICK)
    ecap("export", "fit", "--out", "score.tsv")
    plink = [
        "plink2",
        "--bfile",
        "new",
        "--score",
        "score.tsv",
        "header",
        "cols=+scoresums",
        "--threads",
        "1",
    ]
    subprocess.run([*plink, "--memory", "640"], check=True, capture_output=True)
    weights = pd.read_csv("score.tsv", sep="\t", index_col=0)["weight"]
    score = pd.read_csv("plink2.sscore", sep="\t", index_col="IID")["SCORE1_SUM"] + weights["(intercept)"]
    score += weights.get("(covariate)age", 0) * Y["age"]
    predicted = load_result("fit").predict("new.bed", "y.csv")["prediction"]
    np.testing.assert_allclose(back(score), predicted, atol=1e-4)
    assert not re.search(r"\bs\d", (tmp_path / "score.tsv").read_text())


def test_export_spares_the_result_and_needs_no_samples(tmp_path):
    ecap("fit", "g.bed", "--y", "y.csv", "--response", "y", "--out", "fit", *QUICK)
    assert "would destroy" in ecap("export", "fit", "--out", "fit/summary.json", "--overwrite", fails=True)
    assert json.loads((tmp_path / "fit/summary.json").read_text())
    result = load_result("fit")
    features = result.features.rename(columns={"counted_allele": "effect_allele"})
    bare = replace(result, predictors={}, samples=result.samples[:0], features=features, intercept=np.nan)
    table = score_table(bare)[0].set_index("feature")
    assert list(table.loc["rs1", ["effect_allele", "weight"]]) == ["A", features["coef"][1]]
    assert table.loc["(intercept)", "weight"] == 0
