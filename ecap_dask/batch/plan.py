"""The plan of a batch, and how far it has got. Light enough for a login node."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ecap_dask._version import MODEL_VERSION
from ecap_dask.data.formats.genotypes.filesets import local_members
from ecap_dask.data.io.locations import absolute, is_url, split_part
from ecap_dask.errors import EcapError
from ecap_dask.migrations.runs import current_plan
from ecap_dask.runs.digest import digest
from ecap_dask.runs.documents import read_document, write_document
from ecap_dask.runs.workspace import WORK
from ecap_dask.scans.options import DISTANCE
from ecap_dask.settings import Settings

_LIGHT_BYTES = 50e6
_FILE_OPTIONS: tuple[str, ...] = (
    "y",
    "covariate_file",
    "kinship",
    "positions",
    "variant_positions",
    "prior_weights",
)
_FILE_OPTIONS += ("statistics", "loci")
_ID_OPTIONS = ("keep_samples", "drop_samples", "keep_features", "drop_features", "condition")


@dataclass(frozen=True)
class Plan:
    """``data`` says what is read, with absolute paths. jobs.py has the kinds, and what their options mean."""

    out: Path
    kind: str
    data: dict[str, Any]
    options: dict[str, Any]
    settings: Settings
    parts: int
    marks: str = ""
    """The name of the folder of finished marks. It is settled when the plan is written."""

    @classmethod
    def read(cls, out: Path) -> Plan:
        content = read_document(out / WORK / "plan.json", "Run `ecap batch plan` again.")
        if content is None:
            raise EcapError(f"{out} holds no batch. Give the folder that `ecap batch plan --out` named.")
        content = current_plan(content, digest)
        return cls(out, **{**content, "settings": Settings(**content["settings"])})

    def write(self) -> Plan:
        marks = f"finished-model-{MODEL_VERSION}"
        if self.kind != "fit":  # only a fit's units stay the same whatever else is planned
            marks += f"-{digest(self.data, self.options, self.settings, self.parts).hex()}"
        content = asdict(written := replace(self, marks=marks))
        del content["out"]
        write_document(self.out / WORK / "plan.json", content)
        return written

    @property
    def _marks(self) -> Path:
        """Empty files that mark finished work. They lie among the checkpoints, to be deleted with them."""
        return self.out / WORK / "checkpoints" / self.marks

    def mark(self, name: str) -> None:
        self._marks.mkdir(parents=True, exist_ok=True)
        (self._marks / name).touch()

    def is_marked(self, name: str) -> bool:
        return (self._marks / name).exists()

    def mark_finished(self, units: range) -> None:
        """The mark names the units, so it stays valid if a later plan divides them differently."""
        self.mark(f"chains-{units.start}-{units.stop}")

    def finished(self) -> list[range]:
        return [
            range(*map(int, mark.name.split("-")[1:])) for mark in self._marks.glob("chains-[0-9]*-*[0-9]")
        ]

    def mark_prepared(self) -> None:
        self._marks.mkdir(parents=True, exist_ok=True)
        (self._marks / "prepared").write_text(self._matrix_stamp())

    def is_prepared(self) -> bool:
        """Whether a job has opened X, as it now is."""
        mark = self._marks / "prepared"
        return mark.exists() and mark.read_bytes() == self._matrix_stamp().encode()

    def _matrix_stamp(self) -> str:
        files = [(file, file.stat()) for x in self.data["x"] for file in _files(x) if file.is_file()]
        return json.dumps([[str(file), stat.st_size, stat.st_mtime_ns] for file, stat in files])


def spans(numbers: Sequence[int]) -> str:
    """Ascending numbers as ``0-3,7``, which is also how Slurm takes them."""
    present = set(numbers)
    starts = [number for number in numbers if number - 1 not in present]
    ends = [number for number in numbers if number + 1 not in present]
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))


def absolute_files(options: dict[str, Any]) -> dict[str, Any]:
    """Lists of ids that are not given are left out, so that a plan without any stays as it always was."""
    kept = {name: value for name, value in options.items() if name not in _ID_OPTIONS}
    for name in filter(options.get, _ID_OPTIONS):
        kept[name] = [absolute(one) if os.path.isfile(absolute(one)) else one for one in options[name]]
    if annotations := kept.get("annotations"):
        kept["annotations"] = [one if one == DISTANCE else absolute_path(one) for one in annotations]
    if isinstance(studies := kept.pop("statistics", None), list):
        kept["statistics"], options = list(map(absolute_path, studies)), options | {"statistics": None}
    return kept | {name: absolute_path(options[name]) for name in _FILE_OPTIONS if options.get(name)}


def absolute_path(location: str) -> str:
    path = absolute(location)
    if not is_url(path) and not any(_files(path)):
        raise EcapError(f"{location} does not exist. Check its spelling and the working directory.")
    return path


def _files(location: str) -> Iterator[Path]:
    """The path, and the members of the fileset that it names."""
    return map(Path, local_members(split_part(location)[0]) if not is_url(location) else ())


def is_light(x: Sequence[str]) -> bool:
    from ecap_dask.data.matrix.store import is_store

    if len(x) == 1 and is_store(x[0]):
        return True
    if any(map(is_url, x)):
        return False
    size = 0
    for path in (path for location in x for path in _files(location)):
        for file in path.rglob("*") if path.is_dir() else [path]:
            size += file.stat().st_size
            if size > _LIGHT_BYTES:
                return False
    return True
