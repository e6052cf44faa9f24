"""Files of correlations, and the files beside them that name their variants."""

from __future__ import annotations

import io
import math
import os
import re
import struct
import zipfile
import zlib
from dataclasses import dataclass, field, replace
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data import limits
from ecap_dask.data.formats.detect import detect_table
from ecap_dask.data.formats.genotypes.plink import BIM_COLUMNS
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.formats.square import open_square, read_square, too_large
from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.gwas.layouts import header_roles
from ecap_dask.data.gwas.variants import LdVariants
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.locations import local_path, split_part
from ecap_dask.data.io.table import Roles
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_DAMAGE = (ValueError, LookupError, EOFError, OSError, RuntimeError, OverflowError, SyntaxError, TypeError)
_DAMAGE_IN_ARCHIVES = (struct.error, zipfile.BadZipFile, zlib.error, TokenError)
_TITLES_OF_PAIRS = {"R", "R2", "UNPHASED_R", "UNPHASED_R2", "PHASED_R", "PHASED_R2"}
_SUFFIXES = re.compile(
    r"(\.(ld|bin|gz|zst|bz2|xz|npy|npz|txt|tsv|csv|parquet|xlsx|zip|(un)?phased|vcor[12]))+$", re.IGNORECASE
)
_SQUARE = "Give a square matrix, as `plink --r square` writes it, or the genotypes as --reference."
_ANNOTATIONS = ["name", "chromosome", "position", "counted_allele", "other_allele"]


@dataclass(frozen=True)
class LdMatrix:
    values: Any
    """Shape (p, p): an array, which may be mapped from its file, or a sparse one in CSR form."""
    variants: LdVariants
    samples: int | None = None
    in_step_with_z: bool = False
    """FINEMAP's convention: the statistics have the matrix's signs, whichever allele they are for."""
    notices: list[str] = field(default_factory=list)

    def among(self, variants: np.ndarray, label: str) -> np.ndarray:
        """A copy of these rows and columns, in float64."""
        whole = np.array_equal(variants, np.arange(self.variants.count))
        try:
            part = self.values if whole else self.values[np.ix_(variants, variants)]
            if not isinstance(part, np.ndarray):
                return part.astype(np.float64).toarray()
            return np.array(part, np.float64, copy=whole or None)
        except MemoryError:
            raise too_large(f"The locus's part of {label}", len(variants)) from None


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
        matrix = _with_companion(matrix, found, location)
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


def companion(location: str) -> str | None:
    """The file that lists a matrix's variants, if there is one."""
    stem = _SUFFIXES.sub("", location := split_part(location)[0])
    options = [
        f"{location.removesuffix('.zst')}.vars",
        *(stem + end for end in (".vars", ".bim", ".z", ".snplist")),
    ]
    options += [f"{stem}.gz"] * location.endswith(".npz")
    return next((file for file in options if os.path.isfile(local_path(file, "LD matrices"))), None)


def _with_companion(matrix: LdMatrix, file: str, label: str) -> LdMatrix:
    finemap = file.endswith((".z", ".gz"))
    listed = open_table(file, header_roles({}) if finemap else Roles())
    columns = {name: j for j, name in enumerate(_ANNOTATIONS[: 5 if finemap else 1])}
    columns = BIM_COLUMNS if file.endswith(".bim") else columns
    if listed.width <= max(columns.values()):
        raise EcapError(
            f"{file}, beside {label}, has too few columns for a file of its kind. List the matrix's variants "
            "there, or rename it."
        )
    if len(rows := listed.read(columns)) != matrix.variants.count:
        raise EcapError(
            f"{label} has {counted(matrix.variants.count, 'variant')}, but {file} beside it has "
            f"{counted(len(rows), 'line')}. List the matrix's variants there, or rename it."
        )
    table = pd.DataFrame({name: rows.cells(name) for name in columns})
    notices = [f"The variants of {label} are those of {file}."]
    if file.endswith(".bim"):
        notices += _settle_plink_signs(table, matrix, file, label)
    variants = _variants(table, file, notices)
    return replace(matrix, variants=variants, in_step_with_z=finemap, notices=notices)


def _variants(table: pd.DataFrame, label: str, notices: list[str]) -> LdVariants:
    names, renamed = make_distinct(text_array(table["name"]), label)
    notices += renamed
    return LdVariants(len(table), names, table.drop(columns="name"))


def _settle_plink_signs(table: pd.DataFrame, ld: LdMatrix, bim: str, label: str) -> list[str]:
    """PLINK 1 counts minor alleles unless it is told otherwise. The genotypes, if there, show which."""
    if not all(os.path.isfile(local_path(bim[:-3] + end, "LD matrices")) for end in ("bed", "fam")):
        return [f"{label} must count the first alleles of {bim}: PLINK 1 needs --keep-allele-order for that."]
    matrix, columns = open_matrix([bim], Hints()), np.arange(len(table))
    parts = np.array_split(columns, len(columns) // 1000 + 1)
    major = (
        np.concatenate([np.ma.masked_invalid(matrix.take_floats(part)).mean(0).filled(0) for part in parts])
        > 1
    )
    some = columns[:: len(columns) // 500 + 1]
    dosages = np.ma.masked_invalid(matrix.take_floats(some))
    centred = (dosages - dosages.mean(axis=0)).filled(0)
    agreement = np.nan_to_num(ld.among(some, label)) * (centred.T @ centred)
    signs = np.where(major[some], -1.0, 1.0)
    if signs @ agreement @ signs <= agreement.sum() * (1 + 1e-9):
        return []
    table.loc[major, _ANNOTATIONS[3:]] = table.loc[major, _ANNOTATIONS[:2:-1]].to_numpy()
    return [f"The genotypes beside {label} show that it counts minor alleles, and that was allowed for."]


def _read_binary(path: str, label: str) -> np.ndarray:
    size = os.path.getsize(path)
    for dtype in map(np.dtype, ("<f4", "<f8")):  # no size fits both
        if size and (p := math.isqrt(size // dtype.itemsize)) ** 2 * dtype.itemsize == size:
            return np.memmap(path, dtype, "r", shape=(p, p))
    raise EcapError(f"{label} has {size:,} bytes, which no square matrix has. It may be truncated. {_SQUARE}")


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
    variants = _variants(pd.DataFrame(rows, columns=_ANNOTATIONS), label, notices)
    return LdMatrix(values, variants, samples, True, notices)


def _read_table(location: str, notices: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """A square or a lower triangle, with or without ids above and to the left."""
    table = open_square(detect_table(location))
    if _TITLES_OF_PAIRS & set(table.header or ()):
        raise EcapError(f"{location} is a list of pairs, which leaves out weak LD. {_SQUARE}")
    try:
        np.empty((table.width, table.width))  # better refused now than after minutes of reading
    except MemoryError:
        raise too_large(location, table.width) from None
    square = read_square(table)
    notices += square.notices
    if (values := square.values).ndim == 1:
        values = np.zeros((p := math.isqrt(2 * len(values)), p))
        for i in range(p):
            values[i, : i + 1] = square.values[i * (i + 1) // 2 :][: i + 1]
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
