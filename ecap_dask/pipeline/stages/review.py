"""Before a fit and after it: the response's transform, and claims that rest on one or two samples."""

from __future__ import annotations

import csv
import io
import shlex
from dataclasses import replace

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.messages import counted, in_words, listing
from ecap_dask.model.response_scale import ResponseScale
from ecap_dask.pipeline.fragile import fragile_among
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.stages.summary import Summary
from ecap_dask.results.fields import FragileClaim

_MOST_MEMBERS = 20  # of a credible set, that are tried


def transformed(dataset: Dataset, kind: str | None) -> Dataset:
    """The dataset with y on the model's scale, which is learnt from its own samples."""
    if kind is None:
        return dataset
    scale = ResponseScale.learn(kind, dataset.y, dataset.response, dataset.sample_ids)
    return replace(dataset, y=scale.forward(dataset.y), untransformed=dataset.y)


def fragile_claims(errors: ErrorModel, members: np.ndarray, summary: Summary) -> list[FragileClaim]:
    """A claim is a credible set, or a selected feature outside all of them."""
    statistics, contrasts = errors.statistics, errors.background.contrasts
    dataset, sets = statistics.dataset, [members[own] for own in summary.set_members()]
    claims = sets + list(members[summary.selected & (summary.set_of_member < 0), None])
    if not claims:
        return []
    tried = [claim[:_MOST_MEMBERS] for claim in claims]
    columns = np.unique(np.concatenate(tried))
    values = contrasts.noise.whiten(read_standardised(statistics, columns))
    features = [values[np.searchsorted(columns, claim)] for claim in tried]
    y = contrasts.noise.whiten(statistics.response.unit)
    return [
        FragileClaim(
            features=dataset.matrix.names_of(claims[verdict.claim]).tolist(),
            indices=claims[verdict.claim].tolist(),
            credible_set=verdict.claim if verdict.claim < len(sets) else None,
            samples=dataset.sample_ids[verdict.samples].tolist(),
            evidence=verdict.evidence,
            tamed_evidence=verdict.evidence_without,
        )
        for verdict in fragile_among(y, contrasts.weighted_basis, features, len(statistics.usable))
    ]


def fragile_warnings(fragile: list[FragileClaim]) -> list[str]:
    if not fragile:
        return []
    claims = in_words([claim.features[0] for claim in fragile])
    samples = list(dict.fromkeys(sample for claim in fragile for sample in claim.samples))
    return [
        f"Fragile: the evidence for {claims} disappears without {counted(len(samples), 'sample')} "
        f"({listing(samples, 8)}). The effect may be real, but a mistake in the data would look the same. If "
        f"you find one, add {_dropping(samples)}."
    ]


def _dropping(samples: list[str]) -> str:
    """The option as a shell takes it. Its ids are read as a line of CSV."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(samples)
    return f"--drop-samples {shlex.quote(line.getvalue())}"
