"""A scan whose samples belong to several studies: what it keeps of a trait, and the trait's p-value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.execution.runner import Runner
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.pipeline.infer import first_look
from ecap_dask.pipeline.passes import pieces, standardised
from ecap_dask.pipeline.remarks import Remarks
from ecap_dask.pipeline.seeds import PERMUTATIONS
from ecap_dask.pipeline.studies.cohorts import Cohort, Kept
from ecap_dask.pipeline.studies.overlap import inflation
from ecap_dask.pipeline.studies.samples import PreparedStudies, finish_studies, names_of, prepare_studies
from ecap_dask.pipeline.studies.tables import StudiesFit
from ecap_dask.scans.fits import TraitFit, as_array
from ecap_dask.scans.permutations import Permuted, effect_variance, sequential_p_value
from ecap_dask.scans.shared_prior import evidence_of
from ecap_dask.settings import Settings


def keep_joint_fit(
    fit: TraitFit,
    found: StudiesFit,
    table: dict[str, np.ndarray],
    tested: np.ndarray,
    names: np.ndarray,
    alleles: np.ndarray | None,
    remarks: Remarks,
    studies: Sequence[str],
) -> None:
    """``table`` has the scan's own columns. ``studies`` are the scan's, of which this fit may lack some."""
    inference, members = found.inference, found.inference.target.problem.members
    weights = np.zeros((len(names), len(studies)))
    used = [studies.index(name) for name in found.overview["study"].iloc[found.used]]
    weights[np.ix_(members, np.array(used))] = found.effects.by_study.T
    table = found.columns() | table | {"study_coef": weights}
    for name in ("selected", "coef_average", "pip_mc_error", "studies"):
        del table[name]
    fit.keep(inference, table, tested, str(names[members[inference.summary.lead]]), remarks)
    fit.variants["by_set"] = as_array(found.by_set(names, alleles).to_dict("list"))


def fit_trait(
    wanted: str,
    template: Dataset,
    dataset: Dataset,
    columns: np.ndarray,
    settings: Settings,
    kept: Kept,
    fit: TraitFit,
) -> None:
    """``wanted`` is "evidence", "fit" or "fit and test". ``columns`` are those of X that the dataset has."""
    runner = Runner()
    settings = replace(settings, seed=fit.row["seed"], lam=None)  # a survey fixes λ, which has no part here
    prepared = prepare_studies(dataset, settings, runner, kept)
    if wanted == "evidence":
        fit.variants = {
            "evidence": evidence_of(prepared.settled.target, first_look(prepared.settled, runner))
        }
        return
    found, remarks = finish_studies(prepared, runner), Remarks([], [], [])
    remarks = remarks._replace(notices=found.notices, warnings=found.warnings)
    known = template.matrix.annotations.get("counted_allele")
    alleles, names = None if known is None else known.to_numpy(object)[columns], dataset.matrix.feature_names
    keep_joint_fit(
        fit, found, {"column": columns}, prepared.usable, names, alleles, remarks, names_of(template)
    )
    if wanted == "fit and test":
        fit.row["p_value"] = joint_p_value(prepared)


def joint_p_value(prepared: PreparedStudies) -> float:
    """Each study's errors are permuted among its own samples."""
    cohorts, rng = prepared.cohorts, prepared.settled.target.rng(PERMUTATIONS)
    shares = [cohort.null_share for cohort in cohorts]
    each = [Permuted(cohort.errors, h, rng) for cohort, h in zip(cohorts, shares, strict=True)]
    g = effect_variance(sum(cohort.errors.statistics.response.dof for cohort in cohorts))
    deflation = np.array(inflation(prepared.correlations)) ** -0.5

    def log_factors(count: int, with_observed: bool) -> np.ndarray:
        vectors, total = [own.vectors(count, with_observed) for own in each], -np.inf
        for piece in pieces(prepared.usable, len(prepared.dataset.rows) + 4 * count * len(cohorts)):
            found = [_z_scores(*own, piece) for own in zip(cohorts, shares, vectors, strict=True)]
            z, precisions = map(np.array, zip(*found, strict=True))
            z[:, :with_observed] *= deflation[:, None, None]
            total = np.logaddexp(
                total, _summed_factors(z, precisions / np.linalg.norm(precisions, axis=0), g)
            )
        return np.asarray(total)

    return sequential_p_value(log_factors, all(own.is_normal for own in each))


def _z_scores(cohort: Cohort, h: float, vectors: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each vector and column, and each column's precision; 0 for those that the study cannot test."""
    statistics, contrasts = cohort.errors.statistics, cohort.errors.background.contrasts
    dataset, dof, has = (
        statistics.dataset,
        statistics.response.dof,
        np.isin(columns, cohort.errors.observed.usable),
    )
    z, precisions = np.zeros((len(vectors), len(columns)), np.float32), np.zeros(len(columns), np.float32)
    if has.any():
        values, scaling = standardised(dataset.matrix, dataset.rows, statistics.response.basis, columns[has])
        values = contrasts.apply(values) * contrasts.variances(h) ** -0.5
        r = vectors @ (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.float32).T
        z[:, has] = np.copysign(np.sqrt(-dof * np.log(np.maximum(1 - r * r, 1e-7))), r)
        precisions[has] = scaling.norms * np.sqrt(dof) / statistics.response.norm
    return z, precisions


def _summed_factors(z: np.ndarray, weights: np.ndarray, g: float) -> np.ndarray:
    """Over the columns, for one effect in all studies or an independent one in each."""
    together = np.einsum("kvj,kj->vj", z, weights) ** 2 * (g / (1 + g)) - np.float32(np.log1p(g))
    spreads = 1 + g * weights**2
    apart = np.einsum("kvj,kj->vj", z * z, 1 - 1 / spreads) - np.log(spreads).sum(axis=0)
    return log_sum_exp(np.hstack([together, apart], dtype=float) / 2, 1)
