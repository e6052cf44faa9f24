"""What a family models: y, and any columns that belong to it, such as a survival time's events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.data.io.frames import labelled, to_pandas
from ecap_dask.data.missing_codes import NaValues, without_codes
from ecap_dask.data.samples.classes import Classes, read_classes, read_labels
from ecap_dask.data.samples.events import read_events
from ecap_dask.data.samples.labels import SampleOrder, single_column
from ecap_dask.errors import EcapError
from ecap_dask.settings import FAMILIES, Settings


class Outcome(NamedTuple):
    """Every array has a value for each sample."""

    y: np.ndarray
    columns: Mapping[str, np.ndarray]
    """By their roles in ``settings.FAMILIES``. Labels are objects; two classes are 0 and 1."""
    weights: np.ndarray | None = None

    @classmethod
    def of_table(cls, table: pd.DataFrame, family: str) -> Outcome:
        """From a fit's ``samples``, or held-out ``predictions``."""
        columns = {role: table[role].to_numpy() for role in FAMILIES[family].columns if role in table}
        return cls(
            table["observed"].to_numpy(), columns, table["weight"].to_numpy() if "weight" in table else None
        )

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Outcome:
        """Of several classes, before data/each_class.py gives each its own y."""
        return cls(np.where(pd.isna(labels), np.nan, 0.0), {"class": labels})

    def subset(self, positions: np.ndarray) -> Outcome:
        columns = {role: values[positions] for role, values in self.columns.items()}
        return Outcome(self.y[positions], columns, None if self.weights is None else self.weights[positions])


def kinds_of(roles: Iterable[str], settings: Settings | None) -> dict[str, str]:
    """How the columns with these roles are read. Refuses one that the family lacks, and the lack of one."""
    family, given = FAMILIES[(settings or Settings).family], list(roles)
    for role in given:
        if role not in family.columns:
            owner = next(name for name, other in FAMILIES.items() if role in other.columns)
            raise EcapError(
                f"--{role} has no meaning for {family.called}. Give --family {owner}, or leave it out."
            )
    for role, column in family.columns.items():
        if column.required and role not in given:
            raise EcapError(
                f"For {family.called}, give --{role} (in Python, a column {role!r} of y). It says "
                f"{column.help[0].lower()}{column.help[1:]}"
            )
    return {role: column.reads for role, column in family.columns.items() if role in given}


def split_table(y: Any, settings: Settings | None) -> tuple[Any, dict[str, pd.Series]]:
    """From a y in Python, take out the columns that are named after one of the family's roles."""
    known = FAMILIES[(settings or Settings).family].columns
    y = labelled(as_table(y)) if known else y
    roles = [role for role in known if isinstance(y, pd.DataFrame) and role in y]
    return (y.drop(columns=roles) if roles else y), {role: y[role] for role in roles}


def as_table(y: Any) -> Any:
    """Any library's table as one of pandas. In scikit-survival's array, the booleans are the events."""
    if not (isinstance(y, np.ndarray) and y.dtype.names):
        return to_pandas(y)
    table = pd.DataFrame(y)
    flags = list(table.select_dtypes(bool))
    return table.rename(columns={flags[0]: "event"}) if len(flags) == 1 and "event" not in table else table


def read_outcome(
    order: SampleOrder,
    y: Any,
    columns: Mapping[str, Any],
    response: str,
    settings: Settings,
    codes: NaValues,
    notices: list[str],
) -> tuple[Outcome, Classes | None]:
    """From Python objects, for every sample of ``order``, with NaN or None where they lack one."""

    def read(values: Any, name: str, what: str, kind: str) -> tuple[np.ndarray, Classes | None]:
        rule, classes = codes.rule(name), None
        if kind == "labels":
            return read_labels(order.objects(values, what), rule), None
        if kind == "classes":
            values, classes, said = read_classes(order.objects(values, what), name, rule, settings.case)
        elif kind == "events":
            values, said = read_events(order.objects(values, what), name, rule, settings.case)
        else:
            values, said = without_codes(order.vector(values, what), name, what, rule)
        notices.extend(said)
        return values, classes

    kinds = kinds_of(columns, settings)
    values, classes = read(y, response, "y", settings.reads)
    if settings.reads == "labels":
        return Outcome.of_labels(values), None
    return Outcome(values, {role: read(columns[role], role, role, kinds[role])[0] for role in kinds}), classes


def split_response(y: Any, given: Mapping[str, Any], settings: Settings) -> tuple[Any, dict[str, Any]]:
    """One response, and its columns: those of the table y, and those of ``given`` that are not None."""
    y, columns = split_table(y, settings)
    if "event" in columns and isinstance(y, pd.DataFrame) and "time" in y:
        y = y["time"]
    return single_column(y), columns | {role: own for role, own in given.items() if own is not None}
