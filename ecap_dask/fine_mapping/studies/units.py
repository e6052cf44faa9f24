"""Putting the studies' effects in the same units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecap_dask.data.gwas.locus import Locus

# Between the studies' standard deviations of the trait. Log odds ratios can differ so by the share of cases.
_MOST_RATIO = 3.0


def common_errors(
    loci: Sequence[Locus], sizes: Sequence[int | None]
) -> tuple[list[np.ndarray], str, list[str]]:
    """Each row's standard error, the name of the units, and notices."""
    given = [locus.table["se"].to_numpy(float) for locus in loci]
    given = [np.where(se > 0, se, np.nanmedian(se)) if (se > 0).mean() > 0.9 else None for se in given]
    variances = [_variances(locus) for locus in loci]
    in_deviations = [
        None if n is None or own is None else (n * own) ** -0.5
        for n, own in zip(sizes, variances, strict=True)
    ]
    pairs = list(zip(given, in_deviations, strict=True))
    deviations = [np.median(se / own) for se, own in pairs if se is not None and own is not None]
    differ = bool(deviations) and max(deviations) > _MOST_RATIO * min(deviations)
    has_deviations = all(own is not None for own in in_deviations)
    if all(se is not None for se in given) and not (differ and has_deviations):
        return [se for se in given if se is not None], "statistics", []
    if has_deviations:
        errors = [own if se is None else se / np.median(se / own) for se, own in pairs if own is not None]
        why = "The studies' effects seem to be in different units, so all" if differ else "Effects"
        return errors, "per allele", [f"{why} are in standard deviations of the trait, per allele."]
    if all(sizes):
        errors = [np.full(len(locus.table), n**-0.5) for locus, n in zip(loci, sizes, strict=True) if n]
        return errors, "standardised", ["Effects are in standard deviations of trait and variant."]
    notice = (
        "Not every study has standard errors or a sample size, so all were taken to be of one size, and "
        "effects are on the scale of z. Give --n for each study."
    )
    return [np.ones(len(locus.table)) for locus in loci], "z", [notice]


def frequencies(locus: Locus) -> np.ndarray:
    """Of the effect alleles: the study's own, and else its panel's."""
    given = locus.table["frequency"].to_numpy(float)
    return np.where(np.isnan(given), locus.table["panel_frequency"].to_numpy(float), given)


def _variances(locus: Locus) -> np.ndarray | None:
    minor = locus.table["maf"].to_numpy(float)
    variances = 2 * (frequency := np.where(np.isnan(minor), frequencies(locus), minor)) * (1 - frequency)
    if (variances > 0).mean() <= 0.9:
        return None
    return np.where(variances > 0, variances, np.nanmedian(variances))
