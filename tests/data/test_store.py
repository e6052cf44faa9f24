"""The store: exact, checked, and never half there."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

from ecap_dask import convert
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.conversion import Conversion
from tests.data.files import X, assert_holds, assert_is_the_clean_data, ecap, load, read, values, write

WIDE = np.random.default_rng(2).integers(0, 3, (5, 9000)).astype(np.int8)


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return convert(
        pd.DataFrame(WIDE, list("abcde")).add_prefix("rs"), tmp_path_factory.mktemp("store") / "X.zarr"
    )


@pytest.fixture
def store(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "X.zarr")


def test_it_is_ordinary_zarr(store):
    group = zarr.open_group(store, mode="r")
    np.testing.assert_array_equal(group["X"][:], WIDE)
    assert (group["X"].dtype, group["X"].chunks) == ("int8", (5, 4096))
    assert (group["sample_id"][:].tolist(), group["feature_id"][8999]) == (list("abcde"), "rs8999")
    assert as_matrix(group).feature_names[0] == "rs0"


def test_reads_across_chunks_and_pickles_small(store):
    matrix = as_matrix(store)
    assert matrix.feature_names[-1] == "rs8999"
    content = pickle.dumps(matrix)
    assert len(content) < 3000
    np.testing.assert_array_equal(pickle.loads(content).read(4000, 9999), WIDE[:, 4000:])
    np.testing.assert_array_equal(matrix.take([8999, 1, 4096]), WIDE[:, [8999, 1, 4096]])


def test_version_1_stays_readable():
    matrix = as_matrix(Path(__file__).parent / "fixtures" / "store_v1.zarr")
    assert matrix.verify() == []
    assert_holds(matrix, pd.DataFrame({"rs1": [0, 1, 2], "rs2": [2, np.nan, 0]}, ["007", "Zoë", "c"]))
    assert matrix.annotations.to_numpy().tolist() == [["1", 100, "A", "G"], ["1", 200, "C", "T"]]
    assert matrix.sample_annotations["SEX"].tolist() == ["1", "1", "1"]


def test_a_newer_version_is_refused(store):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["ecap_store"] = {"format_version": 3}
    write(store / "zarr.json", json.dumps(metadata))
    with pytest.raises(EcapError, match=r"version 3, which is newer.*Upgrade"):
        as_matrix(store)


def flip(path, at=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if at is None else at] ^= 1
    write(path, bytes(content))


DAMAGE = {
    "flipped": flip,
    "truncated": lambda path: write(path, path.read_bytes()[:-9]),
    "emptied": lambda path: write(path, b""),
    "missing": Path.unlink,
    "swapped": lambda path: shutil.copy(path.with_name("0"), path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_named(store, damage):
    DAMAGE[damage](store / "X/c/0/1")
    with pytest.raises(EcapError, match=r"chunk X/c/0/1 \(columns 4096 to 8191\)"):
        values(as_matrix(store))
    outcome = ecap("info", store, "--verify")
    assert outcome.exit_code == 1
    assert "X/c/0/1" in outcome.output
    assert "X/c/0/0" not in outcome.output


def test_no_file_can_change_unnoticed(store):
    for file in [file for file in store.rglob("*") if file.is_file()]:
        at = file.read_bytes().index(b"9000") if file == store / "zarr.json" else None
        flip(file, at)
        assert ecap("info", store, "--verify").exit_code == 1, file
        flip(file, at)
    assert ecap("info", store, "--verify").exit_code == 0


def test_opens_by_url(store, tmp_path):
    memory = fsspec.filesystem("memory")
    memory.put(str(store), f"/{tmp_path.name}", recursive=True)
    archive = shutil.make_archive(tmp_path / "packed", "zip", store)
    for url in (store.as_uri(), f"memory://{tmp_path.name}", f"zip://::{archive}", archive):
        np.testing.assert_array_equal(values(pickle.loads(pickle.dumps(as_matrix(url)))), WIDE)
    np.testing.assert_array_equal(values(as_matrix(f"memory://{tmp_path.name}/X")), WIDE)
    memory.rm(f"/{tmp_path.name}", recursive=True)
    with pytest.raises(EcapError, match="Cannot open"):
        as_matrix("nosuchscheme://a")


def test_opens_over_http(store, tmp_path, x_csv):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_holds(as_matrix(f"{url}/X.csv"), X)
            np.testing.assert_array_equal(values(as_matrix(f"{url}/X.zarr")), WIDE)
            (store / "X/c/0/2").unlink()
            with pytest.raises(EcapError, match=r"X/c/0/2.* is missing"):
                values(as_matrix(f"{url}/X.zarr"))
        finally:
            server.shutdown()


def test_only_a_store_is_replaced_and_only_when_asked(store, x_csv, tmp_path):
    with pytest.raises(EcapError, match="--overwrite"):
        convert(x_csv, store)
    for other in (x_csv, tmp_path):
        with pytest.raises(EcapError, match="never replaced"):
            convert(x_csv, other, overwrite=True)
    assert_holds(as_matrix(convert(x_csv, store, overwrite=True)), X)


def test_a_failed_write_leaves_the_old_store_and_nothing_else(store, tmp_path):
    def fill_the_disk(stage, done, total):
        raise OSError(28, "No space left on device")

    with pytest.raises(EcapError, match="No space left"):
        Conversion(X, store, overwrite=True).write(Runner(progress=fill_the_disk))
    assert os.listdir(tmp_path) == ["X.zarr"]
    np.testing.assert_array_equal(values(as_matrix(store)), WIDE)


def test_a_killed_conversion_leaves_no_store_and_the_next_clears_up(store, tmp_path):
    script = (
        "import os, sys; from ecap_dask.pipeline.conversion import Conversion, Runner;"
        "Conversion(*sys.argv[1:]).write(Runner(progress=lambda *_: os.kill(os.getpid(), 9)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, store, tmp_path / "out/copy"], check=False).returncode
        == -9
    )
    (left,) = (tmp_path / "out").iterdir()
    with pytest.raises(EcapError):
        as_matrix(left)
    convert(store, tmp_path / "out/copy")
    assert os.listdir(tmp_path / "out") == ["copy"]


def test_a_large_file_is_converted_once_and_again_when_it_changes(tmp_path, x_csv, y_csv):
    def stored():
        return load(x_csv, y_csv, covariates=["sex"], store_at=tmp_path / "work/X.zarr", memory=100)

    assert_is_the_clean_data(first := stored())
    assert isinstance(first.matrix, StoreMatrix)
    assert first.notices == load(x_csv, y_csv).notices
    assert first.matrix.fingerprint == load(x_csv, y_csv).matrix.fingerprint
    (marker := tmp_path / "work/X.zarr/marker").touch()
    assert_is_the_clean_data(stored())
    assert marker.exists()
    write(Path(x_csv), (X + 1).to_csv())
    assert_holds(stored().matrix, X + 1)


def test_a_store_the_wrong_way_round_says_so(tmp_path, x_csv, y_csv):
    with pytest.raises(EcapError, match="wrong way round"):
        load(convert(x_csv, tmp_path / "store", features_in="rows"), y_csv)


def test_convert_and_info_commands(tmp_path, x_csv):
    assert "6 samples by 8 features" in ecap("convert", x_csv, "--out", tmp_path / "s").stdout
    assert_holds(read(tmp_path / "s"), X)
    facts = json.loads(ecap("info", tmp_path / "s", "--json", "--verify").stdout)
    assert (facts["n_samples"], facts["n_features"], facts["format_version"]) == (6, 8, 1)
    assert "007, s2" in ecap("info", tmp_path / "s").stdout
    assert ecap("info", tmp_path / "absent").exit_code == ecap("info", x_csv, "--verify").exit_code == 1


def test_a_small_csv_needs_no_heavy_import(x_csv, y_csv):
    script = (
        "import sys; from ecap_dask.data.load import load_datasets;"
        "load_datasets(sys.argv[1:2], sys.argv[2], ['weight']); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, x_csv, y_csv], text=True).split()
    assert not {"zarr", "numcodecs", "dask", "fsspec", "anndata", "h5py", "scipy", "openpyxl"} & set(loaded)
