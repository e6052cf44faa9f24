import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecap_dask.data.dataset import from_arrays
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.runs.documents import read_document
from ecap_dask.runs.manifest import option_differences, search_settings
from ecap_dask.runs.workspace import Workspace
from ecap_dask.settings import Settings
from tests.support import plain
from tests.support.commands import background, wait_for

FIXTURES = Path(__file__).parent / "fixtures"
X = np.arange(60.0).reshape(12, 5) ** 2 % 7
Y = np.arange(12.0)
SEEDED = Settings(seed=1)


def claim(out, settings=SEEDED, data=(X, Y), kind="fit", extra=None, **options):
    with Workspace(out, kind, **options) as workspace:
        return workspace.claim([from_arrays(*data)], settings, extra)


def leave_a_checkpoint(out):
    path = Workspace(out).checkpoints.folder / "finished"
    path.mkdir(parents=True)
    return path


def test_a_drawn_seed_is_kept_for_the_next_attempt(tmp_path):
    seed = claim(tmp_path, Settings()).seed
    assert seed is not None
    assert claim(tmp_path, Settings()).seed == seed


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"settings": Settings(seed=2)}, "--seed was 1 and is now 2"),
        ({"settings": replace(SEEDED, max_size=3)}, "--max-size was not set and is now 3"),
        ({"data": (X[:, :4], Y)}, "X was 12 × 5 and is now 12 × 4"),
        ({"data": (X + np.eye(12, 5) * 1e-9, Y)}, "the contents of X have changed"),
        ({"data": (X, Y[::-1])}, "the values of y have changed"),
        ({"data": (X, np.where(Y == 3, np.nan, Y))}, r"samples of y have changed \(12 then, 11 now\)"),
        ({"data": (X, pd.Series(Y, name="weight"))}, "the response was y and is now weight"),
        ({"data": (X, Y, pd.DataFrame({"age": Y**2}))}, "covariates was empty and is now age"),
    ],
)
def test_a_different_run_is_refused_by_name_unless_it_may_overwrite(tmp_path, change, named):
    claim(tmp_path)
    checkpoint, discarded = leave_a_checkpoint(tmp_path), []
    with pytest.raises(EcapError, match=named):
        claim(tmp_path, **change)
    assert checkpoint.exists()
    claim(tmp_path, **change, overwrite=True, discard=discarded.append)
    assert not checkpoint.exists()
    assert discarded == [tmp_path]
    claim(tmp_path, **change)


def test_more_chains_continue_a_run_and_another_answer_needs_leave_but_no_new_work(tmp_path):
    claim(tmp_path, replace(SEEDED, n_chains=4))
    checkpoint = leave_a_checkpoint(tmp_path)
    claim(tmp_path, replace(SEEDED, n_chains=8))
    other = replace(SEEDED, n_chains=6, rule="map")
    with pytest.raises(EcapError, match="--chains was 8 and is now 6; --rule was median and is now map"):
        claim(tmp_path, other)
    claim(tmp_path, other, overwrite=True)
    assert checkpoint.exists()


def test_a_cross_validation_shares_a_fits_folder_and_has_options_of_its_own(tmp_path):
    claim(tmp_path, replace(SEEDED, n_chains=64))
    claim(tmp_path, kind="cv", extra={"folds": 5})
    with pytest.raises(EcapError, match="--folds was 5 and is now 3"):
        claim(tmp_path, kind="cv", extra={"folds": 3})


def test_a_folder_of_other_files_is_refused_and_left_as_it_was(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(EcapError, match="is not empty"):
        claim(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_run_that_fails_before_it_begins_leaves_nothing(tmp_path):
    with pytest.raises(EcapError), Workspace(tmp_path / "out"):
        raise EcapError("no such response")
    assert not (tmp_path / "out").exists()


def refused_after(out, stages, settings, **options):
    with pytest.raises(EcapError, match=r"^refused$"), Workspace(out, **options) as workspace:
        seed = workspace.claim([from_arrays(X, Y)], settings).seed
        for stage in stages:
            list(Runner(checkpoints=workspace.checkpoints).map(stage, plain.refuse, [0], shared=(1,)))
        raise EcapError("refused")
    return seed


def test_a_run_refused_before_its_chains_keeps_its_seed_and_lets_a_correction_in(tmp_path):
    seed = refused_after(tmp_path, ["Column statistics"], Settings())
    assert refused_after(tmp_path, [], Settings()) == seed
    claim(tmp_path, replace(SEEDED, screen=3))
    refused_after(tmp_path, [], replace(SEEDED, screen=3, n_chains=99), kind="cv")
    claim(tmp_path, replace(SEEDED, screen=3), kind="cv")
    with pytest.raises(EcapError, match="--screen was 3"):
        claim(tmp_path)


def test_a_run_that_has_chains_is_protected_however_it_ended(tmp_path):
    refused_after(tmp_path, ["Chains"], SEEDED)
    with pytest.raises(EcapError, match="--seed was 1"):
        claim(tmp_path, Settings(seed=2))


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    out, log = tmp_path / "out", tmp_path / "log"
    code = (
        "import signal, sys; from ecap_dask.runs.workspace import Workspace\n"
        "with Workspace(sys.argv[1]): print('holding', flush=True); signal.pause()"
    )
    with background([sys.executable, "-c", code, out], log) as holder:
        wait_for(lambda: "holding" in log.read_text(), "the lock")
        with pytest.raises(EcapError, match=f"in use by process {holder.pid} on"):
            claim(out, overwrite=True)
    assert claim(out).seed == 1


def test_parts_share_a_folder_with_each_other_only(tmp_path):
    claim(tmp_path)
    with Workspace(tmp_path, shared=True):
        claim(tmp_path, shared=True)
        with pytest.raises(EcapError, match="in use"):
            claim(tmp_path)


def test_version_1_of_the_record_is_read(tmp_path):
    (tmp_path / ".work").mkdir()
    shutil.copy(FIXTURES / "run-v1.json", tmp_path / ".work" / "run.json")
    assert claim(tmp_path, Settings()).seed == 1


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 3}, "version 3, newer"), ({"options": {}}, "is damaged")]
)
def test_a_newer_or_damaged_record_is_refused(tmp_path, change, message):
    path = tmp_path / "run.json"
    path.write_text(json.dumps(json.loads((FIXTURES / "run-v1.json").read_text()) | change))
    with pytest.raises(EcapError, match=message):
        read_document(path, "")


def test_a_setting_that_a_stored_run_lacks_differs_only_when_it_is_set():
    stored = {name: value for name, value in search_settings(Settings()).items() if name != "missing"}
    assert list(option_differences(stored, search_settings(Settings()))) == []
    (difference,) = option_differences(stored, search_settings(Settings(missing="error")))
    assert difference == "--missing was auto and is now error"
