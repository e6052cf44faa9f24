"""Telling the formats apart: by content, since names mislead."""

from __future__ import annotations

import json
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import islice

from ecap_dask.data.access.files import is_readable, open_binary
from ecap_dask.data.access.locations import absolute, has_suffix, inside, is_url, is_web, split_part
from ecap_dask.data.genotypes.filesets import (
    BGEN_SUFFIXES,
    PGEN_SUFFIXES,
    PLINK_SUFFIXES,
    bgen_files,
    pgen_files,
    plink_files,
)
from ecap_dask.data.names import nearest
from ecap_dask.data.store.reader import ATTRIBUTE, CHECKSUMS
from ecap_dask.data.text.excel import Sheet
from ecap_dask.data.text.lines import LineSource, TextFile
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing


class Format(Enum):
    STORE = auto()
    ZARR_ARRAY = auto()
    VCF_ZARR = auto()
    ANNDATA_ZARR = auto()
    ANNDATA_HDF5 = auto()
    PLINK = auto()
    PGEN = auto()
    BGEN = auto()
    VCF = auto()
    BCF = auto()
    NPY = auto()
    PARQUET = auto()
    GEO = auto()
    GCT = auto()
    TABLE = auto()


@dataclass(frozen=True)
class Detected:
    format: Format
    location: str
    """For a zipped Zarr, a URL into the archive."""
    workbook: bool = False
    field: str = ""
    """GT or DS, if one is named as in ``calls.vcf#DS``."""

    def files(self) -> list[str]:
        """All that it is read from; first the one with the values."""
        members = _FILESETS.get(self.format)
        return members(self.location) if members else [split_part(self.location)[0]]

    def lines(self, wanted: Sequence[str] = ()) -> LineSource:
        if self.workbook:
            return Sheet(self.location, wanted)
        return TextFile(self.location, quoted_breaks=self.format is Format.TABLE)


_GCT_VERSION = re.compile(r'"?#(1\.[23])"?([\t,;]?)[\s,;]*')
_GEO_LINE = re.compile(r'\s*"?!(?:Series_|Sample_|series_matrix_table_begin)')
_VCF_LINE = re.compile(
    r"##fileformat=VCF|#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", re.IGNORECASE
)
_FILESETS = {Format.PLINK: plink_files, Format.PGEN: pgen_files, Format.BGEN: bgen_files}
_SUFFIXES = {Format.PLINK: PLINK_SUFFIXES, Format.PGEN: PGEN_SUFFIXES, Format.BGEN: BGEN_SUFFIXES}
_MAGIC = {b"\x89HDF": Format.ANNDATA_HDF5, b"\x93NUMPY": Format.NPY, b"PAR1\x15": Format.PARQUET}
_REFUSED_SUFFIXES = {
    (".ped",): "is PLINK's text format. Convert it with `plink --make-bed`",
    (".tbi", ".csi", ".bgi"): "is an index, which is not needed. Give the file that it belongs to",
    (".rds", ".rda", ".rdata"): "is in R's own format. Export it with write.csv()",
    (".xls", ".xlsb", ".ods"): "is not an .xlsx workbook. Save it as .xlsx or CSV",
    (".pkl", ".pickle"): "is a pickle, and nothing is ever unpickled. Save it as Parquet or CSV",
    (".npz",): "is an archive of arrays. Save the matrix alone, with numpy.save",
    (".gctx",): "is the binary form of GCT. Convert it with cmapPy's gctx2gct",
}
_REFUSED_TEXT = {
    "%%MatrixMarket": "is Matrix Market. Read it with scanpy and save it as .h5ad",
    "version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
    "<!DOCTYPE": "is a web page, not the data. Download it again",
    "^DATABASE": "is GEO's SOFT format. Download the series matrix instead",
}
_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup", f"{CHECKSUMS}/zarr.json")


def detect(location: str, *, kinship: bool = False) -> Detected:
    if kinship and has_suffix(location, (".mtx", ".mtx.gz")):
        return Detected(Format.TABLE, location)
    file, part = split_part(location)
    field = part if part in ("GT", "DS") and not has_suffix(file, (".xlsx", ".xlsm")) else ""
    try:
        found = _detect(file if field else location)
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error
    if field and found.format not in (Format.VCF, Format.BCF, Format.VCF_ZARR):
        raise EcapError(
            f"{location}: only VCF, BCF and VCF Zarr have fields to choose from. Leave out #{field}."
        )
    return replace(found, field=field)


def _detect(location: str) -> Detected:
    path = absolute(split_part(location)[0])
    if not os.path.isfile(path) and (zarr_format := _zarr_format(location)):
        return Detected(zarr_format, location)
    if fileset := _fileset_format(path):
        return Detected(fileset, location)
    if not is_url(path):
        _require_file(location, path)
    with open_binary(path) as file:
        start = file.read(512)
    for magic, found in _MAGIC.items():
        if start.startswith(magic):
            return Detected(found, location)
    if start[16:20] == b"bgen" and b"\0" in start[:16]:
        return Detected(Format.BGEN, location)
    if _inflated(start).startswith(b"BCF\2"):
        return Detected(Format.BCF, location)
    for suffixes, reason in _REFUSED_SUFFIXES.items():
        # Many a sequencing facility's ".xls" is tab-separated text.
        if has_suffix(path, suffixes) and not (has_suffix(path, ".xls") and b"\0" not in start):
            raise EcapError(f"{location} {reason}.")
    found_in = _detect_zip(location, path) if start.startswith(b"PK\x03\x04") else _detect_text(location)
    if found_in.format is Format.TABLE and has_suffix(path, (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")):
        raise EcapError(f"{location} does not start as VCF does, with ##fileformat=VCF. Copy it again.")
    return found_in


def _fileset_format(path: str) -> Format | None:
    """By the name of a member or by their prefix: most members have no mark of their own."""
    if has_suffix(path, (".bed",)) and not os.path.exists(f"{path[:-4]}.bim") and _is_text_bed(path):
        return None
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


def _detect_zip(location: str, path: str) -> Detected:
    try:
        with open_binary(path) as file, zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise EcapError(
            f"{location} is a truncated or damaged workbook or zip archive. Copy it again."
        ) from error
    if "xl/workbook.xml" in names:
        return _detect_text(location, workbook=True)
    if markers := [name for name in names if name.rpartition("/")[2] in _ZARR_FILES]:
        root = min(markers, key=lambda name: name.count("/")).rpartition("/")[0]
        url = f"zip://{root}::{path}"
        return Detected(_zarr_format(url) or Format.ZARR_ARRAY, url)
    if len(files := [name for name in names if not name.endswith("/")]) == 1:
        return _detect(f"zip://{files[0]}::{path}")
    raise EcapError(f"{location} is a zip archive of {listing(files)}. Unpack it, and name one of them.")


def _detect_text(location: str, workbook: bool = False) -> Detected:
    source = Sheet(location, glance=True) if workbook else TextFile(location, quoted_breaks=False)
    lines = []
    for _, line in islice(source, 5):
        lines.append(line[:200])
        if len(line) > 10_000:
            break
    for start, reason in _REFUSED_TEXT.items():
        if lines and lines[0].lower().startswith(start.lower()):
            raise EcapError(f"{location} {reason}.")
    if lines and not workbook and _VCF_LINE.match(lines[0]):
        return Detected(Format.VCF, location)
    if lines and _GCT_VERSION.fullmatch(lines[0]):
        return Detected(Format.GCT, location, workbook)
    return Detected(Format.GEO if any(map(_GEO_LINE.match, lines)) else Format.TABLE, location, workbook)
