"""The model without features. It fits the covariates once, for every model.

Fitted again in each model, covariates would help noise to separate the classes, and each would hand back its
share of Occam's penalty. So their fit is an offset, of which a model only fits the level and the scale. The
scale matters because the other effects grow once a strong feature explains part of the noise.

A fit of the covariates can also leave more variance in a feature's score than information. In matched pairs
it leaves twice as much. So a sample's log likelihood l(offset + f) becomes κ l(offset + f / κ). That keeps
the score, and divides the information by κ. For pairs κ is ½, which gives the conditional likelihood exactly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecap_dask.errors import NotConverged
from ecap_dask.kernels.lanes import padded
from ecap_dask.model.columns import EXPLAINED, covariate_basis, pad_rows
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.laplace.likelihood import Expansion, expansion
from ecap_dask.model.laplace.solver import EXACTLY
from ecap_dask.model.laplace.workspace import Laplace

# Standard deviations of the linear predictor along one direction, under a prior.
MOST_SPREAD = 4.0  # for features
WIDE_SPREAD = 10.0  # for the intercept and strata, whose likelihood need have no maximum either
_LEAST_SPREAD = 1e-3  # for the other covariates
_ROUNDS, _UPDATES, _MOST_STEPS = 6, 5, 200
_ALONE = 1e-6  # the share of a sample that the covariates leave, under which it says nothing of features


class Fit(NamedTuple):
    coef: np.ndarray
    linear: np.ndarray
    at: Expansion
    precision: np.ndarray  # of the posterior
    log_posterior: float


def dense_fit(
    outcome: Any,
    powers: np.ndarray,
    offset: np.ndarray,
    design: np.ndarray,
    precisions: np.ndarray,
    start: np.ndarray | None = None,
) -> Fit:
    """Newton's method for any number of terms, under normal priors around zero. Vectors are padded."""
    coef = np.zeros(len(design)) if start is None else start
    at = expansion(outcome, powers, offset + coef @ design, design)
    for _ in range(_MOST_STEPS):
        value, gradient = at.value - 0.5 * precisions @ coef**2, design @ at.residuals - precisions * coef
        precision = at.products @ design.T + np.diag(precisions)
        step = np.linalg.solve(precision, gradient)
        if (gain := step @ gradient) < EXACTLY:
            return Fit(coef, offset + coef @ design, at, precision, float(value))
        for fraction in 0.5 ** np.arange(60):
            reached = coef + fraction * step
            at = expansion(outcome, powers, offset + reached @ design, design)
            if at.value - 0.5 * precisions @ reached**2 >= value + 0.25 * fraction * gain - 1e-13 * abs(
                value
            ):
                break
        coef = reached
    raise NotConverged("The fit of the covariates")


def null_model(outcome: Any, covariates: np.ndarray) -> Laplace:
    """With α = 1 and no prior on g; see ``with_prior``. ``covariates`` has shape (n, columns)."""
    n = len(covariates)
    ones, strata, others = pad_rows(np.ones((1, n)))[0], *_split(covariates)
    terms, precisions = ones[None] / np.sqrt(n), np.array([1 / (n * WIDE_SPREAD**2)])
    offset, kappa, leverages = np.zeros(padded(n)), ones, np.zeros(padded(n))
    if len(strata) + len(others) > 1:
        fit = dense_fit(outcome, ones, offset, strata, np.repeat(precisions, len(strata)))
        leverages = np.square(strata).sum(axis=0)
        kappa = _kappa(fit.at, strata, ones, leverages)
        offset = _with_shrinkage(outcome, ones, strata, others, fit) if len(others) else fit.linear
        direction = offset - ones * offset.sum() / n
        if (length := np.linalg.norm(direction)) > 0.01:  # the scale is 1, give or take 1
            terms, precisions = np.vstack([terms, direction / length]), np.append(precisions, length**-2)
        if len(others):
            _, singular, right = np.linalg.svd(others, full_matrices=False)
            basis, at = right[singular**2 > EXPLAINED], dense_fit(outcome, ones, offset, terms, precisions).at
            own = np.square(basis).sum(axis=0)
            kappa, leverages = _kappa(at, np.vstack([strata, basis]), kappa, own), leverages + own
    left = np.maximum(ones - leverages, 0.0)
    stretch = np.where(left > _ALONE, 1 / np.maximum(kappa, _ALONE), 0.0)
    unfitted = Laplace(
        outcome=outcome,
        alpha=1.0,
        g=GPrior.fixed(0.0),
        most_t=n * MOST_SPREAD**2,
        settled=EXACTLY,
        powers=np.where(left > _ALONE, kappa, 0.0),
        stretch=stretch,
        most_stretch=float(stretch.max()),
        shares=stretch**2 * left / max(left.sum(), _ALONE),
        offset=offset,
        terms=terms * stretch,
        precisions=precisions,
        integrates=not leverages.any(),
        start=np.zeros(len(terms)),
        residuals=offset,
        information=1.0,
        log_empty=0.0,
    )
    return _fitted(unfitted)


def with_prior(null: Laplace, alpha: float, g: GPrior) -> Laplace:
    return _fitted(null._replace(alpha=alpha, g=g, powers=null.powers * (alpha / null.alpha)))


def refitting_model(outcome: Any, covariates: np.ndarray) -> Laplace:
    """As ``null_model``, but every model fits the covariates again. It is not for scoring models."""
    basis, n = covariate_basis(covariates)[0], len(covariates)
    return with_features(null_model(outcome, np.zeros((n, 0))), basis)


def with_outcome(null: Laplace, outcome: Any) -> Laplace:
    return _fitted(null._replace(outcome=outcome))


def with_features(null: Laplace, columns: np.ndarray) -> Laplace:
    """With these standardised columns among the terms that every model has."""
    grown = null._replace(
        terms=np.vstack([null.terms, pad_rows(columns) * null.stretch]),
        precisions=np.append(null.precisions, np.full(len(columns), null.precisions[0])),
        start=np.append(null.start, np.zeros(len(columns))),
    )
    return _fitted(grown)


def losses_without(null: Laplace, count: int) -> np.ndarray:
    """For each of the last ``count`` terms, twice the log likelihood that is lost without it."""

    def value(kept: np.ndarray) -> float:
        given = null.terms[kept], null.precisions[kept], null.start[kept]
        return dense_fit(null.outcome, null.powers, null.offset, *given).at.value

    terms = np.arange(len(null.terms))
    return 2 * (value(terms) - np.array([value(np.delete(terms, j)) for j in terms[-count:]]))


def _fitted(null: Laplace) -> Laplace:
    fit = dense_fit(null.outcome, null.powers, null.offset, null.terms, null.precisions, null.start)
    information = max(float(fit.at.weights @ null.shares) / null.alpha, 1e-12)
    occam = np.linalg.slogdet(fit.precision)[1] - np.log(null.precisions).sum()
    return null._replace(
        # With more samples the likelihood is more nearly quadratic, and its expansion holds further.
        settled=float(np.clip(1e-4 * information * len(null.powers), 0.002, 0.03)),
        start=fit.coef,
        residuals=fit.at.residuals.copy(),
        information=information,
        log_empty=float(fit.log_posterior - 0.5 * occam * null.integrates),
    )


def _split(covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strata, and what they leave of the other covariates, in padded rows of unit length.

    Strata are the levels of the factor that has most: the longest run of indicators that share no sample.
    """
    (n, count), longest, start = covariates.shape, slice(0, 0), 0
    is_indicator, taken = np.all(np.isin(covariates, (0, 1)), axis=0), np.zeros(n)
    for j in range(count):
        if not is_indicator[j] or taken @ covariates[:, j]:
            start, taken = j + (not is_indicator[j]), np.zeros(n)
        if is_indicator[j]:
            taken = taken + covariates[:, j]
            longest = max(longest, slice(start, j + 1), key=lambda run: run.stop - run.start)
    strata = np.vstack([1 - covariates[:, longest].sum(axis=1), covariates[:, longest].T])
    strata = strata[strata.any(axis=1)]
    strata /= np.linalg.norm(strata, axis=1, keepdims=True)
    others = np.delete(covariates, longest, axis=1).T
    others = others[np.ptp(others, axis=1) > 0]
    others = others - others[:, :1]
    others /= others.std(axis=1, keepdims=True) * np.sqrt(n)
    others -= others @ strata.T @ strata
    squares = np.square(others).sum(axis=1)
    return pad_rows(strata), pad_rows(
        others[squares > EXPLAINED] / np.sqrt(squares[squares > EXPLAINED, None])
    )


def _with_shrinkage(
    outcome: Any, ones: np.ndarray, strata: np.ndarray, others: np.ndarray, fit: Fit
) -> np.ndarray:
    """The linear predictor, with each of the other covariates under the normal prior that suits it best.

    Unshrunk, 40 covariates of pure noise separate 80 samples, and leave nothing for a feature to explain. The
    variances are found by MacKay's updates, on one expansion of the likelihood after another.
    """
    design, k, n = np.vstack([strata, others]), len(strata), ones.sum()
    variances, coef = np.full(len(design), n * WIDE_SPREAD**2), np.pad(fit.coef, (0, len(others)))
    at, own = expansion(outcome, ones, fit.linear, design), np.full(len(others), n)
    for _ in range(_ROUNDS):
        information = at.products @ design.T
        gradient = design @ at.residuals + information @ coef
        swept = np.linalg.solve(information[:k, :k] + np.diag(1 / variances[:k]), information[:k, k:]).T
        information, gradient = (
            information[k:, k:] - swept @ information[:k, k:],
            gradient[k:] - swept @ gradient[:k],
        )
        for _ in range(_UPDATES):
            covariance = np.linalg.inv(information + np.diag(1 / own))
            learnt = np.maximum(1 - covariance.diagonal() / own, 1e-12)
            own = np.clip((covariance @ gradient) ** 2 / learnt, n * _LEAST_SPREAD**2, n * WIDE_SPREAD**2)
        variances[k:] = own
        fit = dense_fit(outcome, ones, 0 * ones, design, 1 / variances, coef)
        coef, at = fit.coef, fit.at
    return fit.linear


def _kappa(at: Expansion, basis: np.ndarray, before: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """``before`` less the share of ``leverages`` at which noise has as much information as its score varies.

    The share is 1 for strata of two classes. It is less for covariates that were shrunk, and for counts.
    """
    left = np.maximum(1 - np.square(basis).sum(axis=0), 0.0)
    variance = np.square(at.residuals - basis @ at.residuals @ basis).sum()
    shares = np.linspace(0, 1, 33)
    information = (1 / np.maximum(before - np.outer(shares, leverages), _ALONE)) @ (at.weights * left)
    return before - np.interp(variance, information, shares) * leverages
