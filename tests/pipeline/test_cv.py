import numpy as np
import pytest

from ecap_dask import EcapError, cross_validate, simulate
from ecap_dask.pipeline.splits import draw_splits

QUICK = {"random_state": 0, "n_chains": 4}


def test_folds_cover_each_sample_once_and_splits_have_their_size():
    folds, scheme = draw_splits(23, 0, folds=5, repeats=2)
    assert scheme == "5 folds, repeated 2 times"
    assert sorted(np.concatenate(folds[:5])) == sorted(np.concatenate(folds[5:])) == list(range(23))
    splits, scheme = draw_splits(60, 0, test_size=5)
    assert scheme == "100 random splits of 55 and 5" and {len(set(test)) for test in splits} == {5}
    with pytest.raises(EcapError, match="folds must be a whole number from 2 to 23"):
        draw_splits(23, 0, folds=24)


def test_the_summary_follows_from_the_predictions():
    X, y, _ = simulate(5, 0, p=100)
    found = cross_validate(X, y, folds=4, **QUICK)
    squares = (found.predictions["observed"] - found.predictions["predicted"]) ** 2
    assert found.error == pytest.approx(squares.mean())
    assert found.standard_error == pytest.approx(squares.groupby(found.predictions["split"]).mean().std() / 2)
    assert found.error < 2 and found.mean_error == pytest.approx(y.var(), rel=0.15)
    assert found.size == pytest.approx(found.frequencies["frequency"].sum())
    assert {"x2", "x3", "x4"} <= set(found.frequencies.query("frequency == 1")["feature"])
    assert cross_validate(X, y, folds=4, n_jobs=2, **QUICK).predictions.equals(found.predictions)


def test_a_split_learns_nothing_from_its_test_responses():
    X, y, _ = simulate(5, 1, p=100)
    (test,), _ = draw_splits(100, 0, repeats=1, test_size=30)
    spoilt = y.copy()
    spoilt[test] = 100 * X[test, 50]
    first, second = (
        cross_validate(X, each, repeats=1, test_size=30, screen=10, **QUICK) for each in (y, spoilt)
    )
    np.testing.assert_array_equal(first.predictions["predicted"], second.predictions["predicted"])
