"""Raw counts as X are normalised, so that the depth of sequencing is not taken for an effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ecap_dask import EcapError, ECAPRegressor, cross_validate, load_result, scan, screen
from ecap_dask.data.derived.counts import Libraries, are_raw_counts
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.results.export import score_table
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def reads(rng, depth, abundance, change=1.0):
    return rng.poisson(np.outer(depth, abundance) * change * rng.gamma(10, 0.1, (len(depth), len(abundance))))


def learnt(X):
    rows, matrix = np.arange(len(X)), as_matrix(X)
    libraries = Libraries.learn(matrix, rows, np.arange(X.shape[1]))[0]
    return libraries, libraries.sizes(matrix, rows)


@pytest.fixture(scope="module")
def study():
    """y goes with the depth, and rises by 2 for each doubling of g0."""
    rng = np.random.default_rng(0)
    depth, level = rng.normal(size=(2, 150))
    change, abundance = np.ones((150, 200)), np.append(2000, rng.lognormal(3, 2, 199))
    change[:, 0] = 2 ** (1.5 * level)
    X = pd.DataFrame(reads(rng, np.exp(0.6 * depth), abundance, change)).add_prefix("g")
    return X, 1.5 * depth + 2 * np.log2(X["g0"].to_numpy() / np.exp(0.6 * depth))


@pytest.fixture(scope="module")
def fitted(study):
    return ECAPRegressor(random_state=0).fit(*study)


@pytest.mark.parametrize("mean", [0.01, 0.3, 2, 20, 500])
def test_the_mean_of_a_normalised_count_is_the_same_at_every_depth(mean):
    libraries = Libraries(*np.zeros((3, 1)), reads=np.array(1e6), floor=np.array(1.0))
    expected = (np.log(mean) + special.exp1(mean)) / np.log(2)  # of ψ(k + 1), for a Poisson k
    for depth in (1, 1.3, 3, 40):
        counts = np.arange(30_000.0)
        values = libraries.log_cpm(counts[None], np.array([depth]))[0]
        assert stats.poisson.pmf(counts, mean * depth) @ values == pytest.approx(expected, abs=0.004)


def test_large_counts_give_log2_counts_per_million():
    rng = np.random.default_rng(1)
    X = reads(rng, rng.lognormal(0, 0.5, 30), rng.uniform(2000, 8000, 2000))
    libraries, sizes = learnt(X)
    usual = np.log2(1e6 * X / X.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(libraries.log_cpm(X.astype(float), sizes), usual, atol=0.05)


@pytest.mark.parametrize(("share", "fold"), [(0.003, 3000), (0.2, 4)], ids=["few abundant", "many"])
def test_genes_that_differ_do_not_shift_the_others(share, fold):
    rng = np.random.default_rng(2)
    case, depth = np.arange(100) >= 50, rng.lognormal(0, 0.4, 100)
    change = np.where(np.outer(case, np.arange(1000) < 1000 * share), fold, 1)
    errors = np.log(learnt(reads(rng, depth, rng.lognormal(3, 1.5, 1000), change))[1] / depth)
    assert abs(errors[case].mean() - errors[~case].mean()) < 0.03


def kinds(rng, n=80, p=300):
    depth, person = rng.lognormal(0, 0.4, n), rng.normal(size=(n, 1))
    counts = reads(rng, depth, rng.lognormal(3, 2, p))
    frequencies = special.expit(rng.normal(size=p) + person)
    yield "bulk", counts, True
    yield "slightly unequal", reads(rng, depth**0.25, rng.lognormal(3, 2, p)), True
    yield "well expressed", reads(rng, depth, rng.lognormal(7, 0.7, p)), True
    yield "single cells", reads(rng, depth, rng.lognormal(-2, 1.8, p)), True
    yield "estimated", counts + (rng.random((n, p)) < 0.3) * (counts > 0) * rng.random((n, p)), True
    yield "with gaps", np.where(rng.random((n, p)) < 0.1, np.nan, counts), True
    yield "equal depths", reads(rng, np.ones(n), rng.lognormal(3, 2, p)), False
    yield "per million", 1e6 * counts / counts.sum(axis=1, keepdims=True), False
    yield "logarithms", np.log2(counts + 1), False
    for ploidy in (1, 2, 4, 12):
        yield f"ploidy {ploidy}", rng.binomial(ploidy, frequencies), False
    for top in (5, 10, 100):
        yield (
            f"ratings to {top}",
            (top * (0.5 + 0.2 * (person + rng.normal(size=(n, p))))).round().clip(0, top),
            False,
        )
    copies = rng.choice([2, 4], (n, 1)) + rng.choice([-1, 0, 0, 0, 1], (n, p))
    yield "copy numbers", copies + (rng.random((n, p)) < 0.002) * rng.integers(40, size=(n, p)), False
    glow = (40 + rng.lognormal(4, 1.8, p)) * rng.lognormal(0, 0.2, (n, p))
    yield "intensities", (depth[:, None] * glow).round(), False
    yield "clipped intensities", (depth[:, None] * (glow - 70)).round().clip(0), False
    yield "whole logarithms", np.log2(counts + 1).round(), False
    yield "differences of intensities", (depth[:, None] * (glow - 70)).round(), False


def test_only_counts_of_unequal_depth_are_taken_for_raw_counts():
    cases = list(kinds(np.random.default_rng(3)))
    found = {name: are_raw_counts(as_matrix(X), np.arange(80), np.arange(300)) for name, X, _ in cases}
    assert found == {name: expected for name, _, expected in cases}


def test_depth_is_no_effect(study, fitted):
    X, y = study
    raw = ECAPRegressor(normalise="none", errors="normal", random_state=0).fit(X, y)
    assert (raw.result_.features["p_value"][1:] < 0.05).mean() > 0.5
    assert fitted.selected_.tolist() == [0] and fitted.coef_[0] == pytest.approx(2, abs=0.25)
    assert fitted.result_.features["p_value"][1:].median() > 0.3
    assert "taken as raw counts" in fitted.result_.notices[0]
    assert any("log2 counts per million" in notice for notice in score_table(fitted.result_)[1])
    assert screen(X, y, 2)["correlation"].abs().round(1).tolist()[1] <= 0.3


def test_a_list_of_candidates_or_a_window_keeps_the_whole_library(study, fitted):
    X, y = study
    expected = fitted.result_.features["correlation"][:3]
    kept = ECAPRegressor(random_state=0).fit(X, y, keep_features=["g0", "g1", "g2"])
    np.testing.assert_allclose(kept.result_.features["correlation"][:3], expected)
    places = pd.DataFrame({"chromosome": 1, "position": 1 + np.arange(200)}, X.columns)
    found = scan(
        X,
        pd.DataFrame({"g1": y}),
        window=1,
        positions=places,
        variant_positions=places,
        background="none",
        random_state=0,
    )
    assert found.probabilities()["marginal_coef"][0] == pytest.approx(2, abs=0.25)
    assert "taken as raw counts" in " ".join(found.notices)


def test_new_samples_are_normalised_as_the_training_ones(study, fitted, tmp_path):
    X, _ = study
    fitted.result_.save(tmp_path)
    result, expected = load_result(tmp_path), fitted.result_.samples["fitted"]
    np.testing.assert_allclose(result.predict(X)["prediction"], expected, atol=1e-6)
    np.testing.assert_allclose(result.predict(X[:1])["prediction"], expected[:1], atol=1e-6)
    for other in (5 * X, X.iloc[:, :60]):
        assert np.sqrt(np.mean((result.predict(other)["prediction"] - expected) ** 2)) < 0.1 * expected.std()
    with pytest.raises(EcapError, match="only 3 features from which to tell"):
        result.predict(X.iloc[:, :3])
    with pytest.raises(EcapError, match="negative values"):
        result.predict(np.log(X + 0.5))
    assert "few values of X are whole" in result.predict(np.log1p(X)).attrs["warnings"][0]


def test_cross_validation_does_not_predict_from_depth(study):
    found = cross_validate(*study, folds=3, random_state=0)
    assert found.error == pytest.approx(1.5**2, rel=0.3) and "taken as raw counts" in found.notices[0]


def test_negative_values_are_no_counts(study):
    X, y = study
    with pytest.raises(EcapError, match="negative values in 'score'"):
        ECAPRegressor(normalise="log-cpm").fit(X.assign(score=y - y.mean()), y)


def test_a_region_is_normalised_by_the_whole_library_and_predicts_from_it(study, tmp_path, monkeypatch):
    X, y = study
    monkeypatch.chdir(tmp_path)
    X.rename(index="s{}".format).to_csv("X.csv")
    pd.DataFrame({"y": y}).rename(index="s{}".format).to_csv("y.csv")
    places = pd.DataFrame({"variant": X.columns, "chromosome": 1, "position": np.arange(200, 0, -1)})
    places.to_csv("v.csv", index=False)
    line = "fit X.csv --y y.csv --response y --variant-positions v.csv --region 1:198-200 --out fit"
    ecap(*f"{line} --features-in columns --background none --seed 0 --workers 1".split())
    result = load_result("fit")
    assert result.selected == ["g0"] and result.features["coef"][0] == pytest.approx(2, abs=0.25)
    np.testing.assert_allclose(result.predict(X)["prediction"], result.samples["fitted"], atol=1e-4)
