"""Quicker compilation and a checked cache, through numba's private classes.

Numba would optimise each kernel, with all that it calls, and generate its machine code and a Python wrapper,
once for every level of calls above it. Here that is done only for the kernels that Python calls.
"""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import compiler, registry, typing
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.runtime import rtsys

from ecap_dask.kernels.cache import CACHE_FOLDER

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


_Dispatcher: Any = registry.CPUDispatcher  # whose declared type hides these attributes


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

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes a third of a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _LinkedOnly(JITCodeLibrary):
    """LLVM code that is only ever linked into its callers, and optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LinkedKernel(_Dispatcher):
    """Numba asks ``get_call_template`` and ``get_overload`` about a call from another kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, locals={}, targetoptions=_OPTIONS)
        self._subroutines: dict[tuple[Any, ...], Any] = {}  # signatures, by their arguments' types
        if CACHE_FOLDER is not None:
            self._cache = KernelCache(function)

    def compile(self, sig: Any) -> Any:
        """Without the garbage collector, which would walk numba's many objects again and again."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if was_enabled:
                gc.enable()

    def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
        python_signature, args = self._compiler.fold_argument_types(args, kws)
        args = tuple(map(types.unliteral, args))  # else each constant argument gets code of its own
        if args not in self._subroutines:
            self._subroutines[args] = self._compile_subroutine(args)
        template = typing.make_concrete_template(self.__name__, self.__name__, [self._subroutines[args]])
        return template, python_signature, args, {}

    def get_overload(self, args: Any) -> Any:
        return self, tuple(args)

    def _source(self, args: tuple[Any, ...]) -> Any:
        return self.py_func

    def _compile_subroutine(self, args: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        context = self.targetctx
        self.targetdescr.options.parse_as_flags(flags, {**_OPTIONS, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _LinkedOnly(context.codegen(), self.__name__)
        compiled = compiler.compile_extra(
            self.typingctx, context, self._source(args), args, None, flags, {}, library=library
        )
        context.insert_user_function(self.get_overload(args), compiled.fndesc, [library])
        return compiled.signature


class LinkedChoice(LinkedKernel):
    def __init__(self, kernels: Mapping[type, Any]) -> None:
        super().__init__(next(iter(kernels.values())).py_func)
        self._kernels = kernels

    def _source(self, args: tuple[Any, ...]) -> Any:
        return self._kernels[args[0].instance_class].py_func
