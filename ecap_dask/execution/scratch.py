"""Arrays that tasks keep for later tasks on any worker. They only save time, and may be lost."""

from __future__ import annotations

import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ecap_dask.runs.digest import digest


@dataclass(frozen=True)
class Scratch:
    """Without a folder nothing is kept."""

    folder: Path | None = field(default=None, compare=False)

    def load(self, key: Any) -> np.ndarray | None:
        if self.folder:
            with (
                suppress(OSError, ValueError, EOFError, KeyError, BadZipFile),
                self._path(key).open("rb") as file,
            ):
                return np.load(file)["kept"]  # an archive, for its checksum
        return None

    def save(self, key: Any, array: np.ndarray) -> None:
        if self.folder:
            with suppress(OSError):
                np.savez(aside := self.folder / f"{uuid.uuid4().hex}.npz", kept=array)
                aside.replace(self._path(key))

    def _path(self, key: Any) -> Path:
        assert self.folder
        return self.folder / f"{digest(key).hex()}.npz"
