"""A genome in blocks: against dense formulas, against one model, and against what was planted."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from benchmarks import mosaics
from benchmarks.trust import PLAIN, count
from benchmarks.trust_data import simulate
from ecap_dask import (
    ECAPClassifier,
    ECAPCountRegressor,
    EcapError,
    ECAPRegressor,
    ECAPSurvival,
    load_result,
)
from ecap_dask.api.functions import dataset_from
from ecap_dask.execution.runner import Runner
from ecap_dask.inference.blocks.cuts import crossings, cuts
from ecap_dask.pipeline.blocks.evidence import Evidence
from ecap_dask.pipeline.blocks.fit import settled_genome
from ecap_dask.pipeline.prepare import first_pass
from ecap_dask.pipeline.presets import size_costs
from ecap_dask.posterior import predictor
from ecap_dask.settings import Settings
from tests.support.genomes import BLOCKS, WIDTH, cohort

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def assert_found(sets, causal, power=0.8):
    found = count(sets, causal)
    assert found["found"] >= power * len(causal), found
    assert found["sets"] - found["true"] <= 1 + 0.1 * found["sets"], found


@pytest.fixture(scope="module")
def many():
    """1,500 samples to fit and 300 to predict, with 60 signals, a background and a covariate."""
    X, rng = cohort(1800, 2000)
    trait, age = mosaics.trait(X, 60, 10, 0.2, rng, 1500), rng.normal(50, 5, (1800, 1))
    y = 100 + 3 * trait.y + 0.4 * age[:, 0]
    return X, y, age, trait, ECAPRegressor(random_state=0).fit(X[:1500], y[:1500], age[:1500])


def test_more_signals_than_one_model_holds_are_found_with_no_option(many):
    X, _, _, trait, model = many
    result = model.result_
    assert result.blocks["count"] > 8 and not result.warnings
    assert_found(model.credible_sets_, trait.causal, 0.9)
    assert result.features.query("pip > 0.1")["pip"].sum() == pytest.approx(60, abs=8)
    heritability = 1 - 0.8 / trait.y.var()
    assert abs(result.heritability["estimate"] - heritability) < 0.04
    # Least squares on the truth gives the effects in the user's units.
    design = np.column_stack([np.ones(len(X)), X[:, trait.causal]])
    true, rows = 3 * np.linalg.lstsq(design, trait.genetic)[0][1:], result.features.iloc[trait.causal]
    sure = (rows["pip"] > 0.95).to_numpy()
    errors = ((rows["coef_if_included"] - true) / rows["sd_if_included"])[sure]
    assert sure.sum() > 20 and np.square(errors).mean() < 1.6
    assert ((rows["lower_average"] < true) & (true < rows["upper_average"])).mean() > 0.85


def test_predictions_beat_ridge_regression_and_their_intervals_hold(many, monkeypatch):
    X, y, age, _, model = many
    new, before = slice(1500, None), slice(1500)
    predicted, bounds = model.predict(X[new], age[new]), model.predict_interval(X[new], covariates=age[new])
    Z, left = (X - X.mean(axis=0)) / X.std(axis=0), y - 0.4 * age[:, 0] - (y - 0.4 * age[:, 0]).mean()
    values, vectors = np.linalg.eigh(Z[before] @ Z[before].T)
    duals = [vectors @ (left[before] @ vectors / (values + penalty)) for penalty in (300, 1000, 3000)]
    ridge = min(np.square(Z[new] @ (own @ Z[before]) - left[new]).mean() for own in duals)
    assert np.square(predicted - y[new]).mean() < 0.85 * ridge
    assert 0.9 < ((bounds[:, 0] < y[new]) & (y[new] < bounds[:, 1])).mean() < 0.99
    assert [*model.result_.covariate_coef.values()] == pytest.approx([0.4], abs=0.06)
    fitted = model.result_.samples["fitted"]
    np.testing.assert_allclose(model.predict(X[before], age[before]), fitted, atol=1e-3)
    monkeypatch.setattr(predictor, "_READ_CELLS", 100_000)  # as for a genome, which is read in parts
    np.testing.assert_allclose(model.predict(X[new], age[new]), predicted)
    np.testing.assert_allclose(model.predict_interval(X[new], covariates=age[new]), bounds, rtol=1e-6)


def test_a_fit_that_one_model_holds_stays_as_it_is():
    X, rng = cohort(400, 600)
    y = mosaics.trait(X, 4, 8, 0.0, rng).y
    auto, one = (
        ECAPRegressor(blocks=blocks, random_state=0).fit(X, y).result_ for blocks in ("auto", "none")
    )
    assert auto.blocks is None
    pd.testing.assert_frame_equal(auto.features, one.features)
    with pytest.raises(EcapError, match="Only a fit in blocks"):
        auto.locus_table()


def test_one_block_has_the_posterior_of_one_model_under_the_same_prior():
    X, rng = cohort(500, 90)
    y, settings = mosaics.trait(X, 3, 6, 0.0, rng).y, {"background": "none", "eta": 0.0, "errors": "normal"}
    blocks = ECAPRegressor(**BLOCKS, **settings).fit(X, y).result_
    sizes, odds = np.arange(1, 51), blocks.blocks["expected_signals"] / 90
    costs = tuple(sizes / (91 - sizes) / odds / np.exp(size_costs(Settings(), 90, 50)))
    one = (
        ECAPRegressor(c=costs, g_prior=blocks.resolved["g_prior"], random_state=1, **settings)
        .fit(X, y)
        .result_
    )
    assert blocks.blocks["count"] == 1
    np.testing.assert_allclose(blocks.features["pip"], one.features["pip"], atol=0.05)
    np.testing.assert_allclose(blocks.features["coef_average"], one.features["coef_average"], atol=0.03)


@pytest.mark.parametrize("populations", [1, 3])
def test_scores_information_and_h_agree_with_dense_formulas(populations):
    X, rng = cohort(800, 1600, families=True)
    origin = np.arange(800) * populations // 800
    shifted = rng.random(X.shape) < 0.3 * rng.random((populations, 1600))[origin] * (populations > 1)
    X = np.where(shifted, 2, X).astype(np.int8)
    y, weights, covariates = (
        mosaics.trait(X, 0, 0, 0.5, rng).y,
        rng.uniform(0.5, 2, 800),
        rng.normal(size=(800, 2)),
    )
    settings, runner = Settings(seed=0, blocks="always", errors="normal"), Runner()
    (statistics,) = first_pass([dataset_from(X, y, covariates, weights=weights)], settings, runner)
    genome = settled_genome(statistics, settings, runner)

    free = np.linalg.svd(np.column_stack([np.ones(800), covariates]))[0][:, 3:]
    Z = free.T @ X / np.linalg.norm(free.T @ X, axis=0)
    K, C = Z @ Z.T * 797 / 1600, (free.T / weights) @ free / np.mean(1 / weights)
    left = free.T @ genome.working.y - Z @ genome.means

    def deviance(h):
        return np.linalg.slogdet(H := h * K + (1 - h) * C)[1] + 797 * np.log(left @ np.linalg.solve(H, left))

    solved = genome.solution.solved
    assert solved.h == pytest.approx(
        optimize.minimize_scalar(deviance, bounds=(0, 0.95), options={"xatol": 0.005}).x, abs=0.06
    )
    solves = np.linalg.solve(solved.h * K + (1 - solved.h) * C, Z)
    for block in genome.items[::5]:
        evidence, own = (
            Evidence(genome.markers, genome.samples, genome.solver.structure, solved, block),
            block.places,
        )
        information = Z[:, own].T @ solves[:, own]
        roots = np.sqrt(information.diagonal())
        assert np.abs((evidence.products - left @ solves[:, own] / evidence.sigma) / roots).max() < 0.1
        errors = (evidence.information - information) / np.outer(roots, roots)
        assert abs(errors.diagonal().mean()) < 0.08 and np.sqrt(np.square(errors).mean()) < 0.05


def test_cuts_fall_between_stretches_of_ld():
    X, _ = cohort(500, 1000)
    assert set(cuts(crossings(X.astype(np.float32)), 80)) <= set(range(0, 1000, WIDTH))


def test_a_signal_whose_copy_lies_in_a_distant_block_gets_one_set_with_both():
    X, rng = cohort(600, 1000)
    causal = np.flatnonzero(X[:, :500].std(axis=0) > 0.5)[::40][:4]
    X[:, -1 - 100 * np.arange(4)] = 2 - X[:, causal]
    y = mosaics.planted(X[:, causal], causal, 10, 600, rng) + rng.normal(size=600)
    model = ECAPRegressor(**BLOCKS).fit(X, y)
    for one, copy in zip(causal, 999 - 100 * np.arange(4), strict=True):
        assert sum({one, copy} <= set(members) for members in model.credible_sets_) == 1
        assert model.inclusion_probabilities_[one] == pytest.approx(model.inclusion_probabilities_[copy])
    assert len(model.credible_sets_) == 4


def test_a_polygenic_trait_in_families_has_no_set_and_still_a_report(tmp_path):
    X, rng = cohort(800, 1200, families=True)
    result = ECAPRegressor(**BLOCKS).fit(X, mosaics.trait(X[:, :600], 0, 0, 0.5, rng).y).result_
    assert not result.credible_sets and result.blocks["expected_signals"] < 2
    assert result.heritability["lower"] - 0.05 < 0.5 < result.heritability["upper"] + 0.05
    z = result.features["marginal_coef"] / result.features["marginal_se"]
    assert np.square(z[600:]).mean() < 1.3 < np.square(z[:600]).mean()
    result.save(tmp_path / "out")
    assert load_result(tmp_path / "out").blocks == result.blocks


@pytest.mark.slow
def test_two_classes_beside_a_covariate():
    X, rng = cohort(2400, 800)
    causal, sex = np.flatnonzero(X.std(axis=0) > 0.4)[::45][:10], rng.integers(2, size=(2400, 1))
    chances = special.expit(mosaics.planted(X[:, causal], causal, 20, 2000, rng) + sex[:, 0] - 1.5)
    y = rng.random(2400) < chances
    model = ECAPClassifier(**BLOCKS).fit(X[:2000], y[:2000], sex[:2000])
    assert_found(model.credible_sets_, causal)
    assert np.abs(model.predict_proba(X[2000:], sex[2000:])[:, 1] - chances[2000:]).mean() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "count"])
def test_survival_times_and_counts(family):
    X, rng = cohort(1200, 600)
    causal = np.flatnonzero(X.std(axis=0) > 0.4)[::45][:6]
    rates = np.exp(mosaics.planted(X[:, causal], causal, 10, 1200, rng))
    if family == "cox":
        times, ends = rng.exponential(1 / rates), rng.exponential(4, 1200)
        model = ECAPSurvival(**BLOCKS).fit(
            X, pd.DataFrame({"time": np.minimum(times, ends), "event": times < ends})
        )
    else:
        model = ECAPCountRegressor(**BLOCKS).fit(X, rng.poisson(3 * rates * rng.gamma(4, 0.25, 1200)))
    assert model.result_.blocks
    assert_found(model.credible_sets_, causal)
    linear = model.predict(X) if family == "cox" else np.log(model.predict(X))
    assert np.polyfit(linear, np.log(rates), 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_skewed_response_is_ranked_and_predicted_in_its_own_units():
    X, rng = cohort(1000, 800)
    trait = mosaics.trait(X, 10, 9, 0.0, rng)
    model = ECAPRegressor(**BLOCKS).fit(X, y := np.exp(0.7 * trait.y))
    assert model.result_.errors["response_ranked"]
    assert_found(model.credible_sets_, trait.causal)
    assert np.polyfit(model.predict(X), y, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_given_kinship_and_repeated_samples():
    X, rng = cohort(800, 800, families=True)
    trait, family = mosaics.trait(X, 8, 11, 0.0, rng), np.arange(800) // 4
    kinship = np.where(family[:, None] == family, 0.5, 0.0) + 0.5 * np.eye(800)
    y = trait.genetic + np.linalg.cholesky(0.6 * kinship + 0.4 * np.eye(800)) @ rng.normal(size=800)
    model = ECAPRegressor(**BLOCKS).fit(X, y, kinship=kinship)
    assert_found(model.credible_sets_, trait.causal)
    assert model.background_ == pytest.approx(0.6, abs=0.2)
    np.testing.assert_allclose(model.predict(X, kinship=kinship), model.result_.samples["fitted"], atol=1e-4)
    twice = np.repeat(np.arange(800), 2)
    model = ECAPRegressor(**BLOCKS).fit(X[twice], trait.y[twice] + 0.6 * rng.normal(size=1600), groups=twice)
    assert_found(model.credible_sets_, trait.causal)
    assert model.result_.groups["share"] == pytest.approx(1 / 1.36, abs=0.1)


@pytest.mark.slow
def test_annotations_are_learnt_and_weights_decide_between_copies():
    X, rng = cohort(1000, 1000)
    X[:, 1::2] = X[:, ::2]
    marked = np.arange(1000) % 10 == 0
    causal = np.flatnonzero(marked & (X.std(axis=0) > 0.4))[::2][:24]
    y = mosaics.planted(X[:, causal], causal, 9, 1000, rng) + rng.normal(size=1000)
    table = pd.DataFrame(
        {"coding": 1 * marked, "noise": rng.integers(2, size=1000)}, [f"x{j}" for j in range(1000)]
    )
    result = ECAPRegressor(random_state=0).fit(X, y, annotations=table).result_
    learnt, pips = result.enrichment_table().set_index("annotation"), result.features["pip"].to_numpy()
    assert learnt["lower"]["coding"] > 5 and learnt["lower"]["noise"] < 1 < learnt["upper"]["noise"]
    assert np.median(pips[causal] / pips[causal + 1]) > 5
    given = (
        ECAPRegressor(**BLOCKS, rule="fdr", fdr=0.2)
        .fit(X, y, prior_weights=np.where(marked, 9.0, 1.0))
        .result_.features
    )
    np.testing.assert_allclose(given["pip"][causal], 9 * given["pip"][causal + 1], rtol=1e-4)
    np.testing.assert_allclose(given["pip_unweighted"][causal], given["pip_unweighted"][causal + 1])
    assert (
        given["coef_selected"].notna().equals(given["selected"])
        and given["pip"][given["selected"]].mean() >= 0.8
    )


def test_the_groups_keep_their_share_beside_a_kinship_and_strong_signals():
    """The first sweep's kinship still holds the signals, and would take the groups' share for good."""
    cell = PLAIN | {"size": "many", "X": "rare", "samples": "grouped", "covariates": "forty"}
    for seed in range(2):
        study = simulate(cell, np.random.default_rng(seed), None)
        model = ECAPRegressor(**BLOCKS).fit(study.X, study.traits[1], study.covariates, **study.given)
        assert model.result_.groups["share"] == pytest.approx(0.7, abs=0.25)
