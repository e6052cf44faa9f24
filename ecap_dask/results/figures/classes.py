"""Figures for two classes: of a fit's own samples, or of held-out ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecap_dask.results.fields import FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Blank, Chart, Mark, Note, PlotAxis, Points, Segments, padded

_MOST_STEPS = 400
_DIAGONAL = Segments(0, 0, 1, 1, marks.GREY, dashed=True)
_Z = 1.96


def roc(outcome: Any) -> Chart | Blank:
    title, observed, predicted = _probabilities("ROC curve", outcome)
    if not outcome.classes or np.ptp(observed) == 0:
        return Blank(title, "It needs samples of two classes.")
    from sklearn.metrics import auc, roc_curve  # slow to import

    x, y, _ = roc_curve(observed, predicted, drop_intermediate=False)
    area = auc(x, y)
    kept = np.unique(np.searchsorted(x + y, np.linspace(0, 2, _MOST_STEPS)))
    x, y = x[kept], y[kept]
    drawn: list[Mark] = [
        _DIAGONAL,
        Segments(x[:-1], y[:-1], x[1:], y[1:], marks.BLUE, 2),
        Note(0.95, 0.08, f"AUC {area:.3f}", align="right"),
    ]
    across = PlotAxis("Share of controls called cases", padded(0, 1), grid=True)
    return Chart(title, across, PlotAxis("Share of cases found", padded(0, 1), grid=True), drawn)


def calibration(outcome: Any) -> Chart | Blank:
    title, observed, predicted = _probabilities("Calibration", outcome)
    if not outcome.classes:
        return Blank(title, "It needs samples of two classes.")
    # Repeated splits hold a sample out several times, which makes the shares no surer.
    repeats = 1 if isinstance(outcome, FitData) else len(observed) / outcome.predictions["sample"].nunique()
    count = int(np.clip(len(observed) / repeats // 15, 2, 10))
    edges = np.quantile(predicted, np.arange(1, count) / count)
    bins = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    sizes = np.bincount(bins)
    x, y, n = np.bincount(bins, predicted) / sizes, np.bincount(bins, observed) / sizes, sizes / repeats
    centre = (n * y + _Z**2 / 2) / (n + _Z**2)  # Wilson's interval
    half = _Z * np.sqrt(n * y * (1 - y) + _Z**2 / 4) / (n + _Z**2)
    tips = [f"{share:.0%} cases among {size:,}" for share, size in zip(y, sizes, strict=True)]
    drawn: list[Mark] = [
        _DIAGONAL,
        Segments(x, centre - half, x, centre + half, marks.SKY, 2),
        Points(x, y, marks.BLUE, 4, tips=tips),
    ]
    across = PlotAxis("Predicted probability of a case", padded(0, 1), grid=True)
    return Chart(title, across, PlotAxis("Share of cases", padded(0, 1), grid=True), drawn)


def _probabilities(title: str, outcome: Any) -> tuple[str, np.ndarray, np.ndarray]:
    if not isinstance(outcome, FitData):
        kind, values = "held-out", outcome.predictions[["observed", "predicted"]].to_numpy()
    else:
        kind, values = "training", outcome.samples.reindex(columns=["observed", "fitted"]).to_numpy()
    return f"{title}, {kind} samples", values[:, 0], values[:, 1]
