import errno
import json
import os
import shutil
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecap_dask import EcapError, load_cv, load_result
from ecap_dask.results.folder import discard_results, response_folders, result_folders
from tests.results.cases import AWKWARD, FORMULA, TRIPLETS, fitted, study, validated


@pytest.fixture
def folder(tmp_path):
    fitted().save(tmp_path / "out")
    return tmp_path / "out"


def assert_same(first, second):
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, check_exact=True, check_dtype=False)
    elif hasattr(first, "to_arrays"):
        assert_same(first.to_arrays(), second.to_arrays())
    elif is_dataclass(first):
        for field in fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        assert_same([first[key] for key in first], [second[key] for key in first])
    elif isinstance(first, list):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("case", [{}, {"response": "noise"}, {"lam": 0.5, "n_chains": 1}])
def test_a_result_loads_as_it_was_saved(tmp_path, case):
    fitted(**case).save(tmp_path)
    assert_same(fitted(**case), load_result(tmp_path))


def test_a_fit_and_its_cross_validation_share_a_folder(folder):
    validated().save(folder)
    assert_same(validated(), load_cv(folder))
    assert_same(fitted(), load_result(folder))
    assert 'id="cross-validation"' in (folder / "report.html").read_text()


def test_the_summary_is_strict_json_with_exact_names(folder):
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["selected"] == list(AWKWARD)
    assert [summary[key] for key in ("format_version", "n_samples", "n_features", "seed")] == [4, 80, 60, 1]
    assert summary["lambda"] == fitted().lam
    assert summary["settings"]["n_chains"] == summary["diagnostics"]["n_chains"] == 4
    assert TRIPLETS in [sorted(found["features"]) for found in summary["credible_sets"]]
    assert "numpy" in summary["versions"]


def test_the_tables_hold_every_feature_and_no_formula(folder):
    features = pd.read_csv(folder / "features.tsv", sep="\t", float_precision="round_trip")
    assert features["feature"].tolist() == [f"'{n}" if n == FORMULA else n for n in study()[0].columns]
    for column in ("pip", "coef", "selected"):
        np.testing.assert_array_equal(features[column], fitted().features[column])
    sets = pd.read_csv(folder / "credible_sets.tsv", sep="\t")
    assert sets[sets["feature"].isin(TRIPLETS)]["credible_set"].value_counts().tolist() == [3]
    for table in folder.glob("*.tsv"):
        assert not pd.read_csv(table, sep="\t", dtype=str).stack().str.startswith("=").any()
    models = pd.read_csv(folder / "models.tsv", sep="\t")
    assert models["probability"].is_monotonic_decreasing
    assert models["size"][0] == 5


def test_nothing_is_replaced_unasked(folder, tmp_path):
    with pytest.raises(EcapError, match="already holds a fit"):
        fitted("noise").save(folder)
    with pytest.raises(EcapError, match="not empty"):
        fitted().save(tmp_path)
    assert load_result(folder).response == "weight"
    fitted("noise").save(folder, overwrite=True)
    assert load_result(folder).response == "noise"


def test_a_newer_format_is_refused(folder):
    (folder / "summary.json").write_text('{"format_version": 5}')
    with pytest.raises(EcapError, match=r"format version 5, which is newer.*Upgrade"):
        load_result(folder)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[300] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: os.truncate(path, 100), flip_a_bit])
def test_a_damaged_archive_is_named(folder, damage):
    damage(folder / "posterior.zip")
    with pytest.raises(EcapError, match=r"posterior\.zip is (damaged|missing)"):
        load_result(folder)


def test_an_array_of_objects_is_refused_and_not_unpickled(folder):
    with zipfile.ZipFile(folder / "posterior.zip", "a") as archive, archive.open("more.npy", "w") as file:
        np.save(file, np.array([{}], dtype=object))
    with pytest.raises(EcapError, match="allow_pickle=False"):
        load_result(folder)


def test_a_full_disk_keeps_the_old_result(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {path.name: path.read_bytes() for path in folder.rglob("*.*")}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        fitted("noise").save(folder, overwrite=True)
    assert Path(caught.value.filename).parent == folder
    assert {path.name: path.read_bytes() for path in folder.rglob("*.*")} == before


def test_at_no_moment_does_a_mixture_look_complete(folder, tmp_path, monkeypatch):
    """A copy of the folder before each rename and removal is what a kill at that moment would leave."""
    moments = []

    def watched(step):
        def take_copy_first(*args, **kwargs):
            moments.append(shutil.copytree(folder, tmp_path / f"moment{len(moments)}"))
            return step(*args, **kwargs)

        return take_copy_first

    whole = {"weight": (folder / "features.tsv").read_bytes()}
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched(Path.replace))
        patch.setattr(Path, "unlink", watched(Path.unlink))
        fitted("noise").save(folder, overwrite=True)
    whole["noise"] = (folder / "features.tsv").read_bytes()

    seen = set()
    for moment in moments:
        if (moment / "summary.json").exists():
            response = json.loads((moment / "summary.json").read_text())["response"]
            assert load_result(moment).response == response
            assert (moment / "features.tsv").read_bytes() == whole[response]
            seen.add(response)
        else:
            assert not (moment / "report.html").exists()
            with pytest.raises(EcapError, match="no finished fit"):
                result_folders(moment)
            seen.add(None)
    assert seen == {"weight", None, "noise"}


def test_discarding_a_run_spares_all_else(tmp_path):
    for name in ("weight", "renamed", "noise"):
        replace(fitted(), response="noise" if name == "noise" else "weight").save(tmp_path / name)
    (tmp_path / "noise" / ".work").mkdir()
    (tmp_path / "weight" / "notes.txt").touch()
    discard_results(tmp_path)
    assert [path.name for path in (tmp_path / "weight").iterdir()] == ["notes.txt"]
    assert load_result(tmp_path / "renamed").selected == load_result(tmp_path / "noise").selected


def test_responses_that_differ_in_case_get_folders_that_differ_in_more():
    folders = response_folders(["bmi", "BMI", "age"], Path("out"))
    assert len({str(folder).lower() for folder in folders}) == 3
    assert folders[2] == Path("out/age")
