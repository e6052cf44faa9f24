"""The answer in plain words, the same in the terminal, the report and a notebook."""

from __future__ import annotations

import math

import numpy as np

from ecap_dask.families import family_of
from ecap_dask.messages import counted, in_words, shorten
from ecap_dask.results.cv_answer import cv_explanation, cv_headline
from ecap_dask.results.fields import CredibleSet, CvData, Evidence, FitData
from ecap_dask.results.text import number, probability

SURE = 0.95
SETS_IN_WORDS = 3
_WORTH_MENTION = math.log(3)


def headline(outcome: FitData | CvData) -> str:
    response = shorten(outcome.response, 60)
    if isinstance(outcome, CvData):
        return cv_headline(outcome, response)
    fragile = len(outcome.fragile)
    doubt = f" {counted(fragile, 'claim')} {_is(fragile)} fragile." if fragile else ""
    return _fit_headline(outcome, response) + doubt


def _fit_headline(outcome: FitData, response: str) -> str:
    selected, spread = len(outcome.selected), len(spread_sets(outcome))
    if selected:
        among = counted(len(outcome.features), "feature")
        found = f"{selected:,} of {among} {_is(selected)} selected for {response}"
        if spread:
            found += f", and {counted(spread, 'more signal')} {_is(spread)} spread over correlated features"
        return f"{found}."
    if spread:
        each = "each " if spread > 1 else ""
        return f"{response} has {counted(spread, 'signal')}, {each}spread over correlated features."
    return f"No feature is selected for {response}."


def explanation(outcome: FitData | CvData) -> list[str]:
    """The sentences under the headline: which features, and how sure."""
    if isinstance(outcome, CvData):
        return cv_explanation(outcome)
    sentences = _selection(outcome)
    spread = spread_sets(outcome)
    for position, found in spread[:SETS_IN_WORDS]:
        names = outcome.features["feature"].iloc[found.features].tolist()
        sentences.append(
            f"Credible set {position} holds a signal with probability {probability(found.probability)}, "
            f"but the data do not say which of its features it is: {in_words(names, 3)}."
            if len(names) > 1
            else f"{in_words(names)} holds a signal with probability {probability(found.probability)}, "
            "though the selection rule leaves it out."
        )
    if len(spread) > SETS_IN_WORDS:
        sentences.append(f"The same goes for {counted(len(spread) - SETS_IN_WORDS, 'more credible set')}.")
    for claim in outcome.fragile[:SETS_IN_WORDS]:
        name = in_words(claim.features) if len(claim.features) == 1 else f"credible set {claim.credible_set}"
        samples = f"sample{'s' if len(claim.samples) > 1 else ''} {in_words(claim.samples)}"
        sentences.append(f"But the evidence for {name} is fragile: it rests on {samples}.")
    return sentences or _nothing_selected(outcome)


def spread_sets(result: FitData) -> list[tuple[int, CredibleSet]]:
    """The credible sets, with their positions, that the list of selected features would hide."""
    selected = result.features["selected"].to_numpy()
    return [(i, found) for i, found in enumerate(result.credible_sets) if not selected[found.features].any()]


def search_in_words(result: FitData) -> str:
    search = result.diagnostics
    text = f"{search.chains_finding_best} of {counted(search.n_chains, 'chain')} found the best model"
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
        return "The prior was not adapted to correlation (η = 0): " + (
            "see the notes on the data."
            if any("eta = 0" in notice for notice in result.notices)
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
    return f"{finding} (λ = {result.lam:.1f}; the best value is {times} times as likely as the worst)."


def variance_in_words(result: FitData) -> str:
    """Empty for a result that has no shares."""
    shares, evidence = result.variance_shares, result.background_evidence
    if not shares:
        return ""
    scale = family_of(result.settings).words.variance_scale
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
        sentences.append(f"{in_words(sure['feature'].tolist(), 10)} {verb} an inclusion probability {bound}.")
    if len(unsure):
        names = []
        for name, pip, position in unsure[["feature", "pip", "credible_set"]].itertuples(index=False):
            place = f", in credible set {position}" if position >= 0 else ""
            names.append(f"{shorten(name, 28)} ({probability(pip)}{place})")
        sentences.append(f"Selected, but with a probability under {SURE}: {in_words(names)}.")
    return sentences


def _nothing_selected(result: FitData) -> list[str]:
    pips = result.features["pip"].to_numpy()
    best = int(pips.argmax())
    first = "No feature reaches an inclusion probability of 0.001."
    if pips[best] >= 0.001:
        name = shorten(result.features["feature"].iloc[best], 60)
        first = f"The highest inclusion probability is {probability(pips[best])}, for {name}."
    models = result.models
    if models["probability"][models["size"] == 0].sum() < 0.05:
        return [
            first,
            "Yet the model with no features has a probability under 0.05: there is signal, "
            "but the data do not settle which features carry it.",
        ]
    return [
        first,
        f"That does not prove there is no effect: with {counted(len(result.samples), 'sample')}, "
        "a weak one, or many small ones, can go unseen.",
    ]
