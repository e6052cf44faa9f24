"""Coefficients with their intervals, averaged over the models and given the selected one."""

from __future__ import annotations

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.joint import Joint
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.posterior.averaging import Average, Thinned
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.settings import CHOICES


def average_over_models(target: Target, summary: Summary, runner: Runner) -> dict[str, Average]:
    """Under ``average`` and ``selected``."""
    arrays = runner.one("Summary", _averages, target, summary, cheap=True)

    def average(kind: str) -> Average:
        own = {
            key.removeprefix(f"{kind}/"): value for key, value in arrays.items() if key.startswith(f"{kind}/")
        }
        return Average(Predictor.from_arrays(own), *(own[name] for name in Average._fields[1:]))

    return {kind: average(kind) for kind in CHOICES["prediction"]}


def models_of(kind: str, joint: Joint, summary: Summary) -> tuple[Thinned, np.ndarray | None]:
    """What a family averages over, for ``average`` or ``selected``."""
    if kind == "average":
        return summary.thinned, None
    model = np.append(np.unique(joint.space.group[summary.selected]), -1)
    return Thinned.of(joint, model[None], np.ones(1)), summary.selected


def _averages(target: Target, summary: Summary) -> Arrays:
    arrays: Arrays = {}
    for kind in CHOICES["prediction"]:
        own = target.problem.family.average(target.joint, *models_of(kind, target.joint, summary))._asdict()
        arrays |= {f"{kind}/{key}": array for key, array in (own.pop("predictor").to_arrays() | own).items()}
    return arrays
