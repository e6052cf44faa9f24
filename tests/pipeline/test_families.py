"""What siblings share of their environment is no heritability, in one model or in blocks."""

import numpy as np
import pytest

from benchmarks import mosaics
from ecap_dask import ECAPRegressor
from ecap_dask.data.matrix.arrays import ArrayMatrix
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.background.repeats import PLAINLY_KIN, SAME_FAMILY, groups_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N, STRANGERS = 1600, 800


@pytest.fixture(scope="module")
def siblings():
    return np.hstack([*mosaics.regions(N + STRANGERS, 2400, True, np.random.default_rng(0), None, 40)])


@pytest.mark.parametrize("blocks", ["none", "always"])
def test_a_shared_environment_is_not_inherited(siblings, blocks):
    rng = np.random.default_rng(1)
    y = rng.normal(size=len(siblings)) + 0.8 * rng.normal(size=len(siblings) // 4).repeat(4)
    model = ECAPRegressor(blocks=blocks, random_state=0).fit(siblings[:N], y[:N])
    assert model.result_.heritability["estimate"] < 0.1
    assert model.result_.groups["share"] == pytest.approx(0.64 / 1.64, abs=0.1)
    assert (
        np.square(model.predict(siblings[N:]) - y[N:]).mean() < 1.02 * np.square(y[:N].mean() - y[N:]).mean()
    )
    assert not model.credible_sets_


@pytest.mark.parametrize("blocks", ["none", "always"])
def test_siblings_who_share_only_genes_keep_their_heritability(siblings, blocks):
    y = mosaics.trait(siblings[:N], 0, 0, 0.5, np.random.default_rng(2)).y
    result = ECAPRegressor(blocks=blocks, random_state=0).fit(siblings[:N], y).result_
    assert result.groups is None
    assert result.heritability["estimate"] == pytest.approx(0.5, abs=0.12)


def test_workers_find_the_families_that_one_process_does(siblings):
    asked = (
        ArrayMatrix(siblings, "X"),
        np.arange(len(siblings)),
        np.arange(siblings.shape[1]),
        -1,
        SAME_FAMILY,
        PLAINLY_KIN,
    )
    labels = groups_in(*asked, runner=Runner(threads=2))
    np.testing.assert_array_equal(labels, groups_in(*asked))
    assert (labels[::4] == labels[1::4]).mean() > 0.9
    assert (labels[3:-1:4] != labels[4::4]).all()
