"""A fit on one genotype format predicts the same from any other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ecap_dask import ECAPRegressor, convert
from ecap_dask.data.align import feature_values
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.errors import EcapError
from tests.data.files import read, said, values, write
from tests.data.genotype_files import WRITERS, Variant, cohort, frame, write_vcf, write_vcz

CALLS = [(0, 0), (0, 1), (1, 1), (0, 0)]
OTHER_CALLS = [(1, 1), (0, 0), (0, 1), (0, 1)]


def features_of(path):
    matrix = read(path)
    return matrix.annotations.assign(feature=matrix.feature_names)


def aligned(tmp_path, fitted, new, columns=None):
    features = features_of(write_vcf(tmp_path / "fit", fitted))
    columns = np.arange(len(fitted)) if columns is None else np.array(columns)
    found, notices = feature_values(read(write_vcf(tmp_path / "new", new)), features, columns)
    return found.T.tolist(), notices


def test_a_fit_predicts_the_same_from_every_format(tmp_path):
    variants = cohort(60)
    truth = frame(variants).fillna(1)
    y = truth["rs1"] - truth["rs5"] + np.random.default_rng(0).normal(0, 0.1, 60)
    result = ECAPRegressor(random_state=0).fit(WRITERS["bed"](tmp_path / "fit", variants), y).result_
    assert {"rs1", "rs5"} <= set(result.features.query("selected")["feature"])
    expected = result.predict(frame(variants))
    new = [replace(v.swapped(), name=".") for v in variants[::-1]]
    for kind, writer in WRITERS.items():
        pd.testing.assert_frame_equal(result.predict(writer(tmp_path / kind, new)), expected)


def test_repeated_ids_go_by_place_and_alleles(tmp_path):
    fitted = [Variant("rs1", "1", 5, ("A", "G"), CALLS), Variant("rs1", "1", 9, ("A", "G"), OTHER_CALLS)]
    assert aligned(tmp_path, fitted, fitted[::-1])[0] == [v.counts for v in fitted]
    assert aligned(tmp_path, fitted, fitted[1:], [1])[0] == [fitted[1].counts]
    with pytest.raises(EcapError, match="lacks 1 feature that the fit needs: 'rs1'"):
        aligned(tmp_path, fitted, fitted[1:], [0])


def test_an_insertion_is_not_taken_for_the_deletion_at_its_place(tmp_path):
    fitted = [Variant(".", "1", 5, ("A", "AT"), CALLS), Variant(".", "1", 5, ("AT", "A"), OTHER_CALLS)]
    new = [replace(v, chromosome="chr1") for v in fitted[::-1]]
    assert aligned(tmp_path, fitted, new)[0] == [v.counts for v in fitted]
    with pytest.raises(EcapError, match="lacks 1 feature"):
        aligned(tmp_path, fitted, new[:1])


def test_several_alleles_may_be_reordered_or_split(tmp_path):
    joint = Variant("rs1", "1", 5, ("A", "C", "T"), [(0, 1), (1, 2), (0, 0), (2, 2)])
    assert aligned(tmp_path, [joint], [replace(joint, alleles=("A", "T", "C"))])[0] == [[1, 2, 0, 2]]
    split = [
        Variant("rs1", "1", 5, ("A", "C"), [(0, 1), (1, 0), (0, 0), (0, 0)]),
        Variant("rs1", "1", 5, ("A", "T"), [(0, 0), (0, 1), (0, 0), (1, 1)]).swapped(),
    ]
    found, notices = aligned(tmp_path, [joint], split)
    assert found == [[1, 2, 0, 2]]
    assert said(notices, "added up")
    with pytest.raises(EcapError, match="'rs1' has alleles C,T/A, but the fit had C/A"):
        aligned(tmp_path, split[:1], [joint])


def test_all_that_cannot_be_reconciled_are_named(tmp_path):
    fitted = [Variant(f"rs{j}", "1", j, ("A", "G"), CALLS) for j in (1, 2, 3)]
    new = [
        replace(fitted[0], alleles=("T", "C")),
        fitted[1],
        replace(fitted[2], name=".", alleles=("A", "C")),
    ]
    with pytest.raises(EcapError, match=r"'rs1' has alleles C/T, but the fit had G/A; 'rs3' has alleles C/A"):
        aligned(tmp_path, fitted, new)


def test_another_genome_build_is_matched_by_name_and_pointed_out(tmp_path):
    fitted = [Variant("rs1", "1", 5, ("A", "G"), CALLS)]
    new = [Variant("rs7", "1", 5, ("A", "G"), OTHER_CALLS), replace(fitted[0], position=50)]
    found, notices = aligned(tmp_path, fitted, new)
    assert found == [fitted[0].counts]
    assert said(notices, "another position", "rs1")


def test_polyploid_counts_are_turned_on_their_own_scale(tmp_path):
    four = Variant("rs1", "1", 5, ("A", "G"), [(0, 0, 0, 1), (1, 1, 1, 1)])
    assert aligned(tmp_path, [four], [four.swapped()])[0] == [[1, 4]]
    with pytest.raises(EcapError, match="ploidy 2, but the fit had 4"):
        aligned(tmp_path, [four], [replace(four, calls=CALLS[:2])])


def test_a_fit_of_release_0_2_keeps_its_scale_for_haploid_calls(tmp_path):
    path = write_vcz(tmp_path / "g", [Variant("rs1", "X", 5, ("A", "G"), [(1,), (1, 1), (0,)])])
    released, first = features_of(path).drop(columns="ploidy"), np.array([0])
    found, notices = feature_values(read(path), released, first)
    assert found.T.tolist() == [[1, 2, 0]]
    assert said(notices, "release 0.2", "0 or 1")
    from_plink = feature_values(read(path), released, first, ["Matched 3 samples of g.bed with y.csv by id."])
    assert from_plink[0].T.tolist() == [[2, 2, 0]]
    haploid = read(write_vcz(tmp_path / "h", [Variant("rs1", "X", 5, ("A", "G"), [(1,), (0,)])]))
    assert values(haploid).T.tolist() == [[2, 0]]
    assert feature_values(haploid, released.assign(ploidy=1), first)[0].T.tolist() == [[1, 0]]


@pytest.mark.parametrize(("name", "message"), [("rs2", "lacks 1 feature"), ("rs1", "is not a deletion")])
def test_the_deletion_is_another_variant_even_where_the_fit_has_only_the_insertion(tmp_path, name, message):
    fitted = Variant("rs1", "1", 5, ("C", "CT"), CALLS)
    with pytest.raises(EcapError, match=message):
        aligned(tmp_path, [fitted], [replace(fitted.swapped(), name=name)])
    from_plink = read(WRITERS["bed"](tmp_path / "g", [fitted.swapped()]))
    found, _ = feature_values(from_plink, features_of(write_vcf(tmp_path / "fit", [fitted])), np.array([0]))
    assert found.T.tolist() == [fitted.counts]


def test_a_cows_chromosome_23_is_not_its_x(tmp_path):
    fitted = [Variant(".", "23", 5, ("A", "G"), CALLS), Variant(".", "X", 5, ("A", "G"), OTHER_CALLS)]
    new = [replace(v, chromosome=f"chr{v.chromosome}") for v in fitted[::-1]]
    assert aligned(tmp_path, fitted, new)[0] == [v.counts for v in fitted]


def test_a_long_allele_does_not_become_a_name(tmp_path):
    variants = [Variant(".", "1", 5, ("A", "A" * 5000 + end), CALLS) for end in "CG"]
    names = read(write_vcf(tmp_path / "g", variants)).feature_names
    assert max(map(len, names)) < 60 and "#" not in names[1]


def test_the_allele_that_ends_a_name_is_the_counted_one(tmp_path):
    def found(fitted, new, counts=(0, 1)):
        matrix = as_matrix(pd.DataFrame({new: counts})) if "." not in new else read(new)
        return feature_values(matrix, pd.DataFrame({"feature": [fitted]}), np.array([0]))[0][:, 0].tolist()

    calls = write_vcf(tmp_path / "g", [Variant("rs1", "1", 5, ("A", "G"), CALLS)])
    assert [found("rs1_G", "rs1_A"), found("rs1_G", "rs1_G(/A)")] == [[2, 1], [0, 1]]
    assert [found("rs1_G", calls), found("rs1_A", calls)] == [[0, 1, 2, 0], [2, 1, 0, 2]]
    assert found("ENSG00000000003.5", "ENSG00000000003") == [0, 1]
    for wrong in (("rs1_T", calls), ("CD8_T", "CD8_B", (7.5, 9))):
        with pytest.raises(EcapError):
            found(*wrong)


def test_a_long_allele_at_the_end_of_a_name_is_cut_and_still_matches(tmp_path):
    long, first = "ACG" * 1000, np.array([0])
    raw = write(tmp_path / "g.raw", f"FID IID rs1_{long} rs2_A\na a 0 1\nb b 1 1\nc c 2 0\nd d 0 2\n")
    calls = write_vcf(tmp_path / "g", [Variant("rs1", "1", 5, ("A", long), CALLS)])
    assert len(read(raw).feature_names[0]) < 60
    released = pd.DataFrame({"feature": [f"rs1_{long}"]})
    for features, new in ((features_of(raw), calls), (features_of(calls), raw), (released, raw)):
        assert feature_values(read(new), features, first)[0].T.tolist() == [[0, 1, 2, 0]]


def test_a_bgen_does_not_tell_an_insertion_from_a_deletion(tmp_path):
    fitted = Variant("rs1", "1", 5, ("C", "CT"), CALLS)
    features, path = features_of(write_vcf(tmp_path / "fit", [fitted])), tmp_path / "store"
    convert(bgen := WRITERS["bgen"](tmp_path / "g", [fitted.swapped()]), path)
    for new in (bgen, path):
        assert feature_values(read(new), features, np.array([0]))[0].T.tolist() == [fitted.counts]


def test_a_012_goes_by_position_where_that_is_safe(tmp_path):
    variant, first = Variant("rs1", "chr1", 5, ("A", "G"), CALLS), np.array([0])
    write(tmp_path / "o.012.indv", "a\nb\nc\nd\n")
    write(tmp_path / "o.012.pos", "1\t5\n")
    counts = write(tmp_path / "o.012", "0\t0\n1\t1\n2\t2\n3\t0\n")
    calls = write_vcf(tmp_path / "g", [variant])
    for fitted, new in ((counts, calls), (calls, counts)):
        found, notices = feature_values(read(new), features_of(fitted), first)
        assert found.T.tolist() == [variant.counts] and said(notices, "by position alone")
    with pytest.raises(EcapError, match="may count opposite ones"):
        feature_values(read(WRITERS["bed"](tmp_path / "g", [variant])), features_of(counts), first)
    two = write_vcf(tmp_path / "two", [variant, replace(variant, name="rs2", alleles=("A", "T"))])
    with pytest.raises(EcapError, match="lacks 1 feature"):
        feature_values(read(two), features_of(counts), first)
