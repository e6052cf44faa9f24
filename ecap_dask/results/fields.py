"""The plain data of a fit and of a cross-validation. result.py adds saving, prediction and display."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.data.samples.covariates import CovariateCoding
    from ecap_dask.model.response_scale import ResponseScale
    from ecap_dask.posterior.predictor import Predictor


@dataclass(frozen=True)
class CredibleSet:
    """The smallest group of correlated features that holds one signal with the probability ``coverage``."""

    features: np.ndarray
    """Column indices, the most probable first."""
    probability: float
    min_correlation: float


@dataclass(frozen=True)
class Signals:
    """For each credible set, how well each feature would stand in for its member."""

    columns: np.ndarray
    """The features that were searched, as ascending column indices. After a fit in blocks each set has a
    row of its own, which holds its block and is padded with −1."""
    log_bayes_factors: np.ndarray
    """Shape (sets, columns): against the same models without that signal."""
    z: np.ndarray
    """Of each feature's effect beside the other signals, in the same shape."""
    r2: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """With each set's most probable feature, in the same shape."""

    def of(self, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The four fields for one set. r² is NaN where it was not kept."""
        columns = self.columns if self.columns.ndim == 1 else self.columns[number]
        kept, r2 = columns >= 0, self.r2[number] if len(self.r2) else np.full(len(columns), np.nan)
        return columns[kept], self.log_bayes_factors[number, kept], self.z[number, kept], r2[kept]


@dataclass(frozen=True)
class FragileClaim:
    """A credible set or a selected feature whose evidence disappears without one or two samples."""

    features: list[str]
    indices: list[int]
    credible_set: int | None
    samples: list[str]
    """Those that it rests on, the weightiest first."""
    evidence: float
    """Twice the log likelihood ratio, by least squares."""
    tamed_evidence: float
    """The same without those samples."""


@dataclass(frozen=True)
class LambdaCurve:
    """The estimated log marginal likelihood against λ, relative to its maximum."""

    grid: np.ndarray
    log_marginal: np.ndarray
    effective_sample_size: float
    sampled_share: float
    """The part of the marginal likelihood that was sampled rather than summed exactly."""
    at_edge: bool
    flat: bool


@dataclass(frozen=True)
class Evidence:
    """The posterior of a parameter on a grid that holds 0."""

    grid: list[float]
    prior: list[float]
    probabilities: list[float]
    log_bayes_factor: float
    """For a value other than 0."""


@dataclass(frozen=True)
class Diagnostics:
    """How far the search can be trusted."""

    n_chains: int
    chains_finding_best: int
    half_difference: float | None
    """Largest gap in an inclusion probability between two halves of the chains; None for one chain."""
    models_scored: int
    models_kept: int
    max_size: int
    probability_at_max_size: float
    working_set: int
    """Columns held in memory for the search."""
    passes: int
    """Passes over the whole matrix."""
    out_of_core: bool
    partial: bool = False
    """True when fewer chains were merged than were asked for."""
    monte_carlo_error: float = math.nan
    """The largest of any inclusion probability."""
    outside_record: float = 0.0
    """The probability of the models that only the Markov chains saw."""
    markov_steps: int = 0
    r_hat: float = math.nan
    """The largest split-R̂ of any feature, which is 1 where the Markov chains agree."""


@dataclass(frozen=True, kw_only=True, repr=False)
class FitData:
    """The fields of ``Result``, whose docstring describes the tables."""

    response: str
    features: pd.DataFrame
    models: pd.DataFrame
    samples: pd.DataFrame
    credible_sets: list[CredibleSet]
    map_model: np.ndarray
    intercept: float
    covariate_coef: dict[str, float]
    lam: float
    phi: float
    sigma2: float
    n_candidates: int
    lambda_curve: LambdaCurve | None
    """None when λ was given."""
    diagnostics: Diagnostics
    chain_best: np.ndarray
    """Each chain's best log posterior, on the scale of ``models``."""
    leading: np.ndarray
    """Up to 40 column indices, the most probable first."""
    leading_correlation: np.ndarray
    """Their correlations, given the covariates."""
    leading_half_pips: np.ndarray
    """Their inclusion probabilities in each half of the chains, shape (2, len(leading))."""
    predictors: dict[str, Predictor]
    """Under ``average`` and ``selected``."""
    covariates: CovariateCoding
    settings: Settings
    """As given, with the seed that was used."""
    resolved: dict[str, Any]
    """What the preset chose: ``a``, ``sigma2`` (integrate, lasso, given), ``phi_cap``, ``lambda_sampler``."""
    notices: list[str]
    """What was matched, dropped, imputed or set aside."""
    warnings: list[str]
    """Reasons to doubt the answer, each with its cure."""
    versions: dict[str, str]
    # The defaults below are for results of release 0.2.0.
    eta: float = math.nan
    """The posterior mean; NaN under the paper's prior."""
    eta_evidence: Evidence | None = None
    """None unless η was averaged over."""
    background: float = 0.0
    """The posterior mean of h."""
    background_evidence: Evidence | None = None
    variance_shares: dict[str, float] = field(default_factory=dict)
    """Of the ``features`` in the model, the ``background`` and the ``noise``, beside the covariates."""
    probability_of_any_effect: float = math.nan
    log_bayes_factor: float = math.nan
    """Of any effect against none."""
    fragile: list[FragileClaim] = field(default_factory=list)
    classes: Classes | None = None
    """The labels ``case`` and ``control``, for which ``samples`` has 1 and 0. None for a numeric response."""
    ranges: dict[str, np.ndarray] = field(default_factory=dict)
    """Of the training data, against which new samples are checked. Empty in results before format 3."""
    normalising: dict[str, np.ndarray] = field(default_factory=dict)
    """How raw counts were normalised, for new samples. Empty if they were not."""
    filling: dict[str, np.ndarray] = field(default_factory=dict)
    """How the gaps of the weightiest features are filled from correlated ones, for new samples."""
    signals: Signals | None = None
    """None in results before format 3."""
    heritability: dict[str, float] | None = None
    """``estimate``, ``lower`` and ``upper``, for a numeric response with a kinship or with genotypes."""
    lead: int | None = None
    """The most probable column of the strongest credible set, or without one the likeliest."""
    lead_values: dict[str, np.ndarray] = field(default_factory=dict)
    """``columns``, a few leading features, and their ``values`` in the samples, shape (n, columns)."""
    annotations: list[str] = field(default_factory=list)
    """The columns of ``features`` that came with X."""
    from_statistics: dict[str, Any] | None = None
    """After a fit of summary statistics: ``n``, ``ld_samples``, ``effective_ld_samples`` and ``ld_fit``."""
    errors: dict[str, Any] | None = None
    """None if they were taken as normal and equal. Else ``response_ranked`` and ``residuals_ranked`` say
    which were replaced by normal scores, ``variance_by`` what their variance goes with, and ``spread_ratio``
    how many times the largest standard deviation is the smallest."""
    groups: dict[str, Any] | None = None
    """If groups of samples were given or found: their ``count``, and ``share`` of the noise variance."""
    studies: pd.DataFrame | None = None
    """After a fit of several: a row for each credible set and study, as in studies.tsv."""
    study_features: pd.DataFrame | None = None
    """A row for each study and each feature that it has, as in study_features.tsv."""
    study_overview: pd.DataFrame | None = None
    """A row for each ``study``: its ``samples`` and ``variants``, whether it was ``used``, and its LD."""
    blocks: dict[str, Any] | None = None
    """After a fit in blocks: their ``count``, how many were ``searched`` in full, the ``sweeps``, the
    ``expected_signals`` of the learnt prior, and any annotations' ``enrichment``."""
    outcome_columns: dict[str, str] = field(default_factory=dict)
    """The names of the columns that belong to the response, by their roles, such as ``event``."""
    covariates_alone: list[float] | None = None
    """The intercept and the coefficients of ``covariate_coef``, in a fit without features."""
    dispersion: float | None = None
    """For counts: one of mean m has the variance m + dispersion m², beside the selected features."""
    proportional_hazards: list[dict[str, Any]] | None = None
    """For survival times: each selected ``feature``, with the ``z`` and ``p_value`` of a trend over time."""

    @property
    def n_samples(self) -> int | None:
        return self.from_statistics["n"] if self.from_statistics else len(self.samples)

    @property
    def scale(self) -> ResponseScale:
        """The transform of the response. The training values, which are kept, determine it."""
        from ecap_dask.model.response_scale import ResponseScale

        observed, ids = (self.samples[name].to_numpy() for name in ("observed", "sample"))
        return ResponseScale.learn(self.settings.transform, observed, self.response, ids)

    @property
    def selected(self) -> list[str]:
        """Names of the selected features, in the order of X."""
        return self.features["feature"][self.features["selected"]].tolist()

    def feature_table(self, min_pip: float = 0.01) -> pd.DataFrame:
        """The rows of ``features`` that are selected or reach ``min_pip``, the most probable first."""
        rows = self.features[self.features["selected"] | (self.features["pip"] >= min_pip)]
        return rows.sort_values("pip", ascending=False, kind="stable")

    def covariate_table(self) -> pd.DataFrame:
        """A row for each entry of ``covariate_coef``: ``covariate``, ``coef``, ``sd``, ``lower``, ``upper``.

        The interval holds 95%. It is NaN for a covariate that is constant, or that others repeat.
        """
        from ecap_dask.posterior.covariates import covariate_spreads

        coef = self.covariate_coef
        spreads = covariate_spreads(self.predictors[self.settings.prediction]) if coef else np.zeros((3, 0))
        table = pd.DataFrame(
            {"covariate": np.array(list(coef), object), "coef": np.array(list(coef.values()))}
        )
        return table.assign(sd=spreads[0], lower=spreads[1], upper=spreads[2])

    def locus_table(self) -> pd.DataFrame:
        """After a fit in blocks, a row for each block that probably holds a signal, the strongest first."""
        from ecap_dask.results.loci import locus_table

        return locus_table(self.features)

    def enrichment_table(self) -> pd.DataFrame | None:
        """After a fit with annotations, how many times likelier each makes a variant to carry a signal."""
        return pd.DataFrame(rows) if (rows := (self.blocks or {}).get("enrichment")) else None

    def credible_set_table(self) -> pd.DataFrame:
        """A row for each credible set: ``probability``, ``size``, ``min_correlation`` and ``features``."""
        names = self.features["feature"].to_numpy()
        rows = [
            (found.probability, len(found.features), found.min_correlation, names[found.features].tolist())
            for found in self.credible_sets
        ]
        table = pd.DataFrame(rows, columns=["probability", "size", "min_correlation", "features"])
        return table.rename_axis("credible_set")


@dataclass(frozen=True, kw_only=True, repr=False)
class CvData:
    """The fields of ``CrossValidation``, whose docstring describes the tables."""

    response: str
    scheme: str
    """In words, such as "10 folds"."""
    error: float
    standard_error: float
    mean_error: float
    mean_error_standard_error: float
    size: float
    size_standard_error: float
    splits: pd.DataFrame
    predictions: pd.DataFrame
    frequencies: pd.DataFrame
    settings: Settings
    notices: list[str]
    versions: dict[str, str]
    warnings: list[str] = field(default_factory=list)
    """Reasons to doubt the estimate."""
    failed_splits: list[int] = field(default_factory=list)
    """Those that could not be fitted, and predict their training mean."""
    classes: Classes | None = None
    scores: dict[str, float] = field(default_factory=dict)
    """For two classes: ``brier``, ``log_loss`` and ``auc``, and each with ``base_`` for the base rate."""
    covariates_error: float = math.nan
    """The error of the covariates alone; NaN without any."""
