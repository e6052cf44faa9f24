"""BGEN 1.1 to 1.3, with its .sample file, as expected counts of the alleles after the first."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.genotypes.filesets import bgen_files
from ecap_dask.data.formats.genotypes.records import UNORDERED, Records, common_ploidy
from ecap_dask.data.formats.genotypes.samples import oxford_samples
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io.files import is_readable, local_copy
from ecap_dask.data.io.locations import require, shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_FAULTS = (ValueError, RuntimeError, IndexError, OSError, MemoryError, OverflowError)


def read_bgen(location: str, hints: Hints) -> Matrix:
    location, side = bgen_files(location)
    label, records = shown(location), None
    bgen = require("bgen", "genotypes", label)
    with local_copy(location, hints.folder) as path, _root_logger_untouched():
        try:
            with bgen.BgenReader(path, delay_parsing=True) as file:
                samples, notices = _samples(file, label, side)
                records = Records(label, samples, file.header.nsamples, hints.folder)
                for variant in file:
                    counts, ploidy = _counts(variant)
                    name = variant.varid if variant.rsid in ("", ".") else variant.rsid
                    first, *others = variant.alleles
                    records.describe(name, variant.chrom, variant.pos, first, ",".join(others))
                    records.add(counts[None], ploidy)
                if len(records) != file.header.nvariants:
                    raise ValueError(f"its header lists {counted(file.header.nvariants, 'variant')}")
        except EcapError:
            raise
        except _FAULTS as error:
            place = "its header" if records is None else f"variant {len(records) + 1:,}"
            raise EcapError(
                f"{label} is truncated or damaged at {place} ({error}). Copy it again."
            ) from error
    records.notices += notices
    matrix = records.matrix()
    table = matrix.annotations
    # The reference tells an insertion from a deletion. As annotation, the doubt outlives a conversion.
    if (table["counted_allele"].str.len() != table["other_allele"].str.len()).any():
        table[UNORDERED] = 1
    return matrix


@contextmanager
def _root_logger_untouched() -> Iterator[None]:
    """The library calls ``logging.debug``, which gives a root logger without handlers one that prints."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def _samples(file: Any, label: str, side: str) -> tuple[Axis, list[str]]:
    """Those of the .sample file, which has more to say of them; else those that the BGEN names."""
    own = text_array(file.samples) if file.header.has_sample_ids else None
    if not is_readable(side):
        lacking = f"{label} names no samples. To match them by id, save their list as {shown(side)}."
        return Axis(own), [lacking] if own is None else []
    listed = oxford_samples(side)
    assert listed.ids is not None
    if len(listed.ids) != file.header.nsamples:
        raise EcapError(
            f"{label} has {counted(file.header.nsamples, 'sample')}, but {shown(side)} lists "
            f"{len(listed.ids):,}. One is truncated, or the two do not belong together."
        )
    if own is not None:
        _require_one_order(own, listed, label, shown(side))
    return listed, []


def _require_one_order(own: np.ndarray, listed: Axis, label: str, side: str) -> None:
    """A .sample file may rename the samples, but one that was sorted would give each another's genotypes."""
    table = pd.DataFrame() if listed.table is None else listed.table
    spellings: list[Any] = [listed.ids, SampleIds.in_families(table.get("FID"), table["IID"]).joined or ()]
    if any(list(ids) == list(own) for ids in spellings):
        return
    if any(sorted(ids) == sorted(own) for ids in spellings):
        raise EcapError(
            f"{side} lists the samples of {label} in another order than that file does. "
            "Put it in the same order, or remove it."
        )


def _counts(variant: Any) -> tuple[np.ndarray, int]:
    """Shape (samples,) with NaN, and the variant's ploidy."""
    ploidy, n_alleles = variant.ploidy, len(variant.alleles)
    if n_alleles == 2 and ploidy.max() <= 2 and variant.layout == 2:
        counts = variant.alt_dosage
    else:
        counts = _expected(variant.probabilities, ploidy, n_alleles, variant.is_phased)
    counts[ploidy == 0] = np.nan
    return np.where(ploidy == 1, 2 * counts, counts), common_ploidy(ploidy * ~np.isnan(counts))


def _expected(probabilities: np.ndarray, ploidy: np.ndarray, n_alleles: int, phased: bool) -> np.ndarray:
    """A row of ``probabilities`` is of a sample's genotypes or, if phased, of its haplotypes' alleles."""
    counts = np.full(len(ploidy), np.nan, np.float32)
    for z in np.unique(ploidy[ploidy > 0]).tolist():
        if phased:
            weights = np.tile(np.arange(n_alleles) > 0, z)
        else:
            if comb(z + n_alleles - 1, z) > probabilities.shape[1]:
                raise ValueError("too few probabilities")
            weights = _others_by_genotype(z, n_alleles)
        rows = probabilities[ploidy == z, : len(weights)].astype(np.float64)
        totals = rows.sum(axis=1) / (z if phased else 1)
        # In BGEN 1.1 they need not add up to 1, and three zeros are a missing call.
        counts[ploidy == z] = rows @ weights / np.where(totals > 0, totals, np.nan)
    return counts


def _others_by_genotype(ploidy: int, n_alleles: int) -> np.ndarray:
    """How many alleles other than the first each genotype has, in the format's order: AA AB BB AC BC CC."""
    orders = [np.zeros(1) for _ in range(ploidy + 1)]  # by ploidy, among the alleles so far
    for _ in range(n_alleles - 1):
        orders = [np.concatenate([orders[z - k] + k for k in range(z + 1)]) for z in range(ploidy + 1)]
    return orders[ploidy]
