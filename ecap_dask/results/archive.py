"""The exact form of a result: a zip of JSON, Parquet tables and NumPy arrays, checked by its CRCs."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ecap_dask.results.tsv import to_arrow

_ROWS = 2**16


def write_archive(path: Path, members: Mapping[str, Any]) -> None:
    """Store data frames, arrays and dictionaries by name. Equal members give equal bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in members.items():
            if isinstance(value, pd.DataFrame):
                with _entry(archive, f"{name}.parquet") as file:
                    _write_parquet(value, file)
            elif isinstance(value, dict):
                with _entry(archive, f"{name}.json") as file:
                    file.write(json_bytes(value))
            else:
                with _entry(archive, f"{name}.npy") as file:
                    np.save(file, value, allow_pickle=False)


def _entry(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    entry = zipfile.ZipInfo(name)  # has a fixed date, so that the bytes repeat
    entry.external_attr = 0o644 << 16
    return archive.open(entry, "w", force_zip64=True)


def _write_parquet(frame: pd.DataFrame, file: IO[bytes]) -> None:
    """A group of rows at a time, so that a wide matrix's table is not held twice."""
    try:
        schema = pa.Schema.from_pandas(frame, preserve_index=False)
        parts = (frame.iloc[start : start + _ROWS] for start in range(0, len(frame), _ROWS))
        groups: Iterable[pa.Table] = (pa.Table.from_pandas(part, schema, False, nthreads=1) for part in parts)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        whole = pa.table({str(name): to_arrow(column) for name, column in frame.items()})
        schema, groups = whole.schema, [whole]
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    options = {"compression": "zstd", "use_dictionary": repeating, "write_statistics": False}
    with pq.ParquetWriter(file, schema, **options) as writer:
        for group in groups:
            writer.write_table(group, _ROWS)


def read_archive(path: Path) -> dict[str, Any]:
    members: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            name, _, suffix = entry.rpartition(".")
            content = archive.read(entry)
            if suffix == "parquet":
                members[name] = pq.ParquetFile(pa.BufferReader(content)).read().to_pandas()
            elif suffix == "json":
                members[name] = json.loads(content)
            else:
                members[name] = np.load(io.BytesIO(content), allow_pickle=False)
    return members


def json_bytes(content: dict[str, Any]) -> bytes:
    """Strict JSON, in which a number that is not finite is null."""
    return (json.dumps(_plain(content), indent=2, allow_nan=False) + "\n").encode()


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
