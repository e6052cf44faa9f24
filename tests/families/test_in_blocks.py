"""Survival times and counts in blocks, and with a few events among rare variants."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import genotypes
from ecap_dask import ECAPCountRegressor, EcapError, ECAPSurvival
from tests.support.outcomes import counts, times

CAUSAL = np.arange(10, 600, 60)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "count"])
@pytest.mark.parametrize("effect", [0.0, 0.3])
def test_blocks_find_the_signals_at_their_size(family, effect):
    rng = np.random.default_rng(0)
    X, known = genotypes(rng, 1500, 600), rng.normal(size=(1500, 2))
    linear = effect * ((X - X.mean(axis=0)) / X.std(axis=0))[:, CAUSAL].sum(axis=1) + 0.5 * known[:, 0]
    if family == "cox":
        fit, y, own = ECAPSurvival, times(rng, linear), {"strata": rng.integers(3, size=1500)}
    else:
        fit, y, own = ECAPCountRegressor, counts(rng, 1 + linear + known[:, 1]), {"offset": known[:, 1]}
    found = fit(blocks="always", random_state=0).fit(X, y, known[:, :1], **own)
    result, true = found.result_, [np.isin(CAUSAL, members).any() for members in found.credible_sets_]
    assert result.blocks and sum(true) >= 9 * bool(effect) and len(true) - sum(true) <= bool(effect)
    assert result.covariate_coef["covariate0"] == pytest.approx(0.5, abs=0.12)
    predicted = result.predict(X, known[:, :1], **own)["prediction"]
    np.testing.assert_allclose(predicted, result.samples["fitted"], rtol=1e-3, atol=1e-3)
    if effect:
        sizes = (result.features["coef_if_included"] * X.std(axis=0))[CAUSAL]
        assert sizes.mean() == pytest.approx(effect, rel=0.12)
        assert family == "cox" or result.dispersion == pytest.approx(0.25, rel=0.3)


def test_variants_that_share_one_unlikely_event_get_no_credit_for_it():
    """Nine events fall among the carriers of one variant. Ten other variants share the tenth."""
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((400, 300)) < 0.02)
    X[:, 0], X[399, 1:11] = np.arange(400) < 12, 1
    y = times(rng, np.zeros(400)).assign(time=np.arange(400.0), event=1 * (np.arange(400) < 9))
    y.loc[399] = 9.5, 1
    found = ECAPSurvival(random_state=0).fit(X, y).inclusion_probabilities_
    assert found.argmax() == 0 and found[1:11].max() < 0.1


def ten_events(seed):
    """Each is singled out by the difference of two variants, neither of which has any effect."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((400, 200)) < 0.04)
    X[:10, :20] = 0
    X[:, 10:20] = X[:, :10] + np.eye(400, 10)
    return X, pd.DataFrame({"time": rng.uniform(size=400), "event": 1 * (np.arange(400) < 10)})


@pytest.mark.parametrize("seed", range(3))
def test_differences_of_variants_that_single_out_the_events_are_no_signals(seed):
    found = ECAPSurvival(random_state=0).fit(*ten_events(seed))
    assert not found.credible_sets_ and found.result_.features["pip"].max() < 0.5


def test_blocks_refuse_ten_events():
    with pytest.raises(EcapError, match="Leave out --blocks"):
        ECAPSurvival(blocks="always").fit(*ten_events(0))
