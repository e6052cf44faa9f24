"""What is to be said of a fit of samples: its notices, its warnings and its fragile claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ecap_dask.pipeline.background.near_copies import repeat_warnings
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.prepare import Prepared
from ecap_dask.pipeline.presets import resolve
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.pipeline.stages.review import fragile_claims, fragile_warnings
from ecap_dask.results import error_words
from ecap_dask.results.fields import FragileClaim
from ecap_dask.settings import Settings


class Remarks(NamedTuple):
    fragile: list[FragileClaim]
    notices: list[str]
    warnings: list[str]


def remarks_on(prepared: Prepared, inference: Inference) -> Remarks:
    statistics, members = prepared.statistics, inference.target.problem.members
    fragile = (
        fragile_claims(prepared.errors, members, inference.summary) if statistics.family.has_noise else []
    )
    return remarks_about(
        prepared.errors, prepared.settings, fragile, prepared.adaptation.notices, inference.warnings
    )


def remarks_about(
    model: ErrorModel,
    settings: Settings,
    fragile: list[FragileClaim],
    said: Sequence[str],
    doubts: Sequence[str],
) -> Remarks:
    """``said`` and ``doubts`` are the notices and warnings of the search."""
    statistics, background = model.statistics, model.background
    dataset, family = statistics.dataset, statistics.family
    notices = [
        *dataset.notices,
        *statistics.notices,
        *background.notices,
        *(background.groups.notices(background.contrasts.noise.group_share) if background.groups else []),
        *said,
        *([error_words.notice(dataset.response, errors)] if (errors := model.described) else []),
        *family.prose.notices(dataset, settings),
        *filter(None, [family.prose.under_background] * (statistics.response.observed is not None)),
    ]
    repeats = repeat_warnings(dataset.averaged_from or dataset, statistics.usable)
    warnings = [*dataset.warnings, *background.warnings, *repeats, *doubts]
    if len(statistics.candidates) < len(statistics.usable) and not resolve(settings).counts_screened:
        warnings.append(
            "The paper's prior counts only the features that screening kept, so it can select pure noise. "
            "Use the default preset, or do not screen."
        )
    warnings += [*family.prose.warnings(dataset), *fragile_warnings(fragile)]
    return Remarks(fragile, notices, warnings)
