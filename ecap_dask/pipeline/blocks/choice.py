"""Whether a fit goes in blocks. Two cheap signs lead to the sweeps, whose count of signals decides."""

from __future__ import annotations

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.rss_gains import largest
from ecap_dask.messages import quoted
from ecap_dask.model.sketch import sketch
from ecap_dask.pipeline.background.kinship import Markers, evenly
from ecap_dask.pipeline.blocks.evidence import SKETCH
from ecap_dask.pipeline.blocks.sweeps import markers_of
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.settings import Settings

MOST_IN_ONE_MODEL = 30  # signals. A model holds 50 features, but the search for so many is slow and unsure.
MANY_FEATURES = 20  # in the best model of a single fit's pilots
_MANY_PEAKS, _TRIED, _STRETCH = 12, 96, 16
_FEWEST = 200  # features, and degrees of freedom
_FEWEST_EVENTS = 15  # with fewer, one variant can carry them all, and its proxies pass for more signals
_FAR_APART = 0.02  # the mean r² of distant columns, beyond chance, up to which they can be cut into blocks


def are_asked_for(statistics: Statistics, settings: Settings) -> bool:
    """Annotations ask for blocks too, since only those can learn their weights."""
    dataset = statistics.dataset
    if settings.blocks in ("auto", "none") and not dataset.annotations:
        return False
    asked = "--annotations" if dataset.annotations else "--blocks"
    if dataset.elsewhere or settings.blocks == "none" or settings.for_one_model:
        rival = "--region" if dataset.elsewhere else f"--{settings.for_one_model or 'blocks none'}"
        raise EcapError(
            f"{asked} is for a genome in blocks, and {rival} for one model. Leave out one of the two."
        )
    events = statistics.family.validation.strata(dataset.outcome)
    if events is not None and events.sum() < _FEWEST_EVENTS:
        raise EcapError(
            f"{asked} fits a genome in blocks, which takes {_FEWEST_EVENTS} events or cases, and "
            f"{quoted(dataset.response)} has {events.sum()}. Leave out {asked}: one model is enough."
        )
    return True


def are_allowed(statistics: Statistics, settings: Settings) -> bool:
    if (
        settings.blocks == "none"
        or settings.for_one_model
        or settings.max_size
        or statistics.dataset.elsewhere
    ):
        return False
    return min(len(statistics.usable), statistics.response.dof) >= _FEWEST


def can_be_cut(statistics: Statistics) -> bool:
    """A genome can. Other features can if distant ones are nearly uncorrelated, as genes are not."""
    if statistics.has_genotypes:
        return not statistics.is_one_locus
    values = read_standardised(statistics, evenly(statistics.usable, 32))
    squares = np.square(values @ values.T)[np.triu_indices(len(values), 2)]
    return bool(squares.mean() < _FAR_APART + 1 / statistics.response.dof)


def has_many_peaks(statistics: Statistics, runner: Runner) -> bool:
    """Whether many features stand out alone, each beyond its correlation with the stronger ones."""
    usable, dof = statistics.usable, statistics.response.dof
    least, z = np.sqrt(2 * np.log(len(usable))), np.abs(statistics.correlations[usable]) * np.sqrt(dof)
    width = max(_STRETCH, len(usable) // 1024)
    peaks = np.pad(z, (0, -len(z) % width)).reshape(-1, width).argmax(axis=1) + np.arange(0, len(z), width)
    if len(peaks := peaks[z[peaks] > least]) < _MANY_PEAKS:
        return False
    peaks = np.union1d(peaks[largest(z[peaks], _TRIED // 2)], evenly(peaks, _TRIED // 2))
    found = runner.map("Column statistics", _sketch, peaks.tolist(), shared=(markers_of(statistics),))
    sketches, kept = np.vstack([own["sketch"] for own in found], dtype=float), list[int]()
    for one in np.argsort(-z[peaks], kind="stable").tolist():
        shadows = (np.abs(sketches[kept] @ sketches[one]) - 2 / np.sqrt(sketches.shape[1])) * z[peaks[kept]]
        if z[peaks[one]] - shadows.max(initial=0.0) > least:
            kept.append(one)
    return len(kept) >= _MANY_PEAKS


@task("sketch")
def _sketch(markers: Markers, place: int) -> Arrays:
    ((_, values, means),) = markers.pieces([place])
    return {"sketch": sketch((values - means).T, SKETCH).astype(np.float16)}
