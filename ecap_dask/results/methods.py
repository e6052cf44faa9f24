"""A paragraph for the methods section of a paper, true to the settings of the run."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, printable, with_code
from ecap_dask.results import error_words, studies
from ecap_dask.results.fields import CvData, FitData
from ecap_dask.settings import Settings

REFERENCES = {
    "Barbieri and Berger, 2004": "Barbieri, M. M. and Berger, J. O. (2004). Optimal predictive model "
    "selection. The Annals of Statistics 32(3), 870–897.",
    "Breslow and Clayton, 1993": "Breslow, N. E. and Clayton, D. G. (1993). Approximate inference in "
    "generalized linear mixed models. Journal of the American Statistical Association 88(421), 9–25.",
    "Giambartolomei et al., 2014": "Giambartolomei, C. et al. (2014). Bayesian test for colocalisation "
    "between pairs of genetic association studies using summary statistics. PLoS Genetics 10(5), e1004383.",
    "Grambsch and Therneau, 1994": "Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests "
    "and diagnostics based on weighted residuals. Biometrika 81(3), 515–526.",
    "Hans et al., 2007": "Hans, C., Dobra, A. and West, M. (2007). Shotgun stochastic search for “large p” "
    "regression. Journal of the American Statistical Association 102(478), 507–516.",
    "Liu et al., 2018": "Liu, C., Yang, Y., Bondell, H. and Martin, R. (2018). Bayesian inference in "
    "high-dimensional linear models using an empirical correlation-adaptive prior. Preprint.",
    "Shin et al., 2018": "Shin, M., Bhattacharya, A. and Johnson, V. E. (2018). Scalable Bayesian variable "
    "selection using nonlocal prior densities in ultrahigh-dimensional settings. Statistica Sinica 28(2), "
    "1053–1078.",
    "Storey and Tibshirani, 2003": "Storey, J. D. and Tibshirani, R. (2003). Statistical significance for "
    "genomewide studies. Proceedings of the National Academy of Sciences 100(16), 9440–9445.",
    "Wallace, 2021": "Wallace, C. (2021). A more accurate method for colocalisation analysis allowing for "
    "multiple causal variants. PLoS Genetics 17(9), e1009440.",
}
_SEARCHES = {
    "s5": "simplified shotgun stochastic search with screening (Shin et al., 2018)",
    "sss": "shotgun stochastic search (Hans et al., 2007)",
}
CLEANED = "rare", "low INFO", "frequency unlike the panel's"
"""The statuses of variants that were set aside to make the LD fit."""
_NOISE = {"integrate": "integrated out", "lasso": "estimated by the adaptive lasso"}


_BY_NOTICE = {
    "counts": "Counts were normalised to log2 counts per million, with robust library sizes and the expected "
    "logarithm under thinning to a common depth.",
    "filled": "Missing values were imputed by regression on correlated features.",
    "weighted": "Each sample's noise variance was inversely proportional to its weight.",
}


def methods(result: FitData | None, cv: CvData | None) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    run = result or cv
    assert run is not None
    software = f"ecap-dask {run.versions.get('ecap-dask', '')}".strip()
    family = family_of(run.settings)
    link = family.prose.regression
    sentences = [
        f"We modelled {printable(run.response)} by Bayesian sparse {link} regression with the empirical "
        f"correlation-adaptive prior (Liu et al., 2018), using {software} with seed {run.settings.seed}."
    ]
    is_grouped = result and result.groups and 0 < result.groups["share"] < 1
    is_mixed = bool(result and (result.background or result.background_evidence or is_grouped))
    sentences += family.prose.methods(run.classes, is_mixed)
    sentences += transform_in_words(run.settings, "The response")
    sentences += notices_in_words(run.notices)
    if result and result.groups:
        sentences.append(_groups(**result.groups))
    if result and result.errors:
        sentences += error_words.for_methods(result.errors)
    if result:
        of_one = _statistics if result.from_statistics else _data
        sentences += of_one(result) if result.studies is None else studies.for_methods(result)
        sentences += [*_prior(result), *_search(result), *_tests(result)]
    if cv:
        sentences.append(
            f"Prediction error was estimated by cross-validation ({cv.scheme}, seed {cv.settings.seed}), "
            "with all screening and tuning repeated inside each training split."
        )
    return cited(sentences)


def cited(sentences: list[str]) -> tuple[str, list[str]]:
    """The sentences as a paragraph, and the references that it cites."""
    paragraph = " ".join(sentences)
    return paragraph, [reference for citation, reference in REFERENCES.items() if citation in paragraph]


def notices_in_words(notices: list[str]) -> list[str]:
    return [sentence for code, sentence in _BY_NOTICE.items() if with_code(notices, code)]


def transform_in_words(settings: Settings, subject: str) -> list[str]:
    scale = "its natural logarithm" if settings.transform == "log" else "the normal scores of its ranks"
    return [f"{subject} was replaced by {scale}."] if settings.transform else []


def _groups(count: int, share: float) -> str:
    if share == 1:
        return f"The response was constant within each of {count:,} groups, whose features were averaged."
    return (
        f"The samples' {count:,} groups had a random effect, whose share of the noise variance was "
        f"estimated by restricted maximum likelihood as {share:.2f}."
    )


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


def _statistics(result: FitData) -> list[str]:
    assert result.from_statistics is not None
    given, effective = (result.from_statistics[name] for name in ("ld_samples", "effective_ld_samples"))
    samples = f" from {counted(round(result.n_samples), 'sample')}" if result.n_samples else ""
    source = "the study's own samples" if given == "study" else "a reference of unstated size"
    if given and given != "study":
        source = f"a reference panel of {counted(round(given), 'sample')}"
    sentences = [
        f"The data were summary statistics for {counted(result.n_candidates, 'candidate variant')}{samples}, "
        f"with linkage disequilibrium (LD) from {source}."
    ]
    if result.from_statistics.get("ld_given") is False:
        return [sentences[0].partition(", with linkage")[0] + ". No LD was used, so one signal was supposed."]
    if not result.features["lead_r2"].count():
        sentences.append(
            "The LD did not fit the statistics, so it was not used, and one signal was supposed."
        )
    elif effective:
        sentences.append(
            "To allow for errors in the LD, the evidence for signals beyond a model's strongest was tempered "
            f"as for a panel of effective size {effective:,.0f}."
        )
    if count := result.from_statistics.get("ancestry_components"):
        sentences.append(
            f"{counted(count, 'principal component')} of the panel were regressed out of its LD."
        )
    if (count := result.from_statistics.get("ld_blocks", 1)) > 1:
        sentences.append(f"The LD between {count} unlinked blocks was set to zero.")
    if "lacks_ld" in result.features and (count := int(result.features["lacks_ld"].sum())):
        sentences.append(
            f"{counted(count, 'strong variant')} that the LD lacked stayed candidates, with LD inferred from "
            "their z-scores."
        )
    if len(fixed := result.features["feature"][result.features["status"] == "conditioned"]):
        sentences.append(f"The statistics were conditioned on {in_words(fixed, 30)}.")
    if count := int(result.features["status"].isin(CLEANED).sum()):
        sentences.append(
            f"To make the LD fit, we set aside {counted(count, 'variant')} with a minor allele frequency "
            "under 0.01, INFO under 0.8, or a frequency over 0.2 from the panel's."
        )
    if aside := int((result.features["status"] == "contradicts its neighbours").sum()):
        sentences.append(f"We set aside {counted(aside, 'variant')} whose z-score contradicted the LD.")
    return sentences


def _tests(result: FitData) -> list[str]:
    sentences = []
    if result.credible_sets:
        sentences.append(
            f"Credible sets hold one signal with {result.settings.coverage_in_words} probability."
        )
    if "p_value" in result.features and not result.from_statistics:
        sentences.append(
            "P-values are two-sided, for each feature alone, adjusted for the covariates and any background."
        )
    if result.heritability:
        sentences.append(
            "Heritability was estimated by restricted maximum likelihood, with the leading features as fixed "
            "effects whose variance counted towards it."
        )
    return sentences


def _prior(result: FitData) -> list[str]:
    settings = result.settings
    lam = "fixed at" if result.lambda_curve is None else "estimated by maximum marginal likelihood as"
    if result.lambda_curve and result.resolved["lambda_sampler"] == "posterior":
        lam = "averaged over, with posterior mean"
    sizes = f"a = {result.resolved['a']:.3g}"
    if result.resolved.get("size_prior") == "default":
        sizes = "the software's default costs"
    departures = []
    if blocks := result.blocks:
        sizes = "costs that gave every feature the same prior odds"
        departures.append(
            f"The features were fitted in {counted(blocks['count'], 'block')} with little correlation "
            "between them, each given the others' posterior means, and the posterior was the product of "
            f"theirs. The expected number of signals ({blocks['expected_signals']:g}) and the prior on g "
            "were estimated across the blocks by empirical Bayes. The size limit holds for each block."
        )
    if not math.isnan(result.eta):
        eta = "averaged over, with posterior mean" if result.eta_evidence or result.blocks else "set to"
        departures.append(
            "Unlike the original, the prior on models was proportional to det(R + 0.1 I)^(−η/2) within each "
            f"size, for their correlation matrix R, with η {eta} {result.eta:z.1f}."
        )
    if "prior_weight" in result.features:
        departures.append(
            "Among models of one size, the prior was also proportional to the product of given weights."
        )
    if result.background or result.background_evidence:
        share = "averaged over, with posterior mean" if result.background_evidence else "fixed at"
        if result.blocks and settings.background == "auto":
            share = "estimated by restricted maximum likelihood as"
        departures.append(
            "A random effect with the covariance of a kinship matrix stood for many small effects; its share "
            f"of the remaining variance was {share} {result.background:.2f}."
        )
    noise = _NOISE.get(result.resolved["sigma2"], f"fixed at {result.sigma2:g}")
    if result.from_statistics and result.from_statistics["effective_ld_samples"]:
        noise = "that of a z-score"
    weights = ", ".join(f"{weight:g}" for weight in result.resolved.get("g_prior") or ())
    g = "estimated for each model by local empirical Bayes"
    if weights:
        g = f"averaged over 1 + g = 5, 20, 80 and so on, with the prior weights {weights} and then halving"
    elif settings.g is not None:
        g = f"fixed at {settings.g:g}"
    c = " then ".join(f"{each:g}" for each in np.atleast_1d(settings.c))
    rest = f"the shrinkage φ was {result.phi:.2f}, g was {g}, and the noise variance was {noise}"
    if not family_of(settings).has_noise:
        rest = f"and g was {g}"
    first = f"The correlation parameter λ was {lam} {result.lam:z.2f}, {rest}."
    return [
        first if result.studies is None else f"The variance of each feature's effects, g, was {g}.",
        f"The likelihood was raised to the power α = {settings.alpha:g}, and the prior on model size had "
        f"{sizes} and c = {c}, up to "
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
