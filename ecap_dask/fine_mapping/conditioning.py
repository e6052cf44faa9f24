"""Statistics as they would be with some variants among the covariates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.errors import NothingToFit
from ecap_dask.fine_mapping.agreement import beside
from ecap_dask.fine_mapping.evidence import Evidence
from ecap_dask.fine_mapping.own_ld import student
from ecap_dask.messages import Notice, listing
from ecap_dask.model.uncertain_ld import LEFT, NOISE, RESIDUALS

_SPANNED_OWN, _SPANNED = (
    1e-5,
    0.02,
)  # of a variant's variance that is left, under the study's LD and a panel's


def condition_on(locus: Locus, evidence: Evidence, names: Sequence[str]) -> None:
    """In place. With the study's own LD this is exact. With a panel's, the z-scores allow for its errors."""
    assert evidence.factor is not None
    members, factor = evidence.members, evidence.factor
    z, fixed = evidence.linear_z[members], np.flatnonzero(locus.table["variant"].iloc[members].isin(names))
    rows, is_own = factor[fixed], evidence.nu == math.inf
    effects = evidence.scales[members] * np.divide(evidence.z[members], z, out=np.ones(len(z)), where=z != 0)
    if is_own:
        basis = orth(rows.T, rcond=1e-4)
        along = np.linalg.lstsq(rows @ basis, z[fixed])[0]
        products = factor @ basis
        residuals, left = z - products @ along, np.maximum(1 - (products**2).sum(axis=1), 1e-12)
        factor, dof = (factor - products @ basis.T) / np.sqrt(left)[:, None], evidence.dof - basis.shape[1]
        noise = left * ((evidence.dof - along @ along) / dof if dof < math.inf else 1.0)
        conditional, evidence.dof = student(residuals / np.sqrt(noise), dof), dof
    else:
        residuals, left, noise = beside(z, factor, fixed.tolist(), 2 * evidence.nu)[0][
            [RESIDUALS, LEFT, NOISE]
        ]
        # Solving keeps the exact zeros between blocks.
        solved = np.linalg.solve(rows @ rows.T + 1e-4 * np.eye(len(rows)), rows)
        left, conditional = np.maximum(left, 1e-12), residuals / np.sqrt(noise)
        factor = (factor - factor @ rows.T @ solved) / np.sqrt(left)[:, None]
        evidence.inflation = inflation = evidence.inflation * np.ones(len(evidence.z))
        inflation[members] *= noise / left
    ratios = np.divide(residuals, conditional, out=np.sqrt(noise), where=conditional != 0)
    evidence.z[members], evidence.scales[members] = conditional, effects * ratios / left
    evidence.status[members[left < (_SPANNED_OWN if is_own else _SPANNED)]] = "explained by covariates"
    evidence.status[members[fixed]] = "conditioned"
    if not len(evidence.members):
        raise NothingToFit("No variant is left beside those of --condition and their copies.")
    evidence.factor = factor[evidence.status[members] == "candidate"]
    evidence.notices.append(
        Notice("conditioned", f"Conditioned on {listing(names, 12)}: each is a covariate, and no candidate.")
    )
