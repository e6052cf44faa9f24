"""A digest of a task's arguments that is the same in every process."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

_PLAIN = (int, float, str, bytes, type(None), range, slice, np.dtype, PathLike)


def digest(*values: Any) -> bytes:
    """Sixteen bytes that differ whenever the values do. An object's ``fingerprint`` stands for it."""
    hasher = hashlib.sha256()
    _feed(hasher.update, values)
    return hasher.digest()[:16]


def _node(update: Callable[[Any], None], tag: str, *children: Any) -> None:
    update(f"{len(tag)}:{tag}:{len(children)};".encode(errors="backslashreplace"))
    for child in children:
        _feed(update, child)


def _feed(update: Callable[[Any], None], value: Any) -> None:
    node = partial(_node, update)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, (tuple, list)):
        node("sequence", *value)
    elif isinstance(value, _PLAIN):
        node(repr(value))
    elif isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            node(f"objects{value.shape}", *value.flat)
        else:
            # The layout counts because it decides the order of sums; it also spares a copy.
            node(f"array{value.dtype.str}{value.shape}{value.flags.fnc}")
            update(value.ravel(order="A").view(np.uint8))
    elif hasattr(value, "indptr"):
        node(f"sparse{value.shape}", value.indptr, value.indices, value.data)
    elif isinstance(value, Mapping):
        node("mapping", *sorted(value.items(), key=lambda pair: repr(pair[0])))
    elif isinstance(value, np.random.SeedSequence):
        node("seed", value.entropy, value.spawn_key)
    elif isinstance(value, partial):
        node("partial", value.func, value.args, value.keywords)
    elif callable(value) and hasattr(value, "__qualname__"):
        if "<" in value.__qualname__:
            raise TypeError(f"{value.__qualname__} cannot be checkpointed: define it at module level")
        name = getattr(value, "task_name", f"{value.__module__}.{value.__qualname__}")
        node(name, getattr(value, "__self__", None))
    elif (fingerprint := getattr(value, "fingerprint", value)) is not value:  # once, since it may be costly
        node("fingerprint", fingerprint)
    elif dataclasses.is_dataclass(value):
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        node(type(value).__name__, *(getattr(value, name) for name in compared))
    elif hasattr(value, "to_json"):
        node(type(value).__name__, value.to_json())
    else:
        raise TypeError(f"a {type(value).__name__} cannot be checkpointed: give it a fingerprint")
