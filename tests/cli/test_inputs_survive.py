"""No command replaces or deletes a file that it reads, and a write that fails names its file."""

import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from ecap_dask import EcapError, convert, scan
from tests.support.commands import environment, python

FIT = "fit X.csv --chains 2 --seed 1 --response weight"


def refused(ecap, line, path):
    before = Path(path).read_bytes()
    assert "this command reads it" in ecap(f"{line} --overwrite", fails=True).stderr
    assert Path(path).read_bytes() == before


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("scan X.csv --response weight", "traits.tsv"),
        (FIT, "samples.tsv"),
        (f"{FIT},noise", "noise/features.tsv"),
        (f"{FIT} --parts 1".replace("fit", "batch plan"), "models.tsv"),
        (f"{FIT} --folds 2".replace("fit", "cv"), "cv_predictions.tsv"),
    ],
)
def test_a_table_among_the_results(ecap, command, name, link):
    table = given = Path("out", name).absolute()
    table.parent.mkdir(parents=True)
    pd.read_csv("traits.csv").to_csv(table, sep="\t", index=False)
    if link:
        link(table, given := "linked.tsv")
    refused(ecap, f"{command} --y {given} --out out/../out", table)


def test_an_input_of_another_name_may_lie_in_the_folder(ecap):
    before = Path("traits.csv").read_bytes()
    ecap(f"{FIT} --y traits.csv --out . --overwrite")
    assert Path("traits.csv").read_bytes() == before and Path("features.tsv").exists()


def test_an_earlier_result_that_is_read_is_not_discarded(ecap):
    ecap(f"{FIT} --y traits.csv --out out")
    refused(ecap, "scan X.csv --y out/samples.tsv --response residual --out out", "out/samples.tsv")
    assert Path("out/summary.json").exists()


def test_single_tables_and_stores(ecap):
    ecap(f"{FIT} --y traits.csv --out out")
    ecap("convert X.csv --features-in columns --out X.zarr")
    refused(ecap, "predict out X.csv --out X.csv", "X.csv")
    refused(ecap, "predict out X.csv --out out/posterior.zip", "out/posterior.zip")
    refused(ecap, "predict out X.zarr --out X.zarr/zarr.json", "X.zarr/zarr.json")
    refused(ecap, "screen X.csv --y traits.csv --response weight --keep 2 --out traits.csv", "traits.csv")
    refused(ecap, "convert X.zarr --out X.zarr", "X.zarr/zarr.json")
    inside = shutil.copy("X.csv", "X.zarr")
    refused(ecap, f"convert {inside} --features-in columns --out X.zarr", inside)
    ecap("predict out X.csv --out out/predicted.tsv")


def test_in_python(ecap):
    Path("out").mkdir()
    pd.read_csv("traits.csv").drop(columns="sex").to_csv("out/traits.tsv", sep="\t", index=False)
    store = convert("X.csv", "X.zarr", features_in="columns")
    with pytest.raises(EcapError, match="reads it"):
        scan(store, "out/traits.tsv", out="out", overwrite=True)
    with pytest.raises(EcapError, match="reads it"):
        convert(store, store, overwrite=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("predict out X.csv --out predicted.tsv", "predicted.tsv"),
        ("convert X.csv --features-in columns --out X.zarr", "X.zarr"),
        (f"{FIT} --y traits.csv --out out", "out/summary.json"),
    ],
)
def test_a_limit_on_the_size_of_files(ecap, line, named):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

    ecap(f"{FIT} --y traits.csv --out out")
    command = python("ecap_dask", *line.split())
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), preexec_fn=limit)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert named in done.stderr.splitlines()[-1] and "too large" in done.stderr
