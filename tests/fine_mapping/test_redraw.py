"""The Gibbs steps that follow the search under a panel, and panels of another ancestry."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from ecap_dask import finemap
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.subsets import inclusion_probabilities
from ecap_dask.model.uncertain_ld import Conditional, Gibbs
from tests.fine_mapping.loci import holds, named, people, statistics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_steps_reach_the_enumerated_posterior():
    z, weights, g = np.array([3.5, 3.0, 2.5, 2.0, 1.0, 0.0]), np.array([1, 2, 0.5, 1, 3, 1]), 9.0
    log_sizes, count = np.log([1, 0.05, 0.01, 0.004]), 20_000
    factors = weights * np.exp(z * z / 2 * g / (1 + g)) / np.sqrt(1 + g)
    models = [list(own) for size in range(4) for own in combinations(range(6), size)]
    exact = np.array([np.exp(log_sizes[len(own)]) * factors[own].prod() for own in models])
    expected = [exact[[j in own for own in models]].sum() / exact.sum() for j in range(6)]

    work = Conditional.of(z, np.eye(6), np.inf, 3, GPrior.fixed(g))._replace(ridge=0.0)
    gibbs = Gibbs(work, np.log(weights), log_sizes, np.random.default_rng(0))
    drawn = gibbs.moved(gibbs.resized(gibbs.pruned(np.tile(np.int32([3, 4, 5]), (count, 1))), 60))
    assert (drawn >= 0).sum(axis=1).max() == 3
    np.testing.assert_allclose(
        inclusion_probabilities(drawn, np.full(count, 1 / count), 6), expected, atol=0.015
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("study", "panel"), [(0.99, 0.6), (0.99, 0.85), (0.95, 0.8)])
def test_a_panel_with_weaker_ld_does_not_split_one_signal(study, panel, seed):
    X = people(5000, 120, seed, copying=study)
    y = 0.4 * X[:, 30] + np.random.default_rng(seed).normal(size=len(X))
    result = finemap(statistics(X, y), reference=named(people(500, 120, 9, copying=panel)), random_state=0)
    assert holds(result, "v30") and "too weak" in result.warnings[0]


@pytest.mark.parametrize("noise", [1.0, 0.75, 0.0], ids=["plain", "deflated", "expected"])
def test_the_right_panel_is_not_too_weak(noise):
    R, rng = np.corrcoef((panel := people(2000, 600, 9, copying=0.8)).T), np.random.default_rng(0)
    z = 12 * R[30] + 9 * R[90] + noise * np.linalg.cholesky(R) @ rng.normal(size=600)
    table = pd.DataFrame({"variant": named(panel).columns, "z": z, "n": 10**5})
    assert holds(finemap(table, reference=named(panel), random_state=0), "v30", "v90")


def test_frequencies_show_a_panel_of_another_ancestry():
    X, rng = people(5000, 120, 0), np.random.default_rng(1)
    table, panel = statistics(X, 0.3 * X[:, 30] + rng.normal(size=len(X))), named(people(500, 120, 2))
    unknown, right, wrong = (
        finemap(table.assign(**own), reference=panel, random_state=0).from_statistics
        for own in ({}, {"maf": X.mean(axis=0) / 2}, {"maf": rng.uniform(0.02, 0.3, 120)})
    )
    assert right["effective_ld_samples"] == unknown["effective_ld_samples"]
    assert wrong["effective_ld_samples"] == pytest.approx(right["effective_ld_samples"] / 8)
    assert "another ancestry" in wrong["ld_fit"] and "another ancestry" not in right["ld_fit"]
