"""New samples, lined up with what a fit saw: the same features, alleles and covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.id_affixes import split_alleles
from ecap_dask.data.ids import Known, positions
from ecap_dask.data.io.locations import shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.spool import by_columns
from ecap_dask.data.missing_codes import NO_NA_VALUES, NaValues
from ecap_dask.data.names import capped, text_array, without_version
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.data.samples.matching import match_all
from ecap_dask.data.samples.phenotypes import read_table
from ecap_dask.data.samples.variables import Variables
from ecap_dask.data.variants.alleles import Alignment, has_unordered_alleles, names_alleles
from ecap_dask.data.variants.matching import match_variants
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, in_words, listing
from ecap_dask.migrations.haploid import fitted_on_plink


def open_new_matrix(
    x: Sequence[str],
    features: pd.DataFrame,
    *,
    features_in: str | None = None,
    na_values: NaValues = NO_NA_VALUES,
) -> Matrix:
    """The files of new samples, read the way round that has the fit's ``features``."""
    names = Known(features["feature"])
    hints = Hints(features_in, feature_names=names, n_features=len(features), na_values=na_values)
    return by_columns(open_matrix(x, hints), None)


def feature_values(
    matrix: Matrix,
    features: pd.DataFrame,
    columns: np.ndarray,
    fit_notices: Sequence[str] = (),
    *,
    optional: np.ndarray | None = None,
    refuse_gaps: bool = False,
    unordered_alleles: bool | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The values of these rows of a fit's ``features``, shape (n, len(columns)) with NaN; and notices.

    Only the ``optional`` ones may be absent, or have other alleles. ``unordered_alleles`` says that the
    fit's file did not tell the reference allele; None if it kept no record.
    """
    columns, notices = np.asarray(columns, dtype=np.int64), list[str]()
    names = features["feature"].to_numpy()
    needed = np.ones(len(columns), dtype=bool) if optional is None else ~optional
    found, new = (
        _positions(matrix, features, columns, notices),
        Axis(matrix.feature_names, matrix.annotations),
    )
    if (found < 0).any() and (plain := _without_allele_suffixes(matrix, features, columns, found)):
        features, new, found = plain
        notices.append(
            f"Matched the variants of {matrix.label} without the allele at the end of their names."
        )
    assert new.table is not None
    variants = new.table.assign(feature=new.ids)
    unordered = fitted_on_plink(fit_notices) if unordered_alleles is None else unordered_alleles
    unordered = unordered or has_unordered_alleles(matrix)
    if names_alleles(features) and names_alleles(new.table):
        alignment = Alignment(
            matrix, features, variants, columns, found, unordered=unordered, fit_notices=fit_notices
        )
        _require_all(matrix, names[columns[alignment.absent & needed]])
        values, absent = alignment.values(needed), alignment.absent
        notices += alignment.notices()
    else:
        if (found < 0).any() and (
            _is_named_by_place(features, names) or _is_named_by_place(new.table, new.ids)
        ):
            found = _by_place(matrix, features, variants, columns, found, unordered, notices)
        absent = found < 0
        _require_all(matrix, names[columns[absent & needed]])
        if names_alleles(features):
            notices.append(f"{matrix.label} names no alleles. Check that it counts the fit's counted_allele.")
        elif names_alleles(new.table):
            notices.append(
                f"The fit names no alleles. Check that {matrix.label} counts those that it counted."
            )
        values = np.array(matrix.take_floats(np.maximum(found, 0)))
        values[:, absent] = np.nan
    if absent.all() and not Known(names).among(matrix.feature_names):  # the wrong file, or other names
        _require_all(matrix, names[columns])
    if absent.any():
        notices.append(
            f"{matrix.label} lacks {absent.sum():,} of the {counted(len(columns), 'feature')} that the fit "
            f"uses, though no selected or probable one: {listing(names[columns[absent]])}."
        )
    if (gaps := np.isnan(values) & ~absent).any():
        cells, where = counted(int(gaps.sum()), "missing cell"), in_words(names[columns[gaps.any(axis=0)]])
        said = f"{matrix.label} has {cells} (NaN) in {where}"
        if refuse_gaps:
            raise EcapError(f"{said}. Fill them in, or fit with missing set to auto.")
        notices.append(f"{said}.")
    return values, notices


def covariate_values(
    matrix: Matrix, coding: CovariateCoding, table: str | None, na_values: NaValues = NO_NA_VALUES
) -> tuple[pd.DataFrame | None, list[str]]:
    """The fit's covariates for every sample, from a table or else from the matrix file; and notices."""
    if not coding.names:
        return None, [f"The fit has no covariates, so {shown(table)} was not used."] if table else []
    rows, tables = np.arange(matrix.shape[0]), []
    if table:
        tables = match_all([read_table(table, coding.names, "COVAR", na_values)], matrix, coding.names)
        matched = tables[0][1]
        if len(lacking := rows[matched.rows < 0]):
            raise EcapError(
                f"{table} lacks the covariates of samples {listing(matrix.ids_of(lacking))}. Add them."
            )
    variables = Variables(matrix, rows, na_values)
    values = {
        name: variables.get(
            name, tables, "covariate", "labels" if name in coding.levels else "numbers"
        ).values
        for name in coding.names
    }
    notices = [notice for read, matched in tables for notice in (*read.notices, *matched.notices)]
    return pd.DataFrame(values, index=matrix.ids_of(rows)), notices + variables.notices


def _is_named_by_place(table: pd.DataFrame, names: np.ndarray | None) -> bool:
    """As the variants of vcftools' files are, which have neither ids nor alleles."""
    if names is None or names_alleles(table) or not {"chromosome", "position"} <= set(table):
        return False
    return names[0] == f"{table['chromosome'].iloc[0]}:{table['position'].iloc[0]}"


def _by_place(
    matrix: Matrix,
    features: pd.DataFrame,
    variants: pd.DataFrame,
    columns: np.ndarray,
    found: np.ndarray,
    unordered: bool,
    notices: list[str],
) -> np.ndarray:
    """``found``, with the gaps filled by position."""
    placed = match_variants(features, variants, columns, np.full(len(columns), -1)).at
    if not (filled := (found < 0) & (placed >= 0)).any():
        return found
    names = features["feature"].to_numpy()[columns[filled]]
    if unordered:
        raise EcapError(
            f"{matrix.label} has {listing(names)} under other names. Of it and the fit, one names no alleles "
            "and the other does not say which is the reference, so they may count opposite ones. "
            "Use the VCF that they were made from."
        )
    notices.append(f"Matched {counted(len(names), 'variant')} by position alone: {listing(names)}.")
    return np.where(filled, placed, found)


def _without_allele_suffixes(
    matrix: Matrix, features: pd.DataFrame, columns: np.ndarray, found: np.ndarray
) -> tuple[pd.DataFrame, Axis, np.ndarray] | None:
    """Both sides with ``rs1_A`` as the variant rs1 that counts A, and the matches; if that finds more."""

    def split(names: np.ndarray, table: pd.DataFrame) -> Axis:
        if names_alleles(table) or not (parts := split_alleles(names.tolist())):
            return Axis(names, table)
        ids, one, other = map(text_array, zip(*parts, strict=True))
        return Axis(ids, table.assign(counted_allele=one, other_allele=other))

    old, new = (
        split(features["feature"].to_numpy(), features),
        split(matrix.feature_names, matrix.annotations),
    )
    assert old.ids is not None and old.table is not None and new.ids is not None
    if old.table is features and new.ids is matrix.feature_names:
        return None
    places = positions(old.ids[columns].tolist(), new.ids.tolist())[0]
    if (places >= 0).sum() <= (found >= 0).sum():
        return None
    counts = matrix.take_floats(places[(places >= 0) & (found < 0)])
    if ((counts < 0) | (counts > 2)).any():  # CD8_T is not CD8_B with its alleles swapped
        return None
    return old.table.assign(feature=old.ids), new, places


def _positions(matrix: Matrix, features: pd.DataFrame, columns: np.ndarray, notices: list[str]) -> np.ndarray:
    names = features["feature"].to_numpy()
    found = None
    if matrix.has_feature_names:
        # A released fit or store may hold names that are cut short by now.
        wanted, own = capped(names[columns]).tolist(), capped(matrix.feature_names)
        found, respelt = positions(wanted, own.tolist(), (str.casefold, without_version))
        theirs = dict(zip(wanted, own[found], strict=True)) if respelt else {}
        if cased := [name for name in respelt if name.casefold() == theirs[name].casefold()]:
            notices.append(f"These features are in another letter case in {matrix.label}: {listing(cased)}.")
        if len(cased) < len(respelt):
            other = next(name for name in respelt if name not in set(cased))
            notices.append(
                f"Matched {counted(len(respelt) - len(cased), 'feature')} of {matrix.label} without the "
                f"version, such as {theirs[other]!r} for {other!r}."
            )
    if found is None or ((found < 0).any() and all(name == f"x{j}" for j, name in enumerate(names))):
        if matrix.shape[1] != len(features):
            raise EcapError(
                f"{matrix.label} has {counted(matrix.shape[1], 'feature')}, "
                f"but the fit had {len(features):,}, and "
                "without names on both sides they can only be matched by position."
            )
        if matrix.has_feature_names or names[0] != "x0":
            side = "The fit" if matrix.has_feature_names else matrix.label
            notices.append(f"{side} has no feature names, so features were matched by position.")
        return columns
    return found


def _require_all(matrix: Matrix, lacking: np.ndarray) -> None:
    if len(lacking):
        raise EcapError(
            f"{matrix.label} lacks {counted(len(lacking), 'feature')} that the fit needs: "
            f"{listing(lacking)}. Its own are named like {listing(matrix.feature_names[:3])}. Add them; a "
            "feature whose values are all NA counts as missing."
        )
