"""``finemap`` and ``scan_loci``: the Python fronts of ``ecap finemap``."""

from __future__ import annotations

import os
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from ecap_dask.api.functions import settings_from
from ecap_dask.api.runners import runner_from
from ecap_dask.api.scanning import scan_into
from ecap_dask.fine_mapping.fit import check_settings
from ecap_dask.fine_mapping.opening import open_loci, open_locus
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.results.result import Result
from ecap_dask.scans.options import Region
from ecap_dask.scans.result import Scan
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


def finemap(
    statistics: Any,
    *,
    reference: Any = None,
    ld: Any = None,
    ld_samples: Any = None,
    n: Any = None,
    region: str | None = None,
    columns: Any = None,
    trait: str | None = None,
    prior_weights: Any = None,
    min_maf: float = 0.0,
    min_info: float = 0.0,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
    condition: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    **settings: Any,
) -> Result:
    """Fine-map one locus from summary statistics: a path, or a data frame that may have just ``variant``,
    ``z`` and ``n`` in the order of an ``ld`` array.

    LD comes from the genotypes of a ``reference`` panel, or from a matrix ``ld`` of signed correlations.
    ``ld_samples`` is the number of people behind it, or ``"study"`` if they are the study's own. ``columns``
    gives the column for a role, such as ``{"effect_allele": "A1"}``. ``settings`` are those of
    ``ECAPRegressor`` that need no samples. Without any LD the answer supposes one signal.

    ``keep_samples`` and ``drop_samples`` choose among the panel's people. ``min_maf``, ``min_info``,
    ``keep_features`` and ``drop_features`` choose variants, and those of ``condition`` become covariates.

    For several studies, ``statistics`` is a list, or a dict by their names. ``reference``, ``ld``,
    ``ld_samples``, ``n`` and ``columns`` then are lists with an entry or None for each, or serve all.
    """
    chosen = _settings(settings, random_state)
    sources = {"reference": reference, "ld": ld, "ld_samples": ld_samples, "prior_weights": prior_weights}
    sources |= {
        "min_maf": min_maf,
        "min_info": min_info,
        "keep_samples": keep_samples,
        "condition": condition,
    }
    sources |= {"drop_samples": drop_samples, "keep_features": keep_features, "drop_features": drop_features}
    options = LociOptions(statistics=statistics, n=n, columns=columns or {}, trait=trait, **sources)
    result = open_locus(options, None).fit(
        Region.parse(region) if region else None, chosen, runner_from(client, n_jobs)
    )
    for warning in result.warnings:
        warnings.warn(warning, UserWarning, stacklevel=2)
    return result


def scan_loci(
    statistics: Any,
    *,
    reference: Any = None,
    ld_samples: Any = None,
    n: Any = None,
    loci: Any = None,
    threshold: float = LociOptions.threshold,
    window: int | str = LociOptions.window,
    columns: Any = None,
    trait: str | None = None,
    prior_weights: Any = None,
    min_maf: float = 0.0,
    min_info: float = 0.0,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_features: Any = None,
    drop_features: Any = None,
    condition: Any = None,
    annotations: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    random_state: Any = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    **settings: Any,
) -> Scan:
    """Fine-map every stretch within ``window`` of a p-value under ``threshold``, or the ``loci`` of a BED.

    A table of several traits, such as genes, gets a fit for each instead. The other arguments are those of
    ``finemap`` and of ``scan``.
    """
    chosen = _settings(settings, random_state)
    sources = {"reference": reference, "ld_samples": ld_samples, "prior_weights": prior_weights}
    sources |= {"loci": loci, "threshold": threshold, "window": window, "annotations": annotations}
    sources |= {
        "min_maf": min_maf,
        "min_info": min_info,
        "keep_samples": keep_samples,
        "condition": condition,
    }
    sources |= {"drop_samples": drop_samples, "keep_features": keep_features, "drop_features": drop_features}
    options = LociOptions(statistics=statistics, n=n, columns=columns or {}, trait=trait, **sources)
    runner = runner_from(client, n_jobs)
    return scan_into(out, overwrite, partial(open_loci, options, spread=lambda: runner.map), chosen, runner)


def _settings(values: dict[str, Any], random_state: Any) -> Settings:
    check_settings(settings := settings_from(values, random_state))
    return settings
