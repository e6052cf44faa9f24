"""Several responses on one matrix, as a stream: each result can be written and let go before the next.

A response that fails is left out of the stream and recorded in ``failures``; the others go on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import Failures
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.cv import cross_validate
from ecap_dask.pipeline.features import Fillings
from ecap_dask.pipeline.fit import finish, prepare_either
from ecap_dask.pipeline.prepare import Prepared, first_pass
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.pipeline.studies.cohorts import Kept
from ecap_dask.pipeline.studies.samples import fit_studies
from ecap_dask.results.result import CrossValidation, Result
from ecap_dask.settings import Settings

Ready = TypeVar("Ready")
_STATISTICS_BYTES = 24  # for each response and column, while the first pass joins its parts
_STATISTICS_FRACTION = 0.25  # of the memory budget


def fit_each(
    datasets: Sequence[Dataset],
    settings: Settings,
    runner: Runner,
    failures: Failures,
    chains: Sequence[int] | None = None,
) -> Iterator[Result]:
    """The posterior for each response, from all chains or from these."""
    kept, alone = Kept(), [dataset for dataset in datasets if dataset.studies is None]
    for dataset in (dataset for dataset in datasets if dataset.studies is not None):
        with failures.of(dataset.response):
            yield fit_studies(dataset, settings, runner, kept)
    for prepared in prepare_each(alone, settings, runner, failures, prepare_either) if alone else ():
        with failures.of(prepared.statistics.dataset.response):
            finished = [finish(prepared, runner, only=chains)]
            del prepared  # or its arrays would add to the peak while the result is written
            yield finished.pop()


def prepare_each(
    datasets: Sequence[Dataset],
    settings: Settings,
    runner: Runner,
    failures: Failures,
    prepare: Callable[[Statistics, Settings, Runner, Backgrounds], Ready],
    seeds: Mapping[str, int] | None = None,
    backgrounds: Backgrounds | None = None,
    fillings: Fillings | None = None,
) -> Iterator[Ready]:
    """As many responses share a first pass as the memory budget allows. ``seeds`` gives each its own."""
    settings, backgrounds = settings.seeded(), backgrounds or Backgrounds()
    fillings = fillings or Fillings()
    bytes_each = _STATISTICS_BYTES * datasets[0].matrix.shape[1]
    at_once = max(int(settings.memory_bytes * _STATISTICS_FRACTION) // bytes_each, 2)
    for start in range(0, len(datasets), at_once):
        waiting = _first_pass(datasets[start : start + at_once], settings, runner, failures)
        while waiting:
            with failures.of(response := waiting[0].dataset.response):
                own = settings if seeds is None else replace(settings, seed=seeds[response])
                ready = [prepare(fillings.of(waiting.pop(0), own, runner), own, runner, backgrounds)]
                problem = ready[0].target.problem if isinstance(ready[0], Prepared) else None
                yield ready.pop()  # no name here keeps it alive
                if problem:
                    problem.release()


def cross_validate_each(
    datasets: Sequence[Dataset], settings: Settings, runner: Runner, failures: Failures, **scheme: Any
) -> Iterator[CrossValidation]:
    for dataset in datasets:
        with failures.of(dataset.response):
            yield cross_validate(dataset, settings, runner, **scheme)


def _first_pass(
    datasets: Sequence[Dataset], settings: Settings, runner: Runner, failures: Failures
) -> list[Statistics]:
    """If the shared pass fails, halve the responses until the one at fault stands alone."""
    alone = len(datasets) == 1
    with (failures if alone else Failures()).of(datasets[0].response):
        return first_pass(datasets, settings, runner)
    halves = () if alone else (datasets[: len(datasets) // 2], datasets[len(datasets) // 2 :])
    return [statistics for half in halves for statistics in _first_pass(half, settings, runner, failures)]
