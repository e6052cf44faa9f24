"""What a family models: y, and any columns that belong to it, such as a survival time's events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.errors import EcapError
from ecap_dask.settings import FAMILIES, Settings


class Outcome(NamedTuple):
    """Every array has a value for each sample."""

    y: np.ndarray
    columns: Mapping[str, np.ndarray]
    """By their roles in ``settings.FAMILIES``. Labels are objects; two classes are 0 and 1."""
    weights: np.ndarray | None = None

    def subset(self, positions: np.ndarray) -> Outcome:
        columns = {role: values[positions] for role, values in self.columns.items()}
        return Outcome(self.y[positions], columns, None if self.weights is None else self.weights[positions])


def kinds_of(roles: Iterable[str], settings: Settings | None) -> dict[str, str]:
    """How the columns with these roles are read. Refuses one that the family lacks, and the lack of one."""
    family, given = FAMILIES[(settings or Settings).family], list(roles)
    for role in given:
        if role not in family.columns:
            raise EcapError(f"--{role} has no meaning for {family.called}. Leave it out.")
    for role, column in family.columns.items():
        if column.required and role not in given:
            raise EcapError(
                f"For {family.called}, give --{role} (in Python, a column {role!r} of y). {column.help}"
            )
    return {role: column.reads for role, column in family.columns.items() if role in given}


def split_table(y: Any, settings: Settings | None) -> tuple[Any, dict[str, pd.Series]]:
    """From a y in Python, take out the columns that are named after one of the family's roles."""
    known = FAMILIES[(settings or Settings).family].columns
    if known and isinstance(y, np.ndarray) and y.dtype.names:
        y = pd.DataFrame(y)
    roles = [role for role in known if isinstance(y, pd.DataFrame) and role in y]
    return (y.drop(columns=roles) if roles else y), {role: y[role] for role in roles}
