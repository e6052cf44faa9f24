"""One task of a scan: fit a batch of neighbouring traits, and keep of each fit only what is written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset, Elsewhere
from ecap_dask.data.matrix import Axis
from ecap_dask.data.matrix.values import widen
from ecap_dask.errors import Failures
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.features import Fillings
from ecap_dask.pipeline.infer import first_look, infer
from ecap_dask.pipeline.prepare import Prepared, prepare_from
from ecap_dask.pipeline.remarks import remarks_on
from ecap_dask.pipeline.responses import prepare_each
from ecap_dask.pipeline.stages.associations import associations, null_share
from ecap_dask.pipeline.stages.averages import Models, Observed
from ecap_dask.pipeline.studies.cohorts import Kept
from ecap_dask.pipeline.tables import frequencies, search_columns, spread
from ecap_dask.scans import studies
from ecap_dask.scans.batches import Deferred, TraitBatch
from ecap_dask.scans.fits import TraitFit, pack, trait_seed
from ecap_dask.scans.permutations import permutation_p_value, under_kinship
from ecap_dask.scans.shared_prior import evidence_of
from ecap_dask.scans.windows import Columns, excluding, is_rare, on_columns
from ecap_dask.settings import Settings

Keep = Callable[[Prepared, np.ndarray, TraitFit, Backgrounds], None]
"""Finishes a trait's fit on these columns of X, and keeps what is wanted of it."""


@task("scan.batch")
def fit_batch(
    keep: Keep,
    template: Dataset,
    settings: Settings,
    min_maf: float,
    backgrounds: Backgrounds,
    fillings: Fillings,
    planned: TraitBatch | Deferred,
) -> Arrays:
    """``template`` has the matrix, the samples and the covariates. A trait's failure is a result too."""
    batch = planned.load()
    fits = {name: TraitFit({"trait": name, "seed": trait_seed(settings.seed, name)}) for name in batch.traits}
    seeds = {name: fit.row["seed"] for name, fit in fits.items()}
    kept = Kept()
    for datasets, columns in _windows(template, settings, min_maf, batch):
        usable, failures = [each for each in datasets if _check(each, fits[each.response].row)], Failures()
        joint, alone = ([], usable) if template.studies is None else (usable, [])
        for dataset in joint:
            with failures.of(name := dataset.response):
                studies.fit_trait(_WANTED[keep], template, dataset, columns, settings, kept, fits[name])
        for prepared in (
            prepare_each(alone, settings, Runner(), failures, prepare_from, seeds, backgrounds, fillings)
            if alone
            else ()
        ):
            with failures.of(name := prepared.statistics.dataset.response):
                keep(prepared, columns, fits[name], backgrounds)
        for dataset in usable:
            if reason := failures.reasons.get(dataset.response):
                # This reads the columns again, so a damaged store ends the run and is not blamed on a trait.
                status = "failed" if _count_varying(dataset) else "no variants"
                fits[dataset.response].row |= {"status": status, "reason": reason}
    return pack(fits.values())


def keep_evidence(prepared: Prepared, columns: np.ndarray, fit: TraitFit, backgrounds: Backgrounds) -> None:
    fit.variants = {"evidence": evidence_of(prepared.target, first_look(prepared, Runner()))}


def keep_fit_and_test(
    prepared: Prepared, columns: np.ndarray, fit: TraitFit, backgrounds: Backgrounds
) -> None:
    h = _keep(prepared, columns, fit)
    fit.row["p_value"] = permutation_p_value(*under_kinship(prepared, h, backgrounds))


def keep_fit(prepared: Prepared, columns: np.ndarray, fit: TraitFit, backgrounds: Backgrounds) -> None:
    _keep(prepared, columns, fit)


_WANTED: dict[Keep, str] = {keep_evidence: "evidence", keep_fit: "fit", keep_fit_and_test: "fit and test"}


def _keep(prepared: Prepared, columns: np.ndarray, fit: TraitFit) -> float:
    """Returns the background's share if no variant has an effect."""
    runner, statistics, kind = Runner(), prepared.statistics, prepared.settings.prediction
    inference = infer(prepared, runner)
    summary, p = inference.summary, len(columns)
    models = Models.of(inference.target, summary, Observed.of(prepared.errors))
    effects = statistics.family.likelihood.effects(*models.of_kind("average"))
    coef = effects if kind == "average" else statistics.family.likelihood.effects(*models.of_kind(kind))
    h, remarks = null_share(prepared, inference), remarks_on(prepared, inference)
    table = search_columns(inference, effects, p) | associations(prepared, inference, h, runner)
    table |= {"column": columns, "coef": spread(p, *coef[:2]), **frequencies(statistics)}
    for name in ("selected", "coef_average", "pip_mc_error"):
        del table[name]
    (lead,) = statistics.dataset.matrix.names_of(inference.target.problem.members[[summary.lead]])
    fit.keep(inference, table, statistics.usable, str(lead), remarks)
    return h


def _windows(
    template: Dataset, settings: Settings, min_maf: float, batch: TraitBatch
) -> Iterator[tuple[list[Dataset], np.ndarray]]:
    """The datasets of the traits that have one window, with its columns. The store is read once for all."""
    whole = template.matrix
    everything = (
        np.arange(whole.shape[1]) if batch.windows is None else np.unique(np.concatenate(batch.windows))
    )
    if batch.variants:
        template = on_columns(
            template, Columns(whole, everything, Axis(batch.variants["feature"])).held(settings), everything
        )
    rare: dict[bytes, np.ndarray] = {}  # by the samples that a trait has
    alike: dict[bytes, list[int]] = {}
    for i in range(len(batch.traits)):
        alike.setdefault(b"" if batch.windows is None else batch.windows[i].tobytes(), []).append(i)
    for members in alike.values():
        columns, window = everything if batch.windows is None else batch.windows[members[0]], None
        inside, datasets = np.searchsorted(everything, columns), []
        if batch.windows is not None:
            window = Columns(template.matrix, inside, Axis(template.matrix.names_of(inside))).held(settings)
        for i in members:
            present = ~np.isnan(batch.values[i])
            own = template if present.all() else template.subset(present)  # which copies a kinship matrix
            dataset = replace(own, y=batch.values[i][present], response=batch.traits[i])
            if (samples := present.tobytes()) not in rare:
                rare[samples] = is_rare(dataset, min_maf)
            dataset = excluding(dataset, np.flatnonzero(rare[samples] | (everything == batch.itself[i])))
            if window and batch.elsewhere:
                far, warning, groups = batch.elsewhere[i]
                elsewhere = Elsewhere(whole if len(far) else None, far, warning, groups)
                dataset = replace(on_columns(dataset, window, inside), elsewhere=elsewhere)
            if batch.learnt:
                given = 1.0 if dataset.prior_weights is None else dataset.prior_weights
                dataset = replace(dataset, prior_weights=given * batch.learnt[i])
            datasets.append(dataset)
        yield datasets, columns


def _check(dataset: Dataset, row: dict[str, Any]) -> bool:
    """Whether the trait is worth a fit. If not, its row says why."""
    row["samples"] = len(dataset.y)
    if not len(dataset.y):
        row |= {"status": "no samples", "reason": "It is missing for every sample that the other files have."}
    elif np.ptp(dataset.y) == 0:
        row |= {"status": "constant", "reason": f"It is {dataset.y[0]:g} in every sample."}
    elif (variants := dataset.matrix.shape[1]) == len(dataset.excluded):
        row |= {
            "status": "no variants",
            "reason": f"All {variants:,} of its variants are too rare, or excluded.",
        }
    return "status" not in row


def _count_varying(dataset: Dataset) -> int:
    matrix, varying = dataset.matrix, []
    for _, block in matrix.slabs():
        values = widen(block[dataset.rows], has_missing_code=matrix.has_missing_code)
        varying.append(np.fmax.reduce(values) > np.fmin.reduce(values))
    return int(np.delete(np.concatenate(varying), dataset.excluded).sum())
