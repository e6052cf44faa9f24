"""Responses that are plainly not what the default family takes them for."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import numpy as np

from ecap_dask.data.io.cells import is_numeric, to_number
from ecap_dask.data.missing_codes import Rule
from ecap_dask.data.samples.classes import SeveralClasses
from ecap_dask.data.samples.events import UnclearEvents, read_events
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.errors import EcapError, Question
from ecap_dask.messages import listing, quoted

_TIME = r"times?|days?|weeks?|months?|mos|years?|yrs?|duration"
_STATUS = r"events?|status|stat|cens(?:or(?:ed|ing)?)?|cnsr|indicator|ind"
_ENDPOINTS = r"os|pfs|pfi|dfs|dfi|rfs|dss|efs|dmfs|mfs|ttp|tte"
_SURVIVAL = rf"{_ENDPOINTS}|surv|survival|follow|followup|fu|death|relapse|recurrence"
_VITAL = r"vital|dead|death|died|deceased|alive"
_FILLER = r"to|in|of|up|last|obs|observed|char|ch"


def ask_of_table(table: SampleTable, response: str) -> None:
    """Raise if the table has this response, and it holds several classes or a censored time."""
    if (column := table.find(response)) is None:
        return

    def labels(name: str) -> np.ndarray:
        return table.labels(table.names.index(name), np.arange(len(table)))

    name = table.names[column]
    present = sorted(set(filter(None, labels(name))))
    if len(present) > 2 and not any(map(is_numeric, present)):
        raise SeveralClasses(
            f"{quoted(name)} has {len(present):,} classes: {listing(present)}. Give --family multiclass."
        )
    ask_of_time(name, table.names, labels)


def ask_of_time(response: str, names: Iterable[str], labels: Callable[[str], np.ndarray]) -> None:
    """Raise if the response is named like a survival time, and one of ``names`` like its status."""
    words = _words(response)
    is_survival = any(re.fullmatch(_SURVIVAL, word) for word in words)
    if not (is_survival or any(re.fullmatch(_TIME, word) for word in words) or "t" in words):
        return
    stem, candidates = _without(words, f"{_TIME}|{_FILLER}|t"), []
    for name in names:
        own = _words(name)
        rest, is_status = _without(own, f"{_STATUS}|{_FILLER}|e"), _without(own, f"{_STATUS}|e") != own
        if name != response and own and rest == stem and (is_status or is_survival):
            candidates.append((0, name))
        elif name != response and own and (is_survival or not stem) and not _without(rest, _VITAL):
            candidates.append((1, name))
    times = [to_number(label) for label in set(labels(response)) if label] if candidates else []
    if len(times) < 4 or any(
        time is not None and time < -1e-9 and time not in (-9, -99, -999) for time in times
    ):
        return
    for _, name in sorted(candidates):
        if _is_status(labels(name), name):
            raise Question(
                f"{quoted(response)} looks like a survival time, with its status in {quoted(name)}. Fitted "
                "as a plain number, a censored time would pass for an early event.",
                {
                    "To fit it as a survival time": ["--family", "cox", "--event", name],
                    "To fit it as a plain number": ["--family", "gaussian"],
                },
            )


def _is_status(values: np.ndarray, name: str) -> bool:
    """With some times censored."""
    try:
        events = read_events(values, name, Rule(), None)[0]
    except UnclearEvents:
        distinct = set(filter(None, values))
        is_telling = re.search(f"{_VITAL}|cens|cnsr|event", name, re.IGNORECASE) or all(
            map(is_numeric, distinct)
        )
        return 1 < len(distinct) <= 3 and bool(is_telling)
    except EcapError:
        return False
    return bool((events == 0).any() and (events == 1).any())


def _words(name: str) -> list[str]:
    """In lower case, with ``futime``, ``survTime`` and ``OS.time`` as two."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    joined = rf"^({_SURVIVAL}|{_VITAL})({_TIME}|{_STATUS})$"
    return [part for word in words for part in re.sub(joined, r"\1 \2", word.lower()).split()]


def _without(words: list[str], pattern: str) -> list[str]:
    return [word for word in words if not re.fullmatch(pattern, word)]
