"""The studies still run, and count as they say. Their figures take too long to be tests."""

import sys

import numpy as np
import pytest

from benchmarks import study, table1, tuning
from benchmarks.datasets import genotypes


def test_recovery_counts_hits_and_misses():
    found = study.recovery(np.array([0, 1, 4]), np.array([1.0, -2.0, 3.0, 0.0, 0.0]))
    assert found == {"exact": False, "superset": False, "size": 3, "false": 1, "f1": 2 / 3}


def test_simulated_genotypes_are_linked_within_blocks_only():
    correlations = np.corrcoef(genotypes(np.random.default_rng(0), 20_000, 45).T).diagonal(1)
    np.testing.assert_allclose(correlations, np.where(np.arange(1, 45) % 20, 0.7, 0), atol=0.06)


@pytest.mark.slow
def test_table1_prints_a_row_for_each_case_and_method(monkeypatch, capsys):
    methods = ["--methods", "ECAP, default", "Adaptive lasso"]
    monkeypatch.setattr(sys, "argv", ["table1", "--repeats", "2", "--scheduler", "threads", *methods])
    table1.main()
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    assert [row[:2] for row in rows] == [[case, method] for case in "123456" for method in methods[1:]]
    assert all(float(row[5].split()[0]) > 0.7 for row in rows[2:10:2])


def test_a_gene_as_response_is_a_variable_one_and_loses_its_near_copies():
    X = np.random.default_rng(0).normal(size=(200, 8)) * [1, 1, 9, 1, 1, 5, 1, 1]
    X[:, 7] = X[:, 7] / 10 - X[:, 2] / 9
    found = {y.tobytes(): rest for rest, y in tuning.genes_as_responses(X, 5, np.random.default_rng(1))}
    assert len(found) == 2
    np.testing.assert_array_equal(found[X[:, 2].tobytes()], np.delete(X, [2, 7], axis=1))
    np.testing.assert_array_equal(found[X[:, 5].tobytes()], np.delete(X, 5, axis=1))
