"""The report's figures, drawn with matplotlib.

Each function draws on ``ax``, or on a new figure without one, and returns the axis. Colours are safe for
colour-blind readers, and names from your files are never read as mathtext.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D

from ecap_dask.results.figures import associations, checks, classes, effects, marks, posterior, survival
from ecap_dask.results.figures import inclusion as along_features
from ecap_dask.results.figures import locus as around_lead

if TYPE_CHECKING:
    from ecap_dask.results.result import CrossValidation, Result

__all__ = [
    "agreement",
    "calibration",
    "chains",
    "coefficients",
    "correlation",
    "cross_validation",
    "effects_per_sd",
    "expected_events",
    "expected_z",
    "inclusion",
    "lambda_curve",
    "locus",
    "manhattan",
    "models",
    "qq",
    "residuals",
    "response",
    "risk_groups",
    "roc",
]

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_POINTS_PER_PIXEL = 0.75


def inclusion(result: Result, ax: Axes | None = None) -> Axes:
    """Inclusion probabilities, by chromosome and position where known, with the credible sets marked."""
    return _draw(along_features.inclusion(result), ax, width=11)


def manhattan(result: Result, ax: Axes | None = None) -> Axes:
    """Each feature's own −log p, on the axis of ``inclusion``."""
    return _draw(associations.manhattan(result), ax, width=11)


def locus(result: Result, ax: Axes | None = None) -> Axes:
    """−log p around the lead feature, coloured by LD with it."""
    return _draw(around_lead.locus(result), ax, width=11)


def qq(result: Result, ax: Axes | None = None) -> Axes:
    """The features' p-values against those of no effect, with the inflation factor."""
    return _draw(associations.qq(result), ax)


def expected_z(result: Result, ax: Axes | None = None) -> Axes:
    """For summary statistics: each z against the one that the LD predicts."""
    return _draw(associations.expected_z(result), ax)


def effects_per_sd(result: Result, ax: Axes | None = None) -> Axes:
    """The leading effects, if included, for one standard deviation of each feature."""
    return _draw(effects.standardised(result), ax)


def response(result: Result, ax: Axes | None = None) -> Axes:
    """The response against the most probable feature."""
    blank = marks.Blank("Response", "This result does not have the values of its leading features.")
    return _draw(next(iter(effects.responses(result)), blank), ax)


def coefficients(result: Result, ax: Axes | None = None) -> Axes:
    """Coefficients with 95% intervals, averaged over models and given the selected one."""
    return _draw(posterior.coefficients(result), ax)


def models(result: Result, ax: Axes | None = None) -> Axes:
    """The leading models as a features-by-models map, under their probabilities."""
    return _draw(posterior.models(result), ax)


def correlation(result: Result, ax: Axes | None = None) -> Axes:
    """Correlation among the leading features, given the covariates."""
    return _draw(posterior.correlation(result), ax)


def lambda_curve(result: Result, ax: Axes | None = None) -> Axes:
    """The log marginal likelihood against λ."""
    return _draw(checks.lambda_curve(result), ax)


def chains(result: Result, ax: Axes | None = None) -> Axes:
    """How far each chain's best model lies below the best of all."""
    return _draw(checks.chains(result), ax)


def agreement(result: Result, ax: Axes | None = None) -> Axes:
    """The leading inclusion probabilities in one half of the chains against the other."""
    return _draw(checks.agreement(result), ax)


def residuals(result: Result, ax: Axes | None = None) -> Axes:
    """Residuals against fitted values."""
    return _draw(checks.residuals(result), ax)


def cross_validation(cv: CrossValidation, ax: Axes | None = None) -> Axes:
    """Held-out observations against their predictions."""
    return _draw(checks.cross_validation(cv), ax)


def roc(outcome: Result | CrossValidation, ax: Axes | None = None) -> Axes:
    """For two classes: the ROC curve of a fit's own samples, or of the held-out ones."""
    return _draw(classes.roc(outcome), ax)


def calibration(outcome: Result | CrossValidation, ax: Axes | None = None) -> Axes:
    """For two classes: the share of cases against their predicted probability."""
    return _draw(classes.calibration(outcome), ax)


def risk_groups(held_out: CrossValidation, ax: Axes | None = None) -> Axes:
    """For survival times: Kaplan–Meier curves of held-out samples, by thirds of their predicted risk."""
    return _draw(survival.risk_groups(held_out), ax)


def expected_events(held_out: CrossValidation, ax: Axes | None = None) -> Axes:
    """For survival times and counts: what held-out samples had against what was expected of them."""
    return _draw(survival.expected_events(held_out), ax)


def _draw(chart: marks.Chart | marks.Blank, ax: Axes | None, width: float = 6.4) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        height = 1.4 + chart.height / 96 if isinstance(chart, marks.Chart) else 1.5
        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    if isinstance(chart, marks.Blank):
        ax.set_title(chart.title, loc="left", **_PLAIN)
        ax.text(0.5, 0.5, chart.reason, ha="center", va="center", transform=ax.transAxes, wrap=True, **_PLAIN)
        ax.set_axis_off()
        return ax
    for mark in chart.marks:
        _draw_mark(mark, ax)
    for axis, described in ((ax.xaxis, chart.x), (ax.yaxis, chart.y)):
        axis.set_label_text(described.label, **_PLAIN)
        if described.ticks is not None:
            axis.set_ticks([at for at, _ in described.ticks], [text for _, text in described.ticks], **_PLAIN)
        if described.grid:
            axis.grid(color="#e3e8ed")
    ax.set(xlim=chart.x.limits, ylim=chart.y.limits, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(chart.title, loc="left", pad=24 if chart.keys else 6, **_PLAIN)
    if chart.keys:
        ax.legend(
            handles=[_handle(key) for key in chart.keys],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=len(chart.keys),
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            handletextpad=0.1,
            columnspacing=0.8,
        )
    return ax


def _draw_mark(mark: marks.Mark, ax: Axes) -> None:
    if isinstance(mark, marks.Note):
        offset = (0, mark.rise * _POINTS_PER_PIXEL)
        style = {"ha": mark.align, "va": "center", "color": mark.colour, "fontsize": 8, **_PLAIN}
        ax.annotate(mark.text, (mark.x, mark.y), offset, textcoords="offset points", **style)
        return
    places = marks.coordinates(mark)
    if isinstance(mark, marks.Points):
        ax.scatter(
            places[:, 0],
            places[:, 1],
            s=(2 * mark.radius * _POINTS_PER_PIXEL) ** 2,
            facecolors=(marks.WHITE if mark.hollow else mark.colour, mark.opacity),
            edgecolors=mark.colour,
            linewidths=1.2 if mark.hollow else 0,
            zorder=3,
        )
    elif isinstance(mark, marks.Segments):
        lines = LineCollection(list(places.reshape(-1, 2, 2)), colors=mark.colour, linewidths=mark.width)
        lines.set_linestyle("--" if mark.dashed else "-")
        ax.add_collection(lines)
    else:
        corners = places[:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 4, 2)
        ax.add_collection(PolyCollection(list(corners), facecolors=mark.colours, linewidths=0, zorder=0.1))


def _handle(key: marks.Key) -> Line2D:
    marker, face = "s" if key.shape == "square" else "o", marks.WHITE if key.shape == "ring" else key.colour
    return Line2D(
        [], [], linestyle="", marker=marker, color=key.colour, markerfacecolor=face, label=key.label
    )
