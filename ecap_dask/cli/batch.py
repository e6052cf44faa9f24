"""``ecap batch``: a fit, a scan or a conversion as a job array."""

from __future__ import annotations

import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecap_dask.cli.cluster_options import request_options
from ecap_dask.cli.convert import show_store
from ecap_dask.cli.data_options import (
    DataOptions,
    as_its_family,
    choice_options,
    data_options,
    na_values_option,
)
from ecap_dask.cli.finemap import loci_options, loci_settings
from ecap_dask.cli.options import features_in_option, out_folder_option, overwrite_option
from ecap_dask.cli.publish import show_results, show_scan, write_outcomes
from ecap_dask.cli.run import open_workspace, running
from ecap_dask.cli.scan import local_choice
from ecap_dask.cli.scan_options import changed, scan_options
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.messages import printable
from ecap_dask.scans.options import ScanOptions
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.batch.steps import Start

_folder = click.argument("out", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
_workers = click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Cores to use. Default: all."
)
_parts = click.option(
    "--parts", required=True, type=click.IntRange(min=1), metavar="N", help="Jobs in the array."
)
_queue = click.option(
    "--scheduler",
    type=click.Choice(SYSTEMS),
    default="slurm",
    show_default=True,
    help="The queue to write scripts for.",
)


@click.group("batch")
def command() -> None:
    """Run a fit, a scan or a conversion as a job array, with no network between nodes."""


@changed(responses={"required": False})
@command.command()
@data_options
@click.option("--scan", is_flag=True, help="Plan `ecap scan`, not `ecap fit`. --window implies it.")
@scan_options
@out_folder_option
@_parts
@overwrite_option
@settings_options
@_queue
@request_options
def plan(
    data: DataOptions,
    scan: bool,
    scanning: ScanOptions,
    out: Path,
    parts: int,
    overwrite: bool,
    settings: Settings,
    scheduler: str,
    request: Request,
) -> None:
    """Divide a fit or a scan into parts, and write the scripts that submit them."""
    scan = scan or scanning.window is not None
    if not scan and not data.responses:
        raise click.UsageError("A fit takes --response. For a scan, add --scan.")
    if data.studies and not scan:
        raise click.UsageError("--studies is for a scan's job array. For one response, use `ecap fit`.")
    if scan and not data.y:
        raise click.UsageError("A scan needs --y.")
    kind = "scan" if scan else "fit"

    def attempt(data: DataOptions, settings: Settings) -> None:
        _write_plan(out, kind, asdict(data), asdict(scanning), settings, parts, overwrite, scheduler, request)

    as_its_family(attempt, data, settings)


@command.command("plan-loci")
@loci_options
@out_folder_option
@_parts
@overwrite_option
@loci_settings
@_queue
@request_options
def plan_loci(
    options: LociOptions,
    out: Path,
    parts: int,
    overwrite: bool,
    settings: Settings,
    scheduler: str,
    request: Request,
) -> None:
    """Divide the loci of `ecap finemap` into parts, and write the scripts that submit them."""
    _write_plan(out, "loci", {}, asdict(options), settings, parts, overwrite, scheduler, request)


@command.command("plan-convert")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--store", required=True, metavar="STORE", help="The store to write, such as X.zarr.")
@features_in_option
@na_values_option
@choice_options
@out_folder_option
@_parts
@overwrite_option
@_queue
@request_options
def plan_convert(
    inputs: tuple[str, ...],
    store: str,
    features_in: str | None,
    na_values: tuple[str, ...],
    choices: dict,
    out: Path,
    parts: int,
    overwrite: bool,
    scheduler: str,
    request: Request,
) -> None:
    """Divide `ecap convert` into parts, and write the scripts that submit them.

    --out is the folder for the scripts and the finished parts.
    """
    data = {"x": inputs, "features_in": features_in, "na_values": list(na_values), **choices}
    options = {"store": store, "overwrite": overwrite}
    _write_plan(out, "conversion", data, options, Settings(seed=0), parts, overwrite, scheduler, request)


def _write_plan(
    out: Path,
    kind: str,
    data: dict[str, Any],
    options: dict[str, Any],
    settings: Settings,
    parts: int,
    overwrite: bool,
    scheduler: str,
    request: Request,
) -> None:
    from ecap_dask.batch.jobs import JOBS
    from ecap_dask.batch.plan import Plan
    from ecap_dask.batch.scripts import scripts, write_scripts

    resources, job = Resources.resolve(scheduler, request), JOBS[kind]
    texts = scripts(out, parts, resources)
    with open_workspace(job.folder, out, overwrite) as workspace:
        workspace.available = lambda: resources.memory
        plan = job(Plan(workspace.out, kind, data, options, settings, parts), workspace).check().write()
        submit = write_scripts(out, texts)
    seed = "" if kind == "conversion" else f", with seed {plan.settings.seed}"
    click.echo(
        f"Planned a {job.folder} in {parts} part(s), numbered from 0{seed}.\n"
        f"Each {scheduler} job asks for {resources.describe()}. Submit them with:\n\n"
        f"    bash {shlex.quote(str(submit))}"
    )


@command.command()
@_folder
@click.option("--part", type=int, metavar="I", help="The part to run, counting from 0.")
@click.option("--prepare", is_flag=True, help="Only convert X if need be, and check the data.")
@_workers
def run(out: Path, part: int | None, prepare: bool, workers: int | None) -> None:
    """Run one part. Parts may run in any order, twice, or at the same time."""
    if prepare == (part is not None):
        raise click.UsageError("Give either --part or --prepare.")
    from ecap_dask.batch.steps import run_part

    run_part(out, part, _start(workers))
    click.echo("The data are ready." if prepare else f"Part {part} is finished.")


@command.command()
@_folder
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(out: Path, as_json: bool) -> None:
    """Say which parts have finished."""
    from ecap_dask.batch.jobs import JOBS
    from ecap_dask.batch.plan import Plan, spans
    from ecap_dask.batch.steps import finished_units, missing_parts

    plan = Plan.read(out)
    missing, prepared, noun = missing_parts(plan), plan.is_prepared(), JOBS[plan.kind].unit
    merged, total = JOBS[plan.kind].merged_units(plan)
    facts = {"parts": plan.parts, "prepared": prepared, "missing": missing, f"n_{noun}": total or None}
    detail = ""
    if plan.kind == "fit":
        facts["chains_finished"] = chains = len(finished_units(plan))
        detail = f" ({chains} of {total} chains)"
    facts[f"{noun}_merged"] = merged
    if as_json:
        click.echo(json.dumps(facts))
        return
    click.echo(f"Data: {'ready' if prepared else 'not opened by any job yet'}")
    click.echo(f"Parts: {plan.parts - len(missing)} of {plan.parts} finished{detail}")
    if missing:
        click.echo(f"Missing: {spans(missing)}")
    if merged:
        click.echo("Result: " + ("merged" if merged == total else f"merged from {merged} {noun}"))
    if not missing and not 0 < merged == total:
        click.echo(f"Next: ecap batch merge {printable(shlex.quote(str(out)))}")


@command.command()
@_folder
@click.option("--partial", is_flag=True, help="Merge the parts that there are, and mark the result partial.")
@_workers
def merge(out: Path, partial: bool, workers: int | None) -> None:
    """Merge the parts into what `ecap fit`, `scan`, `finemap` or `convert` would give."""
    from ecap_dask.batch.jobs import Fits
    from ecap_dask.batch.steps import merged
    from ecap_dask.scans.result import Scan

    with merged(out, partial, _start(workers)) as outcome:
        if isinstance(outcome, Fits):
            results = write_outcomes(outcome.results, outcome.datasets, outcome.failures, out)
    if isinstance(outcome, Fits):
        show_results(out, results)
        outcome.failures.raise_if_any(others_written=True)
    elif isinstance(outcome, Scan):
        show_scan(outcome, out)
    else:
        show_store(outcome, outcome.location)


def _start(workers: int | None) -> Start:
    cluster = ClusterOptions(workers=workers)
    return lambda fits, checkpoints: running(local_choice(cluster, fits), checkpoints)
