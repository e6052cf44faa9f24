"""The calibration grid covers what it says, and counts as it says."""

from itertools import combinations, product

import numpy as np
import pytest

from benchmarks import trust, trust_data


@pytest.mark.parametrize("design", [0, 1])
def test_every_two_levels_that_can_meet_do_meet(design):
    cells = trust.cells(design)
    possible = (dict(zip(trust.FACTORS, levels, strict=True)) for levels in product(*trust.FACTORS.values()))
    wanted = {
        pair for cell in filter(trust_data.can_meet, possible) for pair in combinations(cell.items(), 2)
    }
    assert {pair for cell in cells for pair in combinations(cell.items(), 2)} == wanted
    assert len(cells) < 1.5 * np.prod(sorted(map(len, trust.FACTORS.values()))[-2:])


def test_sets_are_counted_against_the_causal_features():
    planted = trust.count([np.array([1, 2]), np.array([7]), np.array([8])], np.array([2, 5]))
    nulls = [trust.count(sets, np.zeros(0, int)) for sets in ([], [np.array([3])], [], [])]
    found = trust.measures(row | {"seconds": 1} for row in [planted, *nulls])
    assert [found[name][0] for name in ("false", "coverage", "power")] == [1 / 4, 1 / 3, 1 / 2]
    assert found["false"][1] == pytest.approx(np.std([0, 1, 0, 0], ddof=1) / 2)


@pytest.mark.parametrize(("samples", "alike"), [("independent", 0), ("related", 0.5), ("repeated", 1)])
def test_simulated_samples_are_as_alike_as_stated(samples, alike):
    cell = trust.PLAIN | {"X": "common", "size": "many", "samples": samples}
    X = trust_data.simulate(cell, np.random.default_rng(0), None).X
    X = X - X.mean(axis=0)
    assert (X[::2] * X[1::2]).mean() / X.var() == pytest.approx(alike, abs=0.05)


def test_a_run_continues_from_its_record(tmp_path, capsys, monkeypatch):
    arguments = ["--kinds", "clean-strong", "--simulated", "--repeats", "2", "--record", str(tmp_path / "r")]
    trust.main(arguments)
    first = capsys.readouterr().out
    monkeypatch.setattr(trust, "simulate_kind", None)
    trust.main(arguments)
    assert capsys.readouterr().out == first and "| clean-strong | 1.000" in first
    with pytest.raises(SystemExit, match="another run"):
        trust.main([*arguments, "--seed", "1"])


# Each cell has a flaw that gives false sets unless it is allowed for.
SLICE = [
    {"X": "missing", "size": "many", "task": "scan"},
    {"X": "missing", "covariates": "batches", "errors": "skewed", "memory": "out-of-core"},
    {"X": "counts", "task": "scan", "covariates": "confounder", "errors": "t3"},
    {"X": "rare", "size": "many", "task": "scan", "covariates": "nine", "errors": "skewed"},
    {"X": "common", "task": "scan", "covariates": "batches", "errors": "unequal"},
]


def test_a_slice_of_the_grid_keeps_the_promise():
    """20 null and 20 planted fits. At 0.03 false sets and a coverage of 0.95, under 1 seed in 100 fails."""
    rows = [row for cell in SLICE for n in range(2) for row in trust.trial((trust.PLAIN | cell, n), 7, None)]
    found = trust.measures(rows)
    assert len(rows) == 8 * len(SLICE)
    assert found["false"][0] <= 0.15 and found["coverage"][0] >= 0.83 and found["power"][0] >= 0.55
