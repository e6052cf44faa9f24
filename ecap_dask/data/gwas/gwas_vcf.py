"""GWAS-VCF, as a table whose columns are the fixed ones and the keys of one trait's FORMAT."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.io.table import RowBatch, Table
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_FIXED = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_KEYS = ["ES", "SE", "LP", "AF", "EZ", "SI"]


def is_vcf(table: Table) -> bool:
    return (table.header or [])[: len(_FIXED)] == _FIXED


class VcfTable(Table):
    header: list[str]

    def __init__(self, table: TextTable, trait: str | None) -> None:
        self.label, self._table, self.notices = table.label, table, table.notices
        traits = (table.header or [])[len(_FIXED) :]
        preamble = "\n".join(
            line for _, line in takewhile(lambda line: line[0] < table.first_line, table.source)
        )
        keys = {key for cell in table.peek(len(_FIXED) - 1) for key in cell.split(":")}
        keys |= set(re.findall(r"##FORMAT=<ID=(\w+)", preamble))
        if not traits or not keys & {"ES", "EZ"}:
            raise EcapError(
                f"{self.label} is a VCF with no effects (ES), so no GWAS-VCF. Genotypes go in --reference."
            )
        if trait not in traits and (trait or len(traits) > 1):
            raise EcapError(f"{self.label} has the traits {listing(traits)}. Choose one with --trait.")
        trait = trait or traits[0]
        self._column = len(_FIXED) + traits.index(trait)
        self.header = [*_FIXED, *_KEYS, "NS" if "NS" in keys and "SS" not in keys else "SS"]
        self.width = len(self.header)
        sample = re.search(rf"##SAMPLE=<ID={re.escape(trait)},.*", preamble)
        totals = re.findall(r"Total(?:Cases|Controls)=(\d+)", sample[0]) if sample else []
        self.n = float(sum(map(int, totals))) or None

    def peek(self, column: int) -> list[str]:
        return next((batch.cells("").tolist() for batch in self.batches({"": column})), [])

    def batches(self, columns: Mapping[str, int], numbers: Collection[str] = ()) -> Iterator[RowBatch]:
        fixed = {role: j for role, j in columns.items() if j < len(_FIXED)}
        for batch in self._table.batches(fixed | {"keys": len(_FIXED) - 1, "values": self._column}, numbers):
            keyed = {role: _field(batch, self.header[j]) for role, j in columns.items() if role not in fixed}
            yield replace(batch, columns={role: batch.columns[role] for role in fixed} | keyed, decimal=".")


def _field(batch: RowBatch, key: str) -> pa.Array:
    """FORMAT may change from row to row. A value for each of several ALT alleles counts as missing."""
    formats, found = batch.columns["keys"], pa.nulls(len(batch), pa.string())
    places: dict[int, list[str]] = {}
    for form in filter(None, formats.unique().to_pylist()):
        if key in (keys := form.split(":")):
            places.setdefault(keys.index(key), []).append(form)
    for place, forms in places.items():
        cells = pc.extract_regex(batch.columns["values"], f"^(?:[^:]*:){{{place}}}(?P<cell>[^:,]+)(?::|$)")
        found = pc.if_else(pc.is_in(formats, pa.array(forms)), pc.struct_field(cells, 0), found)
    return pc.if_else(pc.equal(found, "."), None, found)
