"""The solver takes a likelihood other than the logistic one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_likelihood_with_no_intercept_and_coupled_samples_gets_its_own_estimates(tmp_path):
    """In its own process and cache, since the package's cache must hold no kernel of a test."""
    command, cache = [sys.executable, "-m", "tests.model.cox"], {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ | cache, check=True)
