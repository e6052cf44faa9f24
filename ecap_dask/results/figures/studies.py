"""Several studies: their locus plots one above another, and a forest plot for each credible set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.messages import shorten
from ecap_dask.results.answer import threshold
from ecap_dask.results.fields import FitData
from ecap_dask.results.figures import marks
from ecap_dask.results.figures.associations import association_chart
from ecap_dask.results.figures.inclusion import inclusion_chart
from ecap_dask.results.figures.layout import Layout
from ecap_dask.results.figures.marks import Chart, Key, Mark, Note, PlotAxis, Points, Segments, padded
from ecap_dask.results.figures.posterior import feature_rows
from ecap_dask.results.studies import EFFECT, NO_EFFECT, NO_POWER, UNCLEAR
from ecap_dask.results.text import interval, number, set_label

_COLOURS = {EFFECT: marks.BLUE, NO_EFFECT: marks.VERMILION, NO_POWER: marks.GREY, UNCLEAR: marks.ORANGE}


def locus_plots(result: FitData, layout: Layout) -> list[Chart]:
    """Each is coloured by that study's own LD. The joint probabilities come last."""
    assert result.study_features is not None
    charts = []
    for name, rows in result.study_features.groupby("study", sort=False):
        own = rows.set_index("index")[["minus_log10_p", "lead_r2"]].reindex(range(len(result.features)))
        own["feature"] = result.features["feature"].to_numpy()
        chart = association_chart(own, layout, result.lead, threshold(result), shorten(name, 48))
        charts.append(replace(chart, height=140))
    joint = inclusion_chart(result.features, result.credible_sets, layout)
    return [*charts, replace(joint, title="All studies together", height=160)]


def forest_plots(studies: pd.DataFrame) -> list[Chart]:
    """From the rows of studies.tsv."""
    return [_forest(rows) for _, rows in studies.groupby("credible_set")]


def _forest(rows: pd.DataFrame) -> Chart:
    first, y, places = rows.iloc[0], feature_rows(rows["study"]), np.arange(len(rows))
    allele = "" if pd.isna(first["effect_allele"]) else f" of allele {shorten(first['effect_allele'], 12)}"
    x = PlotAxis(f"Effect{allele}, with its 95% interval", padded(0, rows["lower"], rows["upper"]), grid=True)
    drawn: list[Mark] = [Segments(0, y.limits[0], 0, y.limits[1], marks.GREY, dashed=True)]
    known, keys = rows["effect"].notna().to_numpy(), []
    for verdict, colour in _COLOURS.items():
        if not (chosen := known & (rows["verdict"] == verdict).to_numpy()).any():
            continue
        effect, lower, upper = rows[chosen][["effect", "lower", "upper"]].to_numpy().T
        tips = [f"{number(own)} ({interval(a, b)})" for own, a, b in zip(effect, lower, upper, strict=True)]
        drawn.append(Segments(lower, places[chosen], upper, places[chosen], colour, 2))
        drawn.append(Points(effect, places[chosen], colour, 4, tips=tips))
        keys.append(Key(verdict.capitalize(), colour))
    middle = float(np.mean(x.limits))
    drawn += [Note(middle, place, rows["verdict"].iloc[place], marks.GREY) for place in places[~known]]
    title = f"Set {set_label(first['credible_set'])}: {shorten(first['feature'], 36)}"
    return Chart(title, x, y, drawn, keys, height=max(30 * len(rows), 90))
