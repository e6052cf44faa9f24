"""What depends on the kind of response. A family is a folder here and an entry in ``settings.FAMILIES``."""

from __future__ import annotations

from importlib import import_module

from ecap_dask.families.family import Family
from ecap_dask.families.likelihood import Noise
from ecap_dask.settings import Settings

__all__ = ["Family", "Noise", "family_of"]


def family_of(settings: Settings) -> Family:
    return import_module(f"{__name__}.{settings.family}").FAMILY
