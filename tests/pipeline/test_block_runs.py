"""A fit in blocks from files: what it writes, and that every way of running it gives the same."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from benchmarks import mosaics
from ecap_dask import (
    EcapError,
    ECAPRegressor,
    colocalise,
    cross_validate,
    load_result,
)
from tests.support.commands import PATIENCE, answer, background, ecap, python, wait_for
from tests.support.faults import worker_faults
from tests.support.genomes import BLOCKS, WIDTH, cohort

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (X, rng) = tmp_path_factory.mktemp("genome"), cohort(600, 600)
    mosaics.write_plink(folder / "genome", iter([X]), WIDTH)
    trait = mosaics.trait(X, 6, 10, 0.2, rng)
    table = {"IID": [f"s{i}" for i in range(600)], "a": trait.y, "b": trait.genetic + rng.normal(size=600)}
    pd.DataFrame(table).to_csv(folder / "y.csv", index=False)
    return folder, X, trait


def arguments(folder, response="a"):
    return folder / "genome.bed", "--y", folder / "y.csv", "--response", response, "--seed", 1


def fit_files(folder, out, *options, response="a", **more):
    return ecap("fit", *arguments(folder, response), "--out", out, *options, **more)


def test_from_files_to_loci_a_report_a_score_and_colocalisation(files, tmp_path):
    folder, X, trait = files
    places = mosaics.positions(600, WIDTH).groupby("chromosome")["position"].agg(["min", "max"]) - [1, 0]
    places.rename("chr{}".format).to_csv(tmp_path / "blocks.bed", sep="\t", header=False)
    said = fit_files(folder, tmp_path / "a", "--blocks", tmp_path / "blocks.bed")
    fit_files(folder, tmp_path / "b", "--blocks", "always", response="b")
    result, loci = load_result(tmp_path / "a"), pd.read_csv(tmp_path / "a" / "loci.tsv", sep="\t")
    assert (result.features["block"] == np.arange(600) // WIDTH).all() and "12 blocks" in said
    assert set(loci["block"]) == set(trait.causal // WIDTH) and loci["sets"].sum() == len(
        result.credible_sets
    )
    assert (loci["chromosome"] == loci["block"] + 1).all() and (
        loci["end"] - loci["start"] == 49 * 1100
    ).all()
    report = (tmp_path / "a" / "report.html").read_text()
    assert "locus-table" in report and report.count("<h3>Credible set") > len(loci)
    ecap("export", tmp_path / "a", "--out", tmp_path / "score.tsv")
    score = pd.read_csv(tmp_path / "score.tsv", sep="\t").set_index("feature")["weight"]
    by_hand = score.iloc[0] + X @ score.reindex(result.features["feature"], fill_value=0.0)
    np.testing.assert_allclose(by_hand, result.predict(folder / "genome.bed")["prediction"], atol=1e-3)
    assert (colocalise(tmp_path / "a", tmp_path / "b")["h4"] > 0.8).sum() >= 4


def test_blocks_that_cannot_be_used_are_refused_with_a_cure(files, tmp_path):
    folder, X, trait = files
    (tmp_path / "other.bed").write_text("scaffold_1\t0\t100\n")
    for options, cure in [
        (("--blocks", "allways"), "is no file"),
        (("--blocks", tmp_path / "other.bed"), "Name them alike"),
        (("--blocks", "always", "--screen", 10), "Leave it out"),
        (("--blocks", "always", "--region", "1:1-100000"), "Leave out one of the two"),
    ]:
        assert cure in " ".join(fit_files(folder, tmp_path / "out", *options, fails=True).split())
    with pytest.raises(EcapError, match="no chromosomes and positions"):
        ECAPRegressor(blocks=tmp_path / "other.bed").fit(X, trait.y)


@pytest.mark.slow
def test_cross_validation_fits_blocks_in_each_split(files):
    _, X, trait = files
    found = cross_validate(X, trait.y, folds=2, **BLOCKS)
    assert found.error < 0.85 * found.mean_error and found.size > 2


@pytest.mark.slow
def test_threads_and_a_cluster_give_the_same_tables_and_little_memory_nearly(files, tmp_path):
    folder = files[0]
    fit_files(folder, tmp_path / "threads", "--blocks", "always", "--workers", 2)
    fit_files(folder, tmp_path / "cluster", "--blocks", "always", "--scheduler", "processes", "--workers", 2)
    assert answer(tmp_path / "threads") == answer(tmp_path / "cluster")
    fit_files(folder, tmp_path / "small", "--blocks", "always", "--memory", "900kB")
    pips = [load_result(tmp_path / name).features["pip"] for name in ("threads", "small")]
    np.testing.assert_allclose(*pips, atol=0.05)


@pytest.mark.slow
def test_a_worker_that_is_killed_in_each_stage_changes_nothing(files, tmp_path):
    folder, killed, log = files[0], tmp_path / "killed", tmp_path / "log"
    fit_files(folder, tmp_path / "plain", "--blocks", "always")
    data = *arguments(folder), "--blocks", "always"
    command = python(
        "ecap_dask", "fit", *data, "--scheduler", "processes", "--workers", 2, "--out", tmp_path / "out"
    )
    with background(command, log, **worker_faults(killed)) as run:
        assert run.wait(PATIENCE) == 0, log.read_text()
    assert {"Sweeps", "Blocks"} <= {path.name for path in killed.iterdir()}
    assert answer(tmp_path / "out") == answer(tmp_path / "plain")


@pytest.mark.slow
def test_a_job_array_and_a_killed_run_end_with_the_tables_of_a_plain_one(files, tmp_path):
    folder, array, killed = files[0], tmp_path / "array", tmp_path / "killed"
    fit_files(folder, tmp_path / "plain", "--blocks", "always")
    data = *arguments(folder), "--blocks", "always"
    ecap("batch", "plan", *data, "--parts", 2, "--out", array)
    with ExitStack() as stack:
        commands = [python("ecap_dask", "batch", "run", array, "--part", part) for part in (0, 1)]
        jobs = [stack.enter_context(background(job, tmp_path / f"{n}.log")) for n, job in enumerate(commands)]
        assert [job.wait(PATIENCE) for job in jobs] == [0, 0]
    ecap("batch", "merge", array)
    assert answer(array) == answer(tmp_path / "plain")
    assert "Missing" not in ecap("batch", "status", array)

    with background(python("ecap_dask", "fit", *data, "--out", killed), tmp_path / "killed.log"):
        wait_for(lambda: list(killed.glob(".work/checkpoints/*weeps*/*")), "the first sweep", pause=0.005)
    assert not (killed / "summary.json").exists()
    assert "taken from checkpoints" in ecap("fit", *data, "--out", killed)
    assert answer(killed) == answer(tmp_path / "plain")
