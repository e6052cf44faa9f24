"""Several classes in words, tables and figures."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.messages import counted, in_words, printable, shorten
from ecap_dask.results import answer, tables
from ecap_dask.results.brief import Brief, Section
from ecap_dask.results.figures import classes
from ecap_dask.results.multiclass import ClassCvs, ClassFits, confusion_of, indicators
from ecap_dask.results.text import number


def class_brief(
    fits: ClassFits | None, cvs: ClassCvs | None, links: Mapping[str, str] | None = None
) -> Brief:
    """``links`` lead to the classes' own reports."""
    run = fits or cvs
    assert run is not None
    response, said, sections = shorten(run.response, 60), list[str](), list[Section]()
    if fits:
        count = len({name for names in fits.selected.values() for name in names})
        among = counted(len(fits.first.features), "feature")
        said.append(
            f"{count:,} of {among} {'is' if count == 1 else 'are'} selected for the {len(run.labels)} "
            f"classes of {response}."
        )
        said += [
            f"For {shorten(label)}: {in_words(names)}." for label, names in fits.selected.items() if names
        ]
        for label, own in fits.by_class.items():
            text = " ".join([answer.headline(own), *answer.explanation(own)])
            sections.append(
                Section(
                    f"{label} against the rest",
                    text,
                    tables.brief_tables(own),
                    link=(links or {}).get(label, ""),
                )
            )
    if cvs:
        scores = cvs.scores
        rival, whose = (
            ("covariates", "the covariates alone")
            if "covariates_accuracy" in scores
            else ("base", "the base rates")
        )
        said.append(
            f"Held-out samples get the right {response} {scores['accuracy']:.0%} of the time, against "
            f"{scores[f'{rival}_accuracy']:.0%} for {whose}."
        )
        text = (
            f"Over {cvs.scheme}, the accuracy is {scores['accuracy']:.3f} (95% interval "
            f"{scores['accuracy_lower']:.3f} to {scores['accuracy_upper']:.3f}), the Brier score "
            f"{number(scores['brier'])} and the log loss {number(scores['log_loss'])}. For {whose} they are "
            f"{scores[f'{rival}_accuracy']:.3f}, {number(scores[f'{rival}_brier'])} and "
            f"{number(scores[f'{rival}_log_loss'])}."
        )
        sections.insert(
            0,
            Section(
                "Cross-validation", text, [confusion_table(cvs.predictions)], [calibration(cvs.predictions)]
            ),
        )
    parts = [part for part in (fits, cvs) if part]
    methods = [
        f"Each class of {printable(run.response)} was modelled against the rest by Bayesian sparse logistic "
        "regression with the empirical correlation-adaptive prior (Liu et al., 2018), using ecap-dask "
        f"{run.first.versions.get('ecap-dask', '')} with seed {run.settings.seed}. Each sample's log odds "
        "were shifted by one amount, so that its probabilities sum to 1.",
        *(
            [
                f"Accuracy was estimated by cross-validation ({cvs.scheme}), with the whole fit repeated in "
                "each split."
            ]
            if cvs
            else []
        ),
    ]
    notices, warnings = (
        list(dict.fromkeys(text for part in parts for text in getattr(part, name)))
        for name in ("notices", "warnings")
    )
    return Brief(run.response, "variable selection", said[0], said[1:], sections, notices, warnings, methods)


def confusion_table(predictions: pd.DataFrame) -> tables.Table:
    counts = confusion_of(predictions)
    columns = [tables.text_column("Observed", counts.index.to_series())]
    columns += [
        tables.number_column(shorten(label, 24), own, "{:,}".format, "Predicted")
        for label, own in counts.items()
    ]
    return tables.Table(
        "Confusion table", columns, "Each row has the samples of one class, by their predicted class."
    )


def calibration(predictions: pd.DataFrame) -> tuple[Any, str]:
    """With its caption."""
    is_own, shares = indicators(predictions["observed"].to_numpy(), predictions)
    pairs = pd.factorize(predictions["sample"])[0][:, None] * shares.shape[1] + np.arange(shares.shape[1])
    stacked = pd.DataFrame(
        {"sample": pairs.ravel(), "observed": 1.0 * is_own.ravel(), "predicted": shares.ravel()}
    )
    caption = "All classes together. Probabilities are reliable where the bars (95%) reach the diagonal."
    return classes.calibration(SimpleNamespace(classes=True, predictions=stacked)), caption
