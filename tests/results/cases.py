"""Small data sets with a known truth, and their real fits, each made once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.cv import cross_validate
from ecap_dask.pipeline.fit import fit
from ecap_dask.settings import Settings

# Each is a true feature, so that it reaches every table, figure and sentence.
HTML = '<img src=x onerror="document.title=1">&amp;'
FORMULA = "=SUM(1,2)"
MATHTEXT = r"$\nosuch_{$ [bold]β"
ESCAPE = "\x1b[31mred"
AWKWARD = {HTML: 2.0, FORMULA: -1.5, MATHTEXT: 1.0, ESCAPE: 2.5}
TRIPLETS = ["same1", "same2", "same3"]
SETTINGS = Settings(seed=1, n_chains=4)


def study(n=80, seed=0):
    """Four clear signals, a fifth carried by three identical columns, and an effect of sex."""
    rng = np.random.default_rng(seed)
    samples = pd.Index([f"mouse{i}" for i in range(n)], name="id")
    X = pd.DataFrame(rng.normal(size=(n, 60)), samples, [f"gene{j}" for j in range(60)])
    X = X.rename(
        columns=dict(zip(X.columns[[3, 17, 29, 55, 40, 41, 42]], [*AWKWARD, *TRIPLETS], strict=True))
    )
    X["same2"] = X["same3"] = X["same1"]
    X["gene9"] = 1.0
    sex = pd.Series(np.resize(["F", "M"], n), samples)
    signal = X[list(AWKWARD)] @ pd.Series(AWKWARD) + 2 * X["same1"] + 3 * (sex == "M")
    traits = {"weight": signal + rng.normal(scale=0.3, size=n), "noise": rng.normal(size=n), "sex": sex}
    return X, pd.DataFrame(traits, samples)


def dataset(response):
    X, traits = study()
    return from_arrays(X, traits[response], traits[["sex"]])


@cache
def fitted(response="weight", **settings):
    return fit(dataset(response), replace(SETTINGS, **settings), Runner())


@cache
def validated():
    return cross_validate(dataset("weight"), SETTINGS, Runner(), folds=3)


def on_a_genome(result, n_features):
    """The result among many more features, each barely probable, along 22 chromosomes."""
    extra = n_features - len(result.features)
    rng = np.random.default_rng(0)
    filler = result.features.iloc[np.zeros(extra, int)].assign(
        feature=[f"rs{j}" for j in range(extra)],
        pip=rng.random(extra) ** 400 / 50,
        selected=False,
        credible_set=-1,
    )
    features = pd.concat([result.features, filler], ignore_index=True).assign(
        chromosome=np.array([f"chr{k}" for k in range(1, 23)], object)[np.arange(n_features) % 22],
        position=rng.integers(10**8, size=n_features),
    )
    return replace(result, features=features, n_candidates=n_features)
