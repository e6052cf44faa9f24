"""The logistic model written plainly, from docs/method.md, for the tests to compare with."""

import numpy as np
from scipy.special import expit, logsumexp, softmax

ALPHA = 0.999


def labelled_data(seed, n=80, p=6, rho=0.6, coef=(1.2, -0.8), shift=0.0):
    """An AR(1) design with unequal scales and offsets; the first features carry the signal."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p)) @ np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(p), range(p)))).T
    y = rng.random(n) < expit(shift + Z[:, : len(coef)] @ np.array(coef))
    return Z * rng.uniform(0.5, 4, p) + rng.normal(0, 5, p), y.astype(float)


def standardised(X, covariates=None):
    """An orthonormal basis of the intercept and covariates, and X projected off it at unit length."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(X)), *([] if covariates is None else [covariates])]))[0]
    Z = X - basis @ (basis.T @ X)
    return basis, Z / np.linalg.norm(Z, axis=0)


def prior_root(basis, Z, lam, g):
    """The log odds are this matrix times standard normal variables."""
    d, vectors = np.linalg.eigh(Z.T @ Z)
    variances = g * (1 / d).sum() / (d**lam).sum() * d**lam if len(d) else d
    variances = variances * min(1, 16 * len(Z) / (variances * d).max(initial=1e-9))
    return np.column_stack([basis * 10 * np.sqrt(len(Z)), Z @ vectors * np.sqrt(variances)])


def log_posterior(root, y, points):
    odds = points @ root.T
    return ALPHA * (odds * y - np.logaddexp(0, odds)).sum(axis=-1) - 0.5 * (points**2).sum(axis=-1)


def mode(root, y):
    """And the posterior precision there."""
    point = np.zeros(root.shape[1])
    while True:
        mu = expit(root @ point)
        precision = ALPHA * (root.T * mu * (1 - mu)) @ root + np.eye(len(point))
        step = np.linalg.solve(precision, ALPHA * root.T @ (y - mu) - point)
        if step @ precision @ step < 1e-12:
            return point, precision
        while log_posterior(root, y, point + step) < log_posterior(root, y, point):
            step /= 2
        point = point + step


def laplace(root, y):
    point, precision = mode(root, y)
    return log_posterior(root, y, point) - 0.5 * np.linalg.slogdet(precision)[1]


def grid(root, y, count=27):
    """Points and log weights of the trapezoidal rule, with cells that widen out to 70 standard errors."""
    point, precision = mode(root, y)
    axis, m = np.linspace(-4, 4, count), len(point)
    cells = np.stack(np.meshgrid(*[axis] * m), axis=-1).reshape(-1, m)
    factor = np.linalg.cholesky(np.linalg.inv(precision))
    points = point + 2.5 * np.sinh(cells) @ factor.T
    widths = np.log(2.5 * np.cosh(cells) * (axis[1] - axis[0]) * factor.diagonal() / np.sqrt(2 * np.pi))
    return points, log_posterior(root, y, points) + widths.sum(axis=1)


def integral(root, y):
    return logsumexp(grid(root, y)[1])


def log_factor(method, X, y, model, lam, g, covariates=None):
    """Against the empty model, by ``laplace`` or ``integral``."""
    basis, Z = standardised(X, covariates)
    return method(prior_root(basis, Z[:, model], lam, g), y) - method(prior_root(basis, Z[:, []], lam, g), y)


def averaged_log_factor(method, X, y, model, lam, covariates=None):
    """Over the default prior on g, which is that of a z-score's variance."""
    values, weights = 5 * 4.0 ** np.arange(8) - 1, np.array([1, 1, 1, 1, 1, 0.5, 0.25, 0.25]) / 6
    basis = standardised(X, covariates)[0] * 10 * np.sqrt(len(y))
    fitted = expit(basis @ mode(basis, y)[0])
    g = np.minimum(values / np.mean(fitted * (1 - fitted)), 1e4 * len(y))
    beyond = g > 16 * len(y)  # the bound makes all of these one
    g, weights = np.append(g[~beyond], g[-1]), np.append(weights[~beyond], weights[beyond].sum())
    return logsumexp([log_factor(method, X, y, model, lam, own, covariates) for own in g], b=weights)


def matched_sets(seed, count, size, p=6, coef=(1.0, -0.7)):
    """One case in each set, by the conditional logistic model; and the sets' indicators."""
    rng, sets = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    X = rng.normal(size=(count * size, p)) + rng.normal(size=(count, p))[sets]
    risk = (X[:, : len(coef)] @ np.array(coef) + rng.gumbel(size=len(X))).reshape(count, size)
    return X, 1.0 * (risk == risk.max(axis=1, keepdims=True)).ravel(), np.eye(count)[sets, 1:]


def conditional_regression(X, y, size):
    """The estimates and their standard errors."""
    X, coef = X.reshape(-1, size, X.shape[1]), np.zeros(X.shape[1])
    for _ in range(30):
        chances = softmax(X @ coef, axis=1)
        centred = (X - (chances[:, None] @ X)).reshape(len(y), -1)
        covariance = np.linalg.inv((centred.T * chances.ravel()) @ centred)
        coef = coef + covariance @ centred.T @ y
    return coef, np.sqrt(covariance.diagonal())


COVARIATES = ["batches", "one class", "nine", "forty", "strong", "pairs", "contrasts", "fives", "mixed"]


def beside_covariates(kind, seed, n, p, coef=()):
    """X, labels, and covariates of a kind that invites false findings."""
    rng = np.random.default_rng([seed, COVARIATES.index(kind)])
    if kind in ("pairs", "contrasts", "fives"):
        size = 5 if kind == "fives" else 2
        X, y, sets = matched_sets(rng, n // size, size, p, coef)
        return X, y, sets - (kind == "contrasts") * (1 - sets.sum(axis=1, keepdims=True))
    X, strata = rng.normal(size=(n, p)), np.arange(n) % 10
    odds, covariates = X[:, : len(coef)] @ np.array(coef), np.eye(10)[strata, 1:]
    if kind in ("nine", "forty", "strong"):
        covariates = rng.normal(size=(n, 40 if kind == "forty" else 9))
        odds += 3.0 * covariates[:, 0] * (kind == "strong")
    elif kind == "one class":
        odds += np.array([30, -30, 30, -30, 30, 0, 0, 0, 0, 0])[strata]
    y = 1.0 * (rng.logistic(size=n) < odds)
    if kind == "mixed":  # half are in pairs, and the features hardly vary in the rest
        y[: n // 2], X[n // 2 :] = np.arange(n // 2) % 2, X[n // 2 :] / 10
        covariates = np.eye(n // 4 + 1)[np.minimum(np.arange(n) // 2, n // 4), 1:]
    return X, y, covariates
