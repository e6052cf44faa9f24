"""What the training data looked like, for a check of the samples that are to be predicted."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix.ranges import Ranges
from ecap_dask.data.variants.alleles import has_unordered_alleles, names_alleles
from ecap_dask.posterior.predictor import Predictor

_FEWEST, _MOST, _PROBABLE = 32, 256, 0.05


def training_ranges(dataset: Dataset, predictors: Iterable[Predictor]) -> dict[str, np.ndarray]:
    """Of the covariates and the probable columns, with the next most probable ones if those are few."""
    matrix, columns = dataset.matrix, _leading(predictors)
    values = matrix.take_floats(columns)[dataset.rows]
    return {
        "columns": columns,
        "unordered_alleles": np.array(has_unordered_alleles(matrix)),
        **Ranges.of(values, genotypes=names_alleles(matrix.annotations)).to_arrays("feature_"),
        **Ranges.of(dataset.covariates, covariates=True).to_arrays("covariate_"),
    }


def _leading(predictors: Iterable[Predictor]) -> np.ndarray:
    """Ascending. Few, since each may cost a chunk's reading."""
    columns, chances = [], []
    for each in predictors:
        weights = np.broadcast_to(each.weights[:, None], each.models.shape)
        of_terms = np.bincount(each.models.ravel() + 1, weights.ravel(), each.term.max(initial=0) + 2)
        columns.append(each.columns[each.term >= 0])
        chances.append(of_terms[each.term[each.term >= 0] + 1])
    chance = np.concatenate(chances)
    order = np.argsort(-chance, kind="stable")
    ranked = np.concatenate(columns)[order]
    first = np.sort(np.unique(ranked, return_index=True)[1])
    return np.sort(ranked[first][: np.clip((chance[order][first] >= _PROBABLE).sum(), _FEWEST, _MOST)])
