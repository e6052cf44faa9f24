import pytest

from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.settings import Settings


@pytest.fixture
def joint():
    """The posterior density for raw data; under the paper's prior on models, unless told otherwise."""

    def build(X, y, **settings):
        settings = Settings(
            **{"a": 0.05, "lam": 0.0, "eta": "paper", "background": "none", "seed": 0, **settings}
        )
        return prepare(from_arrays(X, y), settings, Runner()).target.joint

    return build


@pytest.fixture
def posterior(joint):
    """Its working set and its prior."""

    def build(X, y, **settings):
        found = joint(X, y, **settings)
        return found.space, found.prior

    return build
