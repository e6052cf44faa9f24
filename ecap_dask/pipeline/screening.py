"""Marginal screening by itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.inference.rss_gains import largest
from ecap_dask.pipeline.features import Fillings, normalised
from ecap_dask.pipeline.stages.statistics import column_statistics
from ecap_dask.pipeline.tables import with_annotations
from ecap_dask.settings import Settings


def screen(dataset: Dataset, keep: int, settings: Settings, runner: Runner) -> pd.DataFrame:
    """The ``keep`` features most correlated with the response, given the covariates, the strongest first.

    ``attrs["notices"]`` says what was dropped, imputed or set aside.
    """
    settings = replace(settings, screen=keep)
    (statistics,) = column_statistics(normalised([dataset], settings), settings, runner)
    statistics = Fillings().of(statistics, settings, runner)
    candidates, matrix = statistics.candidates, dataset.matrix
    best = candidates[largest(np.abs(statistics.correlations[candidates]), keep)]
    columns = {
        "feature": matrix.names_of(best),
        "index": best,
        "correlation": statistics.correlations[best],
    }
    table = with_annotations(columns, matrix.annotations.iloc[best])
    table.attrs["notices"] = statistics.dataset.notices + statistics.notices
    return table
