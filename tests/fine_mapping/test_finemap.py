"""Fine-mapping from summary statistics."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import special, stats

from ecap_dask import EcapError, ECAPRegressor, finemap, load_result, load_scan, scan_loci
from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.fine_mapping.agreement import beside_the_signals, expected_z
from ecap_dask.fine_mapping.sample_sizes import completed
from ecap_dask.model import uncertain_ld
from tests.fine_mapping.loci import people, sets, statistics
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def gwas():
    """A lead of z near 35, and a second signal."""
    X = people(10_000, 120, 0)
    y = 0.6 * X[:, 30] + 0.25 * X[:, 90] + np.random.default_rng(1).normal(size=10_000)
    return statistics(X, y), people(300, 120, 2), X, y


@pytest.mark.parametrize(("p", "tolerance"), [(12, 1e-6), (120, 0.07)])
@pytest.mark.parametrize("source", ["reference", "ld"])
def test_the_studys_own_ld_gives_the_fit_of_its_samples(p, tolerance, source):
    X = people(300, p, 3)
    X[:, 4] = 2 - X[:, 3]
    y = 0.5 * X[:, 3] - 0.4 * X[:, 10] + np.random.default_rng(4).normal(size=300)
    own = ECAPRegressor(background="none", eta=0.0, random_state=0).fit(X, y).result_.features
    given = {source: X if source == "reference" else np.corrcoef(X.T)}
    result = finemap(statistics(X, y), **given, ld_samples="study", eta=0.0, random_state=1)
    np.testing.assert_allclose(result.features["pip"], own["pip"], atol=tolerance)
    np.testing.assert_allclose(result.features["coef"], own["coef"], atol=max(tolerance, 0.01))
    assert not result.warnings


def test_a_panel_gives_the_two_signals_and_no_others(gwas, tmp_path):
    table, panel, *_ = gwas
    result = finemap(table, reference=panel, random_state=0)
    assert [30 in one or 90 in one for one in sets(result)] == [True, True]
    assert result.features["coef"][30] == pytest.approx(0.6, abs=0.06)
    result.save(tmp_path / "out")
    again = load_result(tmp_path / "out")
    assert again.n_samples == 10_000 and again.from_statistics == result.from_statistics
    with pytest.raises(EcapError, match="cannot predict"):
        again.predict(panel)
    unstated = finemap(table, ld=np.corrcoef(panel.T).round(3), random_state=0)
    assert len(unstated.credible_sets) == 2 and any("not stated" in notice for notice in unstated.notices)


def test_a_turned_allele_is_named_and_set_aside(gwas):
    table, panel, *_ = gwas
    turned = table.assign(beta=table["beta"].where(table.index != 32, -table["beta"]))
    result = finemap(turned, reference=panel, random_state=0)
    assert result.features.query("status != 'candidate'")["feature"].tolist() == ["v32"]
    assert "'v32'" in result.warnings[0] and len(result.credible_sets) == 2


@pytest.mark.parametrize("turned", [0, 1])
def test_several_signals_seldom_pass_for_turned_alleles_and_hide_none(turned):
    X, rng = people(500, 60, 7), np.random.default_rng(8)
    X = np.hstack([X[:, :20], np.where(rng.random((500, 1)) < 0.5, X[:, :20], X[:, 20:40])])
    factor, false, missed = ((X - X.mean(axis=0)) / X.std(axis=0)).T / np.sqrt(500), 0, 0
    for _ in range(50):
        effects = rng.uniform(7, 14, 3) * rng.choice([-1, 1], 3)
        z = factor @ (effects @ factor[rng.choice(40, 3, replace=False)] + rng.normal(size=500))
        wrong = np.isin(np.arange(40), rng.permutation(np.flatnonzero(np.abs(z) > 6))[:turned])
        z[wrong] *= -1
        aside = beside_the_signals(z, factor, 5000, expected_z(z, factor, 5000)).contradicts
        false, missed = false + (aside & ~wrong).any(), missed + (wrong & ~aside).sum()
    assert false <= 5 and missed <= 2


def test_two_turned_neighbours_that_vouch_for_each_other_still_get_a_warning(gwas):
    table, panel, *_ = gwas
    turned = table.assign(beta=table["beta"].where(~table.index.isin([31, 32]), -table["beta"]))
    result = finemap(turned, reference=panel, random_state=0)
    assert result.warnings and all(30 in one or 90 in one for one in sets(result))


@pytest.mark.parametrize(
    ("variant", "n", "kind"), [(90, 900, "warnings"), (5, 900, "notices"), (90, 1100, None)]
)
def test_a_variant_with_few_samples_is_set_aside_and_loudly_if_it_is_strong(gwas, variant, n, kind):
    table, panel, *_ = gwas
    result = finemap(
        table.assign(n=table["n"].where(table.index != variant, n)), reference=panel, random_state=0
    )
    for name in ("warnings", "notices"):
        assert any("under 10% of the study" in text for text in getattr(result, name)) == (name == kind)


@pytest.mark.parametrize("fault", ["unsigned", "shuffled", "covariance"])
def test_ld_that_does_not_fit_gives_the_answer_that_needs_none(gwas, fault):
    table, panel, *_ = gwas
    signs = np.random.default_rng(5).choice([-1, 1], 120)
    ld = {
        "unsigned": np.corrcoef(panel.T) ** 2,
        "shuffled": np.corrcoef(panel.T),
        "covariance": np.cov(panel.T),
    }
    result = finemap(table.assign(beta=table["beta"] * signs), ld=ld[fault], ld_samples=300, random_state=0)
    assert sets(result) == [[30]] and "needs no LD" in result.warnings[0]


def test_a_real_locus_whose_panel_does_not_match_gets_no_flock_of_sets(shared_data):
    folder = shared_data / "ld_mismatch"
    found = finemap(folder / "statistics.tsv", ld=folder / "ld.txt.gz", random_state=0)
    assert len(found.credible_sets) <= 2 and "does not fit" in found.warnings[0]


def test_a_panel_that_is_called_the_study_is_found_out(gwas):
    table, panel, *_ = gwas
    result = finemap(table, reference=panel, ld_samples="study", random_state=0)
    assert "do not agree" in result.warnings[0] and len(result.credible_sets) == 2


def test_no_set_has_a_reason_and_a_missing_lead_a_warning(gwas):
    table, panel, X, _ = gwas
    null = finemap(
        statistics(X, np.random.default_rng(6).normal(size=10_000)), reference=panel, random_state=0
    )
    assert not null.credible_sets and "too weak" in null.from_statistics["why_no_set"]
    lacking = pd.DataFrame(panel).add_prefix("v").drop(columns="v30")
    assert "'v30'" in finemap(table, reference=lacking, random_state=0).warnings[0]
    with pytest.raises(EcapError, match="needs the samples"):
        finemap(table, reference=panel, transform="rank")


def test_own_ld_that_is_slightly_off_makes_no_flock_of_sets():
    X, rng = people(2000, 40, 10), np.random.default_rng(11)
    X[:, 1::2] = np.where(rng.random((2000, 20)) < 0.002, 2 - X[:, ::2], X[:, ::2])  # near-copies
    table = statistics(X, 0.5 * X[:, 10] + rng.normal(size=2000))
    own = {"reference": X, "ld_samples": "study", "max_size": 8, "n_chains": 8, "eta": 0.0, "random_state": 0}
    assert not finemap(table, **own).warnings
    result = finemap(table.assign(beta=table["beta"] + 0.35 * table["se"] * rng.normal(size=40)), **own)
    assert result.from_statistics["ld"] == "panel" and [{*one} <= {10, 11} for one in sets(result)] == [True]


@pytest.mark.parametrize(
    ("digits", "has_p", "warns"), [(2, False, True), (2, True, False), (5, False, False)]
)
def test_coarse_rounding_takes_z_from_the_p_value_or_gets_a_warning(gwas, digits, has_p, warns):
    table, panel, *_ = gwas
    z = table["beta"] / table["se"]
    rounded = table.assign(**table[["beta", "se"]].map(lambda value: float(f"{value:.{digits}g}")))
    result = finemap(rounded.assign(p=2 * stats.norm.sf(z.abs())) if has_p else rounded, reference=panel)
    assert any("rounded" in warning for warning in result.warnings) == warns
    assert (np.abs(result.features["z"] - z).max() > 0.1) == warns


def test_a_panels_missing_calls_do_not_shrink_its_correlations(gwas):
    table, panel, *_ = gwas
    gappy = panel.astype(float)
    gappy[:100, 31] = gappy[:10, 70] = np.nan
    locus = make_locus(open_statistics(table).everything(), open_ld(reference=gappy), "the study")
    assert np.corrcoef(locus.panel.T)[30, 31] == pytest.approx(np.corrcoef(panel.T)[30, 31], abs=0.04)
    (notice,) = (notice for notice in locus.notices if "filled in" in notice)
    assert "'v31'" in notice and "'v70'" not in notice


@pytest.mark.parametrize(("carriers", "warns"), [(5, True), (15, False)])
def test_a_set_that_rests_on_a_few_carriers_in_the_panel_gets_a_warning(gwas, carriers, warns):
    table, panel, *_ = gwas
    panel = np.column_stack([panel, np.arange(300) % (300 // carriers) == 0])
    table = pd.concat([table, pd.DataFrame([["v120", 2.5, 0.1, 10_000]], [120], table.columns)])
    result = finemap(table, reference=panel, random_state=0)
    assert [120] in sets(result) and any("carriers of 'v120'" in text for text in result.warnings) == warns


def test_weights_choose_among_copies(gwas):
    table, panel, *_ = gwas
    table, panel = (
        pd.concat([table, table[90:91].assign(variant="copy")], ignore_index=True),
        panel[:, [*range(120), 90]],
    )
    weights = pd.Series(1.0, table["variant"]).mask(table["variant"].eq("copy").to_numpy(), 4.0)
    pips = finemap(table, reference=panel, prior_weights=weights, random_state=0).features["pip"]
    assert pips[120] / (pips[90] + pips[120]) == pytest.approx(0.8, abs=0.05)


def test_the_conditional_factor_and_the_completion_are_their_plain_formulas(gwas):
    table, panel, *_ = gwas
    z, R, others = (table["beta"] / table["se"]).to_numpy(), np.corrcoef(panel.T), np.array([30, 61])
    solved = np.linalg.solve(
        R[np.ix_(others, others)] + 0.01 * np.eye(2), np.column_stack([z[others], R[others]])
    )
    fitted, left, explained = (
        z[others] @ solved[:, 1:],
        1 - (R[others] * solved[:, 1:]).sum(axis=0),
        z[others] @ solved[:, 0],
    )
    noise = left * (1 + explained / 300) + 0.3 * (explained + fitted**2) / 300 + 0.01
    prior = np.array([1, 1, 1, 1, 1, 1 / 2, 1 / 4])[:, None] / 6  # of 1 + g = 5, 20, 80 and so on
    wide = noise + (5 * 4 ** np.arange(7) - 1)[:, None] * left**2
    expected = special.logsumexp(stats.norm.logpdf(z, fitted, wide**0.5), 0, prior)
    expected -= stats.norm.logpdf(z, fitted, noise**0.5)
    np.testing.assert_allclose(uncertain_ld.beside(z, R[others], others, 300)[0][0], expected, atol=1e-4)
    shares, K = np.where(np.arange(120) % 5, 1, 0.6), R + (z**2).max() / 30 * R @ R + 0.01 * np.eye(120)
    whole = K @ np.linalg.solve(K + np.diag(1 / shares - 1), z / np.sqrt(shares))
    np.testing.assert_allclose(
        completed(z, np.linalg.cholesky(R), shares), np.where(shares < 1, whole, z), atol=1e-6
    )


def write_panel(path, X):
    p = X.shape[1]
    places = {
        "chromosome": (1 + np.arange(p) // 60).astype(str),
        "bp_position": 1000 * (1 + np.arange(p) % 60),
    }
    alleles = {"allele_1": ["A"] * p, "allele_2": ["G"] * p, "sid": [f"v{j}" for j in range(p)]}
    to_bed(path, X, places | alleles)
    return (
        pd.DataFrame(places)
        .set_axis(["chromosome", "position"], axis=1)
        .assign(effect_allele="A", other_allele="G")
    )


@pytest.mark.slow
def test_every_locus_on_threads_and_as_a_job_array_and_one_region_with_its_score(gwas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, panel, *_ = gwas
    table.join(write_panel("panel.bed", panel)).to_csv("gwas.tsv.gz", sep="\t", index=False)
    inputs = "gwas.tsv.gz", "--reference", "panel.bed", "--seed", 0
    assert "2 credible sets, in 2 of 2 loci" in ecap("finemap", *inputs, "--out", "loci")
    assert "2 of 2 taken from checkpoints" in ecap("finemap", *inputs, "--out", "loci")
    ecap("batch", "plan-loci", *inputs, "--parts", 2, "--out", "array")
    for part in (1, 0):
        ecap("batch", "run", "array", "--part", part)
    assert "2 of 2 taken from checkpoints" in ecap("batch", "merge", "array")
    found = load_scan("loci")
    pd.testing.assert_frame_equal(found.probabilities(), load_scan("array").probabilities())
    assert found.traits["lead_variant"].tolist() == ["v30", "v90"] and len(found.signals()) == 120
    row = found.traits.iloc[1]
    ecap("finemap", *inputs[:3], "--region", row["region"], "--seed", row["seed"], "--out", "one")
    assert load_result("one").features["pip"].tolist() == found.probabilities(row["trait"])["pip"].tolist()
    ecap("export", "one", "--out", "score.tsv")
    weights = pd.read_csv("score.tsv", sep="\t", comment="#").set_index("feature")
    assert weights["effect_allele"]["v90"] == "A" and weights["weight"]["v90"] > 0.05
    (tmp_path / "loci.bed").write_text("1\t0\t60000\n9\t0\t5000\n")
    assert scan_loci("gwas.tsv.gz", reference="panel.bed", loci="loci.bed").traits["status"].tolist() == [
        "ok",
        "failed",
    ]


def test_loci_are_merged_when_a_second_signal_reaches_into_the_next(gwas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, panel, X, _ = gwas
    y = X[:, [8, 30, 50]] @ [0.6, 0.25, 0.6] + np.random.default_rng(9).normal(size=len(X))
    statistics(X, y).join(write_panel("panel.bed", panel)).to_csv("gwas.tsv", sep="\t", index=False)
    inputs = {"statistics": "gwas.tsv", "reference": "panel.bed", "loci": "loci.bed", "random_state": 0}
    for edge, expected in ((31_500, 1), (40_500, 2)):  # within a block of LD, and between two
        (tmp_path / "loci.bed").write_text(f"1\t0\t{edge}\n1\t{edge}\t60000\n")
        assert len(scan_loci(**inputs).traits) == expected
    with pytest.raises(EcapError, match="no weight for 60 of the 60"):
        scan_loci(**inputs, prior_weights=pd.Series([1.0, 2.0], ["rs1", "rs2"]))


@pytest.mark.skipif(not shutil.which("plink2"), reason="PLINK 2 is not installed")
def test_plinks_statistics_with_covariates_give_the_fit_of_the_samples(tmp_path):
    X, rng = people(800, 60, 7), np.random.default_rng(8)
    age = rng.normal(size=800)
    y = 0.4 * X[:, 5] - 0.35 * X[:, 45] + age + rng.normal(size=800)
    write_panel(tmp_path / "g.bed", X)
    for name, values in (("y", y), ("age", age)):
        pd.DataFrame({"#IID": [f"iid{i + 1}" for i in range(800)], name: values}).to_csv(
            tmp_path / name, sep="\t", index=False
        )
    command = "plink2 --bfile g --pheno y --covar age --glm --threads 1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    result = finemap(
        tmp_path / "plink2.y.glm.linear", reference=tmp_path / "g.bed", ld_samples="study", random_state=0
    )
    own = ECAPRegressor(random_state=0).fit(X, y, age)
    np.testing.assert_allclose(result.features["pip"], own.inclusion_probabilities_, atol=0.07)


def test_z_scores_that_the_ld_cannot_have_made_are_not_taken_for_many_signals(gwas):
    _, panel, *_ = gwas
    rng, R = np.random.default_rng(9), np.corrcoef(panel.T)
    table = pd.DataFrame({"variant": [f"v{j}" for j in range(120)], "n": 10_000})
    rough = finemap(table.assign(z=9 * R[30] + 1.8 * rng.normal(size=120)), reference=panel, random_state=0)
    assert "does not fit" in rough.warnings[0] and len(rough.credible_sets) <= 1
    too_much = finemap(table[:4].assign(z=30.0, n=1000), ld=np.eye(4), ld_samples="study", random_state=0)
    assert "do not agree" in too_much.warnings[0]
