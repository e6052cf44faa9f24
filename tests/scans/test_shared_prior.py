import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from ecap_dask import ECAPRegressor, scan
from ecap_dask.model.g_prior import VALUES
from ecap_dask.scans import shared_prior

DEFAULT = np.array([1, 1, 1, 1, 1, 0.5, 0.25, 0.25]) / 6
SIZES = np.append(0.5 ** np.arange(1, 4) / 0.875, np.zeros(18))


def exact_tables(rng, count, sizes, weights):
    """Of traits with two z-scores, of which the first 0, 1 or 2 have an effect."""
    for size, g in zip(rng.choice(3, count, p=sizes), rng.choice(VALUES[:8], count, p=weights), strict=True):
        z = rng.normal(0, np.sqrt(1 + g * (np.arange(2) < size)))
        logs = np.cumsum(
            norm.logpdf(z[:, None], 0, np.sqrt(1 + VALUES[:8])) - norm.logpdf(z)[:, None], axis=0
        )
        posterior = np.zeros((21, 8))
        posterior[:3] = (
            np.exp(np.vstack([np.zeros(8), logs]) - max(logs.max(), 0)) * DEFAULT * SIZES[:3, None]
        )
        yield np.column_stack([SIZES, posterior / posterior.sum()])


def test_the_true_prior_is_recovered_and_the_default_is_kept():
    rng, names = np.random.default_rng(0), ["g_prior", "c"]
    weights, sizes = np.array([0, 0, 0.2, 0.8, 0, 0, 0, 0]), SIZES[:3] / [1, 4, 4 * 0.7]
    learnt = shared_prior.learn(exact_tables(rng, 4000, sizes / sizes.sum(), weights), names, True)
    np.testing.assert_allclose(learnt["c"], [4, 0.7], rtol=0.25)
    np.testing.assert_allclose(learnt["g_prior"], weights, atol=0.12)
    kept = [shared_prior.learn(exact_tables(rng, 100, SIZES[:3], DEFAULT), names, True) for _ in range(20)]
    assert sum(map(bool, kept)) <= 4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_scan_learns_records_and_leaves_given_settings_alone():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 40))).add_prefix("x")
    traits = pd.DataFrame(rng.normal(size=(200, 24)) + 5 * X.to_numpy()[:, :24]).add_prefix("t")
    found = scan(X, traits, random_state=0)
    assert (
        sorted(found.learnt) == ["c", "g_prior"] and "--g-prior" in (found.folder / "report.html").read_text()
    )
    assert np.argmax(found.settings.g_prior) == 5  # z² is 200 × 5², and 1 + g is 5,120 there
    assert found.settings.c[0] < 1 < found.settings.c[1]

    learnt, seed = (
        {name: getattr(found.settings, name) for name in found.learnt},
        int(found.traits["seed"][3]),
    )
    alone = ECAPRegressor(random_state=seed, **learnt).fit(X, traits["t3"])
    np.testing.assert_allclose(alone.inclusion_probabilities_, found.probabilities("t3")["pip"], atol=1e-9)
    given = scan(X, traits, c=2, random_state=0)
    assert given.learnt == ["g_prior"] and given.settings.c == 2
