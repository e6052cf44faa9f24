"""The status of a survival time, as clinical tables spell it: 1 for an event, and 0 for a censored time."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ecap_dask.data.missing_codes import Rule
from ecap_dask.data.samples.classes import label_of
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing, quoted

_EVENT = (
    r"dead|deceased|died|death|expired|event|failed|failure|relapsed?|recurred|recurrence|progressed|progression|"
    r"recurred progressed|metastasis|uncensored|not censored|(?:dead|died) (?:of|with|from) (?:disease|"
    r"tumou?r|cancer)"
)
_CENSORED = (
    r"alive|living|censor(?:ed)?|survived|survivor|lost(?: to follow ?up)?|ltfu|(?:no|non|not|"
    rf"without) (?:{_EVENT})|(?:disease|event|relapse|recurrence|progression|tumou?r) ?free"
)
_UNKNOWN = re.compile(r"unknown|not (?:reported|available|known)|missing")
_FLAGS = {"1": 1, "yes": 1, "y": 1, "true": 1, "t": 1, "0": 0, "no": 0, "n": 0, "false": 0, "f": 0}
_NUMBERED = re.compile(r"([01])\s*[:=]\s*\S.*")  # as cBioPortal has them
_MAY_BE_TURNED = re.compile(r"cens(?!us|e\b)|cnsr|alive|living|surviv(?:ed|or)|free$", re.IGNORECASE)


class UnclearEvents(EcapError):
    """The column may well be a status, but which value is the event is for the user to say."""


def read_events(values: np.ndarray, name: str, rule: Rule, case: str | None) -> tuple[np.ndarray, list[str]]:
    """The events, with NaN where unknown; and notices. ``case`` names the event, or several with commas."""
    places, distinct = pd.factorize(np.asarray(values, object))
    labels = [(label_of(value) or "").strip() for value in distinct]
    unknown = {
        own for own in labels if not own or rule.is_missing_label(own) or _UNKNOWN.fullmatch(_words(own))
    }
    present = sorted(set(labels) - unknown)
    events = _named(present, name, case) if case is not None else _recognised(present, name)
    censored = [label for label in present if label not in events]
    meanings = {"an event": events, "censored": censored, "missing": sorted(unknown - {""})}
    said = ", and ".join(f"{listing(own)} as {meaning}" for meaning, own in meanings.items() if own)
    codes = [np.nan if label in unknown else float(label in events) for label in labels]
    return np.array([*codes, np.nan])[places], [f"In {quoted(name)}, read {said}."] * bool(said)


def _named(labels: list[str], name: str, case: str) -> list[str]:
    folded = [label.casefold() for label in labels]
    parts = [case] if case.casefold() in folded else case.split(",")
    wanted = [(label_of(part.strip()) or "").casefold() for part in parts]
    if lacking := [part for part, own in zip(parts, wanted, strict=True) if own not in folded]:
        raise EcapError(
            f"--case (case= in Python) names the value that marks an event, but {quoted(name)} has no "
            f"{listing(lacking)}. It has {listing(labels, 8)}."
        )
    return [label for label, own in zip(labels, folded, strict=True) if own in wanted]


def _recognised(labels: list[str], name: str) -> list[str]:
    spelt = [_spelt(label) for label in labels]
    if None not in spelt:
        return [label for label, is_event in zip(labels, spelt, strict=True) if is_event]
    flags = {"1": 0, "2": 1} if "2" in labels else _FLAGS  # as R's survival package has them
    if all(label.casefold() in flags for label in labels):
        if not _MAY_BE_TURNED.search(name):
            return [label for label in labels if flags[label.casefold()]]
        raise UnclearEvents(
            f"By its name, {quoted(name)} could mark the censored times and not the events. Which of "
            f"{listing(labels)} is an event? Say so with {' or '.join(f'--case {own}' for own in labels)} "
            "(case= in Python)."
        )
    if len(labels) > 8:
        raise EcapError(
            f"{quoted(name)} has {len(labels):,} values ({listing(labels, 3)}), so it is no status. --event "
            "names the column that says who had the event, and --response the time."
        )
    raise UnclearEvents(
        f"Which of {listing(labels, 8)} in {quoted(name)} is an event? Name it with --case (case= in "
        "Python), with commas between several. All others are then censored."
    )


def _spelt(label: str) -> bool | None:
    if re.fullmatch(_EVENT, words := _words(label)):
        return True
    if re.fullmatch(_CENSORED, words):
        return False
    return numbered[1] == "1" if (numbered := _NUMBERED.fullmatch(label)) else None


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", label.casefold()))
