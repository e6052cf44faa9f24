"""What a locus's statistics and LD can be trusted for, settled before the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ecap_dask.data.gwas.ancestry import components_of
from ecap_dask.data.gwas.locus import NO_LD, Locus, places_of
from ecap_dask.data.gwas.rounding import largest_error
from ecap_dask.fine_mapping.agreement import (
    Expected,
    are_too_alike,
    beside_the_signals,
    expected_z,
    stray_variances,
)
from ecap_dask.fine_mapping.factor import factor_of, loadings_of, projected_off
from ecap_dask.fine_mapping.own_ld import Misfit, linear, misfit, outside_the_span, student
from ecap_dask.fine_mapping.panel import (
    STRAYING,
    components_to_remove,
    is_foreign,
    polygenic_excess,
    worth_of,
)
from ecap_dask.fine_mapping.sample_sizes import completed, own_noise, shares_of
from ecap_dask.messages import Notice, counted, listing

MODEST_PANEL = 500
STRONG = 5.45  # |z| at p = 5e-8
MISFIT = "ld-misfit"  # the code of a reason to do without the LD that cleaning the variants may remove
DISTRUST = 8.0  # divides the effective size of a panel that shows itself to be wrong
_ONE_STRAY = 2.0  # the same for a single variant that strays, which the right population's panel can have too
_TOO_FEW = 0.1  # of the study's samples, for a variant
_UNTAGGED = 0.1  # of a variant's variance that its neighbours leave, from which it can differ from them
_LEAST_NU, _MOST_CONTRADICTING = 4.0, 0.15  # beyond either the LD does not fit
_PER_CARRIER = 8.0  # the most that a panel counts for each carrier of the lead, on whom its LD rests
_SLIGHT_MISFIT, _NEARLY_OWN = 0.4, 5000  # own LD that fits each z so closely counts as a panel of this size
_CLEARLY_BETTER = 8.0  # in deviance
_FOREIGN = " The panel may be of another ancestry than the study, which costs the weaker signals their sets."
_ONE_SIGNAL = (
    "this is the answer that needs no LD, which supposes one signal and can be wrong if there are more."
)


@dataclass
class Evidence:
    """Arrays go by the rows of the locus's table."""

    z: np.ndarray
    """As the fit takes them: Student's t if ``nu`` is infinite, and otherwise linear in the LD."""
    status: np.ndarray
    expected: np.ndarray
    scales: np.ndarray
    """A variant's effect is its z here, times this, times its standard error."""
    dof: float
    """Of the study, after its covariates. Infinite if its size is not known."""
    factor: np.ndarray | None = None
    """A row for each candidate. None if the LD is of no use."""
    nu: float = math.inf
    """The effective size of the panel. Infinite for the study's own LD, and without any."""
    stray: float = 0.0
    """The variance by which z-scores stray from those of their copies in the panel."""
    is_foreign: bool = False
    """Whether the panel seems to be of another ancestry."""
    ld_fit: str = ""
    trusted_by_others: float = math.inf
    """``nu`` in a fit of several studies, where a panel that is clearly poor must not add signals."""
    components: int = 0
    """Of ancestry, that were taken out of the panel."""
    blocks: int = 1
    are_t: bool = False
    """Whether the study's own LD shows the statistics to be Student's t, whatever the file calls them."""
    rounding: float = 0.0
    """The most that the file's digits can have changed a z-score, where the LD is the study's own."""
    inflation: np.ndarray | float = 1.0
    """What the variance of ``z`` was divided by, to allow for errors in the LD with other signals."""
    absorbed: dict[int, float] = field(default_factory=dict)
    """Apparent signals that a variant without LD may explain, with their conditional z."""
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        return np.flatnonzero(self.status == "candidate")

    @property
    def ld(self) -> str:
        return "none" if self.factor is None else "study" if self.nu == math.inf else "panel"

    @property
    def linear_z(self) -> np.ndarray:
        return linear(self.z, self.dof) if self.nu == math.inf else self.z

    def take(self, z: np.ndarray) -> None:
        """Change the z-scores, and keep each variant's effect."""
        self.scales, self.z = self.scales * np.divide(self.z, z, out=np.ones(len(z)), where=z != 0), z


def weigh(
    locus: Locus, excluded: np.ndarray, dropped: np.ndarray | None = None, most_nu: float = math.inf
) -> Evidence:
    """``dropped`` has the status of each variant that is to play no part, and is empty for the others."""
    table = locus.table
    z, n = table["z"].to_numpy(float), np.fmax.reduce(table["n"].to_numpy(float))
    shares, shown_by = shares_of(table, trust_errors=locus.ld_samples != math.inf)
    status = np.where(excluded, "excluded", np.where(shares < _TOO_FEW, "too few samples", "candidate"))
    status = status.astype(object) if dropped is None else np.where(dropped != "", dropped, status)
    n = np.fmin.reduce(table["dof"].to_numpy(float)) + 2 if np.isnan(n) else n  # as the p-values show it
    dof = round(n) - 1 if np.isfinite(n) else math.inf
    found = Evidence(z.copy(), status, np.full(len(z), np.nan), np.ones(len(z)), dof)
    _tell_of_few_samples(locus, found)
    if not len(found.members):
        return found
    if locus.fault:
        return without_ld(found, locus.fault, locus)
    used = np.flatnonzero((shares >= _TOO_FEW) & np.isin(status, ("candidate", "excluded")))
    factor, panel = _rows(factor_of(locus), used), _stated_panel(locus, found, shares[used])
    if panel == math.inf and _is_exact(locus, found, used, factor):
        expected = student(expected_z(found.linear_z[used], factor, panel).z, dof)
        found.expected[used] = expected * found.scales[used]
        found.factor = _rows(factor, np.flatnonzero(status[used] == "candidate"))
        found.ld_fit = "The z-scores agree with the LD, which is the study's own."
        return found
    if panel == math.inf:
        could_be_own = locus.panel is None or not len(locus.panel) < 0.8 * n
        if could_be_own and _is_exact(locus, found, used, factor, _SLIGHT_MISFIT):
            panel = _NEARLY_OWN
            found.notices.append(
                "The z-scores fit the study's own LD closely but not exactly, as after covariates or from a "
                f"logistic or mixed model. So the LD was counted as a panel of at most {panel:,} people."
            )
        else:
            panel = min(people_of(locus), MODEST_PANEL)
            found.warnings.append(
                "The LD was said to be the study's own, but the z-scores do not agree with it, so it was "
                f"taken for a panel of {panel:,.0f}. Check that both are of the same people, alleles, "
                "covariates and n."
            )
    return _with_a_panel(locus, found, used, factor, shares, shown_by, panel, most_nu)


def people_of(locus: Locus) -> float:
    """Those behind LD that is not the study's own."""
    stated = locus.ld_samples or math.inf
    return len(locus.panel) if locus.panel is not None else stated if stated < math.inf else MODEST_PANEL


def carriers(locus: Locus, people: float) -> np.ndarray:
    """About how many of the panel's people have each minor allele; infinite where that is not known."""
    minor, variances = (locus.table[name].to_numpy(float) for name in ("maf", "panel_variance"))
    return np.nan_to_num(
        people * np.where(np.isnan(variances), 2 * minor * (1 - minor), variances), nan=math.inf
    )


def _rows(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return factor if len(rows) == len(factor) else factor[rows]


def _tell_of_few_samples(locus: Locus, found: Evidence) -> None:
    if not (few := found.status == "too few samples").any():
        return
    names, sizes = locus.table["variant"].to_numpy(object)[few], np.abs(found.z[few])
    text = (
        f"Set aside {counted(len(names), 'variant')} typed in under {_TOO_FEW:.0%} of the study: "
        f"{listing(names[np.argsort(-sizes, kind='stable')])}."
    )
    if sizes.max() > STRONG:
        found.warnings.append(
            f"{text} Their |z| is up to {sizes.max():.1f}. If one is causal, the sets hold its proxies "
            "instead. Fine-map the cohorts that have them, apart from the rest."
        )
    else:
        found.notices.append(text)


def _stated_panel(locus: Locus, found: Evidence, shares: np.ndarray) -> float:
    if locus.ld_samples is None:
        found.notices.append(
            f"The LD's origin is not stated, so it was taken for a panel of {MODEST_PANEL} people. Give "
            "--ld-samples their number, or `study` if they are the study's own."
        )
        return MODEST_PANEL
    if locus.ld_samples == math.inf and (shares < 1).any():
        found.notices.append("The variants' samples differ, so the study's LD is not exactly theirs.")
        return MODEST_PANEL if found.dof == math.inf else round((found.dof + 1) * shares.min())
    return locus.ld_samples


def _is_exact(
    locus: Locus, found: Evidence, used: np.ndarray, factor: np.ndarray, slack: float = 0.0
) -> bool:
    """Or, with ``slack``, whether most z-scores fit to within that.

    Exact LD also shows whether the statistic is Student's t or a score test, and ``found`` is told.
    """
    z, beta, se = (locus.table[name].to_numpy(float)[used] for name in ("z", "beta", "se"))
    rounding = largest_error(beta, se) * np.isclose(z * se, beta, 1e-9, 0) + largest_error(z, np.ones(len(z)))
    as_t = as_z = misfit(linear(z, found.dof), factor, found.dof, rounding + slack)
    if np.abs(linear(z, found.dof) - z).max() > 0.02:
        as_z = misfit(z, factor, found.dof, rounding + slack)
    if slack:
        return min(as_t.spread, as_z.spread) <= 1
    lean = 0 if as_z is as_t else _leaning(np.array([linear(z, found.dof), z]), factor, as_t, as_z)
    found.are_t = as_t.distance <= 1 and lean > 0
    if as_z.distance <= 1 and (as_t.distance > 1 or lean < 0):
        found.take(student(found.z, found.dof))
    found.rounding = float(rounding.max())
    return min(as_t.distance, as_z.distance) <= 1


def _leaning(readings: np.ndarray, factor: np.ndarray, as_t: Misfit, as_z: Misfit) -> int:
    """1 for Student's t, −1 for a score test, or 0. Beside many signals the deviance is the rougher guide."""
    of_t, of_z = outside_the_span(readings, factor) + 1e-4
    if max(of_t, of_z) > 10 * min(of_t, of_z):
        return 1 if of_t < of_z else -1
    gain = as_z.deviance - as_t.deviance
    return int(np.sign(gain)) if abs(gain) > _CLEARLY_BETTER else 0


def linear_for_a_panel(z: np.ndarray, dofs: np.ndarray, strongest: float) -> np.ndarray:
    """Student's t is not linear in the LD. This is, and it leaves the ``strongest`` |t| as it is."""
    inverse = np.nan_to_num(1 / dofs)
    return z * np.sqrt((1 + strongest**2 * inverse) / (1 + z * z * inverse))


def _with_a_panel(
    locus: Locus,
    found: Evidence,
    used: np.ndarray,
    factor: np.ndarray,
    shares: np.ndarray,
    shown_by: str,
    panel: float,
    most_nu: float,
) -> Evidence:
    found.take(linear_for_a_panel(found.z, locus.table["dof"].to_numpy(float), np.abs(found.z[used]).max()))
    z = (found.z / np.sqrt(shares.clip(_TOO_FEW)))[used]
    factor = _as_adjusted(locus, found, used, z, factor, panel)
    expected = beside_the_signals(z, factor, panel, expected_z(z, factor, panel, own_noise(shares[used])))
    found.expected[used] = expected.z * np.sqrt(shares[used]) * found.scales[used]
    wrong = used[expected.contradicts]
    telling = np.count_nonzero(np.maximum(np.abs(expected.z), np.abs(z)) > 3)
    if len(wrong) > max(_MOST_CONTRADICTING * telling, 5):
        reason = f"The LD does not fit: {len(wrong):,} variants contradict their neighbours."
        return without_ld(found, Notice(MISFIT, reason), locus)
    found.status[wrong] = "contradicts its neighbours"
    if not len(members := found.members):
        return found
    found.factor = _rows(factor, np.flatnonzero(found.status[used] == "candidate"))
    if partial := int((shares[members] < 1).sum()):
        found.z[members] = completed(found.z[members], found.factor, shares[members])
        found.scales[members] *= np.sqrt(shares[members])
        found.notices.append(
            f"{shown_by or 'The sample sizes'} show that only part of the study has "
            f"{counted(partial, 'variant')}. Their z-scores were completed from their neighbours."
        )
    polygenic = polygenic_excess(found.z[members], places_of(locus.table)[members])
    worth = worth_of(found.z[members], found.factor, panel, polygenic)
    lead = members[np.abs(found.z[members]).argmax()]
    found.nu = min(worth.nu, most_nu, max(_PER_CARRIER * carriers(locus, people_of(locus))[lead], panel / 8))
    if worth.explained and worth.scatter - 1 > max(worth.explained / min(_LEAST_NU, panel / 20), 0.3):
        reason = "The LD does not fit: the z-scores scatter far beyond what it predicts."
        return without_ld(found, Notice(MISFIT, reason), locus)
    if are_too_alike(z, expected, worth.scatter):
        reason = "The LD does not fit: it is too weak for z-scores that are so like their neighbours'."
        return without_ld(found, Notice(MISFIT, reason), locus)
    found.stray, second = stray_variances(z, expected, min(panel, MODEST_PANEL))
    found.is_foreign = foreign = is_foreign(locus.table.iloc[members], worth, second, people_of(locus))
    has_stray = found.stray > STRAYING
    found.nu = min(found.nu, worth.nu / ((DISTRUST if foreign else 1) * (_ONE_STRAY if has_stray else 1)))
    found.trusted_by_others = min(found.nu, worth.nu / (DISTRUST if worth.is_poor or has_stray else 1))
    _tell_of_contradictions(locus, found, z, expected, wrong)
    found.ld_fit = _in_words(panel, found, worth.is_poor, len(wrong)) + _FOREIGN * foreign
    return found


def _as_adjusted(
    locus: Locus, found: Evidence, used: np.ndarray, z: np.ndarray, factor: np.ndarray, panel: float
) -> np.ndarray:
    """The factor without as much of the panel's ancestry as the z-scores ask for."""
    if locus.panel is None:  # a matrix shows only what the locus itself does
        directions = components_of(factor, people_of(locus))
        found.components = count = components_to_remove(z, factor, factor @ directions, panel)
        return projected_off(factor, directions[:, :count]) if count else factor
    found.components = count = components_to_remove(z, factor, loadings_of(locus)[used], panel)
    return _rows(factor_of(locus, count), used) if count else factor


def _tell_of_contradictions(
    locus: Locus, found: Evidence, z: np.ndarray, expected: Expected, wrong: np.ndarray
) -> None:
    if not len(wrong):
        return
    text = (
        f"Set aside {counted(len(wrong), 'variant')} whose z contradicts the neighbours', as it would if the "
        f"alleles were swapped: {listing(locus.table['variant'].iloc[wrong])}. Check their alleles in both "
        "files."
    )
    apart = expected.contradicts & (expected.left > _UNTAGGED)
    if (np.abs(z - expected.z)[apart] > STRONG * expected.left[apart] ** 0.5).any():
        found.warnings.append(f"{text} If those are right, one may be a signal that the sets lack.")
    else:
        (found.warnings if np.abs(found.z[wrong]).max() > STRONG else found.notices).append(text)


def without_ld(found: Evidence, reason: str, locus: Locus) -> Evidence:
    """Undoes all that rested on the LD."""
    found.factor, found.ld_fit, found.components, found.is_foreign = None, reason, 0, False
    found.nu = found.trusted_by_others = math.inf
    found.z, found.scales = locus.table["z"].to_numpy(float, copy=True), np.ones(len(locus.table))
    found.status[found.status == "contradicts its neighbours"] = "candidate"
    cure = "Give signed correlations from people of the study's ancestry, for the same alleles."
    if getattr(reason, "code", "") == NO_LD:
        cure = "To look for several, give --reference or --ld."
    found.warnings.append(f"{reason} So {_ONE_SIGNAL} {cure}")
    return found


def _in_words(panel: float, found: Evidence, is_poor: bool, contradicting: int) -> str:
    but = f", apart from {counted(contradicting, 'variant')}" if contradicting else ""
    text = (
        f"The LD fits only as well as a panel of {found.nu:,.0f} people would{but}, and the fit allows for "
        "that."
    )
    if not is_poor and found.nu > panel / 4:
        text = (
            f"The LD fits the z-scores about as well as a panel of {panel:,.0f} people can{but}. To be safe, "
            f"it was counted as {found.nu:,.0f}."
        )
    if found.components:
        text += (
            f" It fits best with {counted(found.components, 'principal component')} of the panel regressed "
            "out, as for a study that was adjusted for ancestry."
        )
    return text
