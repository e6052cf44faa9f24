"""The scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ecap_dask.api.estimator import Estimator, one_column
from ecap_dask.api.functions import complete
from ecap_dask.data.selection import Selection
from ecap_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


class ECAPRegressor(RegressorMixin, Estimator):
    """Bayesian variable selection for linear regression, with the empirical correlation-adaptive prior.

    Parameters
    ----------
    n_chains : independent searches, whose records are merged. None runs as many as the fit needs.
    screen : keep only this many features, by marginal correlation. This can lose true ones.
    eta : η. Positive values favour models of correlated features, negative ones avoid them. ``"auto"``
        averages over it where the data call for that; ``"paper"`` is the paper's prior on models.
    background : the share h of the unexplained variance that is due to many small effects, ``"auto"`` to
        average over it, or ``"none"``.
    blocks : ``"auto"`` fits a genome in blocks if one model cannot hold its signals. Or ``"always"``,
        ``"none"``, or the path of a BED of blocks.
    lam : λ. Positive values give correlated features similar coefficients. None averages over it.
    phi : φ, the prior mean as a share of least squares. None follows the preset.
    sigma2 : the noise variance, ``"integrate"`` or ``"lasso"``. None follows the preset.
    g : the prior's scale. None averages over it; the paper's preset maximises over it for each model.
    g_prior : the prior weights of 1 + g = 5, 20, 80 and so on, as a scan learns them.
    alpha : the power of the likelihood.
    a, c : each feature costs a model the factor c·pᵃ. ``a=None`` follows the preset. Several values of c
        are for the first feature, the second and so on.
    max_size : the largest model; by default half the degrees of freedom, and at most 50.
    search : ``"s5"``, or ``"sss"``, which scores every addition and swap and is far slower.
    rule : ``"median"``, ``"map"``, or ``"fdr"`` for the Bayesian false discovery rate ``fdr``.
    coverage : the probability with which a credible set holds its signal.
    prediction : ``"average"`` over models or the ``"selected"`` one. None follows the preset.
    preset : ``"default"``, or ``"paper"`` for the procedure of Liu, Yang, Bondell and Martin.
    transform : model the ``"log"`` or the ``"rank"`` of y. Predictions stay in y's units.
    errors : ``"auto"`` allows for any skew, outliers and unequal variances; ``"normal"`` does not.
    missing : with ``"auto"``, NaN in X is filled from correlated columns where they tell. Or it takes the
        column's training ``"mean"``, or is an ``"error"``.
    normalise : ``"log-cpm"`` takes X as raw counts, ``"none"`` as it is, and ``"auto"`` tells by its values.
    na_values : codes for missing in X, y and covariates, or ``"none"``. None looks for the usual ones.
    memory : budget for matrix data, such as ``"4GB"``. A larger matrix is searched in rounds. ``"auto"`` is
        1 GB, or for many samples up to half of the machine's.
    random_state : one seed gives one result, whatever runs it. None draws one, kept as ``seed_``.
    n_jobs : threads, when there is no Dask client; −1 is all cores.
    client : a Dask client; by default the active one, if any.

    Attributes
    ----------
    selected_ : sorted column indices.
    inclusion_probabilities_ : shape (p,).
    credible_sets_ : for each signal, the columns that hold it with the probability ``coverage``.
    coef_, intercept_ : in the units of X and of y, after any transform; those that ``predict`` uses.
    lambda_, eta_, background_, phi_, sigma2_, seed_ : posterior means, or as given.
    result_ : the whole ``Result``, with tables, intervals, diagnostics and ``save``.
    """

    # With metadata routing enabled, a search or a pipeline passes the covariates on unasked.
    __metadata_request__fit: ClassVar = {"covariates": True, "weights": True, "kinship": True}
    __metadata_request__predict: ClassVar = {"covariates": True, "kinship": True}
    __metadata_request__score: ClassVar = {"covariates": True, "kinship": True}

    _transform: str | None = None

    def __init__(
        self,
        *,
        n_chains: int | None = None,
        screen: int | None = None,
        eta: float | str = Settings.eta,
        background: float | str = Settings.background,
        blocks: Any = Settings.blocks,
        lam: float | None = None,
        phi: float | None = None,
        sigma2: float | str | None = None,
        g: float | None = None,
        g_prior: Sequence[float] | None = None,
        alpha: float = Settings.alpha,
        a: float | None = None,
        c: float | Sequence[float] = Settings.c,
        max_size: int | None = None,
        search: str = Settings.search,
        rule: str = Settings.rule,
        fdr: float = Settings.fdr,
        coverage: float = Settings.coverage,
        prediction: str | None = None,
        preset: str = Settings.preset,
        transform: str | None = None,
        errors: str = Settings.errors,
        missing: str = Settings.missing,
        normalise: str = Settings.normalise,
        na_values: Any = None,
        memory: int | str = Settings.memory,
        random_state: Any = None,
        n_jobs: int | None = None,
        client: Client | None = None,
    ) -> None:
        self.n_chains = n_chains
        self.screen = screen
        self.eta = eta
        self.background = background
        self.blocks = blocks
        self.lam = lam
        self.phi = phi
        self.sigma2 = sigma2
        self.g = g
        self.g_prior = g_prior
        self.alpha = alpha
        self.a = a
        self.c = c
        self.max_size = max_size
        self.search = search
        self.rule = rule
        self.fdr = fdr
        self.coverage = coverage
        self.prediction = prediction
        self.preset = preset
        self.transform = transform
        self.errors = errors
        self.missing = missing
        self.normalise = normalise
        self.na_values = na_values
        self.memory = memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.client = client

    @property
    def transform(self) -> str:
        """Absent unless it is set: scikit-learn takes whatever has this attribute for a transformer."""
        if self._transform is None:
            raise AttributeError("ECAPRegressor has no transform of the response, and is no transformer.")
        return self._transform

    @transform.setter
    def transform(self, kind: str | None) -> None:
        self._transform = kind

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings, by name."""
        names = self._get_param_names()
        return {name: self._transform if name == "transform" else getattr(self, name) for name in names}

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        weights: Any = None,
        kinship: Any = None,
        groups: Any = None,
        studies: Any = None,
        prior_weights: Any = None,
        annotations: Any = None,
        keep_samples: Any = None,
        drop_samples: Any = None,
        keep_features: Any = None,
        drop_features: Any = None,
        condition: Any = None,
    ) -> ECAPRegressor:
        """X, shape (n, p), is an array (also sparse, Dask or Zarr), a table, an AnnData or a path.

        ``covariates``, shape (n, k), are in every model. Text and categorical columns become indicators.
        ``weights``, shape (n,), are the samples' precisions. ``kinship``, shape (n, n) or a path, takes the
        place of the one that the background makes from X. ``groups``, shape (n,), labels the samples of one
        subject, litter or the like, which then share a random effect. ``studies``, shape (n,), labels
        cohorts or ancestries with their own effects, noise and covariates; such a fit does not predict.
        ``prior_weights`` has a number for each feature, or is a Series or a file by name; 0 excludes one.
        ``annotations`` are BED files or tables by name, from which a fit in blocks learns such weights.
        Samples are matched by label wherever both sides have labels. ``keep_samples`` and the like take
        ids, a file of ids or a mask. Features in ``condition`` become covariates, which X gives.
        """
        selection = Selection(keep_samples, drop_samples, keep_features, drop_features, condition)
        result = self._fit(
            X,
            one_column(y),
            covariates,
            "gaussian",
            weights=weights,
            kinship=kinship,
            groups=groups,
            studies=studies,
            selection=selection,
            prior_weights=prior_weights,
            annotations=annotations,
        )
        self.phi_, self.sigma2_, self.background_ = result.phi, result.sigma2, result.background
        return self

    def predict(self, X: Any, covariates: Any = None, *, kinship: Any = None) -> np.ndarray:
        """Shape (n,). Features are matched by name where both sides have names.

        After a fit with a kinship, ``kinship`` relates these samples to the training ones: shape
        (n, training samples), or a labelled table or file that has both.
        """
        return self._forecast(self._new_samples(X), covariates, kinship).centre()

    def predict_interval(
        self, X: Any, level: float = 0.95, *, covariates: Any = None, kinship: Any = None
    ) -> np.ndarray:
        """Equal-tailed intervals for new responses, noise included; shape (n, 2)."""
        return self._forecast(self._new_samples(X), covariates, kinship).interval(level)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, *, kinship: Any = None
    ) -> float:
        """R² of the predictions, over the samples of X that y has."""
        new = self._new_samples(X)
        observed = new.response(complete(y))
        known = ~np.isnan(observed)
        weights = None if sample_weight is None else new.order.vector(sample_weight, "sample_weight")[known]
        predicted = self._forecast(new, covariates, kinship).centre()
        return float(r2_score(observed[known], predicted[known], sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = (
            True  # scikit-learn's check sets alpha = 0.01, taking it for a penalty
        )
        return tags
