"""Simulated data as the files that a user would bring."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.atomic import replacing_file
from ecap_dask.errors import EcapError


def named(X: np.ndarray, y: np.ndarray, coef: np.ndarray, prefix: str) -> dict[str, pd.DataFrame]:
    """The tables ``X``, ``y`` and ``truth``. A feature's name is the prefix and its index."""
    samples = pd.Index([f"s{i}" for i in range(len(X))], name="sample")
    features = pd.Index([f"{prefix}{j}" for j in range(X.shape[1])])
    true = np.flatnonzero(coef)
    return {
        "X": pd.DataFrame(X, samples, features),
        "y": pd.DataFrame({"y": y}, samples),
        "truth": pd.DataFrame({"index": true, "coef": coef[true]}, features[true].rename("feature")),
    }


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path, overwrite: bool) -> None:
    """Write each table as CSV, or none of them if that would replace a different file unasked."""
    contents = {}
    for name, table in tables.items():
        path, buffer = folder / f"{name}.csv", io.BytesIO()
        table.to_csv(buffer, lineterminator="\n")
        contents[path] = buffer.getvalue()
        if not overwrite and path.exists() and path.read_bytes() != contents[path]:
            raise EcapError(f"{path} exists, and holds other data. Choose another --out, or add --overwrite.")
    for path, content in contents.items():
        with replacing_file(path) as file:
            file.write(content)
