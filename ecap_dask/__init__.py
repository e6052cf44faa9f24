"""Bayesian variable selection with the empirical correlation-adaptive prior (ECAP), on Dask and Zarr.

The names in ``__all__`` are the public interface; everything else is private. Each is imported when it is
first used, so that the command line starts quickly.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecap_dask._version import __version__
from ecap_dask.errors import EcapError
from ecap_dask.migrations.pickles import MovedModules

if TYPE_CHECKING:
    from ecap_dask import plots
    from ecap_dask.api.classifier import ECAPClassifier
    from ecap_dask.api.colocalising import colocalise
    from ecap_dask.api.converting import convert
    from ecap_dask.api.counts import ECAPCountRegressor
    from ecap_dask.api.functions import cross_validate, log_posterior, screen
    from ecap_dask.api.regressor import ECAPRegressor
    from ecap_dask.api.scanning import scan
    from ecap_dask.api.statistics import finemap, scan_loci
    from ecap_dask.api.survival import ECAPSurvival
    from ecap_dask.api.validating import validate
    from ecap_dask.results.result import (
        CrossValidation,
        ExternalValidation,
        MulticlassCrossValidation,
        MulticlassResult,
        Result,
        load_cv,
        load_result,
        load_validation,
    )
    from ecap_dask.scans.result import Scan, load_scan
    from ecap_dask.simulation import simulate

__all__ = [
    "CrossValidation",
    "ECAPClassifier",
    "ECAPCountRegressor",
    "ECAPRegressor",
    "ECAPSurvival",
    "EcapError",
    "ExternalValidation",
    "MulticlassCrossValidation",
    "MulticlassResult",
    "Result",
    "Scan",
    "__version__",
    "colocalise",
    "convert",
    "cross_validate",
    "finemap",
    "load_cv",
    "load_result",
    "load_scan",
    "load_validation",
    "log_posterior",
    "plots",
    "scan",
    "scan_loci",
    "screen",
    "simulate",
    "validate",
]

_MODULES = {
    "CrossValidation": "results.result",
    "ECAPClassifier": "api.classifier",
    "ECAPCountRegressor": "api.counts",
    "ECAPRegressor": "api.regressor",
    "ECAPSurvival": "api.survival",
    "ExternalValidation": "results.result",
    "MulticlassCrossValidation": "results.result",
    "MulticlassResult": "results.result",
    "Result": "results.result",
    "Scan": "scans.result",
    "colocalise": "api.colocalising",
    "convert": "api.converting",
    "cross_validate": "api.functions",
    "finemap": "api.statistics",
    "load_cv": "results.result",
    "load_result": "results.result",
    "load_scan": "scans.result",
    "load_validation": "results.result",
    "log_posterior": "api.functions",
    "scan": "api.scanning",
    "scan_loci": "api.statistics",
    "screen": "api.functions",
    "simulate": "simulation",
    "validate": "api.validating",
}

sys.meta_path.insert(0, MovedModules())


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
