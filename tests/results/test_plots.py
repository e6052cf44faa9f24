import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from ecap_dask import plots
from tests.results.cases import MATHTEXT, fitted, on_a_genome, validated

OF_A_FIT = [
    name for name in plots.__all__ if name not in ("cross_validation", "risk_groups", "expected_events")
]


def drawn(name, outcome):
    ax = Figure().subplots()
    assert getattr(plots, name)(outcome, ax) is ax
    return ax


def points(ax):
    return np.vstack([found.get_offsets() for found in ax.collections if isinstance(found, PathCollection)])


@pytest.mark.slow
@pytest.mark.parametrize("case", [{}, {"response": "noise"}, {"lam": 0.5, "n_chains": 1}])
def test_every_plot_draws_on_the_given_axis(case):
    figure = Figure()
    for name, ax in zip(OF_A_FIT, figure.subplots(1, len(OF_A_FIT)).flat, strict=True):
        assert getattr(plots, name)(fitted(**case), ax=ax) is ax
        assert ax.get_title("left")
    figure.savefig(io.BytesIO(), format="svg")  # mathtext would fail here, on the name that is not valid
    if not case:
        assert MATHTEXT in [text.get_text() for text in figure.findobj(Text)]


def test_a_plot_makes_its_own_figure():
    pyplot.switch_backend("agg")
    ax = plots.cross_validation(validated())
    pyplot.close(ax.figure)
    np.testing.assert_array_equal(points(ax), validated().predictions[["predicted", "observed"]])


def test_the_points_are_the_results():
    result = fitted()
    shown = {tuple(point) for point in points(drawn("inclusion", result))}
    assert set(result.features["pip"][result.features["pip"] > 0.01].items()) <= shown
    np.testing.assert_array_equal(points(drawn("residuals", result)), result.samples[["fitted", "residual"]])
    assert set(result.feature_table(0.5)["coef_average"]) <= set(points(drawn("coefficients", result))[:, 0])
    assert points(drawn("lambda_curve", result))[0, 0] == result.lam


def test_chromosomes_come_in_their_natural_order():
    result = on_a_genome(fitted(), 5000)
    ax = drawn("inclusion", result)
    assert [label.get_text() for label in ax.get_xticklabels()] == [str(k) for k in range(1, 23)]
    # Feature 55 is on chromosome 12.
    shown = points(ax)
    places = shown[shown[:, 1] == result.features["pip"][55], 0]
    assert 11 in [np.abs(ax.get_xticks() - place).argmin() for place in places]
