"""One posterior, when the record lists only a part of it."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import hidden_factors
from ecap_dask import ECAPRegressor, simulate
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.inference.local_search import rescore
from ecap_dask.model.subsets import inclusion_probabilities
from ecap_dask.pipeline.prepare import prepare
from ecap_dask.pipeline.stages.draws import Wave, sample
from ecap_dask.pipeline.stages.stopping import MOST_CHAINS
from ecap_dask.posterior.convergence import Estimate
from ecap_dask.posterior.records import Record
from ecap_dask.posterior.weighted import Posterior
from ecap_dask.settings import Settings
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Models at the size cap")
PLAIN = {"lam": -1.0, "eta": 0, "background": "none"}


def diffuse(seed, n=150, p=400):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, X[:, :25] @ rng.normal(0, 0.3, 25) + rng.normal(size=n)


@pytest.mark.parametrize("seed", range(3))
def test_markov_chains_restore_the_enumerated_posterior_to_a_record_of_one_model(seed):
    X, y = reference.correlated_data(seed, n=30, p=48, rho=0.8, coef=(0.4, 0.4, 0.4, 0.4))
    target = prepare(from_arrays(X, y), Settings(seed=seed, max_size=3, eta=3.0), Runner()).target
    models = reference.all_models(48, 3)
    scores = target.joint.score(
        target.problem.space.to_groups(np.array([m + [-1] * (3 - len(m)) for m in models]))
    )
    record = rescore(target.joint, np.array([[20, 30, 40]], np.int32))
    posterior = Posterior.of(record, target.problem.members)
    posterior = sample(target, posterior, posterior, Wave(0, 8192), Runner())
    truth = reference.inclusion_probabilities(models, scores, 48)
    np.testing.assert_allclose(posterior.pips, truth, atol=0.04)
    np.testing.assert_allclose(inclusion_probabilities(*posterior.weighted(), 48), truth, atol=0.04)


def agrees_with_a_plain_sampler(X, y, steps):
    truth = reference.plain_sampler(*reference.standardised(X, y), steps, np.random.default_rng(0))
    result = ECAPRegressor(random_state=0, n_chains=128, **PLAIN).fit(X, y).result_
    features = result.features
    assert result.diagnostics.outside_record > 0.1
    np.testing.assert_allclose(features["pip"], truth, atol=0.08)
    # One posterior: an interval excludes zero only for a feature that is nearly always in the model.
    excludes_zero = features["lower_average"] * features["upper_average"] > 0
    assert (features["pip"][excludes_zero] > 0.96).all() and excludes_zero[features["pip"] > 0.99].all()


@pytest.mark.slow
def test_a_diffuse_posterior_agrees_with_a_long_plain_sampler():
    agrees_with_a_plain_sampler(*diffuse(0), 15_000)


@pytest.mark.slow
def test_so_does_that_of_a_polygenic_trait(shared_data):
    X, y = (
        pd.read_csv(shared_data.parent / "cases/two_posteriors" / name, index_col=0)
        for name in ("X.csv.gz", "y.csv")
    )
    # The plain sampler moves slowly between this trait's small and large models.
    agrees_with_a_plain_sampler(X.to_numpy(float), y.loc[X.index, "t"].to_numpy(), 150_000)


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds_and_fall_with_more_chains():
    X, y = diffuse(1)
    few, many = (
        [ECAPRegressor(random_state=seed, n_chains=count, **PLAIN).fit(X, y).result_ for seed in range(6)]
        for count in (4, 256)
    )
    spreads = []
    for results in (few, many):
        pips, errors = (np.array([r.features[name] for r in results]) for name in ("pip", "pip_mc_error"))
        spreads.append(np.sqrt(pips.var(axis=0, ddof=1).sum()))
        assert 0.5 < np.sqrt((errors**2).mean(axis=0).sum()) / spreads[-1] < 2
        warned = ["More chains are needed" in " ".join(r.warnings) for r in results]
        assert all(warned) or np.ptp(pips, axis=0).max() <= 0.1
    assert spreads[1] < 0.6 * spreads[0]


def test_a_model_that_one_team_alone_found_has_a_large_error():
    models, scores = np.array([[3, 8, 9], [3, 5, 6]], np.int32), np.array([30.0, 20.0])
    lone, shared = (
        Posterior.of(Record(models, scores, np.uint8([bits, 255])), np.array([3, 5, 6, 8, 9])).errors
        for bits in (4, 7)
    )
    np.testing.assert_allclose(lone.total, [0] + [7 / 8] * 4, atol=1e-3)
    np.testing.assert_allclose(shared.total, 0, atol=1e-9)


def test_errors_and_r_hat_are_those_of_the_textbook():
    draws = np.random.default_rng(0).random((8, 2, 400, 3)) < [0.5, 0.5, 0.5]
    draws[:4, :, :300, 1] = True  # four chains are stuck
    draws[:, 0, :300, 2] = True  # all still drift
    halves = draws.mean(axis=2)
    found = Estimate.of(np.full(3, 0.4), [(np.arange(3), part - 0.4) for part in (halves[:3], halves[3:])], 1)
    np.testing.assert_allclose(found.pips, draws.mean(axis=(0, 1, 2)))
    np.testing.assert_allclose(found.halves[1], draws[1::2].mean(axis=(0, 1, 2)))
    np.testing.assert_allclose(found.errors, halves.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(8))
    textbook = np.sqrt(1 + halves.reshape(16, 3).var(axis=0, ddof=1) / draws.var(axis=2).mean(axis=(0, 1)))
    for feature, expected in enumerate(textbook):
        alone = Estimate.of(np.zeros(1), [(np.arange(1), halves[..., [feature]])], 1)
        assert alone.r_hat == pytest.approx(expected, abs=0.005)
    assert found.errors[2] < 0.01 and textbook[2] > 1.1


def test_a_hard_fit_runs_more_chains_itself_and_a_given_number_stays():
    X, y = hidden_factors(np.random.default_rng(0), 30, 300)
    free, given = (
        ECAPRegressor(random_state=0, n_chains=count, max_size=6, **PLAIN).fit(X, y).result_
        for count in (None, 2)
    )
    assert 8 < free.diagnostics.n_chains <= MOST_CHAINS and given.diagnostics.n_chains == 2
    assert free.diagnostics.monte_carlo_error <= 0.02 and free.diagnostics.r_hat <= 1.1
    assert ["More chains" in " ".join(each.warnings) for each in (free, given)] == [False, True]


def test_long_waves_have_work_for_many_workers():
    assert [Wave(0, sweeps).chains for sweeps in (128, 512, 2**15, 2**19)] == [8, 8, 64, 256]


def test_sampling_stops_early_when_the_record_holds_the_posterior():
    X, y, _ = simulate(5, 0)
    diagnostics = ECAPRegressor(random_state=0).fit(X, y + 2 * X[:, 0]).result_.diagnostics
    assert diagnostics.markov_steps <= 2400 and diagnostics.outside_record < 0.1


@pytest.mark.slow
def test_draws_depend_on_neither_the_order_of_the_columns_nor_the_threads():
    X, y = hidden_factors(np.random.default_rng(0), 50, 1500)
    order = np.random.default_rng(1).permutation(X.shape[1])
    plain = ECAPRegressor(random_state=0, n_chains=8).fit(X, y)
    shuffled = ECAPRegressor(random_state=0, n_chains=8, n_jobs=2).fit(X[:, order], y)
    np.testing.assert_allclose(shuffled.coef_, plain.coef_[order], atol=1e-6)
