"""What release 0.2.0 offered and wrote still works. The fixtures come from that release itself."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecap_dask
from ecap_dask.runs.documents import read_document, write_document
from tests.released import interface
from tests.released.write_fixtures import FIT, run

RELEASE = Path(__file__).parent / "0.2.0"
PINNED = json.loads((RELEASE / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "study"))


def table(path):
    return pd.read_csv(path, sep="\t", float_precision="round_trip")


def test_names_and_arguments_are_kept():
    assert set(PINNED["names"]) <= set(ecap_dask.__all__)
    current = interface.signatures()
    for name, arguments in PINNED["signatures"].items():
        assert {key: current[name].get(key) for key in arguments} == arguments, name
        positional = [key for key, (kind, _) in arguments.items() if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(current[name])[: len(positional)] == positional, name
        added = [default for key, (_, default) in current[name].items() if key not in arguments]
        assert not any("_empty" in default for default in added), name


def test_flags_and_their_choices_are_kept():
    current = interface.flags()
    for command, flags in PINNED["flags"].items():
        assert set(flags) - set(current[command]) == set(), command


def test_files_columns_keys_and_attributes_are_kept(released):
    current = interface.outputs(run)
    for output, names in PINNED["outputs"].items():
        assert set(names) - set(current[output]) == set(), output
        if output.endswith(".tsv"):  # scripts cut columns by number
            assert current[output][: len(names)] == names


def test_log_posterior_keeps_its_values():
    np.testing.assert_allclose(interface.scores(), PINNED["scores"], rtol=1e-9)


def test_the_paper_preset_keeps_its_selection():
    for (selected, estimates), (then, estimated_then) in zip(
        interface.paper_fits(), PINNED["paper"], strict=True
    ):
        assert selected == then
        np.testing.assert_allclose(estimates, estimated_then, rtol=1e-6)


@pytest.mark.parametrize("matrix", ["X.csv", "store.zarr"])
def test_a_result_predicts_the_same_numbers(released, matrix):
    run(f"predict result {matrix} --y y.csv --out now.tsv")
    pd.testing.assert_frame_equal(table("now.tsv"), table("predicted.tsv"), rtol=1e-6)


def test_a_store_a_result_and_a_cross_validation_open_whole(released):
    run("info store.zarr --verify")
    result, cv = ecap_dask.load_result("result"), ecap_dask.load_cv("result")
    for name, loaded in {"features": result.features, "cv_predictions": cv.predictions}.items():
        written = table(f"result/{name}.tsv")
        pd.testing.assert_frame_equal(loaded[written.columns], written, check_dtype=False)
    assert cv.error == json.loads(Path("result/cv.json").read_text())["error"]
    assert "g17" in run("report result").stdout
    result.save("again")
    assert ecap_dask.load_result("again").features.equals(result.features)


@pytest.mark.parametrize(
    ("command", "folder", "output"),
    [("fit", "stopped-fit", "features.tsv"), ("cv --folds 3", "stopped-cv", "cv_predictions.tsv")],
)
def test_a_stopped_run_ends_as_a_fresh_one_does(released, command, folder, output):
    log = run(f"{command} {FIT} --out {folder}").stderr
    run(f"{command} {FIT} --out fresh")
    assert "computed again, so that no two models are mixed" in log
    assert "Column statistics: 1 of 1 taken from checkpoints" in log
    pd.testing.assert_frame_equal(table(f"{folder}/{output}"), table(f"fresh/{output}"), rtol=1e-6, atol=1e-9)


def test_a_half_run_batch_ends_as_a_fresh_fit_does(released):
    path = Path("batch/.work/plan.json")
    plan = read_document(path, "")
    plan["data"] |= {"x": [str(Path("X.csv").absolute())], "y": str(Path("y.csv").absolute())}
    write_document(path, plan)  # the data have moved since it was planned
    assert json.loads(run("batch status batch --json").stdout)["missing"] == [1]
    run("batch run batch --part 1")
    run("batch merge batch")
    run(f"fit {FIT} --out fresh")
    pd.testing.assert_frame_equal(
        table("batch/features.tsv"), table("fresh/features.tsv"), rtol=1e-6, atol=1e-9
    )
