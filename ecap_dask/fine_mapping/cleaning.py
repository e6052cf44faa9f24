"""Leaving out variants whose statistics or LD are seldom right: at the user's wish, or to make the LD fit."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.fine_mapping.evidence import STRONG, Evidence
from ecap_dask.fine_mapping.panel import minor
from ecap_dask.messages import in_words, listing

MIN_MAF, MIN_INFO, MOST_DIFFERENCE = 0.01, 0.8, 0.2
REASONS = {
    "rare": f"a frequency under {MIN_MAF:.0%}",
    "low INFO": f"INFO under {MIN_INFO:g}",
    "frequency unlike the panel's": f"a frequency over {MOST_DIFFERENCE:g} from the panel's",
}


def doubtful(locus: Locus) -> np.ndarray:
    """The status of each variant that an analyst would drop before giving up on the LD; else empty."""
    table = locus.table
    ours, theirs = table["maf"].to_numpy(float), minor(table["panel_frequency"])
    gaps = (table["frequency"] - table["panel_frequency"]).abs().to_numpy(float)
    # Most are that far off only if the column is of the other allele.
    gaps = (
        np.abs(ours - theirs)
        if (gaps > MOST_DIFFERENCE).mean() > 0.3
        else np.fmax(gaps, np.abs(ours - theirs))
    )
    faults = [
        np.fmin(ours, theirs) < MIN_MAF,
        table["info"].to_numpy(float) < MIN_INFO,
        gaps > MOST_DIFFERENCE,
    ]
    return np.select(faults, list(REASONS), "").astype(object)


def tell_of_cleaning(locus: Locus, evidence: Evidence) -> None:
    counts = {reason: int((evidence.status == status).sum()) for status, reason in REASONS.items()}
    reasons = in_words([f"{count:,} with {reason}" for reason, count in counts.items() if count])
    text = f"The LD fitted only after variants were set aside: {reasons}."
    aside = locus.table[np.isin(evidence.status, list(REASONS))].sort_values("z", key=lambda z: -z.abs())
    if len(strong := aside["variant"][aside["z"].abs() > STRONG]):
        text += (
            f" Of those, {listing(strong, 3)} reached significance. If one is causal, the sets hold its "
            "proxies."
        )
    evidence.warnings.append(text)
