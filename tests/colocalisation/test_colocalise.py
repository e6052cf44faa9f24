import itertools
import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ecap_dask import EcapError, ECAPRegressor, colocalise, finemap, scan
from ecap_dask.cli import main
from ecap_dask.colocalisation.hypotheses import log_posterior
from ecap_dask.colocalisation.pairing import NEAR, overlapping
from ecap_dask.colocalisation.priors import Priors
from ecap_dask.colocalisation.studies import Signal

N, P = 400, 80
H = ["h0", "h1", "h2", "h3", "h4"]
HTML = "=<img src=x>"
PLACES = pd.DataFrame({"chromosome": "7", "position": 3_000_000 + 500 * np.arange(P)})
RELEASED = Path(__file__).parents[1] / "released" / "0.3.0"


@cache
def cohort(seed):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(N, P))
    for j in range(1, P):
        latent[:, j] = 0.97 * latent[:, j - 1] + 0.24 * latent[:, j]
    X = pd.DataFrame((latent > 0).astype(int) + (latent > 1)).add_prefix("rs").add_prefix("s", axis=0)
    return X, pd.Series(rng.normal(size=N), X.index)


def trait(seed, **effects):
    X, noise = cohort(seed)
    return X[list(effects)] @ pd.Series(effects) + noise


@cache
def fitted(seed, **effects):
    model = ECAPRegressor(random_state=0, n_chains=8, background="none", n_jobs=1)
    result = model.fit(cohort(seed)[0], trait(seed, **effects)).result_
    return described(result, **PLACES, counted_allele="A", other_allele="G")


def described(result, **columns):
    return replace(result, features=result.features.assign(**columns))


def enumerated(first, second, priors):
    """Every placing of at most one causal variant in each study."""
    sums = np.zeros(5)
    for i, j in itertools.product([None, *range(len(first))], repeat=2):
        kind = 4 if i == j is not None else (i is not None) + 2 * (j is not None)
        prior = [1, priors.p1, priors.p2, priors.p1 * priors.p2, priors.p12][kind]
        sums[kind] += prior * (1 if i is None else first[i]) * (1 if j is None else second[j])
    return sums / sums.sum()


@pytest.mark.parametrize("peak", [0, 8, 200])
def test_the_hypotheses_are_those_of_enumeration(peak):
    first, second = 3 * np.random.default_rng(0).normal(size=(2, 12)) + peak * (np.arange(12) == 4)
    priors = Priors(1e-3, 2e-4, 3e-5)
    expected = enumerated(np.exp(first), np.exp(second), priors)
    np.testing.assert_allclose(np.exp(log_posterior(first, second, priors)), expected, rtol=1e-9)


@pytest.mark.parametrize(("other", "verdict"), [("rs20", "shared"), ("rs60", "distinct")])
def test_one_signal_each_follows_the_closed_form(other, verdict):
    def factors(seed, **effects):
        """Zellner's, with the g that suits the best variant."""
        r2 = cohort(seed)[0].corrwith(trait(seed, **effects)).to_numpy() ** 2
        g = (N - 2) * r2.max() / (1 - r2.max()) - 1
        return (1 + g) ** -0.5 * (1 - r2 * g / (1 + g)) ** (-(N - 1) / 2)

    a, b = fitted(1, rs20=0.5), fitted(2, **{other: -0.5})
    (row,) = colocalise(a, b).to_dict("records")
    first, second = factors(1, rs20=0.5), factors(2, **{other: -0.5})
    np.testing.assert_allclose([row[name] for name in H], enumerated(first, second, Priors()), atol=0.01)
    assert (row["verdict"], row["variants"]) == (verdict, P)
    if verdict == "shared":
        assert (row["variant"], row["direction"]) == (f"rs{(first * second).argmax()}", "opposite")
    if row["p12_to_change"] < 1:
        at_the_edge = colocalise(a, b, p12=row["p12_to_change"])
        assert at_the_edge["h4" if verdict == "shared" else "h3"][0] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("alleles", "direction"), [("AG", "opposite"), ("GA", "same"), ("TC", "opposite"), ("ct", "same")]
)
def test_variants_are_matched_by_place_and_alleles(alleles, direction):
    a, b = fitted(1, rs20=0.5), fitted(2, rs20=-0.5)
    renamed = {"feature": [f"v{j}" for j in range(P)], "chromosome": "chr7"}
    table = colocalise(a, described(b, **renamed, counted_allele=alleles[0], other_allele=alleles[1]))
    assert table["h4"][0] == colocalise(a, b)["h4"][0]
    assert table["direction"][0] == direction


def test_a_linked_variant_gives_the_direction_where_the_strand_is_in_doubt():
    a, b, ambiguous = fitted(1, rs20=0.5), fitted(2, rs20=-0.5), np.arange(P) == 20
    a = described(a, other_allele=np.where(ambiguous, "T", "G"))
    b = described(b, counted_allele="T", other_allele=np.where(ambiguous, "A", "C"))
    row = colocalise(a, b).iloc[0]
    assert (row["variant"], row["direction"]) == ("rs20", "opposite") and np.isnan(row["z_b"])


def test_what_one_study_lacks_is_said():
    a, b = fitted(1, rs20=0.5), fitted(2, rs20=-0.5)
    with pytest.warns(UserWarning, match="variants that the other study lacks"):
        row = colocalise(a, described(b, other_allele=np.where(abs(np.arange(P) - 20) < 3, "C", "G"))).iloc[0]
    assert row["variants"] == P - 5 and row["kept_a"] < 0.1 and "lacks" in row["caution"]
    with pytest.warns(UserWarning, match="two genome builds"):
        assert colocalise(a, described(b, position=PLACES["position"] + 10**7))["verdict"][0] == "shared"
    with pytest.raises(EcapError, match=r"too few variants.*one genome build"):
        colocalise(a, described(b, feature=[f"v{j}" for j in range(P)], position=PLACES["position"] + 1))
    far = colocalise(a, described(b, feature=[f"v{j}" for j in range(P)], chromosome="8"))
    assert far.empty and "No two sets lie within" in far.attrs["notices"][0]


def test_variants_that_carry_none_of_a_signal_give_no_verdict():
    a, b = fitted(1, rs5=0.6), fitted(2, rs70=0.6)
    assert colocalise(a, b)["verdict"][0] == "distinct"
    with pytest.raises(EcapError, match="windows that hold both signals"):
        colocalise(a, described(b, other_allele=np.where(np.arange(P) < 45, "C", "G")))


def test_a_fit_without_ld_and_variants_without_names_get_warnings():
    ld = np.corrcoef(cohort(1)[0].T)
    table = pd.DataFrame({"z": 9 * ld[20], "n": 10_000})
    with pytest.warns(UserWarning, match="needs no LD"):
        good, unsigned = (finemap(table, ld=own, random_state=0) for own in (ld, np.eye(P) + 2))
    with pytest.warns(UserWarning, match="fitted without LD"):
        assert "without LD" in colocalise(good, unsigned)["caution"][0]
    assert colocalise(good, good)["caution"].isna().all() and not colocalise(good, good).attrs["warnings"]
    with pytest.warns(UserWarning, match="matched by their order"):
        colocalise(good, finemap(table[5:].reset_index(drop=True), ld=ld[5:, 5:], random_state=0))


def test_the_sweep_finds_the_pairs_that_trying_all_does():
    rng = np.random.default_rng(0)

    def signals(name):
        places = zip(rng.choice(["1", "2"], 80), *rng.integers(1, [[3e7], [2e6]], (2, 80)), strict=True)
        return [
            Signal(f"{name}{i}", 0, [f"{name}{i}"], c, s, s + w, False) for i, (c, s, w) in enumerate(places)
        ]

    first, second = signals("a"), signals("b")
    expected = [
        (a, b)
        for a, b in itertools.product(first, second)
        if a.chromosome == b.chromosome and max(a.start, b.start) - min(a.end, b.end) <= NEAR
    ]
    assert sorted(overlapping(first, second)) == sorted(expected) != []


@pytest.mark.slow
def test_statistics_against_a_scan_from_the_command_line(tmp_path, monkeypatch, two_processes):
    monkeypatch.chdir(tmp_path)
    X, y = cohort(1)[0], trait(1, rs20=0.6)
    r = X.corrwith(y).to_numpy()
    table = PLACES.assign(variant=X.columns, z=r * np.sqrt((N - 2) / (1 - r * r)), n=N)
    finemap(table, ld=np.corrcoef(X.T), ld_samples="study", random_state=0, n_jobs=1).save("gwas")
    traits = pd.DataFrame(
        {HTML: trait(2, rs20=-0.6, rs60=0.7), "other": trait(2, rs60=0.7), "null": cohort(2)[1]}
    )
    own = pd.DataFrame({"trait": traits.columns, "chromosome": "7", "position": 3_010_000})
    options = {"positions": own, "variant_positions": PLACES.assign(variant=X.columns), "window": "1Mb"}
    scan(cohort(2)[0], traits, out="eqtl", random_state=0, n_jobs=1, **options)

    def ecap(line):
        return CliRunner().invoke(main, line.split(), catch_exceptions=False).output

    assert "1 of 3 pairs of overlapping signals shares a variant" in ecap("coloc gwas eqtl --out both")
    written = pd.read_csv("both/coloc.tsv", sep="\t")
    assert written.loc[0, ["trait_b", "variant", "direction"]].tolist() == [f"'{HTML}", "rs20", "opposite"]
    assert written["verdict"].tolist() == ["shared", "distinct", "distinct"]
    np.testing.assert_allclose(colocalise("eqtl", "gwas")["h4"], written["h4"])
    alone = colocalise("gwas", "eqtl")
    monkeypatch.setattr("ecap_dask.colocalisation.compare._PAIRS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(colocalise("gwas", "eqtl", client=two_processes), alone)
    assert json.loads(Path("both/coloc.json").read_text())["format_version"] == 1
    page = Path("both/report.html").read_text()
    assert page.count("<svg") == 9 and "<img" not in page and "Wallace, C." in page

    before = Path("eqtl/report.html").read_text()
    assert "Choose another --out" in ecap("coloc gwas eqtl --out eqtl --overwrite")
    assert Path("eqtl/report.html").read_text() == before
    assert "--overwrite" in ecap("coloc gwas eqtl --out both")
    assert "--p12 must be" in ecap("coloc gwas eqtl --out new --p12 0")
    assert "ecap coloc" in ecap("report both")


@pytest.mark.parametrize("folder", ["result", "scan"])
def test_a_released_folder_is_told_to_run_again(folder, tmp_path):
    with pytest.raises(EcapError, match=r"did not keep .* signals\. Repeat the command"):
        colocalise(shutil.copytree(RELEASED / folder, tmp_path / folder), fitted(1, rs20=0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("names", "likeliest"), [("D1_D2", ["h4"]), ("D3_D4", ["h4", "h3"])])
@pytest.mark.parametrize("seed", range(3))
def test_the_published_pairs(shared_data, names, likeliest, seed):
    folder = shared_data / "coloc_pairs"
    options = {"ld": folder / f"{names}.ld.gz", "ld_samples": "study", "random_state": seed, "n_jobs": 1}
    table = colocalise(*(finemap(folder / f"{name}.tsv", **options) for name in names.split("_")))
    # D3's second signal is weak, so some of its probability goes to there being none.
    assert table[["h0", "h1", "h2", "h3", "h4"]].idxmax(axis=1).tolist() == likeliest
    assert table["verdict"][0] == "shared" and (table["h4"][1:] < 0.2).all()
    assert table.loc[0, ["variant", "direction"]].tolist() == ["s105", "same"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_one_signal_fit_is_never_distinct():
    ld = np.corrcoef(cohort(1)[0].T)
    first, second = (pd.DataFrame({"z": 12 * ld[j], "n": 10_000}) for j in (5, 70))
    other = finemap(second, ld=ld, random_state=0)
    assert colocalise(finemap(first, ld=ld, random_state=0), other)["verdict"][0] == "distinct"
    row = colocalise(finemap(first, ld=np.eye(P) + 2, random_state=0), other).iloc[0]
    assert row["h3"] > 0.99 and row["verdict"] == "unclear"


def test_a_significant_trait_without_a_set_is_compared():
    a, b = fitted(1, rs20=0.5), fitted(2, rs20=-0.5)
    (row,) = colocalise(a, replace(b, credible_sets=[])).to_dict("records")
    assert (row["credible_set_b"], row["verdict"], row["direction"]) == (-1, "shared", "opposite")
    assert row["h4"] == pytest.approx(colocalise(a, b)["h4"][0], abs=0.02) and "no credible" in row["caution"]
    null = ECAPRegressor(random_state=0, n_chains=8, background="none").fit(*cohort(2))
    assert colocalise(a, null).empty


def test_reversed_frequencies_put_the_direction_in_doubt():
    a, b = (described(fitted(seed, rs20=0.5), frequency=0.2) for seed in (1, 2))
    assert colocalise(a, b)["caution"].isna().all()
    assert "may be reversed" in colocalise(a, described(b, frequency=0.8))["caution"][0]
