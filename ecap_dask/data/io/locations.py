"""Paths and URLs as text, and the optional packages that some formats need. Opens nothing."""

from __future__ import annotations

import importlib
import os
import re
from pathlib import Path
from types import ModuleType

from ecap_dask.errors import EcapError
from ecap_dask.messages import without_secrets

_PART = re.compile(
    r"(.*\.(?:xls[xm]|h5ad|zarr/?|zarr\.zip)(?:\?[^#]*)?)#(.+)|(.*)#((?-i:GT|DS))", re.IGNORECASE
)
# pathlib has already made s3://bucket into s3:/bucket. One letter is a drive.
_SCHEME = re.compile(r"[a-z][a-z0-9+]+:(?:[/\\]|:[a-z0-9]+:/)", re.IGNORECASE)


def is_url(location: str) -> bool:
    return "://" in location


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def is_served(location: str) -> bool:
    """Whether it is on a web server or in a cloud's buckets, which answer with HTTP's statuses."""
    return is_web(location) or location.startswith(("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://"))


def absolute(location: str | os.PathLike[str]) -> str:
    """The location in a form that means the same in any working directory."""
    location = os.fspath(location).removeprefix("file://")
    return location if is_url(location) else os.path.abspath(os.path.expanduser(location))


def shown(location: str) -> str:
    """The location as messages and results may give it: without a signed URL's query."""
    return without_secrets(location)


def split_query(location: str) -> tuple[str, str]:
    """The path that names the file, and what follows it: a web query, or ``::`` and an archive."""
    found = re.search(r"\?" if is_web(location) else "::", location) if is_url(location) else None
    return (location[: found.start()], location[found.start() :]) if found else (location, "")


def has_suffix(location: str, suffixes: str | tuple[str, ...]) -> bool:
    return split_query(location)[0].lower().endswith(suffixes)


def inside(location: str, name: str) -> str:
    """The location of a folder's member."""
    path, rest = split_query(location)
    return f"{path if path.endswith('/') else path + '/'}{name}{rest}"


def beside(location: str, suffixes: tuple[str, ...], suffix: str) -> str:
    """The member of a fileset that ends in ``suffix``, from their prefix or one that ends in ``suffixes``."""
    path, rest = split_query(location)
    stem = next((path[: -len(own)] for own in suffixes if path.lower().endswith(own)), path)
    return location if path.lower().endswith(suffix) else f"{stem}{suffix}{rest}"


def split_part(location: str) -> tuple[str, str]:
    """The file, and any part that is named: ``book.xlsx#Sheet2``, ``calls.vcf#DS``, ``x.h5ad#raw``."""
    if "#" not in location or os.path.exists(location):
        return location, ""
    if found := _PART.fullmatch(location):
        return (found[1], found[2]) if found[2] else (found[3], found[4])
    file, _, part = location.rpartition("#")
    return (file, part) if part and file[-1:] != "/" and os.path.exists(file) else (location, "")


def local_path(location: str, what: str) -> str:
    path = absolute(location)
    if is_url(path):
        raise EcapError(f"{location}: {what} are read from a local path only. Download them first.")
    return path


def output_path(destination: str | os.PathLike[str]) -> Path:
    """Where to write. A URL is refused: as a path, ``s3://bucket`` would be a local folder called ``s3:``."""
    text = os.fspath(destination).removeprefix("file://")
    if _SCHEME.match(text):
        raise EcapError(
            f"Cannot write to {text.partition('?')[0]}, which is a URL. Write to a local path and upload it."
        )
    return Path(text)


def require(module: str, extra: str, label: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EcapError(
            f"Reading {label} needs the package {module.partition('.')[0].replace('_', '-')}. "
            f"Install it with: pip install 'ecap-dask[{extra}]'"
        ) from error
