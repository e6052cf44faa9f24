"""One task of a scan: fit a batch of neighbouring traits, and keep of each fit only what is written."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.matrix import Axis
from ecap_dask.data.values import widen
from ecap_dask.errors import Failures
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.model.prior import Prior
from ecap_dask.model.working_set import WorkingSet
from ecap_dask.pipeline.fit import finish
from ecap_dask.pipeline.responses import prepare_each
from ecap_dask.pipeline.stages.background import Backgrounds
from ecap_dask.results.result import Result
from ecap_dask.scans.fdr import single_effect_log_factor, single_logistic_log_factor
from ecap_dask.scans.study import PlannedBatch, TraitBatch
from ecap_dask.scans.windows import Columns, excluding, is_rare, on_columns
from ecap_dask.settings import Settings

MOST_VARIANTS = 50_000
"""Of a trait with more, only the most probable are written."""
_VARIANT_FIELDS = ("column", "pip", "coef", "credible_set")


@dataclass
class TraitFit:
    """``row`` goes into traits.tsv. The arrays of ``variants`` have a value for each one that is written."""

    row: dict[str, Any]
    sets: list[tuple[float, float, bool]] = field(default_factory=list)
    """Each credible set's probability, least correlation, and whether it is fragile."""
    variants: Arrays = field(default_factory=dict)


def trait_seed(seed: int | None, trait: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}:{trait}".encode(errors="replace")).digest()[:4], "big")


@task("scan.batch")
def fit_batch(
    template: Dataset, settings: Settings, min_maf: float, planned: TraitBatch | PlannedBatch
) -> Arrays:
    """``template`` has the matrix, the samples and the covariates. A trait's failure is a result too."""
    batch = planned.load()
    fits = {name: TraitFit({"trait": name, "seed": trait_seed(settings.seed, name)}) for name in batch.traits}
    backgrounds = Backgrounds()
    for datasets, columns in _windows(template, settings, min_maf, batch):
        usable = [dataset for dataset in datasets if _check(dataset, fits[dataset.response].row)]
        seeds, failures = {name: fit.row["seed"] for name, fit in fits.items()}, Failures()
        for prepared in (
            prepare_each(usable, settings, Runner(), failures, seeds, backgrounds) if usable else ()
        ):
            with failures.of(name := prepared.statistics.dataset.response):
                space = prepared.target.problem.space
                _keep(
                    finish(prepared, range(settings.n_chains), Runner()),
                    space,
                    prepared.target.prior,
                    columns,
                    fits[name],
                )
        for dataset in usable:
            if reason := failures.reasons.get(dataset.response):
                # This reads the columns again, so a damaged store ends the run and is not blamed on a trait.
                status = "failed" if _count_varying(dataset) else "no variants"
                fits[dataset.response].row |= {"status": status, "reason": reason}
    described = json.dumps([[fit.row, fit.sets] for fit in fits.values()]).encode()
    arrays = {f"{name}{i}": a for i, fit in enumerate(fits.values()) for name, a in fit.variants.items()}
    return {"described": np.frombuffer(described, np.uint8), **arrays}


def unpack(arrays: Arrays) -> Iterator[TraitFit]:
    for i, (row, sets) in enumerate(json.loads(arrays["described"].tobytes())):
        yield TraitFit(
            row, sets, {name: arrays[f"{name}{i}"] for name in _VARIANT_FIELDS if f"{name}{i}" in arrays}
        )


def _windows(
    template: Dataset, settings: Settings, min_maf: float, batch: TraitBatch
) -> Iterator[tuple[list[Dataset], np.ndarray]]:
    """The datasets of the traits that have one window, with its columns. The store is read once for all."""
    everything = (
        np.arange(template.matrix.shape[1])
        if batch.windows is None
        else np.unique(np.concatenate(batch.windows))
    )
    if batch.windows is not None:
        held = Columns(template.matrix, everything, Axis(batch.variants)).held(settings)
        template = on_columns(template, held, everything)
    rare: dict[bytes, np.ndarray] = {}  # by the samples that a trait has
    alike: dict[bytes, list[int]] = {}
    for i in range(len(batch.traits)):
        alike.setdefault(b"" if batch.windows is None else batch.windows[i].tobytes(), []).append(i)
    for members in alike.values():
        datasets = []
        for i in members:
            present = ~np.isnan(batch.values[i])
            own = template if present.all() else template.subset(present)  # which copies a kinship matrix
            dataset = replace(own, y=batch.values[i][present], response=batch.traits[i])
            if (samples := present.tobytes()) not in rare:
                rare[samples] = is_rare(dataset, min_maf)
            datasets.append(
                excluding(dataset, np.flatnonzero(rare[samples] | (everything == batch.itself[i])))
            )
        if batch.windows is None:
            yield datasets, everything
        else:
            columns = batch.windows[members[0]]
            inside = np.searchsorted(everything, columns)
            window = Columns(template.matrix, inside, Axis(template.matrix.names_of(inside))).held(settings)
            yield [on_columns(dataset, window, inside) for dataset in datasets], columns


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


def _keep(result: Result, space: WorkingSet, prior: Prior, columns: np.ndarray, fit: TraitFit) -> None:
    features = result.features
    pips, sets = features["pip"].to_numpy(), features["credible_set"].to_numpy()
    tested = np.flatnonzero(features["status"].isin(("candidate", "screened out")).to_numpy())
    lead = tested[pips[tested].argmax()]
    if space.contrasts.is_identity:
        correlations = features["correlation"].to_numpy()[tested]
    else:  # plain correlations would take relatives, or unequal precision, for an effect
        correlations = (space.whitened(result.background) if result.background else space).xy[space.group]
    if result.settings.is_binary:
        single = single_logistic_log_factor(space, prior, len(tested))
    else:
        single = single_effect_log_factor(correlations, space.response.dof, len(tested))
    fit.row |= {
        "status": "ok",
        "variants": len(tested),
        "probability_of_any_effect": result.probability_of_any_effect,
        "lead_variant": str(features["feature"].iloc[lead]),
        "lead_pip": float(pips[lead]),
        "sets": len(result.credible_sets),
        "fragile": bool(result.fragile),
        "log_bayes_factor": result.log_bayes_factor,
        "single_effect_log_factor": single,
        "warnings": " ".join(result.warnings),
        "notices": " ".join(result.notices),
    }
    fragile = {claim.credible_set for claim in result.fragile}
    fit.sets = [
        (float(s.probability), float(s.min_correlation), i in fragile)
        for i, s in enumerate(result.credible_sets)
    ]
    kept = tested
    if len(tested) > MOST_VARIANTS:
        kept = np.union1d(
            tested[np.argsort(-pips[tested], kind="stable")[:MOST_VARIANTS]], np.flatnonzero(sets >= 0)
        )
    values = columns[kept], pips[kept], features["coef"].to_numpy()[kept], sets[kept].astype(np.int16)
    fit.variants = dict(zip(_VARIANT_FIELDS, values, strict=True))
