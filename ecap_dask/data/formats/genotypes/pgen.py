"""PLINK 2 filesets, through pgenlib: counts of ALT, or dosages where the .pgen has them."""

from __future__ import annotations

import os
from contextlib import closing
from typing import Any

import numpy as np

from ecap_dask.data.formats.genotypes.filesets import pgen_files
from ecap_dask.data.formats.genotypes.records import Records
from ecap_dask.data.formats.genotypes.samples import psam_samples
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.files import local_copy
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.locations import absolute, is_url, require, shown
from ecap_dask.data.io.named_layout import fixed_layout, plink_header
from ecap_dask.data.matrix import SLAB_BYTES, Matrix
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

_MISSING = -9
_PVAR_COLUMNS = {"id": "ID", "chromosome": "#CHROM", "position": "POS", "REF": "REF", "ALT": "ALT"}


def read_pgen(location: str, hints: Hints) -> Matrix:
    pgen, pvar, psam = pgen_files(location)
    label = shown(pgen)
    pgenlib = require("pgenlib", "genotypes", label)
    for file in (pgen, pvar, psam):
        if not (is_url(file) or os.path.isfile(absolute(file))):
            raise EcapError(
                f"{file}: no such file. A PLINK 2 fileset needs its .pgen, .pvar and .psam side by side."
            )
    samples = psam_samples(psam, hints.na_values)
    assert samples.ids is not None
    records = Records(label, samples, len(samples.ids), hints.folder)
    offsets = _describe(pvar, records)
    with local_copy(pgen, hints.folder) as path:
        try:
            file = pgenlib.PgenReader(os.fsencode(path), records.n_samples, len(records), None, offsets)
        except (RuntimeError, MemoryError, AssertionError) as error:
            raise EcapError(
                f"{label} does not hold the {counted(records.n_samples, 'sample')} of {shown(psam)} and the "
                f"{counted(len(records), 'variant')} of {shown(pvar)} ({_reason(error)}). "
                "One is truncated or damaged, or the three files do not belong together."
            ) from error
        with closing(file):
            _read(file, records)
    return records.matrix()


def _describe(pvar: str, records: Records) -> np.ndarray | None:
    """Add the variants. Gives where each one's alleles start, shape (variants + 1,), unless all have two."""
    source = TextFile(pvar, quoted_breaks=False)
    number, header = plink_header(source, ["#CHROM"])
    table = fixed_layout(source, skip=number, ragged=True)
    # Without a header it is a .bim, whose column of centimorgans may be left out.
    names = [*map(str.upper, header)] or ["#CHROM", "ID", *["CM"] * (table.width > 5), "POS", "ALT", "REF"]
    if not set(_PVAR_COLUMNS.values()) <= set(names[: table.width]):
        raise EcapError(
            f"{table.label} does not give each variant's CHROM, POS, ID, REF and ALT. Copy it again."
        )
    n_alleles = [0]
    for rows in table.batches({role: names.index(name) for role, name in _PVAR_COLUMNS.items()}):
        columns = {role: rows.cells(role) for role in _PVAR_COLUMNS}
        for role, cells in columns.items():
            rows.refuse(
                cells == "", role, "is missing. Mend the line, or copy the file again if it is truncated."
            )
        columns["position"] = rows.positions("position").tolist()
        for variant in zip(*columns.values(), strict=True):
            records.describe(*variant)
        n_alleles += [2 + alleles.count(",") for alleles in columns["ALT"]]
    return np.cumsum(n_alleles, dtype=np.uintp) if max(n_alleles) > 2 else None


def _read(file: Any, records: Records) -> None:
    n, p = records.n_samples, len(records)
    step = max(SLAB_BYTES // 32 // n, 1)
    for start in range(0, p, step):
        stop = min(start + step, p)
        references = np.empty((stop - start, n), np.float32)
        try:
            file.read_dosages_range(start, stop, references, 0)
        except RuntimeError as error:
            raise EcapError(
                f"{records.label} is truncated or damaged among variants {start + 1:,} to {stop:,} "
                f"({_reason(error)}). Copy it again."
            ) from error
        records.add(np.where(references == _MISSING, np.float32(np.nan), 2 - references))


def _reason(error: Exception) -> str:
    """pgenlib's messages are bytes, in lines."""
    text = error.args[0] if error.args else type(error).__name__
    return " ".join((text.decode(errors="replace") if isinstance(text, bytes) else str(text)).split()).rstrip(
        "."
    )
