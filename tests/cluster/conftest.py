import pytest

from ecap_dask.execution.processes import local_client
from tests.cluster.study import study  # noqa: F401


@pytest.fixture(scope="module")
def two_processes():
    """The cluster of ``--scheduler processes``."""
    with local_client(2) as client:
        yield client
