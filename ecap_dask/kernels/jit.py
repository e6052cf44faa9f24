"""How kernels are compiled: by ``linking.py`` under a numba that it was tested with, and else plainly."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numba
from numba.extending import overload

from ecap_dask.kernels.cache import CACHE_FOLDER

NEWEST_TESTED = (0, 68)
# Another numba may have changed its private classes. Its public ones only compile more slowly.
IS_PLAIN = (
    tuple(map(int, numba.__version__.split(".")[:2])) > NEWEST_TESTED or "ECAP_PLAIN_NUMBA" in os.environ
)
_PLAIN: Any = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and cache on disk if any folder is writable.

    Kernels cannot allocate: reference counting is off, because its atomic updates on shared arrays
    would make threads wait for each other.
    """
    if not IS_PLAIN:
        from ecap_dask.kernels.linking import LinkedKernel

        return LinkedKernel(function)
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, CACHE_FOLDER or ""
    try:
        return numba.njit(function, cache=CACHE_FOLDER is not None, **_PLAIN)
    finally:
        config.CACHE_DIR = previous


def by_first_argument(kernels: Mapping[type, Any]) -> Any:
    """For other kernels to call: the kernel for the class of a named tuple. Only that one is compiled."""
    if not IS_PLAIN:
        from ecap_dask.kernels.linking import LinkedChoice

        return LinkedChoice(kernels)

    def choice(*arguments: Any) -> Any:
        raise TypeError("only kernels can call this")

    overload(choice, jit_options=_PLAIN, strict=False)(
        lambda *types: kernels[types[0].instance_class].py_func
    )
    return choice
