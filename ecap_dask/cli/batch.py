"""``ecap batch``: a fit or a scan as a job array."""

from __future__ import annotations

import functools
import json
import shlex
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ecap_dask.cli.cluster_options import request_options
from ecap_dask.cli.data_options import DataOptions, data_options
from ecap_dask.cli.finemap import loci_options, loci_settings
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.publish import show_results, show_scan, write_outcomes
from ecap_dask.cli.run import open_workspace, running
from ecap_dask.cli.scan import local_choice
from ecap_dask.cli.scan_options import changed, scan_options
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.cli.terminal import show_progress
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from ecap_dask.errors import Failures
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.messages import printable
from ecap_dask.results.kinds import FIT, SCAN
from ecap_dask.scans.options import ScanOptions
from ecap_dask.settings import USUAL_CHAINS, Settings

if TYPE_CHECKING:
    from ecap_dask.batch.plan import Plan
    from ecap_dask.batch.scan_steps import OpenRunner
    from ecap_dask.runs.workspace import Workspace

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
    """Run a fit or a scan as a job array, with no network between nodes."""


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
    """Divide a fit's chains or a scan's traits into parts, and write the scripts that submit them."""
    scan = scan or scanning.window is not None
    if not scan and (scanning != ScanOptions() or not data.responses):
        raise click.UsageError(
            "A fit takes --response, and none of a scan's options. For a scan, add --scan."
        )
    if data.studies and not scan:
        raise click.UsageError("--studies is for a scan's job array. For one response, use `ecap fit`.")
    if scan and not data.y:
        raise click.UsageError("A scan needs --y.")
    from ecap_dask.batch.plan import make_plan

    def make(workspace: Workspace) -> Plan:
        return make_plan(workspace, asdict(data), settings, parts, scanning if scan else None)

    _write_plan(make, "scan" if scan else "fit", out, parts, overwrite, scheduler, request)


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
    from ecap_dask.batch.plan import plan_loci

    make = functools.partial(plan_loci, options=options, settings=settings, parts=parts)
    _write_plan(make, "scan", out, parts, overwrite, scheduler, request)


def _write_plan(
    make: Callable[[Workspace], Plan],
    kind: str,
    out: Path,
    parts: int,
    overwrite: bool,
    scheduler: str,
    request: Request,
) -> None:
    from ecap_dask.batch.scripts import scripts, write_scripts

    resources = Resources.resolve(scheduler, request)
    texts = scripts(out, parts, resources)
    with open_workspace(kind, out, overwrite) as workspace:
        settings = make(workspace).settings
        submit = write_scripts(out, texts)
    work, seed = "a scan" if kind == "scan" else f"{settings.planned_chains} chains", settings.seed
    click.echo(
        f"Planned {work} in {parts} part(s), numbered from 0, with seed {seed}.\n"
        f"Each {scheduler} job asks for {resources.describe()}. Submit them with:\n\n"
        f"    bash {shlex.quote(str(submit))}"
    )


@command.command()
@_folder
@click.option("--part", type=int, metavar="I", help="The part to run, counting from 0.")
@click.option("--prepare", is_flag=True, help="Run only the stages that all parts share.")
@_workers
def run(out: Path, part: int | None, prepare: bool, workers: int | None) -> None:
    """Run one part. Parts may run in any order, twice, or at the same time."""
    if prepare == (part is not None):
        raise click.UsageError("Give either --part or --prepare.")
    from ecap_dask.batch.plan import Plan
    from ecap_dask.batch.scan_steps import run_scan_part
    from ecap_dask.batch.steps import run_part

    if Plan.read(out).kind == "scan":
        run_scan_part(out, part, _scan_runner(workers))
    else:
        with show_progress() as progress:
            run_part(out, part, ClusterOptions(workers=workers).local_workers, progress)
    click.echo("The shared stages are finished." if prepare else f"Part {part} is finished.")


@command.command()
@_folder
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(out: Path, as_json: bool) -> None:
    """Say which parts have finished."""
    from ecap_dask.batch.plan import Plan, spans

    plan = Plan.read(out)
    missing, prepared = plan.missing_parts(), plan.is_prepared()
    facts = {"parts": plan.parts, "prepared": prepared, "missing": missing}
    if plan.kind == "scan":
        merged, total = _merged_traits(out)
        facts |= {"n_traits": total or None, "traits_merged": merged}
        noun, detail = "traits", ""
    else:
        merged, total, chains = (
            _merged_chains(out, bool(plan.settings.n_chains)),
            plan.settings.planned_chains,
            len(plan.finished_chains()),
        )
        facts |= {"n_chains": total, "chains_finished": chains, "chains_merged": merged}
        noun, detail = "chains", f" ({chains} of {total} chains)"
    if as_json:
        click.echo(json.dumps(facts))
        return
    click.echo(f"Shared stages: {'finished' if prepared else 'not finished'}")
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
    """Merge the parts into the result that `ecap fit` or `ecap scan` would give."""
    from ecap_dask.batch.plan import Plan
    from ecap_dask.batch.scan_steps import merge_scan
    from ecap_dask.batch.steps import merged

    if Plan.read(out).kind == "scan":
        return show_scan(merge_scan(out, partial, _scan_runner(workers)), out)
    threads = ClusterOptions(workers=workers).local_workers
    failures = Failures()
    with show_progress() as progress, merged(out, partial, threads, failures, progress) as (datasets, stream):
        results = write_outcomes(stream, datasets, failures, out)
    show_results(out, results)
    failures.raise_if_any(others_written=True)


def _scan_runner(workers: int | None) -> OpenRunner:
    cluster = ClusterOptions(workers=workers)
    return lambda traits, checkpoints: running(local_choice(cluster, traits), checkpoints)


def _merged_traits(out: Path) -> tuple[int, int]:
    """The traits that the result covers, and all of them; zeros if there is none."""
    statuses = SCAN.load_summary(out)["statuses"] if SCAN.is_in(out) else {}
    return sum(statuses.values()) - statuses.get("not run", 0), sum(statuses.values())


def _merged_chains(out: Path, is_given: bool) -> int:
    folders = [folder for folder in (out, *out.glob("[!.]*")) if FIT.is_in(folder)]
    found = (FIT.load_summary(folder)["diagnostics"] for folder in folders)
    # A whole fit runs as many chains as it needs, unless their number was given.
    return min(
        (each["n_chains"] if each["partial"] or is_given else USUAL_CHAINS for each in found), default=0
    )
