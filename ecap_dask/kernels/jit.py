"""How kernels are compiled, and where the machine code is kept."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

_PACKAGE = Path(__file__).resolve().parent.parent


def _build_name() -> str:
    """A folder name that changes with any kernel's source and with the processor.

    Numba notices edits to a kernel's own file only, not to the kernels it calls. And unlike nodes
    that share a file system would otherwise race for one index file.
    """
    digest = hashlib.sha256(binding.get_host_cpu_features().flatten().encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source:
            digest.update(source)
    return f"ecap-kernels-{digest.hexdigest()[:16]}"


def _cache_folder() -> str | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = _build_name()
    parents = os.environ.get("NUMBA_CACHE_DIR", ""), str(_PACKAGE / "__pycache__"), user_cache
    for parent in filter(None, parents):
        folder = Path(parent, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


CACHE_FOLDER = _cache_folder()


def cache_is_cold() -> bool:
    return CACHE_FOLDER is None or not any(Path(CACHE_FOLDER).rglob("*.nbi"))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and cache on disk if any folder is writable.

    Kernels cannot allocate: reference counting is off, because its atomic updates on shared arrays
    would make threads wait for each other.
    """
    compile_function: Any = numba.njit
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = CACHE_FOLDER or previous  # read once, here, when the dispatcher is made
    try:
        return compile_function(
            nogil=True, cache=CACHE_FOLDER is not None, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
        )(function)
    finally:
        config.CACHE_DIR = previous
