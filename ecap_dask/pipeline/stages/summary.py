"""The last task: from the merged record to everything that needs the working set's columns."""

from __future__ import annotations

import numpy as np

from ecap_dask.execution.tasks import Arrays
from ecap_dask.model.prior import Prior
from ecap_dask.model.subsets import stack_models
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.pipeline.stages.draws import Unlisted
from ecap_dask.pipeline.stages.search import Target
from ecap_dask.posterior.averaging import average_models
from ecap_dask.posterior.credible_sets import find_signals
from ecap_dask.posterior.mixtures import thin
from ecap_dask.posterior.records import Record, inclusion_probabilities
from ecap_dask.posterior.selection import at_false_discovery_rate, median_model
from ecap_dask.settings import Settings

_LEADING = 40
_LISTED = 512  # models that stand for the record beside the draws


def summarise(target: Target, settings: Settings, unlisted: Unlisted, record: Record) -> Arrays:
    """Arrays about features go by member of the working set."""
    space, prior = target.problem.space, target.prior
    models, probabilities = space.to_groups(record.models), record.probabilities()
    pips = _member_pips(space, models, probabilities)
    best = record.models[np.argmax(record.scores - space.log_multiplicity(models))]
    if settings.rule == "map":
        selected = np.isin(space.members, best)
    else:
        selected = (
            median_model(pips) if settings.rule == "median" else at_false_discovery_rate(pips, settings.fdr)
        )
    halves = np.zeros((2, len(pips)))
    for half in range(2):
        if len((own := record.half(half)).scores):
            halves[half] = _member_pips(space, space.to_groups(own.models), own.probabilities())

    leading = np.flatnonzero(pips > 0)
    leading = leading[np.argsort(-pips[leading], kind="stable")[:_LEADING]]
    values = space.columns[space.group[leading]] * space.sign[leading, None]
    arrays = {
        "pips": pips,
        "half_pips": halves,
        "selected": selected,
        "map_model": best[best >= 0],
        "leading": leading,
        "leading_correlation": np.clip(values @ values.T, -1, 1),
    }
    chosen = np.append(np.unique(space.group[selected]), -1)[None]
    arrays |= _estimates(
        "average", space, prior, *_with_unlisted(space, models, probabilities, unlisted), None
    )
    arrays |= _estimates("selected", space, prior, chosen, np.ones(1), selected)
    return arrays | _credible_sets(space, models, probabilities)


def _member_pips(space: WorkingSet, models: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Rounded, so that no rule hangs on the last bit: two copies of a sure signal get exactly a half."""
    return (inclusion_probabilities(models, probabilities, space.n_groups) / space.copies).round(12)[
        space.group
    ]


def _with_unlisted(
    space: WorkingSet, models: np.ndarray, probabilities: np.ndarray, unlisted: Unlisted
) -> tuple[np.ndarray, np.ndarray]:
    """The record's models and the draws outside it, with their weights, the heaviest first."""
    count = len(unlisted.models)
    if count == 0:
        return models, probabilities
    rows, weights = thin(probabilities, _LISTED)
    weights = np.append(weights * (1 - count * unlisted.weight), np.full(count, unlisted.weight))
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)]
    return stack_models([models[rows], space.to_groups(unlisted.models)])[order], weights[order]


def _estimates(
    name: str,
    space: WorkingSet,
    prior: Prior,
    models: np.ndarray,
    probabilities: np.ndarray,
    only: np.ndarray | None,
) -> Arrays:
    predictor, intervals, sigma2 = average_models(space, prior, models, probabilities, only)
    members = np.searchsorted(space.members, predictor.columns)
    effects = predictor.coef * space.scaling.norms[members] * space.sign[members]
    n, response = len(space.response.unit), space.response
    residuals = response.norm * response.unit - effects @ space.columns[space.group[members], :n]
    arrays = predictor.to_arrays() | {
        "intervals": intervals,
        "noise": np.array(sigma2),
        "residuals": residuals,
    }
    return {f"{name}/{key}": array for key, array in arrays.items()}


def _credible_sets(space: WorkingSet, models: np.ndarray, probabilities: np.ndarray) -> Arrays:
    signals = find_signals(space.columns, models, probabilities)
    number = np.full(len(space.columns), -1)
    for i, signal in enumerate(signals):
        number[signal.features] = i
    facts = np.array([(signal.probability, signal.purity) for signal in signals]).reshape(-1, 2)
    return {"set_of_member": number[space.group], "sets": facts}
