"""Which samples' errors a scan exchanges."""

import numpy as np

from ecap_dask.api.functions import dataset_from
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.prepare import first_pass, prepare_from
from ecap_dask.scans.permutations import Permuted
from ecap_dask.settings import Settings


def test_errors_stay_in_their_group_though_learnt_weights_make_them_alike_in_size():
    rng, other, settings = np.random.default_rng(0), np.arange(400) >= 300, Settings(seed=0)
    y = np.where(other, 6 * rng.exponential(size=400), rng.normal(size=400))
    dataset = dataset_from(rng.normal(size=(400, 10)), y, 1.0 * other[:, None])
    model = prepare_from(first_pass([dataset], settings, Runner())[0], settings, Runner()).errors
    assert model.learnt.sizes
    drawn = model.background.contrasts.rotate_back(Permuted(model, 0.0, rng).vectors(20, with_observed=True))
    within = np.sort(drawn[:, other], axis=1)
    np.testing.assert_allclose(within[1:], np.tile(within[0], (20, 1)), atol=1e-3)
    assert np.abs(drawn[1:] - drawn[0]).max(axis=1).min() > 0.05
