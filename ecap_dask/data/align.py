"""New samples, lined up with what a fit saw: the same features, alleles and covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ecap_dask.data.hints import Hints
from ecap_dask.data.ids import Known, positions
from ecap_dask.data.inputs import open_matrix
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.data.samples.matching import match
from ecap_dask.data.samples.phenotypes import read_table
from ecap_dask.data.samples.variables import Variables
from ecap_dask.data.spool import by_columns
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing

_ALLELES = ["counted_allele", "other_allele"]
_PLACE = ["chromosome", "position"]
_UNKNOWN = ("0", ".", "")
"""How PLINK and VCF write the allele that no sample of theirs has."""
_HAPLOID = ("X", "Y", "M", "MT")


def open_new_matrix(x: Sequence[str], features: pd.DataFrame, *, features_in: str | None = None) -> Matrix:
    """The files of new samples, turned so that they have the fit's ``features``."""
    names = Known(features["feature"])
    return by_columns(open_matrix(x, Hints(features_in, feature_names=names, n_features=len(features))), None)


def feature_values(
    matrix: Matrix, features: pd.DataFrame, columns: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The values of these rows of a fit's ``features``, shape (n, len(columns)) with NaN; and notices."""
    needed = features.iloc[columns]
    notices: list[str] = []
    found = _positions(matrix, features, np.asarray(columns, dtype=np.int64), notices)
    values = np.array(matrix.take_floats(found))
    if set(_ALLELES) <= set(features):
        if set(_ALLELES) <= set(matrix.annotations):
            _count_same_alleles(values, needed, matrix.annotations.iloc[found], matrix.label, notices)
        else:
            notices.append(f"{matrix.label} names no alleles. Check that it counts the fit's counted_allele.")
    return values, notices


def covariate_values(
    matrix: Matrix, coding: CovariateCoding, table: str | None
) -> tuple[pd.DataFrame | None, list[str]]:
    """The fit's covariates for every sample, from a table or else from the matrix file; and notices."""
    if not coding.names:
        return None, [f"The fit has no covariates, so {table} was not used."] if table else []
    rows, tables, notices = np.arange(matrix.shape[0]), [], []
    if table:
        read = read_table(table, coding.names, "COVAR")
        tables, notices = (
            [(read, matched := match(read, matrix, coding.names))],
            read.notices + matched.notices,
        )
        if len(lacking := rows[matched.rows < 0]):
            raise EcapError(
                f"{table} lacks the covariates of samples {listing(matrix.ids_of(lacking))}. Add them."
            )
    variables = Variables(matrix, rows)
    values = {
        name: variables.get(
            name, tables, "covariate", "labels" if name in coding.levels else "numbers"
        ).values
        for name in coding.names
    }
    return pd.DataFrame(values, index=matrix.ids_of(rows)), notices


def _positions(matrix: Matrix, features: pd.DataFrame, columns: np.ndarray, notices: list[str]) -> np.ndarray:
    names = features["feature"].to_numpy()
    found = None
    if matrix.has_feature_names:
        found, other_case = positions(names[columns].tolist(), matrix.feature_names.tolist())
        if other_case:
            notices.append(
                f"These features are in another letter case in {matrix.label}: {listing(other_case)}."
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
    if (absent := found < 0).any() and {*_PLACE, *_ALLELES} <= set(features) & set(matrix.annotations):
        found[absent] = _by_place(features.iloc[columns[absent]], matrix.annotations)
        notices.append(
            f"Matched {counted(absent.sum(), 'variant')} by position and alleles, as the names differ."
        )
    if len(lacking := names[columns[found < 0]]):
        raise EcapError(
            f"{matrix.label} lacks {counted(len(lacking), 'feature')} that the fit needs: "
            f"{listing(lacking)}. "
            f"Its own are named like {listing(matrix.feature_names[:3])}. "
            "Add them; a feature whose values are all NA takes its training mean."
        )
    return found


def _by_place(needed: pd.DataFrame, variants: pd.DataFrame) -> list[int]:
    def keys(table: pd.DataFrame) -> list[tuple]:
        rows = table[_PLACE + _ALLELES].astype(str).itertuples(index=False)
        return [(_chromosome(c), at, frozenset((one.upper(), other.upper()))) for c, at, one, other in rows]

    near = variants[variants["position"].isin(needed["position"]) & (variants["position"] != 0)]
    places = dict(zip(keys(near), near.index, strict=True))
    return [places.get(key, -1) for key in keys(needed)]


def _chromosome(name: object) -> str:
    return str(name).upper().removeprefix("CHR")


def _count_same_alleles(
    values: np.ndarray, fitted: pd.DataFrame, new: pd.DataFrame, label: str, notices: list[str]
) -> None:
    """Turn, in place, the columns in which the new file counts the other allele."""
    swapped, palindromic = [], 0
    for j, (was, now) in enumerate(zip(fitted.to_dict("records"), new.to_dict("records"), strict=True)):
        before, after = ([str(row[name]).upper() for name in _ALLELES] for row in (was, now))
        if _agree(before, after) and was.get("ploidy", 2) == now.get("ploidy", 2):
            continue
        problem = (
            f"{label}: {was['feature']!r} has alleles {'/'.join(after)}, but the fit had {'/'.join(before)}"
        )
        if not _agree(before, after[::-1]) or was.get("ploidy", 2) != now.get("ploidy", 2):
            raise EcapError(f"{problem}. Put both files on the same strand, reference and ploidy.")
        if {_chromosome(row.get("chromosome")) for row in (was, now)} & set(_HAPLOID):
            raise EcapError(
                f"{problem}, and on this chromosome a call may have one allele or two, "
                "so the count cannot be "
                "turned. Make the file count the same allele, as `plink --a1-allele` does."
            )
        values[:, j] = int(now.get("ploidy", 2)) - values[:, j]
        swapped.append(was["feature"])
        palindromic += set(before) in ({"A", "T"}, {"C", "G"})
    if swapped:
        strand = f" {palindromic:,} of them are A/T or C/G: check that both files use one strand."
        notices.append(
            f"{label} has swapped alleles for {counted(len(swapped), 'variant')}, whose counts were turned: "
            f"{listing(swapped)}.{strand if palindromic else ''}"
        )


def _agree(first: list[str], second: list[str]) -> bool:
    return all(a == b or a in _UNKNOWN or b in _UNKNOWN for a, b in zip(first, second, strict=True))
