"""Two studies, from their signals to a row for each pair that overlaps."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecap_dask.colocalisation import hypotheses
from ecap_dask.colocalisation.matching import shared_variants
from ecap_dask.colocalisation.pairing import NEAR, overlapping
from ecap_dask.colocalisation.priors import Priors
from ecap_dask.colocalisation.setless import NO_SET
from ecap_dask.colocalisation.studies import Signal, Study
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.messages import counted, quoted

TOO_FEW = "too few variants"
HYPOTHESES = ["h0", "h1", "h2", "h3", "h4"]
COLUMNS = [
    *("trait_a", "credible_set_a", "lead_a", "trait_b", "credible_set_b", "lead_b", "verdict", *HYPOTHESES),
    *("p12_to_change", "variant", "variant_probability", "chromosome", "position", "effect_allele"),
    *("z_a", "z_b", "direction", "variants", "kept_a", "kept_b", "caution"),
]
_LEAST_VARIANTS, _LEAST_KEPT, _LEAST_Z = 20, 0.5, 2.0
_LEAST_SHOWN = 0.5  # of a signal's largest log Bayes factor
_CLEAR_FREQUENCY = 0.1  # how far from a half a frequency must lie to show which allele it is of
_PAIRS_AT_ONCE = 64


class Pair(NamedTuple):
    """The tables have the shared variants in one order."""

    signals: tuple[Signal, Signal]
    first: pd.DataFrame
    second: pd.DataFrame
    signs: np.ndarray
    kept: list[float]
    """Of each signal's probability, by the shared variants."""
    is_enough: bool
    moved: bool


@dataclass(frozen=True)
class Comparison:
    studies: tuple[Study, Study]
    priors: Priors
    table: pd.DataFrame
    """The likeliest to be shared first."""
    signals: list[tuple[Signal, Signal]]
    """Those of each row."""
    notices: list[str]
    warnings: list[str]

    def leading_pairs(self, count: int) -> list[Pair]:
        return list(_lined_up(self.studies, self.signals[: min(count, self.table["h4"].count())]))


def compare(
    first: Study, second: Study, priors: Priors, open_runner: Callable[[int], AbstractContextManager[Runner]]
) -> Comparison:
    """``open_runner`` is given the number of pairs, and is not called for a few."""
    studies, signals = (first, second), overlapping(first.signals, second.signals)
    parts = [signals[start : start + _PAIRS_AT_ONCE] for start in range(0, len(signals), _PAIRS_AT_ONCE)]
    with open_runner(len(signals)) if len(parts) > 1 else nullcontext(Runner()) as runner:
        found = runner.map("Pairs of signals", _compare, parts, shared=(studies, priors), cheap=True)
        compared = [each for part in found for each in json.loads(part["rows"].tobytes())]
    rows, moved = [row for row, _ in compared], any(own for _, own in compared)
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(HYPOTHESES, float))
    if len(table) and not table["h4"].count():
        ours, theirs = signals[0]
        raise EcapError(
            f"{first.label} and {second.label} share too few variants to compare any signals: at most "
            f"{table['variants'].max():,} around a pair. Their ids are like {quoted(ours.members[0])} and "
            f"{quoted(theirs.members[0])}. Give both the same ids, or positions on one genome build, with "
            "alleles that agree; and fit every variant of the locus, not only the significant ones, in "
            "windows that hold both signals."
        )
    table = table.sort_values("h4", ascending=False, kind="stable")
    if (table["position"].dropna() % 1 == 0).all():
        table["position"] = table["position"].astype("Int64")
    return Comparison(
        studies,
        priors,
        table.reset_index(drop=True),
        [signals[i] for i in table.index],
        _notices(studies, table),
        [*_warnings(table, moved), *_doubts(studies, signals)],
    )


def _compare(studies: tuple[Study, Study], priors: Priors, signals: list[tuple[Signal, Signal]]) -> Arrays:
    """Each pair's row, and whether its variants have moved."""
    is_plain, rows = not any(study.has_alleles for study in studies), []
    for pair in _lined_up(studies, signals):
        pair = pair._replace(signs=np.ones_like(pair.signs)) if is_plain else pair
        rows.append((_row(pair, priors, _allele_doubts(studies, pair)), pair.moved))
    return {"rows": np.frombuffer(json.dumps(rows, default=np.generic.item).encode(), np.uint8)}


def _lined_up(studies: tuple[Study, Study], signals: Sequence[tuple[Signal, Signal]]) -> Iterator[Pair]:
    for start in range(0, len(signals), _PAIRS_AT_ONCE):
        some = signals[start : start + _PAIRS_AT_ONCE]
        tables = (study.factors([own[side] for own in some]) for side, study in enumerate(studies))
        for (one, other), ours, theirs in zip(some, *tables, strict=True):
            (ours, total), (theirs, other_total) = _around(ours, one, other), _around(theirs, other, one)
            shared = shared_variants(ours, theirs)
            is_enough = len(shared.first) >= max(min(_LEAST_VARIANTS, len(ours), len(theirs)), 2)
            is_enough = is_enough and _shows(ours, shared.first) and _shows(theirs, shared.second)
            ours, theirs = ours.iloc[shared.first], theirs.iloc[shared.second]
            kept = [
                min(float(np.exp(_logs(own) - whole).sum()), 1.0)
                for own, whole in ((ours, total), (theirs, other_total))
            ]
            yield Pair((one, other), ours, theirs, shared.signs, kept, is_enough, shared.moved)


def _shows(table: pd.DataFrame, shared: np.ndarray) -> bool:
    """Whether a shared variant carries much of the signal. Otherwise a verdict would rest on noise."""
    logs = _logs(table)
    return bool(logs[shared].max() >= min(_LEAST_SHOWN * logs.max(), logs.max() - 3))


def _around(table: pd.DataFrame, signal: Signal, other: Signal) -> tuple[pd.DataFrame, float]:
    """The variants within reach of both sets, and the log sum of all the signal's factors.

    The prior is for each variant, so a whole genome's would outweigh any signal.
    """
    logs = _logs(table)
    wanted = searched = np.isfinite(logs)
    if signal.chromosome:
        reach, positions = 2 * NEAR + np.nan_to_num(other.end - other.start), table["position"].to_numpy()
        wanted = searched & (positions >= signal.start - reach) & (positions <= signal.end + reach)
        wanted[wanted] = table["chromosome"].to_numpy()[wanted] == signal.chromosome
    peak = logs[searched].max()
    return table[wanted], float(peak + np.log(np.exp(logs[searched] - peak).sum()))


def _logs(table: pd.DataFrame) -> np.ndarray:
    return table["log_bayes_factor"].to_numpy(float)


def _allele_doubts(studies: tuple[Study, Study], pair: Pair) -> list[str]:
    """Reasons why the direction could be the reverse."""
    doubts = [
        f"The direction may be reversed. In {quoted(signal.trait)}: {study.allele_doubts[signal.trait]}"
        for study, signal in zip(studies, pair.signals, strict=True)
        if signal.trait in study.allele_doubts
    ]
    ours, theirs = (table["frequency"].to_numpy(float) - 0.5 for table in (pair.first, pair.second))
    clear = (np.minimum(np.abs(ours), np.abs(theirs)) > _CLEAR_FREQUENCY) & (pair.signs != 0)
    if not doubts and (ours * theirs * pair.signs < 0)[clear].sum() > max(clear.sum() / 2, 2):
        doubts.append(
            "The direction may be reversed: the allele that is the rarer in one study is mostly the commoner "
            "in the other. Check which allele each study's effects are for."
        )
    return doubts


def _row(pair: Pair, priors: Priors, allele_doubts: list[str]) -> dict[str, Any]:
    row: dict[str, Any] = {"variants": len(pair.first)}
    cautions = list(allele_doubts)
    for side, signal, kept in zip("ab", pair.signals, pair.kept, strict=True):
        row |= {f"trait_{side}": signal.trait, f"credible_set_{side}": signal.number}
        row |= {f"lead_{side}": signal.members[0], f"kept_{side}": kept}
        if kept < _LEAST_KEPT:
            cautions.append(
                f"The other study lacks variants with {1 - kept:.0%} of the signal of {quoted(signal.trait)}."
            )
        if signal.fragile:
            cautions.append(f"The signal of {quoted(signal.trait)} is fragile.")
        if signal.lacks_ld:
            cautions.append(f"{quoted(signal.trait)} was fitted without LD, so a second signal goes unseen.")
        if signal.number == NO_SET:
            cautions.append(f"{quoted(signal.trait)} has no credible set, and was taken to have one signal.")
    row["caution"] = " ".join(cautions) or None
    if not pair.is_enough:
        return row | {"verdict": TOO_FEW}
    # A second signal, which a one-signal fit cannot see, could still be shared.
    may_differ = not any(signal.supposes_one for signal in pair.signals)
    logs = hypotheses.log_posterior(_logs(pair.first), _logs(pair.second), priors)
    row["verdict"], row["p12_to_change"] = hypotheses.verdict(logs, priors, may_differ)
    return row | dict(zip(HYPOTHESES, np.exp(logs).tolist(), strict=True)) | _likeliest(pair)


def _likeliest(pair: Pair) -> dict[str, Any]:
    """The shared variant, if there is one, and how its effects compare."""
    joint = _logs(pair.first) + _logs(pair.second)
    best = int(joint.argmax())
    ours, theirs = pair.first.iloc[best], pair.second.iloc[best]
    placed = ours if ours["position"] > 0 else theirs
    z = np.array([pair.first["z"], pair.second["z"] * pair.signs])
    # Both effects turn together at a linked variant, so one can stand in where the alleles are in doubt.
    telling, direction = np.flatnonzero(np.abs(z).min(axis=0) >= _LEAST_Z), None
    if len(telling) and joint[witness := telling[joint[telling].argmax()]] > joint[best] / 2:
        direction = "same" if z[:, witness].prod() > 0 else "opposite"
    return {
        "variant": ours["feature"],
        "variant_probability": float(1 / np.exp(joint - joint[best]).sum()),
        "chromosome": placed["chromosome"] or None,
        "position": placed["position"],
        "effect_allele": ours["allele"] or None,
        "z_a": float(z[0, best]),
        "z_b": float(z[1, best]) if pair.signs[best] else np.nan,
        "direction": direction,
    }


def _notices(studies: tuple[Study, Study], table: pd.DataFrame) -> list[str]:
    notices = [notice for study in studies for notice in study.notices]
    notices += [f"There is no significant signal in {own.label}." for own in studies if not own.signals]
    if table.empty and all(study.signals for study in studies):
        notices.append(
            f"No two sets lie within {NEAR:,} bases of each other, or share an id. If some should, check "
            "that both studies have chromosomes and positions on one genome build."
        )
    lacking = [study.label for study in studies if not study.has_alleles]
    if len(table) and len(lacking) == 2:
        notices.append(
            "Neither study names alleles, so the directions suppose that both count the same ones."
        )
    elif len(table) and lacking:
        notices.append(
            f"There are no alleles in {lacking[0]}, so the directions of the effects are not known."
        )
    return list(dict.fromkeys(notices))


def _warnings(table: pd.DataFrame, moved: bool) -> list[str]:
    warnings = []
    if moved:
        warnings.append(
            "The same ids lie at different positions, as on two genome builds. They were matched by id, but "
            "pairs of signals may have been missed. Lift one study over."
        )
    if few := int(table["verdict"].eq(TOO_FEW).sum()):
        warnings.append(
            f"Too few variants are shared to compare {counted(few, 'pair')}, or none that carries the "
            "signal. Fit both on the same variants, with windows that hold both signals."
        )
    if lost := int((table[["kept_a", "kept_b"]].min(axis=1) < _LEAST_KEPT)[table["h4"].notna()].sum()):
        warnings.append(
            f"In {counted(lost, 'pair')}, over half of a signal's probability is on variants that the other "
            "study lacks, so the verdict rests on proxies. Impute both to one panel."
        )
    return warnings


def _doubts(studies: tuple[Study, Study], signals: Sequence[tuple[Signal, Signal]]) -> Iterator[str]:
    if count := sum(one.lacks_ld or other.lacks_ld for one, other in signals):
        yield (
            f"In {counted(count, 'pair')}, a study was fitted without LD, which shows only its strongest "
            "signal. A weaker one could still be shared. Fine-map it with LD that fits."
        )
    if count := sum(
        one.trait in studies[0].allele_doubts or other.trait in studies[1].allele_doubts
        for one, other in signals
    ):
        yield f"In {counted(count, 'pair')}, the effect alleles are in doubt, and so the direction."
    first, second = (study.unnamed for study in studies)
    if signals and first and second and first != second:
        yield (
            "Neither study names its variants, so they were matched by their order, though their numbers "
            "differ. Give both ids or positions."
        )
