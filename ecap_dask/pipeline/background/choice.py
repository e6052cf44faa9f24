"""The background of many small effects: whether a fit gets one, from which kinship, and how it whitens."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.model.contrasts import SINGLE_PRECISION, find_contrasts, kinship_scale, with_kinship
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background import relatedness
from ecap_dask.pipeline.background.kinds import Background, ExactBackground
from ecap_dask.pipeline.background.kinship import Given, Markers, Part
from ecap_dask.pipeline.background.low_rank import Solver
from ecap_dask.pipeline.presets import h_grid_and_prior, resolve
from ecap_dask.pipeline.stages.leading import entry_threshold, leading_columns
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.runs.digest import digest
from ecap_dask.settings import Settings

MOST_EXACT, _ALWAYS_EXACT = 4000, 300  # samples: a decomposition costs n³ operations
_BYTES = 32  # for each cell of K, to make it and decompose it in float32
_LEAST_FOR_CLASSES = 200  # samples, unless X holds genotypes
_EVIDENT = 2.0  # the log Bayes factor at which two classes leave their exact likelihood for a background
_IN_A_LOCUS = 8.0  # less χ² that a feature then needs


class Backgrounds:
    """For the responses of one run. It keeps the last, which can take longer than the rest of a fit."""

    fingerprint = ""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last: tuple[Any, bytes, Background] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Backgrounds, ()

    @one_blas_thread()
    def of(self, statistics: Statistics, settings: Settings, runner: Runner) -> tuple[Statistics, Background]:
        """The statistics change if the family needs a working response."""
        background = self._shared(statistics, settings, runner)
        if statistics.family.has_noise or not background.has_kinship:
            return statistics, background
        if settings.background == "auto" and not _is_evident(statistics, background):
            return statistics, _none(
                statistics, "Related samples are no more alike in their class than others"
            )
        threshold = entry_threshold(statistics)
        leading = background.standing(statistics.response, leading_columns(statistics), threshold)
        statistics = statistics.family.linearised(statistics, leading, threshold)
        return statistics, background.refitted(statistics, given_noise(statistics), runner)

    def _shared(self, statistics: Statistics, settings: Settings, runner: Runner) -> Background:
        dataset, elsewhere = statistics.dataset, statistics.dataset.elsewhere
        source: tuple[Any, Any] = dataset.matrix, statistics.usable
        if dataset.kinship is not None:
            source = None, None
        elif elsewhere and (elsewhere.matrix or settings.background in ("auto", "none")):
            source = None, (elsewhere.columns, elsewhere.warning)
        key = digest(dataset.rows, statistics.response.basis, dataset.weights, source[1])
        with self._lock:
            if self._last and self._last[0] is source[0] and self._last[1] == key:
                return self._last[2]
            self._last = None
            if is_exact(len(dataset.rows), settings.memory_bytes):
                self._last = source[0], key, find_background(statistics, settings, runner)
                return self._last[2]
        return find_background(statistics, settings, runner)


def _is_evident(statistics: Statistics, background: Background) -> bool:
    """A kinship made from one locus holds that locus's weak effects too, so more of them are set apart."""
    dataset = statistics.dataset
    sample = dataset.matrix, dataset.rows, statistics.response.basis, statistics.usable
    leniency = _IN_A_LOCUS if len(background.columns) and relatedness.is_one_locus(*sample) else 0.0
    mixed = background.mixed(statistics.response, leading_columns(statistics, leniency))
    assert mixed is not None
    return mixed.only(mixed.pruned(entry_threshold(statistics) - leniency)).log_bayes_factor() >= _EVIDENT


def is_exact(n: int, memory: int) -> bool:
    needed = _BYTES * n * n * (1 if n > SINGLE_PRECISION else 2)
    return n <= _ALWAYS_EXACT or (n <= MOST_EXACT and needed <= memory)


def given_noise(statistics: Statistics) -> NoiseCovariance:
    weights = statistics.dataset.weights
    if weights is None or statistics.response.observed is None:
        return NoiseCovariance.of(len(statistics.dataset.rows), weights)
    # Working weights can be near zero. Against their harmonic mean, the least share h would be a large one.
    return NoiseCovariance(np.sqrt(weights / weights.mean()), float(weights.mean()))


def _none(statistics: Statistics, reason: str = "") -> Background:
    notices = (f"{reason}, so no background is fitted.",) if reason else ()
    return Background(find_contrasts(statistics.response, given_noise(statistics)), notices=notices)


def find_background(statistics: Statistics, settings: Settings, runner: Runner) -> Background:
    dataset, response, noise = statistics.dataset, statistics.response, given_noise(statistics)
    wanted = settings.background if dataset.kinship is not None else resolve(settings).background
    if (kinship := _kinship(statistics, wanted, runner)) is None:
        return replace(_none(statistics), warnings=_relatives_warning(statistics, wanted))
    share = None if wanted == "auto" else float(wanted)
    is_own = isinstance(kinship, Markers) and kinship.matrix is statistics.for_kinship.matrix
    columns = statistics.for_kinship.columns if is_own else np.zeros(0, np.int64)
    if not is_exact(len(dataset.rows), settings.memory_bytes):
        on_basis = kinship.on_basis(response.full_basis)
        if scale := kinship_scale(kinship.trace, on_basis, response):
            solver = Solver(kinship, scale, scale * on_basis, columns, share, settings.memory_bytes)
            return solver.background(statistics, noise, runner)
    elif contrasts := with_kinship(
        find_contrasts(response, noise), response, kinship.dense(response, runner)
    ):
        h_grid, prior = h_grid_and_prior(response.dof) if share is None else (np.array([share]), np.ones(1))
        return ExactBackground(contrasts, h_grid, prior, columns)
    return _none(statistics, "The covariates explain all of the kinship")


def _kinship(statistics: Statistics, wanted: float | str, runner: Runner) -> Markers | Given | None:
    dataset, elsewhere, usable = statistics.dataset, statistics.dataset.elsewhere, statistics.usable
    if wanted in ("none", 0):
        if dataset.kinship is not None:
            raise EcapError(
                "A kinship describes the background, which is switched off. Leave out one of the two."
            )
        return None
    if dataset.kinship is not None:
        return Given(dataset.kinship)
    if elsewhere and elsewhere.matrix:
        markers = Markers.measured(
            elsewhere.matrix, dataset.rows, statistics.response, elsewhere.columns, runner
        )
        return markers if markers.trace else None
    if wanted == "auto":
        is_small = not statistics.family.has_noise and len(dataset.rows) < _LEAST_FOR_CLASSES
        # A kinship made from one window would absorb that window's own effects.
        if (
            elsewhere
            or len(usable) < relatedness.LEAST_FEATURES
            or (is_small and not statistics.has_genotypes)
        ):
            return None
    columns, matrix, places = statistics.for_kinship
    return Markers(matrix, dataset.rows, Part(places, statistics.means[columns], statistics.norms[columns]))


def _relatives_warning(statistics: Statistics, wanted: float | str) -> tuple[str, ...]:
    """The warning for a fit without a background, if its samples plainly need one."""
    dataset = statistics.dataset
    if dataset.elsewhere:
        return (dataset.elsewhere.warning,) if dataset.elsewhere.warning else ()
    if not statistics.shows_relatives:
        return ()
    if wanted == "auto":
        return (relatedness.warning("X has too few variants for a background", "Give --kinship."),)
    return (relatedness.warning("the background is switched off", "Use the default, --background auto."),)
