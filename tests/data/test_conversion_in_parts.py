"""Conversion in parts, with the sizes lowered so that a small cohort counts as large."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from ecap_dask import EcapError, convert
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.io import parts
from ecap_dask.data.matrix import base, store_writer
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.conversion import Conversion, parts_beside
from tests.data import genotype_files as files
from tests.support.commands import ecap

VARIANTS = files.cohort(n=20, p=150)
COUNTS = files.frame(VARIANTS).to_numpy()
LINES = files.vcf_text(VARIANTS).splitlines(keepends=True)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(parts, "LEAST_PART", 256)
    monkeypatch.setattr(base, "LARGE_BYTES", 1000)
    monkeypatch.setattr(store_writer, "SHARD_BYTES", 900)
    for module in (base, store_writer):
        monkeypatch.setattr(module, "block_width", lambda *_: 16)


def bgzip(stem, lines=LINES, size=700):
    """Blocks that end anywhere in a line, as bgzip's do."""
    pytest.importorskip("cyvcf2")
    text = "".join(lines).encode()
    blocks = files.bgzip_blocks([text[start : start + size] for start in range(0, len(text), size)])
    return files.write(stem.with_suffix(".vcf.gz"), b"".join(blocks))


def contents(store):
    return {path.relative_to(store): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def converted(source, out, **options):
    """Returns what was computed."""
    with parts_beside(out) as checkpoints:
        Conversion(source, out).write(runner := Runner(checkpoints=checkpoints, **options))
    return runner.computed


WRITERS = {
    "plain": lambda stem: files.write_vcf(stem, VARIANTS),
    "blocks of lines": lambda stem: files.write_bgzip(stem, VARIANTS),
    "blocks": bgzip,
    "blocks shorter than a line": lambda stem: bgzip(stem, size=60),
    "windows": lambda stem: bgzip(stem, [line.replace("\n", "\r\n") for line in LINES], 61),
    "bgen": lambda stem: files.write_bgen(stem, VARIANTS, named=True),
    "plink": lambda stem: files.write_bed(stem, VARIANTS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_parts_give_the_store_that_one_piece_gives(tmp_path, name):
    source = WRITERS[name](tmp_path / "cohort")
    computed = converted(source, tmp_path / "parts.zarr", threads=2)
    assert computed["Writing the store"] > 2 and (name == "plink" or computed["Reading variants"] > 2)
    assert not list(tmp_path.glob("*.ecap-parts"))
    Conversion(source, tmp_path / "whole.zarr").write(Runner())
    assert contents(tmp_path / "parts.zarr") == contents(tmp_path / "whole.zarr")
    store = StoreMatrix(tmp_path / "parts.zarr")
    assert store.metadata["format_version"] == 2 and not store.verify()
    assert store.fingerprint == open_matrix([source], Hints()).fingerprint
    np.testing.assert_array_equal(store.take_floats(np.arange(150)), COUNTS)
    by_zarr = zarr.open_array(tmp_path / "parts.zarr" / "X")
    assert by_zarr.shards == (20, 48)
    np.testing.assert_array_equal(by_zarr[:] == by_zarr.attrs["missing_code"], np.isnan(COUNTS))
    np.testing.assert_array_equal(by_zarr[:][~np.isnan(COUNTS)], COUNTS[~np.isnan(COUNTS)])


@pytest.mark.parametrize("fault", ["a short line", "a bad call", "no end"])
def test_a_fault_in_a_late_part_is_placed_as_in_one_piece(tmp_path, fault):
    lines = list(LINES)
    if fault == "no end":
        lines[-1] = lines[-1][:-9]
    else:
        lines[120] = lines[120].rpartition("\t")[0] + ("\n" if fault == "a short line" else "\tx/y\n")
    source = bgzip(tmp_path / "cohort", lines)
    with pytest.raises(EcapError, match=r"ine \d\d\d") as whole:
        open_matrix([source], Hints())
    with pytest.raises(EcapError) as in_parts:
        convert(source, tmp_path / "store.zarr")
    assert str(in_parts.value) == str(whole.value)


def test_a_damaged_block_or_shard_is_noticed(tmp_path):
    def spoil(path, at):
        content = bytearray(Path(path).read_bytes())
        content[at] ^= 0xFF
        Path(path).write_bytes(content)

    store = convert(source := bgzip(tmp_path / "cohort"), tmp_path / "store.zarr")
    spoil(source, os.path.getsize(source) // 2)
    with pytest.raises(EcapError, match="damaged"):
        convert(source, tmp_path / "other.zarr")
    spoil(store / "X" / "c" / "0" / "1", 30)
    spoil(store / "X" / "c" / "0" / "2", -9)  # its index, which only Zarr reads
    assert len(StoreMatrix(store).verify()) == 2
    with pytest.raises(EcapError, match="damaged"):
        StoreMatrix(store).take_floats(np.array([50]))


@pytest.mark.parametrize("stage", ["Reading variants", "Writing the store"])
def test_a_stopped_conversion_continues_unless_its_input_has_changed(tmp_path, stage):
    def stop(name, done, total):
        if name == stage and done == 3:
            raise KeyboardInterrupt

    source, out = bgzip(tmp_path / "cohort"), tmp_path / "store.zarr"
    fresh = converted(source, tmp_path / "fresh.zarr")
    with pytest.raises(KeyboardInterrupt):
        converted(source, out, progress=stop)
    shutil.copytree(kept := tmp_path / "store.zarr.ecap-parts", tmp_path / "kept")
    assert not out.exists() and converted(source, out)[stage] == fresh[stage] - 3
    assert contents(out) == contents(tmp_path / "fresh.zarr")

    shutil.rmtree(out)
    shutil.copytree(tmp_path / "kept", kept)
    for file in kept.glob("checkpoints/shelf/*"):
        file.write_bytes(file.read_bytes()[:-1])
    assert converted(source, out) == fresh and contents(out) == contents(tmp_path / "fresh.zarr")

    shutil.rmtree(out)
    shutil.copytree(tmp_path / "kept", kept)
    convert(bgzip(tmp_path / "cohort", files.vcf_text([v.swapped() for v in VARIANTS])), out)
    np.testing.assert_array_equal(StoreMatrix(out).take_floats(np.arange(150)), 2 - COUNTS)


def test_a_job_array_converts_several_files_and_a_choice_of_samples(tmp_path):
    sources = (
        files.write_bgzip(tmp_path / "a", VARIANTS[:80]),
        files.write_bgzip(tmp_path / "b", VARIANTS[80:]),
    )
    ecap("convert", *sources, "--drop-samples", "s3", "--out", tmp_path / "direct.zarr")
    options = "--drop-samples", "s3", "--store", tmp_path / "store.zarr", "--parts", 2
    ecap("batch", "plan-convert", *sources, *options, "--out", jobs := tmp_path / "jobs")
    ecap("batch", "run", jobs, "--prepare")
    ecap("batch", "run", jobs, "--part", 1)
    assert "have not finished: 0" in ecap("batch", "merge", jobs, fails=True)
    ecap("batch", "run", jobs, "--part", 0)
    for _ in range(2):
        ecap("batch", "merge", jobs)
    assert contents(tmp_path / "store.zarr") == contents(tmp_path / "direct.zarr")
    assert not (jobs / ".work" / "checkpoints" / "shelf").exists() and ecap("batch", "status", jobs)
