"""BCF, the binary form of VCF, through htslib."""

from __future__ import annotations

import gzip
import zlib
from contextlib import closing
from typing import Any

import numpy as np

from ecap_dask.data.formats.genotypes.calls import BadRecord, Calls, htslib
from ecap_dask.data.formats.genotypes.records import Records
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.files import local_copy, open_binary
from ecap_dask.data.io.lines import require_whole_bgzip
from ecap_dask.data.io.locations import shown
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError

_LOWEST_INTEGER = np.iinfo(np.int32).min + 8
"""Those below it stand for missing values and padding."""


def read_bcf(location: str, field: str, hints: Hints) -> Matrix:
    """``field`` is GT, DS, or empty for whichever a record has."""
    label = shown(location)
    cyvcf2 = htslib(label)
    with local_copy(location, hints.folder) as path:
        with open_binary(path) as opened:
            require_whole_bgzip(opened, label)
        try:
            file = cyvcf2.VCF(path)
            samples = list(file.samples)
        except Exception as error:  # cyvcf2 raises nothing more specific
            raise EcapError(f"{label}: its header is truncated or damaged. Copy it again.") from error
        with closing(file):
            _require_as_many(path, len(samples), label)
            records = Records(label, Axis(text_array(samples)), len(samples), hints.folder)
            calls = _TypedCalls(label, samples, field)
            _read(file, calls, records)
    records.notices += calls.notices(len(records))
    return records.matrix()


def _require_as_many(path: str, n_samples: int, label: str) -> None:
    """htslib gives as many samples as the header names, even if the records hold more."""
    with open(path, "rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            file.seek(9 + int.from_bytes(file.read(9)[5:], "little") + 28)  # in the first record
            field = file.read(3)
        except (EOFError, OSError, zlib.error):
            return  # htslib will stop there too
    if len(field) == 3 and (found := int.from_bytes(field, "little")) != n_samples:
        raise EcapError(
            f"{label}: its header names {n_samples:,} samples, but its records hold {found:,}. Make it again."
        )


def _read(file: Any, calls: Calls, records: Records) -> None:
    done = 0
    try:
        for record in file:
            others = record.ALT
            counts, ploidy = calls.counts(record, record.CHROM, len(others))
            records.describe(record.ID or ".", record.CHROM, record.POS, record.REF, ",".join(others))
            records.add(counts, ploidy)
            done += 1
    except EcapError:
        raise
    except Exception as error:
        reason = error if isinstance(error, BadRecord) else "it is truncated or damaged"
        raise EcapError(f"{records.label}, record {done + 1:,}: {reason}. Copy or make it again.") from error


class _TypedCalls(Calls):
    """In BCF, DS has the type that the header gives it."""

    def _field_values(self, record: Any) -> np.ndarray:
        values = record.format("DS")
        if values.dtype.kind == "i":
            return np.where(values < _LOWEST_INTEGER, np.nan, values)
        if values.dtype.kind != "f":
            raise BadRecord("the header does not declare DS as a number")
        return super()._field_values(record)
