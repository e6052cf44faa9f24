"""The options that say which data to read."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.core import ParameterSource

from ecap_dask.cli.options import Decorator, features_in_option, gathered, matrix_argument
from ecap_dask.cli.terminal import show_waiting
from ecap_dask.errors import Failures
from ecap_dask.messages import in_words
from ecap_dask.settings import FAMILIES, Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset

T = TypeVar("T")


@dataclass(frozen=True)
class DataOptions:
    """Where the matrix, the responses and the covariates are."""

    x: tuple[str, ...]
    y: str | None
    responses: tuple[str, ...]
    covariates: tuple[str, ...]
    covariate_file: str | None
    features_in: str | None
    na_values: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    kinship: str | None = None
    groups: str | None = None
    keep_samples: tuple[str, ...] | None = None
    drop_samples: tuple[str, ...] | None = None
    keep_features: tuple[str, ...] | None = None
    drop_features: tuple[str, ...] | None = None
    condition: tuple[str, ...] | None = None
    prior_weights: str | None = None
    studies: str | None = None
    outcome_columns: dict[str, str] | None = None
    family_is_open: bool = False
    """Whether the command has --family, and it was not given."""

    def load(
        self,
        settings: Settings,
        store_at: Path | None,
        force_store: bool = False,
        failures: Failures | None = None,
    ) -> list[Dataset]:
        """A data set for each response."""
        with show_waiting(f"Reading {in_words(self.x, 3)}"):
            from ecap_dask.data.load import load_datasets

            return load_datasets(
                **asdict(self),
                store_at=store_at,
                force_store=force_store,
                memory=settings.memory_bytes,
                failures=failures,
                settings=settings,
            )


def as_its_family(attempt: Callable[[DataOptions, Settings], T], data: DataOptions, settings: Settings) -> T:
    """What ``attempt`` gives. A response that turns out to be text of several classes is tried as such."""
    from ecap_dask.data.samples.classes import SeveralClasses

    try:
        return attempt(data, settings)
    except SeveralClasses as found:
        if not found.is_text or len(data.responses) > 1:
            raise
    return attempt(replace(data, family_is_open=False), replace(settings, family="multiclass"))


def _names(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> tuple[str, ...]:
    """Split at commas, as a CSV line is: double quotes keep a name with a comma whole."""
    try:
        names = [name.strip() for row in csv.reader(values, skipinitialspace=True) for name in row]
    except csv.Error:
        raise click.BadParameter("a name cannot hold a line break.") from None
    if param.required and not any(names):
        raise click.BadParameter("give a name.")
    return tuple(dict.fromkeys(filter(None, names)))


def _ids(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> tuple[str, ...] | None:
    """A file's name may hold a comma."""
    files = [value for value in values if os.path.isfile(value)]
    entries = (*files, *_names(ctx, param, [value for value in values if value not in files]))
    if values and not entries:
        raise click.BadParameter("give ids, or a file of them.")
    return entries or None


def ids_option(name: str, text: str) -> Decorator:
    return click.option(f"--{name.replace('_', '-')}", multiple=True, metavar="IDS", callback=_ids, help=text)


_CHOICES: dict[str, Decorator] = {
    name: ids_option(name, text)
    for name, text in {
        "keep_samples": "Use only these samples: ids with commas between, or a file of ids.",
        "drop_samples": "Leave out these samples.",
        "keep_features": "Use only these features.",
        "drop_features": "Leave out these features.",
        "condition": "Features that every model includes, as covariates.",
    }.items()
}
_OF_THE_MATRIX = [name for name in _CHOICES if name != "condition"]
choice_options = gathered("choices", dict, _OF_THE_MATRIX, [_CHOICES[name] for name in _OF_THE_MATRIX])
"""For a command with no model of its own; it gets the fields of a ``Selection`` as ``choices``."""


def sample_options(command: Any) -> Any:
    return _CHOICES["keep_samples"](_CHOICES["drop_samples"](command))


_ROLES = {role: column.help for family in FAMILIES.values() for role, column in family.columns.items()}
_ROLE_OPTIONS: list[Decorator] = [
    click.option(f"--{role}", metavar="COLUMN", help=text) for role, text in _ROLES.items()
]
role_options = gathered(
    "roles", lambda **given: {role: name for role, name in given.items() if name}, list(_ROLES), _ROLE_OPTIONS
)
"""The columns that belong to a response; the command gets those that are given as ``roles``."""

na_values_option = click.option(
    "--na-values",
    multiple=True,
    metavar="CODES",
    callback=_names,
    help="Codes for a missing value, such as -999,ND. `none` stops the search for others. "
    "X:3 is for the matrix alone, and age:99 for one variable.",
)

_DATA: list[Decorator] = [
    matrix_argument,
    click.option("--y", metavar="FILE", help="Table of responses by sample id. Omit it when X holds them."),
    click.option(
        "--response",
        "responses",
        multiple=True,
        required=True,
        metavar="NAME",
        callback=_names,
        help="Column to explain. For several, repeat the option or use commas.",
    ),
    click.option(
        "--covariates",
        multiple=True,
        metavar="A,B",
        callback=_names,
        help="Columns that every model includes, numeric or categorical.",
    ),
    click.option(
        "--categorical",
        multiple=True,
        metavar="A,B",
        callback=_names,
        help="Covariates whose numbers label groups, such as batches. They need not be in --covariates too.",
    ),
    click.option("--covariate-file", metavar="FILE", help="Table of the covariates, if it is not --y."),
    features_in_option,
    na_values_option,
    *_CHOICES.values(),
]

_SAMPLING: dict[str, Decorator] = {
    "weights": click.option(
        "--weights", metavar="COLUMN", help="The precision of each sample, such as its number of records."
    ),
    "kinship": click.option(
        "--kinship",
        metavar="FILE",
        help="Relatedness for the background: a square table, PLINK's .rel or GCTA's .grm.bin. "
        "Default: made from X.",
    ),
    "prior_weights": click.option(
        "--prior-weights", metavar="FILE", help="A table of each feature's name and weight. 0 excludes one."
    ),
    "studies": click.option(
        "--studies",
        metavar="COLUMN",
        help="Labels cohorts or ancestries. They share the features, but not effects, noise or covariates.",
    ),
    "groups": click.option(
        "--groups",
        metavar="COLUMN",
        help="Labels the samples of one subject or litter. They share a random effect, and in cv a fold.",
    ),
}


def data_options_with(*names: str) -> Decorator:
    """The usual flags, and these of the others; the command gets ``data``."""
    usual = [
        field.name
        for field in fields(DataOptions)
        if field.name not in (*_SAMPLING, "outcome_columns", "family_is_open")
    ]

    def build(**values: Any) -> DataOptions:
        given = {role: name for role in _ROLES if (name := values.pop(role))}
        is_open = click.get_current_context().get_parameter_source("family") is ParameterSource.DEFAULT
        return DataOptions(**values, outcome_columns=given or None, family_is_open=is_open)

    options = [*_ROLE_OPTIONS, *(_SAMPLING[name] for name in names)]
    return gathered("data", build, [*usual, *_ROLES, *names], [*_DATA, *options])


data_options = data_options_with(*_SAMPLING)
one_study_options = data_options_with(*(name for name in _SAMPLING if name != "studies"))
