"""A fit of several studies, and its tables: by variant, and for each study by variant and by set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.messages import Notice
from ecap_dask.model import p_values
from ecap_dask.pipeline.infer import Inference
from ecap_dask.pipeline.studies.effects import Z_95, Effects
from ecap_dask.pipeline.tables import effect_columns, result_of, search_columns
from ecap_dask.results.result import Result
from ecap_dask.results.studies import EFFECT, LACKING, LEFT_OUT, NO_EFFECT, NO_POWER, UNCLEAR

_ACTS, _DOES_NOT_ACT, _ENOUGH_POWER = 0.9, 0.1, 0.8


class Marginal(NamedTuple):
    """Each variant alone. Arrays have the shape (studies, variants), with NaN where a study lacks one."""

    coef: np.ndarray  # in the studies' common units
    se: np.ndarray
    z: np.ndarray  # the normal score of the p-value
    frequency: np.ndarray


def normal_scores(minus_log10_p: np.ndarray, signs: np.ndarray) -> np.ndarray:
    return -ndtri_exp(-np.log(10) * minus_log10_p - np.log(2)) * np.sign(signs)


def of_study(name: str, notice: str) -> str:
    return Notice(notice.code, f"{name}: {notice}") if isinstance(notice, Notice) else f"{name}: {notice}"


class _Estimated(NamedTuple):
    effects: np.ndarray
    intervals: np.ndarray


@dataclass(frozen=True)
class StudiesFit:
    inference: Inference
    effects: Effects
    overview: pd.DataFrame
    """A row for each study, with its name under ``study``, ``samples``, and whether it was ``used``."""
    marginal: Marginal
    inflation: np.ndarray
    """Of each used study's variances, for shared samples."""
    notices: list[str]
    warnings: list[str]

    @property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self.overview["used"])

    def columns(self) -> dict[str, np.ndarray]:
        """Those that a result and a scan share. The marginal ones are a fixed-effect meta-analysis."""
        coef, se, z, frequency = (part[self.used] for part in self.marginal)
        table = search_columns(self.inference, self.effects.average, z.shape[1])
        has = ~np.isnan(z) & (se > 0)
        weights = np.where(has, 1 / np.where(has, se, 1) ** 2 / self.inflation[:, None], 0.0)
        total = np.where(has.any(axis=0), weights.sum(axis=0), np.nan)
        pooled = np.nansum(np.sqrt(weights / self.inflation[:, None]) * z, axis=0) / np.sqrt(total)
        sizes = np.nan_to_num(self.overview["samples"].to_numpy(float)[self.used], nan=1.0)
        people = ~np.isnan(frequency) * sizes[:, None]
        return table | {
            "coef": table["coef_average"],
            "marginal_coef": np.nansum(weights * coef, axis=0) / total,
            "marginal_se": total**-0.5,
            **p_values.as_columns(p_values.of_z(pooled)),
            "frequency": np.nansum(people * frequency, axis=0)
            / np.where(people.any(0), people.sum(0), np.nan),
            "z": pooled,
            "studies": has.sum(axis=0),
        }

    def by_variant(self, names: np.ndarray) -> pd.DataFrame:
        """A row for each study and each variant that it has, or that has a weight in its score."""
        effects, members = self.effects, self.inference.target.problem.members
        coef, selected, r2 = np.full((3, *self.marginal.z.shape), np.nan)
        at = np.ix_(self.used, members)
        coef[at], selected[at], r2[at] = effects.by_study, effects.by_study_selected, effects.lead_r2
        study, index = np.nonzero(~np.isnan(self.marginal.z) | (np.abs(coef) > 0))
        own = Marginal(*(part[study, index] for part in self.marginal))
        return pd.DataFrame(
            {
                "study": self.overview["study"].to_numpy(object)[study],
                "feature": names[index],
                "index": index,
                "coef_average": coef[study, index],
                "coef_selected": selected[study, index],
                "frequency": own.frequency,
                "marginal_coef": own.coef,
                "marginal_se": own.se,
                **p_values.as_columns(p_values.of_z(own.z)),
                "lead_r2": r2[study, index],
            }
        )

    def by_set(self, names: np.ndarray, alleles: np.ndarray | None) -> pd.DataFrame:
        """The table of studies.tsv. Each set is represented by its most probable variant."""
        leads, count = self.effects.leads, len(self.overview)
        estimates, errors, probabilities, powers = np.full((4, len(leads), count), np.nan)
        estimates[:, self.used], errors[:, self.used] = self.effects.estimates, self.effects.errors
        probabilities[:, self.used], powers[:, self.used] = self.effects.activity.swapaxes(0, 1)
        verdicts = {
            LEFT_OUT: ~self.overview["used"].to_numpy(bool) & ~np.isnan(self.marginal.z[:, leads].T),
            LACKING: np.isnan(self.marginal.z[:, leads].T),
            EFFECT: probabilities >= _ACTS,
            NO_POWER: ~(powers >= _ENOUGH_POWER),
            NO_EFFECT: probabilities <= _DOES_NOT_ACT,
        }
        table = {
            "credible_set": np.arange(len(leads))[:, None],
            "study": self.overview["study"].to_numpy(object),
            "feature": names[leads, None],
            "effect_allele": np.array(None) if alleles is None else alleles[leads, None],
            "frequency": self.marginal.frequency[:, leads].T,
            "effect": estimates,
            "se": errors,
            "lower": estimates - Z_95 * errors,
            "upper": estimates + Z_95 * errors,
            "probability": probabilities,
            "power": powers,
            "verdict": np.select(list(verdicts.values()), list(verdicts), UNCLEAR).astype(object),
        }
        return pd.DataFrame({name: np.broadcast_to(own, errors.shape).ravel() for name, own in table.items()})

    def result(self, names: np.ndarray, status: np.ndarray, described: pd.DataFrame, **own: Any) -> Result:
        """``described`` has the variants' annotations. ``own`` are further fields of the result."""
        effects = self.effects
        estimated: dict[str, Any] = {
            "average": _Estimated(effects.average, effects.average_intervals),
            "selected": _Estimated(effects.selected, effects.selected_intervals),
        }
        table = effect_columns(self.inference, names, estimated) | self.columns() | {"status": status}
        if self.inference.prepared.settings.prediction == "selected":
            table["coef"] = np.nan_to_num(table["coef_selected"])
        alleles = described.get("effect_allele", described.get("counted_allele"))
        fields = {
            "intercept": 0.0,
            "covariate_coef": {},
            "covariates": CovariateCoding.learn(pd.DataFrame()),
            "predictors": {},
            "sigma2": np.nan,
            "studies": self.by_set(names, None if alleles is None else alleles.to_numpy(object)),
            "study_features": self.by_variant(names),
            "study_overview": self.overview,
            "notices": [*self.notices, *p_values.notices_on(table["minus_log10_p"])],
            "warnings": self.warnings,
        }
        return result_of(self.inference, table, described, **fields | own)
