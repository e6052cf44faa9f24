"""Stages that a job array's parts share, and sums that stay on the workers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ecap_dask.execution import team
from ecap_dask.execution.runner import Runner
from ecap_dask.runs.checkpoints import Checkpoints
from tests.support import plain

WEIGHTS = np.linspace(1, 2, 50)


def member(folder, part, parts):
    common = Checkpoints(folder / "team")
    return Runner(checkpoints=Checkpoints(folder / "checkpoints"), team=team.Team(part, parts, common))


def squares(runner, folder):
    return [
        int(one["square"]) for one in runner.map("Squares", plain.counted, range(40), shared=(str(folder),))
    ]


@pytest.mark.parametrize("at_once", [1, 4])
def test_each_item_is_computed_once_however_many_parts_run_together(tmp_path, at_once):
    with ThreadPoolExecutor(at_once) as pool:
        found = list(pool.map(lambda part: squares(member(tmp_path, part, 4), tmp_path), range(4)))
    assert found == [[item**2 for item in range(40)]] * 4
    assert plain.calls(tmp_path) == list(range(40))


def test_the_share_of_a_part_that_died_is_taken_over(tmp_path, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(team, "_PATIENCE", 0.05)
    dying = member(tmp_path, 0, 2)
    monkeypatch.setattr(dying, "_run", die)
    with pytest.raises(KeyboardInterrupt):
        squares(dying, tmp_path)
    assert len(list((tmp_path / "team").glob("claim-*"))) == 1
    assert squares(member(tmp_path, 1, 2), tmp_path) == [item**2 for item in range(40)]


@pytest.mark.parametrize("count", [1, 7, 70])
def test_a_sum_has_the_same_bits_wherever_it_is_made(tmp_path, two_processes, count):
    def total(runner):
        return runner.total("Sum", plain.term, range(count), (WEIGHTS,))

    expected = total(Runner())
    np.testing.assert_allclose(expected, sum(plain.term(WEIGHTS, item)["sum"] for item in range(count)))
    teams = [member(tmp_path / str(parts), 1, parts) for parts in (2, 5, 40)]
    for runner in (Runner(threads=3), Runner(two_processes), *teams):
        np.testing.assert_array_equal(total(runner), expected)
    assert total(late := member(tmp_path / "5", 0, 5)).tolist() == expected.tolist() and not late.computed
