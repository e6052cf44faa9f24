"""GWAS-VCF, as a table whose columns are the fixed ones and the keys of one trait's FORMAT."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.gwas.tables import Block, Table, TextTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_FIXED = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_KEYS = ["ES", "SE", "LP", "AF", "EZ"]


def is_vcf(table: Table) -> bool:
    return table.titles[: len(_FIXED)] == _FIXED


class VcfTable:
    def __init__(self, table: TextTable, trait: str | None) -> None:
        self.label, self._table = table.label, table
        traits, preamble = table.titles[len(_FIXED) :], "\n".join(table.preamble)
        keys = {key for row in table.first_rows for key in row[len(_FIXED) - 1].split(":")}
        keys |= set(re.findall(r"##FORMAT=<ID=(\w+)", preamble))
        if not traits or not keys & {"ES", "EZ"}:
            raise EcapError(
                f"{self.label} is a VCF with no effects (ES), so no GWAS-VCF. Genotypes go in --reference."
            )
        if trait not in traits and (trait or len(traits) > 1):
            raise EcapError(f"{self.label} has the traits {listing(traits)}. Choose one with --trait.")
        trait = trait or traits[0]
        self._column = table.titles.index(trait, len(_FIXED))
        self.titles = [*_FIXED, *_KEYS, "NS" if "NS" in keys and "SS" not in keys else "SS"]
        sample = re.search(rf"##SAMPLE=<ID={re.escape(trait)},.*", preamble)
        totals = re.findall(r"Total(?:Cases|Controls)=(\d+)", sample[0]) if sample else []
        self.n = float(sum(map(int, totals))) or None

    def blocks(self, roles: Mapping[str, int]) -> Iterator[Block]:
        fixed = {role: j for role, j in roles.items() if j < len(_FIXED)}
        for block in self._table.blocks(fixed | {"keys": len(_FIXED) - 1, "values": self._column}):
            keyed = {role: _field(block, self.titles[j]) for role, j in roles.items() if role not in fixed}
            yield Block({role: block.columns[role] for role in fixed} | keyed, block.place)


def _field(block: Block, key: str) -> pa.Array:
    """FORMAT may change from row to row. A value for each of several ALT alleles counts as missing."""
    formats, found = block.columns["keys"], pa.nulls(len(block), pa.string())
    places: dict[int, list[str]] = {}
    for form in filter(None, formats.unique().to_pylist()):
        if key in (keys := form.split(":")):
            places.setdefault(keys.index(key), []).append(form)
    for place, forms in places.items():
        cells = pc.extract_regex(block.columns["values"], f"^(?:[^:]*:){{{place}}}(?P<cell>[^:,]+)(?::|$)")
        found = pc.if_else(pc.is_in(formats, pa.array(forms)), pc.struct_field(cells, 0), found)
    return pc.if_else(pc.equal(found, "."), None, found)
