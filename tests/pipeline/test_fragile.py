import json

import numpy as np
import pandas as pd
import pytest

from ecap_dask import ECAPRegressor, load_result
from ecap_dask.cli.display import show_outcome
from ecap_dask.pipeline import remarks as pipeline
from ecap_dask.pipeline.fragile import fragile_among

N, P = 100, 20_000


def judged(y, *features):
    found = fragile_among(y, np.full((1, len(y)), len(y) ** -0.5), [x[None] for x in features], P)
    return {verdict.claim: set(verdict.samples.tolist()) for verdict in found}


def carried_by(samples, n=N):
    return np.isin(np.arange(n), samples).astype(float)


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("carriers", [[5], [5, 40], [5, 40, 77, 78]])
def test_a_variant_with_one_or_two_carriers_is_fragile_and_one_with_four_is_not(rng, carriers):
    common, rare = rng.normal(size=N), carried_by(carriers)
    expected = {1: set(carriers)} if len(carriers) <= 2 else {}
    assert judged(2 * common + 7 * rare + rng.normal(size=N), common, rare) == expected


def test_a_true_feature_with_an_outlying_value_of_its_own_is_solid(rng):
    x = rng.normal(size=N)
    x[3] = 15
    assert judged(x + rng.normal(size=N), x) == {}
    assert judged(np.where(np.arange(N) == 3, 15, 0) + rng.normal(size=N), x) == {0: {3}}


def test_a_weak_claim_that_all_samples_support_is_solid(rng):
    x = rng.normal(size=N)
    assert judged(0.5 * x + rng.normal(size=N), x) == {}


@pytest.mark.filterwarnings("ignore:Fragile")
def test_outliers_are_judged_beside_covariates_and_by_their_weights(rng):
    age, rare, noise = rng.normal(size=N), carried_by([9]), rng.normal(size=N)
    model, X = ECAPRegressor(errors="normal", n_chains=2, random_state=0), np.c_[rare, rng.normal(size=N)]
    assert model.fit(X, 50 * age + 9 * rare + noise, age[:, None]).result_.fragile[0].samples == ["9"]
    # An ordinary value, from a sample that claims to be very precise.
    model.fit(X, np.where(rare, 1.5, noise), weights=np.where(rare, 200.0, 1.0))
    assert model.result_.fragile[0].samples == ["9"]


def test_the_mark_reaches_every_output_and_changes_no_probability(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(N, 30)), index=[f"s{i}" for i in range(N)]).add_prefix("g")
    X["g7"] = carried_by([12])
    y = 2 * X["g3"] + 12 * X["g7"] + rng.normal(size=N)
    model = ECAPRegressor(errors="normal", random_state=0, n_chains=8)
    with pytest.warns(UserWarning, match=r"Fragile: the evidence for g7 .*'s12'.*--drop-samples s12"):
        result = model.fit(X, y).result_
    (claim,) = result.fragile
    assert result.selected == ["g3", "g7"] and (claim.features, claim.samples) == (["g7"], ["s12"])
    assert result.credible_sets[claim.credible_set].features.tolist() == claim.indices == [7]
    assert np.flatnonzero(result.features["fragile"]).tolist() == [7]

    result.save(tmp_path)
    assert load_result(tmp_path).fragile == result.fragile
    assert json.loads((tmp_path / "summary.json").read_text())["fragile"][0]["samples"] == ["s12"]
    assert "fragile: s12" in (tmp_path / "report.html").read_text()
    show_outcome(result)
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if "yes" in line}
    assert "fragile: s12" in rows["g7"] and "fragile" not in rows["g3"]

    monkeypatch.setattr(pipeline, "fragile_claims", lambda *_: [])
    unmarked = model.fit(X, y).result_
    pd.testing.assert_frame_equal(unmarked.features, result.features.assign(fragile=False))
