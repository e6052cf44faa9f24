"""Repeated samples and families, as a variance component of their own."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from ecap_dask import ECAPClassifier, EcapError, ECAPRegressor, cross_validate, load_result, scan
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.model.noise import NoiseCovariance
from ecap_dask.pipeline.background.repeats import groups_in
from tests.support.commands import ecap
from tests.support.relatives import polygenic, sibships

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"n_chains": 4, "random_state": 0, "eta": 0.0}


def biopsies(rng, patients=30, each=4, p=200, alike=0.65):
    patient = rng.permutation(patients * each) // each
    own = rng.normal(size=(len(patient), p))
    return np.sqrt(alike) * rng.normal(size=(patients, p))[patient] + np.sqrt(1 - alike) * own, patient


def reml(y, design, parts):
    """The variances of these covariance matrices, from dense ones."""
    free = np.linalg.svd(design)[0][:, design.shape[1] :]
    parts, y = [free.T @ part @ free for part in parts], free.T @ y

    def deviance(logs):
        V = np.tensordot(np.exp(logs), parts, 1)
        return np.linalg.slogdet(V)[1] + y @ np.linalg.solve(V, y)

    return np.exp(optimize.minimize(deviance, np.full(len(parts), -1.0), options={"gtol": 1e-2}).x)


def test_the_noise_is_whitened_as_its_dense_matrix_would_be():
    rng = np.random.default_rng(0)
    groups, weights, sizes = rng.integers(5, size=30), rng.uniform(0.5, 3, 30), rng.uniform(0.5, 2, 30)
    noise = NoiseCovariance(np.sqrt(weights), 1.0, groups, 0.7, sizes)
    C = np.outer(sizes, sizes) * (0.7 * (groups[:, None] == groups) + 0.3 * np.diag(1 / weights))
    A = noise.whiten(np.eye(30)).T
    np.testing.assert_allclose(A @ C @ A.T, np.eye(30), atol=1e-12)
    np.testing.assert_allclose([noise.transposed(np.eye(30)), noise.times(np.eye(30))], [A, C], atol=1e-12)
    np.testing.assert_allclose(noise.colour(A.T), np.eye(30), atol=1e-12)
    np.testing.assert_allclose(noise.diagonal, C.diagonal())


def test_tests_and_intervals_are_those_of_a_random_intercept():
    rng = np.random.default_rng(1)
    (X, patient), age = biopsies(rng, 60, p=10), rng.normal(size=(240, 1))
    y = X[:, 2] + age[:, 0] + 1.5 * rng.normal(size=60)[patient] + rng.normal(size=240)
    result = ECAPRegressor(**QUICK).fit(X, y, age, groups=patient).result_
    same, design = 1.0 * (patient[:, None] == patient), np.c_[X[:, 2], age, np.ones(240)]
    shared, own = reml(y, design, [same, np.eye(240)])
    assert result.groups == {"count": 60, "share": pytest.approx(shared / (shared + own), abs=0.025)}
    inverse = np.linalg.inv(result.groups["share"] * same + (1 - result.groups["share"]) * np.eye(240))
    spread = np.linalg.inv(design.T @ inverse @ design)
    coef = spread @ design.T @ inverse @ y
    sigma2, row = (y - design @ coef) @ inverse @ (y - design @ coef) / 237, result.features.iloc[2]
    assert [row.marginal_coef, row.marginal_se] == pytest.approx([coef[0], np.sqrt(sigma2 * spread[0, 0])])
    new = result.predict(X[:1], age[:1])
    assert (new.upper - new.lower).item() == pytest.approx(
        2 * stats.t.ppf(0.975, 237) * sigma2**0.5, rel=0.04
    )


@pytest.mark.parametrize("memory", ["1GB", "6MB"], ids=["exact", "low rank"])
def test_groups_and_a_kinship_share_the_variance_as_two_component_reml_has_it(memory):
    rng = np.random.default_rng(2)
    people, _ = sibships(rng, 20, 8, 400)
    person = np.arange(320) // 2
    X = people[person]
    y = polygenic(rng, people, 0.7)[person] + 0.6 * rng.normal(size=320)
    Z = stats.zscore(X)
    parts = [Z @ Z.T / 400, 1.0 * (person[:, None] == person), np.eye(320)]
    inherited, shared, own = reml(y, np.ones((320, 1)), parts)
    result = ECAPRegressor(memory=memory, **QUICK).fit(X, y, groups=person).result_
    assert result.heritability["estimate"] == pytest.approx(inherited / (inherited + shared + own), abs=0.12)
    assert result.groups["share"] == pytest.approx(shared / (shared + own), abs=0.15)


@pytest.mark.parametrize("estimator", [ECAPRegressor, ECAPClassifier])
@pytest.mark.parametrize("noise", [0.0, 0.05, 0.6], ids=["constant", "nearly constant", "varying"])
@pytest.mark.parametrize("is_given", [True, False])
def test_biopsies_give_no_false_sets(estimator, noise, is_given):
    false = 0
    for seed in range(2):
        rng = np.random.default_rng(seed)
        X, patient = biopsies(rng)
        y = rng.normal(size=30)[patient] + noise * rng.normal(size=120)
        y = y > 0 if estimator is ECAPClassifier else y
        result = estimator(**QUICK).fit(X, y, groups=patient if is_given else None).result_
        assert (result.features["p_value"] < 0.05).mean() < 0.11 and len(result.samples) == 120
        false += len(result.credible_sets)
    assert false == 0


def test_a_patients_outcome_is_fitted_to_the_means_of_the_biopsies(tmp_path):
    rng = np.random.default_rng(3)
    X, patient = biopsies(rng, 50, p=60)
    means = pd.DataFrame(X).groupby(patient).mean().to_numpy()
    y, kinship = 2 * means[:, 5] + rng.normal(size=50), np.kron(np.eye(10), np.ones((5, 5))) + np.eye(50)
    related = kinship[np.ix_(patient, patient)]
    given = ECAPRegressor(**QUICK).fit(X, y[patient], groups=patient, kinship=related)
    averaged = ECAPRegressor(**QUICK).fit(means, y, kinship=kinship)
    assert list(given.selected_) == [5] and given.result_.groups == {"count": 50, "share": 1.0}
    np.testing.assert_allclose(
        given.result_.features["p_value"], averaged.result_.features["p_value"], rtol=1e-5
    )
    given.result_.save(tmp_path)
    found = load_result(tmp_path).predict(X, kinship=related)
    np.testing.assert_allclose(found["prediction"], averaged.predict(X, kinship=kinship[patient]), atol=0.1)
    assert found["lower"].lt(y[patient]).mul(found["upper"].gt(y[patient])).mean() > 0.9
    with pytest.raises(EcapError, match=r"3 groups.*each group counts as one sample.*Too few"):
        ECAPRegressor(**QUICK).fit(X, y[patient % 3], groups=patient % 3)


def test_many_samples_need_no_matrix_of_them_and_features_may_vary_only_between_groups():
    rng, litter = np.random.default_rng(4), np.arange(20_000) // 40
    X = rng.normal(size=(500, 30))[litter]
    y = 0.4 * X[:, 3] + rng.normal(size=500)[litter] + rng.normal(size=20_000)
    result = ECAPRegressor(**QUICK).fit(X, y, groups=litter).result_
    assert result.selected == ["x3"] and result.groups["share"] == pytest.approx(0.5, abs=0.06)
    assert result.features["marginal_se"][3] == pytest.approx(500**-0.5, rel=0.15)


def test_repeats_are_found_and_subtypes_and_strangers_are_not():
    rng, rows, columns = np.random.default_rng(5), np.arange(120), np.arange(200)
    X, patient = biopsies(rng, alike=0.5)
    assert pd.crosstab(groups_in(as_matrix(X), rows, columns), patient).eq(4).sum().sum() == 30
    for others in (biopsies(rng, 4, 30)[0], rng.normal(size=(120, 200)), rng.binomial(2, 0.3, (120, 200))):
        assert groups_in(as_matrix(others), rows, columns) is None


def test_cross_validation_warns_of_biopsies_and_fits_each_split_with_their_groups():
    rng = np.random.default_rng(6)
    X, patient = biopsies(rng)
    y = rng.normal(size=30)[patient] + 0.3 * rng.normal(size=120)
    assert "near-copies" in cross_validate(X, y, folds=2, **QUICK).warnings[0]
    grouped = cross_validate(X, y, groups=patient, folds=2, background="none", **QUICK)
    assert grouped.size == 0 and not grouped.warnings


def test_the_command_line_takes_groups_in_a_fit_a_batch_and_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(7)
    X, patient = biopsies(rng, p=15)
    y = X[:, 1] + rng.normal(size=30)[patient] + rng.normal(size=120)
    ids = pd.Index([f"s{i}" for i in range(120)], name="id")
    pd.DataFrame(X, ids).add_prefix("g").to_csv("X.csv")
    pd.DataFrame({"t": y, "patient": [f"p{k}" for k in patient], "site": patient % 2}, ids).to_csv("y.csv")
    data = ["X.csv", "--y", "y.csv", "--response", "t", "--seed", 0, "--chains", 4, "--groups", "patient"]
    assert "30 groups" in ecap("fit", *data, "--out", "fit")
    ecap("batch", "plan", *data, "--parts", 1, "--out", "batch")
    ecap("batch", "run", "batch", "--part", 0)
    ecap("batch", "merge", "batch")
    ecap("scan", *data, "--out", "scan")
    summaries = [json.loads((tmp_path / name / "summary.json").read_text()) for name in ("fit", "batch")]
    assert summaries[0]["groups"] == summaries[1]["groups"] and summaries[0]["groups"]["share"] > 0.2
    assert "30 groups had a random effect" in (tmp_path / "fit/report.html").read_text()
    assert "30 groups" in pd.read_csv("scan/traits.tsv", sep="\t")["notices"][0]
    assert "30 groups" in scan(X, y, groups=patient, **QUICK).traits["notices"][0]
