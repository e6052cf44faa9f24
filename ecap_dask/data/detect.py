"""Telling the formats apart: by content, since names mislead."""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

from ecap_dask.data.locations import absolute, exists, inside, is_url, open_binary, split_sheet
from ecap_dask.data.names import nearest
from ecap_dask.data.store import ATTRIBUTE, CHECKSUMS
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

    def lines(self, wanted: Sequence[str] = ()) -> LineSource:
        if self.workbook:
            return Sheet(self.location, wanted)
        return TextFile(self.location, quoted_breaks=self.format is Format.TABLE)


_GCT_VERSION = re.compile(r'"?#(1\.[23])"?([\t,;]?)[\s,;]*')
_GEO_LINE = re.compile(r'\s*"?!(?:Series_|Sample_|series_matrix_table_begin)')
_PLINK_SUFFIXES = (".bed", ".bim", ".fam")
_MAGIC = {b"\x89HDF": Format.ANNDATA_HDF5, b"\x93NUMPY": Format.NPY, b"PAR1\x15": Format.PARQUET}
_TO_PLINK = "Convert it with `plink2 --make-bed`"
_REFUSED_SUFFIXES = {
    (".pgen", ".pvar", ".bgen", ".bcf", ".ped"): f"is a genotype format that ecap does not read. {_TO_PLINK}",
    (".rds", ".rda", ".rdata"): "is in R's own format. Export it with write.csv()",
    (".xls", ".xlsb", ".ods"): "is not an .xlsx workbook. Save it as .xlsx or CSV",
    (".pkl", ".pickle"): "is a pickle, and nothing is ever unpickled. Save it as Parquet or CSV",
    (".npz",): "is an archive of arrays. Save the matrix alone, with numpy.save",
    (".gctx",): "is the binary form of GCT. Convert it with cmapPy's gctx2gct",
}
_REFUSED_TEXT = {
    "##fileformat=VCF": f"is VCF. {_TO_PLINK}, or to VCF Zarr with `vcf2zarr convert`",
    "%%MatrixMarket": "is Matrix Market. Read it with scanpy and save it as .h5ad",
    "version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
    "<!DOCTYPE": "is a web page, not the data. Download it again",
    "^DATABASE": "is GEO's SOFT format. Download the series matrix instead",
}
_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup", f"{CHECKSUMS}/zarr.json")


def detect(location: str) -> Detected:
    try:
        return _detect(location)
    except OSError as error:
        raise EcapError(f"Cannot read {location}: {error.strerror or error}.") from error


def plink_files(location: str) -> list[str]:
    """The .bed, .bim and .fam that a prefix or any one of them names."""
    stem = location[:-4] if location.endswith(_PLINK_SUFFIXES) else location
    return [stem + suffix for suffix in _PLINK_SUFFIXES]


def _detect(location: str) -> Detected:
    path = absolute(split_sheet(location)[0])
    if not os.path.isfile(path) and (zarr_format := _zarr_format(location)):
        return Detected(zarr_format, location)
    if location.endswith(_PLINK_SUFFIXES) or (not os.path.isfile(path) and os.path.isfile(f"{path}.bed")):
        return Detected(Format.PLINK, location)
    _require_file(location, path)
    with open_binary(path) as file:
        start = file.read(512)
    for magic, found in _MAGIC.items():
        if start.startswith(magic):
            return Detected(found, location)
    for suffixes, reason in _REFUSED_SUFFIXES.items():
        # Many a sequencing facility's ".xls" is tab-separated text.
        if location.lower().endswith(suffixes) and not (
            location.lower().endswith(".xls") and b"\0" not in start
        ):
            raise EcapError(f"{location} {reason}.")
    return _detect_zip(location, path) if start.startswith(b"PK\x03\x04") else _detect_text(location)


def _require_file(location: str, path: str) -> None:
    if not exists(path):
        folder, name = os.path.split(path)
        siblings = os.listdir(folder) if not is_url(path) and os.path.isdir(folder) else []
        offer = nearest(name, siblings)
        raise EcapError(
            f"{location}: no such file or store. {offer if 'nearest' in offer else 'Check the path.'}"
        )
    if os.path.isdir(path):
        raise EcapError(
            f"{location} is a folder, but no store or other Zarr: it has no zarr.json. Name a file in it."
        )
    if not is_url(path) and not os.path.isfile(path):
        raise EcapError(
            f"{location} is a pipe or a device, which cannot be read twice. Save it to a file first."
        )


def _zarr_format(location: str) -> Format | None:
    def has(*names: str) -> bool:
        return any(exists(inside(location, name)) for name in names)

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


def _detect_zip(location: str, path: str) -> Detected:
    try:
        with open_binary(path) as file, zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    except zipfile.BadZipFile as error:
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
    source = Sheet(location) if workbook else TextFile(location, quoted_breaks=False)
    lines = []
    for _, line in islice(source, 5):
        lines.append(line[:200])
        if len(line) > 10_000:
            break
    for start, reason in _REFUSED_TEXT.items():
        if lines and lines[0].lower().startswith(start.lower()):
            raise EcapError(f"{location} {reason}.")
    if lines and _GCT_VERSION.fullmatch(lines[0]):
        return Detected(Format.GCT, location, workbook)
    return Detected(Format.GEO if any(map(_GEO_LINE.match, lines)) else Format.TABLE, location, workbook)
