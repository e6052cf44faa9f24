"""Before a fit and after it: the response's transform and skew, and claims that rest on few samples."""

from __future__ import annotations

import csv
import io
import shlex
from dataclasses import replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.messages import in_words, listing, quoted
from ecap_dask.model.response_scale import ResponseScale
from ecap_dask.pipeline.fragile import fragile_among
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.results.fields import FragileClaim

_SKEWED = 1.0
_MOST_MEMBERS = 20  # of a credible set, that are tried


def transformed(dataset: Dataset, kind: str | None) -> Dataset:
    """The dataset with y on the model's scale, which is learnt from its own samples."""
    if kind is None:
        return dataset
    scale = ResponseScale.learn(kind, dataset.y, dataset.response, dataset.sample_ids)
    return replace(dataset, y=scale.forward(dataset.y), untransformed=dataset.y)


def skew_notices(dataset: Dataset, kind: str | None) -> list[str]:
    """On the response beside its covariates. Ranks are as even as they can be made."""
    n = len(dataset.y)
    root = np.ones(n) if dataset.weights is None else np.sqrt(dataset.weights / dataset.weights.mean())
    forced = (
        np.column_stack([np.ones(n), dataset.covariates - dataset.covariates.mean(axis=0)]) * root[:, None]
    )
    y = (dataset.y - dataset.y.mean()) * root
    residuals = y - forced @ np.linalg.lstsq(forced, y, rcond=None)[0]
    if kind == "rank" or len(np.unique(dataset.y)) <= 2 or not residuals.any():
        return []
    skewness = np.mean(((residuals - residuals.mean()) / residuals.std()) ** 3)
    if abs(skewness) < max(_SKEWED, 3 * np.sqrt(6 / n)):  # the latter is three standard errors
        return []
    farthest = quoted(dataset.sample_ids[np.argmax(residuals * np.sign(skewness))])
    name = f"{'The log of ' if kind else 'The response '}{quoted(dataset.response)}"
    return [
        f"{name} is skewed (skewness {skewness:.1f}; sample {farthest} lies farthest out), so a few samples "
        f"can decide the selection. Consider {_transforms(dataset, kind)}."
    ]


def _transforms(dataset: Dataset, kind: str | None) -> str:
    has_long_positive_tail = kind is None and dataset.y.min() > 0 and dataset.y.mean() > np.median(dataset.y)
    return "--transform log or rank" if has_long_positive_tail else "--transform rank"


def fragile_claims(statistics: Statistics, members: np.ndarray, summary: Summary) -> list[FragileClaim]:
    """A claim is a credible set, or a selected feature outside all of them."""
    dataset, sets = statistics.dataset, [members[own] for own in summary.set_members()]
    claims = sets + list(members[summary.selected & (summary.set_of_member < 0), None])
    if not claims:
        return []
    tried = [claim[:_MOST_MEMBERS] for claim in claims]
    values = dataset.matrix.take_floats(np.concatenate(tried))[dataset.rows]
    columns = np.split(values, np.cumsum([len(claim) for claim in tried])[:-1], axis=1)
    searched = len(statistics.usable)
    return [
        FragileClaim(
            features=dataset.matrix.names_of(claims[verdict.claim]).tolist(),
            indices=claims[verdict.claim].tolist(),
            credible_set=verdict.claim if verdict.claim < len(sets) else None,
            samples=dataset.sample_ids[verdict.samples].tolist(),
            evidence=verdict.evidence,
            tamed_evidence=verdict.tamed_evidence,
        )
        for verdict in fragile_among(dataset.y, dataset.covariates, dataset.weights, columns, searched)
    ]


def fragile_warnings(fragile: list[FragileClaim], dataset: Dataset, kind: str | None) -> list[str]:
    if not fragile:
        return []
    claims = in_words([claim.features[0] for claim in fragile])
    samples = list(dict.fromkeys(sample for claim in fragile for sample in claim.samples))
    rerun = f"without them (add {_dropping(samples)})"
    rerun += "" if kind == "rank" else f" or with {_transforms(dataset, kind)}"
    return [
        f"Fragile: the evidence for {claims} rests on a few outlying samples ({listing(samples, 8)}). "
        f"Check their values, and fit again {rerun}."
    ]


def _dropping(samples: list[str]) -> str:
    """The option as a shell takes it. Its ids are read as a line of CSV."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(samples)
    return f"--drop-samples {shlex.quote(line.getvalue())}"
