"""A small genotype study, large enough for a missing code to stand out."""

import numpy as np
import pandas as pd

from tests.data.files import values

_RANDOM = np.random.default_rng(5)
IDS = [f"m-{i:02}" for i in range(40)]
GENOTYPES = pd.DataFrame(_RANDOM.binomial(2, 0.4, (40, 12)), IDS, [f"rs{j}" for j in range(12)])
AGE = pd.Series(_RANDOM.uniform(20, 60, 40).round(1), IDS, name="age")
BATCH = pd.Series(np.tile([1, 2, 3, 10], 10), IDS, name="batch")
TRAIT = (20 + 3 * GENOTYPES["rs3"] + AGE / 10 + _RANDOM.normal(0, 0.5, 40)).round(2).rename("t")
TABLE = pd.concat([TRAIT, AGE, BATCH], axis=1)


def saved(folder, name, frame, **options):
    frame.to_csv(folder / name, **{"index_label": "id", **options})
    return str(folder / name)


def assert_is_the_study(dataset, *covariates):
    np.testing.assert_array_equal(values(dataset.matrix), GENOTYPES)
    np.testing.assert_array_equal(dataset.y, TRAIT)
    np.testing.assert_array_equal(dataset.covariates, TABLE[list(covariates)])
