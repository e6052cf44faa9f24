import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ecap_dask

PROGRAM = """
import numpy as np
from ecap_dask.kernels import cache, lanes
value = lanes.dot(np.ones((2, 8)), 0, 1)
print(value, cache.CACHE_FOLDER is not None, sum(lanes.dot.stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("writable", "expected"), [(True, "8.0 True 1"), (False, "8.0 False 0")])
def test_kernels_are_cached_where_they_can_be_and_work_where_not(tmp_path, writable, expected):
    package = tmp_path / "ecap_dask"
    shutil.copytree(Path(ecap_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even root.
    for blocked in (package / "__pycache__", package / "kernels" / "__pycache__", tmp_path / "file"):
        blocked.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {
        "XDG_CACHE_HOME": str(tmp_path / ("cache" if writable else "file")),
        "PYTHONPATH": str(tmp_path),
    }
    for _ in range(2 if writable else 1):
        output = subprocess.check_output(
            [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True
        )
    assert output.strip() == expected


@pytest.mark.slow
def test_the_plain_compiler_for_a_newer_numba_gives_the_same_scores(tmp_path):
    program = "import ecap_dask as e; print(round(e.log_posterior(*e.simulate(2, 0)[:2], [10, 11, 12]), 8))"
    plain = {**os.environ, "ECAP_PLAIN_NUMBA": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    found = subprocess.check_output([sys.executable, "-c", program], env=plain, text=True)
    X, y, _ = ecap_dask.simulate(2, 0)
    assert float(found) == pytest.approx(ecap_dask.log_posterior(X, y, [10, 11, 12]), abs=1e-7)


def run_with_cache(folder, **options):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    root = Path(ecap_dask.__file__).parents[1]
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.check_output(command, cwd=root, env=environment, text=True, **options).strip()


@pytest.mark.slow
def test_damaged_cache_files_are_compiled_again(tmp_path):
    assert run_with_cache(tmp_path) == "8.0 True 0"
    for pattern, damage in [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[: len(data) // 2]),
        ("*.nbc", lambda data: data.replace(b"\x7fELF", b"\0\0\0\0")[:-1] + b"?"),
    ]:
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert run_with_cache(tmp_path) == "8.0 True 0"
    assert run_with_cache(tmp_path) == "8.0 True 1"


@pytest.mark.slow
def test_a_full_quota_costs_only_the_caching(tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    assert run_with_cache(tmp_path, preexec_fn=limit_files) == "8.0 True 0"
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
