"""A fit as a score to hand on: a table of weights that holds nothing about any sample."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ecap_dask.data.variants.chromosomes import chromosome_key
from ecap_dask.families import family_of
from ecap_dask.messages import in_words, listing
from ecap_dask.results.fields import FitData

COLUMNS = ("feature", "effect_allele", "weight", "other_allele", "chromosome", "position", "mean")
INTERCEPT = "(intercept)"
_ALLELE = {"counted_allele": "effect_allele"}
EACH_STUDY = (
    "weight is the average over the studies, and the columns after it are a score for each. For those, give "
    "PLINK header-read in place of header, and --score-col-nums 4-{last}. The scores have no intercept, so "
    "they only compare the samples of one study."
)
_SCALES = {
    "log": "The score predicts the logarithm of the response: its exponential is what predict gives.",
    "rank": "The score predicts the normal score of the response's rank. The way back to its units needs the "
    "training samples' values, which are not exported.",
}


def score_table(result: FitData, prediction: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the intercept, the covariates and the features with a weight; and how to use them.

    PLINK passes over the first two kinds, as it does any id that it lacks.
    """
    features = result.features.rename(columns={} if "effect_allele" in result.features else _ALLELE)
    by_study = _study_weights(result, prediction or result.settings.prediction)
    features, columns = features.join(by_study), (*COLUMNS[:3], *by_study, *COLUMNS[3:])
    if not result.predictors:
        weights = features[f"coef_{prediction}" if f"coef_{prediction}" in features else "coef"]
        variants, forced = features.assign(weight=weights.fillna(0), mean=np.nan), pd.DataFrame()
        intercept = result.intercept if math.isfinite(result.intercept) else 0.0
        notices = ["Summary statistics do not give the response's mean, so the score only compares samples."]
        notices = notices if result.studies is None else [EACH_STUDY.format(last=3 + by_study.shape[1])]
    else:
        kind = prediction or result.settings.prediction
        predictor, coding = result.predictors[kind], result.covariates
        variants = features.iloc[predictor.columns].assign(weight=predictor.coef, mean=predictor.column_means)
        # Spaces would split a name in two for PLINK.
        names = [f"(covariate){'_'.join(name.split())}" for name in coding.columns]
        forced = pd.DataFrame({"feature": names, "weight": predictor.covariate_coef})
        if count := len(coding.conditioned):
            fixed = pd.DataFrame(coding.conditioned).rename(columns=_ALLELE)
            fixed["weight"], forced = predictor.covariate_coef[-count:], forced[:-count]
            variants = pd.concat([fixed, variants.filter(COLUMNS)])
        intercept, notices = predictor.intercept, _how_to_use(result, kind)
    variants = variants[variants["weight"] != 0].reindex(columns=columns).astype({"effect_allele": object})
    if variants.empty:
        notices.append("No feature has a weight, so the score is the same for all genotypes.")
    notices += notices_for_plink(variants)
    # A record with several ALT alleles counts them together.
    alleles = variants["effect_allele"].map(lambda cell: cell.split(",") if isinstance(cell, str) else cell)
    variants = variants.assign(effect_allele=alleles).explode("effect_allele")
    variants["position"] = pd.to_numeric(variants["position"], errors="coerce").round().astype("Int64")
    first = pd.DataFrame({"feature": [INTERCEPT], "weight": [intercept]} | {name: [0.0] for name in by_study})
    parts = [part.dropna(axis=1, how="all") for part in (first, forced, variants) if len(part)]
    return pd.concat(parts, ignore_index=True).reindex(columns=columns).replace("", None), notices


def weight_column(study: str) -> str:
    return f"weight_{'_'.join(study.split())}"


def _study_weights(result: FitData, kind: str) -> pd.DataFrame:
    """A column for each study that was fitted."""
    weights = pd.DataFrame(index=result.features.index)
    if result.study_features is not None:
        for name, rows in result.study_features.dropna(subset=f"coef_{kind}").groupby("study", sort=False):
            weights[weight_column(name)] = rows.set_index("index")[f"coef_{kind}"]
    return weights.fillna(0.0)


def _how_to_use(result: FitData, kind: str) -> list[str]:
    notices = []
    if result.covariates.names:
        notices.append(
            f"PLINK does not add the covariates ({in_words(result.covariates.names)}). Add each (covariate) "
            "row's weight times the sample's value, which for a row such as sex[M] is 1 or 0."
        )
    if result.predictors[kind].takes_kinship:
        notices.append(
            "The background came from a kinship of the training samples, and is left out: the score is what "
            "predict gives without --kinship."
        )
    if result.normalising:
        notices.append(
            "The fit normalised raw counts, so the weights and means are for log2 counts per million. "
            "The usual log2 CPM will do for well expressed genes only; predict takes the raw counts."
        )
    if result.settings.transform:
        notices.append(_SCALES[result.settings.transform])
    notices += family_of(result.settings).prose.score_notices(result.classes, kind)
    return notices


def notices_for_plink(variants: pd.DataFrame) -> list[str]:
    names, notices = variants["feature"].astype(str), []
    if variants["effect_allele"].isna().all():
        return ["The features have no alleles, so PLINK cannot use these weights."] if len(names) else []
    if len(lost := names[names.str.contains(r"#\d+$|\s|^[=+\-@]") | variants["effect_allele"].isna()]):
        notices.append(
            f"PLINK will not find {listing(lost)}: each needs an allele, and its own id with no spaces. "
            "Name them so in the score and in the genotypes."
        )
    if len(haploid := names[variants["chromosome"].map(chromosome_key).isin(["Y", "MT"])]):
        notices.append(
            f"A haploid call counts as 2 here and as 1 in PLINK: double the weights of {listing(haploid)}."
        )
    return notices
