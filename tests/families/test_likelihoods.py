"""Likelihoods, tests and estimates for survival times and counts, against statsmodels and scikit-survival."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import ndtri
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

from ecap_dask import ECAPCountRegressor, ECAPSurvival
from ecap_dask.families.concordance import concordance
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.cox import Cox
from ecap_dask.model.laplace.likelihood import expansion
from ecap_dask.model.negative_binomial import NegativeBinomial
from ecap_dask.model.risk_sets import RiskSets
from tests.support.outcomes import cohort, counts, times

KINDS = ["plain", "ties", "strata", "entry", "all"]


def study(kind, seed=0, n=200):
    """Tied times include zeros."""
    rng, X, known, linear = cohort(seed, n)
    y = times(rng, linear)
    if kind in ("ties", "all"):
        y["time"] = np.floor(6 * y["time"])
    if kind in ("strata", "all"):
        y["strata"] = rng.integers(3, size=n)
        y["time"] *= 1 + y["strata"]
        X["g1"] += 2 * y["strata"]
    if kind in ("entry", "all"):
        y["entry"] = np.where(rng.random(n) < 0.5, y["time"] * rng.random(n), 0) - 1e-9
    return X, pd.get_dummies(known, drop_first=True, dtype=float), y


def peer(y, design):
    entry = y["entry"].to_numpy() + 1 if "entry" in y else None
    return sm.PHReg(
        y["time"].to_numpy() + 1,
        np.asarray(design),
        y["event"].to_numpy(),
        entry,
        y.get("strata"),
        ties="efron",
    )


def derivatives(outcome, design, coef):
    design = pad_rows(design.T)
    at = expansion(outcome, pad_rows(np.ones((1, 200)))[0], coef @ design, design)
    return at.value, design @ at.residuals, -at.products @ design.T


@pytest.mark.parametrize("kind", KINDS)
def test_the_partial_likelihood_and_its_derivatives(kind):
    X, _, y = study(kind)
    design, coef = X.to_numpy()[:, :3], np.array([0.5, -1.0, 0.2])
    own = Cox(
        *RiskSets.of(*(y[c].to_numpy() if c in y else None for c in ("time", "event", "entry", "strata")))
    )
    theirs = peer(y, design)
    for ours, wanted in zip(
        derivatives(own, design, coef), (theirs.loglike, theirs.score, theirs.hessian), strict=True
    ):
        np.testing.assert_allclose(ours, wanted(coef), rtol=1e-9)


@pytest.mark.parametrize("size", [0.3, 5.0, 1e4])
def test_the_negative_binomial_likelihood_and_its_derivatives(size):
    rng, X, _, linear = cohort(0)
    offset, design, coef = rng.normal(size=200), X.to_numpy()[:, :3], np.array([0.5, -1.0, 0.2])
    own = NegativeBinomial.of(y := counts(rng, linear + offset + 2).astype(float), offset, size)
    family = sm.families.NegativeBinomial(alpha=1 / size)
    theirs = sm.GLM(y, design, family, offset=offset + own.level)
    value, gradient, hessian = derivatives(own, design, coef)
    assert value == pytest.approx(-family.deviance(y, theirs.predict(coef)) / 2, rel=1e-7)
    np.testing.assert_allclose(gradient, theirs.score(coef, scale=1), rtol=1e-9)
    np.testing.assert_allclose(hessian, theirs.hessian(coef, scale=1, observed=True), rtol=1e-8)


def assert_alike(features, coef, errors, ratios):
    """Under |z| = 2 the test is the score test, and beyond it the likelihood ratio's, adjusted."""
    assert (np.abs(features["marginal_coef"] - coef) < 0.1 * errors).all()
    np.testing.assert_allclose(features["marginal_se"], errors, rtol=0.04)
    np.testing.assert_allclose(-ndtri(features["p_value"] / 2), np.sqrt(ratios), rtol=0.03, atol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_single_features_and_hazard_ratios(kind):
    X, known, y = study(kind)
    result = ECAPSurvival(random_state=0).fit(X, y, known).result_
    alone, fits = peer(y, known).fit(), [peer(y, known.assign(x=X[name])).fit() for name in X]
    assert_alike(
        result.features, *np.array([[f.params[-1], f.bse[-1], 2 * (f.llf - alone.llf)] for f in fits]).T
    )

    assert result.selected == ["g0", "g1"]
    both, covariates = peer(y, known.join(X[["g0", "g1"]])).fit(), result.covariate_table()
    coef = np.append(covariates["coef"], np.log(result.features["hazard_ratio"][:2]))
    widths = np.log(result.features["hazard_ratio_upper"] / result.features["hazard_ratio_lower"])[:2]
    assert (np.abs(coef - both.params) < 0.3 * both.bse).all()  # the prior shrinks them a little
    np.testing.assert_allclose(widths / 3.92, both.bse[2:], rtol=0.04)
    np.testing.assert_allclose(covariates["sd"], both.bse[:2], rtol=0.15)


def test_single_features_and_rate_ratios():
    """The effects are weak enough for the counts to look negative binomial without them too."""
    rng, X, known, linear = cohort(1, coef=(0.35, -0.3))
    known, exposure = pd.get_dummies(known, drop_first=True, dtype=float), np.exp(rng.normal(14, 0.7, 200))
    y = counts(rng, linear + np.log(exposure) - 12)
    fit = ECAPCountRegressor(random_state=0).fit(X, y, known, exposure=exposure)

    def free(design):
        start = sm.GLM(y, sm.add_constant(design), sm.families.Poisson(), exposure=exposure).fit().params
        return sm.NegativeBinomial(y, sm.add_constant(design), exposure=exposure).fit([*start, 0.5], disp=0)

    def fixed(design, family=sm.families.NegativeBinomial(alpha=free(known).params["alpha"])):  # noqa: B008
        return sm.GLM(y, sm.add_constant(design), family, exposure=exposure).fit(method="newton")

    alone, fits = fixed(known), [fixed(known.assign(x=X[name])) for name in X]
    found = np.array([[f.params["x"], f.bse["x"], 2 * (f.llf - alone.llf)] for f in fits]).T
    assert_alike(fit.result_.features, *found)

    both = free(known.join(X[["g0", "g1"]]))
    assert fit.result_.selected == ["g0", "g1"]
    assert fit.dispersion_ == pytest.approx(both.params["alpha"], rel=0.1)
    ours = [fit.intercept_, *fit.result_.covariate_coef.values(), *fit.coef_[:2]]
    assert (np.abs(ours - both.params[:-1]) < 0.3 * both.bse[:-1]).all()
    np.testing.assert_allclose(fit.result_.features["sd_if_included"][:2], both.bse[["g0", "g1"]], rtol=0.07)
    np.testing.assert_allclose(fit.predict(X, known, exposure=exposure), both.predict(), rtol=0.07)
    np.testing.assert_allclose(
        fit.predict(X, known, exposure=exposure), fit.result_.samples["fitted"], rtol=1e-6
    )


def test_counts_with_heavier_tails_still_get_uniform_p_values():
    """With the dispersion that the likelihood gives these, about 12% would be under 0.05."""
    rng, shares = np.random.default_rng(0), []
    for seed in range(8):
        X, y = rng.normal(size=(400, 90)), rng.poisson(10 * rng.lognormal(0, 1.2, 400))
        shares.append(
            (ECAPCountRegressor(random_state=seed).fit(X, y).result_.features["p_value"] < 0.05).mean()
        )
    assert 0.02 < np.mean(shares) < 0.075


def test_survival_curves_are_those_of_a_plain_cox_model():
    rng, X, _, _ = cohort(2, 400)
    y = times(rng, X["g0"] - X["g1"])
    y = Surv.from_arrays(y["event"], y["time"], "cens", "days")  # as its own data sets name them
    ours, theirs = ECAPSurvival(random_state=0).fit(X, y), CoxPHSurvivalAnalysis().fit(X[["g0", "g1"]], y)
    wanted = theirs.predict_survival_function(X[["g0", "g1"]], return_array=True)
    np.testing.assert_allclose(ours.predict_survival_function(X, return_array=True), wanted, atol=0.02)
    curve, middle = ours.predict_survival_function(X)[7], np.median(y["days"])
    assert curve(middle) == ours.predict_survival_function(X, times=[middle])[7, 0] and np.isnan(curve(1e9))
    assert ours.score(X, y) == pytest.approx(
        concordance_index_censored(y["cens"], y["days"], ours.predict(X))[0]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_concordance_counts_every_pair(kind):
    X, _, y = study(kind, n=90)
    risk, time, event = X["g0"].round(1).to_numpy(), y["time"].to_numpy(), y["event"].to_numpy()
    entry, strata = (
        np.broadcast_to(y.get(name, default), 90) for name, default in (("entry", -1), ("strata", 0))
    )
    outlives = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    pairs = (event[:, None] == 1) & outlives & (entry < time[:, None]) & (strata[:, None] == strata)
    credit = pairs * (1 + np.sign(risk[:, None] - risk)) / 2
    found, left = concordance(risk, time, event, entry, strata), credit - pairs * credit.sum() / pairs.sum()
    assert found.value == pytest.approx(credit.sum() / pairs.sum())
    np.testing.assert_allclose(
        found.influence, (left.sum(axis=0) + left.sum(axis=1)) / pairs.sum(), atol=1e-12
    )
