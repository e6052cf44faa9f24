import numpy as np
import pytest

from ecap_dask.model.columns import pad_rows, project_response
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns
from ecap_dask.model.working_set import build_working_set
from ecap_dask.pipeline.presets import make_prior
from ecap_dask.settings import Settings


@pytest.fixture
def posterior():
    """The working set and the prior for raw data."""

    def build(X, y, **settings):
        response, p = project_response(y, np.empty((len(y), 0))), X.shape[1]
        prior = make_prior(Settings(a=0.05, **settings), response, p, PlugIns(1.0, 0.0, np.zeros(0)))
        return build_working_set(pad_rows(X.T), np.arange(p), response), prior

    return build
