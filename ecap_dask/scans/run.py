"""A scan from its study to its folder: the same steps on threads, on a cluster, and in a job array."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ecap_dask.execution.runner import Runner
from ecap_dask.scans.report import write_report
from ecap_dask.scans.result import Scan, load_scan
from ecap_dask.scans.study import PlannedBatch, Study
from ecap_dask.scans.task import TraitFit, fit_batch, unpack
from ecap_dask.scans.writer import write_scan
from ecap_dask.settings import Settings

STAGE = "Batches of traits"


def fit_traits(
    study: Study, batches: Sequence[PlannedBatch], settings: Settings, runner: Runner
) -> Iterator[TraitFit]:
    """In order. Batches that have a checkpoint are read from it."""
    runner.check_workers(study.template.matrix)
    if settings.rule != "fdr":  # the rate then serves only across traits, and changing it needs no new fit
        settings = replace(settings, fdr=Settings.fdr)
    shared = study.template, settings, study.options.min_maf
    for arrays in runner.map(STAGE, fit_batch, batches, shared=shared):
        yield from unpack(arrays)


def run_scan(
    study: Study, settings: Settings, runner: Runner, out: Path, batches: Sequence[PlannedBatch] | None = None
) -> Scan:
    """Fit all batches, or these, and write the folder with its report."""
    write_scan(
        study,
        fit_traits(study, study.batches if batches is None else batches, settings, runner),
        settings,
        out,
    )
    scan = load_scan(out)
    write_report(scan)
    return scan
