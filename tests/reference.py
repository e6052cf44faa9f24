"""Plain, slow versions of the method, written from the formulas, for tests and benchmarks to compare with."""

import itertools
import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp


def standardised(X, y, covariates=None):
    """Residuals on the intercept and covariates, with unit-length columns; and n − q."""
    forced = np.column_stack([np.ones(len(y))] + ([] if covariates is None else [covariates]))
    X, y = (v - forced @ np.linalg.lstsq(forced, v, rcond=None)[0] for v in (X, y))
    return X / np.linalg.norm(X, axis=0), y, len(y) - forced.shape[1]


def log_prior(X, model, lam, a=0.05, c=1.0):
    p, s = X.shape[1], len(model)
    if s == 0:
        return 0.0
    log_determinant = np.linalg.slogdet(X[:, model].T @ X[:, model])[1]
    return -lam / (2 * s) * log_determinant - math.log(math.comb(p, s)) - s * (math.log(c) + a * math.log(p))


def marginal_against_g(X, y, dof, model, lam, phi, sigma2, alpha=0.999):
    d, vectors = np.linalg.eigh(X[:, model].T @ X[:, model])
    z2 = (vectors.T @ X[:, model].T @ y) ** 2 / d
    w = alpha * (1 / d).sum() / (d**lam).sum() * d ** (lam + 1) if len(model) else d

    def log_marginal(g):
        spread = 1 + np.multiply.outer(g, w)
        q = y @ y - z2.sum() + (1 - phi) ** 2 * (z2 / spread).sum(axis=-1)
        misfit = dof * np.log(q) if sigma2 is None else q / sigma2
        return -0.5 * np.log(spread).sum(axis=-1) - alpha / 2 * misfit

    return log_marginal


def best_g(log_marginal):
    """A fine grid, then a polish: slow, but it cannot miss a maximum."""
    grid = np.concatenate([[0.0], np.logspace(-8, 22, 900)])
    i = int(np.argmax(log_marginal(grid)))
    bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    options = {"xatol": 1e-9 * bounds[1]}
    polished = minimize_scalar(lambda g: -log_marginal(g), bounds=bounds, method="bounded", options=options).x
    return max(grid[i], polished, key=log_marginal)


G_VALUES = 5 * 4.0 ** np.arange(28) - 1
G_WEIGHTS = np.append(np.ones(5), 0.5 ** np.arange(1, 24)) / 6


def over_g(log_marginal, g="averaged"):
    """``g`` is a number, None for the best one, or "averaged" for the default prior."""
    if g == "averaged":
        return logsumexp(log_marginal(G_VALUES), b=G_WEIGHTS)
    return log_marginal(best_g(log_marginal) if g is None else g)


def score(X, y, dof, model, lam, phi, sigma2, g=None, a=0.05, c=1.0):
    """The log posterior on standardised data, relative to the empty model."""
    model = list(model)
    log_marginal = marginal_against_g(X, y, dof, model, lam, phi, sigma2)
    empty = marginal_against_g(X, y, dof, [], lam, phi, sigma2)(0.0)
    return over_g(log_marginal, g) - empty + log_prior(X, model, lam, a, c)


def all_models(p, max_size):
    return [list(m) for s in range(max_size + 1) for m in itertools.combinations(range(p), s)]


def inclusion_probabilities(models, scores, p):
    weights = np.exp(np.asarray(scores) - logsumexp(scores))
    pips = np.zeros(p)
    for model, weight in zip(models, weights, strict=True):
        pips[model] += weight
    return pips


def correlated_data(seed, n=40, p=10, rho=0.6, coef=(1.0, -0.7, 0.4)):
    """An AR(1) design with unequal scales and offsets; the first features carry the signal."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p)) @ np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(p), range(p)))).T
    y = 3 + Z[:, : len(coef)] @ np.array(coef) + rng.normal(size=n)
    return Z * rng.uniform(0.5, 4, p) + rng.normal(0, 5, p), y


ETAS = np.array([-24, -14, -8, -5, -2.5, 0, 1, 2, 3, 4, 5, 6, 8, 10, 14])
LAMBDAS = np.arange(-2.0, 3)


def ridge_log_determinant(X, model):
    return np.linalg.slogdet((X[:, model].T @ X[:, model] + 0.1 * np.eye(len(model))) / 1.1)[1]


def size_cost(size, p):
    first = min(max(math.log(100 / p), 0), 1.5) if size else 0
    return first + sum(min(max(abs(math.log(s / 4.5)), (10 / p) ** 0.5), 1) for s in range(1, size + 1))


def log_priors_by_eta(X, models, etas):
    """log π(S | η), shape (models, etas), normalised by summing over ``models``, which must be all."""
    sizes = np.array([len(model) for model in models])
    tilts = -0.5 * np.outer([ridge_log_determinant(X, model) for model in models], etas)
    for size in np.unique(sizes):
        tilts[sizes == size] -= logsumexp(tilts[sizes == size], axis=0) + size_cost(size, X.shape[1])
    return tilts


def log_marginals(X, y, dof, models, lams, phi=0.0, sigma2=None, g="averaged"):
    """log m(y | S, λ), shape (models, lams), with whatever constant the empty model has."""
    functions = [[marginal_against_g(X, y, dof, m, lam, phi, sigma2) for lam in lams] for m in models]
    return np.array([[over_g(f, g) for f in row] for row in functions])


def whitened(X, y, covariance, covariates=None):
    """Generalised least squares: unit-length columns, y, n − q, and the restricted likelihood's log det."""
    forced = np.column_stack([np.ones(len(y))] + ([] if covariates is None else [covariates]))
    contrasts = np.linalg.svd(forced)[0][:, forced.shape[1] :].T
    root = np.linalg.cholesky(contrasts @ covariance @ contrasts.T)
    X, y = (np.linalg.solve(root, contrasts @ v) for v in (X, y))
    return X / np.linalg.norm(X, axis=0), y, len(y), 2 * np.log(root.diagonal()).sum()


def plain_sampler(X, y, dof, sweeps, rng):
    """Probabilities at λ = −1, φ = 0, η = 0, by Gibbs steps: drop one or none, add one or none, draw g."""
    gram, xy, p = X.T @ X, X.T @ y / np.linalg.norm(y), X.shape[1]

    log_priors = [-size_cost(size, p) - math.log(math.comb(p, size)) for size in range(min(p, len(y)))]

    def score(size, rss, g):
        shrink = 1 / (1 + 0.999 * g)
        return (
            size / 2 * np.log(shrink) - 0.999 * dof / 2 * np.log(rss + (1 - rss) * shrink) + log_priors[size]
        )

    model, counts, g = [], np.zeros(p), G_VALUES[0]
    for step in range(sweeps):
        if model and rng.random() < 0.5:
            model.pop(rng.integers(len(model)))
        size, rows = len(model), gram[model]
        inverse = np.linalg.inv(rows[:, model])
        solved = inverse @ rows
        rss, left = 1 - xy[model] @ inverse @ xy[model], 1 - (solved * rows).sum(0)
        gains = (xy - xy[model] @ solved) ** 2 / np.maximum(left, 1e-9)
        larger = np.where(left > 1e-9, score(size + 1, rss - gains, g) + math.log(0.5 / (size + 1)), -np.inf)
        options = np.append(larger, score(size, rss, g) + math.log(0.5 if size else 1))
        running = np.cumsum(np.exp(options - options.max()))
        if (j := int(np.searchsorted(running, rng.random() * running[-1]))) < p:
            model, rss = [*model, j], rss - gains[j]
        g = G_VALUES[np.argmax(score(len(model), rss, G_VALUES) + np.log(G_WEIGHTS) + rng.gumbel(size=28))]
        counts[model] += step >= sweeps // 10
    return counts / (sweeps - sweeps // 10)
