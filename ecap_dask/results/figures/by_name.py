"""The figures that a family's wording can name."""

from __future__ import annotations

from typing import Any

from ecap_dask.results.figures import checks, classes, survival

_FIGURES: dict[str, Any] = {
    figure.__name__: figure
    for figure in (
        checks.residuals,
        checks.cross_validation,
        classes.roc,
        classes.calibration,
        survival.risk_groups,
        survival.expected_events,
    )
}
_OF_SAMPLES = ("residuals", "cross_validation", "risk_groups")  # which have a point or a step for each


def family_figures(outcome: Any, captions: dict[str, str], hide_samples: bool) -> list[tuple[Any, str]]:
    hidden = _OF_SAMPLES if hide_samples else ()
    return [(_FIGURES[name](outcome), caption) for name, caption in captions.items() if name not in hidden]
