import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp

from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.pipeline.stages import normaliser
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.settings import Settings
from tests import reference


def estimates(X, etas, sizes, way):
    dataset, settings = (
        from_arrays(X, np.random.default_rng(0).normal(size=len(X))),
        Settings(seed=0, eta=0, background="none"),
    )
    if way == "in memory":
        return normaliser.in_memory(
            prepare(dataset, settings, Runner()).target.problem, np.array(etas), sizes, Runner()
        )
    (statistics,) = column_statistics([dataset], settings, Runner(), keys=True)
    return np.hstack([normaliser.in_passes(statistics, None, eta, sizes, Runner()) for eta in etas])


def log_sum(Z, models, etas):
    return logsumexp(
        -0.5 * np.outer([reference.ridge_log_determinant(Z, list(m)) for m in models], etas), axis=0
    )


@pytest.mark.parametrize(("way", "tolerance"), [("in memory", 0.25), ("in passes", 0.75)])
@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_enumeration_and_counts_copies(seed, way, tolerance):
    X, y = reference.correlated_data(seed, p=13, rho=0.7)
    X = np.column_stack([X, -3 * X[:, 4]])
    Z, etas = reference.standardised(X, y)[0], [-12.0, -2.5, 2.0, 6.0, 14.0]
    exact = [
        log_sum(Z, [m for m in itertools.combinations(range(14), size) if not {4, 13} <= set(m)], etas)
        - math.log(math.comb(14, size))
        for size in range(6)
    ]
    np.testing.assert_allclose(estimates(X, etas, 5, way), exact, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["in memory", "in passes"])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_few_tight_clusters_among_thousands_of_features(seed, way):
    rng = np.random.default_rng(seed)
    X, clusters = rng.normal(size=(100, 4000)), rng.permutation(4000)[:27].reshape(3, 9)
    for cluster in clusters:
        X[:, cluster] = rng.normal(size=(100, 1)) + 0.15 * X[:, cluster]
    Z = reference.standardised(X, X[:, 0])[0]
    for size, found in zip((4, 5, 6), estimates(X, [14.0], 6, way)[4:, 0], strict=True):
        inside = log_sum(
            Z, [m for cluster in clusters for m in itertools.combinations(cluster, size)], [14.0]
        )[0]
        inside -= math.log(math.comb(4000, size))
        assert inside > 9  # so the clusters hold nearly all of Z, and random models would say about 0
        assert found == pytest.approx(inside, abs=1.0)
