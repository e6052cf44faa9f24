"""The ``ecap`` command. Its modules import numerical packages only once a command runs."""

from __future__ import annotations

import atexit
import errno
import gc
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import click

from ecap_dask._version import __version__
from ecap_dask.cli.interrupts import signal_of, signals_as_interrupts
from ecap_dask.cli.terminal import logging_to_stderr
from ecap_dask.errors import EcapError, Question
from ecap_dask.messages import printable
from ecap_dask.protected import protecting_inputs

# In the order of --help. Each names a module of this package that holds a `command`.
COMMANDS = (
    "demo",
    "fit",
    "cv",
    "scan",
    "finemap",
    "coloc",
    "predict",
    "validate",
    "export",
    "report",
    "screen",
    "convert",
    "info",
    "simulate",
    "batch",
)
_NEW_OBJECTS = 50_000  # between collections. At Python's 700, imports are walked again and again.
_CURES: dict[int | None, str] = {
    errno.ENOSPC: " Free some space and run the command again.",
    errno.EDQUOT: " Free some space and run the command again.",
    errno.EFBIG: " Raise the limit on the size of files (ulimit -f), or write to another file system.",
}


class Commands(click.Group):
    """Loads a command when it is asked for, and turns every foreseen failure into one plain message."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # At exit, collecting numba's and pandas' objects would take a tenth of a small fit's time.
        atexit.register(gc.freeze)
        gc.set_threshold(_NEW_OBJECTS)
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = ["ecap", *args]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with logging_to_stderr(), signals_as_interrupts(), protecting_inputs():
                return super().invoke(ctx)
        except Question as question:
            _fail(question.with_commands(ctx.meta["typed"]))
        except EcapError as error:
            _fail(str(error))
        except BrokenPipeError:
            raise  # click ends quietly when the reader of a pipe has left
        except OSError as error:
            _fail(_explain(error))
        except MemoryError:
            _fail("Out of memory. Lower --memory or --workers, or ask for a larger machine.")
        except KeyboardInterrupt as interrupt:
            number = signal_of(interrupt)
            with suppress(OSError):  # after a hang-up there is no terminal
                click.echo(f"\nStopped by {number.name}. Run the same command again to continue.", err=True)
            sys.exit(128 + number)


def _explain(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}.{_CURES.get(error.errno, '')}"


def _fail(message: str) -> NoReturn:
    raise click.ClickException("\n".join(map(printable, message.split("\n"))))


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ecap-dask", message="%(prog)s %(version)s")
def main() -> None:
    """Find the few features, among many correlated ones, that explain a response.

    Bayesian variable selection with the empirical correlation-adaptive prior (ECAP).
    Start with `ecap demo`, then `ecap fit --help`.
    """
