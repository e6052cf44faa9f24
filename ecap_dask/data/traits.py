"""The traits of a scan, matched to the samples of a matrix and kept in a temporary file."""

from __future__ import annotations

import hashlib
import tempfile
import threading
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset, from_arrays
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import DEFAULT_MEMORY, load_matrix
from ecap_dask.data.formats.sources import as_matrix, is_anndata
from ecap_dask.data.ids import Known
from ecap_dask.data.load import TEMPLATE, load_datasets
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.missing_codes import NaValues, without_codes
from ecap_dask.data.names import find_name, loose, make_distinct, nearest, text_array
from ecap_dask.data.outcome import split_table
from ecap_dask.data.samples.classes import Classes, read_classes
from ecap_dask.data.samples.labels import SampleOrder
from ecap_dask.data.samples.matching import match
from ecap_dask.data.samples.table import SampleTable
from ecap_dask.data.samples.wide_table import WideTable
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing
from ecap_dask.settings import Settings


class Traits:
    """Each trait's values for the rows of a template dataset. Traits go by their number."""

    def __init__(self, label: str, n_samples: int, folder: Path | None) -> None:
        self.label = label
        self.names: list[str] = []
        self.counts: list[int] = []
        """Of the values that are not missing."""
        self.unreadable: dict[int, str] = {}
        self.remarks: dict[int, str] = {}
        """What was assumed in reading a trait."""
        self.classes: dict[int, Classes] = {}
        self.positions: pd.DataFrame | None = None
        """Those of a phenotype BED, a row for each trait."""
        self.notices: list[str] = []
        self._n_samples, self._digest, self._lock = n_samples, hashlib.sha256(), threading.Lock()
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def fingerprint(self) -> bytes:
        return self._digest.digest()

    def add(
        self,
        name: str,
        values: np.ndarray | EcapError,
        remarks: Sequence[str] = (),
        classes: Classes | None = None,
    ) -> None:
        if classes:
            self.classes[len(self.names)] = classes
        if isinstance(values, EcapError):
            self.unreadable[len(self.names)], values = str(values), np.full(self._n_samples, np.nan)
        if remarks:
            self.remarks[len(self.names)] = " ".join(remarks)
        content = values.astype(np.float64).tobytes()
        self._digest.update(ascii(name).encode() + content)
        self._file.write(content)
        self.names.append(name)
        self.counts.append(int((~np.isnan(values)).sum()))

    def finish(self) -> Traits:
        if not self.names:
            raise EcapError(f"{self.label} holds no traits beside its ids and covariates.")
        names, notices = make_distinct(text_array(self.names), self.label, "trait")
        self.names = names.tolist()
        self.notices += notices
        if self.remarks:
            coded = [self.names[trait] for trait in self.remarks]
            self.notices.append(
                f"Codes for missing values were found in {counted(len(coded), 'trait')}: {listing(coded)}. "
                "traits.tsv has the notices."
            )
        if codings := set(self.classes.values()):
            coding = str(codings.pop()) if len(codings) == 1 else "traits.tsv names the case"
            self.notices.append(f"For each trait, {coding}. Coefficients are log odds ratios.")
        return self

    def values(self, trait: int) -> np.ndarray:
        """Shape (samples,), with NaN where it is missing."""
        with self._lock:
            self._file.seek(8 * self._n_samples * trait)
            return np.frombuffer(self._file.read(8 * self._n_samples))


def load_traits(
    x: Sequence[str] | Matrix,
    y: str | None,
    responses: Sequence[str] = (),
    *,
    store_at: Path,
    memory: int = DEFAULT_MEMORY,
    settings: Settings | None = None,
    **options: Any,
) -> tuple[Dataset, Traits]:
    """A template with the matrix, samples and covariates; and the traits in ``y``, or only ``responses``.

    ``options`` are those of ``load_datasets``. The columns that they name are no traits.
    """
    if not y:
        raise EcapError("A scan needs --y: a phenotype BED, or a table of traits by sample id.")
    codes = NaValues.parse(options.get("na_values"))
    reserved = [*options.get("covariates", ()), *options.get("categorical", ())]
    reserved += [options[name] for name in ("weights", "groups", "studies") if options.get(name)]
    reserved += (options.get("outcome_columns") or {}).values()
    with WideTable(y, codes, store_at.parent, [*reserved, *responses]) as table:
        hints = Hints(options.get("features_in"), variables=tuple(reserved), na_values=codes)
        matrix = x if isinstance(x, Matrix) else _matrix(x, table, hints, store_at, memory)
        table.orient(matrix)
        samples, names = _samples_table(table, reserved, bool(reserved or responses or codes.entries))
        # Entries for one trait would be refused as naming nothing: only the table's pieces see the traits.
        own = set(map(loose, names)) - {*map(loose, samples.names), "", "x"}
        options["na_values"] = [
            entry for entry in codes.entries if loose(entry.rpartition(":")[0]) not in own
        ]
        (template,) = load_datasets(matrix, samples, (), settings=settings, **options)
        matched = match(samples, matrix, reserved)
        rows, skipped = matched.rows[template.rows], {samples.names[j] for j in matched.id_columns}
        skipped |= {samples.names[j] for j in map(samples.find, reserved) if j is not None} | {""}
        chosen = {_spelling(name, names, table.label) for name in responses}
        traits, positions = Traits(table.label, len(template.y), store_at.parent), []
        for piece in table.pieces():
            columns = [j for j, n in enumerate(piece.names) if (n in chosen if chosen else n not in skipped)]
            if len(columns) > 1:
                piece.parse_ahead(columns)
            for column in columns:
                piece.notices, classes = [], None
                try:
                    if settings and settings.reads == "classes":
                        values, classes = piece.classes(column, rows, settings.case)
                    else:
                        values = piece.numbers(column, rows)
                    traits.add(piece.names[column], values, piece.notices, classes)
                except EcapError as error:
                    traits.add(piece.names[column], error)
            if piece.positions is not None:
                positions.append(piece.positions.loc[[piece.names[j] for j in columns]])
    traits.positions = pd.concat(positions) if positions else None
    return template, traits.finish()


def traits_from_arrays(
    X: Any, table: Any, covariates: Any, na_values: Any, folder: Path, settings: Settings, **options: Any
) -> tuple[Dataset, Traits]:
    """As ``load_traits``, from a data frame, an AnnData or an array of shape (samples, traits)."""
    if settings.reads == "labels":
        raise EcapError("Several classes are fitted for one response at a time, and not in a scan.")
    codes = NaValues.parse(na_values)
    if is_anndata(table):
        held = as_matrix(table, Hints(na_values=NaValues(("none",))))
        table = pd.DataFrame(held.take_floats(np.arange(held.shape[1])), held.sample_ids, held.features.ids)
    if np.ndim(table) not in (1, 2):
        raise EcapError(f"traits has shape {np.shape(table)}; it must be samples by traits.")
    table, columns = split_table(table, settings)
    frame = pd.DataFrame(table)
    unnamed = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = [f"y{name}" if unnamed else str(name) for name in frame.columns]
    zeros = pd.Series(0.0, frame.index, name=TEMPLATE)
    if columns:
        zeros, options = zeros.to_frame().assign(**columns), options | {"settings": settings}
    own = set(map(loose, names)) - {"", "x"}
    shared = [entry for entry in codes.entries if loose(entry.rpartition(":")[0]) not in own]
    template = from_arrays(
        X,
        zeros if isinstance(table, pd.DataFrame | pd.Series) else zeros.to_numpy(),
        covariates,
        na_values=shared,
        **options,
    )
    with warnings.catch_warnings(action="ignore"):  # making the template gave the same ones
        found = SampleOrder(template.matrix, [], X).rows(frame.index, "traits")
    rows = template.rows if found is None else found[template.rows]
    traits = Traits("traits", len(template.y), folder)
    for name, (_, column) in zip(names, frame.items(), strict=True):
        try:
            rule, classes = codes.rule(name), None
            if settings.reads == "classes":
                values, classes, said = read_classes(column.to_numpy(object)[rows], name, rule, settings.case)
            else:
                values, said = without_codes(_numbers(column), name, name, rule)
                values = values[rows]
            traits.add(name, values, said, classes)
        except EcapError as error:
            traits.add(name, error)
    return template, traits.finish()


def _numbers(column: pd.Series) -> np.ndarray:
    try:
        values = column.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise EcapError(f"It must hold numbers: {error}.") from None
    if np.isinf(values).any():
        raise EcapError(f"It is infinite for samples {listing(column.index[np.isinf(values)])}.")
    return values


def _matrix(x: Sequence[str], table: WideTable, hints: Hints, store_at: Path, memory: int) -> Matrix:
    """X as a store. Its samples are looked for along both sides of the table."""

    def load(ids: frozenset[str], store: Path) -> Matrix:
        known = replace(hints, sample_ids=Known(ids))
        return load_matrix(x, known, store_at=store, force_store=True, memory=memory)

    down, across = table.possible_ids()
    matrix = load(down | across, store_at)
    if across and matrix.has_feature_names and not hints.features_in:
        named = pd.Index(matrix.feature_names[:10_000], dtype=object).isin(down | across)
        if named.mean() > 0.5:  # X has the table's names on both sides, so they do not tell its orientation
            # In a store of its own, or each job of an array would replace the one that another is reading.
            return load(frozenset(), store_at.with_stem("unmatched"))
    return matrix


def _samples_table(table: WideTable, reserved: list[str], whole: bool) -> tuple[SampleTable, list[str]]:
    """The columns that describe the samples, and the names of all: of the ``whole`` table, or its start."""
    samples, names, n_samples = table.id_columns(), [], 0
    places = [(samples.place, j) for j in range(len(samples.names))]
    for piece in islice(table.pieces(), None if whole else 1):
        names += piece.names
        n_samples = len(piece)
        for column in (j for j in map(piece.find, reserved) if j is not None):
            if (name := piece.names[column]) not in samples.names:
                if column in piece.categorical:
                    samples.categorical |= {len(samples.names)}
                samples.names.append(name)
                samples.columns.append(piece.columns[column])
                places.append((piece.place, column))
    if not samples.names:  # an empty column still tells how many rows there are
        samples.names, samples.columns = [""], [[""] * n_samples]
    samples.place = lambda i, j: places[j][0](i, places[j][1])
    return samples, names


def _spelling(name: str, names: list[str], label: str) -> str:
    if (found := find_name(name, names, label)) is None:
        raise EcapError(f"There is no trait {name!r} in {label}. {nearest(name, list(filter(None, names)))}")
    return names[found]
