"""Groups of samples, given or found in X, as a variance component beside any kinship."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.model.group_share import GroupsAlone, beside_kinship, rounded
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.background.labels import Groups
from ecap_dask.pipeline.background.repeats import PLAINLY_KIN, SAME_FAMILY, groups_in
from ecap_dask.pipeline.stages.leading import entry_threshold
from ecap_dask.pipeline.stages.statistics import Statistics

_DECISIVE = 4.0  # the log Bayes factor from which a kinship needs no help against its prior
_GAIN = 1.0  # in log likelihood, for γ to move
GAIN_OVER_X = 3.0  # and to leave 0 beside a kinship made from X
_STEPS = 4
IN_X, IN_X_OF_A_LOCUS = 2.0, 10.0  # the fall in deviance that groups must give, if they were found in X


def groups_alone(
    groups: Groups, statistics: Statistics, noise: NoiseCovariance, features: np.ndarray
) -> tuple[NoiseCovariance, np.ndarray]:
    """The noise with the groups' share as if there were no kinship, and the features that stand out."""
    response = statistics.response
    model = GroupsAlone(noise, groups.labels, response.full_basis, features, response.unit)
    kept = model.standing(entry_threshold(statistics))
    share, deviance = model.best(kept)
    is_evident = model.deviance(0.0, kept) - deviance > groups.least_evidence
    return rounded(noise, groups.labels, share * is_evident), features[kept]


def with_groups(
    groups: Groups,
    statistics: Statistics,
    noise: NoiseCovariance,
    features: np.ndarray,
    under: Callable[[NoiseCovariance], Background],
) -> Background:
    """The background with the groups' share estimated. ``under`` gives it for any noise."""
    response, none = statistics.response, rounded(noise, groups.labels, 0.0)
    noise, features = groups_alone(groups, statistics, none, features)
    # What X shows is left to X's own kinship if that covers it, since only a kinship predicts for new
    # relatives. A window predicts nothing, and its p-values need the groups.
    if groups.is_given or statistics.dataset.elsewhere or not noise.group_share:
        background = under(noise)
    else:
        mixed = (background := under(none)).mixed(response, features)
        if not (mixed and mixed.log_bayes_factor() > _DECISIVE and mixed.estimate() < background.most_share):
            background = under(noise)
    for step in range(_STEPS if noise.group_share else 0):
        if (solution := background.solution(response, features)) is None:
            break
        present = background.contrasts.noise
        share, gain = beside_kinship(background.contrasts, groups.labels, solution, response.dof)
        better = rounded(present, groups.labels, min(share, noise.group_share))
        least = GAIN_OVER_X if step == 0 and len(background.columns) and not present.group_share else _GAIN
        if gain < least or better.group_share == present.group_share:
            break
        background = under(better)
    return replace(background, groups=groups)


def families_in(statistics: Statistics, runner: Runner) -> Groups | None:
    """Siblings, parents and children. What they share of their environment would pass for heritability."""
    if not statistics.has_genotypes or statistics.is_one_locus:
        return None
    dataset = statistics.dataset
    labels = groups_in(
        dataset.matrix, dataset.rows, statistics.usable, most=SAME_FAMILY, plain=PLAINLY_KIN, runner=runner
    )
    return None if labels is None else Groups.of(labels, False, IN_X)


def described_groups(background: Background, dataset: Dataset) -> dict[str, Any] | None:
    """As in ``Result.groups``."""
    if dataset.averaged_from:
        return {"count": len(dataset.rows), "share": 1.0}
    groups, share = background.groups, background.contrasts.noise.group_share
    return (
        {"count": int(groups.labels.max()) + 1, "share": share}
        if groups and (share or groups.is_given)
        else None
    )
