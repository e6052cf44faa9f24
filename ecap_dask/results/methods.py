"""A paragraph for the methods section of a paper, true to the settings of the run."""

from __future__ import annotations

import math

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, printable
from ecap_dask.results.fields import CvData, FitData

REFERENCES = {
    "Barbieri and Berger, 2004": "Barbieri, M. M. and Berger, J. O. (2004). Optimal predictive model "
    "selection. The Annals of Statistics 32(3), 870–897.",
    "Hans et al., 2007": "Hans, C., Dobra, A. and West, M. (2007). Shotgun stochastic search for “large p” "
    "regression. Journal of the American Statistical Association 102(478), 507–516.",
    "Liu et al., 2018": "Liu, C., Yang, Y., Bondell, H. and Martin, R. (2018). Bayesian inference in "
    "high-dimensional linear models using an empirical correlation-adaptive prior. Preprint.",
    "Shin et al., 2018": "Shin, M., Bhattacharya, A. and Johnson, V. E. (2018). Scalable Bayesian variable "
    "selection using nonlocal prior densities in ultrahigh-dimensional settings. Statistica Sinica 28(2), "
    "1053–1078.",
}
_SEARCHES = {
    "s5": "simplified shotgun stochastic search with screening (Shin et al., 2018)",
    "sss": "shotgun stochastic search (Hans et al., 2007)",
}
_NOISE = {"integrate": "integrated out", "lasso": "estimated by the adaptive lasso"}


def methods(result: FitData | None, cv: CvData | None) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    run = result or cv
    assert run is not None
    software = f"ecap-dask {run.versions.get('ecap-dask', '')}".strip()
    family = family_of(run.settings)
    link = family.words.regression
    sentences = [
        f"We modelled {printable(run.response)} by Bayesian sparse {link} regression with the empirical "
        f"correlation-adaptive prior (Liu et al., 2018), using {software} with seed {run.settings.seed}."
    ]
    sentences += family.methods(run.classes)
    if kind := run.settings.transform:
        scale = "its natural logarithm" if kind == "log" else "the normal scores of its ranks"
        sentences.append(f"The response was replaced by {scale}.")
    if any(notice.startswith("Samples are weighted") for notice in run.notices):
        sentences.append("Each sample's noise variance was inversely proportional to its weight.")
    if result:
        sentences += [*_data(result), *_prior(result), *_search(result)]
    if cv:
        sentences.append(
            f"Prediction error was estimated by cross-validation ({cv.scheme}, seed {cv.settings.seed}), "
            "with all screening and tuning repeated inside each training split."
        )
    paragraph = " ".join(sentences)
    return paragraph, [reference for citation, reference in REFERENCES.items() if citation in paragraph]


def _data(result: FitData) -> list[str]:
    text = f"The analysis had {counted(len(result.samples), 'sample')} and "
    text += counted(result.n_candidates, "candidate feature")
    if (result.features["status"] == "screened out").any():
        text += f", kept from {len(result.features):,} by their marginal correlation with the response"
    forced = in_words(
        [
            "an intercept",
            *result.covariates.names,
            *(one["feature"] for one in result.covariates.conditioned),
        ],
        most=30,
    )
    return [f"{text}; every model included {forced}."]


def _prior(result: FitData) -> list[str]:
    settings = result.settings
    lam = "fixed at" if result.lambda_curve is None else "estimated by maximum marginal likelihood as"
    if result.lambda_curve and result.resolved["lambda_sampler"] == "posterior":
        lam = "averaged over, with posterior mean"
    sizes = f"a = {result.resolved['a']:.3g}"
    if result.resolved.get("size_prior") == "default":
        sizes = "the software's default costs"
    departures = []
    if not math.isnan(result.eta):
        eta = "averaged over, with posterior mean" if result.eta_evidence else "set to"
        departures.append(
            "Unlike the original, the prior on models was proportional to det(R + 0.1 I)^(−η/2) within each "
            f"size, for their correlation matrix R, with η {eta} {result.eta:.1f}."
        )
    if result.background or result.background_evidence:
        share = "averaged over, with posterior mean" if result.background_evidence else "fixed at"
        departures.append(
            "A random effect with the covariance of a kinship matrix stood for many small effects; its share "
            f"of the remaining variance was {share} {result.background:.2f}."
        )
    noise = _NOISE.get(result.resolved["sigma2"], f"fixed at {result.sigma2:g}")
    g = (
        "estimated for each model by local empirical Bayes"
        if settings.g is None
        else f"fixed at {settings.g:g}"
    )
    rest = f"the shrinkage φ was {result.phi:.2f}, g was {g}, and the noise variance was {noise}"
    if not family_of(settings).has_noise:
        rest = f"and g was {g}"
    return [
        f"The correlation parameter λ was {lam} {result.lam:.2f}, {rest}.",
        f"The likelihood was raised to the power α = {settings.alpha:g}, and the prior on model size had "
        f"{sizes} and c = {settings.c:g}, up to "
        f"{counted(result.diagnostics.max_size, 'feature')}.",
        *departures,
    ]


def _search(result: FitData) -> list[str]:
    settings = result.settings
    rule = {
        "median": "the features with an inclusion probability of at least 0.5 (Barbieri and Berger, 2004)",
        "map": "the model with the highest posterior probability",
        "fdr": f"the most probable features, at a Bayesian false discovery rate of {settings.fdr:g}",
    }[settings.rule]
    rest = "posterior probabilities were normalised over the models found"
    if result.diagnostics.markov_steps:
        rest = f"{result.diagnostics.markov_steps:,} Markov chain steps stood for the models not found"
    return [
        f"Models were explored by {counted(result.diagnostics.n_chains, 'independent chain')} of "
        f"{_SEARCHES[settings.search]}, and {rest}.",
        f"We selected {rule}.",
    ]
