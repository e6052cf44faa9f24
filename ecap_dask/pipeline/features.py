"""X as the model sees it: raw counts are normalised before the first pass, and gaps filled after it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.derived import fills
from ecap_dask.data.derived.counts import Libraries, Normalised, are_raw_counts
from ecap_dask.data.derived.fills import Filled
from ecap_dask.data.derived.neighbours import FIRST_ROWS, LEAST_REACH, Search
from ecap_dask.data.formats.counts import summary_rows
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, one_blas_thread, task
from ecap_dask.messages import Notice, counted, listing
from ecap_dask.model.correlations import EMPTY
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.runs.digest import digest
from ecap_dask.settings import Settings

_FEW_EXCLUDED = 0.1  # of the columns
_PATCH_FRACTION = 0.15  # of the memory budget, for the values that fill the gaps
_LEAST_PATCH = 2**23  # bytes; computing them again would take more than this
_PROBABLE, _FEW_RECIPES, _MANY_RECIPES = 0.05, 32, 2048
_SEARCHED_CELLS = 10**7


@one_blas_thread()
def normalised(datasets: Sequence[Dataset], settings: Settings) -> list[Dataset]:
    """Datasets with the same samples and candidates still share one matrix."""
    known: dict[bytes, Normalised | None] = {}
    done = []
    for dataset in datasets:
        if dataset.normalising is None:
            if (key := digest(id(dataset.matrix), dataset.rows, dataset.excluded)) not in known:
                known[key] = _normalised_matrix(dataset, resolve(settings).normalise)
            dataset = (
                _on_counts(dataset, matrix) if (matrix := known[key]) else replace(dataset, normalising={})
            )
        done.append(dataset)
    return done


def _normalised_matrix(dataset: Dataset, wanted: str) -> Normalised | None:
    if wanted == "none":
        return None
    matrix, rows, p = dataset.matrix, dataset.rows, dataset.matrix.shape[1]
    # A short list of candidates says little of a library's size, so then all genes count.
    is_list = len(dataset.excluded) > _FEW_EXCLUDED * p
    columns = np.delete(np.arange(p), summary_rows(matrix, []) if is_list else dataset.excluded)
    if wanted == "auto" and not are_raw_counts(matrix, rows, columns):
        return None
    libraries, negative = Libraries.learn(matrix, rows, columns)
    if len(negative := np.setdiff1d(negative, dataset.excluded)):
        cure = "Give raw counts" if wanted != "auto" else "Its other columns look like raw counts: drop these"
        raise EcapError(
            f"{matrix.label} has negative values in {listing(matrix.names_of(negative))}, so they cannot be "
            f"normalised as counts. {cure}, or set normalise to none."
        )
    return Normalised(matrix, libraries)


def _on_counts(dataset: Dataset, matrix: Normalised) -> Dataset:
    libraries, sizes = matrix.libraries, matrix.sizes[dataset.rows]
    least, most = np.quantile(sizes[sizes > 0], [0, 1]) * libraries.reads
    text = (
        f"{matrix.label} was taken as raw counts, of about {least:,.0f} to {most:,.0f} reads a sample, and "
        "normalised: effects are per unit of log2 counts per million. --normalise none keeps the counts."
    )
    if len(empty := dataset.sample_ids[sizes == 0]):
        text += f" Samples without reads count as missing in every feature: {listing(empty)}."
    recipe = libraries._asdict() | {"names": matrix.names_of(libraries.anchors).astype(str)}
    notices = [*dataset.notices, Notice("counts", text)]
    return _with_conditioned(replace(dataset, matrix=matrix, notices=notices, normalising=recipe))


def conditioned_columns(dataset: Dataset) -> np.ndarray:
    """−1 for a feature outside the window."""
    names = [record["feature"] for record in dataset.coding.conditioned]
    return pd.Index(dataset.matrix.feature_names).get_indexer(names) if names else np.zeros(0, np.int64)


def _with_conditioned(dataset: Dataset) -> Dataset:
    """The covariates that are features, read again. What one lacks of its signal would go to its proxies."""
    columns = conditioned_columns(dataset)
    covariates, records = dataset.covariates.copy(), list(dataset.coding.conditioned)
    for place in np.flatnonzero(columns >= 0):
        values = dataset.matrix.take_floats(columns[[place]])[dataset.rows, 0]
        records[place] = records[place] | {"mean": (mean := float(np.nanmean(values)))}
        covariates[:, place - len(columns)] = np.nan_to_num(values, nan=mean)
    return replace(dataset, covariates=covariates, coding=replace(dataset.coding, conditioned=tuple(records)))


class Fillings:
    """For the responses of one run. It keeps the last filled matrix, which the next can often share."""

    fingerprint = ""

    def __init__(self) -> None:
        self._last: tuple[bytes, Filled] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fillings, ()

    @one_blas_thread()
    def of(self, statistics: Statistics, settings: Settings, runner: Runner) -> Statistics:
        """The first pass again with the gaps filled, if it found any."""
        dataset = statistics.dataset
        if resolve(settings).missing != "auto" or not statistics.missing.any():
            return statistics
        counts = np.where(statistics.status == EMPTY, 0, statistics.missing)
        counts[np.setdiff1d(dataset.excluded, conditioned_columns(dataset))] = 0
        if not counts.any():
            return statistics
        key = digest(id(dataset.matrix), dataset.rows, dataset.excluded)
        if not ((last := self._last) and last[0] == key):  # threads may both compute it, with one result
            self._last = last = None
            self._last = last = key, _filled(dataset, counts, settings, runner)
        dataset = _with_conditioned(replace(dataset, matrix=last[1]))
        (found,) = column_statistics([dataset], settings, runner, keys=bool(len(statistics.keys)))
        if not (cells := (counts - found.missing)[counts > 0]).any():
            return statistics
        what = f"{counted(int(cells.sum()), 'missing cell')} in {counted(int((cells > 0).sum()), 'feature')}"
        notice = Notice("filled", f"Filled {what} from correlated features.")
        return replace(found, notices=[notice, *found.notices])


def _filled(dataset: Dataset, counts: np.ndarray, settings: Settings, runner: Runner) -> Filled:
    gappy = np.flatnonzero(counts)
    search = Search(dataset.matrix, dataset.rows, np.sort(dataset.excluded)).fitted_to(gappy)
    dtype, ends = fills.patch_dtype(dataset.matrix), np.cumsum(counts[gappy], dtype=np.int64)
    held = gappy[ends * dtype.itemsize <= max(_PATCH_FRACTION * settings.memory_bytes, _LEAST_PATCH)]
    patch, done = np.empty(counts[held].sum(dtype=np.int64), dtype), 0
    for part in runner.map("Missing cells", _fill, fills.stretches(search, held), shared=(search,)):
        patch[done : (done := done + len(part["values"]))] = part["values"]
    return Filled(search, counts, patch)


@task("fill")
def _fill(search: Search, columns: np.ndarray) -> Arrays:
    return {"values": fills.values_for_gaps(search, columns)}


def recipes(
    statistics: Statistics, pips: np.ndarray, predictors: Iterable[Predictor], settings: Settings
) -> dict[str, Any]:
    """The fields of ``Result`` by which new samples are normalised and filled as the training ones were."""
    dataset = statistics.dataset
    found = {"normalising": dataset.normalising or {}, "filling": {}}
    if resolve(settings).missing != "auto":
        return found
    weight = np.zeros(len(pips))
    if isinstance(matrix := dataset.matrix, Filled):
        search, most = matrix.search, _MANY_RECIPES if matrix.search.reach >= len(pips) else 4 * _FEW_RECIPES
        for each in predictors:
            weight[each.columns] += np.abs(each.coef) * statistics.norms[each.columns]
    else:  # only for new samples' gaps, so it must cost little
        is_small = min(len(dataset.rows), FIRST_ROWS) * len(pips) <= _SEARCHED_CELLS and matrix.in_memory
        is_ordered = "position" in matrix.annotations or statistics.has_genotypes
        reach = len(pips) if is_small and not is_ordered else LEAST_REACH
        search, most = Search(matrix, dataset.rows, np.sort(dataset.excluded), reach), _FEW_RECIPES
    weight += np.where(pips >= _PROBABLE, pips * (1 + weight.max()) / _PROBABLE, 0)
    heaviest = (wanted := np.flatnonzero(weight))[np.argsort(-weight[wanted], kind="stable")[:most]]
    conditioned = conditioned_columns(dataset)
    learnt = fills.learn(search, np.union1d(heaviest, conditioned[conditioned >= 0]))
    return found | {"filling": learnt._asdict() if len(learnt.columns) else {}}
