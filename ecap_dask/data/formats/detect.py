"""Telling the formats apart: by content, since names mislead."""

from __future__ import annotations

import json
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ecap_dask.data.formats.genotypes.filesets import (
    BGEN_SUFFIXES,
    PGEN_SUFFIXES,
    PLINK_SUFFIXES,
    bgen_files,
    pgen_files,
    plink_files,
    vcftools_files,
)
from ecap_dask.data.formats.id_files import with_id_file
from ecap_dask.data.formats.known import Format, KnownFormat, by_first_line, by_suffix, by_top
from ecap_dask.data.io.excel import Sheet
from ecap_dask.data.io.faults import Unreachable
from ecap_dask.data.io.files import is_readable, open_binary
from ecap_dask.data.io.lines import LineSource, TextFile
from ecap_dask.data.io.locations import absolute, has_suffix, inside, is_url, is_web, split_part
from ecap_dask.data.matrix.store import ATTRIBUTE, CHECKSUMS
from ecap_dask.data.names import nearest
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


@dataclass(frozen=True)
class Detected:
    format: Format
    location: str
    """For a zipped Zarr, a URL into the archive."""
    workbook: bool = False
    field: str = ""
    """The part that is named, as in ``calls.vcf#DS`` or ``cells.h5ad#counts``. A workbook keeps its own."""

    def files(self) -> list[str]:
        """All that it is read from; first the one with the values."""
        members = _FILESETS.get(self.format)
        return members(self.location) if members else [split_part(self.location)[0]]

    def lines(self, wanted: Sequence[str] = (), *, narrow: bool = False) -> LineSource:
        if self.workbook:
            return Sheet(self.location, wanted)
        return TextFile(self.location, quoted_breaks=self.format is Format.TABLE, narrow=narrow)


_GEO_LINE = re.compile(r'\s*"?!(?:Series_|Sample_|series_matrix_table_begin)')
_FILESETS = {
    Format.PLINK: plink_files,
    Format.PGEN: pgen_files,
    Format.BGEN: bgen_files,
    Format.VCFTOOLS: vcftools_files,
    Format.NPY: with_id_file,
    Format.ZARR_ARRAY: with_id_file,
}
_SUFFIXES = {Format.PLINK: PLINK_SUFFIXES, Format.PGEN: PGEN_SUFFIXES, Format.BGEN: BGEN_SUFFIXES}
_MAGIC = {b"\x89HDF": Format.ANNDATA_HDF5, b"\x93NUMPY": Format.NPY, b"PAR1\x15": Format.PARQUET}
_ANNDATA = (Format.ANNDATA_HDF5, Format.ANNDATA_ZARR)
_ANY_TABLE = "table"
_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup", f"{CHECKSUMS}/zarr.json")


def detect(location: str, role: str = "") -> Detected:
    """``role`` is samples, kinship or table, for a file that is not to be X."""
    file, part = split_part(location)
    field = "" if has_suffix(file, (".xlsx", ".xlsm")) else part
    try:
        found = _detect(file if field else location, role)
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error
    is_vcf = found.format in (Format.VCF, Format.BCF, Format.VCF_ZARR)
    if field and not (field in ("GT", "DS") if is_vcf else found.format in _ANNDATA):
        raise EcapError(
            f"{location}: only a workbook's sheet, an AnnData's layer, or GT or DS of a VCF can be named "
            f"after #. Leave out #{field}."
        )
    return replace(found, field=field)


def detect_table(location: str) -> Detected:
    """Text, a workbook or Parquet, whatever its name."""
    if (found := detect(location, _ANY_TABLE)).format not in (Format.TABLE, Format.PARQUET):
        raise EcapError(f"{location} is no table. Give text, a workbook or Parquet.")
    return found


def _detect(location: str, role: str) -> Detected:
    path = absolute(split_part(location)[0])
    if not os.path.isfile(path) and (zarr_format := _zarr_format(location)):
        return Detected(zarr_format, location)
    if role != _ANY_TABLE and (fileset := _fileset_format(path)):
        return Detected(fileset, location)
    if not is_url(path):
        _require_file(location, path)
    with open_binary(path) as file:
        start = file.read(512)
    named = _unless_table(by_suffix(path), role)
    for magic, found in _MAGIC.items():
        if start.startswith(magic) and not (named and found is Format.ANNDATA_HDF5):  # others are HDF5 too
            return Detected(found, location)
    if start[16:20] == b"bgen" and b"\0" in start[:16]:
        return Detected(Format.BGEN, location)
    if _inflated(start).startswith(b"BCF\2"):
        return Detected(Format.BCF, location)
    if has_suffix(path, ".xls") and b"\0" not in start:  # many a sequencing facility's is tab-separated text
        named = None
    try:
        zipped = start.startswith(b"PK\x03\x04")
        found_in = _detect_zip(location, path, role) if zipped else _detect_text(location, role)
    except Unreachable:
        raise
    except EcapError:
        if named is None or named.serves_as == role != "" or ".vcf" in named.suffixes:
            raise
        found_in = Detected(Format.TABLE, location)  # its name says more than its bytes
    return _as_known(named, location, role) if named and found_in.format is Format.TABLE else found_in


def _unless_table(known: KnownFormat | None, role: str) -> KnownFormat | None:
    return None if known and role == _ANY_TABLE and not known.never_a_table else known


def _as_known(known: KnownFormat, location: str, role: str, workbook: bool = False) -> Detected:
    if isinstance(known.outcome, Format):
        return Detected(known.outcome, location, workbook)
    if role and known.serves_as == role:
        return Detected(Format.TABLE, location, workbook)
    raise EcapError(f"{location} {known.outcome}.")


def _fileset_format(path: str) -> Format | None:
    """By the name of a member or by their prefix: most members have no mark of their own."""
    if has_suffix(path, (".bed",)) and not os.path.exists(f"{path[:-4]}.bim") and _is_text_bed(path):
        return None
    if has_suffix(path, (".bim", ".fam")) and not is_readable(plink_files(path)[0]):
        return Format.PGEN if is_readable(pgen_files(path)[0]) else Format.PLINK
    for found, suffixes in _SUFFIXES.items():
        if has_suffix(path, suffixes):
            return found
    prefixed = (found for found, suffixes in _SUFFIXES.items() if os.path.isfile(path + suffixes[0]))
    return None if os.path.isfile(path) else next(prefixed, None)


def _is_text_bed(path: str) -> bool:
    """A table of traits by position shares its suffix with PLINK's genotypes."""
    try:
        with open_binary(path) as file:
            start = file.read(512)
    except (EcapError, OSError):  # the reader says what is wrong
        return False
    text = _inflated(start).translate(None, b"\0\xef\xbb\xbf\xfe\xff")  # in UTF-8 or UTF-16
    return re.match(rb'[\s"]*(?:#|chr|seqname|track )', text, re.IGNORECASE) is not None


def _inflated(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, 16)
    except zlib.error:
        return start


def _require_file(location: str, path: str) -> None:
    if not os.path.exists(path):
        folder, name = os.path.split(path)
        siblings = os.listdir(folder) if os.path.isdir(folder) else []
        offer = nearest(name, siblings)
        raise EcapError(
            f"{location}: no such file or store. {offer if 'nearest' in offer else 'Check the path.'}"
        )
    if os.path.isdir(path):
        raise EcapError(
            f"{location} is a folder, but no store or other Zarr: it has no zarr.json. Name a file in it."
        )
    if not os.path.isfile(path):
        raise EcapError(
            f"{location} is a pipe or a device, which cannot be read twice. Save it to a file first."
        )


def _zarr_format(location: str) -> Format | None:
    def has(*names: str) -> bool:
        return any(_is_zarr_file(inside(location, name)) for name in names)

    def has_node(name: str) -> bool:
        return has(*(f"{name}/{file}" for file in _ZARR_FILES[:3]))

    if not has(*_ZARR_FILES):
        return None
    if has(_ZARR_FILES[3]):
        return Format.STORE
    if has(".zarray"):
        return Format.ZARR_ARRAY
    if has("zarr.json"):
        with open_binary(inside(location, "zarr.json")) as file:
            content = file.read()
        if ATTRIBUTE.encode() in content:
            return Format.STORE
        try:
            if json.loads(content)["node_type"] == "array":
                return Format.ZARR_ARRAY
        except (ValueError, KeyError, TypeError) as error:
            raise EcapError(f"{location}: its zarr.json is damaged. Copy it again.") from error
    if has_node("variant_position"):
        return Format.VCF_ZARR
    if has_node("obs") and has_node("var"):
        return Format.ANNDATA_ZARR
    raise EcapError(
        f"{location} is a Zarr group, but no store, AnnData or VCF Zarr. Give the path of the array in it, "
        f"such as {inside(location, 'X')}."
    )


def _is_zarr_file(location: str) -> bool:
    if not is_readable(location):
        return False
    with open_binary(location) as file:  # some servers give the same page for any path
        return not is_web(location) or file.read(512).lstrip().startswith(b"{")


def _detect_zip(location: str, path: str, role: str) -> Detected:
    try:
        with open_binary(path) as file, zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise EcapError(
            f"{location} is a truncated or damaged workbook or zip archive. Copy it again."
        ) from error
    if "xl/workbook.xml" in names:
        return _detect_text(location, role, workbook=True)
    if markers := [name for name in names if name.rpartition("/")[2] in _ZARR_FILES]:
        root = min(markers, key=lambda name: name.count("/")).rpartition("/")[0]
        url = f"zip://{root}::{path}"
        return Detected(_zarr_format(url) or Format.ZARR_ARRAY, url)
    if len(files := [name for name in names if not name.endswith("/")]) == 1:
        return _detect(f"zip://{files[0]}::{path}", role)
    raise EcapError(f"{location} is a zip archive of {listing(files)}. Unpack it, and name one of them.")


def _detect_text(location: str, role: str, workbook: bool = False) -> Detected:
    source = (
        Sheet(location, glance=True)
        if workbook
        else TextFile(location, quoted_breaks=False, narrow=role in (_ANY_TABLE, "kinship"))
    )
    lines = []
    for _, line in islice(source, 5):
        lines.append(line[:200])
        if len(line) > 10_000:
            break
    if (
        lines
        and (known := _unless_table(by_first_line(lines[0]), role))
        and not (workbook and known.outcome is Format.VCF)
    ):
        return _as_known(known, location, role, workbook)
    if not role and (known := by_top(lines)):
        return _as_known(known, location, role, workbook)
    is_geo = role != _ANY_TABLE and any(map(_GEO_LINE.match, lines))
    return Detected(Format.GEO if is_geo else Format.TABLE, location, workbook)
