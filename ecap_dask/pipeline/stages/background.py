"""The background of many small effects: whether a fit gets one, from which kinship, and how it whitens."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.model.contrasts import SINGLE_PRECISION, Contrasts, find_contrasts, kinship_scale
from ecap_dask.model.low_rank import LowRankContrasts
from ecap_dask.model.reml import Mixed
from ecap_dask.pipeline import relatedness
from ecap_dask.pipeline.kinship import Given, Markers, Part
from ecap_dask.pipeline.presets import ANY_BACKGROUND, h_grid_and_prior, resolve
from ecap_dask.pipeline.stages.leading import entry_threshold, leading_columns
from ecap_dask.pipeline.stages.low_rank import WORST_ERROR, solve_low_rank
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.runs.digest import digest
from ecap_dask.settings import Settings

MOST_EXACT, _ALWAYS_EXACT = 4000, 300  # samples: a decomposition costs n³ operations
_BYTES = 32  # for each cell of K, to make it and decompose it in float32
_LEAST_FOR_CLASSES = 200  # samples, unless X holds genotypes
_EVIDENT = 2.0  # the log Bayes factor at which two classes leave their exact likelihood for a background
_IN_A_LOCUS = 8.0  # less χ² that a feature then needs


class Background(NamedTuple):
    contrasts: Contrasts
    h_grid: np.ndarray
    weights: np.ndarray  # their prior
    columns: np.ndarray  # those of X that K was made from, if any
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    solved: Mixed | None = None
    """Where K was not decomposed: the response and its leading features. It then serves no other response."""

    def mixed(self, statistics: Statistics, features: np.ndarray) -> Mixed | None:
        """The response beside these standardised columns, or beside its own if it was ``solved``."""
        contrasts = self.contrasts
        if self.solved or contrasts.eigenvectors is None:
            return self.solved
        vectors = contrasts.apply(np.vstack([statistics.response.unit, features]))
        return Mixed(contrasts.eigenvalues, np.ones(vectors.shape[1]), vectors, statistics.response.dof)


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
        if statistics.family.has_noise or (
            background.contrasts.eigenvectors is None and not background.solved
        ):
            return statistics, background
        if settings.background == "auto" and not _is_evident(statistics, background):
            return statistics, _none(statistics, "The classes do not go with the samples' kinship")
        leading, threshold = leading_columns(statistics), entry_threshold(statistics)
        if not background.solved:  # whose features are only some of these
            mixed = background.mixed(statistics, leading)
            assert mixed is not None
            leading = leading[mixed.pruned(threshold)]
        statistics = statistics.family.linearised(statistics, leading, threshold)
        return statistics, find_background(statistics, settings, runner)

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
    mixed = background.mixed(statistics, leading_columns(statistics, leniency))
    assert mixed is not None
    return mixed.only(mixed.pruned(entry_threshold(statistics) - leniency)).log_bayes_factor() >= _EVIDENT


def is_exact(n: int, memory: int) -> bool:
    needed = _BYTES * n * n * (1 if n > SINGLE_PRECISION else 2)
    return n <= _ALWAYS_EXACT or (n <= MOST_EXACT and needed <= memory)


def _none(statistics: Statistics, reason: str = "") -> Background:
    contrasts = find_contrasts(statistics.response, statistics.dataset.weights)
    notices = (f"{reason}, so no background is fitted.",) if reason else ()
    return Background(contrasts, np.zeros(1), np.ones(1), np.zeros(0, np.int64), notices)


def find_background(statistics: Statistics, settings: Settings, runner: Runner) -> Background:
    dataset, response = statistics.dataset, statistics.response
    wanted = settings.background if dataset.kinship is not None else resolve(settings).background
    if (kinship := _kinship(statistics, wanted, runner)) is None:
        return _none(statistics)._replace(warnings=_unheeded(statistics, wanted))
    share, explained = (
        None if wanted == "auto" else float(wanted),
        "The covariates explain all of the kinship",
    )
    is_own = isinstance(kinship, Markers) and kinship.matrix is statistics.for_kinship.matrix
    columns = statistics.for_kinship.columns if is_own else np.zeros(0, np.int64)
    if not is_exact(len(dataset.rows), settings.memory_bytes):
        on_basis = kinship.on_basis(response.full_basis)
        if not (scale := kinship_scale(kinship.trace, on_basis, response)):
            return _none(statistics, explained)
        plain = find_contrasts(response, dataset.weights)
        plain = replace(plain, kinship_scale=scale, kinship_times_basis=scale * on_basis)
        return _low_rank(statistics, plain, kinship, columns, share, settings, runner)
    contrasts = find_contrasts(response, dataset.weights, kinship.dense(response, runner))
    if contrasts.eigenvectors is None:
        return _none(statistics, explained)
    h_grid, weights = h_grid_and_prior(response.dof) if share is None else (np.array([share]), np.ones(1))
    return Background(contrasts, h_grid, weights, columns)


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


def _unheeded(statistics: Statistics, wanted: float | str) -> tuple[str, ...]:
    """The warning for a fit without a background, if its samples plainly need one."""
    dataset = statistics.dataset
    if dataset.elsewhere:
        return (dataset.elsewhere.warning,) if dataset.elsewhere.warning else ()
    if not statistics.shows_relatives:
        return ()
    if wanted == "auto":
        return (relatedness.unheeded("X has too few variants for a background", "Give --kinship."),)
    return (relatedness.unheeded("the background is switched off", "Use the default, --background auto."),)


def _low_rank(
    statistics: Statistics,
    plain: Contrasts,
    kinship: Markers | Given,
    columns: np.ndarray,
    share: float | None,
    settings: Settings,
    runner: Runner,
) -> Background:
    leading = leading_columns(statistics)
    found = solve_low_rank(statistics, plain, kinship, leading, share, settings.memory_bytes, runner)
    if share is None and found.mixed.log_bayes_factor() < np.log(ANY_BACKGROUND):
        return _none(statistics, "The data speak against many small effects")._replace(solved=found.mixed)
    contrasts: LowRankContrasts = found.contrasts
    notice = (
        f"The kinship of {len(plain.root_weights):,} samples was not decomposed. The background has the "
        f"share {found.h:.2f} and a whitening of rank {contrasts.n_exact}, under which standard errors "
        f"are off by about {found.error:.1%}."
    )
    warning = (
        f"The background is only roughly allowed for: standard errors are off by about {found.error:.0%}, "
        "so doubtful features can look sure. Raise --memory, which allows a higher rank."
    )
    warnings = (warning,) if found.error > WORST_ERROR else ()
    return Background(contrasts, np.array([found.h]), np.ones(1), columns, (notice,), warnings, found.mixed)
