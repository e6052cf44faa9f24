"""Help for the commands that have too many options for one list."""

from __future__ import annotations

import click

# A heading, under the option that opens its section.
_HEADINGS = {
    "y": "Data",
    "out": "Output",
    "folds": "Splits",
    "family": "The response",
    "n_chains": "Search and selection",
    "preset": "The model (the defaults suit most data)",
    "scheduler": "Where to run",
    "queue": "Batch queues and TLS",
}


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        heading = "Options"
        for param in self.get_params(ctx):
            if (
                param.expose_value
                and isinstance(param, click.Option)
                and (record := param.get_help_record(ctx))
            ):
                heading = _HEADINGS.get(param.name or "", heading)
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)
