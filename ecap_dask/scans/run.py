"""A scan from its study to its folder: the same steps on threads, on a cluster, and in a job array."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ecap_dask.execution.runner import Runner
from ecap_dask.scans import shared_prior
from ecap_dask.scans.enrichment import Learner
from ecap_dask.scans.fits import Scanned, TraitFit, Weigher, as_arrays
from ecap_dask.scans.report import write_report
from ecap_dask.scans.result import Scan, load_scan
from ecap_dask.scans.rows import written
from ecap_dask.scans.writer import write_scan
from ecap_dask.settings import Settings


def with_shared_prior(study: Scanned, settings: Settings, runner: Runner) -> tuple[Settings, list[str]]:
    """The settings with what a sample of the traits says of the prior, and the names of what changed."""
    names, batches = shared_prior.open_settings(settings), shared_prior.surveyed(study.batches)
    if not (names and batches):
        return settings, []
    fits = study.survey(batches, shared_prior.survey_settings(settings), runner)
    evidence = (fit.variants["evidence"] for fit in fits if fit.variants)
    learnt = shared_prior.learn(evidence, names, may_be_null=study.kind == "traits")
    return replace(settings, **learnt), list(learnt)


def fit_traits(
    study: Scanned,
    batches: Sequence[list[int]],
    settings: Settings,
    runner: Runner,
    weigher: Weigher | None = None,
) -> Iterator[TraitFit]:
    if settings.rule != "fdr":  # the rate then serves only across traits, and changing it needs no new fit
        settings = replace(settings, fdr=Settings.fdr)
    is_last_round = weigher or not study.annotations
    return study.fit(
        batches, settings, runner, weigher, partial(written, study) if is_last_round else as_arrays
    )


def run_scan(
    study: Scanned, settings: Settings, runner: Runner, out: Path, batches: Sequence[list[int]] | None = None
) -> Scan:
    """Fit all batches, or these, and write the folder with its report."""
    batches = study.batches if batches is None else batches
    settings, learnt = with_shared_prior(study, settings, runner)
    fits, enrichment = fit_traits(study, batches, settings, runner), None
    if study.annotations:
        learner, p_values = Learner(study, study.annotations), {}
        for fit in fits:
            learner.add(fit)
            p_values[fit.row["trait"]] = fit.row.get("p_value")
        enrichment, weigher = learner.learn()
        # The p-values stay those of the first round, in which no trait knew of another.
        refits = fit_traits(study, batches, settings, runner, weigher)
        fits = (replace(fit, row=fit.row | {"p_value": p_values[fit.row["trait"]]}) for fit in refits)
    write_scan(study, fits, settings, out, enrichment, learnt)
    scan = load_scan(out)
    write_report(scan)
    return scan
