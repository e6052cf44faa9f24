"""One kind of job, which a fit, a scan, a scan of loci and a conversion all are.

A job has units, which its parts divide among them; ``run``, for one part; and ``merge``. The stages that do
not go by units, such as passes over X and a genome's blocks, are shared by whichever parts run at the time
(execution/team.py). Every step runs the ordinary pipeline, and finds the others' work in the checkpoints.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ecap_dask.batch.plan import Plan, absolute_files, absolute_path, is_light
from ecap_dask.errors import EcapError, Failures
from ecap_dask.results.kinds import FIT, SCAN
from ecap_dask.runs.manifest import Described
from ecap_dask.runs.workspace import Workspace
from ecap_dask.scans.options import ScanOptions
from ecap_dask.settings import BLOCKS_CHOICES, USUAL_CHAINS

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.matrix.store import StoreMatrix
    from ecap_dask.execution.runner import Runner
    from ecap_dask.pipeline.conversion import Conversion
    from ecap_dask.results.result import Result
    from ecap_dask.scans.fits import Scanned
    from ecap_dask.scans.result import Scan

OpenRunner = Callable[[int], AbstractContextManager["Runner"]]
"""Starts the workers, given the number of small fits that they will get."""

logger = logging.getLogger("ecap_dask")


@dataclass
class Job(ABC):
    plan: Plan
    workspace: Workspace
    folder: ClassVar[str]
    """The kind of its output folder."""
    unit: ClassVar[str]

    @classmethod
    def units(cls, plan: Plan) -> int:
        return plan.parts

    @classmethod
    @abstractmethod
    def merged_units(cls, plan: Plan) -> tuple[int, int]:
        """Those that the result covers, and all of them; zeros if there is no result."""

    @abstractmethod
    def check(self) -> Plan:
        """On a login node: refuse what can be refused quickly, and return the plan with its seed."""

    @abstractmethod
    def load(self) -> None:
        """Open the data, and check that they are the plan's."""

    @abstractmethod
    def run(self, units: range, open_runner: OpenRunner) -> None:
        """The runner has a team. The part's own units are done without it."""

    @abstractmethod
    def merge(self, units: list[int], open_runner: OpenRunner) -> AbstractContextManager[Any]:
        """The outcome of these finished units."""


class Fits(NamedTuple):
    """The results are made as they are taken."""

    datasets: list[Dataset]
    results: Iterator[Result]
    failures: Failures


class FitJob(Job):
    folder, unit = "fit", "chains"
    _datasets: list[Dataset]

    @classmethod
    def units(cls, plan: Plan) -> int:
        return plan.settings.planned_chains

    @classmethod
    def merged_units(cls, plan: Plan) -> tuple[int, int]:
        def chains(summary: dict[str, Any]) -> int:
            """A whole fit runs as many as it needs, unless their number was given."""
            found = summary["diagnostics"]
            if summary.get("blocks"):
                return cls.units(plan)
            return found["n_chains"] if found["partial"] or plan.settings.n_chains else USUAL_CHAINS

        folders = [folder for folder in (plan.out, *plan.out.glob("[!.]*")) if FIT.is_in(folder)]
        return min((chains(FIT.load_summary(folder)) for folder in folders), default=0), cls.units(plan)

    def check(self) -> Plan:
        from ecap_dask.data.load import check_responses

        self.plan = plan = _with_absolute_data(self.plan)
        data, settings = plan.data, plan.settings
        if settings.n_chains and plan.parts > settings.n_chains:
            raise EcapError(
                f"{plan.parts} parts need at least as many chains, and there are {settings.n_chains}. "
                "Raise --chains, or lower --parts."
            )
        if is_light(data["x"]):
            self._read()
            return replace(plan, settings=self.workspace.claim(self._datasets, settings))
        if data["y"]:
            check_responses(
                data["y"], data["responses"], data["covariates"], data.get("family_is_open", False)
            )
        return replace(plan, settings=self.workspace.claim(None, settings))

    def load(self) -> None:
        from ecap_dask.scans.windows import narrowed

        self._read()
        self._settings = self.workspace.claim(self._datasets, self.plan.settings)
        options = ScanOptions(min_maf=self.plan.options.get("min_maf", 0.0))
        self._datasets, self._settings = narrowed(self._datasets, self._settings, None, options)

    def _read(self) -> None:
        """Through a store, so that a text file is parsed once and not by every part."""
        from ecap_dask.data.load import load_datasets

        plan, self._failures, options = self.plan, Failures(), ScanOptions(**self.plan.options)
        self._datasets = load_datasets(
            **plan.data,
            store_at=self.workspace.store_path,
            force_store=True,
            memory=plan.settings.memory_bytes,
            failures=self._failures,
            settings=plan.settings,
        )
        if options.variant_positions or options.annotations:
            from ecap_dask.scans.annotate import with_annotations, with_positions

            placed = with_positions(self._datasets, options.variant_positions)
            self._datasets = with_annotations(placed, options.annotations)

    def run(self, units: range, open_runner: OpenRunner) -> None:
        """A response that fails does not fail the job, or the queue would drop the merge, which names it."""
        from ecap_dask.pipeline.blocks.fit import last_passes
        from ecap_dask.pipeline.blocks.sweeps import Genome
        from ecap_dask.pipeline.fit import prepare_either
        from ecap_dask.pipeline.infer import run_chains
        from ecap_dask.pipeline.responses import prepare_each

        datasets, failures = self._datasets, self._failures
        with open_runner(0) as runner:
            for prepared in prepare_each(datasets, self._settings, runner, failures, prepare_either):
                if isinstance(prepared, Genome):
                    with failures.of(prepared.statistics.dataset.response):
                        last_passes(prepared, runner)
                    continue
                with runner.alone():
                    for _ in run_chains(prepared, units, runner):
                        pass
        if all(dataset.response in failures.errors for dataset in datasets):
            failures.raise_if_any()
        for response, reason in failures.reasons.items():
            logger.warning("%s failed: %s", response, reason)

    @contextmanager
    def merge(self, units: list[int], open_runner: OpenRunner) -> Iterator[Fits]:
        from ecap_dask.pipeline.responses import fit_each

        with open_runner(0) as runner:
            results = fit_each(self._datasets, self._settings, runner, self._failures, chains=units)
            yield Fits(self._datasets, results, self._failures)
        if repeated := runner.computed["Chains"]:
            logger.info("%d chain(s) had no usable checkpoint, and were run here.", repeated)


class ScanJob(Job):
    """Unit i of N has every N-th batch of traits, which evens out their work."""

    folder, unit = "scan", "traits"

    @classmethod
    def merged_units(cls, plan: Plan) -> tuple[int, int]:
        statuses = SCAN.load_summary(plan.out)["statuses"] if SCAN.is_in(plan.out) else {}
        return sum(statuses.values()) - statuses.get("not run", 0), sum(statuses.values())

    def check(self) -> Plan:
        self.plan = plan = _with_absolute_data(self.plan)
        options = ScanOptions(**plan.options)
        if not (is_light(plan.data["x"]) or options.annotations):  # the run's record holds a digest of these
            return replace(plan, settings=self.workspace.claim(None, plan.settings, options.recorded))
        self.load()
        return replace(plan, settings=replace(plan.settings, seed=self._settings.seed))

    def load(self) -> None:
        self._study = self._read()
        self._settings = self._study.claim(self.workspace, self.plan.settings)

    def _read(self) -> Scanned:
        from ecap_dask.scans.study import Study

        return Study.load(
            self.workspace, self.plan.data, ScanOptions(**self.plan.options), self.plan.settings
        )

    def _batches(self, units: range | list[int]) -> list[list[int]]:
        wanted = set(units)
        return [batch for i, batch in enumerate(self._study.batches) if i % self.plan.parts in wanted]

    def run(self, units: range, open_runner: OpenRunner) -> None:
        from ecap_dask.scans.run import fit_traits, with_shared_prior

        batches = self._batches(units)
        with open_runner(sum(map(len, batches))) as runner:
            settings = with_shared_prior(self._study, self._settings, runner)[0]
            with runner.alone():
                for _ in fit_traits(self._study, batches, settings, runner):
                    pass

    @contextmanager
    def merge(self, units: list[int], open_runner: OpenRunner) -> Iterator[Scan]:
        """The traits of the other units get the status "not run"."""
        from ecap_dask.scans.run import run_scan

        batches = self._batches(units)
        with open_runner(sum(map(len, batches)) if self._study.annotations else 0) as runner:
            scan = run_scan(self._study, self._settings, runner, self.plan.out, batches)
        yield scan


class LociJob(ScanJob):
    def check(self) -> Plan:
        """The statistics are read now, once, and the jobs share the copy."""
        panel = [absolute_path(one) for one in self.plan.options["reference"] or ()]
        options = absolute_files(self.plan.options) | {"reference": panel or None}
        self.plan = replace(self.plan, data={"x": panel}, options=options)
        self.load()
        return replace(self.plan, settings=self._settings)

    def _read(self) -> Scanned:
        from ecap_dask.fine_mapping.opening import open_loci
        from ecap_dask.fine_mapping.options import LociOptions

        return open_loci(LociOptions(**self.plan.options), self.workspace)


class ConversionJob(Job):
    """All of its stages are shared, so its units only say which parts have ended."""

    folder, unit = "conversion", "stores"

    @classmethod
    def merged_units(cls, plan: Plan) -> tuple[int, int]:
        return int(plan.is_marked("merged")), 1

    def check(self) -> Plan:
        from ecap_dask.data.matrix.store_writer import check_destination

        store = check_destination(self.plan.options["store"], self.plan.options["overwrite"])
        plan = replace(_with_absolute_data(self.plan), options=self.plan.options | {"store": str(store)})
        self.workspace.claim(
            Described({"the inputs": repr(plan.data), "the store": str(store)}), plan.settings
        )
        return plan

    def load(self) -> None:
        """The inputs' state is part of every checkpoint's key."""

    def _conversion(self) -> Conversion:
        from ecap_dask.data.selection import Selection
        from ecap_dask.pipeline.conversion import Conversion

        data, options = dict(self.plan.data), self.plan.options
        inputs, features_in, na_values = (data.pop(name) for name in ("x", "features_in", "na_values"))
        return Conversion(
            inputs, options["store"], features_in, options["overwrite"], na_values, Selection(**data)
        )

    def run(self, units: range, open_runner: OpenRunner) -> None:
        if not self.plan.is_marked("merged"):
            with open_runner((conversion := self._conversion()).small_tasks) as runner:
                conversion.write_parts(runner)

    @contextmanager
    def merge(self, units: list[int], open_runner: OpenRunner) -> Iterator[StoreMatrix]:
        from ecap_dask.data.matrix.store import StoreMatrix

        if not (self.plan.is_marked("merged") and Path(self.plan.options["store"]).exists()):
            with open_runner(0) as runner:
                self._conversion().write(runner)
            self.plan.mark("merged")
            self.workspace.checkpoints.drop_shelf()
        yield StoreMatrix(self.plan.options["store"])


JOBS: dict[str, type[Job]] = {"fit": FitJob, "scan": ScanJob, "loci": LociJob, "conversion": ConversionJob}


def _with_absolute_data(plan: Plan) -> Plan:
    data, settings = plan.data, plan.settings
    if data.get("kinship"):
        from ecap_dask.data.samples.kinship.files import kinship_file

        data = {**data, "kinship": kinship_file(data["kinship"])}  # it may be a prefix
    if settings.blocks not in BLOCKS_CHOICES:
        settings = replace(settings, blocks=absolute_path(settings.blocks))
    data = absolute_files({**data, "x": [absolute_path(x) for x in data["x"]]})
    return replace(plan, data=data, settings=settings, options=absolute_files(plan.options))
