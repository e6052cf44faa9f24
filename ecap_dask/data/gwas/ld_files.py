"""Files of correlations, and the files beside them that name their variants."""

from __future__ import annotations

import io
import math
import os
import struct
import zipfile
import zlib
from dataclasses import replace
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data import limits
from ecap_dask.data.formats.detect import Format, detect_table
from ecap_dask.data.formats.square import open_square, read_square, too_large
from ecap_dask.data.gwas.companions import ANNOTATIONS, companion, listed_variants, with_companion
from ecap_dask.data.gwas.ld_matrix import LdMatrix
from ecap_dask.data.gwas.variants import LdVariants
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import local_path, split_part
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_DAMAGE = (ValueError, LookupError, EOFError, OSError, RuntimeError, OverflowError, SyntaxError, TypeError)
_DAMAGE_IN_ARCHIVES = (struct.error, zipfile.BadZipFile, zlib.error, TokenError)
_TITLES_OF_PAIRS = {"R", "R2", "UNPHASED_R", "UNPHASED_R2", "PHASED_R", "PHASED_R2"}
_SQUARE = (
    "Give a square matrix, as `plink --r square` or `plink2 --r-unphased square` writes it, or the "
    "genotypes as --reference."
)


def read_ld(location: str) -> LdMatrix:
    path, names, notices = local_path(split_part(location)[0], "LD matrices"), None, list[str]()
    try:
        with open_binary(path) if os.path.isfile(path) else io.BytesIO() as file:
            start = file.read(8)
        if start.startswith(b"bcor"):
            return _read_bcor(path, location)
        if start.startswith(b"\x93NUMPY"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        elif start and path.endswith(".npz"):
            values = _read_polyfun(path, location)
        elif start and path.endswith(".bin"):
            values = _read_binary(path, location)
        else:
            values, names = _read_table(location, notices)
    except EcapError:
        raise
    except (*_DAMAGE, *_DAMAGE_IN_ARCHIVES) as error:
        raise EcapError(
            f"{location} is truncated or damaged, or no matrix of correlations ({error}). {_SQUARE}"
        ) from error
    matrix = ld_matrix(values, names, location)
    if (found := companion(location)) and names is None:
        matrix = with_companion(matrix, found, location)
    return replace(matrix, notices=[*notices, *matrix.notices])


def ld_matrix(values: Any, names: np.ndarray | None, label: str) -> LdMatrix:
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "fiu":
        raise EcapError(f"{label} has shape {values.shape} and type {values.dtype}. {_SQUARE}")
    _check_size(values.shape[0], label)
    names, notices = (None, []) if names is None else make_distinct(names, label)
    return LdMatrix(values, LdVariants(values.shape[0], names), notices=notices)


def _check_size(count: int, label: str) -> None:
    if count > limits.MAX_COLUMNS:
        raise EcapError(
            f"{label} has {counted(count, 'variant')}, and the limit is {limits.MAX_COLUMNS:,}. Give the LD "
            "of one locus, or the genotypes as --reference."
        )


def _read_binary(path: str, label: str) -> np.ndarray:
    """A square, or PLINK's lower triangle. One size may fit two readings, and the diagonal tells which."""
    size, squares = os.path.getsize(path), list[np.ndarray]()
    for dtype in (own for own in map(np.dtype, ("<f4", "<f8")) if size % own.itemsize == 0):
        values = np.memmap(path, dtype, "r")
        if (p := math.isqrt(len(values))) ** 2 == len(values):
            squares.append(np.memmap(path, dtype, "r", shape=(p, p)))
        if (p := math.isqrt(2 * len(values))) * (p + 1) == 2 * len(values):
            _check_size(p, label)
            if 2 * np.isclose(values[np.cumsum(np.arange(1, p + 1)) - 1], 1, atol=0.01).sum() > p > 2:
                return _unpacked(values, label)
    if not squares:
        raise EcapError(
            f"{label} has {size:,} bytes, which neither a square matrix nor its triangle has. It may be "
            f"truncated. {_SQUARE}"
        )
    return squares[0]


def _unpacked(triangle: np.ndarray, label: str) -> np.ndarray:
    try:
        values = np.zeros((p := math.isqrt(2 * len(triangle)), p), triangle.dtype)
    except MemoryError:
        raise too_large(label, p) from None
    for i in range(p):
        values[i, : i + 1] = triangle[i * (i + 1) // 2 :][: i + 1]
    return values


def _read_polyfun(path: str, label: str) -> Any:
    """It stays sparse, and only a locus's part is ever made dense."""
    from scipy.sparse import csr_array, load_npz

    with zipfile.ZipFile(path) as archive:
        sizes = {name: _declared_size(archive, name) for name in archive.namelist()}
        if sizes["shape.npy"] != 2:
            raise ValueError("its shape is not that of a matrix")
        with archive.open("shape.npy") as member:
            _check_size(p := int(np.lib.format.read_array(member).max()), label)
    if max(sizes.values()) > max(p**2, p + 1, 2):
        raise ValueError(f"it declares {max(sizes.values()):,} values for {counted(p, 'variant')}")
    try:
        stored = load_npz(path)
        if hasattr(stored, "check_format"):
            stored.check_format()  # SciPy trusts the indices otherwise
        values = csr_array(stored)
        return values + values.T if np.isclose(np.nanmax(values.diagonal()), 0.5) else values
    except MemoryError:
        raise too_large(label, p) from None


def _declared_size(archive: zipfile.ZipFile, name: str) -> int:
    """Of an array in an .npz. NumPy would set that much memory aside before it reads any of it."""
    with archive.open(name) as member:
        first = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(member)
    if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
        raise ValueError(f"{name} declares more values than it holds")
    return math.prod(shape)


def _read_bcor(path: str, label: str) -> LdMatrix:
    with open(path, "rb") as file:
        if file.read(7) != b"bcor1.1":
            raise EcapError(f"{label} is not from LDstore 2. Write it as text, with `ldstore --matrix`.")
        _, samples, p, code, offset = struct.unpack("<QIIBQ", file.read(25))
        _check_size(p, label)
        width, size = {0: 2, 1: 4, 2: 8, 3: 1}[code], os.path.getsize(path)
        if offset + width * p * (p - 1) // 2 > size:
            raise ValueError(f"it is too short for {counted(p, 'variant')}")

        def number(form: str) -> int:
            return struct.unpack(form, file.read(struct.calcsize(form)))[0]

        def text(form: str) -> str:
            return file.read(min(number(form), size)).decode()

        rows = []
        for _ in range(p):
            file.read(8)
            name, position = text("<H"), number("<I")
            rows.append((name, text("<H"), position, text("<I"), text("<I")))
        file.seek(offset)
        values = np.eye(p, dtype=np.float32)
        for j in range(p - 1):
            stored = np.frombuffer(file.read(width * (p - 1 - j)), f"<u{width}", p - 1 - j)
            column = np.where(stored == 208 * 256 ** (width - 1), np.nan, stored * 2.0 ** (2 - 8 * width) - 1)
            values[j + 1 :, j] = values[j, j + 1 :] = column
    notices: list[str] = []
    variants = listed_variants(pd.DataFrame(rows, columns=ANNOTATIONS), label, notices)
    return LdMatrix(values, variants, samples, True, notices, signs_known=True)


def _read_table(location: str, notices: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """A square or a lower triangle, with or without ids above and to the left."""
    found = detect_table(location)
    top = "" if found.format is Format.PARQUET else next(iter(found.lines(narrow=True)), (0, ""))[1][:2000]
    table = None if _TITLES_OF_PAIRS & set(top.split()) else open_square(found)
    if table is None or _TITLES_OF_PAIRS & set(table.header or ()):
        raise EcapError(f"{location} is a list of pairs, which leaves out weak LD. {_SQUARE}")
    try:
        np.empty((table.width, table.width))  # better refused now than after minutes of reading
    except MemoryError:
        raise too_large(location, table.width) from None
    square = read_square(table)
    notices += square.notices
    if (values := square.values).ndim == 1:
        values = _unpacked(values, location)
    if len(values) != values.shape[1]:
        raise EcapError(
            f"{location} has {counted(len(values), 'row')} of {values.shape[1]:,} numbers. It may be "
            f"truncated. {_SQUARE}"
        )
    return values, _ids(square.columns, square.rows or [], len(values), location)


def _is_numbering(cells: list[str]) -> bool:
    numbers = cells[not cells[0] :]
    return len(numbers) > 2 and numbers[:3] in (["0", "1", "2"], ["1", "2", "3"])


def _ids(header: list[str] | None, left: list[str], p: int, label: str) -> np.ndarray | None:
    """Without the numbers that R and pandas write where there are no names."""
    named = [ids for ids in (left, header) if ids and not _is_numbering([cell.lstrip("VX") for cell in ids])]
    if any(len(ids) != p for ids in named) or (
        len(named) == 2 and left != header and set(left) == set(named[1])
    ):
        raise EcapError(f"{label} has other variants in its rows than in its columns. Put both in one order.")
    return text_array(named[0]) if named else None
