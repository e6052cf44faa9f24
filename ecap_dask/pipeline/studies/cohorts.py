"""The studies of one matrix. Each gets the first pass, background and model of the errors of a fit."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.model.correlations import EMPTY
from ecap_dask.model.subsets import in_order
from ecap_dask.pipeline.background.choice import Backgrounds, given_noise, refitted
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.features import Fillings
from ecap_dask.pipeline.prepare import first_pass, problem_of
from ecap_dask.pipeline.problem import SampleProblem
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.leading import entry_threshold, leading_columns
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.pipeline.studies.blocks import LIKELY, Block
from ecap_dask.settings import Settings

_FEWEST_EVENTS = 10  # with fewer, the working response is far from normal


@dataclass(frozen=True)
class SampleSource:
    """A recipe for one study's block."""

    problem: SampleProblem
    h: float
    untyped: np.ndarray
    """The columns that have no value in this study."""
    nu: float = math.inf
    stray: float = 0.0

    @property
    def dof(self) -> int:
        return self.problem.response.dof

    def block(self) -> Block:
        space, root = self.problem.but().whitened(self.h), np.sqrt(self.dof)
        rows = space.columns[space.group, : len(space.contrasts.eigenvalues)]
        # A working response's z is damped, so its correlations must be too, or near-copies would fit it.
        rows *= (space.sign * space.damping[space.group] / np.linalg.norm(rows, axis=1))[:, None]
        lengths = space.lengths[space.group] * space.scaling.norms
        untyped = np.zeros(self.problem.matrix.shape[1])
        untyped[self.untyped] = LIKELY
        return Block(
            members=space.members,
            rows=rows,
            z=root * space.xy[space.group] * space.sign,
            precisions=root * lengths / (space.y_length * space.response.norm),
            dof=self.dof,
            untyped=untyped,
        )


class Kept:
    """What the responses of one run can share, for each study."""

    def __init__(self) -> None:
        self.backgrounds, self.fillings = (
            defaultdict[str, Backgrounds](Backgrounds),
            defaultdict[str, Fillings](Fillings),
        )


@dataclass(frozen=True)
class Cohort:
    name: str
    errors: ErrorModel

    @classmethod
    def of(cls, whole: Dataset, name: str, settings: Settings, runner: Runner, kept: Kept) -> Cohort:
        """Raises ``NothingToFit`` for a study that says nothing, such as one with a constant response."""
        (statistics,) = first_pass([_own_samples(whole, name)], settings, runner)
        events = statistics.family.validation.strata(statistics.dataset.outcome)
        if events is not None and events.sum() < _FEWEST_EVENTS:
            raise NothingToFit(
                f"It has {events.sum()} events or cases, and a study needs {_FEWEST_EVENTS}. Join it to "
                "another, or give the studies as a covariate."
            )
        statistics = kept.fillings[name].of(statistics, settings, runner)
        statistics, background = kept.backgrounds[name].of(statistics, settings, runner)
        if not statistics.family.has_noise and statistics.response.observed is None:
            leading, threshold = leading_columns(statistics), entry_threshold(statistics)
            statistics = statistics.family.likelihood.linearised(statistics, leading, threshold)
            background = refitted(background, statistics, given_noise(statistics), leading, runner)
        return cls(name, ErrorModel.before_search(statistics, background, settings, runner))

    def beside(self, models: np.ndarray, settings: Settings, runner: Runner) -> Cohort:
        """With its errors learnt again beside these models, the best first; or itself."""
        own = in_order(np.where(np.isin(models, self.errors.observed.usable), models, -1))
        errors = self.errors.after_search(own, settings, runner)
        return self if errors.statistics is self.errors.statistics else replace(self, errors=errors)

    @property
    def has_working_response(self) -> bool:
        return self.errors.observed.response is not self.errors.statistics.response

    @property
    def null_share(self) -> float:
        """The background's share at which each variant is tested alone."""
        statistics, background = self.errors.statistics, self.errors.background
        is_asked_for = statistics.dataset.kinship is not None or statistics.dataset.elsewhere is not None
        return (
            background.null_share(statistics.response)
            if is_asked_for or _share(statistics, background)
            else 0.0
        )

    def source(self, members: np.ndarray, observed: bool = False) -> SampleSource:
        """Of the response that is searched, or of the one that was ``observed``."""
        errors = self.errors
        statistics, background = (
            (errors.observed, errors.estimating) if observed else (errors.statistics, errors.background)
        )
        own = np.intersect1d(members, errors.observed.usable)
        problem = problem_of(statistics, background, own, p=len(own), cache_bytes=0)
        return SampleSource(
            problem, _share(statistics, background), np.flatnonzero(statistics.status == EMPTY)
        )


def _share(statistics: Statistics, background: Background) -> float:
    if len(background.h_grid) == 1:
        return float(background.h_grid[0])
    return background.likeliest_share(statistics.response, leading_columns(statistics))


def _own_samples(whole: Dataset, name: str) -> Dataset:
    """Without the covariates that are constant among them, which would count against their number."""
    dataset = whole.subset(np.flatnonzero(whole.studies == name))
    varies = np.ptp(dataset.covariates, axis=0) > 0
    varies[len(varies) - len(dataset.coding.conditioned) :] = True
    return replace(dataset, covariates=dataset.covariates[:, varies], studies=None, notices=[], warnings=())
