"""Pickled estimators of earlier releases, which name modules that have moved and lack later fields."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "ecap_dask."
MOVED = {
    "data.classes": "data.samples.classes",
    "data.covariates": "data.samples.covariates",
    "data.missing": "data",
    "data.missing.codes": "data.missing_codes",
    "estimator": "api.regressor",
    "estimators": "api",
    "estimators.classifier": "api.classifier",
    "model.predictor": "posterior.predictor",
}
"""Only the modules that released pickles name, and their packages."""


def state_of_result(kind: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an unpickled ``Result`` or ``CrossValidation``, whose class is ``kind``."""
    from dataclasses import MISSING, fields

    from ecap_dask.messages import codes_of
    from ecap_dask.migrations.notices import restored
    from ecap_dask.migrations.settings import of_finished_run

    later = {f.name: f.default_factory() for f in fields(kind) if f.default_factory is not MISSING}
    notices = restored(state["notices"], codes_of(state["notices"]) or None)
    return later | state | {"settings": of_finished_run(vars(state["settings"])), "notices": notices}


def state_of_estimator(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """A parameter that was added since has its default."""
    return vars(kind()) | state


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        """The import system hands out whatever ``sys.modules`` holds once this returns."""
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
