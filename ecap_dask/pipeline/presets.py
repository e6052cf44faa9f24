"""What a preset decides where the settings leave the choice open. docs/method.md has the evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.inference.shotgun import Schedule
from ecap_dask.model.columns import Response
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns
from ecap_dask.model.gaussian.score import Gaussian
from ecap_dask.model.logistic.laplace import Logistic, logistic_likelihood
from ecap_dask.model.prior import ESTIMATE, ModelPrior, Prior
from ecap_dask.posterior.records import Limits
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class Preset:
    sigma2: str
    phi_cap: float
    a: float | None  # None: see ``size_costs``
    eta: float | str
    background: float | str
    lambda_sampler: str  # "posterior" averages over λ; "prior" plugs in the paper's estimate
    lambda_grid: tuple[float, float, int]
    schedule: Schedule
    record_limits: Limits
    markov_chains: bool  # whether they stand for the models that the record lacks
    counts_screened: bool  # whether p includes the columns that screening dropped


PRESETS = {
    "default": Preset(
        "integrate",
        0.0,
        None,
        "auto",
        "auto",
        "posterior",
        (-2, 2, 5),
        Schedule(50, 16, 0.3),
        Limits(2048, 12.0),
        True,
        True,
    ),
    "paper": Preset(
        "lasso",
        0.7,
        0.05,
        "paper",
        "none",
        "prior",
        (-3, 3, 25),
        Schedule(400, 20, 0.16),
        Limits(),
        False,
        False,
    ),
}
ETAS = np.array([-24, -14, -8, -5, -2.5, 0, 1, 2, 3, 4, 5, 6, 8, 10, 14.0])
ETA_WEIGHTS = np.where(ETAS == 0, 0.5, 0.5 / (len(ETAS) - 1))
_SSS = Schedule(steps=20, screened=0, hottest=0.16, swaps=True)
_SIZE_CAP = 50
# The prior of h > 0. With few samples a background can stand in for weak features, and more would hide them.
_ANY_BACKGROUND = 0.1


def resolve(settings: Settings) -> Preset:
    """The preset, overruled by whatever was set."""
    preset = PRESETS[settings.preset]
    if settings.is_binary:
        preset = replace(preset, background="none")
    sigma2 = preset.sigma2 if settings.sigma2 is None else settings.sigma2
    return replace(
        preset,
        sigma2=sigma2 if isinstance(sigma2, str) else "given",
        a=preset.a if settings.a is None else settings.a,
        eta=preset.eta if settings.eta == "auto" else settings.eta,
        background=preset.background if settings.background == "auto" else settings.background,
        schedule=_SSS if settings.search == "sss" else preset.schedule,
    )


def resolved(settings: Settings, p: int) -> dict[str, Any]:
    """What a result records of those choices."""
    preset = resolve(settings)
    chosen = {name: getattr(preset, name) for name in ("a", "sigma2", "phi_cap", "lambda_sampler", "eta")}
    if settings.is_binary:
        chosen["sigma2"] = None
    a = 1 / math.log(max(p, 2)) if preset.a is None else preset.a  # that of the first feature
    return chosen | {"a": a, "size_prior": "default" if preset.a is None else "geometric"}


def size_cap(settings: Settings, dof: int, p: int) -> int:
    wanted = min(dof // 2, _SIZE_CAP) if settings.max_size is None else settings.max_size
    return max(min(wanted, p, dof - 1), 1)


def size_costs(settings: Settings, p: int, cap: int) -> np.ndarray:
    """What the 1st, 2nd … feature costs a model in log prior, besides its share of C(p, s).

    The paper's equation (1) charges each log c + a log p. The default charges most for the first features,
    which keeps noise empty, and for late ones, which keeps correlated blocks from growing false ends. Among
    few columns C(p, s) charges little, so all cost more, and the first most: it alone guards the empty model.
    """
    preset = resolve(settings)
    if preset.a is not None:
        return np.full(cap, math.log(settings.c) + preset.a * math.log(p))
    costs = np.maximum(np.abs(np.log(np.arange(1, cap + 1) / 4.5)), math.sqrt(10 / p))
    costs = np.minimum(costs, 1.0)
    costs[0] += np.clip(math.log(100 / p), 0.0, 1.5)
    return math.log(settings.c) + costs


def h_grid_and_prior(dof: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of h and their prior: most on 0, and the rest uniform, in cells that narrow as samples grow."""
    cells = min(max(round(math.sqrt(dof) / 3), 3), 12)
    weights = np.append(1 - _ANY_BACKGROUND, np.full(cells, _ANY_BACKGROUND / cells))
    return np.append(0, (np.arange(cells) + 0.5) / cells), weights


def make_prior(
    settings: Settings, response: Response, p: int, plug_ins: PlugIns, searched: int | None = None
) -> Prior:
    """With η = 0, among ``p`` columns of which ``searched`` can enter a model."""
    preset, size = resolve(settings), size_cap(settings, response.dof, searched or p)
    likelihood = (
        _logistic(settings, response) if settings.is_binary else _gaussian(settings, response, plug_ins)
    )
    lams = np.linspace(*preset.lambda_grid) if settings.lam is None else np.array([settings.lam])
    models = ModelPrior.uniform(p, size_costs(settings, p, size), paper=preset.eta == "paper")
    return Prior(likelihood, lams, np.full(len(lams), -math.log(len(lams))), models)


def _gaussian(settings: Settings, response: Response, plug_ins: PlugIns) -> Gaussian:
    preset = resolve(settings)
    if isinstance(settings.sigma2, float):
        sigma2 = settings.sigma2 / response.norm**2
    else:
        sigma2 = plug_ins.sigma2 if preset.sigma2 == "lasso" else ESTIMATE
    return Gaussian(
        phi=min(plug_ins.phi, preset.phi_cap) if settings.phi is None else settings.phi,
        alpha=settings.alpha,
        g=ESTIMATE if settings.g is None else settings.g,
        sigma2=sigma2,
        dof=float(response.dof),
    )


def _logistic(settings: Settings, response: Response) -> Logistic:
    likelihood = logistic_likelihood(response, settings.alpha, ESTIMATE if settings.g is None else settings.g)
    if likelihood.g > likelihood.most_t:
        raise EcapError(
            f"g must be at most {likelihood.most_t:g} for two classes in {len(response.unit):,} samples; "
            f"got {settings.g:g}. A wider prior would reward features that separate them by chance."
        )
    return likelihood
