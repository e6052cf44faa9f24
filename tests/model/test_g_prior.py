import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from ecap_dask import EcapError, ECAPRegressor
from ecap_dask.model.columns import pad_rows
from ecap_dask.model.g_prior import GPrior
from ecap_dask.model.gaussian.score import Gaussian
from ecap_dask.model.prior import ESTIMATE, ModelPrior, Prior
from ecap_dask.model.score import marginals
from tests import reference


@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 14),
    rho=st.sampled_from([0.0, 0.6, 0.999]),
    lam=st.floats(-2, 2),
    effect=st.sampled_from([0.0, 1.0, 30.0, 1e4]),
)
def test_the_average_over_g_is_the_whole_sum_however_large_the_effect(seed, size, rho, lam, effect):
    X, y = reference.correlated_data(seed, p=14, rho=rho, coef=(effect,))
    (Z, r, dof), model = reference.standardised(X, y), np.arange(size)
    r /= np.linalg.norm(r)
    likelihood = Gaussian(0.0, 0.999, GPrior.weighted(), ESTIMATE, float(dof))
    prior = Prior(likelihood, np.array([lam]), np.zeros(1), ModelPrior.uniform(14, np.zeros(14), False))
    found = marginals(pad_rows(Z.T), r @ Z, model[None], prior)
    expected = reference.over_g(reference.marginal_against_g(Z, r, dof, model, lam, 0.0, None))
    assert found.log_joint[0, 0] == pytest.approx(expected, abs=1e-3)


def test_given_weights_and_costs_are_those_of_the_posterior():
    X, y = reference.correlated_data(1, p=6)
    (Z, r, dof), models = reference.standardised(X, y), reference.all_models(6, 6)
    weights = np.append([5, 1], 0.5 ** np.arange(1, 27)) / 7
    scores = [
        logsumexp(reference.marginal_against_g(Z, r, dof, m, -1, 0, None)(reference.G_VALUES), b=weights)
        + reference.log_prior(Z, m, 0, a=0)
        - np.log([4, 2, 2, 2, 2, 2][: len(m)]).sum()
        for m in models
    ]
    fit = ECAPRegressor(g_prior=(5, 1), a=0, c=(4, 2), lam=-1, eta=0, errors="normal", random_state=0).fit(
        X, y
    )
    expected = reference.inclusion_probabilities(models, scores, 6)
    np.testing.assert_allclose(fit.inclusion_probabilities_, expected, atol=1e-5)


@pytest.mark.parametrize(
    "wrong", [{"g_prior": ()}, {"g_prior": (1, 0)}, {"g_prior": (1,), "g": 2}, {"c": "2"}]
)
def test_bad_weights_are_refused(wrong):
    with pytest.raises(EcapError, match=next(iter(wrong))):
        ECAPRegressor(**wrong).fit(*reference.correlated_data(1))
