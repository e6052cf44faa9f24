import logging

import pytest

from ecap_dask.cli import terminal


@pytest.fixture
def lines_of_three_waves(caplog):
    def run():
        with caplog.at_level(logging.INFO, "ecap_dask"), terminal.show_progress() as progress:
            for total in (2, 2, 4):
                for done in range(total + 1):
                    progress("Draws", done, total)
        return caplog.messages

    return run


def test_a_quick_stage_that_runs_again_is_logged_once(lines_of_three_waves):
    assert lines_of_three_waves() == ["Draws: 2 of 2"]


def test_a_slow_stage_that_runs_again_counts_on(lines_of_three_waves, monkeypatch):
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LINES", 0)
    lines = lines_of_three_waves()
    assert len(set(lines)) == len(lines) == 11
    assert lines[-1] == "Draws: 8 of 8"
