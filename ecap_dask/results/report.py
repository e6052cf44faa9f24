"""report.html: one small file that opens offline. Also the view of a result in a notebook."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from ecap_dask.atomic import replacing_file
from ecap_dask.data.io.locations import output_path
from ecap_dask.families import family_of
from ecap_dask.messages import counted, printable
from ecap_dask.results import answer, studies, tables, text
from ecap_dask.results.archive import json_bytes
from ecap_dask.results.brief import Brief
from ecap_dask.results.external import ExternalData, external_brief
from ecap_dask.results.fields import CvData, FitData
from ecap_dask.results.figures import (
    associations,
    checks,
    effects,
    files,
    locus,
    posterior,
    svg,
)
from ecap_dask.results.figures import studies as study_figures
from ecap_dask.results.figures.by_name import family_figures
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.folder import (
    are_classes,
    load_outcomes,
    read_cv,
    read_failures,
    read_fit,
    refuse_to_replace,
    write_cv,
    write_result,
)
from ecap_dask.results.kinds import CV, FIT, OF_CLASSES, REPORT
from ecap_dask.results.methods import cited, methods
from ecap_dask.results.multiclass import ClassCvs, ClassFits
from ecap_dask.results.multiclass_answer import class_brief
from ecap_dask.results.privacy import without_ids, without_samples
from ecap_dask.results.tsv import write_table
from ecap_dask.settings import FAMILIES, Settings

MOST_ROWS = 300


def save(
    outcome: FitData | CvData, folder: str | os.PathLike[str], *, overwrite: bool, hide_samples: bool = False
) -> None:
    """Write a fit or a cross-validation, and the folder's report."""
    folder = output_path(folder)
    if not overwrite:
        refuse_to_replace(FIT if isinstance(outcome, FitData) else CV, folder)
    if isinstance(outcome, FitData):
        write_result(outcome, folder)
        write_report(folder, outcome, read_cv(folder) if CV.is_in(folder) else None, hide_samples)
    else:
        write_cv(outcome, folder)
        write_report(folder, read_fit(folder) if FIT.is_in(folder) else None, outcome, hide_samples)


def write_report(folder: Path, result: FitData | None, cv: CvData | None, hide_samples: bool = False) -> None:
    with files.collecting() as figures:
        write_page(folder, report_html(result, cv, hide_samples))
    files.write_figures(folder, figures)


def write_index(folder: Path, places: Sequence[Path], hide_samples: bool = False) -> None:
    """The page that leads to the reports in these sub-folders. Their results are read one at a time."""
    if _write_classes(folder, places, hide_samples):
        return

    def entry(place: Path) -> tuple[Any, ...]:
        outcomes = (without_samples(own) if hide_samples else own for own in load_outcomes(place))
        return f"{quote(os.fsencode(place.name))}/{REPORT}", *outcomes

    failures = {
        name: without_ids(why) if hide_samples else why for name, why in read_failures(folder).items()
    }
    context = {"entries": map(entry, places), "count": len(places), "failures": failures}
    write_page(folder, templates().get_template("index.html.j2").render(context))


def _write_classes(folder: Path, places: Sequence[Path], hide_samples: bool) -> bool:
    """The one report and the tables of several classes, if that is what these sub-folders hold."""
    if not are_classes(places):
        return False
    each = [
        [without_samples(own) if hide_samples else own for own in load_outcomes(place)] for place in places
    ]
    fits, cvs = ClassFits.of([own[0] for own in each]), ClassCvs.of([own[1] for own in each])
    if (run := fits or cvs) is None:
        return False
    names = {(fit or cv).classes.case: place.name for (fit, cv), place in zip(each, places, strict=True)}  # type: ignore[union-attr]
    summary = {
        "response": run.response,
        "folders": names,
        "selected": fits and fits.selected,
        "scores": cvs and cvs.scores,
    }
    with replacing_file(folder / OF_CLASSES[0]) as file:
        file.write(json_bytes(summary))
    found = [fits.feature_table() if fits else None]
    found += [cvs.confusion.reset_index(allow_duplicates=True), cvs.predictions] if cvs else []
    for name, table in zip(OF_CLASSES[1:], found, strict=False):
        if table is not None:
            with replacing_file(folder / name) as file:
                write_table(table, file)
    links = {label: f"{quote(os.fsencode(name))}/{REPORT}" for label, name in names.items()}
    write_brief(folder, class_brief(fits, cvs, links), hide_samples)
    return True


def write_brief(folder: Path, brief: Brief, hide_samples: bool = False) -> None:
    paragraph, references = cited(list(brief.methods))
    context = {"brief": brief, "hide_samples": hide_samples, "paragraph": paragraph, "references": references}
    with files.collecting() as figures:
        write_page(folder, templates().get_template("brief.html.j2").render(context))
    files.write_figures(folder, figures)


def write_validation(folder: Path, found: ExternalData, hide_samples: bool = False) -> None:
    brief, ids = external_brief(found, hide_samples), found.predictions["sample"].tolist()
    warnings = [without_ids(text, ids) for text in brief.warnings] if hide_samples else brief.warnings
    write_brief(folder, brief._replace(warnings=warnings), hide_samples)


def write_page(folder: Path, page: str) -> None:
    with replacing_file(folder / REPORT) as file:
        file.write(page.encode())


def report_html(result: FitData | None, cv: CvData | None, hide_samples: bool = False) -> str:
    if result and cv and (result.response, result.classes) != (cv.response, cv.classes):
        cv = None  # saved into one folder from Python, but about something else
    if hide_samples:
        result, cv = without_samples(result), without_samples(cv)
    run = result or cv
    assert run is not None
    paragraph, references = methods(result, cv)
    context: dict[str, Any] = {
        "run": run,
        "family": family_of(run.settings),
        "result": result,
        "cv": cv,
        "hide_samples": hide_samples,
        "notices": list(dict.fromkeys(notice for part in (result, cv) if part for notice in part.notices)),
        "settings": shown_settings(run.settings),
        "paragraph": paragraph,
        "references": references,
    }
    if result:
        context |= _fit_context(result, hide_samples)
    if cv:
        held_out = cv.predictions.dropna(subset="lower")  # a failed split has no intervals
        inside = held_out["observed"].between(held_out["lower"], held_out["upper"])
        context |= {
            "cv_checks": family_figures(cv, family_of(cv.settings).prose.cv_checks, hide_samples),
            "frequencies": tables.frequency_table(cv, limit=10),
            "coverage": inside.mean(),
            "cv_differences": dict(
                shown_settings(cv.settings).items() - shown_settings(run.settings).items()
            ),
        }
    return templates().get_template("report.html.j2").render(context)


def notebook_html(outcome: FitData | CvData) -> str:
    template = templates().get_template("notebook.html.j2")
    return template.render(
        run=outcome, tables=[*tables.brief_tables(outcome), *studies.brief_tables(outcome)]
    )


def _fit_context(result: FitData, hide_samples: bool) -> dict[str, Any]:
    figures = (
        *(effects.standardised, posterior.coefficients, posterior.models, posterior.correlation),
        *(
            checks.lambda_curve,
            checks.eta_evidence,
            checks.background_evidence,
            checks.chains,
            checks.agreement,
        ),
    )
    line = answer.threshold(result) if (tested := "minus_log10_p" in result.features) else None
    fit_checks = family_figures(result, family_of(result.settings).prose.fit_checks, hide_samples)
    layout, is_joint = layout_of(result.features), result.studies is not None
    statuses = result.features["status"].value_counts()
    return {
        "charts": {figure.__name__: figure(result) for figure in figures},
        "overview": locus.panels(result.features, layout, result.credible_sets, result.lead, line),
        "close_ups": list(locus.close_ups(result)),
        "responses": [] if hide_samples else effects.responses(result),
        "qq": associations.qq(result, layout) if tested and not result.from_statistics else None,
        "expected_z": associations.expected_z(result) if "expected_z" in result.features else None,
        "fit_checks": [] if result.from_statistics or is_joint else fit_checks,
        "study_plots": study_figures.locus_plots(result, layout) if is_joint else [],
        "forests": [] if result.studies is None else study_figures.forest_plots(result.studies),
        "study_tables": studies.brief_tables(result),
        "features": tables.feature_table(result, MOST_ROWS, min_pip=0.01),
        "loci": tables.locus_table(result, MOST_ROWS) if result.blocks else None,
        "enrichment": tables.enrichment_table(result.enrichment_table()),
        "sets": tables.set_table(result, names=30),
        "statuses": [(status.capitalize(), f"{n:,}") for status, n in statuses.items() if n],
        "covariates": tables.covariate_table(result),
        "proportionality": tables.proportionality_table(result),
    }


def shown_settings(settings: Settings) -> dict[str, str]:
    shown = {name: "automatic" if value is None else str(value) for name, value in asdict(settings).items()}
    shown["memory"] = f"{settings.memory_bytes / 1e6:,g} MB"
    for name in (
        *FAMILIES[settings.family].allowed.keys() - {"preset"},
        *["case"] * (not settings.takes_case),
    ):
        del shown[name]
    return shown | {name: "off" for name in ("screen", "transform") if shown.get(name) == "automatic"}


@functools.cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(answer=answer, margin_of=svg.margin_of, shown=files.shown)
    environment.filters.update(
        counted=counted,
        draw=svg.draw,
        number=text.number,
        printable=printable,
        probability=text.probability,
        set_label=text.set_label,
        thousands="{:,}".format,
    )
    return environment
