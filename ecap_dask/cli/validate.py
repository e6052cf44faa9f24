"""``ecap validate``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ecap_dask.cli.data_options import na_values_option, role_options, sample_options
from ecap_dask.cli.display import say, show_outcome
from ecap_dask.cli.options import (
    features_in_option,
    matrix_argument,
    out_folder_option,
    overwrite_option,
    result_argument,
)
from ecap_dask.cli.terminal import show_waiting
from ecap_dask.messages import in_words

_NONE = "none"


@click.command("validate")
@result_argument
@matrix_argument
@click.option(
    "--y", metavar="FILE", help="Table of the new samples' outcomes by id. Omit it when X holds them."
)
@out_folder_option
@click.option(
    "--standardise",
    is_flag=True,
    help="Give each feature the mean and spread that it had in training, for a cohort from another platform.",
)
@click.option("--response", metavar="NAME", help="Its column, if the fit's had another name.")
@role_options
@click.option("--case", metavar="LABEL", help="The case or the event, if its label is another here.")
@click.option("--covariate-file", metavar="FILE", help="Table of the fit's covariates, if it is not --y.")
@click.option(
    "--groups", metavar="COLUMN", help="Labels the samples of one subject, who count once in the intervals."
)
@click.option("--weights", metavar="COLUMN", help="The precision of each sample, for a numeric response.")
@click.option(
    "--kinship",
    metavar="FILE",
    help="The new samples' kinship with the training ones, if the fit was given one.",
)
@features_in_option
@na_values_option
@sample_options
@overwrite_option
def command(
    folder: Path,
    x: tuple[str, ...],
    y: str | None,
    out: Path,
    standardise: bool,
    response: str | None,
    roles: dict[str, str],
    case: str | None,
    kinship: str | None,
    features_in: str | None,
    na_values: tuple[str, ...],
    overwrite: bool,
    **options: Any,
) -> None:
    """Score a fit on a second cohort, and write a report.

    DIR is the folder that `ecap fit` wrote. Features, covariates and the outcome's columns are looked for
    under the names that they had there; `--entry none` says that there is no such column. Nothing is fitted
    again.

    \b
    Example:
      ecap validate signature cohort2.csv --y clinical2.csv --standardise --out validated
    """
    from ecap_dask.data.align import open_new_matrix
    from ecap_dask.data.load import load_datasets
    from ecap_dask.pipeline.second_cohort import parts_of, reading_settings, validate
    from ecap_dask.results.external import check_folder
    from ecap_dask.results.kinds import REPORT
    from ecap_dask.results.result import load_result

    check_folder(out, overwrite)
    fit = load_result(folder)
    first, name = parts_of(fit)[0], fit.response
    if fit is first and first.classes and first.settings.reads == "labels":
        name = name.removesuffix(f"_{first.classes.case}")
    coding, names = first.covariates, first.outcome_columns
    codes = coding.codes_for_new_samples(na_values)
    kept = (
        {}
        if roles.keys() & {"offset", "exposure"}
        else {role: own for role, own in names.items() if roles.get(role) != _NONE}
    )
    wanted = {response or name, *coding.names, "X", ""}
    with show_waiting(f"Reading {in_words(x, 3)}"):
        (dataset,) = load_datasets(
            open_new_matrix(x, first.features, features_in=features_in, na_values=codes),
            y,
            [response or name],
            coding.names,
            categorical=list(coding.levels),
            na_values=na_values or [entry for entry in codes.entries if entry.rpartition(":")[0] in wanted],
            settings=reading_settings(first, case, roles.get("event") in (None, names.get("event"))),
            outcome_columns=kept | {role: own for role, own in roles.items() if own != _NONE},
            by_class=False,
            **options,
        )
    found = validate(fit, dataset, standardise=standardise, kinship=kinship)
    found.save(out, overwrite=True)
    show_outcome(found)
    say()
    say(f"Results: {out}", wrap=False)
    say(f"Report:  {out / REPORT}", wrap=False)
