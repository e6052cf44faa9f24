from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from ecap_dask.inference.markov.chain import Sampler
from ecap_dask.inference.markov.guide import SURE, Guide, subset_chances
from ecap_dask.model import working_set
from ecap_dask.model.subsets import in_order, inclusion_probabilities
from tests import reference


@pytest.fixture(autouse=True)
def without_the_whole_gram_matrix(request, monkeypatch):
    """Only then do chains take subsets of so few features."""
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("subset", 100) < 100:
        monkeypatch.setattr(working_set, "_FEW_GROUPS", 0)


def assert_samples(joint, models, truth, subset=100, sweeps=40_000):
    """From a record of three models: the shares of the steps, and the Rao-Blackwellised estimates."""
    space, few = joint.space, np.array([[-1, -1], [0, -1], [0, 1]], np.int32)
    record = few, softmax(joint.score(few))
    guide = Guide.of(space, record, record, inclusion_probabilities(*record, space.n_groups), subset)
    assert len(guide.cores.keys) > 1 and truth.max() < 0.8
    run = Sampler(joint, guide).run(few[0], 0, sweeps, np.random.default_rng(0))

    drawn, counts = np.unique(in_order(run.draws), axis=0, return_counts=True)
    place = {tuple(model): i for i, model in enumerate(models)}
    shares, steps = np.zeros(len(models)), sweeps * guide.steps
    for listed, own in ((drawn, counts / steps), (few, record[1] * (1 - counts.sum() / steps))):
        for model, share in zip(space.to_columns(listed), own, strict=True):
            shares[place[tuple(model[model >= 0])]] += share
    assert np.abs(shares - truth).sum() / 2 < 0.03
    pips = reference.inclusion_probabilities(models, np.log(truth), len(space.members))
    np.testing.assert_allclose(guide.recorded + run.corrections, pips[space.first_column], atol=0.015)
    return guide


@pytest.mark.parametrize(
    ("p", "max_size", "sigma2", "lam", "subset"),
    [(7, 7, None, 0.5, 100), (9, 2, None, -1.0, 100), (7, 4, 1.5, 1.0, 100), (9, 3, None, 0.5, 4)],
    ids=["every size", "at the size cap", "sigma2 given", "among subsets"],
)
@pytest.mark.slow
def test_draws_follow_the_enumerated_posterior(joint, p, max_size, sigma2, lam, subset):
    X, y = reference.correlated_data(3, n=30, p=p, coef=(0.8, 0, -0.7, 0, 0.5))
    density = joint(X, y, lam=lam, phi=0.3, sigma2=sigma2, max_size=max_size)
    models, data = reference.all_models(p, max_size), reference.standardised(X, y)
    truth = softmax([reference.score(*data, model, lam, 0.3, sigma2, "averaged") for model in models])
    assert_samples(density, models, truth, subset, 40_000 if subset > p else 480_000)


def test_copies_count_and_singular_models_are_never_drawn(joint):
    X, y = reference.correlated_data(4, n=30, p=5, coef=(0.6, 0, -0.5))
    X = np.column_stack([X, X[:, 0] + X[:, 2], -2 * X[:, 1], X[:, 1]])
    density = joint(X, y, lam=0.0, phi=0.3, max_size=4)
    models = [model for model in reference.all_models(6, 4) if not {0, 2, 5} <= set(model)]
    data = reference.standardised(X, y)
    scores = [reference.score(*data, m, 0.0, 0.3, None, "averaged") + np.log(3) * (1 in m) for m in models]
    assert_samples(density, models, softmax(scores))


def test_a_sure_feature_and_a_cluster_with_two_signals_are_credited_rightly(joint):
    X, y = reference.correlated_data(2, n=40, p=24, rho=0.9, coef=(1.0, 0, 0, 0, 0, 0, 0, 0, 0.7, 0, 0, -0.9))
    X[:, 0] = np.random.default_rng(0).normal(size=40)
    y = y + 3 * X[:, 0]
    density, models = joint(X, y, eta=0, lam=-1.0, max_size=3), reference.all_models(24, 3)
    data = reference.standardised(X, y)
    guide = assert_samples(
        density,
        models,
        softmax([reference.score(*data, m, -1, 0, None, "averaged") + _untilt(data[0], m) for m in models]),
    )
    assert guide.clusters[0] == SURE and np.bincount(guide.clusters[1:]).max() > 2


def _untilt(Z, model):
    return reference.log_prior(Z, model, 0.0) - reference.log_prior(Z, model, -1.0)


@pytest.mark.slow
@pytest.mark.parametrize("subset", [100, 5])
def test_draws_follow_the_posterior_with_eta_lambda_and_a_background(joint, subset):
    X, y = reference.correlated_data(5, n=30, p=9, rho=0.8, coef=(0.5, 0.5, 0.5))
    density = joint(X, y, eta=5.0, lam=None, background=0.3, max_size=3)
    density = replace(density, h_grid=np.array([0, 0.3, 0.8]), h_prior=np.full(3, 1 / 3))
    models = reference.all_models(9, 3)
    padded = np.array([model + [-1] * (3 - len(model)) for model in models])
    truth = softmax(density.score(density.space.to_groups(padded)))
    assert_samples(density, models, truth, subset, 48_000 if subset > 9 else 160_000)


def test_every_feature_can_join_a_subset():
    chances = subset_chances(np.append(np.zeros(999_999), 0.1), 1024)
    assert 0 < chances.min() < chances[-1] == chances.max() == 1
    assert chances.sum() == pytest.approx(1024, rel=0.05)
