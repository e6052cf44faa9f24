import errno
import fcntl

import pytest

from ecap_dask.runs.locks import lock


def fail_with(monkeypatch, *numbers):
    errors = [OSError(number, "as some file systems answer") for number in numbers]

    def flock(*_):
        raise errors.pop(0)

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("numbers", [[524], [errno.ENOTSUP], [errno.ENOSYS], [errno.EAGAIN, errno.ENOLCK]])
def test_a_file_system_without_locks_costs_only_a_warning(tmp_path, monkeypatch, caplog, numbers):
    fail_with(monkeypatch, *numbers)
    with lock(tmp_path / "lock", "the folder", wait=True):
        assert "This file system has no locks" in caplog.text


def test_another_failure_is_not_taken_for_that(tmp_path, monkeypatch):
    fail_with(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="as some file systems answer"), lock(tmp_path / "lock", "the folder"):
        pass
