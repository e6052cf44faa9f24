"""``predict`` warns of samples that are unlike the training ones, and of no others."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.new_samples import KINDS, rates
from ecap_dask import ECAPRegressor
from ecap_dask.data.matrix.ranges import Ranges
from ecap_dask.results.prediction import predict


@pytest.mark.parametrize("kind", KINDS)
def test_false_alarms_are_rare_and_another_scale_is_found(kind):
    ((false, found),) = rates(*KINDS[kind], [(100, 20)], 60)
    assert false <= 0.02 and found >= 0.9


def test_no_samples_own_value_is_kept():
    values = np.random.default_rng(0).lognormal(size=(51, 6))
    assert not any(np.isin(array, values).any() for array in vars(Ranges.of(values)).values())


def test_the_warnings_name_what_is_unlike_the_training_data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.2, (150, 12))).add_prefix("rs")
    known = pd.DataFrame({"sex": rng.integers(1, 3, 150), "age": rng.normal(50, 8, 150)})
    y = 2 * X["rs3"] + rng.normal(size=150)
    result = ECAPRegressor(random_state=0).fit(X[:100], y[:100], covariates=known[:100]).result_

    def warned(X, known, result=result):
        table = predict(result, X[100:], known[100:], level=0.9, prediction=None)
        return " ".join(table.attrs["warnings"])

    assert not warned(X, known) and not warned(X, known.assign(sex=1))
    assert "as if turned" in (text := warned(X.assign(rs3=2 - X["rs3"]), known)) and "'rs3'" in text
    assert "'rs3' runs from -1 to 1" in warned(X - 1, known)
    assert "'sex' runs from 0 to 1" in warned(X, known.assign(sex=known["sex"] - 1))
    assert "'age'" in warned(X, known.assign(age=(known["age"] - 50) / 8))
    assert not warned(X - 1, known, replace(result, ranges={}))
