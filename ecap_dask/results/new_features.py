"""The features of new samples as the fit saw its own: the same alleles, normalisation and filling of gaps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from ecap_dask.data.align import feature_values
from ecap_dask.data.derived.counts import LEAST_FEATURES, Libraries, are_whole
from ecap_dask.data.derived.fills import Fills
from ecap_dask.data.matrix import Matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.results.fields import FitData

_MOST_LACKING = 0.1  # of the values, without a warning
_SHALLOW = 0.25  # of the depth to which the training libraries were thinned


def fill(
    result: FitData, columns: np.ndarray, values: np.ndarray, read: Callable[[np.ndarray], np.ndarray]
) -> int:
    """Fill the gaps of these columns in place, and count them. ``read`` gives the values of other columns."""
    if not result.filling:
        return 0
    fills = Fills(**result.filling)
    _, known, places = np.intersect1d(fills.columns, columns, return_indices=True)
    is_gappy = np.isnan(values[:, places]).any(axis=0)
    if not is_gappy.any():
        return 0
    fills, places = fills.only(known[is_gappy]), places[is_gappy]
    rows, owners = np.nonzero(np.isnan(values[:, places]))
    values[rows, places[owners]] = found = fills.expected(read(fills.needed), fills.needed, rows, owners)
    return int(np.isfinite(found).sum())


def libraries_of(result: FitData) -> Libraries | None:
    recipe = result.normalising
    return Libraries(*(recipe[name] for name in Libraries._fields)) if recipe else None


class NewFeatures:
    """It adds to ``notices``, and calls ``warn`` with any reason to doubt the predictions."""

    def __init__(
        self, result: FitData, matrix: Matrix, notices: list[str], warn: Callable[[str], None]
    ) -> None:
        self._result, self._matrix, self._notices, self._warn = result, matrix, notices, warn
        self._libraries = libraries_of(result)

    def used(self, columns: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """A feature that the fit makes something of is ``needed``. The many with small effects are not."""
        values = self._filled(columns, needed)
        self._check_lacking(float(np.isnan(values).mean()) if values.size else 0.0)
        return values

    def condensed(self, predictor: Predictor) -> tuple[Predictor, np.ndarray]:
        """As ``Predictor.condensed``."""
        lacking = []

        def read(columns: np.ndarray) -> np.ndarray:
            values = self._scaled(self._given(self._result.features, columns))
            lacking.append(np.isnan(values).mean())
            return values

        found = predictor.condensed(read, self._matrix.shape[0])
        self._check_lacking(float(np.mean(lacking or 0.0)))
        return found

    def _check_lacking(self, share: float) -> None:
        if share > _MOST_LACKING:
            self._warn(
                f"{self._matrix.label} lacks {share:.0%} of the values that the fit uses, and training means "
                "stand in for them. Predictions lose what those features would add, and intervals may be too "
                "narrow. Give the features, or fit again on those that both sets of samples have."
            )

    def conditioned(self) -> np.ndarray:
        """The features that the fit was conditioned on, which are its last covariates."""
        own = pd.DataFrame(self._result.covariates.conditioned)
        columns = pd.Index(self._result.features["feature"]).get_indexer(own["feature"])
        values, inside = np.empty((self._matrix.shape[0], len(own))), columns >= 0
        if inside.any():
            values[:, inside] = self._filled(columns[inside], np.ones(inside.sum(), bool))
        if not inside.all():  # the fit was of a region, and they lie outside it
            outside = np.flatnonzero(~inside)
            values[:, outside] = self._scaled(self._given(own, outside, np.ones(len(outside), bool)))
        return np.where(np.isnan(values), own["mean"].to_numpy(), values)

    def _filled(self, columns: np.ndarray, needed: np.ndarray) -> np.ndarray:
        features = self._result.features
        values = self._scaled(self._given(features, columns, needed))
        filled = fill(
            self._result, columns, values, lambda others: self._scaled(self._given(features, others))
        )
        stand_ins = [f"Filled {counted(filled, 'missing value')} from correlated features."] * bool(filled)
        if left := int(np.isnan(values).sum()):
            stand_ins.append(f"The feature's training mean stands in for {counted(left, 'missing value')}.")
        self._notices += [" ".join(stand_ins)] * bool(stand_ins)
        return values

    def _given(
        self, features: pd.DataFrame, columns: np.ndarray, needed: np.ndarray | None = None
    ) -> np.ndarray:
        """Without ``needed`` the columns only help with others, and may be absent without a word."""
        unordered = self._result.ranges.get("unordered_alleles")
        values, notices = feature_values(
            self._matrix,
            features,
            columns,
            self._result.notices,
            optional=np.ones(len(columns), bool) if needed is None else ~needed,
            refuse_gaps=needed is not None and self._result.settings.missing == "error",
            unordered_alleles=None if unordered is None else bool(unordered),
        )
        self._notices += [notice for notice in notices if needed is not None and notice not in self._notices]
        return values

    def _scaled(self, counts: np.ndarray) -> np.ndarray:
        return self._libraries.log_cpm(counts, self._sizes) if self._libraries and counts.size else counts

    @cached_property
    def _sizes(self) -> np.ndarray:
        """From whichever anchors the new samples have."""
        libraries, label, features = self._libraries, self._matrix.label, self._result.features
        assert libraries
        names, columns = self._result.normalising["names"].astype(object), libraries.anchors
        if columns[-1] >= len(features) or (features["feature"].to_numpy()[columns] != names).any():
            features, columns = pd.DataFrame({"feature": names}), np.arange(len(names))  # a region's fit
        counts = self._given(features, columns)
        if (counts < 0).any():
            raise EcapError(
                f"{label} has negative values, but the fit normalised raw counts. Give raw counts."
            )
        if (known := int((~np.isnan(counts)).any(axis=0).sum())) < min(LEAST_FEATURES, len(names)):
            raise EcapError(
                f"The fit normalised raw counts, and {label} has only {counted(known, 'feature')} from "
                "which to tell each library's size. Give the counts of all genes."
            )
        if self._result.settings.normalise == "auto" and not are_whole(counts):
            self._warn(
                f"The fit normalised raw counts, but few values of {label} are whole numbers. If they are "
                "logarithms, the predictions are wrong: give raw counts."
            )
        sizes = libraries.sizes_of(counts)
        self._notices.append(
            f"Normalised the counts of {label} as in the fit, by {counted(known, 'feature')}."
        )
        if len(shallow := self._matrix.ids_of(np.flatnonzero(sizes < _SHALLOW * libraries.floor))):
            self._warn(
                f"These samples have far fewer reads than the training ones: {listing(shallow)}. Their low "
                "counts are unreliable, and so their predictions may be."
            )
        return sizes
