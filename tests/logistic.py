"""The logistic model written plainly, from docs/binary.md, for the tests to compare with."""

import numpy as np
from scipy.special import expit, logsumexp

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
