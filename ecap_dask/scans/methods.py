"""A scan's paragraph for the methods section of a paper."""

from __future__ import annotations

from ecap_dask.families import family_of
from ecap_dask.messages import in_words
from ecap_dask.results.error_words import IN_A_SCAN
from ecap_dask.results.methods import cited, notices_in_words, transform_in_words
from ecap_dask.results.studies import MODEL
from ecap_dask.scans.answer import count_of
from ecap_dask.scans.of_statistics import ld_in_words
from ecap_dask.scans.result import Scan, read_parquet


def methods(scan: Scan) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    settings, fitted = scan.settings, count_of(scan, int(scan.traits["status"].eq("ok").sum()))
    data = (
        "against all variants"
        if scan.window is None
        else f"against the variants within {scan.window:,} bases"
    )
    of_samples = not scan.from_statistics
    if scan.from_statistics:
        has_ld = (
            "ld" not in scan.traits or not scan.traits["ld"].dropna().eq("none").all() or scan.study_names
        )
        data = "from summary statistics" + " and linkage disequilibrium (LD)" * bool(has_ld)
    is_default = settings.preset != "paper"
    learns_errors = is_default and settings.errors == "auto" and settings.sigma2 in (None, "integrate")
    sentences = [
        f"We fine-mapped {fitted} {data}, by Bayesian sparse {family_of(settings).prose.regression} "
        "regression with the empirical correlation-adaptive prior (Liu et al., 2018), using ecap-dask "
        f"{scan.versions.get('ecap-dask', '')} with seed {settings.seed}.",
        *transform_in_words(settings, "Each trait"),
        *notices_in_words(scan.notices),
        *ld_in_words(scan),
    ]
    if of_samples and is_default and settings.missing == "auto":
        sentences.append("Any missing values were imputed by regression on correlated features.")
    if of_samples and family_of(settings).has_noise and learns_errors:
        sentences.append(IN_A_SCAN)
    if scan.study_names:
        sentences += [f"The studies {in_words(scan.study_names, 10)} were fitted together.", *MODEL]
    if scan.min_maf:
        sentences.append(f"Variants with a minor allele frequency under {scan.min_maf:g} were left out.")
    if of_samples and "p_value" in scan.traits and settings.background not in ("none", 0):
        start = (
            "Among related samples, a" if scan.window is not None and settings.background == "auto" else "A"
        )
        sentences.append(
            f"{start} random effect with the covariance of a kinship matrix stood for many small effects."
        )
    if scan.enrichment is None and "prior_weight" in read_parquet(scan.folder / "credible_sets.parquet", []):
        sentences.append("Variants had given prior weights.")
    if scan.learnt:
        parts = {"g_prior": "the prior on the size of effects", "c": "the prior cost of a variant"}
        sentences.append(
            f"From a sample of the {scan.kind} we estimated, by empirical Bayes, "
            f"{in_words([parts[name] for name in scan.learnt])} ({scan.learnt_options})."
        )
    sentences.append(f"Credible sets hold one signal with {settings.coverage_in_words} probability.")
    if scan.kind == "traits" and scan.from_statistics:
        sentences.append(
            "Each trait's smallest p-value was corrected for its variants, by simulation from their LD or by "
            f"Bonferroni's bound. Traits were called at a false discovery rate of {settings.fdr:g}, by "
            "q-values (Storey and Tibshirani, 2003)."
        )
    elif scan.kind == "traits" and "p_value" in scan.traits:
        sentences.append(
            "Each trait's p-value compared the Bayes factor for one effect with that of permutations of its "
            "residuals, within strata where their variance differed, and with the tail extrapolated. "
            "Traits were called at a false discovery rate "
            f"of {settings.fdr:g}, by q-values (Storey and Tibshirani, 2003)."
        )
    elif scan.kind == "traits":
        sentences.append(
            f"Traits were called by Bayes factors, at a false discovery rate of {settings.fdr:g}."
        )
    if scan.enrichment is not None:
        sentences.append(
            f"Prior weights were log-linear in {in_words(scan.enrichment['annotation'], 30)}; "
            f"each half of the {scan.kind} took the weights learnt from the other half."
        )
    return cited(sentences)
