"""A scan's rows of variants. The worker that fits a batch encodes them, and the driver joins the parts."""

from __future__ import annotations

import io
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ecap_dask.data.spread import Shelf
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.results.export import weight_column
from ecap_dask.results.row_groups import RowGroup, encoded
from ecap_dask.results.tsv import write_table
from ecap_dask.scans.fits import Describer, Scanned, TraitFit, Variants, as_array, unpack

AS_TEXT_TOO = "credible_sets", "studies"
_LEAST_GROUP = 4_000  # rows. Fewer are left for the driver to gather, or a footer would outgrow its table.
_LEAST_FILE = 2**16  # bytes
TEXT, NUMBER, COUNT = pa.string(), pa.float64(), pa.int64()
_OPTIONAL = {"chromosome": TEXT, "position": COUNT}
_OPTIONAL |= dict.fromkeys(("counted_allele", "effect_allele", "other_allele"), TEXT)
_WEIGHTS = dict.fromkeys(("prior_weight", "pip_unweighted"), NUMBER)
_EFFECTS = dict.fromkeys(("frequency", "coef_if_included", "sd_if_included"), NUMBER)
_EFFECTS |= dict.fromkeys(("marginal_coef", "marginal_se", "p_value", "minus_log10_p", "lead_r2"), NUMBER)
_PROBABILITIES = {"trait": TEXT, "feature": TEXT, "pip": NUMBER, "coef": NUMBER, "credible_set": COUNT}
_SETS = {"trait": TEXT, "credible_set": COUNT, "feature": TEXT, "pip": NUMBER, "coef": NUMBER}
_SETS |= {"probability": NUMBER, "min_correlation": NUMBER, "fragile": pa.bool_()}
_SIGNALS = {"trait": TEXT, "credible_set": COUNT, "feature": TEXT}
_SIGNALS |= {"log_bayes_factor": pa.float32(), "z": pa.float32()}
_OF_STATISTICS = dict.fromkeys(("z", "conditional_z", "signal_probability"), NUMBER)
_OF_STATISTICS |= {"unexplained_lead": TEXT}
_STUDIES = {"trait": TEXT, "credible_set": COUNT} | dict.fromkeys(("study", "feature", "effect_allele"), TEXT)
_STUDIES |= dict.fromkeys(("frequency", "effect", "se", "lower", "upper", "probability", "power"), NUMBER)
_STUDIES |= {"verdict": TEXT}


@dataclass(frozen=True)
class RowWriter:
    variant_columns: list[str]
    from_statistics: bool
    studies: list[str]

    @classmethod
    def of(cls, study: Scanned) -> RowWriter:
        return cls(study.variant_columns, study.from_statistics, study.studies)

    @property
    def schemas(self) -> dict[str, pa.Schema]:
        place, weights = (
            {k: v for k, v in own.items() if k in self.variant_columns} for own in (_OPTIONAL, _WEIGHTS)
        )
        more, tested = place | _EFFECTS | weights, _OF_STATISTICS if self.from_statistics else {}
        tested = tested | dict.fromkeys(map(weight_column, self.studies), NUMBER)
        tables = {
            "probabilities": _PROBABILITIES | more | tested,
            "credible_sets": _SETS | more,
            "signals": _SIGNALS | place | weights,
            **({"studies": _STUDIES} if self.studies else {}),
        }
        return {name: pa.schema(columns) for name, columns in tables.items()}

    def rows(self, described: Variants, fit: TraitFit) -> Iterator[tuple[str, Variants]]:
        """A trait's parts of each table."""
        variants, factors = _variants(described, fit)
        if self.studies:
            yield "studies", _of_studies(self.studies, variants)
        yield "probabilities", variants
        if fit.sets:
            yield "credible_sets", _members(variants, np.array(fit.sets))
        for number, (logs, z) in enumerate(factors.swapaxes(0, 1)):
            yield (
                "signals",
                variants | {"credible_set": np.full(len(z), number), "log_bayes_factor": logs, "z": z},
            )


@dataclass(frozen=True)
class Part:
    """Some rows of a table."""

    table: str
    rows: RowGroup | pa.Buffer
    """A few rows are a record batch in Arrow's own format."""
    text: bytes


def written(
    study: Scanned,
    runner: Runner,
    stage: str,
    function: Callable[..., Arrays],
    items: Sequence,
    shared: tuple,
) -> Iterator[TraitFit]:
    """A ``Deliver`` whose fits have no variants. The first of each batch has the batch's ``parts``."""
    shelf = Shelf(runner.checkpoints.shelf) if runner.checkpoints else None
    if shelf and items:
        with suppress(OSError):  # the checkpoints will say why
            shelf.folder.mkdir(parents=True, exist_ok=True)

    def content(result: Arrays) -> bytes:
        with suppress(OSError):
            found = (
                shelf.path(result).read_bytes() if shelf and "file" in result else result["content"].tobytes()
            )
            if zlib.crc32(found) == result["checksum"]:
                return found
        raise EcapError("The rows that a worker wrote are missing or damaged. Run the same command again.")

    def is_whole(result: Arrays) -> bool:
        with suppress(EcapError):
            return content(result) is not None
        return False

    shared = function, RowWriter.of(study), study.describer, shelf, *shared
    for result in runner.map(stage, _fit_and_write, items, shared=shared, is_whole=is_whole):
        rows, layout = json.loads(result["described"].tobytes())
        fits, file = [TraitFit(row) for row in rows], io.BytesIO(content(result))
        for table, count, sizes in layout:
            pages, entry, offsets, text = map(file.read, sizes)
            places = np.frombuffer(offsets, "<i8").reshape(-1, 2)
            own = RowGroup(pages, entry, places, count) if entry else pa.py_buffer(pages)
            fits[0].parts.append(Part(table, own, text))
        yield from fits


@task("scan.rows")
def _fit_and_write(
    function: Callable[..., Arrays],
    writer: RowWriter,
    describer: Describer,
    shelf: Shelf | None,
    *arguments: Any,
) -> Arrays:
    batch, schemas = arguments[-1].load(), writer.schemas
    fits, tables = list(unpack(function(*arguments[:-1], batch))), dict[str, list[Variants]]()
    for fit in fits:
        for name, rows in writer.rows(describer.variants(batch, fit), fit) if fit.variants else ():
            tables.setdefault(name, []).append(rows)
    pieces, layout = list[bytes](), []
    for name, parts in tables.items():
        if not len(table := as_table(parts, schemas[name])):
            continue
        if len(table) < _LEAST_GROUP:
            own = [table.combine_chunks().to_batches()[0].serialize().to_pybytes(), b"", b""]
        else:
            group = encoded(table)
            own = [group.pages, group.entry, group.offsets.astype("<i8").tobytes()]
        pieces += [*own, as_lines(table) if name in AS_TEXT_TOO else b""]
        layout.append([name, len(table), [*map(len, pieces[-4:])]])
    content = b"".join(pieces)
    result = {
        "described": as_array([[fit.row for fit in fits], layout]),
        "checksum": np.array(zlib.crc32(content)),
    }
    if shelf and len(content) >= _LEAST_FILE and shelf.folder.is_dir():
        with suppress(EcapError, OSError):  # a worker that cannot write there sends the rows instead
            with shelf.writing(result) as file:
                file.write(content)
            return result
    return result | {"content": np.frombuffer(content, np.uint8)}


def as_table(parts: list[Variants], schema: pa.Schema) -> pa.Table:
    joined = (np.concatenate([part[name] for part in parts]) for name in schema.names)
    return pa.table([pa.array(values, from_pandas=True) for values in joined], names=schema.names).cast(
        schema
    )


def as_lines(table: pa.Table) -> bytes:
    """As TSV, with no header."""
    write_table(table.to_pandas(types_mapper={COUNT: pd.Int64Dtype()}.get), buffer := io.BytesIO())
    return buffer.getvalue().partition(b"\n")[2]


def _variants(described: Variants, fit: TraitFit) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The table of a trait's variants, and its signals."""
    table = dict(described)
    factors, count = table.pop("signals"), len(table["pip"])
    usual = {
        "frequency": np.full(count, np.nan),
        "prior_weight": np.ones(count),
        "pip_unweighted": table["pip"],
    }
    return usual | table | {"trait": np.full(count, fit.row["trait"], dtype=object)}, factors


def _of_studies(studies: list[str], variants: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Take a trait's rows of studies.tsv out of its variants, and give those a column for each study."""
    variants |= dict(zip(map(weight_column, studies), variants.pop("study_coef").T, strict=True))
    rows = json.loads(variants.pop("by_set").tobytes())
    rows["trait"] = [variants["trait"][0]] * len(rows["study"])
    return {name: np.array(rows[name], object if kind == TEXT else float) for name, kind in _STUDIES.items()}


def _members(variants: dict[str, np.ndarray], sets: np.ndarray) -> dict[str, np.ndarray]:
    """The variants that are in a set, by set and then by probability. ``sets`` has shape (sets, 3)."""
    numbers = variants["credible_set"]
    order = np.lexsort((-variants["pip"], numbers))
    order = order[numbers[order] >= 0]
    probability, least, fragile = sets[numbers[order]].T
    members = {name: values[order] for name, values in variants.items()}
    return members | {"probability": probability, "min_correlation": least, "fragile": fragile > 0}
