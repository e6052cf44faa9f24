"""The user's kinship matrix, matched with the samples of a fit or of a prediction, and checked."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.ids import SampleIds
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import repeated, text_array
from ecap_dask.data.samples.kinship.checks import as_covariance, check_finite
from ecap_dask.data.samples.kinship.files import read_kinship
from ecap_dask.data.samples.kinship.matrix import Kinship, Values, from_array
from ecap_dask.data.samples.kinship.pairs import from_frame
from ecap_dask.data.samples.pairing import match_samples, near_miss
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
    sides: list[SampleIds | None] = [None, None]
    try:
        if isinstance(given, pd.DataFrame):
            sides = [_frame_ids(side) for side in given.axes]
            sparse = {isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in given.dtypes} == {True}
            given = given.sparse.to_coo() if sparse else given.to_numpy(np.float64, na_value=np.nan)
        values = given if hasattr(given, "tocsr") else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise EcapError(f"kinship must hold numbers only, with any ids as its index: {error}") from error
    return from_array(values, "kinship", *sides)


def _frame_ids(side: pd.Index) -> SampleIds | None:
    return None if side.equals(pd.RangeIndex(len(side))) else SampleIds(text_array(side).tolist())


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
    samples = _samples(matrix, ids).take(rows)
    if ids is not None:
        kinship = _with_unlisted(kinship, samples)
    elif not kinship.ordered:
        raise EcapError(f"{label} lists pairs by id, but {matrix.label} has no sample ids. Give it some.")
    sides = _sides(kinship)
    if sides and ids is not None:
        down, across = (_find_all(side, samples, label) for side in sides)
        notices = [f"Matched {counted(len(rows), 'sample')} with {label} by id."]
    elif height == n:
        down = rows
        across = (
            _find_all(sides[1], SampleIds(sides[0].names), label)[rows]
            if sides and sides[0] != sides[1]
            else rows
        )
        unnamed = matrix.label if sides else label
        notices = [] if ids is None and not sides else [_by_position(unnamed, matrix)]
    else:
        raise EcapError(
            f"{label} is {height:,} by {height:,}, the wrong size for the {counted(n, 'sample')} of "
            f"{matrix.label}. Without ids on both sides, it needs a row and a column for every sample of X, "
            "in X's order."
        )
    values = as_covariance(kinship.block(down, across), samples.names, label, notices)
    return values, [*kinship.notices, *notices]


def with_training(
    kinship: Kinship, matrix: Matrix, training: Sequence[str]
) -> tuple[tuple[Values, np.ndarray], list[str]]:
    """The new samples' kinship with the training ones and with themselves; and notices.

    The shapes are (n, len(training)) and (n,). The second is NaN where the matrix does not hold it.
    """
    label, n, fitted, new = kinship.label, matrix.shape[0], SampleIds(list(training)), _samples(matrix, None)
    kinship = _with_unlisted(_with_unlisted(kinship, fitted), new, any_listed=False)
    notices = list(kinship.notices)
    down, across = _sides(kinship) or (kinship.rows, kinship.columns)
    has_ids = matrix.sample_ids is not None
    if not (down or across) and has_ids and kinship.shape == (n, n) and set(training) <= set(new.names):
        # As with GEMMA: one X and one matrix for all samples, of which those with a response were fitted.
        down = across = SampleIds(new.names)
        notices.append(_by_position(label, matrix))
    elif down and across and not _has_all(across, fitted, label) and _has_all(down, fitted, label):
        kinship, down, across = from_array(kinship.values.T, label), across, down
    # A fit without ids numbered its samples, and those numbers name nothing in the matrix.
    numbered = all(map(str.isdigit, training)) and not (
        has_ids and across and (_find(across, fitted, label) >= 0).any()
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
    rows = _find_all(by_id[0], new, label) if by_id[0] else np.arange(n)
    columns = _find_all(by_id[1], fitted, label) if by_id[1] else np.arange(len(training))
    if not all(by_id) and (has_ids or down or across):
        notices.append(f"Where ids are lacking, {label} was matched by position. Check its order.")
    cross, own = kinship.block(rows, columns), np.full(n, np.nan)
    check_finite(cross, new.names, fitted.names, label)
    if by_id[0] and by_id[1]:
        themselves = _find(by_id[1], new, label)
        if (held := themselves >= 0).any():
            own[held] = kinship.take(rows[held], themselves[held])
    return (cross, own), notices


def _with_unlisted(kinship: Kinship, samples: SampleIds, any_listed: bool = True) -> Kinship:
    """A list of related pairs leaves out whoever has no relative. One that has nobody has other ids."""
    if kinship.unlisted is None or not (ids := kinship.rows):
        return kinship
    found = _find(ids, samples, kinship.label)
    unlisted = samples.take(list({samples.names[i]: i for i in np.flatnonzero(found < 0).tolist()}.values()))
    lacking = unlisted.names
    if not lacking or (any_listed and (found < 0).all()):
        return kinship
    from scipy import sparse

    values = sparse.block_diag([kinship.values, kinship.unlisted * sparse.eye_array(len(lacking))], "csr")
    wider = SampleIds([*ids.names, *lacking], ids.joined and [*ids.joined, *(unlisted.joined or lacking)])
    notice = (
        f"{kinship.label} has no pair for {counted(len(lacking), 'sample')}, taken to be related to no "
        f"other: {listing(lacking)}.{near_miss(lacking, ids.names)}"
    )
    notices = [*kinship.notices, notice]
    return replace(kinship, values=sparse.csr_array(values), rows=wider, columns=wider, notices=notices)


def _sides(kinship: Kinship) -> tuple[SampleIds, SampleIds] | None:
    """The ids of the rows and of the columns. In a square matrix, those of one side stand for both."""
    down, across = kinship.rows, kinship.columns
    if down and across:
        # R and pandas call the columns of a bare matrix V1, V2 and so on.
        unnamed = across.names == [f"V{j + 1}" for j in range(len(down.names))]
        return down, down if unnamed else across
    one = down or across
    return (one, one) if one and kinship.shape[0] == kinship.shape[1] else None


def _samples(matrix: Matrix, ids: np.ndarray | None) -> SampleIds:
    names = matrix.ids_of(np.arange(matrix.shape[0])) if ids is None else ids
    return SampleIds.described(names, matrix.sample_annotations)


def _find(ids: SampleIds, wanted: SampleIds, label: str) -> np.ndarray:
    if twice := repeated(ids.joined or ids.names):
        raise EcapError(f"{label}: sample ids are repeated: {listing(twice)}. Keep each sample once.")
    return match_samples(wanted, ids, any_family=True).rows


def _has_all(ids: SampleIds, wanted: SampleIds, label: str) -> bool:
    return bool((_find(ids, wanted, label) >= 0).all())


def _find_all(ids: SampleIds, wanted: SampleIds, label: str) -> np.ndarray:
    found, names = _find(ids, wanted, label), wanted.names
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
