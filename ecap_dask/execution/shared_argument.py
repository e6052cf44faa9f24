"""An argument that travels to each worker once and is unpacked there once."""

from __future__ import annotations

import hashlib
import pickle
import threading
from typing import Any

import cloudpickle
import numpy as np


class SharedArgument:
    """A pickled value whose arrays are not copied.

    It stays pickled on the scheduler and between workers, so caches that grow on the value are never sent,
    and a worker with another version of the package can refuse before unpickling anything.
    """

    def __init__(self, header: bytes, buffers: list[np.ndarray]) -> None:
        self.header = header
        self.buffers = buffers
        self._lock = threading.Lock()
        self._opened: list[Any] = []

    @classmethod
    def pack(cls, value: Any) -> SharedArgument:
        buffers: list[pickle.PickleBuffer] = []
        header = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        return cls(header, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers])

    def digest(self) -> bytes:
        hasher = hashlib.sha256(self.header)
        for buffer in self.buffers:
            hasher.update(buffer.data)
        return hasher.digest()

    def open(self) -> Any:
        with self._lock:
            if not self._opened:
                # numba would compile its kernels again for read-only or unaligned arrays.
                self.buffers = [
                    buffer if buffer.flags.writeable and buffer.ctypes.data % 16 == 0 else buffer.copy()
                    for buffer in self.buffers
                ]
                self._opened.append(pickle.loads(self.header, buffers=self.buffers))
        return self._opened[0]

    def __reduce__(self) -> tuple:
        return SharedArgument, (self.header, self.buffers)

    def __sizeof__(self) -> int:
        return len(self.header) + sum(buffer.nbytes for buffer in self.buffers)
