import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ecap_dask

PROGRAM = """
import numpy as np
from ecap_dask.kernels import jit, lanes
value = lanes.dot(np.ones((2, 8)), 0, 1)
print(value, jit.CACHE_FOLDER is not None, sum(lanes.dot.stats.cache_hits.values()))
"""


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
