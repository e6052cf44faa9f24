"""Whole analyses from files: the examples, and the commands on genotypes."""

import gzip
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecap_dask import load_result
from tests.data.files import ecap, geo_text, write, write_plink

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def study(tmp_path):
    """Two filesets with missing calls, and a trait of rs7 and of the second fileset's b3."""
    pytest.importorskip("bed_reader")
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.4, (80, 60)).astype(float)
    trait = 2 * counts[:, 7] - 2 * counts[:, 33] + rng.normal(0, 0.5, 80)
    counts[rng.random(counts.shape) < 0.005] = np.nan
    rows = [f"i{i} i{i} {trait[i] if i else -9}\n" for i in rng.permutation(80)]
    filesets = [
        write_plink(tmp_path / "chr1", counts[:, :30]),
        write_plink(tmp_path / "chr2", counts[:, 30:], variants=[f"b{j}" for j in range(30)], chromosome="2"),
    ]
    return filesets, write(tmp_path / "pheno.txt", "FID IID trait\n" + "".join(rows)), counts


def test_plink_example(tmp_path, study, example):
    filesets, pheno, _ = study
    assert "rs7" in example(
        "plink.py", *filesets, "--pheno", pheno, "--response", "trait", "--out", tmp_path / "o"
    )
    result = load_result(tmp_path / "o/result")
    assert (result.selected, len(result.samples)) == (["rs7", "b3"], 79)


def test_files_and_their_store_give_one_fit_which_survives_swapped_alleles(tmp_path, study):
    filesets, pheno, counts = study
    assert ecap("convert", *filesets, "--out", tmp_path / "store").exit_code == 0
    for name, x in (("a", filesets), ("b", [tmp_path / "store"])):
        fitted = ecap("fit", *x, "--y", pheno, "--response", "trait", "--seed", 1, "--out", tmp_path / name)
        assert fitted.exit_code == 0, fitted.output
    assert (tmp_path / "a/features.tsv").read_bytes() == (tmp_path / "b/features.tsv").read_bytes()
    chosen = pd.read_csv(tmp_path / "a/features.tsv", sep="\t").query("selected")
    assert chosen[["feature", "chromosome", "position"]].to_numpy().tolist() == [
        ["rs7", 1, 800],
        ["b3", 2, 400],
    ]
    assert json.loads(ecap("info", tmp_path / "a", "--json", "--verify").stdout)["selected"] == ["rs7", "b3"]
    assert "rs7" in ecap("info", tmp_path / "a").stdout

    swapped = write_plink(tmp_path / "swapped", 2 - counts[:, :30], alleles=["GA"] * 30)
    for name, first in (("same.tsv", filesets[0]), ("swapped.tsv", swapped)):
        assert ecap("predict", tmp_path / "a", first, filesets[1], "--out", tmp_path / name).exit_code == 0
    assert (tmp_path / "same.tsv").read_text() == (tmp_path / "swapped.tsv").read_text()


@pytest.mark.slow
def test_gse3330_example(tmp_path, example):
    rng = np.random.default_rng(0)
    probes = pd.DataFrame(rng.normal(8, 1, (60, 40)), [f"GSM{i}" for i in range(60)]).add_suffix("_at")
    numbers = 2 + 7 * np.arange(60)
    mice = pd.DataFrame({"mouse": numbers, "sex": list("MF") * 30, "*gluc8": "-"})
    for name, probe in (("*GPAT", "3_at"), ("*PEPCK", "5_at")):
        mice[name] = 3 * probes[probe].to_numpy() + rng.normal(0, 0.5, 60)
    phenotypes = write(tmp_path / "mice.txt", mice[::-1].to_csv(sep="\t", index=False) + "\t\t\t\t\n")

    def series(titles):
        text = geo_text(probes, title=titles, geo_accession=probes.index)
        return write(tmp_path / "series.txt.gz", gzip.compress(text.encode()))

    shown = example(
        "gse3330.py",
        series([f"F2 liver {k} 430B" for k in numbers]),
        phenotypes,
        "--splits",
        2,
        "--screen",
        10,
    )
    rows = [line.split() for line in shown.splitlines()[1:]]
    assert [row[:2] for row in rows] == [
        [y, probes] for y in ("PEPCK", "GPAT") for probes in ("screened", "all")
    ]
    assert all(float(row[2]) < float(row[6]) / 3 for row in rows)  # mice out of order would predict nothing
    with pytest.raises(SystemExit, match="--same-order"):
        example("gse3330.py", series(["liver"] * 60), phenotypes)
