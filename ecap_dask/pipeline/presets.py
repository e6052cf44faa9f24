"""What a preset decides where the settings leave the choice open. docs/method.md has the evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecap_dask.inference.shotgun import Schedule
from ecap_dask.model.columns import Response
from ecap_dask.model.gaussian.adaptive_lasso import PlugIns
from ecap_dask.model.prior import ESTIMATE, Prior, log_binomials, log_size_weights
from ecap_dask.settings import Settings


@dataclass(frozen=True)
class Preset:
    sigma2: str
    phi_cap: float
    a: float
    lambda_sampler: str
    lambda_range: tuple[float, float]
    schedule: Schedule


PRESETS = {
    "default": Preset("integrate", 0.35, 0.05, "adaptive", (-2.0, 2.0), Schedule(50, 16, 0.3)),
    "paper": Preset("lasso", 0.7, 0.05, "prior", (-3.0, 3.0), Schedule(400, 20, 0.16)),
}
_SSS = Schedule(steps=20, screened=0, hottest=0.16, swaps=True)
_SIZE_CAP = 50


def resolve(settings: Settings) -> Preset:
    """The preset, overruled by whatever was set."""
    preset = PRESETS[settings.preset]
    sigma2 = preset.sigma2 if settings.sigma2 is None else settings.sigma2
    return replace(
        preset,
        sigma2=sigma2 if isinstance(sigma2, str) else "given",
        a=preset.a if settings.a is None else settings.a,
        schedule=_SSS if settings.search == "sss" else preset.schedule,
    )


def size_cap(settings: Settings, dof: int, p: int) -> int:
    wanted = min(dof // 2, _SIZE_CAP) if settings.max_size is None else settings.max_size
    return max(min(wanted, p, dof - 1), 1)


def lambda_grid(preset: Preset) -> np.ndarray:
    low, high = preset.lambda_range
    return np.linspace(low, high, round(4 * (high - low)) + 1)


def make_prior(settings: Settings, response: Response, p: int, plug_ins: PlugIns) -> Prior:
    """With λ = 0 until it is estimated."""
    preset, size = resolve(settings), size_cap(settings, response.dof, p)
    if isinstance(settings.sigma2, float):
        sigma2 = settings.sigma2 / response.norm**2
    else:
        sigma2 = plug_ins.sigma2 if preset.sigma2 == "lasso" else ESTIMATE
    return Prior(
        lam=settings.lam or 0.0,
        phi=min(plug_ins.phi, preset.phi_cap) if settings.phi is None else settings.phi,
        alpha=settings.alpha,
        g=ESTIMATE if settings.g is None else settings.g,
        sigma2=sigma2,
        dof=float(response.dof),
        log_size=log_size_weights(p, size, preset.a, settings.c) - log_binomials(p, size),
    )
