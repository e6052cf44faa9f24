"""The files that a command names, as one dataset for each response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset, complete_cases
from ecap_dask.data.hints import Hints
from ecap_dask.data.ids import Known
from ecap_dask.data.inputs import DEFAULT_MEMORY, load_matrix
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import nearest, repeated
from ecap_dask.data.samples.matching import Match, match, possible_ids
from ecap_dask.data.samples.phenotypes import read_table
from ecap_dask.data.samples.table import Table
from ecap_dask.data.samples.variables import Variable, Variables
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


def load_datasets(
    x: Sequence[str],
    y: str | None,
    responses: Sequence[str],
    covariates: Sequence[str] = (),
    *,
    covariate_file: str | None = None,
    features_in: str | None = None,
    store_at: Path | None = None,
    force_store: bool = False,
    memory: int = DEFAULT_MEMORY,
) -> list[Dataset]:
    """A dataset for each response, all of one matrix.

    Responses come from ``y``, or else from the matrix file. Covariates are looked for in
    ``covariate_file``, ``y`` and the matrix file, in that order; a ``covariate_file`` with no names given is
    used whole. A file too large for ``memory`` becomes a store at ``store_at``, which later calls reuse.
    """
    wanted = (*responses, *covariates)
    phenotypes = [read_table(y, wanted)] if y else []
    tables = ([read_table(covariate_file, covariates, "COVAR")] if covariate_file else []) + phenotypes
    hints = Hints(
        features_in,
        sample_ids=Known(key for table in tables for key in possible_ids(table, wanted)),
        n_samples=len(tables[-1]) if tables else None,
        variables=wanted,
    )
    matrix = load_matrix(x, hints, store_at=store_at, force_store=force_store, memory=memory)
    matched = [(table, match(table, matrix, wanted)) for table in tables]
    notices = [*matrix.notices, *(notice for table, m in matched for notice in (*table.notices, *m.notices))]
    if covariate_file and not covariates:
        table, found = matched[0]
        unwanted = {*found.id_columns, *map(table.find, responses if covariate_file == y else ())}
        covariates = [name for j, name in enumerate(table.names) if name and j not in unwanted]
        notices.append(f"Took every column of {table.label} as a covariate: {listing(covariates, 12)}.")
    return _datasets(matrix, matched, bool(y), responses, covariates, list(dict.fromkeys(notices)))


def check_responses(y: str, responses: Sequence[str], covariates: Sequence[str] = ()) -> None:
    """Refuse a table that cannot be read or lacks a response, without opening the matrix."""
    table = read_table(y, (*responses, *covariates))
    for name in responses:
        if table.find(name) is None:
            raise EcapError(
                f"There is no response {name!r} in {y}. {nearest(name, list(filter(None, table.names)))} "
                "If it is a column of X, give the table as --covariate-file, not as --y."
            )


def _datasets(
    matrix: Matrix,
    tables: list[tuple[Table, Match]],
    has_phenotypes: bool,
    responses: Sequence[str],
    covariates: Sequence[str],
    notices: list[str],
) -> list[Dataset]:
    present = np.ones(matrix.shape[0], dtype=bool)
    for _, matched in tables:
        present &= matched.rows >= 0
    rows = np.flatnonzero(present)
    if not len(rows):
        raise EcapError(
            f"No sample of {matrix.label} is in both {tables[0][0].label} and {tables[1][0].label}."
        )
    variables = Variables(matrix, rows)
    phenotypes = tables[-1:] if has_phenotypes else []
    outcomes = [variables.get(name, phenotypes, "response", "numbers") for name in responses]
    forced = [variables.get(name, tables, "covariate", None) for name in covariates]
    if twice := repeated([variable.name for variable in (*outcomes, *forced)]):
        raise EcapError(f"{listing(twice)} is named twice among the responses and covariates. Name it once.")
    excluded = sorted({j for j in map(variables.copy_in_matrix, (*outcomes, *forced)) if j is not None})
    if excluded:
        names = listing(matrix.feature_names[excluded])
        notices.append(
            f"Columns of {matrix.label} that are a response or covariate are no candidates: {names}."
        )
    labels = tables[-1][1].labels if tables else None
    frame = pd.DataFrame({variable.name: variable.values for variable in forced}, index=range(len(rows)))
    notices += [notice for variable in forced for notice in _levels_alike(variable)]
    return [
        replace(
            complete_cases(matrix, rows, y.values, y.name, frame, notices, labels),
            excluded=np.array(excluded, np.int64),
        )
        for y in outcomes
    ]


def _levels_alike(variable: Variable) -> list[str]:
    levels = sorted(set(filter(None, variable.values))) if variable.values.dtype == object else []
    folded = repeated([level.casefold() for level in levels])
    alike = [level for level in levels if level.casefold() in folded]
    if not alike:
        return []
    return [f"Covariate {variable.name!r} has levels that differ only in case: {listing(alike)}."]
