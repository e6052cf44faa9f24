"""What the search asks of a likelihood. A fit compiles only its own likelihood's answers."""

from __future__ import annotations

import numpy as np

from ecap_dask.kernels.jit import by_first_argument, kernel
from ecap_dask.kernels.lanes import WIDTH
from ecap_dask.model.batch import Batch, new_batch
from ecap_dask.model.gaussian.score import Gaussian, gaussian_gain, gaussian_log_marginals
from ecap_dask.model.gram import Residuals
from ecap_dask.model.logistic.laplace import Logistic, new_room
from ecap_dask.model.logistic.score import logistic_gain, logistic_log_marginals, logistic_products
from ecap_dask.model.prior import Prior

_LOGISTIC_OPTIONS = 2


def batch_for(prior: Prior, columns: np.ndarray, max_size: int) -> Batch:
    room = new_room(prior.likelihood, columns, max_size) if isinstance(prior.likelihood, Logistic) else None
    return new_batch(max_size, len(prior.lams), room)


def options_per_step(prior: Prior) -> int:
    """For a Markov chain. Eight Gaussian models cost as much as one, but each logistic one is a fit."""
    return _LOGISTIC_OPTIONS if isinstance(prior.likelihood, Logistic) else WIDTH


@kernel
def _as_they_are(
    likelihood: Gaussian, batch: Batch, residuals: Residuals, columns32: np.ndarray, model: np.ndarray
) -> None:
    pass


log_marginals = by_first_argument({Gaussian: gaussian_log_marginals, Logistic: logistic_log_marginals})
"""Score a batch at each λ."""
adjust_products = by_first_argument({Gaussian: _as_they_are, Logistic: logistic_products})
"""Make the least-squares residuals of a model rank its additions under this likelihood."""
deviance_drop = by_first_argument({Gaussian: gaussian_gain, Logistic: logistic_gain})
"""Twice the gain in log likelihood that such a ranking promises, of which a share is trusted."""
