import numpy as np
import pytest

from ecap_dask.inference.rss_gains import least_squares, rss_gains
from ecap_dask.inference.shotgun import Schedule, run_chain
from ecap_dask.inference.starts import choose_start
from ecap_dask.model.gram import move_residuals, new_gram_cache, new_residuals, rank
from ecap_dask.model.subsets import distinct, inclusion_probabilities
from ecap_dask.posterior.records import merge
from tests import reference

S5, SSS = Schedule(400, 20, 0.16), Schedule(40, 0, 0.16, swaps=True)


def chains(space, prior, schedule, count, cache_bytes=10**6):
    for chain in range(count):
        rng = np.random.default_rng(chain)
        start = choose_start(chain, rng, space.n_groups, prior.max_size, np.arange(3))
        yield run_chain(space, prior, schedule, start, rng, cache_bytes)[0]


def rss(Z, r, model):
    return np.linalg.lstsq(Z[:, sorted(model)], r, rcond=None)[1][0]


@pytest.mark.parametrize("schedule", [S5, SSS])
def test_chains_alone_recover_the_enumerated_posterior(posterior, schedule):
    X, y = reference.correlated_data(0, p=10)
    data, models = reference.standardised(X, y), reference.all_models(10, 10)
    scores = {tuple(model): reference.score(*data, model, 0.5, 0.3, None, g=30.0) for model in models}
    record = merge(chains(*posterior(X, y, lam=0.5, phi=0.3, g=30.0), schedule, 16))
    expected = [scores[tuple(model[model >= 0])] for model in record.models]
    np.testing.assert_allclose(record.scores, expected, atol=1e-9)
    pips = inclusion_probabilities(record.models, record.probabilities(), 10)
    np.testing.assert_allclose(
        pips, reference.inclusion_probabilities(models, list(scores.values()), 10), atol=0.005
    )


@pytest.mark.parametrize("schedule", [S5, SSS])
def test_a_chain_scores_no_model_twice_and_ignores_its_cache(posterior, schedule):
    X, y = reference.correlated_data(1, p=200)
    roomy, tight = (chains(*posterior(X, y, phi=0.3, max_size=6), schedule, 3, size) for size in (10**7, 0))
    for one, other in zip(roomy, tight, strict=True):
        assert len(distinct(one.models)) == len(one.models) > 50
        assert (one.models >= 0).sum(axis=1).max() <= 6
        np.testing.assert_array_equal(one.scores, other.scores)


@pytest.mark.slow
def test_the_screen_ranks_by_the_exact_drop_in_rss_wherever_it_came_from(posterior):
    space, _ = posterior(*reference.correlated_data(2, p=45))
    Z, r = space.columns[:45, :40].T, space.response.unit
    residuals, cache = (
        new_residuals(len(space.xy), 8, 5),
        new_gram_cache(space.columns32, len(space.xy), 8, 0),
    )
    for model in ([3], [3, 9, 20, 30], [3, 9, 30, 44], [3, 44, 9], [1, 2]):
        move_residuals(residuals, cache, space.columns, space.xy, 45, np.array(model, np.int32))
        drops = np.array([0 if j in model else rss(Z, r, model) - rss(Z, r, [*model, j]) for j in range(45)])
        assert rank(residuals, 5, np.inf, -1) == 5
        np.testing.assert_array_equal(residuals.best, np.argsort(-drops)[:5])
        np.testing.assert_allclose(residuals.gains, drops[residuals.best])


def test_gains_of_outside_columns_equal_those_of_refitting():
    Z, r, _ = reference.standardised(*reference.correlated_data(3))
    r, model = r / np.linalg.norm(r), {0, 1, 2}
    vectors = np.vstack([r, Z[:, :3].T])
    leader, correlations, before = (
        least_squares(vectors, np.arange(1, 4)),
        vectors @ Z[:, 3:],
        rss(Z, r, model),
    )
    added = [rss(Z, r, model | {j}) for j in range(3, 10)]
    swapped = [min(rss(Z, r, model - {i} | {j}) for i in model) for j in range(3, 10)]
    for swaps, after in ((False, added), (True, swapped)):
        np.testing.assert_allclose(rss_gains(leader, correlations, swaps), 1 - np.array(after) / before)
