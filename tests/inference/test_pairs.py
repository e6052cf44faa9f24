import itertools

import numpy as np
import pytest

from ecap_dask.inference.pairs import with_pairs
from ecap_dask.model.columns import pad_rows, project_response
from ecap_dask.model.contrasts import find_contrasts
from ecap_dask.model.working_set import build_working_set


def working_set(X, y):
    response = project_response(y, np.zeros((len(y), 0)))
    return build_working_set(pad_rows(X.T), np.arange(X.shape[1]), response, find_contrasts(response))


def rss(X, y, model):
    design = np.column_stack([np.ones(len(y)), X[:, list(model)]])
    return np.square(y - design @ np.linalg.lstsq(design, y)[0]).sum()


@pytest.mark.parametrize("hiding", [[2], [2, 3]], ids=["one", "two"])
def test_the_best_pair_replaces_the_features_that_tag_it(hiding):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 30))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    X[:, 3] = X[:, 0] + 0.2 * X[:, 1] + X[:, 3]
    y = X[:, 0] + X[:, 1] + X[:, 20] + rng.normal(size=400)
    space = working_set(X, y)
    found = space.to_columns(with_pairs(space, space.to_groups(np.array([[*hiding, 20]])), 10))
    pairs = itertools.combinations(np.setdiff1d(range(30), [*hiding, 20]), 2)
    best = min(pairs, key=lambda pair: rss(X, y, [*pair, 20]))
    assert best == (0, 1) and [0, 1, 20] in [model[model >= 0].tolist() for model in found]


def test_a_true_model_and_an_empty_one_have_no_replacements():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(400, 30))
    space = working_set(X, X[:, 4] + X[:, 9] + rng.normal(size=400))
    for model in [4, 9], [-1]:
        assert not len(with_pairs(space, space.to_groups(np.array([model])), 10))
