"""The summary statistics of several studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from ecap_dask import EcapError, colocalise, finemap, load_result, load_scan, scan_loci
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.fine_mapping.studies.genome import shared_samples
from ecap_dask.pipeline.studies.effects import activity
from tests.support.ancestries import held, ld, people, sets, statistics, trait, write_panel
from tests.support.commands import answer, ecap, kill_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIGHTNESS = 0.99, 0.85, 0.93


@pytest.fixture(scope="module")
def three():
    """v30 acts in all, and v90 in the second alone. In the first study v29 to v32 are copies."""
    samples = [people(n, 120, k, TIGHTNESS[k]) for k, n in enumerate((8000, 3000, 4000))]
    samples[0][:, 29:33] = samples[0][:, [30]]
    effects = {30: 0.25}, {30: 0.3, 90: 0.3}, {30: 0.2}
    return [statistics(X, trait(X, effects[k], k)) for k, X in enumerate(samples)], samples


def exact(tables, samples, **options):
    return finemap(tables, ld=list(map(ld, samples)), ld_samples="study", random_state=0, **options)


def test_other_ancestries_shrink_a_set_and_show_where_each_signal_acts(three):
    tables, samples = three
    alone, result = exact(tables[:1], samples[:1]), exact(dict(zip("abc", tables, strict=True)), samples)
    assert len(sets(alone)[0]) >= 4 and sorted(sets(result)) == [["v30"], ["v90"]]
    rows = result.studies.set_index(["feature", "study"])
    assert rows["verdict"]["v30"].tolist() == ["effect"] * 3
    assert rows["probability"]["v90"].round().tolist() == [0, 1, 0] and (rows["power"] > 0.99).all()
    assert (abs(rows["effect"]["v30"] - [0.25, 0.3, 0.2]) < 3 * rows["se"]["v30"]).all()
    assert not result.warnings


def test_a_list_of_one_study_is_that_study(three):
    (table, *_), (X, *_) = three
    plain = finemap(table, ld=ld(X), ld_samples="study", random_state=0)
    pd.testing.assert_frame_equal(exact([table], [X]).features, plain.features)


def test_a_signal_without_a_set_is_listed_and_no_ld_gives_one_signal(three):
    tables, samples = three
    capped, without = exact(tables, samples, max_size=1), finemap(tables, random_state=0)
    assert capped.features["unexplained_lead"][90] == "v90" and capped.features["conditional_z"][90] > 6
    assert any("unexplained" in warning for warning in capped.warnings)
    assert held(without, "v30") and without.from_statistics["ld"] == "none"


def test_no_effect_is_told_from_no_power():
    probabilities, powers = activity(
        np.array([0.3, 0.0, 0.0, -0.3, np.nan]), np.array([0.02, 0.02, 2, 0.02, np.nan])
    )
    assert probabilities[0] > 0.99 and probabilities[1] < 0.05 and probabilities[3] > 0.99
    assert probabilities[2] == pytest.approx(0.5, abs=0.02) and powers[2] == pytest.approx(0.05, abs=0.01)
    assert powers[1] > 0.99 and np.isnan(probabilities[4])


def test_alleles_strands_ids_order_and_units_are_matched(three, tmp_path):
    tables, samples = three
    panels = [write_panel(tmp_path / f"{k}.bed", X) for k, X in enumerate(samples)]
    plain = finemap(tables, reference=panels, ld_samples="study", random_state=0)
    turned, odd = tables[1].copy(), np.arange(120) % 2 == 0
    turned.loc[odd, ["effect_allele", "other_allele"]] = ["G", "A"]
    turned.loc[odd, "beta"] *= -1
    turned.loc[odd, "frequency"] = 1 - turned["frequency"][odd]
    other = tables[2].assign(variant=[f"1:{j}" for j in range(120)], effect_allele="T", other_allele="C")
    given = [tables[0], turned[::-1], other]
    result = finemap(given, reference=panels, ld_samples="study", random_state=0)
    np.testing.assert_allclose(result.features["pip"], plain.features["pip"], atol=0.01)
    pd.testing.assert_frame_equal(result.studies, plain.studies, rtol=1e-4)
    given[2] = other.assign(beta=other["beta"] * 100, se=other["se"] * 100)
    result = finemap(given, reference=panels, ld_samples="study", random_state=0)
    assert sets(result) == sets(plain) and any("different units" in notice for notice in result.notices)
    np.testing.assert_allclose(result.studies["effect"], plain.studies["effect"], rtol=0.06)


@pytest.mark.parametrize("in_panel", [True, False])
def test_a_causal_variant_that_the_largest_study_did_not_type_keeps_its_set(three, in_panel):
    tables, samples = three
    matrices = list(map(ld, samples))
    matrices[0] = matrices[0] if in_panel else matrices[0].drop(index="v30", columns="v30")
    result = finemap([tables[0].drop(30), *tables[1:]], ld=matrices, ld_samples="study", random_state=0)
    assert held(result, "v30", "v90")


def test_a_wrong_panel_spoils_no_other_study(three):
    tables, _ = three
    panels = [people(500, 120, 10 + k, own) for k, own in enumerate(TIGHTNESS)]
    panels[2] = np.where(np.random.default_rng(0).random(120) < 0.5, 2 - panels[2], panels[2])
    result = finemap(tables, ld=list(map(ld, panels)), ld_samples=500, random_state=0)
    assert held(result, "v30", "v90") and result.study_overview["used"].tolist() == [True, True, False]
    assert any(warning.startswith("study 3:") and "left out" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_copies_in_a_wrong_panel_make_no_signal_in_a_study_without_one(three, seed):
    tables, samples = three
    X = people(3000, 120, 20 + seed, 0.97)
    panels = [ld(own[:500]) for own in samples[:2]]
    wrong = X[:500].copy()
    wrong[:, 61:120:2] = wrong[:, 60:120:2]
    silent = statistics(X, trait(X, {}, seed))
    result = finemap([*tables[:2], silent], ld=[*panels, ld(wrong)], ld_samples=500, random_state=0)
    assert held(result, "v30", "v90")


def test_shared_samples_are_allowed_for_or_refused(tmp_path):
    X = people(6000, 400, 20, 0.8)
    y = trait(X, {30: 0.3}, 21)
    parts = {"half": (slice(4000), slice(1500, 5500)), "none": (slice(3000), slice(3000, None))}
    found = {}
    for name, both in parts.items():
        found[name] = exact([statistics(X[rows], y[rows]) for rows in both], [X[rows] for rows in both])
    assert not found["none"].warnings and "seem to share samples" in found["half"].warnings[0]
    # The 5,500 people allow a standard error no smaller than this.
    assert found["half"].features["marginal_se"][30] > 0.93 * statistics(X[:5500], y[:5500])["se"][30]
    table = statistics(X, y)
    with pytest.raises(EcapError, match="the same statistics"):
        exact([table, table.copy()], [X, X])
    with pytest.raises(EcapError, match="nearly the same data"):
        exact([table, table.round(4)[5:]], [X, X])


@pytest.mark.parametrize(("shared", "polygenic"), [(0.3, 0.0), (0.0, 0.5), (0.0, 0.0)])
def test_whole_files_show_shared_samples_but_polygenes_do_not_pass_for_them(shared, polygenic):
    noise = np.random.default_rng(22).normal(size=(4, 30_000))
    common, first, second, effects = signal.lfilter([0.6], [1, -0.8], noise)
    base = pd.DataFrame(
        {"variant": [f"v{j}" for j in range(30_000)], "chromosome": "1", "effect_allele": "A"}
    )
    base = base.assign(other_allele="G", position=5000 * (1 + np.arange(30_000)), n=1000)
    z = [np.sqrt([shared, 1 - shared, polygenic]) @ [common, own, effects] for own in (first, second)]
    found = shared_samples([open_statistics(base.assign(z=own)) for own in z])
    assert found[0, 1] == pytest.approx(shared, abs=0.1 * bool(shared))


def test_bad_input_names_its_cause(three):
    tables, samples = three
    with pytest.raises(EcapError, match="3 studies, but --ld is given 2 times"):
        exact(tables, samples[:2])
    with pytest.raises(EcapError, match="takes 1 to 10"):
        exact(tables * 4, samples * 4)
    with pytest.raises(EcapError, match="study 2 seems to be on another genome build"):
        exact([tables[0], tables[1].assign(position=tables[1]["position"] + 7)], samples[:2])
    with pytest.raises(EcapError, match=r"^study 2: "):
        exact([tables[0], tables[1].drop(columns=["beta"])], samples[:2])


def test_prior_weights_and_colocalisation(three):
    tables, samples = three
    weights = pd.Series(1.0, tables[0]["variant"]).mask(lambda own: own.index == "v90", 0.0)
    weighted = exact(tables, samples, prior_weights=weights).features.set_index("feature")
    assert weighted["pip"]["v90"] == 0 and weighted["status"]["v90"] == "excluded"
    X = people(3000, 120, 30)
    other = finemap(statistics(X, trait(X, {90: 0.4}, 31)), ld=ld(X), ld_samples="study", random_state=0)
    pairs = colocalise(exact(tables, samples), other)
    assert sorted(pairs["verdict"]) == ["distinct", "shared"]


@pytest.fixture(scope="module")
def genome(tmp_path_factory):
    """Three loci: one in the first study alone, one in both, and one that only their combination finds."""
    folder = tmp_path_factory.mktemp("genome")
    for k, name in enumerate(("eur", "afr")):
        X = people(4000, 200, 40 + k, TIGHTNESS[k + 1])
        table = statistics(X, trait(X, {10: 0.3 * (k == 0), 90: 0.3}, 50 + k), 20_000)
        table.loc[160:179, "beta"] = 4.8 * table["se"][160:180] * np.corrcoef(X.T)[170, 160:180]
        table.to_csv(folder / f"{name}.tsv.gz", sep="\t", index=False)
        write_panel(folder / f"{name}.bed", X, 20_000)
    files = [folder / f"{name}.tsv.gz" for name in ("eur", "afr")]
    panels = [folder / f"{name}.bed" for name in ("eur", "afr")]
    return files, panels, [*files, "--reference", panels[0], "--reference", panels[1], "--seed", 0]


def test_every_locus_that_any_study_or_their_combination_finds(genome, tmp_path):
    *_, given = genome
    ecap("finemap", *given, "--window", "300kb", "--out", tmp_path / "loci")
    found = load_scan(tmp_path / "loci")
    assert found.traits["sets"].tolist() == [1, 1, 1] and found.traits["significant"].all()
    assert {"v10", "v90", "v170"} <= set(found.credible_sets["feature"])
    assert found.studies["verdict"].tolist() == ["effect", "no effect", *["effect"] * 4]
    assert found.studies["study"].tolist() == ["eur", "afr"] * 3

    row = found.traits.iloc[1]
    ecap("finemap", *given, "--region", row["region"], "--seed", row["seed"], "--out", tmp_path / "one")
    one = load_result(tmp_path / "one")
    np.testing.assert_allclose(one.features["pip"], found.probabilities(row["trait"])["pip"], atol=1e-9)
    page = (tmp_path / "one" / "report.html").read_text()
    assert all(f">{title}<" in page for title in ("eur", "afr", "All studies together"))

    ecap("batch", "plan-loci", *given, "--window", "300kb", "--parts", 2, "--out", tmp_path / "array")
    for part in range(2):
        ecap("batch", "run", tmp_path / "array", "--part", part)
    ecap("batch", "merge", tmp_path / "array")
    assert answer(tmp_path / "array") == answer(tmp_path / "loci")


@pytest.mark.slow
def test_a_killed_run_of_loci_resumes(genome, tmp_path):
    command = "finemap", *genome[2], "--window", "300kb", "--workers", 1, "--out"
    ecap(*command, tmp_path / "plain")
    kill_at("Loci", *command, tmp_path / "killed")
    assert "taken from checkpoints" in ecap(*command, tmp_path / "killed")
    assert answer(tmp_path / "killed") == answer(tmp_path / "plain")


@pytest.mark.slow
def test_a_cluster_gives_the_same_and_annotations_are_learnt(genome, two_processes, tmp_path):
    files, panels, _ = genome
    options = {"reference": panels, "random_state": 0}
    here, there = (
        finemap(files, region="1:1-4000000", **options, client=own) for own in (None, two_processes)
    )
    pd.testing.assert_frame_equal(here.features, there.features)
    (tmp_path / "peaks.bed").write_text("1\t0\t300000\n1\t1800000\t1850000\n")
    found = scan_loci(
        files, **options, window="300kb", annotations=[tmp_path / "peaks.bed"], client=two_processes
    )
    assert found.traits["sets"].tolist() == [1, 1, 1] and len(found.enrichment) == 1
