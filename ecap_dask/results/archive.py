"""The exact form of a result: a zip of JSON, Parquet tables and NumPy arrays, checked by its CRCs."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ecap_dask.results.tsv import to_arrow


def write_archive(path: Path, members: Mapping[str, Any]) -> None:
    """Store data frames, arrays and dictionaries by name. Equal members give equal bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in members.items():
            buffer = io.BytesIO()
            if isinstance(value, pd.DataFrame):
                suffix = "parquet"
                table = _table(value)
                repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
                pq.write_table(table, buffer, compression="zstd", use_dictionary=repeating)
            elif isinstance(value, dict):
                suffix = "json"
                buffer.write(json_bytes(value))
            else:
                suffix = "npy"
                np.save(buffer, value, allow_pickle=False)
            entry = zipfile.ZipInfo(f"{name}.{suffix}")  # has a fixed date, so that the bytes repeat
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, buffer.getbuffer())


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


def _table(frame: pd.DataFrame) -> pa.Table:
    try:
        return pa.Table.from_pandas(frame, preserve_index=False)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.table({str(name): to_arrow(column) for name, column in frame.items()})
