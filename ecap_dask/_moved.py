"""The names that modules had in earlier releases. Pickles and imports that use them get today's module."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "ecap_dask."
MOVED = {
    "data.covariates": "data.samples.covariates",
    "data.missing.codes": "data.missing_codes",
    "data.missing": "data",
    "data.classes": "data.samples.classes",
    "estimator": "api.regressor",
    "estimators": "api",
    "estimators.base": "api.estimator",
    "estimators.classifier": "api.classifier",
    "functions": "api.functions",
    "model.predictor": "posterior.predictor",
    "scanning": "api.scanning",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        """The import system hands out whatever ``sys.modules`` holds once this returns."""
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
