"""Statistics lined up with LD, against dosages whose alleles are known; and the division into loci."""

import pickle

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.loci import find_loci
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner

P = 60
RNG = np.random.default_rng(0)
# Blocks of ten linked variants, a megabase apart. The second and the fourth block are linked too.
LATENT = RNG.normal(size=(2, 400, 6))[:, :, [0, 1, 2, 1, 4, 5]].repeat(10, axis=2)
G = (LATENT + 0.4 * RNG.normal(size=LATENT.shape) > 0.9).sum(axis=0).astype(float)
R = np.corrcoef(G.T)
STUDY = pd.DataFrame(
    {
        "variant": [f"rs{j}" for j in range(P)],
        "chromosome": "chr2",
        "position": 10**6 * (np.arange(P) // 10 + 1) + np.arange(P),
        "effect_allele": "A",
        "other_allele": ["T" if j % 10 == 9 else "G" for j in range(P)],
        "z": 3 * R[0],
        "frequency": G.mean(axis=0) / 2,
    }
)
ALLELES = ["effect_allele", "other_allele"]
COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    """It counts the other allele of every third variant."""
    path, turned = tmp_path_factory.mktemp("panel") / "panel.bed", np.arange(P) % 3 == 0
    one, other = (np.where(turned, STUDY[a], STUDY[b]) for a, b in (ALLELES[::-1], ALLELES))
    properties = {"sid": STUDY["variant"], "chromosome": ["2"] * P, "bp_position": STUDY["position"]}
    to_bed(path, np.where(turned, 2 - G, G), properties | {"allele_1": one, "allele_2": other})
    return path


def locus_of(study, **ld):
    return make_locus(open_statistics(study).everything(), open_ld(**ld), "study")


def on_other_strand(rows):
    study = STUDY.copy()
    study.loc[rows, ALLELES] = study.loc[rows, ALLELES].map(COMPLEMENT.get)
    return study


@pytest.mark.parametrize(
    ("study", "notice"),
    [
        (STUDY, "other allele of 20 variants"),
        (STUDY.drop(columns=["chromosome", "position"]), "strand of 6 variants"),
        (STUDY.drop(columns="variant"), "Matched 60 variants"),
        (STUDY.drop(columns="other_allele"), "other allele of 20 variants"),
        (on_other_strand(STUDY.index).drop(columns="frequency"), "60 variants on the other strand"),
        (on_other_strand(STUDY.index[:30]), "frequencies settled that of 6"),
        (pd.concat([STUDY, STUDY[:2]]), "2 variants that study has twice"),
    ],
    ids=["plain", "by id", "by position", "one allele", "other strand", "mixed strands", "repeats"],
)
def test_the_panel_counts_effect_alleles(panel, study, notice):
    locus = locus_of(study, reference=panel)
    np.testing.assert_array_equal(locus.panel, G)
    assert list(locus.table["position"]) == list(STUDY["position"])
    assert locus.ld_samples == 400 and locus.absent.empty
    assert notice in " ".join(locus.notices)


def test_what_cannot_be_matched_is_absent(panel):
    study = on_other_strand(STUDY.index[:30]).drop(columns="frequency")
    study.loc[40, "other_allele"], study.loc[41, ["variant", "position"]] = "C", ["new", 5]
    study.loc[42, "z"] = np.nan
    locus = locus_of(study, reference=panel)
    left_out = [9, 19, 29, 39, 40, 41, 49, 59]
    assert list(locus.absent["variant"]) == list(study["variant"][left_out])
    np.testing.assert_array_equal(locus.panel, np.delete(G, [*left_out, 42], axis=1))


def test_swapped_indels_keep_their_sign(tmp_path):
    study = STUDY[:10].assign(effect_allele="AT", other_allele="A")
    properties = {"sid": study["variant"], "chromosome": ["2"] * 10, "bp_position": study["position"]}
    to_bed(tmp_path / "p.bed", 2 - G[:, :10], properties | {"allele_1": ["A"] * 10, "allele_2": ["AT"] * 10})
    np.testing.assert_array_equal(locus_of(study, reference=tmp_path / "p.bed").panel, G[:, :10])


def test_gaps_take_the_mean_and_constant_variants_go():
    dosages = G.copy()
    dosages[0, 0], dosages[:, 1], dosages[:, 2] = np.nan, 1, np.nan
    locus = locus_of(STUDY[["variant", "z"]], reference=dosages, ld_samples="study")
    assert list(locus.absent["variant"]) == ["rs1", "rs2"] and locus.ld_samples == np.inf
    assert locus.panel[0, 0] == pytest.approx(G[1:, 0].mean())


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (STUDY.assign(position=STUDY["position"] + 7000), "different genome builds: .* same id"),
        (STUDY.assign(position=STUDY["position"] + 70).drop(columns="variant"), "genome builds"),
        (STUDY.assign(chromosome="3").drop(columns="variant"), "has the chromosomes '2'"),
        (STUDY.assign(other_allele="C"), "alleles differ"),
        (STUDY.drop(columns=ALLELES), "which allele"),
    ],
    ids=range(5),
)
def test_refusals_name_the_cause(panel, study, message):
    with pytest.raises(EcapError, match=message):
        locus_of(study, reference=panel)


def test_a_source_pickles_without_its_data(panel):
    pickled = pickle.dumps(open_ld(reference=panel))
    assert len(pickled) < 1000
    np.testing.assert_array_equal(make_locus(STUDY, pickle.loads(pickled), "study").panel, G)


@pytest.mark.parametrize("form", ["ld", "npy", "ld.bin", "csv", "triangle"])
def test_matrices(tmp_path, form):
    path, order, study = tmp_path / f"m.{form}", np.arange(P)[::-1], STUDY.copy()
    if form == "csv":
        pd.DataFrame(R, STUDY["variant"], STUDY["variant"]).iloc[order, order].to_csv(path)
    elif form == "triangle":
        path.write_text("\n".join(" ".join(map(str, R[j, : j + 1])) for j in range(P)))
    elif form == "ld.bin":
        R[np.ix_(order, order)].astype("<f4").tofile(path)
        (tmp_path / "m.ld.bin.vars").write_text("\n".join(STUDY["variant"][order]))
    elif form == "npy":
        signs = np.where(np.arange(P) % 2, -1, 1)
        np.save(path, R * np.outer(signs, signs))
        bim = STUDY.assign(cm=0)[["chromosome", "variant", "cm", "position", *ALLELES]]
        bim.loc[signs < 0, ALLELES] = bim.loc[signs < 0, ALLELES[::-1]].to_numpy()
        bim.to_csv(tmp_path / "m.bim", sep="\t", header=False, index=False)
    else:
        np.savetxt(path, R)
    study.loc[5, "z"] = np.nan
    locus = locus_of(study, ld=path)
    np.testing.assert_allclose(locus.correlations, np.delete(np.delete(R, 5, 0), 5, 1), atol=1e-6)
    assert locus.fault is None and locus.ld_samples is None


def test_faults_of_a_matrix_are_told_and_not_raised():
    def fault(matrix):
        return locus_of(STUDY, ld=matrix).fault

    lopsided, impossible = R.copy(), R.copy()
    lopsided[0, 1] = impossible[0, 1] = impossible[1, 0] = -0.9
    assert "unsigned" in fault(R**2) and "unsigned" in fault(np.abs(R))
    assert "diagonal" in fault(np.cov(G.T))
    assert "symmetric" in fault(lopsided) and "semidefinite" in fault(impossible)
    assert fault(R.round(2)) is None
    assert fault(0.9 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))) is None
    with pytest.raises(EcapError, match="59 variants and no ids"):
        fault(R[1:, 1:])


@pytest.mark.parametrize("matrix", ["plink1_default.ld.bin", "plink1_keep.ld.bin"])
def test_plinks_signs_are_settled_by_the_genotypes(shared_data, tmp_path, matrix):
    folder = shared_data / "formats/statistics/lct"
    for name, end in ((matrix, "ld.bin"), ("LCT.bed", "bed"), ("LCT.bim", "bim"), ("LCT.fam", "fam")):
        (tmp_path / f"m.{end}").symlink_to(folder / name)
    study = folder / "plink2.QT.glm.linear"
    truth = np.corrcoef(locus_of(study, reference=folder / "LCT").panel.T)
    np.testing.assert_allclose(locus_of(study, ld=tmp_path / "m.ld.bin").correlations, truth, atol=0.01)


def test_ldstore_agrees_with_its_text(shared_data):
    folder = shared_data / "formats/statistics/ldstore"
    source = open_ld(ld=folder / "data.bcor")
    np.testing.assert_allclose(source.matrix.values, np.loadtxt(folder / "data.ld"), atol=1e-5)


def blocks_of(plans):
    return [sorted(set(STUDY.index[STUDY["position"].between(p.start, p.end)] // 10)) for p in plans]


@pytest.mark.parametrize("dropped", [[], ["chromosome", "position"]])
def test_linked_loci_are_merged(panel, dropped, monkeypatch):
    statistics = open_statistics(STUDY.assign(z=10 * (R[12] + R[55])).drop(columns=dropped))
    plans = find_loci(statistics, open_ld(reference=panel), window=1000)
    assert blocks_of(plans) == [[1, 2, 3], [5]]
    assert "leads are in LD" in plans[0].notices[0]
    monkeypatch.setattr("ecap_dask.data.gwas.loci._WORTH_WORKERS", 2)
    runner = Runner(threads=2)
    assert find_loci(statistics, open_ld(reference=panel), window=1000, spread=lambda: runner.map) == plans
    assert len(statistics.within(plans[1].chromosome, plans[1].start, plans[1].end)) == 10


def test_listed_loci_are_merged_if_they_overlap_and_split_between_blocks(panel, tmp_path):
    bed = tmp_path / "loci.bed"
    bed.write_text(
        "2\t0\t1500000\ta\n2\t1400000\t3500000\tb\n2\t3500000\t3600000\tc\n6\t26000000\t27000000\n"
    )
    statistics, source = open_statistics(STUDY), open_ld(reference=panel)
    plans = find_loci(statistics, source, loci=bed)
    assert [plan.name for plan in plans] == ["a+b", "c", "6:26000001-27000000"]
    assert "MHC" in plans[2].notices[0]
    assert blocks_of(find_loci(statistics, source, loci=bed, most_variants=15)[:3]) == [[0], [1], [2]]
    assert find_loci(statistics, source) == []
