"""Runs and batches that an earlier release left unfinished. They continue under today's model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, make_dataclass
from typing import Any

from ecap_dask.migrations.settings import DEFAULTS_UNTIL_0_4, left_at_default
from ecap_dask.settings import Settings

_MODEL_OF_0_4 = 3
_SETTINGS_OF_0_2 = 18
_ALWAYS_SMALL = 2**25  # cells
_MARKS = "finished-0.1.0"


def comparable_record(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's run.json, without the differences from ``new`` that the user did not make.

    Those are a changed default, an added option, and the loci, which each release finds in its own way.
    """
    today = asdict(Settings())

    def comparable(before: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
        unchosen = left_at_default(before) if old.get("model", 0) <= _MODEL_OF_0_4 else set()
        defaults = {name: now[name] for name in unchosen & now.keys() if now[name] == today[name]}
        return {name: today.get(name, value) for name, value in now.items()} | before | defaults

    data = old["data"]
    if data and "parts" in data and new["data"] and "parts" in new["data"]:
        given = {part: value for part, value in data["parts"].items() if part != "the loci"}
        data = {"parts": new["data"]["parts"] | given}
    if data and new["data"] and math.prod(data.get("shape", [0])) > _ALWAYS_SMALL:
        data = data | {"matrix": new["data"].get("matrix")}  # a large matrix's digest is now made in parts
    options = {kind: comparable(own, new["options"].get(kind, {})) for kind, own in old["options"].items()}
    return old | {"data": data, "settings": comparable(old["settings"], new["settings"]), "options": options}


def current_plan(plan: dict[str, Any], digest: Callable[..., bytes]) -> dict[str, Any]:
    """The content of a plan.json in today's format.

    Format 1 had optional parts for a scan and for loci, and did not name its folder of finished marks.
    """
    if "kind" in plan:
        return plan
    settings, marks = plan["settings"], _MARKS
    kind = "loci" if plan.get("loci") else "fit" if plan.get("scan") is None else "scan"
    options = plan.get("loci") or plan.get("scan") or {}
    if kind != "fit":
        marks += f"-{digest(plan['data'], options, _as_digested(settings), plan['parts']).hex()}"
    unchosen = left_at_default(settings) - {"n_chains", "prediction"}  # the parts divide the chains
    chosen = {name: value for name, value in settings.items() if name not in unchosen}
    kept = {name: plan[name] for name in ("data", "parts")}
    return kept | {"kind": kind, "options": options, "settings": chosen, "marks": marks}


def _as_digested(settings: dict[str, Any]) -> Any:
    """Settings as they entered a digest: those of release 0.2 by value, and later ones only if chosen."""
    names, unchosen = list(DEFAULTS_UNTIL_0_4), left_at_default(settings)
    values = [settings[name] for name in names[:_SETTINGS_OF_0_2]]
    values += [(name, settings[name]) for name in names[_SETTINGS_OF_0_2:] if name not in unchosen]
    return make_dataclass("Settings", names[: len(values)])(*values)
