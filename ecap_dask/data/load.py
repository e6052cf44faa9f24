"""The files that a command names, as one dataset for each response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset, complete_cases
from ecap_dask.data.each_class import each_class
from ecap_dask.data.formats.counts import summary_rows
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import DEFAULT_MEMORY, load_matrix
from ecap_dask.data.ids import Known
from ecap_dask.data.io.cells import to_number
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.missing_codes import NaValues
from ecap_dask.data.names import loose, nearest, repeated
from ecap_dask.data.outcome import Outcome, kinds_of
from ecap_dask.data.samples.classes import read_labels
from ecap_dask.data.samples.matching import Match, match_all, possible_ids
from ecap_dask.data.samples.phenotypes import read_table
from ecap_dask.data.samples.questions import ask_of_table
from ecap_dask.data.samples.sampling import Sampling
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.data.samples.variables import Variable, Variables
from ecap_dask.data.selection import Selection
from ecap_dask.data.variants.weights import with_prior_weights
from ecap_dask.errors import EcapError, Failures
from ecap_dask.messages import listing
from ecap_dask.settings import Settings

TEMPLATE = "the traits"


def load_datasets(
    x: Sequence[str] | Matrix,
    y: str | SampleTable | None,
    responses: Sequence[str],
    covariates: Sequence[str] = (),
    *,
    covariate_file: str | SampleTable | None = None,
    features_in: str | None = None,
    na_values: Sequence[str] = (),
    categorical: Sequence[str] = (),
    weights: str | None = None,
    groups: str | None = None,
    kinship: str | None = None,
    studies: str | None = None,
    store_at: Path | None = None,
    force_store: bool = False,
    memory: int = DEFAULT_MEMORY,
    failures: Failures | None = None,
    settings: Settings | None = None,
    prior_weights: str | None = None,
    outcome_columns: Mapping[str, str] | None = None,
    family_is_open: bool = False,
    by_class: bool = True,
    **choices: Any,
) -> list[Dataset]:
    """A dataset for each response, all of one matrix. With no responses it is one template, whose y is 0.

    Responses come from ``y``, or else from the matrix file. Covariates are looked for in
    ``covariate_file``, ``y`` and the matrix file, in that order; a ``covariate_file`` with no names given is
    used whole. Those in ``categorical`` are covariates too, and factors even if they are numbers.
    ``weights``, ``groups`` and ``studies`` name columns, looked for as covariates are; ``kinship`` is a file.
    ``choices`` are the fields of a ``Selection``.

    A file too large for ``memory`` becomes a store at ``store_at``, which later calls reuse.
    ``settings`` name the family, which says how responses are read. ``outcome_columns`` names the column for
    each of its roles. Several classes give a dataset each, if ``by_class``. With ``family_is_open`` the user
    named no family, and a response that is plainly of another one is refused.
    With ``failures``, a response whose values cannot be used is recorded there, unless all are such.
    """
    roles = outcome_columns or {}
    kinds, described = (
        kinds_of(roles, settings),
        tuple(filter(None, (weights, groups, studies, *roles.values()))),
    )
    wanted, codes = (*responses, *covariates, *categorical, *described), NaValues.parse(na_values)
    tables = [
        file if isinstance(file, SampleTable) else read_table(file, names, prefix, codes)
        for file, names, prefix in (
            (covariate_file, (*covariates, *categorical), "COVAR"),
            (y, wanted, "PHENO"),
        )
        if file
    ]
    for name in responses if y and family_is_open else ():
        ask_of_table(tables[-1], name)
    hints = Hints(
        features_in,
        sample_ids=Known(key for table in tables for key in possible_ids(table, wanted)),
        n_samples=len(tables[-1]) if tables else None,
        variables=wanted,
        na_values=codes,
    )
    matrix = (
        x
        if isinstance(x, Matrix)
        else load_matrix(x, hints, store_at=store_at, force_store=force_store, memory=memory)
    )
    matched = match_all(tables, matrix, wanted)
    notices: list[str] = []
    if covariate_file and not covariates:
        others = (*described, *(responses if covariate_file == y else ()))
        covariates = _all_columns(*matched[0], others, notices)

    warnings = _unused(matched[0][0], (*covariates, *categorical, *described)) if covariate_file else ()

    labels = next((found.labels for _, found in reversed(matched) if found.labels is not None), None)
    selection, rows = Selection(**choices), _shared_rows(matrix, matched)
    if not len(rows := rows[selection.samples(matrix, labels, notices)[rows]]):
        raise EcapError(f"None of the chosen samples of {matrix.label} has a response. Keep more of them.")
    variables = Variables(matrix, rows, codes, settings.case if settings else None)
    kind = settings.reads if settings else "numbers"
    phenotypes = matched[-1:] if y else []
    outcomes = [] if responses else [Variable(TEMPLATE, np.zeros(len(rows)))]
    if kind == "labels" and len(responses) != 1:
        raise EcapError("Several classes are fitted for one --response at a time, and not in a scan.")
    for name in responses:
        if family_is_open:
            variables.ask_about(name, phenotypes)
        known = any(table.find(name) is not None for table, _ in phenotypes)  # a misspelt name is refused
        with failures.of(name) if failures and known else nullcontext():
            outcomes.append(variables.get(name, phenotypes, "response", kind))
    forced = _covariates(variables, matched, covariates, categorical)
    if twice := repeated([variable.name for variable in (*outcomes, *forced)]):
        raise EcapError(f"{listing(twice)} is named twice among the responses and covariates. Name it once.")
    sampling, used = Sampling.of_files(variables, matched, weights, groups, kinship, studies)
    if weights and sampling.weights_name in [outcome.name for outcome in outcomes]:
        raise EcapError(f"{listing([weights])} is both a response and the weights. Name another column.")
    beside = {
        role: variables.get(roles[role], matched[::-1], f"{role} column", kinds[role]) for role in kinds
    }
    used += [*forced, *beside.values()]
    names = [name for table, _ in matched for name in table.names]
    codes.check_names([*names, *(variable.name for variable in (*outcomes, *used))])
    excluded = sorted({j for j in map(variables.copy_in_matrix, (*outcomes, *used)) if j is not None})
    if excluded:
        copies = listing(matrix.feature_names[excluded])
        notices.append(
            f"Columns of {matrix.label} that are a response or covariate are no candidates: {copies}."
        )
    counters = summary_rows(matrix, notices)
    notices += [notice for variable in forced for notice in _levels_alike(variable)]
    read = [notice for table, found in matched for notice in (*table.notices, *found.notices)]
    notices = list(dict.fromkeys([*matrix.notices, *read, *variables.notices, *notices]))

    frame = pd.DataFrame({variable.name: variable.values for variable in forced}, index=range(len(rows)))
    datasets, names_by_role = [], {role: column.name for role, column in beside.items()}
    for outcome in outcomes:
        with failures.of(outcome.name) if failures else nullcontext():
            whole = Outcome(outcome.values, {role: column.values for role, column in beside.items()})
            if kind == "labels":
                whole = Outcome.of_labels(read_labels(outcome.values, codes.rule(outcome.name)))
            dataset = complete_cases(
                matrix, rows, whole, outcome.name, frame, notices, labels, sampling, codes
            )
            unwanted = np.array(sorted({*excluded, *counters}), np.int64)
            datasets.append(
                replace(
                    dataset,
                    excluded=unwanted,
                    classes=outcome.classes,
                    warnings=warnings,
                    outcome_names=names_by_role,
                )
            )
    if failures and not datasets:
        failures.raise_if_any()
    datasets = with_prior_weights(selection.applied(datasets), prior_weights)
    return each_class(datasets[0]) if kind == "labels" and by_class else datasets


def check_responses(
    y: str, responses: Sequence[str], covariates: Sequence[str] = (), family_is_open: bool = False
) -> None:
    """Refuse a table that cannot be read or lacks a response, without opening the matrix."""
    table = read_table(y, (*responses, *covariates))
    for name in responses:
        if family_is_open:
            ask_of_table(table, name)
        if table.find(name) is None and not (table.without_ids and table.without_ids.find(name) is not None):
            raise EcapError(
                f"There is no response {name!r} in {y}. {nearest(name, list(filter(None, table.names)))} "
                "If it is a column of X, give the table as --covariate-file, not as --y."
            )


def _all_columns(table: SampleTable, found: Match, others: Sequence[str], notices: list[str]) -> list[str]:
    """The covariates of a file that is used whole: all but its ids, the ``others`` and an intercept."""
    unwanted = {*found.id_columns, *map(table.find, others)}
    columns = [j for j, name in enumerate(table.names) if name and j not in unwanted]
    ones = [j for j in columns if all(to_number(cell) == 1 for cell in set(table.columns[j]))]
    names = [table.names[j] for j in columns if j not in ones]
    notices.append(f"Took every column of {table.label} as a covariate: {listing(names, 12) or 'none'}.")
    if ones:
        left_out = listing([table.names[j] for j in ones])
        notices.append(f"Left out the column of ones {left_out}: every model has an intercept.")
    return names


def _unused(table: SampleTable, names: Sequence[str]) -> tuple[str, ...]:
    if any(table.find(name) is not None for name in names):
        return ()
    return (
        f"None of the columns of {table.label} is used, so nothing is adjusted for them. Name them in "
        "--covariates, or leave --covariates out to use them all.",
    )


def _shared_rows(matrix: Matrix, tables: list[tuple[SampleTable, Match]]) -> np.ndarray:
    """The rows of the matrix that every table has."""
    present = np.ones(matrix.shape[0], dtype=bool)
    for _, matched in tables:
        present &= matched.rows >= 0
    if not present.any():
        raise EcapError(
            f"No sample of {matrix.label} is in both {tables[0][0].label} and {tables[1][0].label}."
        )
    return np.flatnonzero(present)


def _covariates(
    variables: Variables,
    tables: list[tuple[SampleTable, Match]],
    names: Sequence[str],
    categorical: Sequence[str],
) -> list[Variable]:
    """The covariates in the order named, then the categorical ones that were not among them."""
    factors = [variables.get(name, tables, "covariate", "labels") for name in categorical]
    by_name = {loose(name): factor for name, factor in zip(categorical, factors, strict=True)}
    by_name |= {loose(factor.name): factor for factor in factors}
    named = [by_name.get(loose(name)) or variables.get(name, tables, "covariate", None) for name in names]
    return named + [factor for factor in factors if not any(factor is other for other in named)]


def _levels_alike(variable: Variable) -> list[str]:
    levels = sorted(set(filter(None, variable.values))) if variable.values.dtype == object else []
    folded = repeated([level.casefold() for level in levels])
    alike = [level for level in levels if level.casefold() in folded]
    if not alike:
        return []
    return [f"Covariate {variable.name!r} has levels that differ only in case: {listing(alike)}."]
