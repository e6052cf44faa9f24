"""One response, aligned with the rows of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.counts import summary_rows
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.ids import Known
from ecap_dask.data.io.frames import is_numbered
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues, warn_of_guesses
from ecap_dask.data.names import text_array
from ecap_dask.data.outcome import Outcome, read_outcome, split_response
from ecap_dask.data.samples.classes import Classes
from ecap_dask.data.samples.covariates import (
    CovariateCoding,
    covariate_frame,
    numbered_factors,
)
from ecap_dask.data.samples.labels import SampleOrder
from ecap_dask.data.samples.sampling import Sampling
from ecap_dask.data.samples.studies import with_own_covariates
from ecap_dask.data.selection import EVERYTHING, Selection
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class Elsewhere:
    """The rest of the genome, from which the background of a window is made."""

    matrix: Matrix | None
    """None if the window gets no background from it."""
    columns: np.ndarray
    warning: str = ""
    groups: np.ndarray | None = None
    """For each row of the matrix, its family or subject, if the genome shows any."""


@dataclass(frozen=True)
class Annotated:
    """What is known of each column of X, from which a fit in blocks learns prior weights."""

    names: list[str]
    values: np.ndarray
    """Shape (columns, names)."""


@dataclass(frozen=True)
class Dataset:
    matrix: Matrix
    rows: np.ndarray
    """The analysed samples, as ascending rows of the matrix."""
    y: np.ndarray
    """Shape (len(rows),)."""
    response: str
    covariates: np.ndarray
    """Coded, shape (len(rows), len(coding.columns))."""
    coding: CovariateCoding
    excluded: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """Columns that are no candidates, such as the response itself."""
    notices: list[str] = field(default_factory=list)
    warnings: tuple[str, ...] = field(default=(), compare=False, kw_only=True)
    """Reasons to doubt any result, from how the data were given."""
    labels: np.ndarray | None = field(default=None, compare=False)
    """An id for each row of a matrix that has none of its own."""
    weights: np.ndarray | None = None
    """The precision of each sample, positive, shape (len(rows),)."""
    kinship: Any = None
    """The user's relatedness matrix, float64, shape (len(rows), len(rows)): an array or a CSR array."""
    groups: np.ndarray | None = None
    """Whole numbers, shape (len(rows),). Samples with equal ones share part of their noise, and a fold."""
    studies: np.ndarray | None = field(default=None, kw_only=True)
    """The name of each sample's study, if there are several, shape (len(rows),)."""
    averaged_from: Dataset | None = field(default=None, compare=False, kw_only=True)
    """If each sample here is the mean of a group: the dataset of the single samples."""
    untransformed: np.ndarray | None = field(default=None, compare=False)
    """y in the user's units, once a fit has put y on another scale."""
    classes: Classes | None = field(default=None, compare=False)
    """What 0 and 1 stand for, if y was read as two classes."""
    elsewhere: Elsewhere | None = None
    """Set if ``matrix`` is a window."""
    prior_weights: np.ndarray | None = None
    """Of each column of the matrix. Those with 0 are ``excluded``."""
    normalising: dict[str, np.ndarray] | None = field(default=None, compare=False)
    """The recipe by which ``matrix`` was made from raw counts, or empty. None until that is settled."""
    outcome_columns: dict[str, np.ndarray] = field(default_factory=dict)
    """Those that belong to y, by their roles; see ``Outcome``."""
    outcome_names: dict[str, str] = field(default_factory=dict, compare=False, kw_only=True)
    """What their table calls them."""
    annotations: Annotated | None = field(default=None, kw_only=True)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.y, self.outcome_columns, self.weights)

    @property
    def sample_ids(self) -> np.ndarray:
        return self.matrix.ids_of(self.rows) if self.labels is None else self.labels[self.rows]

    def subset(self, positions: Sequence[int] | np.ndarray) -> Dataset:
        """The samples at these positions of ``rows`` (or under this mask), still in ascending order."""
        positions = np.sort(np.arange(len(self.rows))[np.asarray(positions)])
        y, columns, weights = self.outcome.subset(positions)
        return replace(
            self,
            rows=self.rows[positions],
            y=y,
            outcome_columns=dict(columns),
            covariates=self.covariates[positions],
            weights=weights,
            kinship=None if self.kinship is None else self.kinship[np.ix_(positions, positions)],
            groups=None if self.groups is None else self.groups[positions],
            studies=None if self.studies is None else self.studies[positions],
        )


def complete_cases(
    matrix: Matrix,
    rows: np.ndarray,
    outcome: Outcome,
    response: str,
    covariates: pd.DataFrame,
    notices: list[str],
    labels: np.ndarray | None = None,
    sampling: Sampling | None = None,
    na_values: NaValues = NO_NA_VALUES,
    chosen: np.ndarray | None = None,
) -> Dataset:
    """A dataset of those ``rows`` that lack nothing. The outcome and covariates have a row for each."""
    sampling, y = sampling or Sampling(), outcome.y
    ids = matrix.ids_of(rows) if labels is None else labels[rows]
    if np.isinf(y).any():
        raise EcapError(
            f"{response} is infinite for samples {listing(ids[np.isinf(y)])}. Mend or blank them."
        )
    for role, values in outcome.columns.items():
        if values.dtype != object and np.isinf(values).any():
            raise EcapError(
                f"The {role} is infinite for samples {listing(ids[np.isinf(values)])}. Mend or blank them."
            )
    notices, keep = list(notices), np.ones(len(rows), dtype=bool) if chosen is None else chosen.copy()
    if sampling.studies is not None:
        covariates = with_own_covariates(covariates, sampling.studies, notices)
    for name, lacking in [
        (response, np.isnan(y)),
        *((role, pd.isna(values)) for role, values in outcome.columns.items()),
        *((k, v.isna().to_numpy()) for k, v in covariates.items()),
        *sampling.weightless(~np.isnan(y), ids),
    ]:
        if (dropped := lacking & keep).any():
            notices.append(
                f"Dropped {counted(dropped.sum(), 'sample')} without {name}: {listing(ids[dropped])}."
            )
        keep &= ~lacking
    if not keep.any():
        raise EcapError(f"No sample is left to analyse. {notices[-1]}")
    kept = covariates[keep].set_axis(ids[keep])
    notices += numbered_factors(kept)
    if sampling.studies is not None and len(set(own := sampling.studies[keep])) > 1:
        kept[sampling.studies_name] = own  # so that tests of relatedness allow for the studies
    coding = CovariateCoding.learn(kept, na_values)
    coded = coding.encode(kept, int(keep.sum()))
    known = sampling.fields(matrix, rows, keep, labels, notices)
    known["outcome_columns"] = outcome.subset(keep).columns
    rows = rows[keep].astype(np.int64)
    return Dataset(matrix, rows, y[keep], response, coded, coding, notices=notices, labels=labels, **known)


def from_arrays(
    X: Any,
    y: Any,
    covariates: Any = None,
    na_values: Any = None,
    *,
    weights: Any = None,
    groups: Any = None,
    kinship: Any = None,
    studies: Any = None,
    settings: Settings | None = None,
    selection: Selection = EVERYTHING,
    outcome_columns: Mapping[str, Any] | None = None,
) -> Dataset:
    """A dataset from Python objects. Rows go by their labels where both sides have some.

    ``settings`` name the family, which says how y is read.
    """
    settings, codes = settings or Settings(), NaValues.parse(na_values)
    y, columns = split_response(y, outcome_columns or {}, settings)
    matrix = as_matrix(X, _hints(y, codes))
    notices = list(matrix.notices)
    order = SampleOrder(matrix, notices, X)
    response = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) and y.name else "y"

    outcome, classes = read_outcome(order, y, columns, response, settings, codes, notices)
    values = outcome.y
    frame = covariate_frame(order.aligned(covariates, "covariates"), codes, notices)
    if frame.shape[1] and len(frame) != len(values):
        raise EcapError(f"covariates has {len(frame):,} rows, but X has {len(values):,}.")
    codes.check_names([response, *columns, *frame.columns])
    warn_of_guesses(notices)
    counters = np.array(summary_rows(matrix, notices), np.int64)
    # Whole numbers in an index are mostly row numbers, which would pass for positions in X.
    named = matrix.sample_ids is None and order.ids is not None and not all(map(str.isdigit, order.ids))
    frame = frame if frame.shape[1] else pd.DataFrame(index=range(len(values)))
    rows, labels = np.arange(len(values)), order.ids if named else None
    sampling = Sampling.of_objects(order, len(values), weights, groups, kinship, studies)
    chosen = selection.samples(matrix, labels, notices)
    dataset = complete_cases(matrix, rows, outcome, response, frame, notices, labels, sampling, codes, chosen)
    return selection.applied(
        [replace(dataset, excluded=counters, classes=classes, outcome_names={role: role for role in columns})]
    )[0]


def _hints(y: Any, na_values: NaValues) -> Hints:
    """What y tells of the way round that a file is."""
    named = isinstance(y, pd.Series | pd.DataFrame) and not is_numbered(y.index)
    ids = Known(text_array(y.index) if named else ())
    return Hints(sample_ids=ids, n_samples=len(y) if np.ndim(y) else None, na_values=na_values)
