"""The one exception that users are meant to see, and a record of the responses that met one."""

from __future__ import annotations

import shlex
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ecap_dask.messages import without_secrets


class EcapError(ValueError):
    """A problem that the user can mend. The message names the file, the place and the cure."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class NothingToFit(EcapError):
    """These samples cannot be fitted, though others of the same data may: a response is constant, say."""


class Question(EcapError):
    """The data could mean two things. Each answer has the options that settle it."""

    def __init__(self, text: str, answers: dict[str, list[str]] | None = None) -> None:
        self.text, self.answers = text, answers or {}
        super().__init__(
            text + "".join(f" {what}, add {shlex.join(own)}." for what, own in self.answers.items())
        )

    def with_commands(self, typed: list[str]) -> str:
        lines = (f"\n{what}:\n  {shlex.join([*typed, *own])}" for what, own in self.answers.items())
        return without_secrets(self.text + "".join(lines))


class NotConverged(EcapError):
    """An iteration ran out of steps. Its last value is never used, since it can be far from the truth."""

    def __init__(self, what: str) -> None:
        cure = ". Look for extreme values in the data; if there are none, please report it."
        super().__init__(what if what.endswith(cure) else f"{what} did not converge{cure}")


class Failures:
    """The responses of a run that could not be analysed, so that the others can go on."""

    def __init__(self) -> None:
        self.errors: dict[str, Exception] = {}

    @contextmanager
    def of(self, response: str) -> Iterator[None]:
        """Record an error in the block as this response's. Want of disk or memory still ends the run."""
        try:
            yield
        except (OSError, MemoryError):
            raise
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # their variables may hold a working set
            self.errors[response] = error

    @property
    def reasons(self) -> dict[str, str]:
        return {
            response: str(error)
            if isinstance(error, EcapError)
            else without_secrets(f"A fault in ecap-dask ({type(error).__name__}: {error}). Please report it.")
            for response, error in self.errors.items()
        }

    def raise_if_any(self, others_written: bool = False) -> None:
        """Name every failure. One that all responses share is raised as it is."""
        if not self.errors:
            return
        if not others_written and len(set(self.reasons.values())) == 1:
            raise next(iter(self.errors.values()))
        lines = "".join(f"\n  {response}: {reason}" for response, reason in self.reasons.items())
        others = "; the others were written" if others_written else ""
        raise EcapError(f"{len(self.errors)} of the responses failed{others}:{lines}")
