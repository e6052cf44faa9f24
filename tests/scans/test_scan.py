import json
import shutil

import numpy as np
import pandas as pd
import pytest

from ecap_dask import EcapError, ECAPRegressor, load_result, load_scan, scan
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.matrix.store_writer import write_store
from ecap_dask.pipeline.background import choice
from ecap_dask.scans import task
from ecap_dask.scans.surroundings import Surroundings
from tests.scans.conftest import PLACES, PLANTED, tables
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WINDOW = ("--window", "10kb")


def rows(folder):
    return load_scan(folder).traits.set_index("trait")


def in_python(files, traits, **options):
    given = {"covariates": files.covariates, "min_maf": 0.05, "random_state": 3, "n_chains": 4} | options
    return scan(
        files.X, traits, window=10_000, positions=files.places, variant_positions=files.variants, **given
    )


def test_planted_variants_are_found_and_null_traits_are_not(scanned):
    traits, sets = rows(scanned), load_scan(scanned).credible_sets
    assert traits["lead_variant"][traits["significant"]].to_dict() == PLANTED
    assert sets.groupby("trait")["feature"].first().to_dict() == PLANTED
    assert list(sets)[:4] == ["trait", "credible_set", "feature", "pip"]
    assert load_scan(scanned).null_share == min(((traits["p_value"] > 0.5).sum() + 1) / 2.5, 1)
    written = pd.read_csv(scanned / "credible_sets.tsv", sep="\t", float_precision="round_trip")
    assert written["pip"].tolist() == sets["pip"].tolist()


def test_every_trait_has_a_row_and_the_unfit_have_reasons(scanned):
    traits = rows(scanned)
    assert traits.index.tolist() == list(PLACES)
    assert traits["samples"][["gene0", "gene2", "few"]].tolist() == [150, 135, 4]
    for trait, status, reason in [
        ("flat", "constant", "2.5"),
        ("far", "no variants", "chr2:890000-910000"),
        ("elsewhere", "no variants", "no chromosome 'chr9'"),
        ("typo", "failed", "line 9, column 151 ('s3'): '1.2.3' is not a number"),
        ("few", "failed", "Too few samples"),
    ]:
        assert traits["status"][trait] == status
        assert reason in traits["reason"][trait]
        assert np.isnan(traits["q_value"][trait])


@pytest.mark.parametrize(
    ("trait", "first", "last"), [("gene0", 0, 20), ("null0", 10, 29), ("gene2", 84, 104)]
)
def test_a_window_holds_both_ends_and_only_variants_common_in_the_traits_samples(
    files, scanned, trait, first, last
):
    frequencies = files.X[files.traits[trait].notna()].iloc[:, first : last + 1].mean() / 2
    expected = frequencies.index[frequencies >= 0.05].tolist()
    found = load_scan(scanned).probabilities(trait)
    assert found["feature"].tolist() == expected
    assert {"v5", "v90"}.isdisjoint(expected)
    assert found["position"].tolist() == files.variants["position"][expected].tolist()


def test_ecap_fit_and_the_estimator_reproduce_a_trait(files, scanned, tmp_path):
    row, found = rows(scanned).loc["gene2"], load_scan(scanned).probabilities("gene2").set_index("feature")
    ecap(
        "fit",
        *files.arguments(tmp_path, "--response", "gene2", "--region", row["region"], "--seed", row["seed"]),
    )
    assert load_result(tmp_path).features.set_index("feature")["pip"][found.index].equals(found["pip"])

    X, y, covariates = files.X[15:][found.index], files.traits["gene2"][15:], files.covariates[15:]
    model = ECAPRegressor(n_chains=4, background="none", random_state=int(row["seed"])).fit(
        X, y, covariates=covariates
    )
    np.testing.assert_allclose(model.result_.features["pip"], found["pip"], atol=1e-9)


def test_a_trait_depends_on_no_other_and_python_agrees(files, scanned):
    alone = in_python(files, files.traits[["null1", "gene0"]][::-1], n_jobs=2)
    for trait in ("null1", "gene0"):
        from_files = load_scan(scanned).probabilities(trait).drop(columns=["counted_allele", "other_allele"])
        pd.testing.assert_frame_equal(alone.probabilities(trait), from_files)
    assert alone.traits["seed"].nunique() == 2
    folder = alone.folder
    del alone
    assert not folder.exists()


@pytest.mark.slow
def test_a_cluster_gives_the_same_files(files, scanned, tmp_path, two_processes):
    ecap("scan", *files.arguments(tmp_path, *WINDOW, "--scheduler", two_processes.scheduler.address))
    assert tables(tmp_path) == tables(scanned)


def test_a_stopped_scan_resumes(files, scanned, tmp_path, monkeypatch):
    keep, fitted = task._keep, []

    def interrupted(prepared, *arguments, **options):
        fitted.append(prepared.statistics.dataset.response)
        if fitted == ["gene0", "null0", "=gene<1>", "null1"]:
            raise KeyboardInterrupt
        return keep(prepared, *arguments, **options)

    monkeypatch.setattr(task, "_keep", interrupted)
    arguments = files.arguments(tmp_path, *WINDOW, "--workers", 1)
    ecap("scan", *arguments, fails=True)
    assert [path.name for path in tmp_path.iterdir()] == [".work"]
    assert "1 of 2 taken from checkpoints" in ecap("scan", *arguments)
    assert fitted[4:] == ["null1", "gene2"]
    assert tables(tmp_path) == tables(scanned)
    assert "--window was 10000 and is now 20000" in ecap("scan", *arguments, "--window", "20kb", fails=True)
    assert "2 of 2 taken from checkpoints" in ecap("scan", *arguments, "--fdr", 0.1, "--overwrite")


def test_rows_that_workers_write_are_the_same_and_are_written_again_if_damaged(
    files, scanned, tmp_path, monkeypatch
):
    monkeypatch.setattr("ecap_dask.scans.rows._LEAST_GROUP", 30)
    monkeypatch.setattr("ecap_dask.scans.rows._LEAST_FILE", 0)
    arguments = files.arguments(tmp_path, "--window", "10kb", "--workers", 1)
    ecap("scan", *arguments)
    pd.testing.assert_frame_equal(load_scan(tmp_path).probabilities(), load_scan(scanned).probabilities())
    pd.testing.assert_frame_equal(load_scan(tmp_path).signals("gene0"), load_scan(scanned).signals("gene0"))
    before, (one, _) = tables(tmp_path), (tmp_path / ".work" / "checkpoints" / "shelf").iterdir()
    one.write_bytes(one.read_bytes()[::-1])
    assert "1 of 2 taken from checkpoints" in ecap("scan", *arguments)
    assert tables(tmp_path) == before


def test_a_job_array_gives_the_same_files(files, scanned, tmp_path):
    ecap("batch", "plan", *files.arguments(tmp_path, *WINDOW, "--parts", 3))
    ecap("batch", "run", tmp_path, "--part", 1)
    assert "have not finished: 0,2" in ecap("batch", "merge", tmp_path, fails=True)
    assert "not run: 4" in ecap("batch", "merge", tmp_path, "--partial")
    assert "merged from 6 traits" in ecap("batch", "status", tmp_path)
    for part in (2, 0):
        ecap("batch", "run", tmp_path, "--part", part)
    assert "2 of 2 taken from checkpoints" in ecap("batch", "merge", tmp_path)
    assert tables(tmp_path) == tables(scanned)
    assert json.loads(ecap("batch", "status", tmp_path, "--json"))["traits_merged"] == 10


def test_without_a_window_each_trait_meets_all_of_x_but_itself(files):
    X = files.X.assign(gene0=files.traits["gene0"])
    found = scan(X, files.traits[["gene0", "=gene<1>"]], random_state=0, n_chains=4)
    assert found.traits["variants"].tolist() == [120, 121]
    model = ECAPRegressor(n_chains=4, random_state=int(found.traits["seed"][1])).fit(
        X, files.traits["=gene<1>"]
    )
    np.testing.assert_array_equal(found.probabilities("=gene<1>")["pip"], model.result_.features["pip"])


def test_a_task_reads_only_its_own_chunks_and_damage_is_not_blamed_on_a_trait(files, tmp_path, monkeypatch):
    monkeypatch.setattr("ecap_dask.data.matrix.store_writer.block_width", lambda *_: 16)
    monkeypatch.setattr("ecap_dask.data.matrix.base.block_width", lambda *_: 16)
    monkeypatch.setattr(Surroundings, "_are_related", lambda *_: False)  # which the driver asks, once
    write_store(StoreMatrix(files.folder / "X.zarr"), tmp_path / "X.zarr")
    for chunk in range(2, 8):
        (tmp_path / "X.zarr/X/c/0" / str(chunk)).unlink()
    arguments = [tmp_path / "X.zarr", *files.arguments(tmp_path / "out", *WINDOW)[1:], "--response"]
    ecap("scan", *arguments, "gene0")
    assert "is damaged" in ecap("scan", *arguments, "gene0,gene2", "--overwrite", fails=True)


def test_names_stay_text_and_the_folder_stands_alone(scanned, tmp_path):
    assert "\n'=gene<1>\tok" in (scanned / "traits.tsv").read_text()
    report = (scanned / "report.html").read_text()
    assert "=gene&lt;1&gt;" in report
    assert "gene<1>" not in report
    assert report.count("<svg") == 2 * 3 + 1  # two panels for each significant trait, and a QQ plot
    sent = shutil.copytree(scanned, tmp_path / "sent", ignore=shutil.ignore_patterns(".work", "*.html"))
    assert "3 of 5 traits have an effect" in ecap("report", sent)
    assert (sent / "report.html").read_text() == report
    assert json.loads(ecap("info", sent, "--json", "--verify"))["n_traits"] == 10
    content = bytearray((sent / "probabilities.parquet").read_bytes())
    content[600] ^= 1
    (sent / "probabilities.parquet").write_bytes(content)
    assert "probabilities.parquet is damaged" in ecap("info", sent, "--verify", fails=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--window", "1 mile"), "--window must be"),
        (("--min-maf", 0.6), "--min-maf must be"),
        ((*WINDOW, "--response", "gen0"), "'gene0'"),
        ((*WINDOW, "--response", "far,elsewhere"), "None of the 2 traits could be fitted"),
        (("--positions", "genes.tsv"), "Add --window"),
    ],
)
def test_mistakes_are_named(files, tmp_path, options, message):
    assert message in ecap("scan", *files.arguments(tmp_path / "out", *options), fails=True)
    assert not (tmp_path / "out").exists()


def test_windows_and_frequencies_need_fitting_data(files):
    with pytest.raises(EcapError, match="--variant-positions"):
        scan(files.X, files.traits, window=1, positions=files.places)
    with pytest.raises(EcapError, match="does not say where its traits lie"):
        scan(files.X, files.traits, window=1, variant_positions=files.variants)
    with pytest.raises(EcapError, match="allele counts from 0 to 2"):
        scan(files.X - 1, files.traits, min_maf=0.1)


def test_weights_and_a_kinship_reach_each_trait_from_files_and_from_python(files, tmp_path):
    weights = pd.Series(np.linspace(0.5, 2, 150), files.X.index, name="w")
    kinship = pd.DataFrame(np.kron(np.eye(30), np.ones((5, 5))) + np.eye(150), files.X.index, files.X.index)
    files.traits[["gene2"]].join(weights).to_csv(tmp_path / "y.csv")
    kinship.to_csv(tmp_path / "K.csv")
    options = {"random_state": 0, "n_chains": 4}
    read = scan(files.X, tmp_path / "y.csv", weights="w", kinship=tmp_path / "K.csv", **options)
    given = scan(files.X, files.traits[["gene2"]], weights=weights, kinship=kinship, **options)
    assert read.traits["trait"].tolist() == ["gene2"]
    data = [
        files.folder / "X.zarr",
        "--y",
        tmp_path / "y.csv",
        "--weights",
        "w",
        "--kinship",
        tmp_path / "K.csv",
    ]
    ecap(
        "fit",
        *data,
        "--response",
        "gene2",
        "--chains",
        4,
        "--seed",
        read.traits["seed"][0],
        "--out",
        tmp_path / "fit",
    )
    expected = load_result(tmp_path / "fit").features.query("status == 'candidate'")["pip"]
    for found in (read, given):
        np.testing.assert_allclose(found.probabilities()["pip"], expected, atol=1e-9)


def test_relatives_are_not_taken_for_effects_and_a_scan_decomposes_their_kinship_once(monkeypatch):
    find, calls = choice.find_background, []
    monkeypatch.setattr(choice, "find_background", lambda *given: calls.append(1) or find(*given))
    rng, family = np.random.default_rng(0), np.repeat(np.arange(8), 15)
    X = rng.binomial(2, rng.beta(1, 1, (8, 30))[family])
    traits = 1.5 * rng.normal(size=(8, 12))[family] + rng.normal(size=(120, 12))
    found = scan(X, traits, kinship=(family[:, None] == family).astype(float), random_state=0, n_chains=4)
    assert len(calls) == 1
    assert found.null_share > 0.7
    assert not found.traits["significant"].any()


def test_a_set_that_rests_on_one_sample_is_marked_where_errors_are_taken_as_normal(files):
    X = files.X.assign(lone=(np.arange(150) == 70).astype(int))
    traits = files.traits[["gene0", "null0"]].assign(null0=files.traits["null0"] + 12 * X["lone"])
    found = scan(X, traits, errors="normal", random_state=0, n_chains=4)
    assert found.traits["fragile"].tolist() == [False, True]
    assert found.credible_sets.query("fragile")["feature"].tolist() == ["lone"]
    assert "'s70'" in found.traits["warnings"][1]
    assert scan(X, traits, random_state=0, n_chains=4).traits["sets"].tolist() == [1, 0]
