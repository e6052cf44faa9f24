"""What the solver asks of a likelihood: its value and its derivatives in the linear predictor.

A likelihood is a named tuple of its data, here called the *outcome*, and one or two kernels. They work on the
rows of ``samples``, which are padded to whole lanes. model/logistic.py is an example.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.kernels.jit import by_first_argument, kernel
from ecap_dask.kernels.lanes import WIDTH, aligned, load, store
from ecap_dask.model.columns import pad_rows

# Rows of ``samples``. The solver has two from PRODUCTS on, and a likelihood six from SPARE on.
LINEAR, RESIDUALS, WEIGHTS, SKEWS, PRODUCTS, SPARE, ROWS = 0, 1, 2, 3, 4, 6, 12


@kernel
def _derivatives(outcome: Any, powers: np.ndarray, samples: np.ndarray) -> float:
    """The log likelihood at the row ``LINEAR``, less the saturated model's. It must be finite at any point.

    Each sample's term is multiplied by its entry of ``powers``, which is 0 in the padding. The first
    derivatives go to ``RESIDUALS``, minus the second to ``WEIGHTS``, and minus the third to ``SKEWS``, which
    only help to rank rare variants.
    """
    raise NotImplementedError


@kernel
def _independent(outcome: Any, samples: np.ndarray, vectors: np.ndarray, row: int, out: int) -> None:
    """``samples[out]`` holds ``WEIGHTS`` times ``vectors[row]``. Make it the information times that vector.

    Only a likelihood that couples its samples has anything to add, as Cox's does through its risk sets.
    """


_DERIVATIVES: dict[type, Any] = {object: _derivatives}
_COUPLINGS: dict[type, Any] = {object: _independent}
derivatives, couple = by_first_argument(_DERIVATIVES), by_first_argument(_COUPLINGS)


def register(outcome: type, derivatives: Any, coupling: Any = _independent) -> None:
    """Call this in the module that defines the outcome, so that a worker does on unpickling one."""
    _DERIVATIVES[outcome], _COUPLINGS[outcome] = derivatives, coupling


class Expansion(NamedTuple):
    """Of a log likelihood at one linear predictor. Vectors are padded."""

    value: float
    residuals: np.ndarray
    weights: np.ndarray
    products: np.ndarray  # the information times each of the vectors that were given


def expansion(outcome: Any, powers: np.ndarray, linear: np.ndarray, vectors: np.ndarray) -> Expansion:
    """For NumPy code. All arguments are padded."""
    samples, products = aligned(ROWS, len(powers)), pad_rows(vectors)
    samples[LINEAR] = linear
    value = _expand(outcome, powers, samples, products)
    return Expansion(value, samples[RESIDUALS], samples[WEIGHTS], products)


@kernel
def _expand(outcome: Any, powers: np.ndarray, samples: np.ndarray, vectors: np.ndarray) -> float:
    value = derivatives(outcome, powers, samples)
    for row in range(len(vectors)):
        times_information(outcome, samples, vectors, row)
        for at in range(0, len(powers), WIDTH):
            store(vectors, row * len(powers) + at, load(samples, PRODUCTS * len(powers) + at))
    return value


@kernel
def times_information(outcome: Any, samples: np.ndarray, vectors: np.ndarray, row: int) -> None:
    """Into the row ``PRODUCTS``."""
    length = samples.shape[1]
    for at in range(0, length, WIDTH):
        weighted = load(vectors, row * length + at) * load(samples, WEIGHTS * length + at)
        store(samples, PRODUCTS * length + at, weighted)
    couple(outcome, samples, vectors, row, PRODUCTS)
