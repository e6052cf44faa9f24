"""Small options that several commands share, and the way to pass a group of options as one argument."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from ecap_dask.data.io.locations import output_path

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class OutputPath(click.Path):
    """A local path to write at."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(os.fsdecode(super().convert(output_path(value), param, ctx)))


class Several(click.Option):
    """Takes the values up to the next option, so that a shell's pattern can follow it. It may be repeated."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["multiple"] = True
        super().__init__(*args, **kwargs)

    def add_to_parser(self, parser: Any, ctx: click.Context) -> None:
        super().add_to_parser(parser, ctx)
        own = parser._long_opt[self.opts[0]]
        one = own.process

        def process(value: str, state: Any) -> None:
            one(value, state)
            while state.rargs and not state.rargs[0].startswith("-"):
                one(state.rargs.pop(0), state)

        own.process = process


matrix_argument = click.argument("x", nargs=-1, required=True, metavar="X...")
result_argument = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
features_in_option = click.option(
    "--features-in",
    type=click.Choice(["rows", "columns"]),
    help="Where X has its features, when neither its format nor the sample ids settle that.",
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace what --out holds from another run."
)
out_folder_option = click.option(
    "--out",
    required=True,
    type=OutputPath(file_okay=False),
    metavar="DIR",
    help="Result folder.",
)


def gathered(
    name: str, build: Callable[..., Any], keys: Sequence[str], options: Sequence[Decorator]
) -> Decorator:
    """A decorator that adds the options, and hands their values to the command as one argument."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def command(*args: Any, **values: Any) -> Any:
            group = build(**{key: values.pop(key) for key in keys})
            return function(*args, **values, **{name: group})

        decorated: Callable[..., Any] = command
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate
