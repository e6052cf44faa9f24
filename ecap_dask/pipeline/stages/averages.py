"""Coefficients with their intervals, averaged over the models and given the selected one.

They are always those of the observed response. A working response only decides how the models are weighted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.joint import Joint
from ecap_dask.model.working_set import build_working_set
from ecap_dask.pipeline.passes import missing_code, read_columns
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.posterior.averaging import Average, Thinned
from ecap_dask.posterior.predictor import Predictor
from ecap_dask.settings import CHOICES


class Observed(NamedTuple):
    """What a task needs to estimate coefficients on y, after the search of a working response."""

    matrix: Matrix
    rows: np.ndarray
    response: Response
    contrasts: Contrasts
    h_grid: np.ndarray
    h_prior: np.ndarray

    @classmethod
    def of(cls, errors: ErrorModel) -> Observed | None:
        """None if y itself was searched."""
        dataset, response, background = errors.observed.dataset, errors.observed.response, errors.estimating
        if response is errors.statistics.response:
            return None
        return cls(dataset.matrix, dataset.rows, response, background.contrasts, *background.shares)


class Models(NamedTuple):
    """What a family averages over."""

    joint: Joint
    thinned: Thinned
    selected: np.ndarray  # a mask of the members of its working set

    @classmethod
    def of(cls, target: Target, summary: Summary, observed: Observed | None = None) -> Models:
        if observed is None:
            return cls(target.joint, summary.thinned, summary.selected)
        searched, models, weights = target.joint.space, summary.thinned_models, target.problem.member_weights
        used = np.isin(searched.group, np.append(models, 0)) | summary.selected
        members, code = searched.members[used], missing_code(observed.matrix)
        raw = read_columns(observed.matrix, observed.rows, members)
        weights = None if weights is None else weights[used]
        space = build_working_set(raw, members, observed.response, observed.contrasts, code, weights)
        joint = Joint(space, target.prior, observed.h_grid, observed.h_prior)
        models = space.to_groups(searched.to_columns(models))
        return cls(joint, Thinned.scored(joint, models, summary.thinned_weights), summary.selected[used])

    def of_kind(self, kind: str) -> tuple[Joint, Thinned, np.ndarray | None]:
        """The arguments of a family's ``average`` and ``effects``, for ``average`` or ``selected``."""
        if kind == "average":
            return self.joint, self.thinned, None
        model = np.append(np.unique(self.joint.space.group[self.selected]), -1)
        return self.joint, Thinned.of(self.joint, model[None], np.ones(1)), self.selected


def average_over_models(
    target: Target, summary: Summary, runner: Runner, observed: Observed | None = None
) -> dict[str, Average]:
    """Under ``average`` and ``selected``."""
    arrays = runner.one("Summary", _averages, target, observed, summary, cheap=True)

    def average(kind: str) -> Average:
        own = {
            key.removeprefix(f"{kind}/"): value for key, value in arrays.items() if key.startswith(f"{kind}/")
        }
        return Average(Predictor.from_arrays(own), *(own[name] for name in Average._fields[1:]))

    return {kind: average(kind) for kind in CHOICES["prediction"]}


def _averages(target: Target, observed: Observed | None, summary: Summary) -> Arrays:
    arrays: Arrays = {}
    models = Models.of(target, summary, observed)
    for kind in CHOICES["prediction"]:
        own = target.problem.family.likelihood.average(*models.of_kind(kind))._asdict()
        arrays |= {f"{kind}/{key}": array for key, array in (own.pop("predictor").to_arrays() | own).items()}
    return arrays
