"""Small simulated studies, and files of them."""

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import stats


def people(n, p, seed, copying=0.93):
    """Variants copy most alleles from the one before, within blocks of twenty."""
    rng, alleles = np.random.default_rng(seed), np.zeros((2, n, p), np.int8)
    for j in range(p):
        fresh = rng.random((2, n)) < 0.3
        alleles[:, :, j] = np.where(
            (rng.random((2, n)) < copying) & (j % 20 > 0), alleles[:, :, j - 1], fresh
        )
    return alleles.sum(axis=0, dtype=np.int8)


def statistics(X, y):
    centred, n = X - X.mean(axis=0), len(y)
    beta = y @ centred / (centred**2).sum(axis=0)
    se = np.sqrt((y.var() / X.var(axis=0) - beta**2) / (n - 2))
    return pd.DataFrame({"variant": [f"v{j}" for j in range(X.shape[1])], "beta": beta, "se": se, "n": n})


def sets(result):
    return sorted(sorted(found.features.tolist()) for found in result.credible_sets)


def holds(result, *names):
    """Whether each of these is in a set, and there is no other."""
    found = result.credible_set_table()["features"]
    return len(found) == len(names) and all(any(name in own for own in found) for name in names)


def named(X):
    return pd.DataFrame(X).add_prefix("v")


def described(X, y):
    """As a GWAS program writes them, for the panel of ``write_panel``."""
    table = statistics(X, y).assign(chromosome=1, position=1000 * (1 + np.arange(X.shape[1])))
    p = 2 * stats.t.sf((table["beta"] / table["se"]).abs(), len(y) - 2)
    return table.assign(effect_allele="A", other_allele="G", frequency=X.mean(axis=0) / 2, p=p)


def write_panel(path, X, **properties):
    p = X.shape[1]
    usual = {
        "chromosome": ["1"] * p,
        "bp_position": 1000 * (1 + np.arange(p)),
        "sid": [f"v{j}" for j in range(p)],
    }
    to_bed(path, X, usual | {"allele_1": ["A"] * p, "allele_2": ["G"] * p} | properties)
    return path
