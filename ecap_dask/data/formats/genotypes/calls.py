"""The GT and DS fields of a record that htslib has parsed, from VCF or BCF, as counts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ecap_dask.data.formats.genotypes.records import (
    MIXED,
    ROUNDING,
    common_ploidy,
    count_alleles,
    dosage_counts,
    unsure_ploidy,
)
from ecap_dask.data.io.locations import require
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.data.variants.chromosomes import may_be_haploid
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted


class BadRecord(Exception):
    """What is wrong with a record. The reader adds where it is."""


def htslib(label: str) -> ModuleType:
    cyvcf2 = require("cyvcf2", "genotypes", label)
    cyvcf2.cyvcf2.set_htslib_log_level(0)  # or it prints, for each record, what the error below says once
    return cyvcf2


class Calls:
    """Reads GT, or DS where a record has no GT. With the ``field`` DS, it is the other way round."""

    def __init__(self, label: str, samples: Sequence[str], field: str) -> None:
        self._label, self._samples, self.field = label, samples, field
        self.seen: Counter[str] = Counter()

    def counts(self, record: Any, chromosome: str, n_others: int) -> tuple[np.ndarray, int]:
        """Shape (1, samples), and the variant's ploidy. It has ``n_others`` ALT alleles."""
        keys = record.FORMAT
        calls = record.genotype.array()[:, :-1] if "GT" in keys else None  # the last column is the phase
        self.seen["DS"] += "DS" in keys
        if calls is not None and calls.max() > n_others:
            sample = self._samples[int(calls.max(axis=1).argmax())]
            raise BadRecord(f"sample {sample!r} has allele {calls.max()}, but ALT lists {n_others}")
        if calls is not None and not (self.field == "DS" and "DS" in keys):
            self.seen["both"] += "DS" in keys
            self.seen["called"] += self.field == "DS"
            counts, ploidy = count_alleles(calls)
            return counts[None], common_ploidy(ploidy)
        if "DS" in keys and self.field != "GT":
            self.seen["unsure"] += calls is None and may_be_haploid(chromosome)
            return self._dosages(record, calls, n_others, chromosome)
        self.seen["neither"] += 1
        return np.full((1, len(self._samples)), MISSING_INT8, INT8), 2

    def _dosages(
        self, record: Any, calls: np.ndarray | None, n_others: int, chromosome: str
    ) -> tuple[np.ndarray, int]:
        values = self._field_values(record)
        if values.shape[1] > max(n_others, 1):
            raise BadRecord(f"DS has {values.shape[1]} values for a sample, but ALT lists {n_others}")
        if (coded := values == -1).any():  # as `bcftools +dosage` writes a missing call
            values = np.where(coded, np.nan, values)
            self.seen["coded"] += int(coded.sum())
        dosages = values[:, 0] if values.shape[1] == 1 else values[:, 0] + np.nansum(values[:, 1:], axis=1)
        if (wrong := (dosages < -ROUNDING) | np.isinf(dosages)).any():
            at = int(wrong.argmax())
            raise BadRecord(
                f"sample {self._samples[at]!r} has the dosage {dosages[at]:g} (a missing one is written '.')"
            )
        ploidy = 2
        if calls is not None:
            ploidy, gaps = common_ploidy(count_alleles(calls)[1]), np.isnan(dosages).sum()
            dosages = dosage_counts(dosages[None], calls[None], np.array([may_be_haploid(chromosome)]))[0]
            self.seen["called"] += bool(np.isnan(dosages).sum() < gaps)
        return dosages[None], MIXED if (dosages > ploidy + ROUNDING).any() else ploidy

    def _field_values(self, record: Any) -> np.ndarray:
        """DS, shape (samples, values), with NaN for missing values and padding."""
        with np.errstate(invalid="ignore"):  # htslib's NaN is of the signalling kind
            return record.format("DS", float) + np.float32(0)

    def notices(self, n_records: int) -> list[str]:
        label, seen, wanted = self._label, self.seen, self.field or "GT or DS"
        if n_records and (seen["neither"] == n_records or (self.field == "DS" and not seen["DS"])):
            raise EcapError(
                f"{label} has no {wanted} field. Others, such as GP and PL, are not read. "
                "Convert them to dosages first, as `plink2 --vcf FILE dosage=GP --make-pgen` does."
            )
        notices = []
        if seen["neither"]:
            notices.append(
                f"{label}: {counted(seen['neither'], 'variant')} without {wanted} are all missing."
            )
        if seen["called"]:
            notices.append(
                f"{label}: in {counted(seen['called'], 'variant')}, cells without DS took their GT."
            )
        if seen["coded"]:
            notices.append(f"{label}: read {counted(seen['coded'], 'dosage')} of -1 as missing.")
        if seen["both"] and not self.field:
            notices.append(
                f"{label}: read the calls (GT). For the dosages, write '#DS' after the file's name."
            )
        return notices + unsure_ploidy(label, seen["unsure"])
