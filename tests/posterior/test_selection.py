import itertools

import numpy as np
import pytest

from ecap_dask.posterior.credible_sets import find_signals
from ecap_dask.posterior.selection import at_false_discovery_rate


def unit_columns(groups, noise=0.2):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(max(groups) + 1, 400))[groups] + noise * rng.normal(size=(len(groups), 400))
    return columns / np.linalg.norm(columns, axis=1, keepdims=True)


def independent(*signals):
    """Models that take one feature, or none (−1), from each signal."""
    picks = list(itertools.product(*(signal.items() for signal in signals)))
    models = np.array([sorted((feature for feature, _ in pick), reverse=True) for pick in picks], np.int32)
    return models, np.array([np.prod([weight for _, weight in pick]) for pick in picks])


@pytest.mark.parametrize("groups", [[0, 0, 0, 1, 1, 2], [0, 0, 0, 0, 0, 0]], ids=["apart", "in one block"])
@pytest.mark.parametrize("has_gram", [False, True])
def test_each_sure_signal_gets_its_smallest_set(groups, has_gram):
    columns = unit_columns(groups)
    models, weights = independent({0: 0.6, 1: 0.37, 2: 0.03}, {3: 0.5, 4: 0.5}, {5: 0.55, -1: 0.45})
    first, second = find_signals(columns, models, weights, columns @ columns.T if has_gram else None)
    assert (first.features.tolist(), second.features.tolist()) == ([0, 1], [3, 4])
    assert (first.probability, second.probability) == pytest.approx((0.97, 1.0))
    assert first.purity == pytest.approx(columns[0] @ columns[1])


def test_unrelated_rivals_make_no_set():
    assert find_signals(unit_columns([0, 1]), *independent({0: 0.5, 1: 0.5})) == []


def test_a_signal_spread_over_many_markers_is_one_set():
    (found,) = find_signals(unit_columns([0] * 301), *independent(dict.fromkeys(range(301), 1 / 301)))
    assert len(found.features) == 286


@pytest.mark.parametrize(("rate", "count"), [(0.001, 0), (0.02, 1), (0.06, 2), (0.15, 2), (0.2, 4), (0.9, 5)])
def test_the_false_discovery_rule_takes_the_longest_list_and_keeps_ties_together(rate, count):
    pips = np.array([0.99, 0.9, 0.7, 0.7, 0.1, 0.0])
    assert np.flatnonzero(at_false_discovery_rate(pips, rate)).tolist() == list(range(count))
