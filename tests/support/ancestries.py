"""Small studies whose LD differs, as samples and as files of statistics."""

import numpy as np
import pandas as pd
from bed_reader import to_bed


def people(n, p, seed, tightness=0.93):
    """Variants copy most alleles from the one before, within blocks of twenty."""
    rng, alleles = np.random.default_rng(seed), np.zeros((2, n, p), np.int8)
    for j in range(p):
        copied = (rng.random((2, n)) < tightness) & (j % 20 > 0)
        alleles[:, :, j] = np.where(copied, alleles[:, :, j - 1], rng.random((2, n)) < 0.3)
    return alleles.sum(axis=0, dtype=np.int8)


def trait(X, effects, seed):
    noise = np.random.default_rng([seed, 1]).normal(size=len(X))
    return X[:, list(effects)] @ np.array(list(effects.values()), float) + noise


def statistics(X, y, spacing=1000):
    centred, (n, p) = X - X.mean(axis=0), X.shape
    beta = y @ centred / (centred**2).sum(axis=0)
    return pd.DataFrame(
        {
            "variant": [f"v{j}" for j in range(p)],
            "chromosome": "1",
            "position": spacing * (1 + np.arange(p)),
            "effect_allele": "A",
            "other_allele": "G",
            "beta": beta,
            "se": np.sqrt((y.var() / X.var(axis=0) - beta**2) / (n - 2)),
            "n": n,
            "frequency": X.mean(axis=0) / 2,
        }
    )


def ld(X):
    return pd.DataFrame(np.corrcoef(X.T), *[[f"v{j}" for j in range(X.shape[1])]] * 2)


def write_panel(path, X, spacing=1000, start=0):
    p = X.shape[1]
    variants = {"sid": [f"v{j}" for j in range(p)], "chromosome": ["1"] * p, "allele_1": ["A"] * p}
    variants |= {"allele_2": ["G"] * p, "bp_position": start + spacing * (1 + np.arange(p))}
    to_bed(path, X, properties=variants)
    return path


def sets(result):
    names = result.features["feature"].to_numpy()
    return [sorted(names[found.features]) for found in result.credible_sets]


def held(result, *variants):
    """Whether there is one set for each of these variants, and no other."""
    found = sets(result)
    return len(found) == len(variants) and all(any(name in own for own in found) for name in variants)
