"""What a scan of summary statistics says of its LD: in the terminal, the report and the methods."""

from __future__ import annotations

from ecap_dask.messages import in_words
from ecap_dask.scans.result import Scan


def _count(scan: Scan, count: int) -> str:
    return f"{count:,} {scan.kind if count != 1 else 'locus' if scan.kind == 'loci' else 'trait'}"


def ld_in_words(scan: Scan) -> list[str]:
    if "ld" not in scan.traits or not len(fitted := scan.traits.dropna(subset="ld")):
        return []
    sentences, alone = [], fitted["trait"][fitted["ld"] == "none"]
    if own := int(fitted["ld"].eq("study").sum()):
        sentences.append(f"The LD was the study's own in {_count(scan, own)}.")
    if len(sizes := fitted["effective_ld_samples"].dropna()):
        spread = f" (the median; from {sizes.min():,.0f} to {sizes.max():,.0f})" * (
            sizes.round().nunique() > 1
        )
        sentences.append(
            f"In {_count(scan, len(sizes))} the LD came from a panel, whose errors were allowed for: it "
            f"fitted the z-scores as a panel of {sizes.median():,.0f} people would{spread}."
        )
    if len(alone) == len(fitted):
        sentences.append("No LD was used, so each answer supposes one signal.")
    elif len(alone):
        sentences.append(
            f"In {_count(scan, len(alone))} the LD did not fit, so the answer supposes one signal: "
            f"{in_words(alone, 12)}."
        )
    return sentences


def unexplained_in_words(scan: Scan) -> list[str]:
    if "unexplained" not in scan.traits or not (count := int(scan.traits["unexplained"].gt(0).sum())):
        return []
    return [f"In {_count(scan, count)} the sets leave a significant signal unexplained: see unexplained.tsv."]
