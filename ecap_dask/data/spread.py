"""How a conversion's parts are run. The runners lie above this package, so it is given one."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from ecap_dask.atomic import replacing_file

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Shelf:
    """A folder that all workers can write in, for files that are too large to be a task's result."""

    folder: Path = field(compare=False)

    @contextmanager
    def writing(self, described: Arrays, key: str = "file") -> Iterator[IO[bytes]]:
        """A new file, whose name and size then stand in ``described``. A task that runs twice writes two."""
        with replacing_file(path := self.folder / uuid.uuid4().hex) as file:
            yield file
        described[key], described[f"{key}_size"] = np.array(path.name), np.array(path.stat().st_size)

    def path(self, described: Arrays, key: str = "file") -> Path:
        return self.folder / str(described[key])

    def holds(self, described: Arrays) -> bool:
        """Whether the files of a finished task are still there."""
        keys = [key for key in described if f"{key}_size" in described]
        paths = [(self.path(described, key), described[f"{key}_size"]) for key in keys]
        return all(path.is_file() and path.stat().st_size == size for path, size in paths)


@dataclass(frozen=True)
class Spread:
    """``source`` changes whenever the inputs do. ``run`` is ``Runner.map``."""

    shelf: Shelf
    source: str
    run: Callable[..., Iterator[Arrays]]

    def map(
        self, stage: str, function: Callable[..., Arrays], items: Sequence, *shared: Any
    ) -> Iterator[Arrays]:
        """``function`` gets the shelf, and then the shared arguments and an item."""
        return self.run(
            stage,
            _with_source,
            items,
            shared=(self.source, function, self.shelf, *shared),
            is_whole=self.shelf.holds,
        )


def _with_source(source: str, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
    return function(*arguments)
