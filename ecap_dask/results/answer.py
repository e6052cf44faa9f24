"""The answer in plain words, the same in the terminal, the report and a notebook."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, shorten, with_code
from ecap_dask.results.cv_answer import cv_explanation, cv_headline
from ecap_dask.results.fields import CredibleSet, CvData, Evidence, FitData, FragileClaim
from ecap_dask.results.names import labels
from ecap_dask.results.reliance import lifted_features, lifted_sets
from ecap_dask.results.text import number, p_value, probability, set_label

SURE = 0.95
SETS_IN_WORDS = 3
GENOME_WIDE = 5e-8
_WORTH_MENTION = math.log(3)


def headline(outcome: FitData | CvData) -> str:
    response = shorten(outcome.response, 60)
    if isinstance(outcome, CvData):
        return cv_headline(outcome, response)
    fragile = len(outcome.fragile)
    doubt = f" {counted(fragile, 'claim')} {_is(fragile)} fragile." if fragile else ""
    if (outcome.from_statistics or {}).get("ld") == "none":
        doubt += " No LD was used, so this supposes one signal."
    return _fit_headline(outcome, response) + doubt


def _fit_headline(outcome: FitData, response: str) -> str:
    selected, spread = int(outcome.features["selected"].sum()), len(spread_sets(outcome))
    if selected:
        among = counted(len(outcome.features), "feature")
        found = f"{selected:,} of {among} {_is(selected)} selected for {response}"
        if spread:
            found += f", and {counted(spread, 'more signal')} {_is(spread)} spread over correlated features"
        return f"{found}."
    if spread and not _sets_are_a_part(outcome):
        each = "each " if spread > 1 else ""
        return f"{response} has {counted(spread, 'signal')}, {each}spread over correlated features."
    if (chance := _chance_of_any_feature(outcome)) >= SURE:
        strong = "strong " if chance > 0.999 else ""
        return f"There is {strong}signal for {response}, and several features take turns in carrying it."
    if _has_sure_background(outcome):
        return f"{response} has a background of many small effects, and no single feature stands out."
    return f"No feature is selected for {response}."


def _sets_are_a_part(result: FitData) -> bool:
    """Whether the models hold so many other features that a count of the sets would undersell the signal."""
    return bool(result.features["pip"].sum() > len(result.credible_sets) + 1.5)


def _chance_of_any_feature(result: FitData) -> float:
    if not math.isnan(result.probability_of_any_effect):
        return result.probability_of_any_effect
    return 1 - result.models["probability"][result.models["size"] == 0].sum()


def _has_sure_background(result: FitData) -> bool:
    evidence = result.background_evidence
    return evidence is not None and evidence.probabilities[evidence.grid.index(0)] <= 1 - SURE


def explanation(outcome: FitData | CvData) -> list[str]:
    """The sentences under the headline: which features, and how sure."""
    if isinstance(outcome, CvData):
        return cv_explanation(outcome)
    sentences = _selection(outcome)
    spread = spread_sets(outcome)
    for position, found in spread[:SETS_IN_WORDS]:
        names = labels(outcome, found.features)
        sentences.append(
            f"Credible set {set_label(position)} holds a signal with probability "
            f"{probability(found.probability)}, "
            f"but the data do not say which of its features it is: {in_words(names, 3)}."
            if len(names) > 1
            else f"{in_words(names)} holds a signal with probability {probability(found.probability)}, "
            "though the selection rule leaves it out."
        )
    if len(spread) > SETS_IN_WORDS:
        sentences.append(f"The same goes for {counted(len(spread) - SETS_IN_WORDS, 'more credible set')}.")
    if spread and not outcome.features["selected"].any() and _sets_are_a_part(outcome):
        sentences = [*_nothing_selected(outcome), *sentences]
    sentences = [*(sentences or _nothing_selected(outcome)), *map(_fragile, outcome.fragile[:SETS_IN_WORDS])]
    why_no_set = (outcome.from_statistics or {}).get("why_no_set")
    return [*sentences, *_owed_to_weights(outcome), *filter(None, [why_no_set])]


def _fragile(claim: FragileClaim) -> str:
    name = in_words(claim.features)
    if len(claim.features) > 1 and claim.credible_set is not None:
        name = f"credible set {set_label(claim.credible_set)}"
    samples = f"sample{'s' if len(claim.samples) > 1 else ''} {in_words(claim.samples)}"
    return (
        f"But the evidence for {name} is fragile: it rests on {samples if claim.samples else 'few samples'}."
    )


def _owed_to_weights(result: FitData) -> list[str]:
    features = result.features
    if "pip_unweighted" not in features:
        return []
    rows = features[features["selected"] | (features["credible_set"] >= 0)]
    lifted, members = rows[lifted_features(rows)], rows[rows["credible_set"] >= 0]
    claims = list(zip(labels(result, lifted.index), lifted["pip_unweighted"], strict=True))
    for number_, alone in lifted_sets(members, ["credible_set"]).items():
        if not np.isin(result.credible_sets[number_].features, lifted.index).all():
            claims.append((f"credible set {set_label(number_)}", alone))
    if not claims:
        return ["No claim owes its place to the prior weights."] if len(rows) else []
    listed = in_words([f"{shorten(name, 44)} ({probability(alone)})" for name, alone in claims])
    return [f"These owe their place to the prior weights (in brackets, the probability without): {listed}."]


def spread_sets(result: FitData) -> list[tuple[int, CredibleSet]]:
    """The credible sets, with their positions, that the list of selected features would hide."""
    selected = result.features["selected"].to_numpy()
    return [(i, found) for i, found in enumerate(result.credible_sets) if not selected[found.features].any()]


def search_in_words(result: FitData) -> str:
    search = result.diagnostics
    text = f"{search.chains_finding_best} of {counted(search.n_chains, 'chain')} found the best model"
    if result.blocks and not result.blocks["searched"]:
        return "No block showed enough of a signal to be searched, so each variant was weighed alone."
    if result.blocks:
        text = f"In each of the {counted(result.blocks['searched'], 'block')} searched, at least {text}"
    if search.markov_steps:
        text += (
            f", and no probability has a Monte Carlo error above {max(search.monte_carlo_error, 0.001):.3f}"
        )
    elif search.half_difference is not None:
        gap = max(search.half_difference, 0.001)
        text += f", and their two halves differ by at most {gap:.3f} in any probability"
    return f"{text}."


def eta_in_words(result: FitData) -> str:
    evidence = result.eta_evidence
    if math.isnan(result.eta):
        return "The paper's prior on models was used, in which λ also weighs their correlation."
    if evidence is None:
        if result.resolved["eta"] != "auto":
            return f"η was fixed at {result.eta:g}."
        if result.blocks:
            return f"Each block's prior could adapt to correlation, and η is {result.eta:z.1f} on average."
        return "The prior was not adapted to correlation (η = 0): " + (
            "see the notes on the data."
            if with_code(result.notices, "eta-off")
            else "the leading features are too few, or about as correlated as features picked at random."
        )
    finding = f"{'more' if result.eta > 0 else 'less'} correlated than chance"
    if evidence.log_bayes_factor < _WORTH_MENTION:
        finding = "not clearly more or less correlated than chance"
    figures = f"η = {result.eta:.1f}, {_bayes_factor(evidence)} against η = 0"
    return f"The selected features are {finding} ({figures})."


def lambda_in_words(result: FitData) -> str:
    curve = result.lambda_curve
    if curve is None:
        return f"λ was fixed at {result.lam:g}."
    finding = f"Correlated features have {'similar' if result.lam > 0 else 'opposing'} coefficients"
    if curve.flat or abs(result.lam) < 0.5:
        finding = "The data say little on whether correlated features have similar coefficients"
    times = _times(-curve.log_marginal.min())
    return f"{finding} (λ = {result.lam:z.1f}; the best value is {times} times as likely as the worst)."


def variance_in_words(result: FitData) -> str:
    """Empty for a result that has no shares."""
    shares, evidence = result.variance_shares, result.background_evidence
    if not shares:
        return ""
    scale = family_of(result.settings).prose.variance_scale
    text = f"Shares of variance{scale}, after covariates: "
    text += f"selected and probable features {shares['features']:.0%}, "
    if result.background or evidence:
        text += f"a background of many small effects {shares['background']:.0%}, "
    text += f"noise {shares['noise']:.0%}."
    if evidence:
        verdict = "cannot tell whether there is a background"
        if abs(evidence.log_bayes_factor) >= _WORTH_MENTION:
            verdict = (
                "favour a background" if evidence.log_bayes_factor > 0 else "favour having no background"
            )
        text += f" The data {verdict} (h = {result.background:.2f}, {_bayes_factor(evidence)})."
    return text


def heritability_in_words(result: FitData) -> str:
    """Empty for a result that has none."""
    if not (share := result.heritability):
        return ""
    return (
        f"Heritability is {share['estimate']:.2f} (95% interval {share['lower']:.2f} to "
        f"{share['upper']:.2f}), for the features and the background together, after covariates."
    )


def threshold(result: FitData) -> float:
    """For a p-value. Statistics are a piece of a whole genome's, so their own number is no guide."""
    return GENOME_WIDE if result.from_statistics else 0.05 / max(result.features["minus_log10_p"].count(), 1)


def associations_in_words(result: FitData) -> str:
    """Empty for a result that has no p-values."""
    if "minus_log10_p" not in result.features or not result.features["minus_log10_p"].count():
        return ""
    heights, limit = result.features["minus_log10_p"], threshold(result)
    name = "the genome-wide threshold" if result.from_statistics else "Bonferroni's threshold"
    passing = int((heights > -math.log10(limit)).sum())
    who = f"{counted(passing, 'feature')} pass{'es' * (passing == 1)}" if passing else "no feature passes"
    return (
        f"Tested one at a time, {who} {name} (p < {p_value(-math.log10(limit))}); the smallest p-value is "
        f"{p_value(heights.max())}."
    )


def _bayes_factor(evidence: Evidence) -> str:
    return f"Bayes factor {_times(evidence.log_bayes_factor)}"


def _times(log_ratio: float) -> str:
    if abs(log_ratio) > math.log(1000):
        return "over 1,000" if log_ratio > 0 else "under 0.001"
    return number(math.exp(log_ratio))


def _is(how_many: int) -> str:
    return "is" if how_many == 1 else "are"


def _selection(result: FitData) -> list[str]:
    chosen = result.feature_table(min_pip=np.inf)
    sure, unsure = chosen[chosen["pip"] >= SURE], chosen[chosen["pip"] < SURE]
    sentences = []
    if len(sure):
        least = sure["pip"].min()
        bound = "above 0.999" if least > 0.999 else f"of at least {np.floor(1000 * least) / 1000:g}"
        verb = "has" if len(sure) == 1 else "each have"
        if len(sure) == 1 and least <= 0.999:
            bound = f"of {least:.3f}"
        sentences.append(
            f"{in_words(labels(result, sure.index), 10)} {verb} an inclusion probability {bound}."
        )
    if len(unsure):
        names = []
        for name, pip, position in zip(
            labels(result, unsure.index), unsure["pip"], unsure["credible_set"], strict=True
        ):
            place = f", in credible set {set_label(position)}" if position >= 0 else ""
            names.append(f"{shorten(name, 28)} ({probability(pip)}{place})")
        sentences.append(f"Selected, but with a probability under {SURE}: {in_words(names)}.")
    return sentences


def _nothing_selected(result: FitData) -> list[str]:
    pips = result.features["pip"].to_numpy()
    likely = np.flatnonzero(pips >= 0.001)
    best = likely[np.argsort(-pips[likely], kind="stable")[:4]]
    names = [shorten(name, 48) for name in labels(result, best)]
    first = "No feature reaches an inclusion probability of 0.001."
    if len(best):
        first = f"The highest inclusion probability is {probability(pips[best[0]])}, for {names[0]}."
    tests = list(filter(None, [associations_in_words(result)]))
    if (chance := _chance_of_any_feature(result)) >= SURE:
        turns = in_words([f"{name} ({probability(pips[i])})" for name, i in zip(names, best, strict=True)])
        return [
            f"The probability that some feature has an effect is {probability(chance)}, and a model holds "
            f"{pips.sum():.1f} features on average.",
            *tests,
            "None is selected, since each can stand in for others."
            + (f" The most probable {_is(len(best))} {turns}." if len(best) else ""),
        ]
    if _has_sure_background(result):
        share = result.variance_shares.get("background", result.background)
        return [f"Together they explain about {share:.0%} of the variance, after covariates.", first, *tests]
    samples = f"with {counted(round(result.n_samples), 'sample')}, " if result.n_samples else ""
    # A fixed background already allows for the small effects.
    unseen = "" if result.background and not result.background_evidence else ", or many small ones,"
    return [first, f"That does not prove there is no effect: {samples}a weak one{unseen} can go unseen."]
