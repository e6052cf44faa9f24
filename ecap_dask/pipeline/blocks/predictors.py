"""From the blocks' effects to predictors, residuals and the heritability, by one more solve and one pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.model.reml import INTERVAL
from ecap_dask.pipeline.background.group_means import for_single_samples
from ecap_dask.pipeline.background.kinship import Given, Markers
from ecap_dask.pipeline.blocks.background import Solution
from ecap_dask.pipeline.blocks.sweeps import Genome, slope_between
from ecap_dask.posterior.kriging import GivenKinship, Kriging
from ecap_dask.posterior.predictor import Predictor

_LEAST_SHARE = 0.005  # of a background that is worth a coefficient for every column
_PROBABLE, _MOST_LISTED = 0.05, 64


class Predicting(NamedTuple):
    predictors: dict[str, Predictor]
    residuals: np.ndarray  # under the kind of prediction that the settings name
    unit: float  # turns the blocks' effects into those on the response as it was observed
    h: float
    variances: np.ndarray  # of the features, the background and the noise
    heritability: dict[str, float]


def predicting(genome: Genome, means: dict[str, np.ndarray], pips: np.ndarray, runner: Runner) -> Predicting:
    """``means`` has the effects for ``average`` and ``selected``, which share the former's background."""
    working, markers, plain = genome.working, genome.markers, genome.working.plain
    response = (working.observed if working.learnt else working.statistics).response
    fits = {kind: markers.combined(np.flatnonzero(own), own[own != 0], runner) for kind, own in means.items()}
    size = response.norm / response.dof**0.5
    slope = slope_between(fits["average"], working.y, y := response.unit * response.dof**0.5)
    doubt = genome.doubt._replace(variance=slope**2 * genome.doubt.variance)
    solution = genome.solver.solve(
        residual := plain.apply(y - slope * fits["average"]), doubt, genome.gain, runner
    )
    solved, basis, kinship = solution.solved, response.full_basis, genome.solver.kinship
    h = solved.h if solved.h >= _LEAST_SHARE else 0.0
    noise = size * plain.noise.colour(residual - h * solution.inherited)
    duals = size * h * genome.solver.scale * plain.noise.transposed(solved.residual.astype(float))
    dense, on_basis, given = np.zeros(len(pips)), np.zeros(len(basis)), None
    if isinstance(kinship, Given):
        on_basis, scale = kinship.on_basis(basis) @ duals, np.array(genome.solver.scale)
        among, typical = scale * kinship.on_basis(basis) @ basis.T, kinship.trace / len(y)
        given = GivenKinship(scale, duals, np.zeros((0, len(y)), np.float32), basis, among, np.array(typical))
    elif h:
        shared = markers, np.vstack([duals / size, basis]).astype(np.float32)
        parts = list(runner.map("Background", _background, markers.spans(), shared=shared))
        dense = size * np.concatenate([part["effects"] for part in parts]).astype(float)
        on_basis = size * np.sum([part["on_basis"] for part in parts], axis=0)

    heritability = _heritability(solution, response.dof)
    explained = np.square(slope * (fits["average"] - fits["average"] @ basis.T @ basis)).sum()
    features = min((explained + doubt.variance * doubt.length) / response.dof, heritability["estimate"])
    variances = np.array([features, heritability["estimate"] - features, 1 - heritability["estimate"]])
    # A new sample is about as doubtful as one that is left out.
    total = size**2 * (solved.sigma2 / solved.precision + doubt.variance * doubt.length / response.dof)
    own_noise, q = min(size**2 * solved.sigma2 * (1 - solved.h) / total, 1.0), len(basis)
    predictors, residuals = {}, {}
    for kind, sparse in means.items():
        left = response.values - noise - size * slope * fits["average"]
        coef = basis @ (left + size * slope * (fits["average"] - fits[kind])) - on_basis
        places = np.flatnonzero((sparse != 0) | (dense != 0))
        listed = np.flatnonzero((pips >= _PROBABLE) & (sparse != 0))
        listed = listed[np.argsort(-np.abs(sparse[listed]), kind="stable")]
        term = np.full(len(pips), -1)
        term[listed] = np.arange(len(listed))
        width = max(min(len(listed), _MOST_LISTED), 1)
        kriging = Kriging(
            np.array([1 - own_noise]),
            np.zeros(0),
            np.zeros(0),
            np.zeros((len(listed), 0), np.float32),
            np.zeros((q, 0)),
            np.zeros((q, 0)),
            plain.noise.times(basis) @ basis.T,
            np.array(plain.noise.typical_weight),
            np.array(plain.noise.group_share),
        )
        predictor = Predictor(
            columns=markers.part.columns[places].astype(np.int64),
            column_means=markers.part.means[places],
            coef=(size * slope * sparse + dense)[places] / markers.part.norms[places],
            covariate_means=response.covariate_means,
            covariate_coef=response.to_basis @ coef[1:],
            response_mean=np.array(coef[0] / np.sqrt(len(y))),
            n_samples=np.array(len(y)),
            to_basis=response.to_basis,
            response_loadings=response.loadings,
            term=term[places],
            term_weight=np.zeros(len(places)),
            term_loadings=np.zeros((len(listed), q - 1)),
            # One model stands for all. It names the weightiest terms, and leaves their effects to ``coef``.
            models=np.arange(width)[None] - (not len(listed)),
            weights=np.ones(1),
            means=np.zeros((1, width)),
            factors=np.zeros((1, width, width)),
            sigma2=np.array([total]),
            dof=np.array(float(response.dof)),
            kriging=kriging,
            given_kinship=given,
        )
        change = size * slope * (fits["average"] - fits[kind])
        own = noise + change - change @ basis.T @ basis
        predictor, residuals[kind] = working.statistics.family.likelihood.linked(predictor, response, own)
        predictor = working.errors.for_new_samples(predictor, residuals[kind])
        predictors[kind] = for_single_samples(working.observed.dataset, predictor)
    kind = genome.settings.prediction
    return Predicting(predictors, residuals[kind], size * slope, solved.h, size**2 * variances, heritability)


@task("background-effects")
def _background(markers: Markers, vectors: np.ndarray, span: range) -> Arrays:
    """The first vector gives each standardised column's effect, and the others take the sum of all."""
    places, sums = slice(span.start, span.stop), vectors.sum(axis=1, keepdims=True)
    products = np.hstack([vectors @ values - sums * means for _, values, means in markers.pieces(places)])
    products /= markers.part.norms[places]
    return {"effects": products[0], "on_basis": products[1:].astype(float) @ products[0]}


def _heritability(solution: Solution, dof: int) -> dict[str, float]:
    """All but the noise, for a response of variance 1. The interval is widened for the signals' own error."""
    shares = (1 - (1 - solution.shares) * solution.variances).clip(0, 1)
    estimate, inside = (
        float(shares[solution.log_likelihood.argmax()]),
        shares[solution.log_likelihood >= -INTERVAL],
    )
    margin = 1.96 * 2 * (1 - estimate) * np.sqrt(estimate / dof)
    lower, upper = (
        estimate - np.hypot(estimate - inside.min(), margin),
        estimate + np.hypot(inside.max() - estimate, margin),
    )
    return {"estimate": estimate, "lower": float(max(lower, 0.0)), "upper": float(min(upper, 1.0))}
