"""Several responses on one matrix, as a stream: they share the first pass, and each result can be let go."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.fit import Prepared, finish, first_pass, prepare_from
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings


def fit_each(
    datasets: Sequence[Dataset], settings: Settings, runner: Runner, chains: Sequence[int] | None = None
) -> Iterator[Result]:
    """The posterior for each response, from all chains or from these."""
    for prepared in prepare_each(datasets, settings, runner):
        yield finish(prepared, range(settings.n_chains) if chains is None else chains, runner)


def prepare_each(datasets: Sequence[Dataset], settings: Settings, runner: Runner) -> Iterator[Prepared]:
    settings = settings.seeded()
    for statistics in first_pass(datasets, settings, runner):
        prepared = prepare_from(statistics, settings, runner)
        yield prepared
        prepared.target.problem.release()
