"""What the search asks of a likelihood. A fit compiles only its own likelihood's answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecap_dask.kernels.jit import by_first_argument, kernel
from ecap_dask.kernels.lanes import WIDTH
from ecap_dask.model.batch import Batch, new_batch
from ecap_dask.model.gaussian.score import Gaussian, gaussian_gain, gaussian_log_marginals
from ecap_dask.model.gram import Residuals
from ecap_dask.model.laplace.ranking import laplace_gain, laplace_products
from ecap_dask.model.laplace.score import laplace_log_marginals
from ecap_dask.model.laplace.workspace import Laplace, new_workspace
from ecap_dask.model.prior import Prior


class Operations(NamedTuple):
    """The first three are kernels, which take the likelihood as their first argument."""

    log_marginals: Any
    """Score a batch at each λ."""
    adjust_products: Any
    """Make the least-squares residuals of a model rank its additions under this likelihood."""
    deviance_drop: Any
    """Twice the gain in log likelihood that such a ranking promises, of which a share is trusted."""
    new_workspace: Callable[[Any, np.ndarray, int], Any]
    """The arrays that the kernels need, for these columns and this size cap."""
    options_per_step: int
    """The additions that a Markov chain scores in one step: a divisor of eight."""
    on_subset: Callable[[Any, np.ndarray], Any] = lambda likelihood, groups: likelihood
    """The likelihood that a workspace is made from, where the columns are those of only these groups."""


@kernel
def _as_they_are(
    likelihood: Gaussian, batch: Batch, residuals: Residuals, columns32: np.ndarray, model: np.ndarray
) -> None:
    pass


_OPERATIONS: dict[type, Operations] = {}
_KERNELS: tuple[dict[type, Any], ...] = {}, {}, {}


def register(likelihood: type, operations: Operations) -> None:
    """Call this in the module that defines the likelihood, so that a worker does on unpickling one."""
    _OPERATIONS[likelihood] = operations
    for kernels, own in zip(_KERNELS, operations, strict=False):
        kernels[likelihood] = own


def batch_for(prior: Prior, columns: np.ndarray, max_size: int, groups: np.ndarray | None = None) -> Batch:
    own = _OPERATIONS[type(prior.likelihood)]
    likelihood = prior.likelihood if groups is None else own.on_subset(prior.likelihood, groups)
    return new_batch(max_size, len(prior.lams), own.new_workspace(likelihood, columns, max_size))


def options_per_step(prior: Prior) -> int:
    return _OPERATIONS[type(prior.likelihood)].options_per_step


# Eight Gaussian models cost as much as one, but each of the others is a fit.
register(Gaussian, Operations(gaussian_log_marginals, _as_they_are, gaussian_gain, lambda *_: None, WIDTH))
register(Laplace, Operations(laplace_log_marginals, laplace_products, laplace_gain, new_workspace, 2))
log_marginals, adjust_products, deviance_drop = map(by_first_argument, _KERNELS)
