"""The output folder while a run is in progress. All of that state is in its ``.work`` subfolder."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecap_dask._version import MODEL_VERSION
from ecap_dask.data.io.locations import output_path
from ecap_dask.errors import EcapError
from ecap_dask.migrations.runs import comparable_record
from ecap_dask.protected import protecting_inputs, refuse_if_input
from ecap_dask.runs.checkpoints import Checkpoints
from ecap_dask.runs.documents import read_document, write_document
from ecap_dask.runs.locks import lock
from ecap_dask.runs.machine import available_memory
from ecap_dask.runs.manifest import (
    Described,
    answer_options,
    data_differences,
    describe_data,
    group_options,
    option_differences,
    search_settings,
)
from ecap_dask.settings import USUAL_MEMORY, Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset

WORK = ".work"
_MAIN_STAGES = ("Chains", "Blocks", "Splits", "Batches of traits", "Loci")


class Workspace:
    """A context manager that keeps other runs out of the folder ``out``.

    ``kind`` is fit, cv or scan; they may share a folder if data and settings agree. With ``overwrite``,
    another run's state is deleted, and ``discard(out)`` is called to remove its results. The parts of a
    batch open it ``shared``: they can hold it together, and still keep other runs out. ``writes`` names the
    files that the run will write, so that it stops at once if one of them is an input.
    """

    def __init__(
        self,
        out: Path,
        kind: str = "fit",
        overwrite: bool = False,
        *,
        shared: bool = False,
        discard: Callable[[Path], None] | None = None,
        writes: Sequence[str] = (),
    ) -> None:
        self.out = output_path(out)
        self.kind = kind
        self.overwrite = overwrite
        self.shared = shared
        self.discard = discard
        self.writes = writes
        self.available: Callable[[], int] = available_memory
        """The memory of a process that will run tasks."""
        self.work = self.out.absolute() / WORK
        self.store_path = self.work / "matrix.zarr"
        self.checkpoints = Checkpoints(self.work / "checkpoints")
        self._manifest = self.work / "run.json"
        self._fallback: dict[str, Any] | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Workspace:
        if self.out.exists() and not self.out.is_dir():
            raise EcapError(f"{self.out} is a file. Give --out the name of a folder.")
        self._created = not self.out.exists()
        unclaimed = not (self._created or self.overwrite or self._manifest.exists())
        if unclaimed and any(path.name != WORK for path in self.out.iterdir()):
            raise EcapError(
                f"{self.out} is not empty, and holds no run to continue. "
                "Choose another --out, or add --overwrite to write there all the same."
            )
        self.work.mkdir(parents=True, exist_ok=True)
        self._stack.enter_context(protecting_inputs())
        self._stack.enter_context(lock(self.work / "lock", f"The folder {self.out}", shared=self.shared))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._stack, suppress(OSError, EcapError):
            if isinstance(error, EcapError) and not any(map(self.checkpoints.has_added, _MAIN_STAGES)):
                self._withdraw()
            if [path.name for path in self.work.iterdir()] == ["lock"]:
                shutil.rmtree(self.work)
                if self._created:
                    self.out.rmdir()

    def _withdraw(self) -> None:
        """Undo the claim of a run that failed before its first chain, so that a corrected command may run."""
        if self._fallback is None or self.shared:
            return
        if self._fallback.get("withdrawn") and not self.checkpoints.folder.exists():
            self._manifest.unlink()
        else:
            write_document(self._manifest, self._fallback)

    def claim(
        self,
        datasets: Sequence[Dataset] | Described | None,
        settings: Settings,
        extra: dict[str, Any] | None = None,
    ) -> Settings:
        """Record the run, or check that it is the recorded one. Returns the settings with their seed.

        ``extra`` holds the options that only this kind of run has. Without ``datasets``, the data are
        left for a later claim to check.
        """
        for path in (path for name in self.writes for path in (self.out / name, *self.out.glob(f"*/{name}"))):
            if path.parent == self.out or (
                isinstance(datasets, Sequence) and len(datasets) > 1
            ):  # a folder each
                refuse_if_input(path)
        data = None if datasets is None else describe_data(datasets)
        if isinstance(datasets, Sequence):
            extra = (extra or {}) | group_options(datasets)
        old = self._recorded()
        if old and settings.memory == "auto" and not self.overwrite:  # another machine must not change it
            settings = replace(
                settings,
                memory=old["settings"]["memory"] if old["settings"]["memory"] != USUAL_MEMORY else "auto",
            )
        if isinstance(datasets, Sequence):
            settings = settings.budgeted(datasets[0].matrix.shape[0], self.available)
        may_replace = self.overwrite or (old is not None and old.get("withdrawn", False))
        if old is not None:
            seeded = replace(settings, seed=old["settings"]["seed"]) if settings.seed is None else settings
            options = {self.kind: answer_options(seeded) | (extra or {})}
            now = {"data": data, "settings": search_settings(seeded), "options": options}
            then = old if old.get("model") == MODEL_VERSION else comparable_record(old, now)
            different_run = [
                *(data_differences(then["data"], data) if then["data"] and data else ()),
                *option_differences(then["settings"], search_settings(seeded)),
            ]
            different_answer = option_differences(then["options"].get(self.kind), options[self.kind])
            if not may_replace:
                self._refuse([*different_run, *different_answer], work_is_kept=not different_run)
            if not different_run and (data or not may_replace):
                earlier = {} if old.get("withdrawn") else then["options"]
                new = {
                    "data": data or old["data"],
                    "settings": search_settings(seeded),
                    "options": earlier | options,
                    "model": MODEL_VERSION,
                }
                if old.get("model") != MODEL_VERSION:
                    logging.getLogger("ecap_dask").info(
                        "%s was begun by another release of ecap-dask, whose model differs. Its chains, "
                        "splits and traits are computed again, so that no two models are mixed.",
                        self.out,
                    )
                if new != old:
                    write_document(self._manifest, new)
                    self._fallback = old
                return seeded
        if may_replace:
            self._clear()
        settings = settings.seeded()
        options = {self.kind: answer_options(settings) | (extra or {})}
        new = {"data": data, "settings": search_settings(settings), "options": options}
        new["model"] = MODEL_VERSION
        write_document(self._manifest, new)
        self._fallback = {**new, "withdrawn": True}  # keeps the seed, so the checkpoints stay valid
        return settings

    def _refuse(self, differences: list[str], work_is_kept: bool) -> None:
        if differences:
            cure = "Plan again with" if self.shared else "Choose another --out, or add"
            reuse = "; its finished work is then reused" if work_is_kept else ""
            raise EcapError(
                f"{self.out} holds a different run: {'; '.join(dict.fromkeys(differences))}. "
                f"{cure} --overwrite to replace it{reuse}."
            )

    def _recorded(self) -> dict[str, Any] | None:
        try:
            return read_document(self._manifest, "Add --overwrite to start again.")
        except EcapError:
            if self.overwrite:
                return None
            raise

    def _clear(self) -> None:
        if self.discard is not None and self.overwrite:
            self.discard(self.out)
        (self.work / "plan.json").unlink(missing_ok=True)
        if self.checkpoints.folder.exists():
            refuse_if_input(self.checkpoints.folder)
            shutil.rmtree(self.checkpoints.folder)
