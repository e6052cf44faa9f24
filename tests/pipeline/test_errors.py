"""Errors that are skewed, heavy-tailed or unequal."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecap_dask import ECAPRegressor, cross_validate, load_result, scan
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.model import contrasts
from ecap_dask.model.error_model.outliers import Kin
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.prepare import first_pass
from ecap_dask.pipeline.stages.error_model import ErrorModel
from ecap_dask.settings import Settings
from tests.support.relatives import sibships

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"n_chains": 4, "random_state": 0, "background": "none", "eta": 0.0}
N = 300
MINORITY = np.arange(N) >= 240


def variants(rng, n=N, p=300):
    """The first ten are common. Half of the others are rare, and half are found only in the last fifth."""
    frequencies = np.tile(np.r_[np.full(10, 0.3), np.full(p - 10, 0.004)], (n, 1))
    frequencies[:, 11::2] = np.where(np.arange(n) >= 0.8 * n, 0.1, 0)[:, None]
    return rng.binomial(2, frequencies).astype(float)


def learnt(X, y, covariates=None, **given):
    settings = Settings(seed=0, background="none")
    (statistics,) = first_pass([from_arrays(X, y, covariates, **given)], settings, Runner())
    return ErrorModel.before_search(*Backgrounds().of(statistics, settings, Runner()), settings, Runner())


FLAWS = {
    "log-normal": lambda mean, rng: np.exp(mean + rng.normal(size=len(mean))),
    "skewed": lambda mean, rng: mean + 0.5 * rng.lognormal(size=len(mean)),
    "t2": lambda mean, rng: mean + 0.5 * rng.standard_t(2, len(mean)),
    "hidden group": lambda mean, rng: mean + rng.normal(size=len(mean)) * np.where(MINORITY, 2.4, 0.6),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_flawed_errors_give_the_true_set_and_seldom_another(flaw):
    false = {"auto": 0, "normal": 0}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = variants(rng)
        y = FLAWS[flaw](0.9 * X[:, 3], rng)
        for errors in false:
            fit = ECAPRegressor(errors=errors, max_size=15, **QUICK).fit(X, y)
            sets = [list(own) for own in fit.credible_sets_]
            false[errors] += len(sets) - ([3] in sets)
            assert [3] in sets or errors == "normal"
    assert false["auto"] <= 1 < false["normal"]


@pytest.mark.parametrize("labelled", [False, True])
def test_an_outlying_family_is_no_finding_for_its_own_variant_but_many_families_are(labelled):
    false = found = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, family = sibships(rng, 20, 6, 1500)
        X[:, :20] = family[:, None] == np.arange(20)
        y = 1.6 * X[:, 100] + 3.5 * (family == 7) + 0.4 * rng.normal(size=20)[family] + rng.normal(size=120)
        fit = ECAPRegressor(random_state=seed).fit(X, y, groups=family if labelled else None)
        false += any(7 in own for own in fit.credible_sets_)
        found += any(100 in own for own in fit.credible_sets_)
    assert false <= 1 and found >= 5


def test_only_variants_with_few_independent_carriers_are_discounted():
    family = np.arange(120) // 6
    raw = np.array([family == 0, family < 2, family % 2, np.arange(120) % 12 == 0], float)
    kin = Kin(family, by_kinship=False)
    one, two, *many = kin.log_discounts(kin.carriers(raw, 120, np.inf))
    assert one > 6 and 0 < two < one / 2 and many == [0, 0]


def test_clean_errors_are_seldom_taken_for_flawed_and_then_keep_their_fit_exactly():
    rng = np.random.default_rng(1)
    X, covariates = variants(rng), rng.normal(size=(N, 3))
    traits = 3 * X[:, 3] + 2 * covariates[:, 0] + rng.normal(size=(100, N))
    flawed = [learnt(X, y, covariates).learnt is not None for y in traits]
    assert sum(flawed) <= 6  # the tests' levels add up to 2%
    auto, normal = (
        ECAPRegressor(errors=errors, **QUICK).fit(X, traits[flawed.index(False)], covariates).result_
        for errors in ("auto", "normal")
    )
    pd.testing.assert_frame_equal(auto.features, normal.features, check_exact=True)
    assert auto.errors is None and auto.notices == normal.notices


@pytest.mark.parametrize("given", [{"errors": "normal"}, {"sigma2": 4.0}, {"preset": "paper", "max_size": 2}])
def test_settings_that_describe_normal_errors_keep_them(given):
    rng = np.random.default_rng(2)
    assert ECAPRegressor(**QUICK | given).fit(variants(rng), rng.lognormal(size=N)).result_.errors is None


@pytest.mark.parametrize("n", [60, 300])
def test_a_mutation_with_four_carriers_is_found_and_a_lone_outlier_is_no_finding(n):
    rng = np.random.default_rng(3)
    X, y = rng.binomial(2, 0.3, (n, 200)).astype(float), rng.normal(size=n)
    X[:, 0], X[:, 1] = np.arange(n) < 4, np.arange(n) == 9
    result = ECAPRegressor(**QUICK).fit(X, y + 7 * X[:, 0]).result_
    assert result.selected == ["x0"] and result.errors is None and not result.fragile
    assert ECAPRegressor(**QUICK).fit(X, y + 12 * X[:, 1]).result_.selected == []


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_response_that_only_its_skewed_features_make_skewed_is_left_alone(noise):
    rng = np.random.default_rng(4)
    X = rng.lognormal(size=(60, 500))
    y = X[:, :4] @ [1, 1.5, 2, 2.5] + noise * rng.normal(size=60)
    result = ECAPRegressor(**QUICK).fit(X, y).result_
    assert stats.skew(y) > 1 and result.errors is None and result.selected == ["x0", "x1", "x2", "x3"]


def test_learnt_sizes_are_the_true_ones_by_covariates_and_under_imperfect_weights():
    rng = np.random.default_rng(5)
    X, group, depth = rng.normal(size=(3000, 20)), rng.random(3000) < 0.3, np.exp(rng.normal(size=3000))
    for variances, given in [
        (np.where(group, 4.0, 1.0), {"covariates": 1.0 * group[:, None]}),
        (1 + 1 / depth, {"weights": depth}),
    ]:
        model = learnt(X, X[:, 0] + np.sqrt(variances) * rng.normal(size=3000), **given)
        assert model.described["variance_by"] == list(given) and model.learnt.working is None
        assert np.std(np.log(model.background.contrasts.noise.diagonal / variances)) < 0.15


@pytest.mark.parametrize("flaw", ["log-normal", "skewed"])
def test_coefficients_are_those_of_y_and_intervals_cover_on_both_sides(flaw, tmp_path):
    rng = np.random.default_rng(6)
    X, age = rng.binomial(2, 0.3, (5000, 20)).astype(float), rng.normal(size=(5000, 1))
    y, n = FLAWS[flaw](0.8 * X[:, 3] + 0.3 * age[:, 0], rng), 1500
    result = ECAPRegressor(**QUICK).fit(X[:n], y[:n], age[:n]).result_
    design = np.c_[X[:n, 3], age[:n], np.ones(n)]
    coef, (rss,) = np.linalg.lstsq(design, y[:n])[:2]
    se, row = np.sqrt(rss / (n - 3) * np.linalg.inv(design.T @ design)[0, 0]), result.features.iloc[3]
    assert result.selected == ["x3"] and result.errors["response_ranked"] == (flaw == "log-normal")
    assert [row.marginal_coef, row.marginal_se] == pytest.approx([coef[0], se])
    assert [row.coef, row.upper_average - row.lower_average] == pytest.approx([coef[0], 3.92 * se], rel=0.03)
    assert row.minus_log10_p > 1.3 * -np.log10(2 * stats.t.sf(coef[0] / se, n - 3))
    assert result.samples["fitted"].mean() == pytest.approx(y[:n].mean())
    result.save(tmp_path)
    for level in (0.5, 0.95):
        new = load_result(tmp_path).predict(X[n:], age[n:], level=level)
        margin = 4 * np.sqrt((1 - level) / 2 * (1 / n + 1 / 3500))
        assert [np.mean(y[n:] < new.lower), np.mean(y[n:] > new.upper)] == pytest.approx(
            [(1 - level) / 2] * 2, abs=margin
        )
    assert json.loads((tmp_path / "summary.json").read_text())["errors"] == result.errors
    assert "estimated on the response itself" in (tmp_path / "report.html").read_text()
    assert any("skewed or have outliers" in notice for notice in result.notices)


def test_cross_validation_gives_a_noisy_group_wider_intervals():
    rng = np.random.default_rng(7)
    X = rng.normal(size=(N, 20))
    found = cross_validate(
        X, FLAWS["hidden group"](X[:, 3], rng), covariates=1.0 * MINORITY[:, None], folds=3, **QUICK
    )
    rows = found.predictions
    widths = (rows.upper - rows.lower).groupby(MINORITY[rows["sample"].astype(int)]).mean()
    assert 3 < widths[True] / widths[False] < 5 and any("3 of 3 splits" in text for text in found.notices)


def test_out_of_core_and_a_low_rank_background_give_the_same_answer():
    rng = np.random.default_rng(8)
    X, family = sibships(rng, 40, 10, 900)
    y = np.exp(0.9 * X[:, 3] + 0.7 * rng.normal(size=40)[family] + rng.normal(size=400))
    whole, rough = (
        ECAPRegressor(memory=memory, n_chains=4, random_state=0).fit(X, y).result_
        for memory in ("1GB", "6MB")
    )
    assert rough.diagnostics.out_of_core and any("approximated" in text for text in rough.notices)
    assert whole.selected == rough.selected == ["x3"] and whole.errors == rough.errors
    assert rough.features["coef"][3] == pytest.approx(whole.features["coef"][3], rel=0.1)


def test_a_scan_of_skewed_traits_decomposes_its_kinship_once_and_agrees_with_a_fit(monkeypatch):
    rng, calls, decompose = np.random.default_rng(9), [], contrasts._decompose
    X, family = sibships(rng, 50, 4, 40)
    traits = np.exp(X[:, [3]] + 0.5 * rng.normal(size=(50, 4))[family] + rng.normal(size=(200, 4)))
    kinship = (family[:, None] == family) + np.eye(200)
    monkeypatch.setattr(contrasts, "_decompose", lambda *given: calls.append(1) or decompose(*given))
    found = scan(X, traits, kinship=kinship, n_chains=4, random_state=0)
    assert len(calls) == 1 and found.traits["notices"].str.contains("skewed").all()
    alone = ECAPRegressor(n_chains=4, random_state=found.traits["seed"][0]).fit(
        X, traits[:, 0], kinship=kinship
    )
    np.testing.assert_allclose(
        found.probabilities("y0")[["pip", "coef", "marginal_coef"]],
        alone.result_.features[["pip", "coef_average", "marginal_coef"]],
        atol=1e-5,
    )
