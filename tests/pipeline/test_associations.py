"""Each feature alone, effects given inclusion, and signals."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import special, stats

from ecap_dask import ECAPClassifier, ECAPRegressor, load_result, scan
from ecap_dask.model import p_values
from ecap_dask.model.laplace.null import null_model
from ecap_dask.model.laplace.single import score_tests
from ecap_dask.model.logistic import Logistic
from ecap_dask.pipeline.stages import associations
from tests.support.relatives import polygenic, sibships

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TESTS = ["marginal_coef", "marginal_se", "p_value"]


def least_squares(X, y, covariates, V):
    root, rows = np.linalg.inv(np.linalg.cholesky(V)), []
    for x in X.T:
        design = root @ np.column_stack([x, np.ones(len(y)), covariates])
        coef, rss, *_ = np.linalg.lstsq(design, root @ y)
        dof = len(y) - design.shape[1]
        error = np.sqrt(rss[0] / dof * np.linalg.inv(design.T @ design)[0, 0])
        rows.append([coef[0], error, 2 * stats.t.sf(abs(coef[0]) / error, dof)])
    return np.array(rows)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"memory": "500kB"}, {"screen": 30}], ids=str)
@pytest.mark.parametrize("errors", ["plain", "weights", "kinship"])
def test_marginal_statistics_are_those_of_generalised_least_squares(options, errors):
    rng = np.random.default_rng(0)
    X, family = sibships(rng, 12, 10, 300)
    X[:, 5], covariates = 2 - X[:, 4], rng.normal(size=(120, 2))
    y, K, weights = X[:, 4] + rng.normal(size=120), (family[:, None] == family) * 1.0, rng.uniform(1, 3, 120)
    design = np.column_stack([np.ones(120), covariates])
    scale = 117 / np.trace(K - design @ np.linalg.lstsq(design, K)[0])
    given, V = {
        "plain": ({}, np.eye(120)),
        "weights": ({"weights": weights}, np.diag(1 / weights)),
        "kinship": ({"kinship": K}, 0.3 * scale * K + 0.7 * np.eye(120)),
    }[errors]
    fit = ECAPRegressor(background=0.3 * (errors == "kinship"), n_chains=2, random_state=0, **options)
    table = fit.fit(X, y, covariates, **given).result_.features
    np.testing.assert_allclose(table[TESTS], least_squares(X, y, covariates, V), rtol=1e-6)
    np.testing.assert_allclose(table["frequency"], X.mean(axis=0) / 2)


def test_beyond_the_budget_notable_features_are_exact_and_the_others_near(monkeypatch):
    rng = np.random.default_rng(1)
    X, _ = sibships(rng, 40, 5, 900)
    y = polygenic(rng, X, 0.4) + 0.6 * X[:, 0]
    fit = ECAPRegressor(background=0.4, screen=50, n_chains=2, random_state=0)
    exact = fit.fit(X, y).result_.features
    monkeypatch.setattr(associations, "_OPERATIONS", 0)
    near, notable = fit.fit(X, y).result_.features, exact["p_value"] < 0.003
    np.testing.assert_allclose(near[TESTS][notable], exact[TESTS][notable], rtol=1e-6)
    np.testing.assert_allclose(near["marginal_se"], exact["marginal_se"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="PLINK 2 is not installed")
@pytest.mark.parametrize("estimator", [ECAPRegressor, ECAPClassifier])
def test_they_agree_with_plink(estimator, tmp_path):
    rng = np.random.default_rng(2)
    X, age = rng.binomial(2, rng.uniform(0.1, 0.5, 80), (600, 80)).astype(np.int8), rng.normal(size=600)
    y = 0.7 * X[:, 0] + age + rng.logistic(size=600)
    y = 1 + (y > 1) if estimator is ECAPClassifier else y
    to_bed(tmp_path / "g.bed", X, {"chromosome": ["1"] * 80, "bp_position": range(1, 81)})
    ids = {"#IID": [f"iid{i + 1}" for i in range(600)]}
    for name, values in (("y", y), ("age", age)):
        pd.DataFrame(ids | {name: values}).to_csv(tmp_path / name, sep="\t", index=False)
    command = "plink2 --bfile g --pheno y --covar age --glm hide-covar omit-ref --threads 1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(next(tmp_path.glob("*.glm.*")), sep="\t")
    ours = estimator(n_chains=2, random_state=0).fit(X, y, age).result_.features
    is_linear = "BETA" in theirs
    coef, error = (
        (theirs["BETA"], theirs["SE"]) if is_linear else (np.log(theirs["OR"]), theirs["LOG(OR)_SE"])
    )
    tolerance = 1e-4 if is_linear else 0.03  # Wald's test is not the score test
    np.testing.assert_allclose(ours[TESTS[:2]].T, [coef, error], rtol=tolerance)
    np.testing.assert_allclose(
        ours["minus_log10_p"], -np.log10(theirs["P"]), rtol=2 * tolerance, atol=tolerance
    )


@pytest.mark.parametrize(("carriers", "affected"), [(1, 1), (3, 1), (5, 2), (4, 4), (30, 4)])
def test_a_rare_variant_in_a_rare_class_gets_about_the_exact_p_value(carriers, affected):
    labels, x = np.arange(1000) < 10, np.zeros(1000)
    x[:affected] = x[1000 - carriers + affected :] = 1
    unit = (x - x.mean()) / np.linalg.norm(x - x.mean())
    z = score_tests(null_model(Logistic.of(labels), np.empty((1000, 0))), unit[None]).z
    exact = stats.hypergeom.sf(affected - 1, 1000, 10, carriers)  # the normal tail is up to 10⁸⁰ too small
    assert exact / 10 < 10 ** -p_values.of_z(z)[0] < 10 * exact


def test_tiny_p_values_keep_their_logarithm_and_are_announced():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(2000, 5))
    result = ECAPRegressor(random_state=0).fit(X, X[:, 0] + 0.2 * rng.normal(size=2000)).result_
    row = result.features.iloc[0]
    t = row["marginal_coef"] / row["marginal_se"]
    tail = np.log(2) + stats.t.logpdf(t, 1998) + np.log((1998 + t * t) / (1998 * t))
    assert row["p_value"] == 1e-300 and row["minus_log10_p"] == pytest.approx(-tail / np.log(10), abs=0.01)
    assert any("minus_log10_p" in notice for notice in result.notices)
    r = rng.uniform(-0.5, 0.5, 20_000)
    exact = 2 * special.stdtr(300, -np.abs(r) * np.sqrt(300 / (1 - r * r)))
    np.testing.assert_allclose(10 ** -p_values.of_correlation(r, 300), exact, rtol=1e-5)


@pytest.fixture(scope="module")
def two_signals():
    """Seven copies share the stronger signal."""
    rng = np.random.default_rng(4)
    X = rng.binomial(2, 0.3, (400, 60))
    X[:, 11:17] = X[:, [10]]
    X[:, 41] = np.where(rng.random(400) < 0.9, X[:, 40], X[:, 41])
    return X, 0.9 * X[:, 10] - 0.6 * X[:, 40] + rng.normal(size=400)


def test_copies_keep_the_whole_effect_given_inclusion_and_the_lead(two_signals):
    X, y = two_signals
    table, row = (
        ECAPRegressor(random_state=0).fit(X, y).result_.features,
        scan(X, y[:, None], random_state=0).traits,
    )
    coef, error, _ = least_squares(X[:, [10]], y, X[:, [40]], np.eye(400))[0]
    assert table["coef_if_included"][12] == pytest.approx(coef, rel=0.03)
    assert table["sd_if_included"][12] == pytest.approx(error, rel=0.1)
    assert table["coef_average"][12] == pytest.approx(coef / 7, rel=0.03)
    assert row["lead_variant"][0] == "x10" and row["lead_pip"][0] < table["pip"][40]


@pytest.mark.parametrize("estimator", [ECAPRegressor, ECAPClassifier])
def test_a_signals_factors_split_it_as_the_posterior_does_and_are_stored(two_signals, estimator, tmp_path):
    X, y = two_signals
    result = estimator(random_state=0).fit(X, y if estimator is ECAPRegressor else y > 0.2).result_
    result.save(tmp_path / "out")
    signals = load_result(tmp_path / "out").signals
    assert len(result.credible_sets) == 2
    for found, factors, z in zip(result.credible_sets, signals.log_bayes_factors, signals.z, strict=True):
        np.testing.assert_allclose(
            special.softmax(factors)[found.features], result.features["pip"][found.features], atol=0.08
        )
        assert (z[found.features[0]] > 0) == (found.features[0] < 20)
    assert "coef_if_included" in pd.read_csv(tmp_path / "out/credible_sets.tsv", sep="\t")
