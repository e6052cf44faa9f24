"""The options of a run on several studies, divided among them. Imports nothing heavy."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from ecap_dask.errors import EcapError
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.settings import MOST_STUDIES

NOT_GIVEN = "-"
_EACH = "reference", "ld", "ld_samples", "n"
_ENDINGS = re.compile(r"(\.(tsv|txt|csv|vcf|parquet|xlsx|sumstats|stats|h|gz|bgz|bz2|xz|zst|zip))+$", re.I)


def are_several(statistics: Any) -> bool:
    """A list, or a mapping by name, of paths or tables. A mapping of columns is one table."""
    parts = statistics.values() if isinstance(statistics, Mapping) else statistics
    return isinstance(statistics, list | tuple | Mapping) and all(
        isinstance(part, str | os.PathLike) or hasattr(part, "columns") for part in parts
    )


def by_study(options: LociOptions) -> dict[str, LociOptions]:
    """Under each study's name. An option that is given once serves all."""
    given = options.statistics
    sources = list(given.values() if isinstance(given, Mapping) else given)
    if not 1 <= (count := len(sources)) <= MOST_STUDIES:
        raise EcapError(
            f"Got {count} studies, but a fit takes 1 to {MOST_STUDIES}. Meta-analyse the "
            "cohorts of each ancestry first."
        )
    names = list(map(str, given)) if isinstance(given, Mapping) else _names(sources)
    each = {name: _one_each(name, getattr(options, name), count) for name in _EACH}
    each |= {"statistics": sources, "columns": _columns(options.columns, count)}
    return {
        name: replace(options, **{option: values[k] for option, values in each.items()})
        for k, name in enumerate(names)
    }


def _one_each(name: str, given: Any, count: int) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple) else [given]
    if count == 1 and name == "reference" and len(values) > 1:
        return [values]
    if len(values) not in (1, count):
        cure = " Join a panel's files with `ecap convert`." if name == "reference" else ""
        raise EcapError(
            f"There are {count} studies, but --{name.replace('_', '-')} is given {len(values)} times. Give "
            f"it once for all, or once for each in their order, with {NOT_GIVEN} where a study has "
            f"none.{cure}"
        )
    values = [None if isinstance(own, str) and own == NOT_GIVEN else own for own in values]
    return values * (count // len(values))


def _columns(given: Any, count: int) -> list[dict[str, str]]:
    """A role such as ``2:effect_allele`` is for the second study alone."""
    if not isinstance(given, Mapping):
        return [dict(own or {}) for own in _one_each("column", given, count)]
    found: list[dict[str, str]] = [{} for _ in range(count)]
    for key, column in sorted(given.items(), key=lambda item: ":" in item[0]):
        number, _, role = key.rpartition(":")
        if number and not (number.isdigit() and 1 <= int(number) <= count):
            raise EcapError(f"--column {key}: before the colon, give a study's number from 1 to {count}.")
        for own in [found[int(number) - 1]] if number else found:
            own[role] = column
    return found


def _names(sources: list[Any]) -> list[str]:
    """The files' names without their endings, or their folders where those are the same."""
    numbered = [f"study {k + 1}" for k in range(len(sources))]
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return numbered
    paths = [PurePath(os.fspath(source).partition("?")[0]) for source in sources]
    stems = [_ENDINGS.sub("", path.name) for path in paths]
    for names in stems, [path.parent.name for path in paths], [path.name for path in paths]:
        if len(set(names)) == len(names) and all(names):
            return names
    return [f"{stem} ({k + 1})" for k, stem in enumerate(stems)]
