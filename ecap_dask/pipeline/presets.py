"""What a preset decides where the settings leave the choice open. docs/method.md has the evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecap_dask.families import Family, Noise, family_of
from ecap_dask.inference.shotgun import Schedule
from ecap_dask.model.columns import Response
from ecap_dask.model.g_prior import g_weights
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns
from ecap_dask.model.prior import ModelPrior, Prior
from ecap_dask.posterior.records import Limits
from ecap_dask.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Preset:
    sigma2: str
    phi_cap: float
    a: float | None  # None: see ``size_costs``
    eta: float | str
    background: float | str
    missing: str
    normalise: str
    errors: str
    lambda_sampler: str  # "posterior" averages over λ; "prior" plugs in the paper's estimate
    lambda_grid: tuple[float, float, int]
    schedule: Schedule
    record_limits: Limits
    markov_chains: bool  # whether they stand for the models that the record lacks
    counts_screened: bool  # whether p includes the columns that screening dropped


PRESETS = {
    "default": Preset(
        sigma2="integrate",
        phi_cap=0.0,
        a=None,
        eta="auto",
        background="auto",
        missing="auto",
        normalise="auto",
        errors="auto",
        lambda_sampler="posterior",
        lambda_grid=(-2, 2, 5),
        schedule=Schedule(steps=50, screened=16, hottest=0.3),
        record_limits=Limits(size=2048, depth=12.0),
        markov_chains=True,
        counts_screened=True,
    ),
    "paper": Preset(
        sigma2="lasso",
        phi_cap=0.7,
        a=0.05,
        eta="paper",
        background="none",
        missing="mean",
        normalise="none",
        errors="normal",
        lambda_sampler="prior",
        lambda_grid=(-3, 3, 25),
        schedule=Schedule(steps=400, screened=20, hottest=0.16),
        record_limits=Limits(),
        markov_chains=False,
        counts_screened=False,
    ),
}
ETAS = np.array([-24, -14, -8, -5, -2.5, 0, 1, 2, 3, 4, 5, 6, 8, 10, 14.0])
ETA_WEIGHTS = np.where(ETAS == 0, 0.5, 0.5 / (len(ETAS) - 1))
_SSS = Schedule(steps=20, screened=0, hottest=0.16, swaps=True)
_SIZE_CAP = 50
# The prior of h > 0. With few samples a background can stand in for weak features, and more would hide them.
ANY_BACKGROUND = 0.1
AMONG_RELATIVES = 0.8  # nearly every trait runs in families
IN_ONE_LOCUS = 0.01  # a kinship made from one locus is little more than that locus's few signals


def resolve(settings: Settings) -> Preset:
    """The preset, overruled by whatever was set."""
    preset = PRESETS[settings.preset]
    sigma2 = preset.sigma2 if settings.sigma2 is None else settings.sigma2
    return replace(
        preset,
        sigma2=sigma2 if isinstance(sigma2, str) else "given",
        a=preset.a if settings.a is None else settings.a,
        eta=preset.eta if settings.eta == "auto" else settings.eta,
        background=preset.background if settings.background == "auto" else settings.background,
        missing=preset.missing if settings.missing == "auto" else settings.missing,
        normalise=preset.normalise if settings.normalise == "auto" else settings.normalise,
        # A variance that is given or plugged in is that of y's own errors.
        errors=preset.errors if settings.errors == "auto" and sigma2 == "integrate" else "normal",
        schedule=_SSS if settings.search == "sss" else preset.schedule,
    )


def resolved(settings: Settings, p: int) -> dict[str, Any]:
    """What a result records of those choices."""
    preset = resolve(settings)
    chosen = {name: getattr(preset, name) for name in ("a", "sigma2", "phi_cap", "lambda_sampler", "eta")}
    if not family_of(settings).has_noise:
        chosen["sigma2"] = None
    a = 1 / math.log(max(p, 2)) if preset.a is None else preset.a  # that of the first feature
    chosen["g_prior"] = list(weights) if (weights := g_weights(settings)) else None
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
    preset, given = resolve(settings), np.log(np.take(settings.c, range(cap), mode="clip"))
    if preset.a is not None:
        return given + preset.a * math.log(p)
    costs = np.maximum(np.abs(np.log(np.arange(1, cap + 1) / 4.5)), math.sqrt(10 / p))
    costs = np.minimum(costs, 1.0)
    costs[0] += np.clip(math.log(100 / p), 0.0, 1.5)
    return given + costs


def h_grid_and_prior(dof: int, some: float = ANY_BACKGROUND) -> tuple[np.ndarray, np.ndarray]:
    """Values of h and their prior, which above 0 is uniform, in cells that narrow as samples grow."""
    cells = min(max(round(math.sqrt(dof) / 3), 3), 12)
    weights = np.append(1 - some, np.full(cells, some / cells))
    return np.append(0, (np.arange(cells) + 0.5) / cells), weights


def make_prior(
    settings: Settings,
    response: Response,
    p: int,
    plug_ins: PlugIns,
    family: Family,
    searched: int | None = None,
    weights: np.ndarray | None = None,
) -> Prior:
    """With η = 0, among ``p`` columns of which ``searched`` can enter a model."""
    preset, size = resolve(settings), size_cap(settings, response.dof, searched or p)
    noise = _noise(settings, response, plug_ins) if family.has_noise else None
    likelihood = family.likelihood.for_search(settings, response, noise)
    lams = np.linspace(*preset.lambda_grid) if settings.lam is None else np.array([settings.lam])
    models = ModelPrior.uniform(p, size_costs(settings, p, size), preset.eta == "paper", weights)
    return Prior(likelihood, lams, np.full(len(lams), -math.log(len(lams))), models)


def _noise(settings: Settings, response: Response, plug_ins: PlugIns) -> Noise:
    preset = resolve(settings)
    phi = min(plug_ins.phi, preset.phi_cap) if settings.phi is None else settings.phi
    if isinstance(settings.sigma2, float):
        return Noise(phi, settings.sigma2 / response.norm**2)
    return Noise(phi, plug_ins.sigma2 if preset.sigma2 == "lasso" else None)
