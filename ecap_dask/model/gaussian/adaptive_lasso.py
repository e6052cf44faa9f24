"""The paper's plug-in estimates of σ² and φ (its Sections 4.2.3 and 4.2.4), from an adaptive lasso.

The path is computed here because importing scikit-learn takes longer than a whole fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ecap_dask.kernels.jit import kernel
from ecap_dask.model.gaussian.score import RSS_FLOOR
from ecap_dask.model.prior import CONDITION_LIMIT


class Knot(NamedTuple):
    features: np.ndarray  # in their order of entry
    coef: np.ndarray
    rss: float


class PlugIns(NamedTuple):
    sigma2: float  # on the scale where y has unit length
    phi: float
    lasso_path: np.ndarray  # the features of the largest plain lasso fit, in their order of entry


def lasso_knots(xy: np.ndarray, gram_column: Callable[[int], np.ndarray], max_size: int) -> Iterator[Knot]:
    """The lasso's piecewise linear path (Efron, Hastie, Johnstone and Tibshirani 2004), for y'y = 1."""
    active: list[int] = []
    columns, coef = np.empty((max_size, len(xy))), np.zeros(0)
    products = xy.copy()  # with the residual
    free = np.ones(len(xy), bool)
    entering = int(np.abs(xy).argmax())
    penalty = abs(xy[entering])
    yield Knot(np.zeros(0, np.int64), coef, 1.0)
    for _ in range(4 * max_size):
        if penalty < 1e-10 or (entering >= 0 and len(active) == max_size):
            return
        if entering >= 0:
            columns[len(active)], free[entering] = gram_column(entering), False
            active.append(entering)
            coef = np.append(coef, 0.0)
        size = len(active)
        gram = columns[:size, active]
        inverse = np.linalg.inv(gram + 1e-14 * np.diag(gram.diagonal()))
        if not 0 < inverse[-1, -1] * gram[-1, -1] < CONDITION_LIMIT:  # the newcomer repeats the others
            active, coef, entering = active[:-1], coef[:-1], -1
            continue
        direction = inverse @ np.sign(products[active])
        slopes = direction @ columns[:size]
        step, entering = _next_entry(products, slopes, free, penalty)
        to_zero = np.divide(-coef, direction, out=np.full(size, np.inf), where=coef * direction < 0)
        leaving = int(to_zero.argmin()) if to_zero.min() < step else -1
        step = min(step, to_zero.min())
        coef, penalty = coef + step * direction, penalty - step
        products -= step * slopes
        if leaving >= 0:
            free[active.pop(leaving)], entering = True, -1
            coef = np.delete(coef, leaving)
            columns[leaving : size - 1] = columns[leaving + 1 : size]
        yield Knot(
            np.array(active, np.int64), coef, max(1.0 - coef @ (xy[active] + products[active]), RSS_FLOOR)
        )


@kernel
def _next_entry(
    products: np.ndarray, slopes: np.ndarray, free: np.ndarray, penalty: float
) -> tuple[float, int]:
    """How far the penalty falls before another feature's product with the residual reaches it."""
    step, entering = penalty, -1
    for j in range(len(products)):
        for sign in (1.0, -1.0):
            gap, closing = penalty - sign * products[j], 1.0 - sign * slopes[j]
            if gap < step * closing and closing > 1e-9 and free[j]:
                step, entering = max(gap, 0.0) / closing, j
    return step, entering


def estimate_plug_ins(
    xy: np.ndarray, gram_column: Callable[[int], np.ndarray], dof: int, max_size: int
) -> PlugIns:
    """A lasso, then a lasso weighted by its coefficients (Zou 2006), each tuned by BIC; then a refit."""

    def bic(knot: Knot) -> float:
        return dof * np.log(knot.rss) + len(knot.features) * np.log(dof)

    seen: dict[int, np.ndarray] = {}

    def column(feature: int) -> np.ndarray:
        if feature not in seen:
            seen[feature] = gram_column(feature)
        return seen[feature]

    knots = list(lasso_knots(xy, column, max_size))
    features, coef, _ = min(knots, key=bic)
    if len(features) == 0:
        return PlugIns(1.0 / dof, 0.0, knots[-1].features)
    gram, weights = np.array([seen[j][features] for j in features]), np.abs(coef)
    weighted = gram * np.outer(weights, weights)
    chosen = min(lasso_knots(xy[features] * weights, weighted.__getitem__, len(features)), key=bic).features

    inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
    least_squares = inverse @ xy[features[chosen]]
    sigma2 = max(1.0 - least_squares @ xy[features[chosen]], RSS_FLOOR) / (dof - len(chosen))
    noise = sigma2 * np.trace(inverse)
    phi = max(1.0 - 2.0 * noise / (least_squares @ least_squares + noise), 0.0) if len(chosen) else 0.0
    return PlugIns(float(sigma2), float(phi), knots[-1].features)
