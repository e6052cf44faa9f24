"""Reasons to distrust a locus's answer, which show only once it is fitted."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.data.gwas.rounding import largest_error
from ecap_dask.fine_mapping.evidence import STRONG, Evidence, carriers, people_of
from ecap_dask.fine_mapping.own_ld import effects_are_absurd, leaves_errors
from ecap_dask.fine_mapping.problem import ridge_for
from ecap_dask.messages import counted, listing

_INFLATED = 10.0  # a member's variance inflation factor
_MASKED = 1.5  # a conditional z over the marginal one
_BLURRED = 5.0  # the largest error that rounding leaves in the lead's log Bayes factor
_FEW_ALLELES = 10


def rests_on_differences(best: np.ndarray, evidence: Evidence) -> bool:
    """Whether the best model's χ² is far above what its members have one by one, under a panel."""
    if evidence.ld != "panel" or len(best) < 2:
        return False
    z, inverse = evidence.z[best], _inverse(evidence, best, ridge_for(evidence.nu))
    return bool(z @ inverse @ z > (2 if len(best) > 2 else 4) * z @ z + 50)


def masked_signals(leads: np.ndarray, evidence: Evidence) -> int:
    """How many signals show only beside the others. Errors in the LD of rare variants make several such."""
    if evidence.ld != "panel" or len(leads) < 3:
        return 0
    z, inverse = evidence.z[leads], _inverse(evidence, leads, 0.0)
    conditional = inverse @ z / np.sqrt(inverse.diagonal())
    return int(np.count_nonzero(conditional**2 > _MASKED * conditional * z))


def signals_cancel(model: np.ndarray, evidence: Evidence) -> bool:
    """Whether near-copies get opposite effects, which is how a fit mends small errors in the LD."""
    if evidence.factor is None or len(model) < 2:
        return False
    if evidence.nu == math.inf:
        fit = evidence.linear_z[evidence.members], evidence.factor, evidence.members.searchsorted(model)
        return effects_are_absurd(*fit) and leaves_errors(*fit, evidence.rounding)
    z, inverse = evidence.z[model], _inverse(evidence, model, 0.0)
    effects = inverse @ z
    is_opposed = (effects * z < 0) | (np.abs(effects) > 2 * np.abs(z))
    return bool(((inverse.diagonal() > _INFLATED) & is_opposed).sum() >= 2)


def _inverse(evidence: Evidence, variants: np.ndarray, ridge: float) -> np.ndarray:
    assert evidence.factor is not None
    rows = evidence.factor[np.searchsorted(evidence.members, variants)]
    correlations = rows @ rows.T
    np.fill_diagonal(correlations, 1 + ridge + 1e-6)
    return np.linalg.inv(correlations)


def warnings_on(locus: Locus, evidence: Evidence, leads: np.ndarray, in_sets: np.ndarray) -> list[str]:
    """``leads`` are the rows of the sets' likeliest variants, and ``in_sets`` those of all their members."""
    return [
        *_absent(locus, in_sets),
        *_rounded(locus, leads),
        *_rare(locus, evidence, leads),
        *_untested(locus, leads),
    ]


def _absent(locus: Locus, in_sets: np.ndarray) -> list[str]:
    """Of variants without LD that could be the causal ones."""
    table, absent = locus.table, locus.absent
    best, kept = table["z"][~table["lacks_ld"]].abs().max(), table.iloc[in_sets].query("lacks_ld")["variant"]
    strong = absent[(absent["z"].abs() > max(STRONG, 0.9 * best)) | absent["variant"].isin(kept)]
    if not len(strong := strong.sort_values("z", key=lambda z: -z.abs())):
        return []
    outcome = "If one of them is causal, the sets hold its proxies instead."
    if table["lacks_ld"].any():
        outcome = (
            "Those that could be causal were kept as candidates, with LD guessed from the z-scores, so their "
            "probabilities are rough and a weaker signal nearby may be missed."
        )
    return [
        f"The LD lacks {counted(len(strong), 'strong variant')}, with |z| up to "
        f"{abs(strong['z'].iloc[0]):.1f} where the best that it has is {best:.1f}: "
        f"{listing(strong['variant'])}. {outcome} Use a panel that has them."
    ]


def _rounded(locus: Locus, leads: np.ndarray) -> list[str]:
    z, beta, se = (locus.table[name].to_numpy(float) for name in ("z", "beta", "se"))
    errors = (largest_error(beta, se) * np.isclose(z * se, beta, 1e-9, 0))[leads]
    if not (errors * np.abs(z[leads]) > _BLURRED).any():
        return []
    return [
        f"The effects or their errors are so rounded that a lead's z may be off by {errors.max():.2g}, which "
        "is enough to prefer a proxy to the causal variant. Give more digits, z itself, or the p-value."
    ]


def _rare(locus: Locus, evidence: Evidence, leads: np.ndarray) -> list[str]:
    """A few carriers give correlations too rough to tell one signal from two."""
    if evidence.nu == math.inf or len(leads) < 2:
        return []
    alleles = carriers(locus, people_of(locus))[leads]
    if not len(rare := leads[alleles < _FEW_ALLELES]):
        return []
    names = listing(locus.table["variant"].iloc[rare])
    return [
        f"The panel has under {_FEW_ALLELES} carriers of {names}, so their "
        "LD is rough, and one signal may show as several sets. Use a larger panel."
    ]


def _untested(locus: Locus, leads: np.ndarray) -> list[str]:
    """A set cannot hold a variant that has no statistic."""
    if not (locus.untested and len(leads)):
        return []
    proxies = locus.untested.proxies_of(locus.table.iloc[leads])
    if not len(proxies):
        return []
    return [
        f"The statistics lack {locus.untested.count:,} of the panel's "
        f"{counted(locus.untested.total, 'variant')} here, among them close proxies of the leads: "
        f"{listing(proxies)}. Any of those could be causal, so the sets are too sure. Give the statistics of "
        "every variant in the locus, imputed if need be."
    ]
