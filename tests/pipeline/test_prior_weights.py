"""Prior weights, given and learnt."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

from ecap_dask import EcapError, ECAPRegressor, load_result, load_scan, scan
from ecap_dask.data.variants.weights import GivenWeights
from ecap_dask.model.prior import log_counts
from tests import reference
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def linked(rng, n, p):
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] += 2 * X[:, j - 1] / X[:, j - 1].std() * (j % 4 > 0)
    return X


def test_counts_are_the_elementary_symmetric_polynomials():
    weights = np.array([1e-20, 1e-20, 3.0, 0.5, 40.0, 1e-3])
    expected = [sum(map(np.prod, itertools.combinations(weights, size))) for size in range(7)]
    np.testing.assert_allclose(log_counts(6, 6, weights), np.log(expected), atol=1e-10)


@pytest.mark.parametrize(("eta", "p", "tolerance"), [(0.0, 9, 1e-4), (3.0, 9, 0.03), (0.0, 48, 0.05)])
def test_probabilities_are_those_of_enumeration(eta, p, tolerance):
    """The first two columns are identical, with unequal weights. 48 columns are too many to be enumerated."""
    rng = np.random.default_rng(p)
    X, weights = linked(rng, 50, p), np.exp(1.5 * rng.normal(size=p))
    X[:, 1] = X[:, 0]
    y = 0.6 * X[:, 0] + 0.2 * X[:, 6] + rng.normal(size=50)
    Z, r = ((v - v.mean(axis=0)) / np.linalg.norm(v - v.mean(axis=0), axis=0) for v in (X, y))
    pips, scores, models = np.zeros(p), [0.0], [()]
    for size in (1, 2, 3):
        own = np.array(list(itertools.combinations(range(p), size)))
        grams = (Z.T @ Z)[own[:, :, None], own[:, None]]
        prior = (
            np.log(weights)[own].sum(axis=1)
            - eta / 2 * np.linalg.slogdet((grams + 0.1 * np.eye(size)) / 1.1)[1]
        )
        if eta == 0:
            prior -= logsumexp(prior)
        usable = np.linalg.det(grams) > 1e-9
        prior = prior if eta == 0 else prior - logsumexp(prior[usable])
        fits = reference.log_marginals(Z, r, 49, list(map(tuple, own[usable])), [0.0], g=30.0)[:, 0]
        scores += list(fits + prior[usable] - size * np.log(2))
        models += list(own[usable])
    for model, probability in zip(models, softmax(scores), strict=True):
        pips[list(model)] += probability
    fit = ECAPRegressor(eta=eta, lam=0.0, g=30.0, a=0.0, c=2.0, max_size=3, random_state=0)
    np.testing.assert_allclose(
        fit.fit(X, y, prior_weights=weights).inclusion_probabilities_, pips, atol=tolerance
    )
    assert fit.coef_[0] / fit.coef_[1] == pytest.approx(weights[0] / weights[1], rel=1e-5)


def test_only_ratios_matter_and_zero_excludes():
    rng = np.random.default_rng(0)
    X, weights = linked(rng, 60, 200), rng.uniform(1, 9, 200)
    y = X[:, 5] + rng.normal(size=60)

    def fitted(given, **options):
        return (
            ECAPRegressor(n_chains=4, random_state=0, **options)
            .fit(X, y, prior_weights=given)
            .result_.features
        )

    pd.testing.assert_frame_equal(fitted(np.full(200, 7.0)), fitted(None))
    np.testing.assert_array_equal(fitted(weights)["pip"], fitted(1e-9 * weights)["pip"])
    weights[5] = 0
    for options in ({}, {"memory": "200kB"}):
        table = fitted(weights, **options)
        assert (table["status"][5], table["pip"][5]) == ("excluded", 0) and table["pip"][
            [4, 6, 7]
        ].sum() > 0.9


def test_a_heavy_feature_is_found_out_of_core_and_owes_its_place_to_its_weight():
    rng = np.random.default_rng(1)
    X, y, weights = rng.normal(size=(100, 3000)), rng.normal(size=100), np.ones(3000)
    y += (0.3 - np.polyfit(X[:, 9], y, 1)[0]) * X[:, 9]
    weights[9] = 1e5
    table = (
        ECAPRegressor(memory="1MB", n_chains=8, random_state=0)
        .fit(X, y, prior_weights=weights)
        .result_.features
    )
    assert table["pip"][9] > 0.5 > 0.1 > table["pip_unweighted"][9]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feature,weight\na,1\nb,-2\nc,1\n", "'b' the weight -2"),
        ("feature,weight\na,1\nb,NA\nc,1\n", "'NA' for 'b'"),
        ("a 1\nb 2\nb 3\n", "several rows for 'b'"),
        ("x 1\ny 2\nc 3\n", "no weight for 2 of the 3"),
        ("a 0\nb 0\nc 0\n", "no weight above 0"),
        ("id,u,v\na,1,2\n", "Call the weights"),
        ("a\t1\nb\nc\t1\n", "line 2"),
    ],
)
def test_bad_weights_are_refused(text, message, tmp_path):
    (tmp_path / "w.txt").write_text(text)
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=list("abc"))
    with pytest.raises(EcapError, match=message):
        ECAPRegressor().fit(X, np.arange(20.0), prior_weights=tmp_path / "w.txt")


@pytest.mark.parametrize(
    "text",
    [
        "feature,weight,\na,0.5,\nb,1250,\n",
        "sep=;\nfeature;weight\na;0,5\nb;1250\n",
        "# feature\tother\tweight\na\t7\t0.5\nb\t8\t1250\n",
        "# from a model\na\t0.5\nb\t1,250.0\n",
    ],
)
def test_weights_are_read_as_spreadsheets_save_them(text, tmp_path):
    (tmp_path / "weights.csv").write_text(text)
    read = GivenWeights.read(tmp_path / "weights.csv")
    assert list(read.names) == ["a", "b"] and read.values.tolist() == [0.5, 1250]


def test_the_commands_match_weights_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(2)
    X = pd.DataFrame(rng.normal(size=(40, 4)), columns=list("abcd")).rename(index="s{}".format)
    X.assign(b=X["a"]).to_csv("X.csv")
    (2 * X["a"] + rng.normal(size=40)).rename("y").to_csv("y.csv")
    (tmp_path / "w.tsv").write_text("CHR\tSNP\tSNPVAR\n1\tb\t9e-8\n1\ta\t1e-8\n1\tc\t1e-8\n1\tzz\t1\n")
    data = "X.csv", "--y", "y.csv", "--response", "y", "--prior-weights", "w.tsv", "--seed", 0
    said = ecap("fit", *data, "--out", "fit")
    assert "'d'" in said and "'zz'" in said
    ecap("batch", "plan", *data, "--parts", 1, "--out", "array")
    ecap("batch", "run", "array", "--part", 0)
    ecap("batch", "merge", "array")
    ecap("scan", *data, "--out", "scan")
    for pips in (
        load_result("fit").features,
        load_result("array").features,
        load_scan("scan").probabilities(),
    ):
        assert pips["pip"][:2].tolist() == pytest.approx([0.1, 0.9], abs=1e-3)
    ecap("cv", *data, "--folds", 2, "--out", "fit")
    assert "the prior weights have changed" in ecap("fit", *data[:5], "--out", "fit", fails=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Variants come in fours that are identical. Only an annotation can tell the causal one, the first."""
    rng, folder = np.random.default_rng(3), tmp_path_factory.mktemp("annotations")
    X = np.repeat(rng.binomial(2, 0.3, (100, 120)), 4, axis=1)
    traits = pd.DataFrame(1.5 * X[:, 4::12] + rng.normal(size=(100, 40))).add_prefix("t")
    variants = pd.DataFrame({"chromosome": 1 + np.arange(480) // 240, "position": 1 + np.arange(480) % 240})
    (folder / "open.bed").write_text(
        "".join(f"chr{c}\t{at - 1}\t{at}\n" for c, at in variants[4::12].to_numpy())
    )
    options = {"window": 5, "max_size": 2, "n_chains": 2, "random_state": 0}
    options |= {
        "positions": variants[5::12].set_axis(traits.columns),
        "variant_positions": variants.rename(index="x{}".format),
    }
    return X, traits, folder / "open.bed", options


@pytest.mark.slow
def test_a_scan_learns_an_annotation_from_the_other_half_and_keeps_its_p_values(study, tmp_path):
    X, traits, bed, options = study
    useless = pd.DataFrame(
        {"noise": np.random.default_rng(4).normal(size=480)}, options["variant_positions"].index
    )
    plain = scan(X, traits, **options)
    found = scan(X, traits, annotations=[bed, useless], out=tmp_path / "out", n_jobs=2, **options)
    table = found.enrichment.set_index("annotation")
    assert table["lower"]["open"] > 5 and table["lower"]["noise"] < 1 < table["upper"]["noise"]
    assert pd.read_csv(tmp_path / "out/enrichment.tsv", sep="\t")["annotation"].tolist() == ["open", "noise"]
    assert found.traits["lead_pip"].min() > 0.7 and plain.traits["lead_pip"].max() < 0.26
    assert found.traits["p_value"].tolist() == plain.traits["p_value"].tolist()
    silenced = traits.copy()
    silenced.iloc[:, 20:] = np.random.default_rng(5).normal(size=(100, 20))
    assert scan(X, silenced, annotations=bed, **options).traits["lead_pip"][:20].max() < 0.26
