import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ecap_dask import EcapError, cross_validate, load_cv, simulate
from ecap_dask.cli import main
from ecap_dask.pipeline.background.near_copies import near_copies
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


@pytest.mark.parametrize(
    "scheme", [{"folds": 4, "repeats": 3}, {"folds": 30}, {"test_size": 15, "repeats": 5}]
)
def test_no_group_is_on_both_sides_of_a_split(scheme):
    groups = np.random.default_rng(0).integers(20, size=80)
    splits, _ = draw_splits(80, 0, groups=groups, **scheme)
    assert all(len(test) and set(groups[test]).isdisjoint(np.delete(groups, test)) for test in splits)
    assert len({tuple(test) for test in splits}) == len(splits)
    if "folds" in scheme:
        assert np.bincount(np.concatenate(splits)).tolist() == [scheme.get("repeats", 1)] * 80
    with pytest.raises(EcapError, match="All samples are in one group"):
        draw_splits(80, 0, groups=np.zeros(80, int), **scheme)


@pytest.mark.slow
def test_replicates_get_a_warning_and_no_gain_once_they_are_grouped():
    rng, subject = np.random.default_rng(0), np.arange(60) // 3
    X = rng.normal(size=(20, 120))[subject] + 0.05 * rng.normal(size=(60, 120))
    y = rng.normal(size=20)[subject] + 0.1 * rng.normal(size=60)
    with pytest.warns(UserWarning, match="near-copies of .* --groups"):
        leaky = cross_validate(X, y, folds=3, background=0.9, **QUICK)  # which remembers the replicates
    grouped = cross_validate(X, y, folds=3, groups=[f"p{i}" for i in subject], **QUICK)
    assert leaky.error < 0.5 * leaky.mean_error
    assert grouped.error > 0.8 * grouped.mean_error and not grouped.warnings


@pytest.mark.parametrize("kind", ["three factors", "rare variants", "siblings", "few features"])
def test_samples_that_are_merely_alike_are_no_copies(kind):
    rng = np.random.default_rng(0)
    X = {
        "three factors": rng.normal(size=(200, 3)) @ rng.normal(size=(3, 300))
        + 0.3 * rng.normal(size=(200, 300)),
        "rare variants": rng.binomial(2, 0.01, (200, 300)) + 1e-6 * rng.normal(size=(200, 300)),
        "siblings": np.repeat(rng.normal(size=(50, 500)), 4, axis=0) + rng.normal(size=(200, 500)),
        "few features": rng.binomial(2, 0.5, (200, 4)),
    }[kind]
    assert len(near_copies((X - X.mean(axis=0)) / X.std(axis=0))) == 0


def test_a_split_that_cannot_be_fitted_is_named_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, _ = simulate(5, 0, n=30, p=10)
    ids = [f"s{i}" for i in range(30)]
    pd.DataFrame(X, index=ids).add_prefix("g").to_csv("X.csv")
    pd.DataFrame({"rare": np.arange(30) == 4, "t": y}, index=ids).astype(float).to_csv("y.csv")
    command = "cv X.csv --y y.csv --response rare,t --folds 3 --chains 4 --seed 0 --out out"
    outcome = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    rare = load_cv("out/rare")
    (split,) = rare.predictions.query("sample == 's4'")["split"]
    assert outcome.exit_code == 1 and f"Could not fit split {split} of 'rare'" in outcome.output
    assert rare.failed_splits == [split] and "is constant" in rare.warnings[0]
    assert rare.predictions.query(f"split == {split}")["predicted"].eq(0).all() and np.isfinite(rare.error)
    assert len(load_cv("out/t").predictions) == 30
