"""What is known of the samples besides their response and covariates: weights, groups, kinship, studies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.matrix import Matrix
from ecap_dask.data.samples.kinship.match import among_samples, as_kinship
from ecap_dask.data.samples.kinship.matrix import Kinship
from ecap_dask.data.samples.labels import SampleOrder
from ecap_dask.data.samples.matching import Match
from ecap_dask.data.samples.studies import as_labels, checked
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.data.samples.variables import Variable, Variables
from ecap_dask.errors import EcapError
from ecap_dask.messages import Notice, counted, listing, quoted

_WIDEST_WEIGHTS = 1e12  # the largest over the least; beyond it rounding error would swamp the light samples


@dataclass
class Sampling:
    """The arrays have a value for each sample on offer, which may be NaN or None."""

    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    kinship: Kinship | None = None
    studies: np.ndarray | None = None
    weights_name: str = "weights"
    studies_name: str = "studies"
    _matched: dict[bytes, tuple[np.ndarray, list[str]]] = field(default_factory=dict)
    """By rows, so that responses with the same samples share one kinship matrix."""

    @classmethod
    def of_objects(
        cls, order: SampleOrder, n: int, weights: Any, groups: Any, kinship: Any, studies: Any
    ) -> Sampling:
        def labels(given: Any, name: str) -> np.ndarray:
            values = np.asarray(order.aligned(given, name), dtype=object)
            if values.shape not in ((n,), (n, 1)):
                raise EcapError(
                    f"{name} has shape {values.shape}, but X has {n:,} samples: give one label for each."
                )
            return values.ravel()

        return cls(
            None if weights is None else order.vector(weights, "weights"),
            None if groups is None else labels(groups, "groups"),
            None if kinship is None else as_kinship(kinship),
            None if studies is None else as_labels(labels(studies, "studies")),
        )

    @classmethod
    def of_files(
        cls,
        variables: Variables,
        tables: Sequence[tuple[SampleTable, Match]],
        weights: str | None,
        groups: str | None,
        kinship: str | None,
        studies: str | None,
    ) -> tuple[Sampling, list[Variable]]:
        """From the names of columns, and a file. Also returns the columns."""
        sampling, used = cls(kinship=as_kinship(kinship) if kinship else None), []
        if weights:
            used.append(variables.get(weights, tables, "column of weights", "numbers"))
            sampling.weights, sampling.weights_name = used[-1].values, used[-1].name
        if groups:
            used.append(variables.get(groups, tables, "column of groups", "labels"))
            sampling.groups = used[-1].values
        if studies:
            used.append(variables.get(studies, tables, "column of studies", "labels"))
            sampling.studies, sampling.studies_name = as_labels(used[-1].values), used[-1].name
        return sampling, used

    def weightless(self, keep: np.ndarray, ids: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """What some samples lack, with their mask. The weights of those in ``keep`` must be sound."""
        unlabelled = [] if self.studies is None else [(self.studies_name, pd.isna(self.studies))]
        if self.weights is None:
            return unlabelled
        check_weights(self.weights[keep], ids[keep], self.weights_name)
        name = quoted(self.weights_name)
        lacking = (f"a weight in {name}", np.isnan(self.weights)), ("a weight above 0", self.weights == 0)
        return [*unlabelled, *lacking]

    def fields(
        self,
        matrix: Matrix,
        rows: np.ndarray,
        keep: np.ndarray,
        labels: np.ndarray | None,
        notices: list[str],
    ) -> dict[str, Any]:
        """Those of a ``Dataset`` of ``rows[keep]``."""
        found: dict[str, Any] = {}
        rows = rows[keep]
        if self.weights is not None:
            found["weights"] = weights = self.weights[keep]
            text = (
                f"Samples are weighted by their precision, from {weights.min():.3g} to {weights.max():.3g}."
            )
            notices.append(Notice("weighted", text))
        if self.groups is not None:
            ids = matrix.ids_of(rows) if labels is None else labels[rows]
            found["groups"] = _group_numbers(self.groups[keep], ids, notices)
        if self.studies is not None:
            found["studies"] = checked(self.studies[keep], found.get("groups"), self.studies_name, notices)
        if self.kinship is not None:
            if (key := rows.tobytes()) not in self._matched:
                self._matched[key] = among_samples(self.kinship, matrix, rows, labels)
            found["kinship"], said = self._matched[key]
            notices += said
        return found


def check_weights(weights: np.ndarray, ids: np.ndarray, name: str) -> None:
    """NaN and 0 pass."""
    if len(wrong := np.flatnonzero((weights < 0) | np.isinf(weights))):
        raise EcapError(
            f"Sample {quoted(ids[wrong[0]])} has {weights[wrong[0]]:g} in {quoted(name)}, but a weight is a "
            "precision, such as 1 over a variance. Give positive numbers, or 0 to leave a sample out."
        )
    if len(positive := weights[weights > 0]) and positive.max() / _WIDEST_WEIGHTS > positive.min():
        raise EcapError(
            f"{quoted(name)} runs from {positive.min():g} to {positive.max():g}, so a few samples would hold "
            "all the weight. Cap the largest, or give 0 to those that are to be left out."
        )


def _group_numbers(groups: np.ndarray, ids: np.ndarray, notices: list[str]) -> np.ndarray:
    numbers = pd.factorize(groups)[0].astype(np.int64)
    if (lacking := numbers < 0).any():
        numbers[lacking] = numbers.max() + 1 + np.arange(lacking.sum())
        notices.append(
            f"Found {counted(lacking.sum(), 'sample')} without a group, and gave each its own: "
            f"{listing(ids[lacking])}."
        )
    return numbers
