"""The user's kinship matrix, matched with the samples of a fit or of a prediction, and checked."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import repeated, text_array
from ecap_dask.data.samples.ids import near_miss, rows_of
from ecap_dask.data.samples.kinship.checks import as_covariance, check_finite
from ecap_dask.data.samples.kinship.files import read_kinship
from ecap_dask.data.samples.kinship.matrix import Ids, Kinship, Values, from_array
from ecap_dask.data.samples.kinship.pairs import from_frame
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing


def as_kinship(given: Any) -> Kinship:
    """From a path, a DataFrame of pairs or with ids on both axes, or any array. A sparse one stays so."""
    if isinstance(given, Kinship):
        return given
    if isinstance(given, str | os.PathLike):
        return read_kinship(os.fspath(given))
    if isinstance(given, pd.DataFrame) and (pairs := from_frame(given)):
        return pairs
    sides: list[Ids | None] = [None, None]
    try:
        if isinstance(given, pd.DataFrame):
            sides = [_frame_ids(side) for side in given.axes]
            sparse = {isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in given.dtypes} == {True}
            given = given.sparse.to_coo() if sparse else given.to_numpy(np.float64, na_value=np.nan)
        values = given if hasattr(given, "tocsr") else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise EcapError(f"kinship must hold numbers only, with any ids as its index: {error}") from error
    return from_array(values, "kinship", *sides)


def _frame_ids(side: pd.Index) -> Ids | None:
    return None if side.equals(pd.RangeIndex(len(side))) else Ids(text_array(side).tolist())


def among_samples(
    kinship: Kinship, matrix: Matrix, rows: np.ndarray, labels: np.ndarray | None = None
) -> tuple[Values, list[str]]:
    """The kinship of these ``rows`` of X, shape (len(rows), len(rows)), fit for a covariance; and notices.

    ``labels`` are ids for all rows of a matrix that has none.
    """
    label, (height, width), n = kinship.label, kinship.shape, matrix.shape[0]
    ids = matrix.sample_ids if labels is None else labels
    if height != width and not (kinship.rows and kinship.columns and ids is not None):
        raise EcapError(
            f"{label} has {counted(height, 'row')} and {counted(width, 'column')} of numbers, but a kinship "
            "matrix is square. Give a row and a column for each sample."
        )
    names = (matrix.ids_of(rows) if ids is None else ids[rows]).tolist()
    if ids is not None:
        kinship = _with_unlisted(kinship, names, _pairs(matrix, rows))
    elif not kinship.ordered:
        raise EcapError(f"{label} lists pairs by id, but {matrix.label} has no sample ids. Give it some.")
    sides = _sides(kinship)
    if sides and ids is not None:
        down, across = (_find_all(side, names, label, _pairs(matrix, rows)) for side in sides)
        notices = [f"Matched {counted(len(rows), 'sample')} with {label} by id."]
    elif height == n:
        down = rows
        across = _find_all(sides[1], sides[0].names, label)[rows] if sides and sides[0] != sides[1] else rows
        unnamed = matrix.label if sides else label
        notices = [] if ids is None and not sides else [_by_position(unnamed, matrix)]
    else:
        raise EcapError(
            f"{label} is {height:,} by {height:,}, the wrong size for the {counted(n, 'sample')} of "
            f"{matrix.label}. Without ids on both sides, it needs a row and a column for every sample of X, "
            "in X's order."
        )
    values = as_covariance(kinship.block(down, across), names, label, notices)
    return values, [*kinship.notices, *notices]


def with_training(
    kinship: Kinship, matrix: Matrix, training: Sequence[str]
) -> tuple[tuple[Values, np.ndarray], list[str]]:
    """The new samples' kinship with the training ones and with themselves; and notices.

    The shapes are (n, len(training)) and (n,). The second is NaN where the matrix does not hold it.
    """
    label, n, training = kinship.label, matrix.shape[0], list(training)
    everyone = np.arange(n)
    names, pairs = matrix.ids_of(everyone).tolist(), _pairs(matrix, everyone)
    kinship = _with_unlisted(_with_unlisted(kinship, training), names, pairs, any_listed=False)
    notices = list(kinship.notices)
    down, across = _sides(kinship) or (kinship.rows, kinship.columns)
    has_ids = matrix.sample_ids is not None
    if not (down or across) and has_ids and kinship.shape == (n, n) and set(training) <= set(names):
        # As with GEMMA: one X and one matrix for all samples, of which those with a response were fitted.
        down = across = Ids(names)
        notices.append(_by_position(label, matrix))
    elif down and across and not _has_all(across, training, label) and _has_all(down, training, label):
        kinship, down, across = from_array(kinship.values.T, label), across, down
    # A fit without ids numbered its samples, and those numbers name nothing in the matrix.
    numbered = all(map(str.isdigit, training)) and not (
        has_ids and across and (_find(across, training, label) >= 0).any()
    )
    by_id = down if has_ids else None, None if numbered else across
    wanted = (n, len(training))
    if any(
        side is None and size != count for side, size, count in zip(by_id, kinship.shape, wanted, strict=True)
    ):
        raise EcapError(
            f"{label} is {kinship.shape[0]:,} by {kinship.shape[1]:,}, the wrong size. Without ids it needs "
            f"a row for each of the {counted(n, 'new sample')}, and a column for each of the "
            f"{len(training):,} that were fitted, in the order of samples.tsv."
        )
    rows = _find_all(by_id[0], names, label, pairs) if by_id[0] else everyone
    columns = _find_all(by_id[1], training, label) if by_id[1] else np.arange(len(training))
    if not all(by_id) and (has_ids or down or across):
        notices.append(f"Where ids are lacking, {label} was matched by position. Check its order.")
    cross, own = kinship.block(rows, columns), np.full(n, np.nan)
    check_finite(cross, names, training, label)
    if by_id[0] and by_id[1]:
        themselves = _find(by_id[1], names, label, pairs)
        if (held := themselves >= 0).any():
            own[held] = kinship.take(rows[held], themselves[held])
    return (cross, own), notices


def _with_unlisted(
    kinship: Kinship, names: list[str], pairs: list[str] | None = None, any_listed: bool = True
) -> Kinship:
    """A list of related pairs leaves out whoever has no relative. One that has nobody has other ids."""
    if kinship.unlisted is None or not (ids := kinship.rows):
        return kinship
    found = _find(ids, names, kinship.label, pairs)
    lacking = list(dict.fromkeys(name for name, place in zip(names, found, strict=True) if place < 0))
    if not lacking or (any_listed and (found < 0).all()):
        return kinship
    from scipy import sparse

    values = sparse.block_diag([kinship.values, kinship.unlisted * sparse.eye_array(len(lacking))], "csr")
    family = {name: pair.removesuffix(f"_{name}") for name, pair in zip(names, pairs or names, strict=True)}
    wider = Ids([*ids.names, *lacking], ids.families and [*ids.families, *map(family.__getitem__, lacking)])
    notice = (
        f"{kinship.label} has no pair for {counted(len(lacking), 'sample')}, taken to be related to no "
        f"other: {listing(lacking)}.{near_miss(lacking, ids.names)}"
    )
    notices = [*kinship.notices, notice]
    return replace(kinship, values=sparse.csr_array(values), rows=wider, columns=wider, notices=notices)


def _sides(kinship: Kinship) -> tuple[Ids, Ids] | None:
    """The ids of the rows and of the columns. In a square matrix, those of one side stand for both."""
    down, across = kinship.rows, kinship.columns
    if down and across:
        # R and pandas call the columns of a bare matrix V1, V2 and so on.
        unnamed = across.names == [f"V{j + 1}" for j in range(len(down.names))]
        return down, down if unnamed else across
    one = down or across
    return (one, one) if one and kinship.shape[0] == kinship.shape[1] else None


def _pairs(matrix: Matrix, rows: np.ndarray) -> list[str] | None:
    described = matrix.sample_annotations
    if not {"FID", "IID"} <= set(described):
        return None
    return (described["FID"].astype(str) + "_" + described["IID"].astype(str)).iloc[rows].tolist()


def _find(ids: Ids, names: list[str], label: str, pairs: list[str] | None = None) -> np.ndarray:
    """Where each of ``names`` is, or -1. PLINK's samples go by FID and IID, or by IID where that will do."""
    ways = [(names, ids.names)]
    if ids.families:
        joined = [f"{family}_{name}" for family, name in zip(ids.families, ids.names, strict=True)]
        ways = [(pairs or names, joined), (names, joined), *ways]
    if twice := repeated(ways[0][1]):
        raise EcapError(f"{label}: sample ids are repeated: {listing(twice)}. Keep each sample once.")
    usable = [(own, keys) for own, keys in ways if not repeated(keys)]
    exact = [(own, keys) for own, keys in usable if set(own) <= set(keys)]  # other spellings are slow to try
    found = (rows_of(own, keys) for own, keys in exact[:1] or usable)
    return max(found, key=lambda places: (places >= 0).sum())


def _has_all(ids: Ids, names: list[str], label: str) -> bool:
    return bool((_find(ids, names, label) >= 0).all())


def _find_all(ids: Ids, names: list[str], label: str, pairs: list[str] | None = None) -> np.ndarray:
    found = _find(ids, names, label, pairs)
    if lacking := [name for name, place in zip(names, found, strict=True) if place < 0]:
        raise EcapError(
            f"{label} lacks {len(lacking):,} of the {counted(len(names), 'sample')} that it is needed for: "
            f"{listing(lacking)}. Its own {len(ids.names):,} have ids like {listing(ids.names[:3])}."
            f"{near_miss(lacking, ids.names)} Give a kinship matrix that has them all, or leave them out."
        )
    return found


def _by_position(unnamed: str, matrix: Matrix) -> str:
    return (
        f"{unnamed} has no sample ids, so the kinship matrix was taken to be in the order of the "
        f"{counted(matrix.shape[0], 'sample')} of {matrix.label}. Check that it is."
    )
