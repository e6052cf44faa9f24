"""Simulated survival times and counts."""

import numpy as np
import pandas as pd


def times(rng, linear, censored=0.4):
    """Under proportional hazards, with about this share censored."""
    time, end = rng.exponential(size=(2, len(linear)))
    time, end = time / np.exp(linear), end * (1 - censored) / censored
    return pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time < end)})


def counts(rng, linear, size=4.0):
    return rng.negative_binomial(size, size / (size + np.exp(linear)))


def cohort(seed, n=200, p=12, coef=(0.9, -0.7)):
    """X, covariates that go with its first column, and the linear predictor."""
    rng, ids = np.random.default_rng(seed), pd.Index([f"s{seed}_{i}" for i in range(n)], name="id")
    X = pd.DataFrame(rng.normal(size=(n, p)), ids).add_prefix("g")
    known = pd.DataFrame(
        {"age": 60 + 8 * rng.normal(size=n) + 3 * X["g0"], "sex": rng.choice(["F", "M"], n)}, ids
    )
    linear = X.iloc[:, : len(coef)] @ coef + 0.06 * (known["age"] - 60) + 0.4 * (known["sex"] == "M")
    return rng, X, known, linear
