"""What the leading features do: their effects on one scale, and the response against each."""

from __future__ import annotations

import numpy as np

from ecap_dask.families import family_of
from ecap_dask.messages import counted, shorten
from ecap_dask.results.fields import FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.marks import Blank, Chart, Key, Mark, PlotAxis, Points, Segments, padded
from ecap_dask.results.figures.posterior import MOST_FEATURES, NO_FEATURE, feature_rows
from ecap_dask.results.figures.survival import by_feature
from ecap_dask.results.names import allele_column, labels
from ecap_dask.results.tables import leading_features
from ecap_dask.results.text import number

_MOST_SAMPLES, _LEVELS = 300, 5
_GOLDEN, _SILVER = 0.6180339887, 0.4142135624  # steps that jitter evenly, with no seed


def standardised(result: FitData) -> Chart | Blank:
    title = "Effects per standard deviation"
    if "feature_sd" not in result.features:
        return Blank(title, "This result does not have its features' standard deviations.")
    table = leading_features(result, MOST_FEATURES, min_pip=0.05).dropna(subset="coef_if_included")
    if (table := table.head(MOST_FEATURES)).empty:
        return Blank(title, NO_FEATURE)
    mean, sd = (table[["coef_if_included", "sd_if_included"]].to_numpy() * table[["feature_sd"]].to_numpy()).T
    y, rows = feature_rows(labels(result, table.index)), np.arange(len(table))
    tips = [f"{number(own)} (SD {number(spread)})" for own, spread in zip(mean, sd, strict=True)]
    drawn: list[Mark] = [
        Segments(0, y.limits[0], 0, y.limits[1], marks.GREY, dashed=True),
        Segments(mean - 1.96 * sd, rows, mean + 1.96 * sd, rows, marks.GREEN, 2),
        Points(mean, rows, marks.GREEN, tips=tips),
    ]
    label = f"{family_of(result.settings).prose.coefficient} per SD of the feature"
    x = PlotAxis(label, padded(0, mean - 1.96 * sd, mean + 1.96 * sd), grid=True)
    return Chart(title, x, y, drawn, [Key("If included", marks.GREEN)], height=max(30 * len(table), 90))


def responses(result: FitData) -> list[Chart]:
    """The response against each leading feature that the result keeps."""
    if not result.lead_values:
        return []
    pairs = zip(result.lead_values["columns"].tolist(), result.lead_values["values"].T, strict=True)
    return [_against(result, column, values) for column, values in pairs]


def _against(result: FitData, column: int, values: np.ndarray) -> Chart:
    if "event" in result.outcome_columns:
        return by_feature(shorten(labels(result, [column])[0], 48), result.response, result.samples, values)
    known = ~np.isnan(values)
    x, y = values[known].astype(float), result.samples["observed"].to_numpy(float)[known]
    levels, groups = np.unique(x, return_inverse=True)
    shown = np.unique(np.linspace(0, len(x) - 1, _MOST_SAMPLES).astype(int))
    across, up, ticks, classes = x[shown], y[shown], None, None
    if len(levels) <= _LEVELS:
        across = across + (np.arange(len(shown)) * _GOLDEN % 1 - 0.5) * 0.4 * np.diff(levels).min(
            initial=np.ptp(x)
        )
        ticks = [(level, f"{level:.3g}") for level in levels.tolist()]
    else:
        edges = np.quantile(x, np.arange(1, _LEVELS) / _LEVELS)
        groups = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    if result.classes:
        up = up + (np.arange(len(shown)) * _SILVER % 1 - 0.5) * 0.16
        classes = [(0.0, shorten(result.classes.control, 10)), (1.0, shorten(result.classes.case, 10))]
    sizes = np.bincount(groups)
    centres, means = np.bincount(groups, x) / sizes, np.bincount(groups, y) / sizes
    tips = [
        f"Mean {number(mean)} in {counted(size, 'sample')}" for mean, size in zip(means, sizes, strict=True)
    ]
    drawn: list[Mark] = [
        Points(across, up, marks.BLUE, 2.5, opacity=0.4),
        Segments(centres[:-1], means[:-1], centres[1:], means[1:], marks.VERMILION, 1.5),
        Points(centres, means, marks.VERMILION, 4, tips=tips),
    ]
    allele = allele_column(result.features)
    label = f"Copies of {shorten(result.features[allele].iloc[column], 20)}" if allele else "Value"
    return Chart(
        shorten(labels(result, [column])[0], 48),
        PlotAxis(label, padded(across), ticks),
        PlotAxis(shorten(result.response, 24), padded(up, means), classes, grid=True),
        drawn,
        height=170,
    )
