import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from ecap_dask import load_result
from ecap_dask.batch import plan as planning
from ecap_dask.batch.plan import Plan, spans
from ecap_dask.batch.steps import units_of
from tests.support.commands import PATIENCE, answer, background, ecap, python
from tests.support.study import OUT_OF_CORE


def plan(study, out, *options, parts=3, x=None, fails=False):
    return ecap("batch", "plan", *study.arguments(out, *options, x=x), "--parts", parts, fails=fails)


def run(out, *parts):
    return "".join(ecap("batch", "run", out, "--part", part) for part in parts)


def status(out):
    return json.loads(ecap("batch", "status", out, "--json"))


@pytest.mark.parametrize("options", [(), OUT_OF_CORE, ("--screen", 100)])
@pytest.mark.slow
def test_parts_in_any_order_or_twice_equal_a_fit(study, tmp_path, options):
    plan(study, tmp_path, *options)
    run(tmp_path, 2, 0, 2, 1)
    said = ecap("batch", "merge", tmp_path)
    assert "Chains: 8 of 8 taken from checkpoints" in said
    assert "run here" not in said
    assert answer(tmp_path) == study.answer(*options)


@pytest.mark.slow
def test_parts_at_the_same_time_equal_a_fit(study, tmp_path):
    out = tmp_path / "out"
    expected = study.answer()
    plan(study, out, parts=2, x=study.x)
    with ExitStack() as stack:
        commands = [python("ecap_dask", "batch", "run", out, "--part", part) for part in (0, 1, 1)]
        jobs = [stack.enter_context(background(job, tmp_path / f"{n}.log")) for n, job in enumerate(commands)]
        assert [job.wait(PATIENCE) for job in jobs] == [0, 0, 0], [
            p.read_text() for p in tmp_path.glob("*.log")
        ]
    ecap("batch", "merge", out)
    assert answer(out) == expected


def test_missing_parts_are_named_and_merged_only_on_request(study, tmp_path):
    plan(study, tmp_path, parts=4)
    assert "have not finished: 0-3" in ecap("batch", "merge", tmp_path, "--partial", fails=True)
    run(tmp_path, 1)
    assert "Missing: 0,2-3" in ecap("batch", "status", tmp_path)
    assert "have not finished: 0,2-3" in ecap("batch", "merge", tmp_path, fails=True)
    assert not (tmp_path / "summary.json").exists()

    ecap("batch", "merge", tmp_path, "--partial")
    diagnostics = load_result(tmp_path).diagnostics
    assert (diagnostics.partial, diagnostics.n_chains, status(tmp_path)["chains_merged"]) == (True, 2, 2)

    run(tmp_path, 0, 2, 3)
    ecap("batch", "merge", tmp_path)
    assert answer(tmp_path) == study.answer()


def test_a_new_plan_with_more_chains_keeps_the_finished_ones(study, tmp_path):
    plan(study, tmp_path, "--chains", 4, parts=1)
    run(tmp_path, 0)
    plan(study, tmp_path, parts=2)
    assert status(tmp_path)["missing"] == [1]
    run(tmp_path, 1)
    ecap("batch", "merge", tmp_path)
    assert answer(tmp_path) == study.answer()


def test_merge_makes_up_for_lost_checkpoints(study, tmp_path):
    plan(study, tmp_path, parts=2)
    run(tmp_path, 0, 1)
    min(tmp_path.glob(".work/checkpoints/chains-*/*.log")).write_bytes(b"")
    assert "4 chain(s) had no usable checkpoint" in ecap("batch", "merge", tmp_path)
    assert answer(tmp_path) == study.answer()


def test_several_responses_get_a_folder_each(study, tmp_path):
    plan(study, tmp_path, "--response", "z", parts=2)
    run(tmp_path, 0, 1)
    ecap("batch", "merge", tmp_path)
    assert answer(tmp_path / "y") == study.answer()
    assert load_result(tmp_path / "z").selected == ["g9"]
    assert status(tmp_path)["chains_merged"] == 8


def test_a_plan_holds_from_any_directory_and_notices_changed_data(study, tmp_path, monkeypatch):
    shutil.copy(study.y, tmp_path)
    monkeypatch.chdir(tmp_path)
    plan(study, "out", "--y", "y.csv")
    monkeypatch.chdir(tmp_path / "out")
    run(".", 0)
    lines = study.y.read_text().splitlines()
    (tmp_path / "y.csv").write_text("\n".join(lines[:-1]))
    assert "the samples of y have changed" in ecap("batch", "run", ".", "--part", 1, fails=True)


def test_a_large_file_is_left_for_the_first_job_to_read(study, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_LIGHT_BYTES", 1000)
    assert "no response 'weight'" in plan(study, tmp_path, "--response", "weight", x=study.x, fails=True)
    plan(study, tmp_path, parts=1, x=study.x)
    assert not (tmp_path / ".work" / "matrix.zarr").exists()
    assert not status(tmp_path)["prepared"]
    ecap("batch", "run", tmp_path, "--prepare")
    assert (status(tmp_path)["prepared"], status(tmp_path)["missing"]) == (True, [0])
    run(tmp_path, 0)
    ecap("batch", "merge", tmp_path)
    assert answer(tmp_path) == study.answer()


def test_planning_loads_no_kernels_and_starts_no_cluster(study, tmp_path):
    code = (
        "import sys; from ecap_dask.cli import main; main(sys.argv[1:], standalone_mode=False)\n"
        "assert not {'numba', 'sklearn', 'distributed'} & set(sys.modules)"
    )
    arguments = map(str, study.arguments(tmp_path, "--parts", 2))
    subprocess.run([sys.executable, "-c", code, "batch", "plan", *arguments], check=True)


def test_mistakes_are_refused(study, tmp_path):
    assert "holds no batch" in ecap("batch", "run", tmp_path, "--part", 0, fails=True)
    assert "9 parts need at least as many chains" in plan(study, tmp_path, parts=9, fails=True)
    assert "weight" in plan(study, tmp_path, "--response", "weight", fails=True)
    assert not any(tmp_path.iterdir())
    plan(study, tmp_path)
    assert "--part must be from 0 to 2" in ecap("batch", "run", tmp_path, "--part", 3, fails=True)
    assert "--seed was 7 and is now 8" in plan(study, tmp_path, "--seed", 8, fails=True)


def test_version_1_of_the_plan_is_read(tmp_path):
    (tmp_path / ".work").mkdir()
    shutil.copy(Path(__file__).parent / "fixtures" / "plan-v1.json", tmp_path / ".work" / "plan.json")
    found = Plan.read(tmp_path)
    assert (found.data["x"], found.settings.seed) == (["/data/X.zarr"], 7)
    assert [list(units_of(found, part)) for part in range(3)] == [[0, 1], [2, 3, 4], [5, 6, 7]]


def test_spans():
    assert spans([0, 1, 2, 5, 7, 8]) == "0-2,5,7-8"
