import numpy as np
import pytest
from sklearn.linear_model import lars_path

from ecap_dask.model.gaussian.adaptive_lasso import estimate_plug_ins, lasso_knots
from tests import reference


def unit_data(seed, **options):
    Z, r, dof = reference.standardised(*reference.correlated_data(seed, **options))
    return Z, r / np.linalg.norm(r), dof


@pytest.mark.parametrize("seed", range(5))
def test_the_path_is_scikit_learns(seed):
    Z, r, _ = unit_data(seed, p=80, rho=0.9)
    knots = list(lasso_knots(Z.T @ r, lambda j: Z.T @ Z[:, j], 20))
    expected = lars_path(Z, r, method="lasso")[2].T
    assert len(knots) > 20
    for knot, coef in zip(knots, expected, strict=False):
        np.testing.assert_allclose(Z[:, knot.features] @ knot.coef, Z @ coef, atol=1e-8)
        assert knot.rss == pytest.approx(((r - Z @ coef) ** 2).sum())


@pytest.mark.parametrize("seed", range(5))
def test_the_estimates_follow_the_papers_formulas(seed):
    Z, r, dof = unit_data(seed, n=80, p=12)

    def by_bic(design):
        path = lars_path(design, r, method="lasso")[2].T
        return min(
            path, key=lambda b: dof * np.log(((r - design @ b) ** 2).sum()) + np.log(dof) * (b != 0).sum()
        )

    weights = np.abs(by_bic(Z))
    chosen = Z[:, weights > 0][:, by_bic((Z * weights)[:, weights > 0]) != 0]
    coef, (rss,), *_ = np.linalg.lstsq(chosen, r, rcond=None)
    sigma2 = rss / (dof - len(coef))
    noise = sigma2 * np.trace(np.linalg.inv(chosen.T @ chosen))
    found = estimate_plug_ins(Z.T @ r, lambda j: Z.T @ Z[:, j], dof, 12)
    assert found[:2] == pytest.approx((sigma2, max(1 - 2 * noise / (coef @ coef + noise), 0)))
