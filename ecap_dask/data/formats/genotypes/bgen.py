"""BGEN 1.1 to 1.3, with its .sample file, as expected counts of the alleles after the first."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from itertools import pairwise
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.genotypes.filesets import bgen_files
from ecap_dask.data.formats.genotypes.records import UNORDERED, Records, common_ploidy
from ecap_dask.data.formats.genotypes.samples import oxford_samples
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.ids import SampleIds
from ecap_dask.data.io import parts
from ecap_dask.data.io.files import is_readable, local_copy
from ecap_dask.data.io.locations import absolute, is_url, require, shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import text_array
from ecap_dask.data.spread import Arrays, Shelf
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_MOST_PARTS = 2048
_FAULTS = (ValueError, RuntimeError, IndexError, OSError, MemoryError, OverflowError)


def read_bgen(location: str, hints: Hints) -> Matrix:
    location, side = bgen_files(location)
    label = shown(location)
    with local_copy(location, hints.folder) as path, _opened(path, label, 0) as (file, begin):
        samples, notices = _samples(file, label, side)
        records = begin(Records(label, samples, file.header.nsamples, hints.folder))
        step = max(parts.LEAST_PART * 4, os.path.getsize(path) // _MOST_PARTS)
        if hints.spread and not is_url(absolute(location)):
            (found,) = hints.spread.map("Finding variants", _find_parts, [step], path, label)
            spans = [(*one, *other) for one, other in pairwise(found["starts"].tolist())]
            for part in hints.spread.map("Reading variants", _part, spans, path, label):
                records.add_part(part, hints.spread.shelf)
        else:
            _read(file, records)
        if len(records) != file.header.nvariants:
            raise ValueError(f"its header lists {counted(file.header.nvariants, 'variant')}")
    records.notices += notices
    matrix = records.matrix()
    table = matrix.annotations
    # The reference tells an insertion from a deletion. As annotation, the doubt outlives a conversion.
    if (table["counted_allele"].str.len() != table["other_allele"].str.len()).any():
        table[UNORDERED] = 1
    return matrix


@contextmanager
def _opened(path: str, label: str, before: int) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    """The reader, and a function to be given the list of what has been read, by which a fault is placed."""
    bgen, done = require("bgen", "genotypes", label), list[Sized]()

    def begin(variants: Any) -> Any:
        done.append(variants)
        return variants

    try:
        with _root_logger_untouched(), bgen.BgenReader(path, delay_parsing=True) as file:
            yield file, begin
    except EcapError:
        raise
    except _FAULTS as error:
        place = f"variant {before + len(done[0]) + 1:,}" if done else "its header"
        raise EcapError(f"{label} is truncated or damaged at {place} ({error}). Copy it again.") from error


def _read(file: Any, records: Records) -> None:
    for variant in file:
        counts, ploidy = _counts(variant)
        name = variant.varid if variant.rsid in ("", ".") else variant.rsid
        first, *others = variant.alleles
        records.describe(name, variant.chrom, variant.pos, first, ",".join(others))
        records.add(counts[None], ploidy)


def _find_parts(shelf: Shelf, path: str, label: str, step: int) -> Arrays:
    """The number and the offset of each part's first variant, and the same for the end."""
    with _opened(path, label, 0) as (file, begin):
        ends = begin([])
        for variant in file:
            ends.append(variant.next_variant_offset)
        offsets = np.array([file.header.offset + 4, *ends], np.int64)
    firsts = np.union1d(np.unique(offsets // step, return_index=True)[1], [len(ends)])
    return {"starts": np.column_stack([firsts, offsets[firsts]])}


def _part(shelf: Shelf, path: str, label: str, span: tuple[int, int, int, int]) -> Arrays:
    """The library reads only from a file's start, so the part's bytes get a header of their own."""
    (first, start, after, stop), part = span, dict[str, np.ndarray]()
    with shelf.writing(part) as counts, tempfile.NamedTemporaryFile(dir=shelf.folder) as own:
        with open(path, "rb") as whole:
            header = bytearray(size := whole.read(4)) + whole.read(int.from_bytes(size, "little"))
            header[8:12] = (after - first).to_bytes(4, "little")
            own.write(header)
            whole.seek(start)
            own.writelines(whole.read(min(2**24, stop - at)) for at in range(start, stop, 2**24))
            own.flush()
        with _opened(own.name, label, first) as (file, begin):
            _read(file, records := begin(Records(label, Axis(), file.header.nsamples, None, counts)))
        part |= records.as_part()
    return part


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
