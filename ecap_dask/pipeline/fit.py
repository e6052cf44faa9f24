"""A fit, stage by stage.

    column statistics → kinship → working set → lasso → pilot chains → normaliser of the prior   (prepare.py)
    → chains → merge → local search → Markov chains → summary and checks                         (infer.py)
    → coefficients and intervals → the background's effects → tables                             (present.py)

A genome with more signals than one model holds goes to blocks/ after the column statistics.

Every task is a pure function of its arguments and a seed spawned from the run's, so threads, a cluster
and a job array give one result.
"""

from __future__ import annotations

from collections.abc import Sequence

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.blocks import choice
from ecap_dask.pipeline.blocks.fit import finish_blocks, settled_genome
from ecap_dask.pipeline.blocks.sweeps import Genome
from ecap_dask.pipeline.features import Fillings
from ecap_dask.pipeline.infer import infer
from ecap_dask.pipeline.prepare import Prepared, first_pass, prepare_from
from ecap_dask.pipeline.present import present
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.pipeline.studies.samples import fit_studies
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings


def fit(dataset: Dataset, settings: Settings, runner: Runner, tests: bool = True) -> Result:
    """The posterior for one response. responses.py runs the same steps for several."""
    settings = settings.seeded().budgeted(dataset.matrix.shape[0], runner.available_memory)
    if dataset.studies is not None:
        return fit_studies(dataset, settings, runner)
    (statistics,) = first_pass([dataset], settings, runner)
    return finish(
        prepare_either(Fillings().of(statistics, settings, runner), settings, runner), runner, tests
    )


@one_blas_thread()
def prepare_either(
    statistics: Statistics, settings: Settings, runner: Runner, backgrounds: Backgrounds | None = None
) -> Prepared | Genome:
    """One model, unless it cannot hold the signals or blocks were asked for."""
    if choice.are_asked_for(statistics, settings):
        return settled_genome(statistics, settings, runner)
    prepared = None
    if not (is_open := choice.are_allowed(statistics, settings)) or not choice.has_many_peaks(
        statistics, runner
    ):
        prepared = prepare_from(statistics, settings, runner, backgrounds)
        is_open = is_open and (prepared.pilots.record.models[0] >= 0).sum() >= choice.MANY_FEATURES
    if is_open and choice.can_be_cut(statistics):
        if prepared:
            prepared.target.problem.release()
        if (genome := settled_genome(statistics, settings, runner)).signals > choice.MOST_IN_ONE_MODEL:
            return genome
        runner.drop_scratch()
    return prepared or prepare_from(statistics, settings, runner, backgrounds)


def finish(
    prepared: Prepared | Genome, runner: Runner, tests: bool = True, only: Sequence[int] | None = None
) -> Result:
    if isinstance(prepared, Genome):
        return finish_blocks(prepared, runner, tests)
    return present(prepared, infer(prepared, runner, only), runner, tests)
