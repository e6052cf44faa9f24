"""What is known before a matrix is read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ecap_dask.data.ids import NOTHING_KNOWN, Known
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues
from ecap_dask.data.spread import Spread
from ecap_dask.errors import EcapError

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Hints:
    """What helps a reader to tell which way round a table is, and which column holds its ids."""

    features_in: str | None = None
    sample_ids: Known = NOTHING_KNOWN
    """Those of the phenotype table."""
    n_samples: int | None = None
    feature_names: Known = NOTHING_KNOWN
    """Those of the fit, when predicting."""
    n_features: int | None = None
    variables: tuple[str, ...] = ()
    """Responses and covariates that the matrix file may hold."""
    folder: Path | None = None
    """For temporary files."""
    na_values: NaValues = NO_NA_VALUES
    spread: Spread | None = None
    """Where a large file may be read in parts."""

    def __post_init__(self) -> None:
        if self.features_in not in (None, "rows", "columns"):
            raise EcapError(f"features_in must be 'rows' or 'columns'; got {self.features_in!r}.")

    def by_count(self, n_rows: int, n_columns: int) -> bool | None:
        """Whether rows are features, if the expected number of samples or features fits one side only."""
        for expected, rows_are_features in ((self.n_samples, False), (self.n_features, True)):
            if n_rows != n_columns and expected in (n_rows, n_columns):
                return rows_are_features == (expected == n_rows)
        return None


def assumption(label: str, rows_are_features: bool, reason: str) -> str:
    assumed, other = ("rows", "columns") if rows_are_features else ("columns", "rows")
    return f"{label}: assumed that features are in {assumed}, {reason}. If not, give --features-in {other}."
