"""What a locus's statistics and LD can be trusted for, settled before the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ecap_dask.data.gwas.locus import Locus
from ecap_dask.fine_mapping.agreement import (
    Expected,
    are_other_peoples,
    beside_the_signals,
    completed,
    effective_size,
    expected_z,
    explain_too_much,
)
from ecap_dask.fine_mapping.factor import factor_of
from ecap_dask.messages import counted, listing

MODEST_PANEL = 500
_PARTIAL, _TOO_FEW = 0.95, 0.1  # of the study's samples, for a variant
STRONG = 5.45  # |z| at p = 5e-8
_UNTAGGED = 0.1  # of a variant's variance that its neighbours leave, from which it can differ from them
_LEAST_NU, _MOST_CONTRADICTING = 20.0, 0.15  # beyond either the LD does not fit


@dataclass
class Evidence:
    """Arrays go by the rows of the locus's table."""

    z: np.ndarray
    status: np.ndarray
    expected: np.ndarray
    factor: np.ndarray | None = None
    """None if the LD is of no use."""
    nu: float = math.inf
    ld_fit: str = ""
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        return np.flatnonzero(self.status == "candidate")


def weigh(locus: Locus, excluded: np.ndarray) -> Evidence:
    z, names = locus.table["z"].to_numpy(float), locus.table["variant"].to_numpy(object)
    sizes = locus.table["n"].to_numpy(float)
    shares = (
        np.ones(len(z))
        if np.isnan(sizes).all()
        else np.nan_to_num(sizes / np.nanquantile(sizes, 0.95), nan=1)
    )
    shares[shares > _PARTIAL] = 1.0
    status = np.where(excluded, "excluded", np.where(shares < _TOO_FEW, "too few samples", "candidate"))
    found = Evidence(z.copy(), status.astype(object), np.full(len(z), np.nan))
    if (few := status == "too few samples").any():
        text = (
            f"Set aside {counted(int(few.sum()), 'variant')} typed in under {_TOO_FEW:.0%} of the study: "
            f"{listing(names[few][np.argsort(-np.abs(z[few]), kind='stable')])}."
        )
        if (strongest := np.abs(z[few]).max()) > STRONG:
            found.warnings.append(
                f"{text} Their |z| is up to {strongest:.1f}. If one is causal, the sets hold its proxies "
                "instead. Fine-map the cohorts that have them, apart from the rest."
            )
        else:
            found.notices.append(text)
    if not len(found.members):
        return found
    if locus.fault:
        return without_ld(found, locus.fault)
    factor, typed = factor_of(locus), shares >= _TOO_FEW
    panel = _panel(locus, found, factor, shares)
    scaled = (z / np.sqrt(shares.clip(_TOO_FEW)))[typed]
    expected = expected_z(
        scaled, factor if typed.all() else factor[typed], panel, only_close=panel == math.inf
    )
    if panel == math.inf and (
        _is_impossible(scaled, expected)
        or are_other_peoples(z, factor)
        or explain_too_much(z, factor, np.fmax.reduce(sizes))
    ):
        panel = MODEST_PANEL if locus.panel is None else len(locus.panel)
        found.warnings.append(
            "The LD was said to be the study's own, but the z-scores do not agree with it, so it was taken "
            f"for a panel of {panel}. Check that both are of the same people, alleles, covariates and n."
        )
        expected = expected_z(scaled, factor[typed], panel)
    if panel < math.inf:
        expected = beside_the_signals(scaled, factor if typed.all() else factor[typed], panel, expected)
    found.expected[typed] = expected.z * np.sqrt(shares[typed])
    wrong = np.flatnonzero(typed)[expected.contradicts]
    telling = np.count_nonzero(np.maximum(np.abs(expected.z), np.abs(scaled)) > 3)
    if len(wrong) > max(_MOST_CONTRADICTING * telling, 5):
        return without_ld(found, f"The LD does not fit: {len(wrong):,} variants contradict their neighbours.")
    found.status[wrong] = "contradicts its neighbours"
    members = found.members
    found.factor = factor if len(members) == len(z) else factor[members]
    if len(members) and (shares[members] < 1).any():
        found.z[members] = completed(z[members], found.factor, shares[members])
        found.notices.append(
            f"The z-scores of {counted(int((shares[members] < 1).sum()), 'variant')} with fewer samples were "
            "completed from their neighbours."
        )
    if panel < math.inf and len(members):
        found.nu = effective_size(found.z[members], found.factor, panel)
        if found.nu < min(_LEAST_NU, panel / 4):
            found.status[wrong], found.z = "candidate", z
            return without_ld(found, "The LD does not fit: the z-scores scatter far beyond what it predicts.")
    if len(wrong):
        text = (
            f"Set aside {counted(len(wrong), 'variant')} whose z contradicts the neighbours', as a turned "
            f"allele would: {listing(names[wrong])}. Check their alleles in both files."
        )
        could_be_signals = expected.contradicts & (expected.left > _UNTAGGED)
        if (
            np.abs(scaled - expected.z)[could_be_signals] > STRONG * expected.left[could_be_signals] ** 0.5
        ).any():
            found.warnings.append(f"{text} If those are right, one may be a signal that the sets lack.")
        else:
            (found.warnings if np.abs(z[wrong]).max() > STRONG else found.notices).append(text)
    found.ld_fit = _in_words(panel, found.nu, len(wrong))
    return found


def _panel(locus: Locus, found: Evidence, factor: np.ndarray, shares: np.ndarray) -> float:
    if locus.ld_samples is None:
        found.notices.append(
            f"The LD's origin is not stated, so it was taken for a panel of {MODEST_PANEL} people. Give "
            "--ld-samples their number, or `study` if they are the study's own."
        )
        return MODEST_PANEL
    if locus.ld_samples == math.inf and (shares < 1).any():
        found.notices.append("The variants' samples differ, so the study's LD is not exactly theirs.")
        return float(np.nanmin(locus.table["n"].to_numpy(float)[shares >= _TOO_FEW]))
    return locus.ld_samples


def _is_impossible(z: np.ndarray, expected: Expected) -> bool:
    """A variant that its neighbours all but determine is far from what they say."""
    far = (expected.left < 0.02) & (np.abs(z - expected.z) > 1.0 + 0.08 * np.abs(z))
    return bool((far | expected.contradicts).any())


def without_ld(found: Evidence, reason: str) -> Evidence:
    found.factor, found.nu, found.ld_fit = None, math.inf, reason
    found.warnings.append(
        f"{reason} So this is the answer that needs no LD, which supposes one signal and can be wrong if "
        "there are more. Give signed correlations from people of the study's ancestry, for the same alleles."
    )
    return found


def _in_words(panel: float, nu: float, contradicting: int) -> str:
    but = f", apart from {counted(contradicting, 'variant')}" if contradicting else ""
    if panel == math.inf:
        return "The z-scores agree with the LD, which is the study's own."
    if nu > 0.8 * panel:
        return f"The LD fits the z-scores as well as a panel of {panel:,.0f} people can{but}."
    return f"The LD fits only as well as a panel of {nu:,.0f} people would{but}, and the fit allows for that."
