"""Finding each row of the statistics among the LD's variants, and which way round its alleles are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource
from ecap_dask.data.gwas.variants import LdVariants
from ecap_dask.data.variants.matching import match_variants
from ecap_dask.data.variants.places import NOWHERE
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted


@dataclass
class LdMatches:
    """An entry for each row of the statistics."""

    at: np.ndarray
    """Its variant of the LD, or -1."""
    swapped: np.ndarray
    """Whether the LD counts its other allele."""
    other_strand: np.ndarray
    unlike: np.ndarray
    """Whether the LD has its id or its position, but with other alleles."""
    nearby: int = 0
    """How many variants the LD has over the same stretch."""

    @classmethod
    def plain(cls, at: np.ndarray) -> LdMatches:
        return cls(at, *np.zeros((3, len(at)), dtype=bool))


def match(table: pd.DataFrame, source: LdSource, label: str) -> LdMatches:
    variants = source.variants
    if variants.names is None:
        return LdMatches.plain(_by_order(table, source, label))
    has_alleles = table["effect_allele"].notna().any()
    if variants.has_alleles and not has_alleles and not (source.matrix and source.matrix.in_step_with_z):
        raise EcapError(
            f"{label} does not say which allele its effects are for, so they cannot be lined up with "
            f"{source.label}. Name that column with --column effect_allele=NAME, or add it."
        )
    keys = variants.keys_for(table) if variants.has_positions else np.full(len(table), NOWHERE)
    near = variants.between(keys)
    named = _named(table, variants, near, everywhere=bool((keys == NOWHERE).any()))
    if variants.has_positions:
        _require_one_build(table, keys, named, source, label)
        # An id leads to a position, where the alleles may pick another variant of that id.
        if (unplaced := (keys == NOWHERE) & (named >= 0)).any():
            keys = np.where(unplaced, variants.keys[named], keys)
            near = variants.between(keys)
    if not (variants.has_alleles and has_alleles):
        return LdMatches.plain(named)
    here = near[np.isin(variants.keys[near], keys)] if len(near) else near
    found = _with_alleles(table, keys, named, np.union1d(here, named[named >= 0]), variants)
    found.nearby = len(near)
    return found


def _by_order(table: pd.DataFrame, source: LdSource, label: str) -> np.ndarray:
    count, tested = source.variants.count, table["z"].notna().to_numpy()
    if count == table.attrs.get("rows"):
        return table.index.to_numpy().copy()
    if count == len(table):
        return np.arange(count)
    if count == tested.sum():
        return np.where(tested, np.cumsum(tested) - 1, -1)
    raise EcapError(
        f"{source.label} has {counted(count, 'variant')} and no ids, but {label} has {len(table):,}. Give "
        "both the same variants in the same order, or name the LD's: in a header, or in a .bim, .vars or "
        ".snplist file of the same name."
    )


def _named(table: pd.DataFrame, variants: LdVariants, near: np.ndarray, everywhere: bool) -> np.ndarray:
    """Indexing every id of a genome takes much memory, so those nearby are tried first."""
    assert variants.names is not None
    names = table["variant"].to_numpy(object)
    if len(near) and not everywhere:
        found = pd.Index(variants.names[near], dtype=object).get_indexer(names)
        if (found >= 0).mean() >= 0.5 or np.isin(variants.keys_for(table), variants.keys[near]).mean() >= 0.5:
            return np.where(found >= 0, near[found], -1)
    return variants.named(names)


def _require_one_build(
    table: pd.DataFrame, keys: np.ndarray, named: np.ndarray, source: LdSource, label: str
) -> None:
    placed = (table["position"].notna() & table["chromosome"].notna()).to_numpy()
    both = np.flatnonzero(placed & (named >= 0) & (source.variants.keys[named] != NOWHERE))
    moved = both[keys[both] != source.variants.keys[named[both]]]
    if 2 * len(moved) > len(both):
        row, (chromosomes, positions) = table.iloc[moved[0]], source.variants.places(named[moved[:1]])
        raise EcapError(
            f"{label} and {source.label} seem to be of different genome builds: {len(moved):,} of the "
            f"{counted(len(both), 'variant')} with the same id lie elsewhere, such as "
            f"{quoted(row['variant'])}, at {row['chromosome']}:{row['position']:.0f} and at "
            f"{chromosomes[0]}:{positions[0]:.0f}. Lift one over, or match by id alone with --column "
            "position= and no name."
        )


def _with_alleles(
    table: pd.DataFrame, keys: np.ndarray, named: np.ndarray, candidates: np.ndarray, variants: LdVariants
) -> LdMatches:
    found = LdMatches.plain(np.full(len(table), -1))
    if not len(candidates):
        return found
    assert variants.names is not None
    own_keys = variants.keys[candidates] if variants.has_positions else np.full(len(candidates), NOWHERE)
    theirs = _described(variants.names[candidates], own_keys, *variants.alleles(candidates))
    effect, other = (table[side].to_numpy(object) for side in ("effect_allele", "other_allele"))
    effect, other = _indels_spelt_out(effect, other, keys, named, candidates, variants)
    ours = _described(table["variant"].to_numpy(object), keys, effect, other)
    rows = np.flatnonzero([isinstance(allele, str) and "," not in allele for allele in effect])
    namesakes = np.where(named >= 0, np.searchsorted(candidates, named), -1)
    matched = match_variants(ours, theirs, rows, namesakes[rows], either_strand=True)
    found.at[rows] = np.where(matched.at >= 0, candidates[matched.at], -1)
    found.swapped[rows], found.other_strand[rows] = matched.swapped, matched.other_strand
    found.at[mirrored := _other_indels(table, found, variants)], found.swapped[mirrored] = -1, False
    found.unlike = (found.at < 0) & ((named >= 0) | ((keys != NOWHERE) & np.isin(keys, own_keys)))
    return found


def _indels_spelt_out(
    effect: np.ndarray,
    other: np.ndarray,
    keys: np.ndarray,
    named: np.ndarray,
    candidates: np.ndarray,
    variants: LdVariants,
) -> tuple[np.ndarray, np.ndarray]:
    """I stands for the longer allele of the LD's indel and D for the shorter, and R for whichever is left."""
    pairs = pd.Series(effect, dtype=object).fillna("") + "/" + pd.Series(other, dtype=object).fillna("")
    if not len(rows := np.flatnonzero(pairs.isin(["I/D", "D/I", "I/R", "R/I", "D/R", "R/D"]))):
        return effect, other
    effect, other, alleles = effect.copy(), other.copy(), np.transpose(variants.alleles(candidates))
    indels = np.array([len(one) != len(two) for one, two in alleles], bool)
    places = variants.keys[candidates] if variants.has_positions else np.full(len(candidates), NOWHERE)
    for row in rows:
        own = indels & (candidates == named[row])
        own = own if own.any() else indels & (places == keys[row]) & (places != NOWHERE)
        if own.sum() == 1:
            is_longer = effect[row] == "I" or other[row] == "D"
            effect[row], other[row] = sorted(alleles[own][0], key=len, reverse=is_longer)
    return effect, other


def _other_indels(table: pd.DataFrame, found: LdMatches, variants: LdVariants) -> np.ndarray:
    """The rows where an insertion, C to CT, was matched with the deletion at its place, CT to C.

    They have different rs numbers; or other ids, in files whose single bases are never swapped.
    """
    assert variants.names is not None
    rows = np.flatnonzero(found.at >= 0)
    one, other = (
        pd.Series(side, dtype=object).str.len().to_numpy() for side in variants.alleles(found.at[rows])
    )
    ours, theirs = (
        pd.Series(names, dtype=str)
        for names in (table["variant"].to_numpy()[rows], variants.names[found.at[rows]])
    )
    bases = found.swapped[rows[one == other]]
    by_reference = len(bases) >= 20 and (bases.all() or not bases.any())
    both_numbered = (ours.str.fullmatch(r"rs\d+") & theirs.str.fullmatch(r"rs\d+")).to_numpy(bool)
    against = found.swapped[rows] != (len(bases) > 0 and bases.all())
    return rows[(one != other) & against & (ours != theirs).to_numpy(bool) & (by_reference | both_numbered)]


def _described(names: np.ndarray, keys: np.ndarray, counted: np.ndarray, other: np.ndarray) -> pd.DataFrame:
    """A key serves for a position, since it tells chromosomes apart."""
    table = pd.DataFrame({"feature": names, "counted_allele": counted, "other_allele": other}).fillna(".")
    return table.assign(chromosome="1", position=np.maximum(keys, 0))


def require_overlap(table: pd.DataFrame, found: LdMatches, source: LdSource, label: str) -> None:
    """A sparse panel is allowed, if the statistics have most of what it has."""
    tested = table["z"].notna().to_numpy()
    total, common = int(tested.sum()), int((tested & (found.at >= 0)).sum())
    if common >= 0.3 * total or common >= max(0.1 * total, 0.5 * found.nearby if found.nearby else total):
        return
    variants, chromosomes = source.variants, table["chromosome"].dropna().unique()
    assert variants.names is not None
    ids = f"The ids are like {listing(table['variant'][:2])} and {listing(variants.names[:2])}."
    if found.unlike.sum() > total / 3:
        cause = "The alleles differ for most. Check the columns of alleles, and that both use letters."
    elif not (variants.has_positions and len(chromosomes)):
        cause = f"One has no positions, so they are matched by id. {ids} Give both the same kind of id."
        if 2 * common >= variants.count:
            cause = f"The LD has only {counted(variants.count, 'variant')}. Give LD that covers the rest."
    elif all(variants.chromosomes.find(name) == NOWHERE for name in chromosomes):
        cause = (
            f"The LD has the chromosomes {listing(variants.chromosomes.names)}, and not "
            f"{listing(chromosomes)}. Give LD that covers this region."
        )
    elif common >= 0.5 * found.nearby:
        cause = (
            f"The LD has {counted(found.nearby, 'variant')} in this region. Give a denser panel that covers "
            "it, on the same genome build; or give the --region that it covers."
        )
    else:
        cause = f"Their positions differ, as on different genome builds: lift one over. {ids}"
    raise EcapError(
        f"Only {common:,} of the {counted(total, 'variant')} of {label} are in {source.label}. {cause}"
    )
