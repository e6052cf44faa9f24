"""What a file shows of itself is used, and the advice of each refusal works."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecap_dask import EcapError, colocalise, finemap, load_result, load_scan, scan_loci
from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.fine_mapping.traits import trait_p_value
from tests.fine_mapping.loci import described, holds, people, write_panel
from tests.support.commands import ecap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, PANEL = people(4000, 60, 0), people(400, 60, 2)
NOISE = np.random.default_rng(1).normal(size=(3, len(X)))
STUDY = described(X, 0.4 * X[:, 10] - 0.3 * X[:, 50] + NOISE[0])
Z, R = (STUDY["beta"] / STUDY["se"]).to_numpy(), np.corrcoef(PANEL.T)


@pytest.fixture
def panel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_panel("panel.bed", PANEL)


def saved(table, name="gwas.tsv", **options):
    table.to_csv(name, sep="\t", index=False, **options)
    return name


def locus_of(table, **ld):
    return make_locus(open_statistics(table).everything(), open_ld(**ld), "gwas")


@pytest.mark.parametrize("columns", ["beta se n", "beta p n", "beta se p n", "beta se p", "z p n"])
def test_student_s_t_is_not_taken_for_z(columns):
    table = described(X[:400], 1.8 * X[:400, 10] + NOISE[0, :400]).eval("z = beta / se")
    features = finemap(table[["variant", *columns.split()]], random_state=0).features
    np.testing.assert_allclose(features["z"], table["z"], atol=1e-3)
    np.testing.assert_allclose(features["minus_log10_p"], -np.log10(table["p"]), rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("columns", ["beta se p n", "z n", "odds_ratio se n"])
def test_a_normal_statistic_keeps_its_p_value(columns):
    table = STUDY.assign(n=400, z=Z, p=2 * stats.norm.sf(np.abs(Z)), odds_ratio=np.exp(STUDY["beta"]))
    features = finemap(table[["variant", *columns.split()]], random_state=0).features
    np.testing.assert_allclose(features["p_value"], table["p"], rtol=1e-6)


@pytest.mark.parametrize(
    "table",
    [
        STUDY.assign(Tstat=STUDY["beta"] / STUDY["se"] ** 2),
        STUDY.assign(OR=np.exp(STUDY["beta"]), se=STUDY["se"] * np.exp(STUDY["beta"])).drop(columns="beta"),
        STUDY.assign(gene=np.repeat(["a", "b", "c"], 20)),
    ],
    ids=["a score named like t", "the error of an odds ratio", "the nearest gene"],
)
def test_a_column_is_not_misunderstood(table):
    np.testing.assert_allclose(open_statistics(table).everything()["z"], Z)


def test_errors_that_contradict_the_p_values_get_a_warning_whose_cure_works():
    table = STUDY.assign(se=STUDY["se"] * 2)
    assert "give --column se= " in finemap(table, random_state=0).warnings[0]
    np.testing.assert_allclose(finemap(table, columns={"se": ""}, random_state=0).features["z"], Z, atol=1e-4)


def test_a_count_of_studies_is_no_sample_size():
    statistics = open_statistics(STUDY.assign(n=3))
    assert statistics.everything()["n"].isna().all() and "--n" in statistics.notices[1]
    assert open_statistics(STUDY.assign(n=3), n=4000).everything()["n"].eq(4000).all()


@pytest.mark.parametrize("layout", ["Neale", "EPACTS", "unknown", "zero-based", "indel codes"])
def test_variants_and_alleles_are_found(panel, layout):
    table, places = STUDY[["beta", "se"]], "1:" + STUDY["position"].astype(str)
    if layout == "Neale":
        table = table.assign(variant=places + ":G:A", minor_allele=np.where(np.arange(60) % 2, "A", "G"))
    elif layout == "EPACTS":
        table = table.set_axis(["BETA", "SEBETA"], axis=1).assign(CHROM=1, BEG=STUDY["position"])
        table["MARKER_ID"] = places + "_G/A_name"
    elif layout == "unknown":
        table = table.assign(id=places + ":G:A")
    elif layout == "zero-based":
        table = STUDY.drop(columns="variant").assign(position=STUDY["position"] - 1)
        with open("gwas.tsv-meta.yaml", "w") as file:
            file.write("coordinate_system: 0-based\n")
    else:
        table = STUDY.assign(effect_allele=["D", "I"] * 30, other_allele=["I", "D"] * 30)
        write_panel(panel, PANEL, allele_1=["A", "ATG"] * 30, allele_2=["AT", "A"] * 30)
    np.testing.assert_array_equal(locus_of(saved(table), reference=panel).panel, PANEL)


@pytest.mark.parametrize(
    ("name", "frequency", "kept"), [("v3", 0.3, True), ("x", 0.02, False), ("rs1", 0.3, False)]
)
def test_an_insertion_is_not_the_deletion_at_its_place(panel, name, frequency, kept):
    names = [f"v{j}" for j in range(10)]
    names[3] = "rs2" if name == "rs1" else "v3"
    write_panel(
        panel,
        2 - PANEL[:, :10],
        sid=names,
        allele_1=["G"] * 3 + ["GT"] + ["A"] * 6,
        allele_2=["A"] * 3 + ["G"] * 7,
    )
    table = STUDY[:10].drop(columns="frequency")
    table.loc[3, ["variant", "effect_allele", "other_allele", "frequency"]] = name, "G", "GT", frequency
    assert (name in locus_of(table, reference=panel).table["variant"].tolist()) == kept


@pytest.mark.parametrize(
    "form", ["triangle", "binary triangle", "alleles in names", "PLINK 1", "PLINK 2", "no fileset", "cache"]
)
def test_a_matrix_comes_out_in_the_order_and_the_signs_of_the_statistics(panel, form):
    from scipy.sparse import csr_array, save_npz

    flipped, study, path = np.arange(60) % 3 == 0, STUDY.sort_values("p"), "m.ld"
    signed, alleles = R * np.outer(1 - 2 * flipped, 1 - 2 * flipped), np.where(flipped, "G_A", "A_G")
    if "triangle" in form:
        rows, path = [R[j, : j + 1] for j in range(60)], "m.ld.bin" if "binary" in form else path
        saved(STUDY["variant"], "m.snplist", header=False)
        if "binary" in form:
            np.concatenate(rows).astype("<f4").tofile(path)
        else:
            saved(pd.Series([" ".join(map(str, row)) for row in rows]), path, header=False)
    elif form == "alleles in names":
        study = study.assign(variant="rs" + study["variant"].str[1:])
        pd.DataFrame(signed, columns=[f"rs{j}_{own}" for j, own in enumerate(alleles)]).to_csv(
            path, index=False
        )
    elif form == "cache":
        save_npz(path := "m.npz", csr_array(np.tril(signed) - np.eye(60) / 2))
        listed = {"CHR": 1, "SNP": STUDY["variant"], "BP": STUDY["position"]}
        saved(
            pd.DataFrame(listed | {"A2": [own[2] for own in alleles], "A1": [own[0] for own in alleles]}),
            "m.gz",
        )
    elif form == "no fileset":
        np.savetxt(path, signed)
        study = STUDY.assign(frequency=np.where(flipped, 0.7, 0.3))
    else:
        np.savetxt(path := "panel.ld" if form == "PLINK 1" else "panel.unphased.vcor1", signed)
        saved(STUDY["variant"], "panel.unphased.vcor1.vars", header=False)
    locus = locus_of(study, ld=path)
    np.testing.assert_allclose(locus.correlations, R[np.ix_(study.index, study.index)], atol=1e-6)
    assert locus.fault is None


@pytest.mark.parametrize(("columns", "header"), [(["variant", "z"], False), (["z"], True), (["z"], False)])
def test_z_needs_no_header(panel, columns, header):
    table = open_statistics(saved(STUDY.assign(z=Z)[columns], header=header)).everything()
    np.testing.assert_allclose(table["z"], Z)


def test_a_companion_needs_no_header(panel):
    np.savetxt("m.ld", R)
    locus = locus_of(saved(STUDY.assign(z=Z)[["variant", "z"]], "m.z", header=False), ld="m.ld")
    np.testing.assert_allclose(locus.correlations, R)


GENES = pd.concat(
    described(X, effect * X[:, j] + noise).assign(Gene=name)
    for name, effect, j, noise in zip("abc", (0.4, -0.3, 0.0), (10, 50, 0), NOISE, strict=True)
)
RENAMED = STUDY.rename(columns={"beta": "size", "effect_allele": "Allele2", "other_allele": "Allele1"})


@pytest.mark.parametrize(
    ("table", "refused", "advice", "cured"),
    [
        (GENES, {}, "'a', 'b', 'c'. Choose one with --trait", {"trait": "a"}),
        (
            GENES.rename(columns={"Gene": "cell"}),
            {},
            "--column trait=NAME, and choose",
            {"columns": {"trait": "cell"}, "trait": "a"},
        ),
        (
            RENAMED,
            {"columns": {"p": ""}},
            "--column beta=",
            {"columns": {"beta": "size", "effect_allele": "Allele2"}},
        ),
        (
            RENAMED,
            {"columns": {"beta": "size"}},
            "--column effect_allele=",
            {"columns": {"beta": "size", "effect_allele": "Allele2"}},
        ),
        (
            STUDY.assign(position=STUDY["position"] + 7),
            {},
            "--column position= and no name",
            {"columns": {"position": ""}},
        ),
        (
            STUDY.assign(p=-np.log10(STUDY["p"])).drop(columns="se"),
            {},
            "--column log10_p=",
            {"columns": {"log10_p": "p"}},
        ),
        (STUDY.rename(columns={"beta": "OR"}), {}, "--column beta=", {"columns": {"beta": "OR"}}),
        (
            STUDY.assign(beta=np.exp(STUDY["beta"])).drop(columns="se"),
            {},
            "--column odds_ratio=beta",
            {"columns": {"odds_ratio": "beta"}},
        ),
        (
            STUDY.assign(quality=1.0),
            {"min_info": 0.5},
            "--column info=",
            {"min_info": 0.5, "columns": {"info": "quality"}},
        ),
        (STUDY, {"trait": "a"}, "Leave out --trait", {}),
        (STUDY, {"ld_samples": "all"}, "or 'study'", {"ld_samples": 400}),
    ],
    ids=range(11),
)
def test_the_advice_of_a_refusal_works(panel, table, refused, advice, cured):
    with pytest.raises(EcapError, match=advice):
        finemap(saved(table), reference=panel, **refused)
    found = finemap("gwas.tsv", reference=panel, random_state=0, **cured)
    assert any("v10" in own for own in found.credible_set_table()["features"])


def test_columns_without_a_header_go_by_their_numbers(panel):
    with pytest.raises(EcapError, match="--column variant=1 --column z=3"):
        open_statistics(saved(STUDY.assign(z=Z)[["variant", "n", "z"]], header=False))
    np.testing.assert_allclose(
        open_statistics("gwas.tsv", columns={"variant": "1", "z": "3"}).everything()["z"], Z
    )


def test_effects_that_may_be_for_the_other_allele_put_a_colocalisation_in_doubt(panel):
    munged = STUDY.rename(columns={"effect_allele": "A2", "other_allele": "A1"})
    right, doubted = (finemap(own, reference=panel, random_state=0) for own in (STUDY, munged))
    assert "--column effect_allele=NAME" in doubted.warnings[0]
    assert "may be reversed" in colocalise(right, doubted)["caution"][0]
    cured = finemap(munged, reference=panel, columns={"effect_allele": "A2"}, random_state=0)
    assert not cured.warnings and colocalise(right, cured)["direction"][0] == "same"


def test_a_list_of_top_hits_gets_a_warning(panel):
    assert (
        "lack 58 of the panel's 60"
        in finemap(STUDY.iloc[[11, 51]], reference=panel, random_state=0).warnings[0]
    )
    assert not finemap(STUDY, reference=panel, region="1:1-20000", random_state=0).warnings


def test_filters_choose_the_variants_and_the_panels_people(panel):
    saved(pd.Series([f"iid{i + 1}" for i in range(300)]), "people.txt", header=False)
    table = saved(
        STUDY.assign(
            variant="rs" + STUDY["variant"], frequency=STUDY["frequency"].mask(STUDY.index == 3, 0.004)
        )
    )
    filters = "--keep-samples people.txt --drop-features v4,rsv5 --min-maf 0.01 --region 1:1-99000"
    ecap("finemap", table, "--reference", panel, *filters.split(), "--seed", 0, "--out", "out")
    result, kept = load_result("out"), np.delete(np.arange(60), [3, 4, 5])
    by_hand = finemap(
        STUDY.iloc[kept].drop(columns="effect_allele").reset_index(drop=True),
        reference=PANEL[:300, kept],
        random_state=0,
    )
    assert holds(result, "rsv10", "rsv50") and result.from_statistics["ld_samples"] == 300
    np.testing.assert_allclose(result.features["pip"], by_hand.features["pip"], atol=0.05)
    assert len(finemap(table, reference=panel, keep_features=["v10", "rsv11"], random_state=0).features) == 2


@pytest.mark.parametrize("has_ld", [True, False])
def test_every_gene_is_fitted_and_exported(panel, has_ld):
    ld = ["--reference", panel] * has_ld
    shown = ecap("finemap", saved(GENES.sort_values("position")), *ld, "--seed", 0, "--out", "genes")
    traits = load_scan("genes").traits.set_index("trait")
    assert "2 of 3 traits have an effect" in shown and ("supposes one signal" in shown) != has_ld
    assert traits["ld"].eq("panel" if has_ld else "none").all() and traits["p_value"]["c"] > 0.01
    alone = finemap(
        "gwas.tsv", reference=panel if has_ld else None, trait="b", random_state=int(traits["seed"]["b"])
    )
    assert alone.features["pip"].tolist() == load_scan("genes").probabilities("b")["pip"].tolist()
    assert pd.read_csv("genes/sets.tsv", sep="\t").set_index("trait")["lead"].to_dict() == {
        "a": "v10",
        "b": "v50",
    }
    ecap("export", "genes", "--out", "weights.tsv")
    weights = pd.read_csv("weights.tsv", sep="\t").query("trait == 'b'").set_index("feature")["weight"]
    np.testing.assert_allclose(weights, alone.features.set_index("feature")["coef"][weights.index], atol=1e-9)


def test_loci_say_which_fell_back_and_give_one_score(panel):
    chromosomes = 1 + np.arange(60) // 40
    write_panel(panel, PANEL, chromosome=chromosomes.astype(str))
    signs = np.where((chromosomes == 2) & (np.arange(60) % 2 == 1), -1, 1)
    table = STUDY.assign(chromosome=chromosomes, beta=STUDY["beta"] * signs)
    scan = scan_loci(table, reference=panel, out="loci", random_state=0)
    assert (
        scan.traits["ld"].tolist() == ["panel", "none"] and scan.traits["effective_ld_samples"].count() == 1
    )
    said = f"the answer supposes one signal: {scan.traits['trait'][1]}"
    assert said in ecap("report", "loci") and (scan.folder / "report.html").read_text().count(said) == 2
    ecap("export", "loci", "--out", "score.tsv")
    score = pd.read_csv("score.tsv", sep="\t")
    assert score["feature"].is_unique and score["effect_allele"].eq("A").all()
    assert (
        np.corrcoef(
            X[:, score["feature"].str[1:].astype(int)] @ score["weight"], X[:, [10, 50]] @ [0.4, -0.3]
        )[0, 1]
        > 0.95
    )


def test_a_genes_p_value_is_uniform_without_an_effect():
    rng, factor = np.random.default_rng(3), np.linalg.cholesky(R)
    heights = -np.log10(2 * stats.norm.sf(np.abs(rng.normal(size=(150, 60)) @ factor.T)))
    assert (
        stats.kstest([trait_p_value(own, factor, seed) for seed, own in enumerate(heights)], "uniform").pvalue
        > 0.001
    )


def test_a_signal_that_was_conditioned_on_is_not_colocalised(panel):
    options = {"reference": panel, "region": "1:1-20000", "random_state": 0}
    assert colocalise(finemap(STUDY, **options), finemap(STUDY, condition="v10", **options)).empty


@pytest.mark.slow
@pytest.mark.parametrize("has_ld", [True, False])
def test_a_job_array_of_genes_keeps_the_filters(panel, has_ld):
    saved(pd.Series(["v10"]), "drop.txt", header=False)
    ld = ["--reference", panel, "--drop-samples", "iid1,iid2"] * has_ld
    inputs = saved(GENES), *ld, "--drop-features", "drop.txt", "--seed", 0
    ecap("finemap", *inputs, "--out", "genes")
    ecap("batch", "plan-loci", *inputs, "--parts", 1, "--out", "array")
    ecap("batch", "run", "array", "--part", 0)
    ecap("batch", "merge", "array")
    found = load_scan("array").probabilities()
    pd.testing.assert_frame_equal(found, load_scan("genes").probabilities())
    assert len(found) == 3 * 59
