import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from ecap_dask.inference.sampling import Guide, segments, subset_chances
from ecap_dask.model.subsets import in_order, stack_models
from tests import reference


def frequencies(joint, models, subset, count=2000):
    """Each model's share of ``count`` segments, from a chain that may jump among three models or cores."""
    space, few = joint.space, np.array([[-1, -1], [0, -1], [0, 1]], np.int32)
    guide = Guide.of(few, softmax(joint.score(few)), space.n_groups, subset)
    assert len(guide.cores.keys) > 1
    chain = segments(joint, guide, None, np.random.default_rng(0))
    drawn, counts = np.unique(
        in_order(stack_models(itertools.islice(chain, count))), axis=0, return_counts=True
    )
    place = {tuple(model): i for i, model in enumerate(models)}
    shares = np.zeros(len(models))
    for model, count in zip(space.to_columns(drawn), counts, strict=True):
        shares[place[tuple(model[model >= 0])]] = count / counts.sum()
    return shares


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
    assert truth.max() < 0.8
    assert np.abs(frequencies(density, models, subset, 1500 if subset > p else 8000) - truth).sum() / 2 < 0.03


def test_copies_count_and_singular_models_are_never_drawn(joint):
    X, y = reference.correlated_data(4, n=30, p=5, coef=(0.6, 0, -0.5))
    X = np.column_stack([X, X[:, 0] + X[:, 2], -2 * X[:, 1], X[:, 1]])
    density = joint(X, y, lam=0.0, phi=0.3, max_size=4)
    models = [model for model in reference.all_models(6, 4) if not {0, 2, 5} <= set(model)]
    data = reference.standardised(X, y)
    truth = softmax(
        [reference.score(*data, m, 0.0, 0.3, None, "averaged") + np.log(3) * (1 in m) for m in models]
    )
    assert np.abs(frequencies(density, models, 100) - truth).sum() / 2 < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("subset", [100, 5])
def test_draws_follow_the_posterior_with_eta_lambda_and_a_background(joint, subset):
    X, y = reference.correlated_data(5, n=30, p=9, rho=0.8, coef=(0.5, 0.5, 0.5))
    density = joint(X, y, eta=5.0, lam=None, background=0.3, max_size=3)
    density = replace(density, h_grid=np.array([0, 0.3, 0.8]), h_prior=np.full(3, 1 / 3))
    models = reference.all_models(9, 3)
    padded = np.array([model + [-1] * (3 - len(model)) for model in models])
    truth = softmax(density.score(density.space.to_groups(padded)))
    assert truth.max() < 0.8
    assert np.abs(frequencies(density, models, subset, 2000 if subset > 9 else 8000) - truth).sum() / 2 < 0.03


def test_every_feature_can_join_a_subset():
    chances = subset_chances(np.append(np.zeros(999_999), 0.1), 1024)
    assert 0 < chances.min() < chances[-1] == chances.max() == 1
    assert chances.sum() == pytest.approx(1024, rel=0.05)
