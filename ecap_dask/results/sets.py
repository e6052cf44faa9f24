"""The tables that go into a paper: a row for each credible set, and the variants that no set explains."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.results.text import set_label

_OF_THE_LEAD = ["chromosome", "position", "counted_allele", "effect_allele", "other_allele", "frequency"]
_OF_THE_LEAD += ["coef_if_included", "sd_if_included", "marginal_coef", "marginal_se", "p_value"]
UNEXPLAINED = ["trait", "feature", "chromosome", "position", "effect_allele", "other_allele", "z", "p_value"]
UNEXPLAINED += ["conditional_z", "signal_probability", "pip", "status", "unexplained_lead"]


def set_rows(members: pd.DataFrame) -> pd.DataFrame:
    """From the table of credible_sets.tsv, whose sets have their most probable member first."""
    keys = [name for name in ("trait", "credible_set") if name in members]
    sets, leads = members.groupby(keys, sort=False), members.drop_duplicates(keys).reset_index(drop=True)
    table = leads[keys].assign(
        set=[*map(set_label, leads["credible_set"])],
        probability=leads["probability"],
        size=sets.size().to_numpy(),
        min_correlation=leads["min_correlation"],
        lead=leads["feature"],
        lead_pip=leads["pip"],
    )
    table = table.join(leads.filter(_OF_THE_LEAD))
    if "position" in members:
        positions = pd.to_numeric(members["position"], errors="coerce").groupby(sets.ngroup())
        table = table.assign(start=positions.min().to_numpy(), end=positions.max().to_numpy())
    names = [",".join(map(str, own)) for _, own in sets["feature"]]
    return table.assign(fragile=leads["fragile"], members=np.array(names, object))


def unexplained_rows(variants: pd.DataFrame) -> pd.DataFrame:
    """The significant variants that no set explains; within a locus, the strongest first."""
    if "unexplained_lead" not in variants:
        return pd.DataFrame(columns=UNEXPLAINED[1:])
    rows = variants[variants["unexplained_lead"].notna()].filter(UNEXPLAINED)
    strength = rows["conditional_z"].fillna(rows["z"]).abs().to_numpy()
    loci = pd.factorize(rows["trait"])[0] if "trait" in rows else np.zeros(len(rows))
    return rows.iloc[np.lexsort((-strength, loci))]
