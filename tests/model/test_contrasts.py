import numpy as np
import pytest

from ecap_dask.model.columns import project_response
from ecap_dask.model.contrasts import find_contrasts, with_kinship
from ecap_dask.model.group_share import rounded
from ecap_dask.model.noise import NoiseCovariance


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_contrasts_whiten_a_kinship_beside_weights_sizes_and_groups(share):
    rng, n = np.random.default_rng(0), 30
    response = project_response(rng.normal(size=n), rng.normal(size=(n, 2)))
    kinship = np.cov(rng.normal(size=(n, 50)))
    first = with_kinship(find_contrasts(response), response, kinship)
    noise = rounded(NoiseCovariance.of(n, rng.uniform(0.5, 2, n)), np.arange(n) // 3, share)
    noise = noise.scaled(rng.uniform(0.5, 2, n))
    contrasts = first.under(find_contrasts(response, noise))
    covariance = 0.6 * first.kinship_scale * kinship + 0.4 * noise.times(np.eye(n))
    whitened = contrasts.apply(contrasts.apply(covariance).T)
    np.testing.assert_allclose(whitened, np.diag(contrasts.variances(0.6)), atol=1e-9)
