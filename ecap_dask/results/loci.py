"""The table of loci of a fit in blocks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.errors import EcapError

_PROBABLE = 0.5  # signals that are expected in a block
_USED = "feature", "block", "pip", "credible_set", "chromosome", "position", "p_value", "minus_log10_p"


def locus_table(features: pd.DataFrame) -> pd.DataFrame:
    """A block's place is that of its variants on its lead's chromosome."""
    if "block" not in features:
        raise EcapError("Only a fit in blocks has a table of loci. Use credible_set_table().")
    features = features.filter([*_USED])
    signals = features.groupby("block")["pip"].sum()
    rows = features[features["block"].isin(signals.index[signals >= _PROBABLE])]
    heights = rows.get("minus_log10_p", rows["pip"])
    # The lead is the most probable variant of the strongest credible set, whose number is the lowest.
    numbers = rows["credible_set"].where(rows["credible_set"] >= 0, len(features))
    leads = (
        rows.iloc[np.lexsort((-heights, -rows["pip"], numbers))].drop_duplicates("block").set_index("block")
    )
    table = pd.DataFrame(index=leads.index)
    if {"chromosome", "position"} <= set(rows):
        is_near = rows["chromosome"].to_numpy(object) == leads["chromosome"][rows["block"]].to_numpy(object)
        near = rows[is_near].groupby("block")["position"]
        table = table.assign(chromosome=leads["chromosome"], start=near.min(), end=near.max())
    sets = rows[rows["credible_set"] >= 0].groupby("block")["credible_set"].unique().map(sorted)
    sets = sets.to_dict()
    table = table.assign(
        variants=rows.groupby("block").size(),
        expected_signals=signals.reindex(table.index),
        sets=[len(sets.get(block, ())) for block in table.index],
        credible_sets=[",".join(map(str, sets.get(block, ()))) for block in table.index],
        lead_variant=leads["feature"],
        lead_pip=leads["pip"],
    )
    return table.join(leads.filter(["p_value", "minus_log10_p"]).add_prefix("lead_")).reset_index()
