"""A recipe for a working set: small enough to send to workers, who build the set once and keep it."""

from __future__ import annotations

import threading
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.execution.tasks import worker_threads
from ecap_dask.families import Family
from ecap_dask.kernels.lanes import padded
from ecap_dask.model.columns import Response
from ecap_dask.model.contrasts import Contrasts
from ecap_dask.model.joint import Joint
from ecap_dask.model.prior import Prior, log_counts
from ecap_dask.model.working_set import WorkingSet, build_working_set
from ecap_dask.pipeline.passes import missing_code, read_columns

# Fractions of the memory budget. Building a working set, or whitening it, takes as much again. With at most
# 256 samples, each of the two has a float32 copy too.
WORKING_SET_FRACTION, CACHE_FRACTION = 0.35, 0.25
_LIGHTEST = 1e-30


def capacity(n_samples: int, memory: int) -> int:
    """How many columns a working set may hold."""
    return int(memory * WORKING_SET_FRACTION) // (8 * padded(n_samples))


class _Slot:
    """Pickles empty. In another process, all copies of one slot are again one slot."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.lock = threading.Lock()
        self.space: WorkingSet | None = None
        self.whitened: dict[float, WorkingSet] = {}
        self.joint: Joint | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _received_slot, (self.token,)


@lru_cache(maxsize=1)
def _received_slot(token: str) -> _Slot:
    return _Slot(token)


class PriorWeights(NamedTuple):
    by_column: np.ndarray  # with a mean of 1 over those that the prior counts
    counted: np.ndarray  # the weights of those

    @classmethod
    def of(cls, weights: np.ndarray | None, counted: np.ndarray) -> PriorWeights | None:
        """None for equal weights."""
        if weights is None or np.ptp(weights[counted]) == 0:
            return None
        weights = weights / weights[counted].max()
        # In float32, so that the same ratios at another scale give the same result.
        weights = np.maximum(weights / weights[counted].mean(), _LIGHTEST).astype(np.float32).astype(float)
        return cls(weights, weights[counted])


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """What the search and the sampler fit. A kind of problem says how its working set is built."""

    family: Family
    response: Response
    contrasts: Contrasts
    members: np.ndarray
    """The columns in the working set."""
    n_candidates: int
    """Those that can enter a model."""
    p: int
    """Those that the prior counts."""
    representatives: np.ndarray
    """The members that stand for all candidates in draws from the prior."""
    cache_bytes: int = field(compare=False)
    prior_weights: PriorWeights | None = None
    _slot: _Slot = field(default_factory=_Slot, compare=False)

    @property
    def space(self) -> WorkingSet:
        with self._slot.lock:
            if self._slot.space is None:
                self._slot.space = self._build()
            return self._slot.space

    @abstractmethod
    def _build(self) -> WorkingSet: ...

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """The length of a column of the working set, which sets the cost of a product."""

    @property
    def member_weights(self) -> np.ndarray | None:
        return self.prior_weights.by_column[self.members] if self.prior_weights else None

    @property
    def counted_weights(self) -> np.ndarray | None:
        return self.prior_weights.counted if self.prior_weights else None

    def log_counts(self, max_size: int) -> np.ndarray:
        return log_counts(self.p, max_size, self.counted_weights)

    def log_excess(self, max_size: int) -> np.ndarray:
        """Those counts over the counts under equal weights."""
        return self.log_counts(max_size) - log_counts(self.p, max_size, None)

    def joint(self, prior: Prior, h_grid: np.ndarray, h_prior: np.ndarray) -> Joint:
        """The last one asked for is kept, with its weights of h."""
        last = self._slot.joint
        if not (last and last.prior is prior and last.h_grid is h_grid and last.h_prior is h_prior):
            last = self._slot.joint = Joint(self.space, prior, h_grid, h_prior)
        return last

    def whitened(self, h: float) -> WorkingSet:
        """The working set under a background. The last one asked for is kept."""
        space = self.space
        if h == 0:
            return space
        with self._slot.lock:
            if h not in self._slot.whitened:
                self._slot.whitened.clear()
                self._slot.whitened[h] = space.whitened(h)
            return self._slot.whitened[h]

    @property
    def population(self) -> np.ndarray:
        """A group for each column that the prior draws from."""
        return np.sort(self.space.to_groups(self.representatives))

    @property
    def cache_bytes_per_task(self) -> int:
        return self.cache_bytes // worker_threads()

    def but(self, **changes: Any) -> Self:
        """A changed copy, which builds its own working set."""
        return replace(self, **changes, _slot=_Slot())

    def release(self) -> None:
        self._slot.space, self._slot.whitened, self._slot.joint = None, {}, None


@dataclass(frozen=True, kw_only=True)
class SampleProblem(Problem):
    matrix: Matrix
    rows: np.ndarray
    is_gathered: bool = False
    """Whether ``matrix`` holds the members alone, in order, because the candidates exceed the memory."""

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    def _build(self) -> WorkingSet:
        columns = np.arange(len(self.members)) if self.is_gathered else self.members
        raw, code = read_columns(self.matrix, self.rows, columns), missing_code(self.matrix)
        return build_working_set(raw, self.members, self.response, self.contrasts, code, self.member_weights)
