"""Settings that an earlier release stored, which knew fewer of them and had other defaults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ecap_dask.settings import Settings

BEFORE_IT_EXISTED: dict[str, Any] = {
    "eta": "paper",
    "background": "none",
    "normalise": "none",
    "errors": "normal",
    "blocks": "none",
}
"""What a release without the setting did. List a new setting here unless its default does the same."""

DEFAULTS_UNTIL_0_4: dict[str, Any] = {
    **{"n_chains": 32, "screen": None, "lam": None, "phi": None, "sigma2": None, "g": None, "alpha": 0.999},
    **{"a": None, "c": 1.0, "max_size": None, "search": "s5", "rule": "median", "fdr": 0.05},
    **{"prediction": "average", "preset": "default", "missing": "mean", "memory": 10**9, "seed": None},
    **{"eta": "auto", "background": "auto", "transform": None, "family": "gaussian", "case": None},
}
"""In the order of the fields. These releases stored every setting, whether or not the user had chosen it."""


def of_finished_run(stored: Mapping[str, Any]) -> Settings:
    """The settings that describe what was done."""
    return Settings(**{**BEFORE_IT_EXISTED, **stored})


def left_at_default(stored: Mapping[str, Any]) -> set[str]:
    """Of the settings of a run up to release 0.4, those that the user need not have given."""
    return {name for name, value in DEFAULTS_UNTIL_0_4.items() if name in stored and stored[name] == value}
