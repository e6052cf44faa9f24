"""Calls that are spelt out, as in AG, A/G, R, H or 0/1, turned into counts of one allele."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import is_missing
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.spool import Spool, SpooledMatrix
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_CALL = re.compile(r"[ACGTBDIN+-][/|:_ ]?[ACGTBDIN+-]|[\d.][/|][\d.]|[ACGTBDHRYSWKM+]", re.IGNORECASE)
_NO_CALL = frozenset(("N", "NN", "--", "0", "00", "0 0", "U", "X", "?", "??", "NC", "NOCALL", "./.", ".|."))
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}


def is_no_call(cell: str) -> bool:
    return is_missing(cell) or cell.upper() in _NO_CALL


def is_call(cell: str) -> bool:
    return bool(_CALL.fullmatch(cell)) and not is_no_call(cell)


def are_calls(cells: Sequence[str], lookalikes: str = "YMSRW+") -> bool:
    """Whether most of those that hold anything are calls, and not just answers such as Y, or R and S."""
    filled = [cell for cell in cells if cell == "0" or not is_no_call(cell)]
    calls = [cell for cell in filled if is_call(cell)]
    return 2 * len(calls) > len(filled) and not {*map(str.upper, calls)} <= {*lookalikes}


def counted_alleles(numbered: Matrix, calls: Sequence[str], folder: Path | None) -> Matrix:
    """From a matrix of places in ``calls``. The first allele is that of any annotation ``alleles``."""
    table = numbered.annotations
    listed = next((table[name] for name in table if name.lower() == "alleles"), [""] * len(table))
    calls, notices = [call.upper() for call in calls], list(numbered.notices)
    if _count_from_one(calls, numbered.label) and "0/0" in calls:
        calls[calls.index("0/0")] = ""
        notices.append(f"{numbered.label}: read 0/0 as missing, since the alleles are numbered from 1.")
    parents = _parents(calls, numbered.label)
    allele = r"\d" if any(call[0].isdigit() for call in filter(is_call, calls)) else r"[A-Z+-]"
    declared = [tuple(re.findall(allele, text)) if "/" in text else () for text in map(str, listed)]
    spool, sides = Spool(rows_are_features=True, folder=folder), []
    codings: dict[object, tuple[np.ndarray, tuple[str, str]]] = {}
    for start, slab in numbered.slabs():
        counts = np.empty(slab.shape[::-1], INT8)
        for j, column in enumerate(slab.T):
            places = column.astype(np.intp)
            seen, order = np.bincount(places, minlength=len(calls)) > 0, declared[start + j] or parents
            if (key := (seen.tobytes(), order)) not in codings:
                codings[key] = _coding(calls, seen, order)
            counts[j] = codings[key][0][places]
            sides.append(codings[key][1])
        spool.append(counts)
    matrix = SpooledMatrix(spool, numbered.label)
    if parents != ("0",):  # 0/1 names no alleles
        alleles = pd.DataFrame(sides, columns=["counted_allele", "other_allele"], dtype=object)
        table = table.assign(**alleles)
    matrix.samples, matrix.features = numbered.samples, Axis(numbered.features.ids, table)
    shown = listing(sorted(filter(is_call, calls)))
    matrix.notices = [
        *notices,
        f"{matrix.label}: read calls such as {shown} as counts of an allele.",
    ]
    return matrix


def _count_from_one(calls: Sequence[str], label: str) -> bool:
    """Whether the alleles are numbered as in linkage files, where 0 is no allele, and not as in VCF."""
    numbered = {call for call in calls if re.fullmatch(r"\d[/|]\d", call)}
    others = numbered - {"0/0"}
    if others <= {"1/1", "1|1"} or any("0" in call for call in others):
        return False
    if "0/0" in numbered and all(call[0] == call[-1] for call in others):
        raise EcapError(
            f"{label} has the calls {listing(sorted(numbered))}, where 0/0 could be missing or the reference "
            "allele. If it is missing, write NA or give --na-values 0/0. If not, write the calls as counts."
        )
    return True


def _parents(calls: Sequence[str], label: str) -> tuple[str, ...]:
    """The two alleles that all markers of a cross share, so that H is one of each. Empty for nucleotides."""
    letters = {letter for call in calls if is_call(call) for letter in call if letter.isalnum()}
    if any(map(str.isdigit, letters)):
        return ("0",) if "0" in letters or letters == {"1"} else ("1",) if letters == {"1", "2"} else ()
    if not letters & {"H", "B"}:
        return ()
    for pair in ("AB", "BD"):
        if letters <= {*pair, "H", "N"}:
            return tuple(pair)
    raise EcapError(
        f"{label} has the calls {listing(sorted(filter(is_call, calls)), 12)}, which are neither nucleotides "
        "nor A, H and B. Name those that are partly known, such as R/qtl's C and D, in --na-values."
    )


def _coding(
    calls: Sequence[str], seen: np.ndarray, order: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, str]]:
    """For one variant: the count that each call stands for, and the counted and the other allele."""
    pairs = [_alleles(call, order) if here else "" for call, here in zip(calls, seen, strict=True)]
    first, *others = dict.fromkeys([*order, *sorted(set("".join(pairs)))] or ["."])
    counts = [2 - pair.count(first) if pair else MISSING_INT8 for pair in pairs]
    return np.array(counts, INT8), (",".join(others) or ".", first)


def _alleles(call: str, order: tuple[str, ...]) -> str:
    """Two characters, or none for a missing call. In HapMap, - is an allele where it is listed as one."""
    if call == "H" or (call == "0" and "-" in order):
        return "".join(order[:2])
    if is_no_call(call) and not (call in ("-", "--") and "-" in order):
        return ""
    pair = _IUPAC.get(call, call[0] + call[-1])
    return "" if {*pair} & {"N", ".", *("" if "-" in order or "+" in pair else "-")} else pair
