"""Writing a scan's folder as the fits arrive. Only a row for each trait stays in memory."""

from __future__ import annotations

import io
import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ecap_dask.errors import EcapError
from ecap_dask.messages import codes_of
from ecap_dask.pipeline.tables import versions
from ecap_dask.results.export import weight_column
from ecap_dask.results.kinds import ENRICHMENT, OVERVIEW, SCAN
from ecap_dask.results.tsv import write_table
from ecap_dask.scans import fdr
from ecap_dask.scans.digests import write_digests
from ecap_dask.scans.fits import Scanned, TraitFit
from ecap_dask.settings import Settings

_ROWS_AT_ONCE, _TRAITS_AT_ONCE = 30_000, 256
_TEXT, _NUMBER, _COUNT = pa.string(), pa.float64(), pa.int64()
_OPTIONAL = {"chromosome": _TEXT, "position": _COUNT}
_OPTIONAL |= dict.fromkeys(("counted_allele", "effect_allele", "other_allele"), _TEXT)
_WEIGHTS = dict.fromkeys(("prior_weight", "pip_unweighted"), _NUMBER)
_EFFECTS = dict.fromkeys(("frequency", "coef_if_included", "sd_if_included"), _NUMBER)
_EFFECTS |= dict.fromkeys(("marginal_coef", "marginal_se", "p_value", "minus_log10_p", "lead_r2"), _NUMBER)
_PROBABILITIES = {"trait": _TEXT, "feature": _TEXT, "pip": _NUMBER, "coef": _NUMBER, "credible_set": _COUNT}
_SETS = {"trait": _TEXT, "credible_set": _COUNT, "feature": _TEXT, "pip": _NUMBER, "coef": _NUMBER}
_SETS |= {"probability": _NUMBER, "min_correlation": _NUMBER, "fragile": pa.bool_()}
_SIGNALS = {"trait": _TEXT, "credible_set": _COUNT, "feature": _TEXT}
_SIGNALS |= {"log_bayes_factor": pa.float32(), "z": pa.float32()}
_TRAITS = {"trait": _TEXT, "status": _TEXT, "samples": _COUNT, "variants": _COUNT}
_TRAITS |= {"probability_of_any_effect": _NUMBER, "lead_variant": _TEXT, "lead_pip": _NUMBER, "sets": _COUNT}
_TRAITS |= {"log_bayes_factor": _NUMBER, "local_fdr": _NUMBER, "q_value": _NUMBER, "significant": pa.bool_()}
_TRAITS |= {"fragile": pa.bool_(), "region": _TEXT, "seed": _COUNT}
_TRAITS |= {"reason": _TEXT, "warnings": _TEXT, "notices": _TEXT, "p_value": _NUMBER}
_OF_STATISTICS = dict.fromkeys(("z", "conditional_z", "signal_probability"), _NUMBER)
_OF_STATISTICS |= {"unexplained_lead": _TEXT}
_OF_LOCI = {"ld": _TEXT, "effective_ld_samples": _NUMBER, "unexplained": _COUNT, "allele_doubt": _TEXT}
_STUDIES = {"trait": _TEXT, "credible_set": _COUNT} | dict.fromkeys(
    ("study", "feature", "effect_allele"), _TEXT
)
_STUDIES |= dict.fromkeys(("frequency", "effect", "se", "lower", "upper", "probability", "power"), _NUMBER)
_STUDIES |= {"verdict": _TEXT}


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
    place, weights = (
        {k: v for k, v in own.items() if k in study.variant_columns} for own in (_OPTIONAL, _WEIGHTS)
    )
    more, tested = place | _EFFECTS | weights, _OF_STATISTICS if study.from_statistics else {}
    tested = tested | dict.fromkeys(map(weight_column, study.studies), _NUMBER)
    with SCAN.replacing(out) as aside:
        with (
            _streaming(aside / "probabilities", _PROBABILITIES | more | tested, tsv=False) as probabilities,
            _streaming(aside / "credible_sets", _SETS | more, tsv=True) as sets,
            _streaming(aside / "signals", _SIGNALS | place | weights, tsv=False) as signals,
            _streaming(aside / "studies", _STUDIES, tsv=True) if study.studies else nullcontext() as studies,
        ):
            for fit in fits:
                rows.add(fit.row)
                if fit.variants:
                    variants, factors = _variants(study, fit)
                    if studies:
                        studies.add(_of_studies(study, variants))
                    probabilities.add(variants)
                    if fit.sets:
                        sets.add(_members(variants, np.array(fit.sets)))
                    for number, (logs, z) in enumerate(factors.swapaxes(0, 1)):
                        own = variants | {
                            "credible_set": np.full(len(z), number),
                            "log_bayes_factor": logs,
                            "z": z,
                        }
                        signals.add(own)
        write_digests(aside)
        null_share, table = rows.call(study, settings.fdr), rows.columns
        with _streaming(aside / "traits", rows.kinds, tsv=True) as traits:
            for start in range(0, len(study.names), _TRAITS_AT_ONCE):
                traits.add({name: values[start : start + _TRAITS_AT_ONCE] for name, values in table.items()})
                traits.flush()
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
        self.columns = {t: np.full(len(names), None if k == _TEXT else np.nan) for t, k in kinds.items()}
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


def _variants(study: Scanned, fit: TraitFit) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The table of a trait's variants, and its signals."""
    table = dict(study.variants(fit))
    factors, count = table.pop("signals"), len(table["pip"])
    usual = {
        "frequency": np.full(count, np.nan),
        "prior_weight": np.ones(count),
        "pip_unweighted": table["pip"],
    }
    return usual | table | {"trait": np.full(count, fit.row["trait"], dtype=object)}, factors


def _of_studies(study: Scanned, variants: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Take a trait's rows of studies.tsv out of its variants, and give those a column for each study."""
    variants |= dict(zip(map(weight_column, study.studies), variants.pop("study_coef").T, strict=True))
    rows = json.loads(variants.pop("by_set").tobytes())
    rows["trait"] = [variants["trait"][0]] * len(rows["study"])
    return {name: np.array(rows[name], object if kind == _TEXT else float) for name, kind in _STUDIES.items()}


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
        texts = [name for name, kind in columns.items() if kind == _TEXT]
        options = {"compression": "zstd", "write_page_checksum": True, "use_dictionary": texts}
        parquet = pq.ParquetWriter(file, pa.schema(columns), **options)
        text = stack.enter_context(stem.with_suffix(".tsv").open("wb")) if tsv else None
        stream = _Stream(stack.enter_context(parquet), text)
        yield stream
        stream.flush()
