"""Writing a scan's folder as the fits arrive. Only a row for each trait stays in memory."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ecap_dask.errors import EcapError
from ecap_dask.messages import codes_of
from ecap_dask.pipeline.tables import versions
from ecap_dask.results.kinds import ENRICHMENT, OVERVIEW, SCAN
from ecap_dask.results.row_groups import Joined, RowGroup, encoded
from ecap_dask.results.tsv import write_table
from ecap_dask.scans import fdr
from ecap_dask.scans.digests import write_digests
from ecap_dask.scans.fits import Scanned, TraitFit
from ecap_dask.scans.rows import AS_TEXT_TOO, COUNT, NUMBER, TEXT, RowWriter, as_lines, as_table
from ecap_dask.settings import Settings

_ROWS_AT_ONCE, _PARTS_AT_ONCE, _TRAITS_AT_ONCE = 30_000, 256, 4_096
_TRAITS = {"trait": TEXT, "status": TEXT, "samples": COUNT, "variants": COUNT}
_TRAITS |= {"probability_of_any_effect": NUMBER, "lead_variant": TEXT, "lead_pip": NUMBER, "sets": COUNT}
_TRAITS |= {"log_bayes_factor": NUMBER, "local_fdr": NUMBER, "q_value": NUMBER, "significant": pa.bool_()}
_TRAITS |= {"fragile": pa.bool_(), "region": TEXT, "seed": COUNT}
_TRAITS |= {"reason": TEXT, "warnings": TEXT, "notices": TEXT, "p_value": NUMBER}
_OF_LOCI = {"ld": TEXT, "effective_ld_samples": NUMBER, "unexplained": COUNT, "allele_doubt": TEXT}


def write_scan(
    study: Scanned,
    fits: Iterable[TraitFit],
    settings: Settings,
    out: Path,
    enrichment: pd.DataFrame | None,
    learnt: list[str],
) -> None:
    """Traits that are neither among the fits nor known to be unfit get the status "not run"."""
    rows, overview = _Rows(study), study.overview()
    with SCAN.replacing(out) as aside:
        with ExitStack() as stack:
            streams = {
                name: stack.enter_context(_streaming(aside / name, schema, tsv=name in AS_TEXT_TOO))
                for name, schema in RowWriter.of(study).schemas.items()
            }
            for fit in fits:
                rows.add(fit.row)
                for part in fit.parts:
                    streams[part.table].add(part.rows, part.text)
        write_digests(aside)
        null_share, table = rows.call(study, settings.fdr), rows.columns
        with _streaming(aside / "traits", schema := pa.schema(rows.kinds), tsv=True) as traits:
            for start in range(0, len(study.names), _TRAITS_AT_ONCE):
                some = as_table([{k: v[start : start + _TRAITS_AT_ONCE] for k, v in table.items()}], schema)
                traits.add(encoded(some), as_lines(some))
        if enrichment is not None:
            with (aside / ENRICHMENT).open("wb") as file:
                write_table(enrichment, file)
        if overview is not None:
            overview.to_parquet(aside / OVERVIEW, index=False)
        summary = {
            "kind": study.kind,
            "n_traits": len(study.names),
            "statuses": dict(Counter(table["status"]).most_common()),
            "n_significant": int(table["significant"].sum()),
            "null_share": null_share,
            "seed": settings.seed,
            **study.recorded,
            "enrichment": None if enrichment is None else enrichment.to_dict("records"),
            "settings": settings,
            "learnt": learnt,
            "studies": study.studies,
            "notices": study.notices,
            "notice_codes": codes_of(study.notices),
            "warnings": study.warnings + fdr.warnings(null_share, int((table["status"] == "ok").sum())),
            "versions": versions(),
        }
        SCAN.write_summary(aside, summary)


class _Rows:
    """The table of traits by columns, in the order of the user's file."""

    def __init__(self, study: Scanned) -> None:
        names, self._remarks = study.names, study.remarks
        self._numbers = {name: number for number, name in enumerate(names)}
        self.kinds = kinds = _TRAITS | (_OF_LOCI if study.from_statistics else {})
        self.columns = {t: np.full(len(names), None if k == TEXT else np.nan) for t, k in kinds.items()}
        start = {"trait": names, "status": "not run", "samples": study.samples}
        for title, values in (start | dict.fromkeys(("variants", "sets", "fragile"), 0)).items():
            self.columns[title][:] = values
        for trait, region in study.regions.items():
            self.columns["region"][trait] = str(region)
        for trait, (status, reason) in study.unfit.items():
            self.add({"trait": names[trait], "status": status, "reason": reason})

    def add(self, row: dict[str, Any]) -> None:
        number = self._numbers[row["trait"]]
        if remark := self._remarks.get(number):
            row = row | {"notices": f"{remark} {row.get('notices', '')}".strip()}
        for title in row.keys() - {"trait"}:
            value = row[title]
            # Many traits have the same warning, and can share one copy of it.
            self.columns[title][number] = (sys.intern(value) or None) if isinstance(value, str) else value

    def call(self, study: Scanned, rate: float) -> float:
        """Fill in which traits are significant, and return the share of null ones."""
        table = self.columns
        if not (fitted := table["status"] == "ok").any():
            examples = np.unique(table["status"], return_index=True)[1]
            lines = "".join(f"\n  {table['trait'][i]}: {table['reason'][i] or 'not run'}" for i in examples)
            raise EcapError(f"None of the {len(fitted):,} {study.kind} could be fitted. For example:{lines}")
        if study.kind == "loci":  # they were chosen by their p-values, so these say nothing of a rate
            table["significant"] = fitted & (table["p_value"] <= study.recorded["threshold"])
            return np.nan
        share = fdr.null_share(p := table["p_value"][fitted])
        table["local_fdr"][fitted], table["q_value"][fitted] = fdr.local_fdr(p, share), fdr.q_values(p, share)
        table["significant"] = table["q_value"] <= rate
        return share


class _Stream:
    """A table that goes to Parquet, and perhaps to TSV, some traits at a time."""

    def __init__(self, parquet: Joined, text: IO[bytes] | None) -> None:
        self._parquet, self._text = parquet, text
        self._waiting: list[pa.RecordBatch] = []
        if text:
            write_table(pd.DataFrame(columns=parquet.schema.names), text)

    def add(self, rows: RowGroup | pa.Buffer, text: bytes) -> None:
        if self._text:
            self._text.write(text)
        if isinstance(rows, RowGroup):
            self.flush()
            return self._parquet.add(rows)
        self._waiting.append(pa.ipc.read_record_batch(rows, self._parquet.schema))
        if len(self._waiting) >= _PARTS_AT_ONCE or sum(map(len, self._waiting)) >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._parquet.add(encoded(pa.Table.from_batches(self._waiting)))
            self._waiting = []


@contextmanager
def _streaming(stem: Path, schema: pa.Schema, tsv: bool) -> Iterator[_Stream]:
    with ExitStack() as stack:
        parquet = Joined(stack.enter_context(stem.with_suffix(".parquet").open("wb")), schema)
        stream = _Stream(parquet, stack.enter_context(stem.with_suffix(".tsv").open("wb")) if tsv else None)
        yield stream
        stream.flush()
        parquet.close()
