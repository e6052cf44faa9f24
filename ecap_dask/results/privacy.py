"""Taking the ids of samples out of what a report says."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from ecap_dask.results.fields import CvData, FitData

Outcome = TypeVar("Outcome", bound=FitData | CvData | None)

HIDDEN = "[hidden]"
# A message can name a sample that was never analysed, and so is in no table. It then quotes the id.
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_LISTED = re.compile(r"(?<=--drop-samples )\S+(?<![.,;:)`])")


def without_ids(message: str, ids: Iterable[str] = ()) -> str:
    """The message without these ids, and without any quoted name."""
    message = _LISTED.sub(HIDDEN, _QUOTED.sub(HIDDEN, message))
    # An id that is a number stands in quotes, and bare numbers are counts.
    named = sorted({own for own in map(str, ids) if own in message and not own.isdigit()}, key=len)
    for own in reversed(named):
        message = re.sub(rf"(?<![\w-]){re.escape(own)}(?![\w-])", HIDDEN, message)
    return message


def without_samples(outcome: Outcome) -> Outcome:
    """Its warnings and fragile claims name no sample. Its tables and notices still do."""
    if isinstance(outcome, CvData):
        ids = outcome.predictions["sample"].tolist()
        return replace(outcome, warnings=[without_ids(warning, ids) for warning in outcome.warnings])
    if isinstance(outcome, FitData):
        ids = list(outcome.samples.get("sample", ()))
        return replace(
            outcome,
            warnings=[without_ids(warning, ids) for warning in outcome.warnings],
            fragile=[replace(claim, samples=[]) for claim in outcome.fragile],
        )
    return outcome
