"""Files to a store. Large ones go in parts, which run on any scheduler and are kept if the run is stopped.

VCF and BGEN are first parsed, a range of bytes to a part, into compressed columns. Then each shard of the
store is a part. bio2zarr has the same two steps.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ecap_dask.data.formats.detect import Format, detect
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix, state_of
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.io import parts
from ecap_dask.data.io.locations import absolute, is_url, output_path
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.data.matrix.store_writer import check_destination, write_store, written_shards
from ecap_dask.data.missing_codes import NaValues
from ecap_dask.data.selection import EVERYTHING, Selection
from ecap_dask.data.spread import Shelf, Spread
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.protected import protecting_inputs
from ecap_dask.runs.checkpoints import Checkpoints

_LIKE_A_FIT = 2**18  # bytes of a file that take about as long
_IN_PARTS = Format.PLINK, Format.BGEN, Format.VCF, Format.STORE, Format.VCF_ZARR


@contextmanager
def parts_beside(out: str | os.PathLike[str]) -> Iterator[Checkpoints]:
    """A folder for the finished parts, which is made when the first is, and goes once the store is whole."""
    store = Path(absolute(output_path(out))).resolve()
    yield Checkpoints((folder := store.with_name(f"{store.name}.ecap-parts")) / "checkpoints")
    shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Conversion:
    inputs: Any
    out: str | os.PathLike[str]
    features_in: str | None = None
    overwrite: bool = False
    na_values: Any = None
    selection: Selection = EVERYTHING

    @protecting_inputs()
    def write(self, runner: Runner) -> StoreMatrix:
        hints = self._hints(runner)
        matrix = self._read(hints, runner)
        return write_store(
            matrix, self.out, overwrite=self.overwrite, progress=runner.progress, spread=hints.spread
        )

    @protecting_inputs()
    def write_parts(self, runner: Runner) -> None:
        """All that workers can do. ``write`` then finds it done."""
        hints = self._hints(runner)
        if hints.spread and all(detect(path).format in _IN_PARTS for path in self._paths or ()):
            written_shards(self._read(hints, runner), hints.spread)

    @property
    def small_tasks(self) -> int:
        """Parsing holds Python's lock, as small fits do, so much of it too is quicker in processes."""
        paths = [path for path in self._paths or () if detect(path).format in _IN_PARTS]
        files = [absolute(file) for path in paths for file in detect(path).files()]
        return sum(os.path.getsize(file) for file in files if os.path.isfile(file)) // _LIKE_A_FIT

    @property
    def _paths(self) -> list[str] | None:
        paths = [self.inputs] if isinstance(self.inputs, str | os.PathLike) else self.inputs
        are_paths = isinstance(paths, list | tuple) and all(
            isinstance(one, str | os.PathLike) for one in paths
        )
        return [os.fspath(one) for one in paths] if are_paths else None

    def _hints(self, runner: Runner) -> Hints:
        destination = check_destination(self.out, self.overwrite)  # before the reading, which may take long
        nearby = next(folder for folder in destination.parents if folder.is_dir())
        hints = Hints(self.features_in, folder=nearby, na_values=NaValues.parse(self.na_values))
        hints.na_values.check_names(())
        if (
            runner.checkpoints
            and self._paths
            and _are_large(self._paths)
            and (state := state_of(self._paths, hints))
        ):
            return replace(hints, spread=Spread(Shelf(runner.checkpoints.shelf), state, runner.map))
        return hints

    def _read(self, hints: Hints, runner: Runner) -> Matrix:
        if self._paths is None and self.features_in == "rows":
            raise EcapError("features_in applies to files. Pass an array as samples by features: X.T.")
        matrix = as_matrix(self.inputs, hints) if self._paths is None else open_matrix(self._paths, hints)
        matrix = self.selection.part_of(matrix)
        if hints.spread and matrix.is_large:
            runner.check_workers(matrix)
        return matrix


def _are_large(paths: list[str]) -> bool:
    """A folder or a URL may be of any size."""
    files = [absolute(file) for path in paths for file in detect(path).files()]
    if any(is_url(file) or os.path.isdir(file) for file in files):
        return True
    return sum(os.path.getsize(file) for file in files if os.path.isfile(file)) >= 2 * parts.LEAST_PART
