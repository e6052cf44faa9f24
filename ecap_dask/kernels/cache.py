"""Where the kernels' machine code is kept. Whatever goes wrong with it costs only a compilation."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile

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


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends with its own digest, because LLVM aborts the process on damaged machine code."""

    def _dump(self, value: Any) -> bytes:
        data = super()._dump(value)
        return data + hashlib.sha256(data).digest()  # pickle stops reading before it

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return super()._load_data(name) if hashlib.sha256(data[:-32]).digest() == data[-32:] else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            return super()._load_index()
        return {}

    def load(self, key: Any) -> Any:
        """The key is stored with the code: two processes can give one file name to different signatures."""
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            super().save(key, (key, data))


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, CACHE_FOLDER
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = previous
        # The folder's name already stands for the source, so neither a file's path nor its time counts.
        name = f"{function.__module__}.{self._impl.filename_base}"
        self._cache_file = _CheckedFiles(CACHE_FOLDER, name, None)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
