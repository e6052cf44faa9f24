"""The small versioned JSON files that describe a run in progress."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any

from ecap_dask.atomic import replacing_file
from ecap_dask.errors import EcapError
from ecap_dask.messages import without_secrets

FORMAT_VERSION = 2


def write_document(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, "crc32": _checksum(content), **content}, indent=1)
    try:
        with replacing_file(path) as file:
            if without_secrets(text) != text:  # a batch's jobs need a signed URL whole; nobody else does
                os.chmod(file.name, 0o600)
            file.write(text.encode())
    except OSError as error:
        raise EcapError(f"Cannot write {path}: {error.strerror}. Mend that and run again.") from error


def read_document(path: Path, cure: str) -> dict[str, Any] | None:
    """The content, or None if there is no such file. ``cure`` is the advice for a damaged one."""
    try:
        content = dict(json.loads(path.read_bytes()))
        version = int(content.pop("format_version"))
        intact = content.pop("crc32", None) == _checksum(content)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError, KeyError):
        version, intact = FORMAT_VERSION, False
    if version > FORMAT_VERSION:
        raise EcapError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that this "
            "ecap-dask reads. Upgrade ecap-dask, or use another output folder."
        )
    if not intact:
        raise EcapError(f"{path} is damaged or was edited. {cure}")
    return content


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
