"""``ecap predict``."""

from __future__ import annotations

from pathlib import Path

import click

from ecap_dask.cli.data_options import choice_options, na_values_option
from ecap_dask.cli.display import say
from ecap_dask.cli.options import features_in_option, matrix_argument, overwrite_option, result_argument
from ecap_dask.cli.table_file import check_replaceable, stacked, table_file_option, write_table_file
from ecap_dask.cli.terminal import log, log_notices
from ecap_dask.messages import counted
from ecap_dask.settings import CHOICES


def _times(ctx: click.Context, param: click.Parameter, value: str | None) -> list[float] | None:
    try:
        return None if value is None else list(dict.fromkeys(map(float, value.split(","))))
    except ValueError:
        raise click.BadParameter("give numbers, with commas between them.") from None


@click.command("predict")
@result_argument
@matrix_argument
@table_file_option
@click.option(
    "--covariate-file",
    "--y",
    metavar="FILE",
    help="Table of the new samples' covariates, strata or offsets by id, if the fit has any and X lacks "
    "them.",
)
@click.option(
    "--kinship",
    metavar="FILE",
    help="The new samples' kinship with the training ones, if the fit was given one.",
)
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    metavar="P",
    help="Probability of each predictive interval.",
)
@click.option(
    "--prediction",
    type=click.Choice(CHOICES["prediction"]),
    help="From the average over models, or from the selected model. Default: as in the fit.",
)
@click.option(
    "--times",
    metavar="T1,T2",
    callback=_times,
    help="For survival times: add the chance of surviving each of these.",
)
@features_in_option
@na_values_option
@choice_options
@overwrite_option
def command(
    folder: Path,
    x: tuple[str, ...],
    out: Path | None,
    covariate_file: str | None,
    kinship: str | None,
    level: float,
    prediction: str | None,
    times: list[float] | None,
    features_in: str | None,
    na_values: tuple[str, ...],
    choices: dict,
    overwrite: bool,
) -> None:
    """Predict the response of new samples, with intervals.

    For two classes, the prediction is the probability of the case, and for survival times a log hazard ratio.
    DIR is the folder that `ecap fit` wrote. Features of X are matched to the fit's by name.

    \b
    Example:
      ecap predict scd1 new_mice.csv --covariate-file new_sexes.csv --out predicted.csv
    """
    from ecap_dask.data.align import open_new_matrix
    from ecap_dask.data.samples.kinship.match import as_kinship
    from ecap_dask.data.selection import Selection
    from ecap_dask.results.folder import are_classes, result_folders
    from ecap_dask.results.prediction import predict, predict_classes
    from ecap_dask.results.result import load_result

    places = result_folders(folder)
    of_classes = are_classes(places)
    check_replaceable(
        out, ("sample", "class") if of_classes else ("sample", "prediction", "lower", "upper"), overwrite
    )
    matrix, tables = None, {}
    related = as_kinship(kinship) if kinship else None
    for result in map(load_result, [folder] if of_classes else places):
        first = result.first if of_classes else result
        codes = first.covariates.codes_for_new_samples(na_values)
        matrix = matrix or Selection(**choices).part_of(
            open_new_matrix(x, first.features, features_in=features_in, na_values=codes)
        )
        table = (predict_classes if of_classes else predict)(
            result,
            matrix,
            covariate_file,
            level=level,
            prediction=prediction,
            na_values=na_values,
            kinship=related,
            times=times,
        )
        tables[result.response] = table.reset_index()
    warnings = dict.fromkeys(warning for table in tables.values() for warning in table.attrs["warnings"])
    log_notices(
        [text for text in table.attrs["notices"] if text not in warnings] for table in tables.values()
    )
    for warning in warnings:
        log.warning("%s", warning)
    write_table_file(table := stacked(tables), out)
    if out:
        written = counted(len(table), "prediction")
        say(f"Wrote {written}{f', with {100 * level:g}% intervals,' * (not of_classes)} to {out}", wrap=False)
