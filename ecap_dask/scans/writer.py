"""Writing a scan's folder as the fits arrive. Only a row for each trait stays in memory."""

from __future__ import annotations

import io
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ecap_dask.atomic import replacing_files
from ecap_dask.errors import EcapError
from ecap_dask.pipeline.tables import versions
from ecap_dask.results.archive import json_bytes
from ecap_dask.results.folder import REPORT
from ecap_dask.results.tsv import write_table
from ecap_dask.scans import fdr
from ecap_dask.scans.result import FORMAT_VERSION, SUMMARY
from ecap_dask.scans.study import Study
from ecap_dask.scans.task import TraitFit
from ecap_dask.settings import Settings

_ROWS_AT_ONCE, _TRAITS_AT_ONCE = 50_000, 256
_TEXT, _NUMBER, _COUNT = pa.string(), pa.float64(), pa.int64()
_PLACE = {"chromosome": _TEXT, "position": _COUNT}
_PROBABILITIES = {"trait": _TEXT, "feature": _TEXT, "pip": _NUMBER, "coef": _NUMBER, "credible_set": _COUNT}
_SETS = {"trait": _TEXT, "credible_set": _COUNT, "feature": _TEXT, "pip": _NUMBER, "coef": _NUMBER}
_SETS |= {"probability": _NUMBER, "min_correlation": _NUMBER, "fragile": pa.bool_()}
_TRAITS = {"trait": _TEXT, "status": _TEXT, "samples": _COUNT, "variants": _COUNT}
_TRAITS |= {"probability_of_any_effect": _NUMBER, "lead_variant": _TEXT, "lead_pip": _NUMBER, "sets": _COUNT}
_TRAITS |= {"log_bayes_factor": _NUMBER, "local_fdr": _NUMBER, "q_value": _NUMBER, "significant": pa.bool_()}
_TRAITS |= {"fragile": pa.bool_(), "region": _TEXT, "seed": _COUNT}
_TRAITS |= {"reason": _TEXT, "warnings": _TEXT, "notices": _TEXT}


def write_scan(study: Study, fits: Iterable[TraitFit], settings: Settings, out: Path) -> None:
    """Traits that are neither among the fits nor known to be unfit get the status "not run"."""
    rows = _Rows(study)
    place = _PLACE if study.genome else {}
    with replacing_files(out, marker=SUMMARY, outdated=[REPORT]) as aside:
        with (
            _streaming(aside / "probabilities", _PROBABILITIES | place, tsv=False) as probabilities,
            _streaming(aside / "credible_sets", _SETS | place, tsv=True) as sets,
        ):
            for fit in fits:
                rows.add(fit.row)
                if fit.variants:
                    variants = _variants(study, fit)
                    probabilities.add(variants)
                    if fit.sets:
                        sets.add(_members(variants, np.array(fit.sets)))
        null_share, table = rows.add_fdr(settings.fdr), rows.columns
        with _streaming(aside / "traits", _TRAITS, tsv=True) as traits:
            for start in range(0, len(study.traits.names), _TRAITS_AT_ONCE):
                traits.add({name: values[start : start + _TRAITS_AT_ONCE] for name, values in table.items()})
                traits.flush()
        summary = {
            "format_version": FORMAT_VERSION,
            "n_traits": len(study.traits.names),
            "statuses": dict(Counter(table["status"]).most_common()),
            "n_significant": int(table["significant"].sum()),
            "null_share": null_share,
            "seed": settings.seed,
            **study.options.recorded,
            "settings": settings,
            "notices": study.notices,
            "versions": versions(),
        }
        (aside / SUMMARY).write_bytes(json_bytes(summary))


class _Rows:
    """The table of traits by columns, in the order of the user's file."""

    def __init__(self, study: Study) -> None:
        names, self._remarks = study.traits.names, study.traits.remarks
        self._numbers = {name: number for number, name in enumerate(names)}
        kinds = _TRAITS | {"single_effect_log_factor": _NUMBER}
        self.columns = {t: np.full(len(names), None if k == _TEXT else np.nan) for t, k in kinds.items()}
        start = {
            "trait": names,
            "status": "not run",
            "samples": study.traits.counts,
            "variants": 0,
            "sets": 0,
            "fragile": 0,
        }
        for title, values in start.items():
            self.columns[title][:] = values
        self._classes = study.traits.classes
        for trait, region in study.regions.items():
            self.columns["region"][trait] = str(region)
        for trait, (status, reason) in study.unfit.items():
            self.add({"trait": names[trait], "status": status, "reason": reason})

    def add(self, row: dict[str, Any]) -> None:
        number = self._numbers[row["trait"]]
        classes = f"{self._classes[number]}." if number in self._classes else ""
        if remark := f"{classes} {self._remarks.get(number, '')}".strip():
            row = row | {"notices": f"{remark} {row.get('notices', '')}".strip()}
        for title in row.keys() - {"trait"}:
            value = row[title]
            # Many traits have the same warning, and can share one copy of it.
            self.columns[title][number] = (sys.intern(value) or None) if isinstance(value, str) else value

    def add_fdr(self, rate: float) -> float:
        """Fill in the false discovery rates, and return the share of null traits."""
        table = self.columns
        if not (fitted := table["status"] == "ok").any():
            examples = np.unique(table["status"], return_index=True)[1]
            lines = "".join(f"\n  {table['trait'][i]}: {table['reason'][i] or 'not run'}" for i in examples)
            raise EcapError(f"None of the {len(fitted):,} traits could be fitted. For example:{lines}")
        nulls = fdr.null_count(table["single_effect_log_factor"][fitted])
        table["local_fdr"][fitted] = local = fdr.local_fdr(table["log_bayes_factor"][fitted], nulls)
        table["q_value"][fitted] = fdr.q_values(local)
        table["significant"] = table["q_value"] <= rate
        return nulls / len(local)


def _variants(study: Study, fit: TraitFit) -> dict[str, np.ndarray]:
    columns = fit.variants["column"]
    table = fit.variants | {
        "trait": np.full(len(columns), fit.row["trait"], dtype=object),
        "feature": study.template.matrix.names_of(columns),
    }
    if study.genome:
        table["chromosome"] = np.asarray(study.genome.chromosomes[columns], dtype=object)
        table["position"] = study.genome.positions[columns].round()
    return table


def _members(variants: dict[str, np.ndarray], sets: np.ndarray) -> dict[str, np.ndarray]:
    """The variants that are in a set, by set and then by probability. ``sets`` has shape (sets, 3)."""
    numbers = variants["credible_set"]
    order = np.lexsort((-variants["pip"], numbers))
    order = order[numbers[order] >= 0]
    probability, least, fragile = sets[numbers[order]].T
    members = {name: values[order] for name, values in variants.items()}
    return members | {"probability": probability, "min_correlation": least, "fragile": fragile > 0}


class _Stream:
    """A table that goes to Parquet, and perhaps to TSV, some traits at a time."""

    def __init__(self, parquet: pq.ParquetWriter, text: IO[bytes] | None) -> None:
        self._parquet, self._text = parquet, text
        self._waiting: list[dict[str, np.ndarray]] = []
        if text:
            write_table(pd.DataFrame(columns=parquet.schema.names), text)

    def add(self, columns: dict[str, np.ndarray]) -> None:
        self._waiting.append(columns)
        rows = sum(len(part["trait"]) for part in self._waiting)
        if rows >= _ROWS_AT_ONCE or len(self._waiting) >= _TRAITS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        schema = self._parquet.schema
        joined = (np.concatenate([part[name] for part in self._waiting]) for name in schema.names)
        table = pa.table([pa.array(values, from_pandas=True) for values in joined], names=schema.names).cast(
            schema
        )
        self._waiting = []
        self._parquet.write_table(table)
        if self._text:
            buffer = io.BytesIO()
            write_table(table.to_pandas(types_mapper={_COUNT: pd.Int64Dtype()}.get), buffer)
            self._text.write(buffer.getvalue().partition(b"\n")[2])


@contextmanager
def _streaming(stem: Path, columns: dict[str, Any], tsv: bool) -> Iterator[_Stream]:
    with ExitStack() as stack:
        file = stack.enter_context(stem.with_suffix(".parquet").open("wb"))
        parquet = pq.ParquetWriter(file, pa.schema(columns), compression="zstd", write_page_checksum=True)
        text = stack.enter_context(stem.with_suffix(".tsv").open("wb")) if tsv else None
        stream = _Stream(stack.enter_context(parquet), text)
        yield stream
        stream.flush()
