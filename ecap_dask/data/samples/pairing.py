"""The one matcher of samples. Tables, kinships, lists of ids and Python objects all go by these rules."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecap_dask.data.id_affixes import endings, without_family, without_path, without_shared_ends
from ecap_dask.data.ids import SampleIds, folded, names_ids, positions, unmangled
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted


class Pairing(NamedTuple):
    rows: np.ndarray
    """For each wanted sample its place among the offered ones, or -1."""
    wanted: list[str]
    offered: list[str]
    """The ids of both sides, in the form in which they were compared."""


def match_samples(wanted: SampleIds, offered: SampleIds, *, any_family: bool = False) -> Pairing:
    """By FID and IID where that finds anyone, and else by name.

    With ``any_family``, by whichever finds most: the FIDs of a kinship are often made up by its program.
    """
    ways = [(wanted.names, offered.names)]
    if offered.joined:
        ways[:0] = [(own, offered.joined) for own in (wanted.joined, wanted.names) if own][: 1 + any_family]
    ways = [way for way in ways if not repeated(way[1])] or ways[:1]
    if any_family and (exact := [way for way in ways if set(way[0]) <= set(way[1])]):
        ways = exact[:1]  # other spellings are slow to try
    found = (Pairing(rows_of(*way), *way) for way in ways)
    if any_family:
        return max(found, key=lambda pairing: (pairing.rows >= 0).sum())
    first = next(found)
    return first if (first.rows >= 0).any() else next(found, first)


def rows_of(own: Sequence[str], keys: Sequence[str]) -> np.ndarray:
    """For each of ``own`` its position among the distinct ``keys``, or -1; shape (len(own),)."""
    distinct = list(dict.fromkeys(own))  # a resampled X repeats its ids
    rows = _paired(distinct, keys)
    if (rows < 0).any() and (plain := (_unjoined(distinct), _unjoined(keys))) != (distinct, keys):
        rows = max(rows, _paired(*plain), key=lambda places: (places >= 0).sum())
    for cut in (_unprefixed, _cores):  # of one side at a time: pre_s1 is not post_s1
        if (rows < 0).all():
            rows = _paired(cut(distinct, keys), keys)
        if (rows < 0).all():
            rows = _paired(distinct, cut(keys, distinct))
    found = dict(zip(distinct, rows, strict=True))
    return np.array([found[name] for name in own], dtype=np.int64)


def _paired(own: Sequence[str], keys: Sequence[str]) -> np.ndarray:
    return positions(own, keys, (str.casefold, unmangled))[0]


def _unjoined(names: Sequence[str]) -> Sequence[str]:
    """Without their families, if none has a real one: beside 1_2, the id 1_1 is not the sample 1."""
    plain = [*map(without_family, names)]
    real = any(
        new == old and "_" in old and not names_ids(old) for old, new in zip(names, plain, strict=True)
    )
    return names if real or len(set(plain)) < len(set(names)) or plain == list(names) else plain


def _ending_in(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """For each name, the one of ``others`` that it ends in after a prefix; else itself."""
    known = {other for other in others if not other.isalpha()}  # sample_id does not end in the sample id
    return [next((rest for rest in endings(name) if rest in known), name) for name in names]


def _unprefixed(names: Sequence[str], others: Sequence[str]) -> Sequence[str]:
    plain = _ending_in(names, others)
    return plain if len(set(plain)) == len(set(names)) else names


def _cores(names: Sequence[str], others: Sequence[str]) -> Sequence[str]:
    """Names of files without the start and end that they share, if just one such cut gives ``others``."""
    known = set(map(folded, others)) - {""}
    for spelt in (names, [*map(without_path, names)]):
        cuts = [cut for cut in without_shared_ends(spelt) if not known.isdisjoint(map(folded, cut.values()))]
        if cuts:
            plain = [cuts[0].get(name, name) for name in spelt]
            return plain if len(cuts) == 1 and len(set(plain)) == len(set(names)) else names
    return names


def pairing_notices(pairing: Pairing, owner: str, other: str) -> list[str]:
    """Who was matched under another spelling, and who was dropped from either side."""
    rows, own, keys = pairing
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
    ends = zip(own, _ending_in(own, keys), strict=True)
    if len(prefixes := Counter(name.removesuffix(rest) for name, rest in ends if rest != name)) > 1:
        cure = (
            f"{owner} has several families of columns for the same samples, which start with "
            f"{listing(prefixes)}. Keep one family."
        )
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
