"""Pairing two lists of sample ids. Files and Python objects are matched by these same rules."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ecap_dask.data.reading.ids import positions, unmangled
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted


def rows_of(own: Sequence[str], keys: Sequence[str]) -> np.ndarray:
    """For each of ``own`` its position among the distinct ``keys``, or -1; shape (len(own),)."""
    distinct = list(dict.fromkeys(own))  # a resampled X repeats its ids
    found = dict(zip(distinct, positions(distinct, keys, (str.casefold, unmangled))[0], strict=True))
    return np.array([found[name] for name in own], dtype=np.int64)


def pairing_notices(
    own: Sequence[str], keys: Sequence[str], rows: np.ndarray, owner: str, other: str
) -> list[str]:
    """Who was matched under another spelling, and who was dropped from either side."""
    pairs = [(name, keys[row]) for name, row in zip(own, rows, strict=True) if row >= 0]
    notices = []
    if respelt := [(name, key) for name, key in pairs if name != key]:
        notices.append(
            f"Matched {counted(len(respelt), 'id')} that {other} spells in another way than {owner}, "
            f"such as {quoted(respelt[0][1])} for {quoted(respelt[0][0])}."
        )
    lacking = [name for name, row in zip(own, rows, strict=True) if row < 0]
    unused = [keys[row] or "(no id)" for row in np.setdiff1d(np.arange(len(keys)), rows)]
    for dropped, has, lacks in ((lacking, owner, other), (unused, other, owner)):
        if dropped:
            notices.append(
                f"Dropped {counted(len(dropped), 'sample')} of {has} that {lacks} lacks: "
                f"{listing(dropped, 10)}."
            )
    if lacking and unused:
        notices[-1] += near_miss(lacking, unused)
    return notices


def nothing_shared(own: Sequence[str], keys: Sequence[str], owner: str, other: str, cure: str) -> EcapError:
    return EcapError(
        f"{owner} and {other} share no sample ids. The first has {listing(own, 3)}; "
        f"the second has {listing(keys, 3)}.{near_miss(own, keys)} {cure}"
    )


def near_miss(first: Sequence[str], second: Sequence[str]) -> str:
    """A sentence on two ids that look alike but are not matched, since they could be two samples."""

    def bare(key: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)|\.", "", unmangled(key))

    spellings = {bare(key): key for key in first}
    for key in second:
        if bare(key) in spellings:
            return f" Ids are text, and {spellings[bare(key)]!r} is not {key!r}."
    return ""
