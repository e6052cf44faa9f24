"""A fit, stage by stage.

    column statistics → kinship → working set → lasso → pilot chains → normaliser of the prior   (prepare.py)
    → chains → merge → local search → Markov chains → summary and checks                         (infer.py)
    → coefficients and intervals → the background's effects → tables                             (present.py)

Every task is a pure function of its arguments and a seed spawned from the run's, so threads, a cluster
and a job array give one result.
"""

from __future__ import annotations

from collections.abc import Sequence

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.infer import infer
from ecap_dask.pipeline.prepare import Prepared, prepare
from ecap_dask.pipeline.present import present
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings


def fit(dataset: Dataset, settings: Settings, runner: Runner, tests: bool = True) -> Result:
    """The posterior for one response. responses.py runs the same steps for several."""
    return finish(prepare(dataset, settings, runner), runner, tests)


def finish(
    prepared: Prepared, runner: Runner, tests: bool = True, only: Sequence[int] | None = None
) -> Result:
    return present(prepared, infer(prepared, runner, only), runner, tests)
