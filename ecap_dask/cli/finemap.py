"""``ecap finemap``."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecap_dask.cli.cluster_options import cluster_options
from ecap_dask.cli.data_options import ids_option
from ecap_dask.cli.options import Decorator, Several, gathered, out_folder_option, overwrite_option
from ecap_dask.cli.publish import show_results, show_scan
from ecap_dask.cli.run import open_workspace, running
from ecap_dask.cli.sections import SectionedCommand
from ecap_dask.cli.settings_options import some_settings_options
from ecap_dask.cli.terminal import show_waiting
from ecap_dask.clusters.options import ClusterOptions
from ecap_dask.fine_mapping.options import SETTINGS, LociOptions
from ecap_dask.fine_mapping.studies.options import NOT_GIVEN
from ecap_dask.messages import in_words
from ecap_dask.scans.options import Region, as_tuple
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.execution.runner import Runner


def _roles(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> dict[str, str]:
    if not all("=" in value for value in values):
        raise click.BadParameter("give a role and a column, such as effect_allele=A1.")
    return {role: name for role, _, name in (value.partition("=") for value in values)}


def _size(value: str) -> float | str:
    try:
        return value if value == NOT_GIVEN else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is not a number.") from None


def _people(value: str) -> float | str:
    try:
        return value if value in ("study", NOT_GIVEN) else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is neither a number nor `study`.") from None


def _options(**values: Any) -> LociOptions:
    values["reference"] = list(values["reference"]) or None
    is_one = len(values["statistics"]) == 1
    for name in ("statistics", "ld", "ld_samples", "n"):
        if is_one and len(values[name]) > 1:
            raise click.UsageError(f"There is one study, so give --{name.replace('_', '-')} once.")
        given = list(values[name])
        values[name] = (given[0] if is_one else given) if given and given != [NOT_GIVEN] else None
    return LociOptions(**values)


_IDS = {
    "keep_samples": "Use only these people of the panel: ids with commas between, or a file of ids.",
    "drop_samples": "Leave out these people of the panel.",
    "keep_features": "Use only these variants.",
    "drop_features": "Leave out these variants.",
    "condition": "Variants that every model includes, as covariates.",
}
_OPTIONS: list[Decorator] = [
    click.argument("statistics", nargs=-1, required=True, metavar="STATISTICS..."),
    click.option(
        "--reference",
        multiple=True,
        metavar="GENOTYPES",
        help="A panel, in any format that X can have. Repeat it for several files, or studies.",
    ),
    click.option(
        "--ld",
        multiple=True,
        metavar="FILE",
        help="Or signed correlations for one locus: text, .npy or PLINK's.",
    ),
    click.option(
        "--ld-samples",
        type=_people,
        multiple=True,
        metavar="N",
        help="The people behind the LD, or `study` if they are the study's own.",
    ),
    click.option(
        "--n",
        type=_size,
        multiple=True,
        metavar="N",
        help="The study's size, if STATISTICS does not give it.",
    ),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_roles,
        help="A column whose name is not a usual one, such as effect_allele=A1.",
    ),
    click.option("--trait", metavar="NAME", help="The trait, in a file that holds several."),
    click.option("--prior-weights", metavar="FILE", help="A table of each variant's name and weight."),
    click.option(
        "--min-maf",
        type=float,
        default=0.0,
        metavar="F",
        help="Leave out variants with a rarer minor allele.",
    ),
    click.option(
        "--min-info", type=float, default=0.0, metavar="Q", help="Leave out variants with a lower INFO."
    ),
    *(ids_option(name, text) for name, text in _IDS.items()),
    click.option("--loci", metavar="BED", help="The loci to fit. Default: those that --threshold finds."),
    click.option(
        "--threshold",
        type=float,
        default=LociOptions.threshold,
        show_default=True,
        metavar="P",
        help="The p-value that makes a locus.",
    ),
    click.option(
        "--window", default="500kb", show_default=True, metavar="SIZE", help="A locus's reach to each side."
    ),
    click.option(
        "--annotations",
        cls=Several,
        metavar="FILE...",
        help="Learn prior weights across the loci, from BED files or tables by variant.",
    ),
]
loci_options = gathered("options", _options, [field.name for field in fields(LociOptions)], _OPTIONS)
loci_settings = some_settings_options(*SETTINGS)


@click.command("finemap", cls=SectionedCommand)
@loci_options
@click.option("--region", metavar="CHR:FROM-TO", help="Fit this one locus. Positions count from 1.")
@out_folder_option
@overwrite_option
@loci_settings
@cluster_options
def command(
    options: LociOptions,
    region: str | None,
    out: Path,
    overwrite: bool,
    settings: Settings,
    cluster: ClusterOptions,
) -> None:
    """Fine-map a GWAS from its summary statistics.

    With --region or --ld, one locus gives a result as `ecap fit` does. Otherwise every locus is fitted, or
    every gene of a file of several, and the folder is that of a scan. `ecap batch plan-loci` does that as a
    job array. Without --reference or --ld, each answer supposes one signal.

    Up to 10 studies of different people are fitted together. Give --reference, --ld, --ld-samples and --n
    once for all, or once for each in their order, with - where a study has none.

    \b
    Example:
      ecap finemap gwas.tsv.gz --reference panel.bed --out loci
      ecap finemap eur.tsv.gz afr.tsv.gz --reference eur.bed --reference afr.bed --out joint
    """
    locus, is_one = Region.parse(region) if region else None, bool(region or options.ld)
    if is_one and (options.loci or options.annotations):
        raise click.UsageError(
            "--loci and --annotations are for every locus, so leave out --region and --ld."
        )
    with open_workspace("fit" if is_one else "scan", out, overwrite) as workspace, ExitStack() as workers:
        reading = ExitStack()

        @cache
        def started() -> Runner:
            """No sooner than there is work for it."""
            reading.close()
            return workers.enter_context(running(cluster, workspace.checkpoints))

        with reading:
            reading.enter_context(show_waiting(f"Reading {in_words(as_tuple(options.statistics), 3)}"))
            from ecap_dask.fine_mapping.opening import open_loci, open_locus
            from ecap_dask.results.report import save
            from ecap_dask.scans.run import run_scan

            loci = None if is_one else open_loci(options, workspace, lambda: started().map)
            opened = open_locus(options, workspace.work) if is_one else None
        if loci:
            settings = loci.claim(workspace, settings)
            with workers:
                scan = run_scan(loci, settings, started(), out)
            return show_scan(scan, out)
        assert opened
        settings = workspace.claim(opened.described(locus), settings)
        with workers:
            result = opened.fit(locus, settings, started())
        save(result, out, overwrite=True)
        show_results(out, [result])
