"""Reasons to distrust a locus's answer, which show only once it is fitted."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.data.gwas.rounding import largest_error
from ecap_dask.fine_mapping.evidence import STRONG, Evidence
from ecap_dask.fine_mapping.problem import ridge_for
from ecap_dask.messages import counted, listing
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.stages.cautions import AT_CAP

_INFLATED_OWN, _INFLATED = 30.0, 10.0  # a member's variance inflation, under the study's LD and a panel's
_BLURRED = 5.0  # the largest error that rounding leaves in the lead's log Bayes factor
_FEW_ALLELES = 10


def rests_on_differences(inference: Inference, evidence: Evidence) -> bool:
    """Whether the best model's χ² is far above what its members have one by one."""
    best = inference.summary.map_model
    if evidence.factor is None or len(best) < (4 if evidence.nu == math.inf else 3):
        return False
    z, inverse = evidence.z[best], _inverse(evidence, best, ridge_for(evidence.nu))
    return bool(z @ inverse @ z > 2 * z @ z + 50)


def signals_cancel(inference: Inference, evidence: Evidence) -> bool:
    """Whether near-copies get opposite effects, which is how a fit mends small errors in the LD."""
    summary, is_own = inference.summary, evidence.nu == math.inf
    is_full = inference.diagnostics.probability_at_max_size > AT_CAP
    # Under a panel the best model may hold a few such pairs, which the redrawing then removes.
    leads = summary.map_model if is_own or is_full else _leads(inference)
    if evidence.factor is None or len(leads) < 2:
        return False
    z, inverse = evidence.z[leads], _inverse(evidence, leads, 0.0)
    effects, is_inflated = inverse @ z, inverse.diagonal() > (_INFLATED_OWN if is_own else _INFLATED)
    is_opposed = (effects * z < 0) | (np.abs(effects) > 2 * np.abs(z))
    return bool((is_inflated & is_opposed).sum() >= 2)


def _inverse(evidence: Evidence, variants: np.ndarray, ridge: float) -> np.ndarray:
    assert evidence.factor is not None
    rows = evidence.factor[np.searchsorted(evidence.members, variants)]
    return np.linalg.inv(rows @ rows.T + (ridge + 1e-9) * np.eye(len(rows)))


def _leads(inference: Inference) -> np.ndarray:
    return inference.target.problem.members[[own[0] for own in inference.summary.set_members()]]


def warnings_on(locus: Locus, evidence: Evidence, inference: Inference) -> list[str]:
    leads = _leads(inference)
    return [*_absent(locus), *_rounded(locus, leads), *_rare(locus, evidence, leads)]


def _absent(locus: Locus) -> list[str]:
    """Of variants without LD that could be the causal ones."""
    absent, best = locus.absent, locus.table["z"].abs().max()
    strong = absent[absent["z"].abs() > max(STRONG, 0.9 * best)].sort_values("z", key=lambda z: -z.abs())
    if not len(strong):
        return []
    return [
        f"The LD lacks {counted(len(strong), 'strong variant')}, with |z| up to "
        f"{abs(strong['z'].iloc[0]):.1f} where the best that it has is {best:.1f}: "
        f"{listing(strong['variant'])}. If one of them is causal, the sets hold its proxies instead. Use a "
        "panel that has them."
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
    if locus.panel is None:
        frequency = locus.table["frequency"].to_numpy(float)[leads]
        alleles = 2 * frequency * (1 - frequency) * (locus.ld_samples or evidence.nu)
    else:
        alleles = locus.panel[:, leads].var(axis=0) * len(locus.panel)
    if not len(rare := leads[alleles < _FEW_ALLELES]):
        return []
    names = listing(locus.table["variant"].iloc[rare])
    return [
        f"The panel has under {_FEW_ALLELES} carriers of {names}, so their "
        "LD is rough, and one signal may show as several sets. Use a larger panel."
    ]
