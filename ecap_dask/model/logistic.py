"""The logistic likelihood, for a response with two classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.kernels.lanes import WIDTH, Lanes, exp, fabs, larger, load, smaller, splat, store, total, where
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.laplace.likelihood import LINEAR, RESIDUALS, SKEWS, WEIGHTS, register


class Logistic(NamedTuple):
    signs: np.ndarray  # 1 for a case, −1 for a control

    @classmethod
    def of(cls, labels: np.ndarray) -> Logistic:
        return cls(pad_rows(2.0 * labels[None] - 1.0)[0])


@kernel
def log_and_inverse(tail: Lanes) -> tuple[Lanes, Lanes]:
    """Of 1 + tail, up to 2. The first is 2 atanh(tail / (2 + tail)), so one division serves both."""
    inverse = 1.0 / ((1.0 + tail) * (2.0 + tail))
    ratio = inverse * (1.0 + tail) * tail
    square, even, odd = ratio * ratio, splat(0.0), splat(0.0)
    for k in range(21, 0, -4):  # two chains, which the processor overlaps
        even, odd = even * (square * square) + 2.0 / k, odd * (square * square) + 2.0 / (k + 2)
    return (even + odd * square) * ratio, inverse * (2.0 + tail)


@kernel
def _derivatives(outcome: Logistic, powers: np.ndarray, samples: np.ndarray) -> float:
    misfit, length = splat(0.0), len(powers)
    for at in range(0, length, WIDTH):
        sign, power = load(outcome.signs, at), load(powers, at)
        margin = load(samples, LINEAR * length + at) * sign
        tail = exp(0.0 - smaller(fabs(margin), 200.0))
        softened, likelier = log_and_inverse(tail)
        misfit += power * (softened + larger(0.0 - margin, 0.0))
        wrong, weight = where(margin > 0.0, tail * likelier, likelier), power * tail * likelier * likelier
        store(samples, RESIDUALS * length + at, power * sign * wrong)
        store(samples, WEIGHTS * length + at, weight)
        store(samples, SKEWS * length + at, weight * sign * (2.0 * wrong - 1.0))
    return -total(misfit)


register(Logistic, _derivatives)
