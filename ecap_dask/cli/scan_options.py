"""The options that choose variants by their place and frequency."""

from __future__ import annotations

from typing import Any

import click

from ecap_dask.cli.options import Decorator, Several, gathered
from ecap_dask.scans.options import ScanOptions

_OPTIONS: dict[str, Decorator] = {
    "window": click.option(
        "--window",
        metavar="SIZE",
        help="Variants this far to each side of a trait, as 1Mb. Default: all of X.",
    ),
    "positions": click.option(
        "--positions", metavar="FILE", help="Table or BED of the traits' positions, if --y is no BED."
    ),
    "variant_positions": click.option(
        "--variant-positions", metavar="FILE", help="Table of the variants' positions, if X has none."
    ),
    "annotations": click.option(
        "--annotations",
        cls=Several,
        metavar="FILE...",
        help="Learn prior weights from BED files, tables by variant, or the word `distance`.",
    ),
    "min_maf": click.option(
        "--min-maf",
        type=float,
        default=0.0,
        metavar="F",
        help="Leave out variants whose minor allele is rarer among the analysed samples.",
    ),
}


def some_scan_options(*names: str) -> Decorator:
    """Flags for these fields only; the command gets ``scanning``."""
    return gathered("scanning", ScanOptions, names, [_OPTIONS[name] for name in names])


scan_options = some_scan_options(*_OPTIONS)


def changed(**options: dict[str, Any]) -> Decorator:
    """Goes above ``click.command``, to give some shared options other attributes in this command."""

    def change(command: Any) -> Any:
        for param in command.params:
            vars(param).update(options.get(param.name, {}))
        return command

    return change
