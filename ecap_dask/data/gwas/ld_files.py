"""Files of correlations, and the files beside them that name their variants."""

from __future__ import annotations

import math
import os
import re
import struct
import zipfile
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.gwas.streams import first_bytes, open_text
from ecap_dask.data.gwas.variants import Variants
from ecap_dask.data.io.cells import SPACE, is_text, split, to_number, trimmed
from ecap_dask.data.io.locations import local_path
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

_SUFFIXES = re.compile(
    r"(\.(ld|bin|gz|zst|bz2|xz|npy|npz|txt|tsv|csv|(un)?phased|vcor[12]))+$", re.IGNORECASE
)
_SQUARE = "Give a square matrix, as `plink --r square` writes it, or the genotypes as --reference."
_ANNOTATIONS = ["name", "chromosome", "position", "counted_allele", "other_allele"]


@dataclass(frozen=True)
class LdMatrix:
    values: np.ndarray
    """Shape (p, p). It may be mapped from its file."""
    variants: Variants
    samples: int | None = None
    in_step_with_z: bool = False
    """FINEMAP's convention: the statistics have the matrix's signs, whichever allele they are for."""
    notices: list[str] = field(default_factory=list)


def read_ld(location: str) -> LdMatrix:
    path, start = local_path(location, "LD matrices"), first_bytes(location)
    names = None
    try:
        if start.startswith(b"bcor"):
            return _read_bcor(path, location)
        if start.startswith(b"\x93NUMPY"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        elif start.startswith(b"PK") and path.endswith(".npz"):
            values = _read_polyfun(path)
        elif path.endswith(".bin"):
            values = _read_binary(path, location)
        else:
            values, names = _read_text(location)
    except EcapError:
        raise
    except (ValueError, KeyError, EOFError, struct.error, zipfile.BadZipFile) as error:
        raise EcapError(
            f"{location} is truncated, or no matrix of correlations ({error}). {_SQUARE}"
        ) from error
    matrix = ld_matrix(values, names, location)
    found = companion(location)
    return _with_companion(matrix, found, location) if found and names is None else matrix


def ld_matrix(values: np.ndarray, names: np.ndarray | None, label: str) -> LdMatrix:
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "fiu":
        raise EcapError(f"{label} has shape {values.shape} and type {values.dtype}. {_SQUARE}")
    names, notices = (None, []) if names is None else make_distinct(names, label)
    return LdMatrix(values, Variants(len(values), names), notices=notices)


def companion(location: str) -> str | None:
    """The file that lists a matrix's variants, if there is one."""
    stem = _SUFFIXES.sub("", location)
    options = [
        f"{location.removesuffix('.zst')}.vars",
        *(stem + end for end in (".vars", ".bim", ".z", ".snplist")),
    ]
    options += [f"{stem}.gz"] * location.endswith(".npz")
    return next((file for file in options if os.path.isfile(local_path(file, "LD matrices"))), None)


def _with_companion(matrix: LdMatrix, file: str, label: str) -> LdMatrix:
    with open_text(file) as text:
        rows = [cells for line in text.read().split("\n") if (cells := line.split())]
    finemap = file.endswith((".z", ".gz"))
    kept = [0, 1, 2, 3, 4] if finemap else [1, 0, 3, 4, 5] if file.endswith(".bim") else [0]
    rows = rows[finemap:]
    if len(rows) != len(matrix.values) or min(map(len, rows)) <= max(kept):
        raise EcapError(
            f"{label} has {counted(len(matrix.values), 'variant')}, but {file} beside it has "
            f"{counted(len(rows), 'line')}, or short ones. List the matrix's variants there, or rename it."
        )
    table = pd.DataFrame([[row[j] for j in kept] for row in rows], columns=_ANNOTATIONS[: len(kept)])
    notices = [f"The variants of {label} are those of {file}."]
    if file.endswith(".bim"):
        notices += _settle_plink_signs(table, matrix.values, file, label)
    variants = _variants(table, file, notices)
    return replace(matrix, variants=variants, in_step_with_z=finemap, notices=notices)


def _variants(table: pd.DataFrame, label: str, notices: list[str]) -> Variants:
    names, renamed = make_distinct(text_array(table["name"]), label)
    notices += renamed
    return Variants(len(table), names, table.drop(columns="name"))


def _settle_plink_signs(table: pd.DataFrame, values: np.ndarray, bim: str, label: str) -> list[str]:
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
    agreement = np.nan_to_num(values[np.ix_(some, some)]) * (centred.T @ centred)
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


def _read_polyfun(path: str) -> np.ndarray:
    from scipy.sparse import load_npz

    values = load_npz(path).toarray()
    return values + values.T if np.isclose(np.nanmax(values.diagonal()), 0.5) else values


def _read_bcor(path: str, label: str) -> LdMatrix:
    with open(path, "rb") as file:
        if file.read(7) != b"bcor1.1":
            raise EcapError(f"{label} is not from LDstore 2. Write it as text, with `ldstore --matrix`.")
        _, samples, p, code, offset = struct.unpack("<QIIBQ", file.read(25))

        def number(form: str) -> int:
            return struct.unpack(form, file.read(struct.calcsize(form)))[0]

        def text(form: str) -> str:
            return file.read(number(form)).decode()

        rows = []
        for _ in range(p):
            file.read(8)
            name, position = text("<H"), number("<I")
            rows.append((name, text("<H"), position, text("<I"), text("<I")))
        width = {0: 2, 1: 4, 2: 8, 3: 1}[code]
        file.seek(offset)
        values = np.eye(p, dtype=np.float32)
        for j in range(p - 1):
            stored = np.frombuffer(file.read(width * (p - 1 - j)), f"<u{width}", p - 1 - j)
            column = np.where(stored == 208 * 256 ** (width - 1), np.nan, stored * 2.0 ** (2 - 8 * width) - 1)
            values[j + 1 :, j] = values[j, j + 1 :] = column
    notices: list[str] = []
    variants = _variants(pd.DataFrame(rows, columns=_ANNOTATIONS), label, notices)
    return LdMatrix(values, variants, samples, True, notices)


def _read_text(label: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A square or a lower triangle, with or without ids above and to the left."""
    rows: list[np.ndarray] = []
    header, left, delimiter = None, list[str](), ""
    with open_text(label) as text:
        for number, line in enumerate(iter(text.readline, ""), 1):
            if line.startswith("#") or not line.strip(" \t,;\n\x1a"):
                continue
            delimiter = delimiter or next((mark for mark in "\t;," if mark in line), "")
            cells = trimmed(split(line.rstrip("\n"), delimiter or SPACE))
            if header is None and not rows and (is_text(cells[-1]) or _is_numbering(cells)):
                if {"R", "R2", "UNPHASED_R", "UNPHASED_R2", "PHASED_R", "PHASED_R2"} & set(cells):
                    raise EcapError(f"{label} is a list of pairs, which leaves out weak LD. {_SQUARE}")
                header = cells
                continue
            named = bool(left) if rows else is_text(cells[0]) or _has_row_names(header, cells)
            left += cells[:named]
            rows.append(
                _numbers(cells[named:], "," if delimiter != "," and "," in line else ".", label, number)
            )
    p, lengths = len(rows), [len(row) for row in rows]
    if not p or (lengths != [p] * p and lengths != [*range(1, p + 1)]):
        widths = " to ".join(f"{width:,}" for width in sorted({min(lengths or [0]), max(lengths or [0])}))
        raise EcapError(
            f"{label} has {counted(p, 'row')} of {widths} numbers. It may be truncated. {_SQUARE}"
        )
    values = np.zeros((p, p))
    for j in reversed(range(p)):
        values[j, : lengths[j]] = rows.pop()
    return values, _ids(header and header[-p:], left, p, label)


def _is_numbering(cells: list[str]) -> bool:
    numbers = cells[not cells[0] :]
    return len(numbers) > 2 and numbers[:3] in (["0", "1", "2"], ["1", "2", "3"])


def _has_row_names(header: list[str] | None, cells: list[str]) -> bool:
    return header is not None and (not header[0] or len(cells) == len(header) + 1)


def _ids(header: list[str] | None, left: list[str], p: int, label: str) -> np.ndarray | None:
    """Without the numbers that R and pandas write where there are no names."""
    named = [ids for ids in (left, header) if ids and not _is_numbering([cell.lstrip("VX") for cell in ids])]
    if any(len(ids) != p for ids in named) or (
        len(named) == 2 and left != header and set(left) == set(named[1])
    ):
        raise EcapError(f"{label} has other variants in its rows than in its columns. Put both in one order.")
    return text_array(named[0]) if named else None


def _numbers(cells: list[str], decimal: str, label: str, line: int) -> np.ndarray:
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        numbers = [to_number(cell, decimal) for cell in cells]
    if None in numbers:
        cell = quoted(cells[numbers.index(None)])
        raise EcapError(f"{label}, line {line}: {cell} is not a number. Correct it, or write NA.")
    return np.array(numbers)
