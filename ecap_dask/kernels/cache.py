"""Where the kernels' machine code is kept. Whatever goes wrong with it costs only a compilation."""

from __future__ import annotations

import hashlib
import os
import tempfile
from pathlib import Path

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
