"""The covariates' coefficients and intervals, against generalised least squares."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecap_dask import ECAPRegressor
from tests.results.cases import fitted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("errors", ["plain", "weights", "kinship"])
def test_beside_a_sure_feature_they_are_those_of_generalised_least_squares(errors):
    rng, n = np.random.default_rng(0), 90
    family, covariates = np.arange(n) // 6, rng.normal(size=(n, 2)) * [1e-3, 50] + [0, 2000]
    covariates[:, 1] += 100 * rng.normal(size=15)[family]
    X = rng.normal(size=(n, 1)) + 1e3 * covariates[:, :1]
    y = 9 * X[:, 0] + covariates @ [500, 0.01] + rng.normal(size=n)
    K, weights = 1.0 * (family[:, None] == family), rng.uniform(0.3, 3, n)
    forced = np.column_stack([np.ones(n), covariates])
    scaled = K * (n - 3) / np.trace(K - forced @ np.linalg.lstsq(forced, K)[0])
    V, given, settings = {
        "plain": (np.eye(n), {}, {}),
        "weights": (np.diag(1 / weights), {"weights": weights}, {}),
        "kinship": (0.4 * scaled + 0.6 * np.eye(n), {"kinship": K}, {"background": 0.4}),
    }[errors]
    root = np.linalg.inv(np.linalg.cholesky(V))
    design = root @ np.column_stack([forced, X])
    coef, rss, *_ = np.linalg.lstsq(design, root @ y)
    errors = np.sqrt(rss[0] / (n - 4) * np.linalg.inv(design.T @ design).diagonal())[1:3]
    result = ECAPRegressor(random_state=0, n_chains=2, **settings).fit(X, y, covariates, **given).result_
    table = result.covariate_table()
    assert dict(zip(table["covariate"], table["coef"], strict=True)) == result.covariate_coef
    for end, sign in (("lower", -1), ("upper", 1)):
        assert (
            np.abs(table[end] - coef[1:3] - sign * stats.t.ppf(0.975, n - 4) * errors) < 0.05 * errors
        ).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.03)


def test_a_covariate_whose_effect_cannot_be_told_gets_no_interval():
    X, age, y = (
        np.random.default_rng(seed).normal(size=shape) for seed, shape in enumerate([(40, 3), 40, 40])
    )
    covariates = pd.DataFrame({"years": age, "months": 12 * age, "site": 1.0, "weight": X[:, 0] ** 2})
    table = ECAPRegressor(random_state=0, n_chains=2).fit(X, y, covariates).result_.covariate_table()
    assert table["lower"].notna().tolist() == [False, False, False, True]


def test_the_folder_and_the_report_hold_them(tmp_path):
    fitted().save(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/covariate_effects.tsv", sep="\t")
    assert table["covariate"].tolist() == ["sex[M]"] and 2.7 < table["lower"][0] < table["upper"][0] < 3.3
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    pd.testing.assert_frame_equal(pd.DataFrame(summary["covariate_effects"]), table)
    assert 'id="covariate-table"' in (tmp_path / "out/report.html").read_text()
