"""``--studies`` in fit and scan."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.trust import PLAIN
from benchmarks.trust_data import simulate
from ecap_dask import (
    ECAPClassifier,
    ECAPCountRegressor,
    EcapError,
    ECAPRegressor,
    ECAPSurvival,
    finemap,
    load_result,
    load_scan,
    scan,
)
from tests.support.ancestries import held, ld, people, sets, statistics, trait, write_panel
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = [f"v{j}" for j in range(60)]


@pytest.fixture(scope="module")
def cohorts():
    """v10 acts in both, and v45 in the second alone. The second has other noise, and another mean."""
    first, second = people(900, 60, 0, 0.97), people(700, 60, 1, 0.85)
    y = np.append(trait(first, {10: 0.4}, 0), 5 + 2 * trait(second, {10: 0.25, 45: 0.5}, 1))
    return pd.DataFrame(np.vstack([first, second]), columns=NAMES), y, np.repeat(["a", "b"], [900, 700])


def fitted(X, y, studies, covariates=None, **settings):
    return ECAPRegressor(random_state=0, **settings).fit(X, y, covariates, studies=studies).result_


def test_samples_give_the_fit_of_their_statistics(cohorts):
    X, y, labels = cohorts
    result, own = fitted(X, y, labels, errors="normal"), [labels == name for name in "ab"]
    tables = [statistics(X[rows].to_numpy(), y[rows]) for rows in own]
    other = finemap(tables, ld=[ld(X[rows].to_numpy()) for rows in own], ld_samples="study", random_state=1)
    assert held(result, "v10", "v45")
    np.testing.assert_allclose(result.features["pip"], other.features["pip"], atol=0.04)
    for name in ("effect", "se", "frequency"):
        np.testing.assert_allclose(result.studies[name], other.studies[name], rtol=1e-3)


def test_each_studys_effect_is_that_of_least_squares_with_its_own_covariates(cohorts):
    X, y, labels = cohorts
    age = np.random.default_rng(2).normal(size=len(y))
    y = y + np.where(labels == "a", 2, -3) * age
    own = pd.DataFrame({"age": age, "only_b": np.where(labels == "b", np.arange(len(y)) % 7, np.nan)})
    result = fitted(X, y, labels, own, errors="normal")
    assert len(result.samples) == len(y)
    for name, rows in result.studies.groupby("study"):
        design = X[rows["feature"]].join(own).assign(one=1)[labels == name].dropna(axis=1).to_numpy(float)
        coef, rss = np.linalg.lstsq(design, y[labels == name])[:2]
        errors = np.sqrt(rss / np.subtract(*design.shape) * np.linalg.inv(design.T @ design).diagonal())
        np.testing.assert_allclose(rows["effect"], coef[:2], atol=1e-3)
        np.testing.assert_allclose(rows["se"], errors[:2], rtol=0.01)
    verdicts = result.studies.set_index(["feature", "study"])["verdict"]
    assert verdicts["v45"].tolist() == ["no effect", "effect"]


def test_a_variant_that_is_constant_or_untyped_in_one_study_stays_a_candidate(cohorts):
    X, y, labels = cohorts
    X = X.astype(float)
    X.loc[labels == "a", "v45"], X.loc[labels == "b", "v10"] = 0.0, np.nan
    result = fitted(X, y, labels)
    assert held(result, "v10", "v45")
    assert "variant absent" in result.studies.query("feature == 'v45'")["verdict"].tolist()


def test_heavy_tails_are_mended_in_the_study_that_has_them(cohorts):
    X, y, labels = cohorts
    y = y + (labels == "a") * (0.6 * X["v10"] + np.random.default_rng(3).standard_cauchy(len(y)) / 5)
    result = fitted(X, y, labels)
    assert held(result, "v10", "v45")
    assert result.studies.query("feature != 'v45'")["verdict"].tolist() == ["effect", "effect"]
    assert [notice[:2] for notice in result.notices if "normal scores" in notice or "rank" in notice] == [
        "a:"
    ]


def test_two_classes_have_log_odds_ratios():
    X, rng = np.vstack([people(2000, 40, 4), people(1500, 40, 5, 0.8)]), np.random.default_rng(6)
    labels = np.repeat([1, 2], [2000, 1500])
    y = rng.logistic(size=3500) < np.where(labels == 1, -1 + 0.7 * X[:, 8], -2 + 0.5 * X[:, 8])
    result = ECAPClassifier(random_state=0).fit(X, y, studies=labels).result_
    assert held(result, "x8") and result.studies["study"].tolist() == ["1", "2"]
    assert (abs(result.studies["effect"] - [0.7, 0.5]) < 3 * result.studies["se"]).all()


def test_survival_times_have_log_hazard_ratios():
    X, rng = np.vstack([people(900, 40, 4), people(700, 40, 5, 0.8)]), np.random.default_rng(6)
    labels = np.repeat([1, 2], [900, 700])
    times = rng.exponential(np.exp(np.where(labels == 1, -0.5 * X[:, 8], 2 - 0.4 * X[:, 8])))
    y = pd.DataFrame({"time": times, "event": rng.random(1600) < 0.8})
    result = ECAPSurvival(random_state=0).fit(X, y, studies=labels).result_
    assert held(result, "x8")
    assert (abs(result.studies["effect"] - [0.5, 0.4]) < 3 * result.studies["se"]).all()


def test_a_matrix_beyond_the_memory_is_screened_and_says_so(cohorts):
    X, y, labels = cohorts
    X = np.hstack([X, people(len(y), 400, 7)])
    result = fitted(X, y, labels, memory="8MB", background="none")
    assert held(result, "x10", "x45") and "Screened 460 features" in result.warnings[0]


def test_one_label_is_a_plain_fit_and_a_hopeless_study_is_left_out(cohorts):
    X, y, labels = cohorts
    one, plain = fitted(X[:900], y[:900], labels[:900]), fitted(X[:900], y[:900], None)
    pd.testing.assert_frame_equal(one.features, plain.features)
    result = fitted(X, y, np.append(labels[:-2], ["c", "c"]))
    assert "'c' was left out" in result.warnings[0] and held(result, "v10", "v45")


def test_what_the_model_cannot_take_is_refused(cohorts):
    X, y, labels = cohorts
    with pytest.raises(EcapError, match="at most 10 studies"):
        fitted(X, y, np.arange(len(y)) % 11)
    with pytest.raises(EcapError, match="differ only in case"):
        fitted(X, y, np.append(labels[:-50], ["B"] * 50))
    with pytest.raises(EcapError, match="no meaning for several studies"):
        fitted(X, y, labels, lam=1.0)
    with pytest.raises(EcapError, match="would count twice"):
        ECAPRegressor().fit(X, y, studies=labels, groups=np.arange(len(y)) % 900)
    with pytest.raises(EcapError, match="a score for each study"):
        ECAPRegressor().fit(X, y, studies=labels).predict(X)


def test_tissues_of_the_same_donors_are_noticed_without_labels():
    X = people(500, 200, 8, 0.8)
    noise = np.random.default_rng(9).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500).T.ravel()
    result = fitted(np.vstack([X, X]), np.tile(0.5 * X[:, 3], 2) + noise, np.repeat(["liver", "lung"], 500))
    assert any("liver and lung seem to share samples" in warning for warning in result.warnings)


def test_the_commands_write_each_studys_effects_and_scores(cohorts, tmp_path):
    X, y, labels = cohorts
    panel, ids = write_panel(tmp_path / "X.bed", X.to_numpy()), [f"iid{i + 1}" for i in range(len(y))]
    null = np.random.default_rng(5).normal(size=len(y))
    pd.DataFrame({"id": ids, "y": y, "null": null, "site": labels}).to_csv(tmp_path / "y.csv", index=False)
    data = panel, "--y", tmp_path / "y.csv", "--studies", "site", "--seed", 0
    said = ecap("fit", *data, "--response", "y", "--out", tmp_path / "fit")
    result = load_result(tmp_path / "fit")
    assert "Effects in each study" in said and held(result, "v10", "v45")
    written = pd.read_csv(tmp_path / "fit" / "studies.tsv", sep="\t")
    np.testing.assert_allclose(written["effect"], result.studies["effect"], rtol=1e-4)
    assert "Set B: v" in (tmp_path / "fit" / "report.html").read_text()
    ecap("export", tmp_path / "fit", "--out", tmp_path / "score.tsv")
    score = (
        pd.read_csv(tmp_path / "score.tsv", sep="\t", index_col=0)
        .reindex(NAMES)
        .filter(like="weight_")
        .fillna(0)
    )
    for name, truth in {"a": 0.4 * X["v10"], "b": 0.5 * X["v10"] + X["v45"]}.items():
        assert np.std((X @ score[f"weight_{name}"] - truth)[labels == name]) < 0.3 * truth.std()

    ecap("scan", *data, "--out", tmp_path / "scan")
    found = load_scan(tmp_path / "scan")
    assert found.traits["significant"].tolist() == [True, False]
    assert sorted(found.credible_sets["feature"]) == sorted(np.concatenate(sets(result)))
    np.testing.assert_allclose(found.studies["effect"], result.studies["effect"], rtol=1e-6)
    assert {"weight_a", "weight_b"} <= set(found.probabilities("y"))


@pytest.mark.slow
def test_a_scans_p_values_are_uniform_for_null_traits(cohorts):
    from scipy import stats

    X, _, labels = cohorts
    rows = np.r_[:150, -100:0]
    traits = np.random.default_rng(10).normal(size=(250, 80)) * np.where(labels[rows] == "a", 1, 3)[:, None]
    found = scan(X.to_numpy()[rows], traits, studies=labels[rows], random_state=0)
    assert stats.kstest(found.traits["p_value"], "uniform").pvalue > 0.001
    assert found.traits["sets"].sum() <= 2
    assert list(found.learnt) == ["c"] and found.settings.c[0] > 1  # null traits make a variant dearer


def test_noise_among_many_features_does_not_fit_a_small_study_by_chance():
    labels = np.repeat(["large", "small"], [70, 30])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        fit = ECAPRegressor(random_state=0).fit(
            rng.normal(size=(100, 2000)), rng.normal(size=100), studies=labels
        )
        assert not fit.credible_sets_ and fit.inclusion_probabilities_.sum() < 3


def test_a_study_with_few_events_is_left_out():
    rng, labels = np.random.default_rng(0), np.repeat(["a", "b"], 60)
    y = pd.DataFrame({"time": rng.exponential(size=120), "event": np.arange(120) < 65})
    with pytest.warns(UserWarning, match="'b' was left out. It has 5 events"):
        ECAPSurvival(random_state=0).fit(rng.normal(size=(120, 20)), y, studies=labels)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_sparse_counts_in_small_studies_get_no_set_from_near_copies(seed):
    levels = {
        "family": "count",
        "X": "missing",
        "covariates": "batches",
        "samples": "studies",
        "errors": "sparse",
    }
    study = simulate(PLAIN | levels, np.random.default_rng(seed), None)
    for y, causal in zip(study.traits, study.causal, strict=True):
        if not len(causal):
            found = ECAPCountRegressor(random_state=0).fit(study.X, y, study.covariates, **study.given)
            assert not found.credible_sets_ and found.inclusion_probabilities_.sum() < 2
