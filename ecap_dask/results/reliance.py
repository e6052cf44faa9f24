"""Which claims owe their place to prior weights."""

from __future__ import annotations

import pandas as pd

_LEAST_GAIN = 0.15


def lifted_features(rows: pd.DataFrame) -> pd.Series:
    """Marks the features that are likelier than not only by their weights."""
    alone = rows.get("pip_unweighted", rows["pip"])
    return (rows["pip"] >= 0.5) & (alone < 0.5) & (rows["pip"] - alone >= _LEAST_GAIN)


def lifted_sets(members: pd.DataFrame, by: list[str]) -> pd.Series:
    """For each set that would fall well short with equal weights, the probability that it would have."""
    if "pip_unweighted" not in members:
        return pd.Series(dtype=float)
    sums = members.groupby(by)[["pip", "pip_unweighted"]].sum().clip(upper=1)
    return sums["pip_unweighted"][sums["pip"] - sums["pip_unweighted"] >= _LEAST_GAIN]
