"""The background of many small effects: whether a fit gets one, from which kinship, and how it whitens."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.messages import quoted
from ecap_dask.model.contrasts import SINGLE_PRECISION, find_contrasts, kinship_scale, with_kinship
from ecap_dask.model.group_share import beside_kinship
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background import relatedness
from ecap_dask.pipeline.background.group_means import by_group, is_constant_within
from ecap_dask.pipeline.background.groups import (
    GAIN_OVER_X,
    IN_X,
    IN_X_OF_A_LOCUS,
    families_in,
    groups_alone,
    with_groups,
)
from ecap_dask.pipeline.background.kinds import Background, Decompositions, ExactBackground
from ecap_dask.pipeline.background.kinship import Given, Markers, Part
from ecap_dask.pipeline.background.labels import Groups
from ecap_dask.pipeline.background.low_rank import Solver
from ecap_dask.pipeline.background.repeats import SAME_GENOME, groups_in
from ecap_dask.pipeline.presets import (
    AMONG_RELATIVES,
    ANY_BACKGROUND,
    IN_ONE_LOCUS,
    h_grid_and_prior,
    resolve,
)
from ecap_dask.pipeline.stages.leading import entry_threshold, leading_columns
from ecap_dask.pipeline.stages.statistics import Statistics, column_statistics
from ecap_dask.runs.digest import digest
from ecap_dask.settings import Settings

MOST_EXACT, _ALWAYS_EXACT = 4000, 300  # samples: a decomposition costs n³ operations
_BYTES = 32  # for each cell of K, to make it and decompose it in float32
_LEAST_FOR_CLASSES = 200  # samples, unless X holds genotypes
_EVIDENT = 2.0  # the log Bayes factor at which two classes leave their exact likelihood for a background
_IN_A_LOCUS = 8.0  # less χ² that a feature then needs
_KEPT = 0.25  # of the memory budget, for decompositions beside other shares of the groups

T = TypeVar("T")


class Backgrounds:
    """For the responses of one run. It keeps the last, which can take longer than the rest of a fit."""

    fingerprint = ""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last: dict[str, tuple[Any, bytes, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Backgrounds, ()

    @one_blas_thread()
    def of(self, statistics: Statistics, settings: Settings, runner: Runner) -> tuple[Statistics, Background]:
        """The statistics change if the response is one of whole groups, or the family needs a working one."""
        statistics, groups = by_groups(statistics, self._groups(statistics, settings), settings, runner)
        under = partial(self._under, statistics, settings, runner)
        noise = given_noise(statistics)
        if not groups:
            background = under(noise)
            groups = self._families(statistics, background, settings, runner)
        if groups:
            background = with_groups(groups, statistics, noise, leading_columns(statistics), under)
        if statistics.family.likelihood.is_quadratic:
            return expanded(statistics, background, leading_columns(statistics), runner)
        if statistics.family.has_noise or not (
            background.has_kinship or background.contrasts.noise.group_share
        ):
            return statistics, background
        if not (
            background.contrasts.noise.group_share
            or settings.background != "auto"
            or _is_evident(statistics, background)
        ):
            notice = "Related samples are no more alike than others, so no background is fitted."
            return statistics, Background(find_contrasts(statistics.response, noise), notices=(notice,))
        return expanded(statistics, background, leading_columns(statistics), runner)

    def _kept(self, what: str, source: Any, key: bytes, make: Callable[[], T]) -> T:
        with self._lock:
            last = self._last.get(what)
            if not (last and last[0] is source and last[1] == key):
                del last
                self._last.pop(what, None)
                self._last[what] = source, key, make()
            return self._last[what][2]

    def _groups(self, statistics: Statistics, settings: Settings) -> Groups | None:
        dataset = statistics.dataset
        if dataset.groups is not None:
            return Groups.of(dataset.groups, is_given=True)
        if not may_find_groups(dataset, settings):
            return None
        if dataset.elsewhere:
            labels = dataset.elsewhere.groups
            return None if labels is None else Groups.of(labels[dataset.rows], False, IN_X)
        key = digest(dataset.rows, statistics.usable)
        return self._kept("groups", dataset.matrix, key, partial(_groups_in_x, statistics))

    def _families(
        self, statistics: Statistics, background: Background, settings: Settings, runner: Runner
    ) -> Groups | None:
        """If they are more alike than X's own kinship can account for."""
        dataset, response = statistics.dataset, statistics.response
        if not (len(background.columns) and may_find_groups(dataset, settings) and statistics.has_relatives):
            return None
        if (solution := background.solution(response, leading_columns(statistics))) is None:
            return None
        key = digest(dataset.rows, statistics.usable)
        families = self._kept("families", dataset.matrix, key, partial(families_in, statistics, runner))
        runner.drop_scratch()
        if not families:
            return None
        share, gain = beside_kinship(background.contrasts, families.labels, solution, response.dof)
        return families if share and gain > GAIN_OVER_X else None

    def _under(
        self, statistics: Statistics, settings: Settings, runner: Runner, noise: NoiseCovariance
    ) -> Background:
        dataset, elsewhere = statistics.dataset, statistics.dataset.elsewhere
        if not is_exact(len(dataset.rows), settings.memory_bytes):
            return find_background(statistics, settings, runner, noise)
        source: tuple[Any, Any] = dataset.matrix, statistics.usable
        if dataset.kinship is not None:
            source = None, dataset.averaged_from and dataset.averaged_from.rows
        elif elsewhere and (elsewhere.matrix or settings.background in ("auto", "none")):
            source = None, (elsewhere.columns, elsewhere.warning)
        key = digest(dataset.rows, statistics.response.basis, dataset.weights, source[1])
        shared = self._kept(
            "background", source[0], key, partial(find_background, statistics, settings, runner)
        )
        return shared.refitted(statistics, noise, runner) if noise.group_share else shared


def expanded(
    statistics: Statistics, background: Background, leading: np.ndarray, runner: Runner
) -> tuple[Statistics, Background]:
    """With a working response, beside those of these standardised columns that are sure.

    Statistics that have one stay the same object, unless the columns give a better one.
    """
    threshold, likelihood, before = entry_threshold(statistics), statistics.family.likelihood, statistics
    if background.groups:
        leading = groups_alone(background.groups, statistics, given_noise(statistics), leading)[1]
    leading = background.standing(statistics.response, leading, likelihood.sure * threshold)
    statistics = likelihood.linearised(statistics, leading, threshold)
    is_alike = statistics.dataset.weights is None and np.allclose(
        statistics.response.unit, before.response.unit
    )
    if not (statistics is before or (is_alike and before.dataset.weights is None)):
        background = refitted(background, statistics, given_noise(statistics), leading, runner)
    return statistics, background.up_to(statistics.response.most_share)


def refitted(
    background: Background,
    statistics: Statistics,
    noise: NoiseCovariance,
    features: np.ndarray,
    runner: Runner,
) -> Background:
    """For a working response or its weights, with any groups' share estimated again."""
    under = partial(background.refitted, statistics, runner=runner)
    return (
        with_groups(background.groups, statistics, noise, features, under)
        if background.groups
        else under(noise)
    )


def may_find_groups(dataset: Dataset, settings: Settings) -> bool:
    """Unless the user has said how the samples are related."""
    is_told = dataset.groups is not None or dataset.kinship is not None
    return not (is_told or dataset.averaged_from) and resolve(settings).background == "auto"


def _groups_in_x(statistics: Statistics) -> Groups | None:
    rows, (_, matrix, places) = statistics.dataset.rows, statistics.for_kinship
    # Only repeats. Relatives are left to the kinship, which can predict for new ones, unless it falls short.
    if (
        labels := groups_in(matrix, rows, places, most=SAME_GENOME if statistics.has_genotypes else 1.0)
    ) is None:
        return None
    # Strangers are often alike over one locus, and then share its effects.
    return Groups.of(labels, False, IN_X_OF_A_LOCUS if statistics.is_one_locus else IN_X)


def by_groups(
    statistics: Statistics, groups: Groups | None, settings: Settings, runner: Runner
) -> tuple[Statistics, Groups | None]:
    """As they are, unless the response is the same throughout each group: each is then one sample."""
    if not (groups and is_constant_within(statistics.dataset.outcome, groups.labels)):
        return statistics, groups
    dataset, count = by_group(statistics.dataset, groups.labels), groups.labels.max() + 1
    said = f"{groups.in_words}, and {quoted(dataset.response)} is the same throughout each."
    try:
        (found,) = column_statistics([dataset], settings, runner, keys=bool(len(statistics.keys)))
    except NothingToFit as error:
        raise NothingToFit(f"{said} So each group counts as one sample. {error}") from error
    notice = f"{said} So features were averaged within groups, and the fit has {count:,} independent samples."
    return replace(found, notices=[*statistics.notices, notice]), None


def _is_evident(statistics: Statistics, background: Background) -> bool:
    """A kinship made from one locus holds that locus's weak effects too, so more of them are set apart."""
    leniency = _IN_A_LOCUS if len(background.columns) and statistics.is_one_locus else 0.0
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


def find_background(
    statistics: Statistics, settings: Settings, runner: Runner, noise: NoiseCovariance | None = None
) -> Background:
    dataset, response, noise = statistics.dataset, statistics.response, noise or given_noise(statistics)
    plain = find_contrasts(response, noise)
    share = wanted_share(dataset, settings)
    if (kinship := _kinship(statistics, share, runner)) is None:
        return Background(plain, warnings=relatives_warning(statistics, share))
    is_own = isinstance(kinship, Markers) and kinship.matrix is statistics.for_kinship.matrix
    columns = statistics.for_kinship.columns if is_own else np.zeros(0, np.int64)
    if not is_exact(len(dataset.rows), settings.memory_bytes):
        on_basis = kinship.on_basis(response.full_basis)
        if scale := kinship_scale(kinship.trace, on_basis, response):
            solver = Solver(kinship, scale, scale * on_basis, columns, share, settings.memory_bytes)
            return solver.background(statistics, noise, runner)
    elif contrasts := with_kinship(plain, response, kinship.dense(response, runner)):
        h_grid, prior = np.array([share]), np.ones(1)
        if share is None:
            h_grid, prior = h_grid_and_prior(response.dof, _chance_of_one(statistics))
        kept = Decompositions(contrasts, int(_KEPT * settings.memory_bytes))
        return ExactBackground(contrasts, h_grid, prior, columns, decompositions=kept)
    return Background(
        plain, notices=("The covariates explain all of the kinship, so no background is fitted.",)
    )


def _chance_of_one(statistics: Statistics) -> float:
    if statistics.has_relatives:
        return AMONG_RELATIVES
    return IN_ONE_LOCUS if statistics.is_one_locus else ANY_BACKGROUND


def wanted_share(dataset: Dataset, settings: Settings) -> float | None:
    """h, which is 0 for no background; None if it is to be estimated."""
    wanted = settings.background if dataset.kinship is not None else resolve(settings).background
    if wanted in ("none", 0) and dataset.kinship is not None:
        raise EcapError(
            "A kinship describes the background, which is switched off. Leave out one of the two."
        )
    return None if wanted == "auto" else 0.0 if wanted == "none" else float(wanted)


def _kinship(statistics: Statistics, share: float | None, runner: Runner) -> Markers | Given | None:
    dataset, elsewhere, usable = statistics.dataset, statistics.dataset.elsewhere, statistics.usable
    if share == 0:
        return None
    if dataset.kinship is not None:
        return Given(dataset.kinship)
    if elsewhere and elsewhere.matrix:
        markers = Markers.measured(
            elsewhere.matrix, dataset.rows, statistics.response, elsewhere.columns, runner
        )
        return markers if markers.trace else None
    if share is None:
        is_exactly_searched = not (statistics.family.has_noise or statistics.family.likelihood.is_quadratic)
        is_small = is_exactly_searched and len(dataset.rows) < _LEAST_FOR_CLASSES
        # A kinship made from one window would absorb that window's own effects.
        if (
            elsewhere
            or len(usable) < relatedness.LEAST_FEATURES
            or (is_small and not statistics.has_genotypes)
        ):
            return None
    columns, matrix, places = statistics.for_kinship
    return Markers(matrix, dataset.rows, Part(places, statistics.means[columns], statistics.norms[columns]))


def relatives_warning(statistics: Statistics, share: float | None) -> tuple[str, ...]:
    """The warning for a fit without a background, if its samples plainly need one."""
    dataset = statistics.dataset
    if dataset.elsewhere:
        return (dataset.elsewhere.warning,) if dataset.elsewhere.warning else ()
    if not statistics.shows_relatives:
        return ()
    if share is None:
        return (relatedness.warning("X has too few variants for a background", "Give --kinship."),)
    return (relatedness.warning("the background is switched off", "Use the default, --background auto."),)
