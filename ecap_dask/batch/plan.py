"""The plan of a batch, and how far it has got. Light enough for a login node."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask._version import MODEL_VERSION
from ecap_dask.data.formats.genotypes.filesets import local_members
from ecap_dask.data.io.locations import absolute, is_url, split_part
from ecap_dask.errors import EcapError, Failures
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.migrations.runs import current_plan
from ecap_dask.runs.digest import digest
from ecap_dask.runs.documents import read_document, write_document
from ecap_dask.runs.workspace import WORK, Workspace
from ecap_dask.scans.options import DISTANCE, ScanOptions
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.scans.fits import Scanned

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
    """``data`` holds the arguments of ``load_datasets``, with absolute paths."""

    out: Path
    data: dict[str, Any]
    settings: Settings
    parts: int
    scan: dict[str, Any] | None = None
    """The fields of ``ScanOptions``; None for a fit."""
    loci: dict[str, Any] | None = None
    """The fields of ``LociOptions``, for a scan of loci. ``data`` then names only the panel, as ``x``."""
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
        if self.scan is not None:  # any change of the plan changes what a part of a scan holds
            marks += f"-{digest(self.data, self.loci or self.scan, self.settings, self.parts).hex()}"
        content = asdict(written := replace(self, marks=marks))
        del content["out"]
        write_document(self.out / WORK / "plan.json", content)
        return written

    @property
    def kind(self) -> str:
        return "fit" if self.scan is None else "scan"

    @property
    def _units(self) -> int:
        """What the parts divide among them: a fit's chains, or for a scan just the parts themselves."""
        return self.settings.planned_chains if self.scan is None else self.parts

    def chains(self, part: int) -> range:
        if not 0 <= part < self.parts:
            raise EcapError(f"--part must be from 0 to {self.parts - 1}; got {part}.")
        return range(part * self._units // self.parts, (part + 1) * self._units // self.parts)

    @property
    def _marks(self) -> Path:
        """Empty files that mark finished work. They lie among the checkpoints, to be deleted with them."""
        return self.out / WORK / "checkpoints" / self.marks

    def mark_finished(self, part: int) -> None:
        """The mark names the chains, so it stays valid if a later plan divides them differently."""
        chains = self.chains(part)
        self._marks.mkdir(parents=True, exist_ok=True)
        (self._marks / f"chains-{chains.start}-{chains.stop}").touch()

    def finished_chains(self) -> list[int]:
        chains: set[int] = set()
        for mark in self._marks.glob("chains-[0-9]*-*[0-9]"):
            start, stop = map(int, mark.name.split("-")[1:])
            chains.update(range(start, min(stop, self._units)))
        return sorted(chains)

    def missing_parts(self) -> list[int]:
        finished = set(self.finished_chains())
        return [part for part in range(self.parts) if not finished.issuperset(self.chains(part))]

    def mark_prepared(self) -> None:
        self._marks.mkdir(parents=True, exist_ok=True)
        (self._marks / "prepared").write_text(self._matrix_stamp())

    def is_prepared(self) -> bool:
        """Whether the shared stages have run, on X as it now is."""
        mark = self._marks / "prepared"
        return mark.exists() and mark.read_bytes() == self._matrix_stamp().encode()

    def _matrix_stamp(self) -> str:
        files = [(file, file.stat()) for x in self.data["x"] for file in _files(x) if file.is_file()]
        return json.dumps([[str(file), stat.st_size, stat.st_mtime_ns] for file, stat in files])


def make_plan(
    workspace: Workspace,
    data: dict[str, Any],
    settings: Settings,
    parts: int,
    scan: ScanOptions | None = None,
) -> Plan:
    """Record a batch. Data that are quick to open are checked now, and others by the first job."""
    from ecap_dask.data.load import check_responses

    if scan is None and parts > settings.planned_chains:
        raise EcapError(
            f"{parts} parts need at least as many chains, and there are {settings.planned_chains}. "
            "Raise --chains, or lower --parts."
        )
    if data.get("kinship"):
        from ecap_dask.data.samples.kinship.files import kinship_file

        data = {**data, "kinship": kinship_file(data["kinship"])}  # it may be a prefix
    data = _absolute_files({**data, "x": [_absolute(x) for x in data["x"]]})
    plan = Plan(workspace.out, data, settings, parts, scan=_absolute_files(asdict(scan)) if scan else None)
    light = _is_light(data["x"])
    if scan is not None:
        if light or scan.annotations:  # the run's record holds a digest of these
            settings = replace(settings, seed=load_study(workspace, plan).claim(workspace, settings).seed)
        else:
            settings = workspace.claim(None, settings, scan.recorded)
    else:
        if data["y"] and not light:
            check_responses(data["y"], data["responses"], data["covariates"])
        settings = workspace.claim(load(workspace, data, settings, Failures()) if light else None, settings)
    return replace(plan, settings=settings).write()


def plan_loci(workspace: Workspace, options: LociOptions, settings: Settings, parts: int) -> Plan:
    """Record a scan of loci. The statistics are read now, once, and the jobs share the copy."""
    panel = [_absolute(one) for one in options.reference or ()]
    loci = _absolute_files(asdict(options)) | {"reference": panel or None}
    plan = Plan(workspace.out, {"x": panel}, settings, parts, scan={}, loci=loci)
    return replace(plan, settings=load_study(workspace, plan).claim(workspace, settings)).write()


def load_study(workspace: Workspace, plan: Plan) -> Scanned:
    from ecap_dask.fine_mapping.opening import open_loci
    from ecap_dask.scans.study import Study

    if plan.loci:
        return open_loci(LociOptions(**plan.loci), workspace)
    return Study.load(workspace, plan.data, ScanOptions(**plan.scan or {}), plan.settings)


def load(workspace: Workspace, data: dict[str, Any], settings: Settings, failures: Failures) -> list[Dataset]:
    """Load the data through a store, so that a text file is parsed once and not by every part."""
    from ecap_dask.data.load import load_datasets

    return load_datasets(
        **data,
        store_at=workspace.store_path,
        force_store=True,
        memory=settings.memory_bytes,
        failures=failures,
        settings=settings,
    )


def spans(numbers: Sequence[int]) -> str:
    """Ascending numbers as ``0-3,7``, which is also how Slurm takes them."""
    present = set(numbers)
    starts = [number for number in numbers if number - 1 not in present]
    ends = [number for number in numbers if number + 1 not in present]
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))


def _absolute_files(options: dict[str, Any]) -> dict[str, Any]:
    """Lists of ids that are not given are left out, so that a plan without any stays as it always was."""
    kept = {name: value for name, value in options.items() if name not in _ID_OPTIONS}
    for name in filter(options.get, _ID_OPTIONS):
        kept[name] = [absolute(one) if os.path.isfile(absolute(one)) else one for one in options[name]]
    if annotations := kept.get("annotations"):
        kept["annotations"] = [one if one == DISTANCE else _absolute(one) for one in annotations]
    if isinstance(studies := kept.pop("statistics", None), list):
        kept["statistics"], options = list(map(_absolute, studies)), options | {"statistics": None}
    return kept | {name: _absolute(options[name]) for name in _FILE_OPTIONS if options.get(name)}


def _absolute(location: str) -> str:
    path = absolute(location)
    if not is_url(path) and not any(_files(path)):
        raise EcapError(f"{location} does not exist. Check its spelling and the working directory.")
    return path


def _files(location: str) -> Iterator[Path]:
    """The path, and the members of the fileset that it names."""
    return map(Path, local_members(split_part(location)[0]) if not is_url(location) else ())


def _is_light(x: Sequence[str]) -> bool:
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
