"""The first pass: which columns are candidates, and how each correlates with each response."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.families import Family, family_of
from ecap_dask.inference.rss_gains import largest
from ecap_dask.kernels.cache import CACHE_FOLDER, cache_is_cold
from ecap_dask.messages import Notice, counted, listing
from ecap_dask.model.columns import Response
from ecap_dask.model.correlations import CANDIDATE, CONSTANT, EMPTY, REDUNDANT, Correlations
from ecap_dask.pipeline.background.kinship import MOST_COLUMNS, evenly
from ecap_dask.pipeline.background.relatedness import are_genotypes, are_related, is_one_locus
from ecap_dask.pipeline.passes import blocks, missing_code, spans
from ecap_dask.settings import Settings

STATUS = ("candidate", "empty", "constant", "explained by covariates", "excluded", "screened out")
EXCLUDED, SCREENED_OUT = 4, 5
_LEAST_DOF = 3
_KEPT = 0.05  # of the memory budget, for the columns of a kinship
_SCANNED = ("values", "status", "missing", "means", "norms")
_SET_ASIDE = {
    EMPTY: "without values",
    CONSTANT: "constant among the analysed samples",
    REDUNDANT: "explained by the covariates",
}
Sweep = tuple[np.ndarray, np.ndarray, np.ndarray]  # the samples, the vectors, and the covariates' basis


class Chosen(NamedTuple):
    """Columns of X, and where they are read the quickest."""

    columns: np.ndarray
    matrix: Matrix
    places: np.ndarray


@dataclass(frozen=True)
class Statistics:
    dataset: Dataset
    family: Family
    response: Response
    correlations: np.ndarray
    keys: np.ndarray  # equal for identical columns; empty unless asked for
    status: np.ndarray
    notices: list[str]
    means: np.ndarray
    norms: np.ndarray  # of what the covariates leave of each column
    missing: np.ndarray  # cells of each column
    spaced: np.ndarray | None = None  # the raw values of evenly spaced columns, if the pass kept them

    @property
    def candidates(self) -> np.ndarray:
        return np.flatnonzero(self.status == CANDIDATE)

    @property
    def usable(self) -> np.ndarray:
        """The candidates before screening."""
        return np.flatnonzero((self.status == CANDIDATE) | (self.status == SCREENED_OUT))

    @cached_property
    def has_genotypes(self) -> bool:
        return are_genotypes(self.dataset.matrix, self.usable)

    @cached_property
    def is_one_locus(self) -> bool:
        sample = self.dataset.matrix, self.dataset.rows, self.response.basis, self.usable
        return self.has_genotypes and is_one_locus(*sample)

    @cached_property
    def shows_relatives(self) -> bool:
        """Whether X holds a genome's genotypes, by which the samples are related or structured."""
        sample = self.dataset.matrix, self.dataset.rows, self.response.basis, self.usable
        return self.has_genotypes and not self.is_one_locus and are_related(*sample)

    @property
    def has_relatives(self) -> bool:
        """Whether the user's kinship, the rest of a window's genome, or X says so."""
        dataset = self.dataset
        if dataset.kinship is not None:
            return True
        return bool(dataset.elsewhere.matrix) if dataset.elsewhere else self.shows_relatives

    @cached_property
    def for_kinship(self) -> Chosen:
        """The columns that a kinship is made from."""
        matrix, usable = self.dataset.matrix, self.usable
        spaced = _spaced(matrix)
        places = np.flatnonzero(np.isin(spaced, usable, kind="table"))
        is_enough = len(places) > 0.8 * MOST_COLUMNS
        columns = spaced[places] if is_enough else evenly(usable)
        if self.spaced is None or not is_enough:
            return Chosen(columns, matrix, columns)
        held = ArrayMatrix(self.spaced, matrix.label, has_missing_code=matrix.has_missing_code)
        return Chosen(columns, held, places)

    @cached_property
    def by_key(self) -> tuple[np.ndarray, np.ndarray]:
        """The candidates in order of their keys, and those keys."""
        order = self.candidates
        order = order[np.argsort(self.keys[order])]
        return order, self.keys[order]


def column_statistics(
    datasets: Sequence[Dataset], settings: Settings, runner: Runner, keys: bool = False
) -> list[Statistics]:
    """One read of the matrix serves all responses, and one sweep those with the same samples."""
    matrix = datasets[0].matrix
    _announce_compilation()
    responses = [_response(dataset, settings) for dataset in datasets]
    runner.check_workers(matrix)
    alike: dict[bytes, list[int]] = {}
    for number, dataset in enumerate(datasets):
        alike.setdefault(dataset.rows.tobytes() + dataset.covariates.tobytes(), []).append(number)
    sweeps = []
    for numbers in alike.values():
        first = responses[numbers[0]]
        vectors = [responses[number].unit for number in numbers] + ([first.probe] if keys else [])
        sweeps.append((datasets[numbers[0]].rows, np.array(vectors), first.basis))

    kept, spaced = _spaced(matrix), None
    if (
        not matrix.in_memory
        and 0 < len(kept) / matrix.shape[1] * matrix.nbytes <= _KEPT * settings.memory_bytes
    ):
        parts = list(
            runner.map("Column statistics", _scan_and_keep, spans(matrix), shared=(matrix, sweeps, kept))
        )
        spaced = np.hstack([part.pop("kept") for part in parts])
    else:
        parts = list(runner.map("Column statistics", _scan, spans(matrix), shared=(matrix, sweeps)))
    found = {}
    for sweep, numbers in enumerate(alike.values()):
        values, status, missing, means, norms = (
            np.concatenate([part.pop(f"{name}{sweep}") for part in parts], axis=-1) for name in _SCANNED
        )
        for place, number in enumerate(numbers):
            own = status.copy()
            notices = _mark_candidates(datasets[number], settings, values[place], own, missing)
            key = np.abs(values[-1]) if keys else np.zeros(0)
            found[number] = Statistics(
                datasets[number],
                family_of(settings),
                responses[number],
                values[place],
                key,
                own,
                notices,
                means,
                norms,
                missing,
                spaced,
            )
    return [found[number] for number in range(len(datasets))]


def with_response(statistics: Statistics, y: np.ndarray, settings: Settings, runner: Runner) -> Statistics:
    """For a working response, by one more pass. The dataset keeps the observed one."""
    dataset, has_keys = statistics.dataset, len(statistics.keys) > 0
    (new,) = column_statistics([replace(dataset, y=y)], settings, runner, has_keys)
    return replace(statistics, response=new.response, correlations=new.correlations, status=new.status)


@cache
def _announce_compilation() -> None:
    if cache_is_cold():
        again = (
            "" if CACHE_FOLDER else " No cache folder is writable: set NUMBA_CACHE_DIR to do this only once."
        )
        logging.getLogger("ecap_dask").info(
            "Compiling for this machine, which takes about half a minute.%s", again
        )


def _spaced(matrix: Matrix) -> np.ndarray:
    """In a wide matrix, a kinship's columns are so sparse that each reading of them would cost a pass."""
    p = matrix.shape[1]
    return evenly(np.arange(p if p > 4 * MOST_COLUMNS else 0))


@task("column-statistics")
def _scan(matrix: Matrix, sweeps: list[Sweep], span: range) -> Arrays:
    return _correlate(blocks(matrix, span), len(span), sweeps, missing_code(matrix))


@task("column-statistics-and-values")
def _scan_and_keep(matrix: Matrix, sweeps: list[Sweep], kept: np.ndarray, span: range) -> Arrays:
    taken = []

    def passing() -> Iterator[np.ndarray]:
        for start, block in zip(span[:: matrix.chunk_columns], blocks(matrix, span), strict=True):
            taken.append(block[:, kept[slice(*kept.searchsorted([start, start + block.shape[1]]))] - start])
            yield block

    return _correlate(passing(), len(span), sweeps, missing_code(matrix)) | {"kept": np.hstack(taken)}


def _correlate(values: Iterator[np.ndarray], width: int, sweeps: list[Sweep], code: float) -> Arrays:
    found = [Correlations(width, *sweep, code) for sweep in sweeps]
    for block in values:
        for correlations in found:
            correlations.add(block)
    return {f"{name}{i}": getattr(each, name) for i, each in enumerate(found) for name in _SCANNED}


def _response(dataset: Dataset, settings: Settings) -> Response:
    family = family_of(settings)
    family.validation.check_samples(dataset)
    n, forced = len(dataset.y), dataset.covariates.shape[1]
    if n < 1 + forced + _LEAST_DOF:
        beside = f" beside {counted(forced, 'covariate column')}" if forced else ""
        raise NothingToFit(
            f"Too few samples for {dataset.response!r}: {counted(n, 'sample')}, where at least "
            f"{1 + forced + _LEAST_DOF} are needed{beside}. "
            f"Add samples{', or drop covariates' * (forced > 0)}."
        )
    family.validation.check_outcome(dataset)
    return family.likelihood.response(dataset)


def _mark_candidates(
    dataset: Dataset, settings: Settings, correlations: np.ndarray, status: np.ndarray, missing: np.ndarray
) -> list[str]:
    """Mark excluded and screened columns in ``status``, and say what happened to the others."""
    matrix, notices = dataset.matrix, []
    status[dataset.excluded] = EXCLUDED
    for code, reason in _SET_ASIDE.items():
        if len(columns := np.flatnonzero(status == code)):
            notices.append(
                f"Set aside {counted(len(columns), 'feature')} {reason}: {_names(matrix, columns)}."
            )
    if len(gappy := np.flatnonzero((missing > 0) & (status != EXCLUDED))) and settings.missing == "error":
        raise EcapError(
            f"{matrix.label} has {counted(int(missing[gappy].sum()), 'missing cell')} (NaN), the first at "
            f"{_first_gap(dataset, gappy[0])}. Fill them in, or set missing to 'auto' to impute them."
        )
    if len(gappy := gappy[status[gappy] == CANDIDATE]):
        cells = counted(int(missing[gappy].sum()), "missing cell")
        text = f"Imputed {cells} in {counted(len(gappy), 'feature')} with the column's mean."
        notices.append(Notice("imputed", text))
    usable = np.flatnonzero(status == CANDIDATE)
    if len(usable) == 0:
        raise NothingToFit(
            f"No feature of {matrix.label} can be selected. {' '.join(notices)} Give features that vary."
        )
    if settings.screen is not None and settings.screen < len(usable):
        strength = np.abs(correlations[usable])
        weak = strength < strength[largest(strength, settings.screen)[-1]] - 1e-13  # ties stay together
        status[usable[weak]] = SCREENED_OUT
        notices.append(f"Screened {len(usable):,} features to {(~weak).sum():,} by marginal correlation.")
    return notices


def _names(matrix: Matrix, columns: np.ndarray) -> str:
    return listing(matrix.names_of(columns))


def _first_gap(dataset: Dataset, column: int) -> str:
    row = np.isnan(dataset.matrix.take_floats([column])[dataset.rows, 0]).argmax()
    return f"sample {dataset.sample_ids[row]!r}, feature {dataset.matrix.feature_names[column]!r}"
