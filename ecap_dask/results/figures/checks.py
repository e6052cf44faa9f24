"""Figures that say how far to trust a fit: the λ curve, the chains, residuals and cross-validation."""

from __future__ import annotations

import numpy as np

from ecap_dask.messages import shorten
from ecap_dask.results.fields import CvData, Evidence, FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Blank, Chart, Mark, Note, PlotAxis, Points, Segments, padded
from ecap_dask.results.text import number, probability

MOST_SAMPLES = 1000
MOST_CHAINS = 300


def lambda_curve(result: FitData) -> Chart | Blank:
    title, curve = "Evidence for λ", result.lambda_curve
    if curve is None:
        return Blank(title, f"λ was fixed at {result.lam:g}, not estimated.")
    finite = np.isfinite(curve.log_marginal)
    grid, height = curve.grid[finite], curve.log_marginal[finite]
    # At least one log unit is shown, so that a flat curve looks flat.
    x = PlotAxis("λ", padded(grid, result.lam, margin=0.03))
    y = PlotAxis("Log marginal likelihood", padded(height, -1, 0, margin=0.14), grid=True)
    share = (result.lam - x.limits[0]) / (x.limits[1] - x.limits[0])
    align = "left" if share < 0.15 else "right" if share > 0.85 else "center"
    drawn: list[Mark] = [
        Segments(result.lam, y.limits[0], result.lam, 0, marks.GREY, dashed=True),
        Segments(grid[:-1], height[:-1], grid[1:], height[1:], marks.BLUE, 2),
        Points(result.lam, np.interp(result.lam, grid, height) if grid.size else 0, marks.BLUE, 4),
        Note(result.lam, 0, f"λ = {result.lam:.2f}", rise=14, align=align),
    ]
    return Chart(title, x, y, drawn)


def eta_evidence(result: FitData) -> Chart | Blank:
    return _posterior_of("η", result.eta_evidence)


def background_evidence(result: FitData) -> Chart | Blank:
    return _posterior_of("h", result.background_evidence)


def _posterior_of(name: str, evidence: Evidence | None) -> Chart | Blank:
    title = f"Evidence for {name}"
    if evidence is None:
        return Blank(title, f"{name} was not estimated.")
    grid, prior, height = np.array([evidence.grid, evidence.prior, evidence.probabilities])
    drawn: list[Mark] = [
        Segments(grid, np.zeros(len(grid)), grid, height, marks.BLUE, 2),
        Points(grid, prior, marks.GREY, hollow=True),
        Points(grid, height, marks.BLUE, 4),
    ]
    keys = [marks.Key("Posterior", marks.BLUE), marks.Key("Prior", marks.GREY, "ring")]
    return Chart(
        title, PlotAxis(name, padded(grid)), PlotAxis("Probability", padded(0, 1), grid=True), drawn, keys
    )


def chains(result: FitData) -> Chart | Blank:
    if not len(result.chain_best):
        return Blank("Each chain's best model", "No block showed enough of a signal to be searched.")
    best = np.sort(result.chain_best)[::-1]
    rank = np.unique(np.linspace(0, len(best) - 1, MOST_CHAINS).round().astype(int))
    gap, found = best[rank] - best[0], rank < result.diagnostics.chains_finding_best
    few = [(i, str(i)) for i in range(1, len(best) + 1)] if len(best) < 12 else None
    x = PlotAxis("Chain, best first", padded(rank + 1, 0.5, len(best) + 0.5, margin=0.02), few)
    y = PlotAxis("Log posterior, from the best", padded(gap, -1), grid=True)
    drawn: list[Mark] = [
        Points(rank[~found] + 1, gap[~found], marks.VERMILION, hollow=True),
        Points(rank[found] + 1, gap[found], marks.BLUE),
    ]
    keys = [marks.Key("Found the best model", marks.BLUE), marks.Key("Did not", marks.VERMILION, "ring")]
    return Chart("Each chain's best model", x, y, drawn, keys)


def agreement(result: FitData) -> Chart | Blank:
    title = "Agreement between chains"
    if result.diagnostics.half_difference is None:
        return Blank(title, "One chain has no other to agree with.")
    first, second = result.leading_half_pips
    names = result.features["feature"].iloc[result.leading]
    tips = [
        f"{shorten(name, 60)}: {probability(a)} and {probability(b)}"
        for name, a, b in zip(names, first, second, strict=True)
    ]
    drawn: list[Mark] = [
        Segments(0, 0, 1, 1, marks.GREY, dashed=True),
        Points(first, second, marks.BLUE, 4, opacity=0.7, tips=tips),
    ]
    x = PlotAxis("Probability in one half of the chains", padded(0, 1), grid=True)
    return Chart(title, x, PlotAxis("In the other half", padded(0, 1), grid=True), drawn)


def residuals(result: FitData) -> Chart | Blank:
    if (samples := result.samples).empty:
        return Blank("Residuals", "Summary statistics have no samples.")
    ending, scale = ("_transformed", ", transformed") if result.settings.transform else ("", "")
    fitted, residual = samples[f"fitted{ending}"].to_numpy(), samples[f"residual{ending}"].to_numpy()
    x, y = (
        PlotAxis(f"Fitted value{scale}", padded(fitted)),
        PlotAxis("Residual", padded(residual, 0), grid=True),
    )
    zero = Segments(x.limits[0], 0, x.limits[1], 0, marks.GREY, dashed=True)
    return Chart(
        "Residuals", x, y, [zero, _samples(samples["sample"].to_numpy(), fitted, residual, residual)]
    )


def cross_validation(cv: CvData) -> Chart:
    held_out = cv.predictions
    observed, predicted = held_out["observed"].to_numpy(), held_out["predicted"].to_numpy()
    low, high = limits = padded(observed, predicted)
    drawn: list[Mark] = [
        Segments(low, low, high, high, marks.GREY, dashed=True),
        _samples(held_out["sample"].to_numpy(), predicted, observed, observed - predicted),
    ]
    x, y = PlotAxis("Predicted", limits, grid=True), PlotAxis("Observed", limits, grid=True)
    return Chart("Held-out predictions", x, y, drawn, height=280)


def _samples(ids: np.ndarray, x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> Points:
    """All samples, or the worst fitted and an even spread of the rest."""
    shown = np.arange(len(x))
    if len(x) > MOST_SAMPLES:
        worst = np.argsort(np.abs(errors))[-MOST_SAMPLES // 20 :]
        shown = np.union1d(worst, np.linspace(0, len(x) - 1, MOST_SAMPLES - len(worst)).astype(int))
    tips = [f"{shorten(ids[i], 40)}: off by {number(errors[i])}" for i in shown]
    crowded = len(shown) > 200
    return Points(
        x[shown], y[shown], marks.BLUE, 2.5 if crowded else 3.5, opacity=0.4 if crowded else 0.7, tips=tips
    )
