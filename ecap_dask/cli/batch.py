"""``ecap batch``: a fit as a job array."""

from __future__ import annotations

import json
import shlex
from dataclasses import asdict
from pathlib import Path

import click

from ecap_dask.cli.cluster_options import request_options
from ecap_dask.cli.data_options import DataOptions, data_options
from ecap_dask.cli.options import out_folder_option, overwrite_option
from ecap_dask.cli.settings_options import settings_options
from ecap_dask.cli.terminal import show_progress
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.clusters.resources import SYSTEMS, Request, Resources
from ecap_dask.errors import Failures
from ecap_dask.messages import printable
from ecap_dask.settings import Settings

_folder = click.argument("out", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
_workers = click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Threads. Default: one per core."
)


@click.group("batch")
def command() -> None:
    """Run a fit as a job array, with no network between nodes."""


@command.command()
@data_options
@out_folder_option
@click.option("--parts", required=True, type=click.IntRange(min=1), metavar="N", help="Jobs in the array.")
@overwrite_option
@settings_options
@click.option(
    "--scheduler",
    type=click.Choice(SYSTEMS),
    default="slurm",
    show_default=True,
    help="The queue to write scripts for.",
)
@request_options
def plan(
    data: DataOptions,
    out: Path,
    parts: int,
    overwrite: bool,
    settings: Settings,
    scheduler: str,
    request: Request,
) -> None:
    """Divide a fit's chains into parts, and write the scripts that submit them."""
    from ecap_dask.batch.plan import make_plan
    from ecap_dask.batch.scripts import scripts, write_scripts
    from ecap_dask.results.folder import discard_results
    from ecap_dask.runs.workspace import Workspace

    resources = Resources.resolve(scheduler, request)
    texts = scripts(out, parts, resources)
    with Workspace(out, "fit", overwrite, discard=discard_results) as workspace:
        seed = make_plan(workspace, asdict(data), settings, parts).settings.seed
        submit = write_scripts(out, texts)
    click.echo(
        f"Planned {settings.n_chains} chains in {parts} part(s), numbered from 0, with seed {seed}.\n"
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
    from ecap_dask.batch.steps import run_part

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
    missing, prepared, chains = plan.missing_parts(), plan.is_prepared(), len(plan.finished_chains())
    merged, total = _merged_chains(out), plan.settings.n_chains
    if as_json:
        counts = {"n_chains": total, "chains_finished": chains, "chains_merged": merged}
        click.echo(json.dumps({"parts": plan.parts, "prepared": prepared, "missing": missing, **counts}))
        return
    click.echo(f"Shared stages: {'finished' if prepared else 'not finished'}")
    click.echo(f"Parts: {plan.parts - len(missing)} of {plan.parts} finished ({chains} of {total} chains)")
    if missing:
        click.echo(f"Missing: {spans(missing)}")
    if merged:
        click.echo("Result: " + ("merged" if merged == total else f"merged from {merged} chains"))
    if not missing and merged != total:
        click.echo(f"Next: ecap batch merge {printable(shlex.quote(str(out)))}")


@command.command()
@_folder
@click.option("--partial", is_flag=True, help="Merge the parts that there are, and mark the result partial.")
@_workers
def merge(out: Path, partial: bool, workers: int | None) -> None:
    """Merge the parts into the result that `ecap fit` would give."""
    from ecap_dask.batch.steps import merged
    from ecap_dask.cli.publish import show_results, write_outcomes

    threads = ClusterOptions(workers=workers).local_workers
    failures = Failures()
    with show_progress() as progress, merged(out, partial, threads, failures, progress) as (datasets, stream):
        results = write_outcomes(stream, datasets, failures, out)
    show_results(out, results)
    failures.raise_if_any(others_written=True)


def _merged_chains(out: Path) -> int:
    from ecap_dask.results.folder import FIT, load_summary

    folders = [folder for folder in (out, *out.glob("[!.]*")) if FIT.is_in(folder)]
    return min((load_summary(folder)["diagnostics"]["n_chains"] for folder in folders), default=0)
