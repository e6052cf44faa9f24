from pathlib import Path

import pytest
from hypothesis import settings

from ecap_dask.execution.processes import local_client
from tests.support.study import study  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The public data sets, which their licences keep out of this repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="module")
def two_processes():
    """The cluster of ``--scheduler processes``."""
    with local_client(2) as client:
        yield client
