"""VCF, BCF, BGEN, PLINK and VCF Zarr against one rule, against their twins, and against plink2."""

import gzip
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.errors import EcapError
from tests.data.files import assert_holds, load, read, said, values, write
from tests.data.genotype_files import (
    WRITERS,
    Variant,
    as_bcf,
    cohort,
    frame,
    vcf_header,
    vcf_text,
    write_bed,
    write_bgen,
    write_pgen,
    write_vcf,
    write_vcz,
)

pytest.importorskip("cyvcf2")
NAN = np.nan


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_counts(tmp_path, kind):
    matrix = read(WRITERS[kind](tmp_path / "g", variants := cohort()))
    assert_holds(matrix, frame(variants))
    assert matrix.dtype == "int8"
    assert matrix.annotations.iloc[1].tolist() == ["1", 200, "G", "A", 2]


@pytest.mark.parametrize("kind", ["vcf", "bcf", "bgen", "vcz"])
def test_several_alleles_ploidies_and_ids(tmp_path, kind):
    variants = [
        Variant("rs1", "1", 5, ("A", "C", "T"), [(0, 2), (1, 2), (0, 0), (2,)]),
        Variant(".", "1", 6, ("A", "C"), [(0, 1, 1, 1), (1, 1, 1, 1), (0, 0, 0, 0), None]),
        Variant("rs1", "1", 7, ("A", "C"), [(0, 1, 1), (1, 1), (0,), (1,)]),
    ]
    matrix = read(WRITERS[kind](tmp_path / "g", variants))
    expected = {"rs1": [1, 2, 0, 2], "1:6:A:C": [3, 4, 0, NAN], "rs1#2": [2, 2, 0, 2]}
    assert_holds(matrix, pd.DataFrame(expected, ["s0", "s1", "s2", "s3"]))
    assert matrix.annotations["counted_allele"].tolist() == ["C,T", "C", "C"]
    assert matrix.annotations["ploidy"].tolist() == [2, 4, 0]
    assert said(matrix.notices, "1 variant", "several ALT")


def vcf(tmp_path, *records, alt="C"):
    """Each record is FORMAT and the cells of the samples a, b and c, with spaces between them."""
    rows = [f"1 {j + 1} v{j} A {alt} . . . {cells}\n".replace(" ", "\t") for j, cells in enumerate(records)]
    return write(tmp_path / "g.vcf", vcf_header("abc") + "".join(rows))


@pytest.mark.parametrize("convert", [str, as_bcf], ids=["vcf", "bcf"])
def test_calls_come_before_dosages_unless_those_are_asked_for(tmp_path, convert):
    path = convert(vcf(tmp_path, "GT:DS 0/1:0.75 1:0.875 0/.:0.5", "DS 0.25 . -1", "GT 0/0 1/1 ."))
    np.testing.assert_array_equal(values(read(path)).T, [[1, 2, NAN], [0.25, NAN, NAN], [0, 2, NAN]])
    assert said(read(path).notices, "#DS")
    dosages = read(f"{path}#DS")
    np.testing.assert_array_equal(values(dosages).T, [[0.75, 1.75, 0.5], [0.25, NAN, NAN], [0, 2, NAN]])
    assert said(dosages.notices, "1 variant", "took their GT")


def test_a_store_of_the_calls_is_not_taken_for_the_dosages(tmp_path):
    path = vcf(tmp_path, "GT:DS 0/1:0.75 1/1:2 0/0:0")
    for field, expected in (("", 1), ("#DS", 0.75)):
        assert (
            values(load_matrix([path + field], store_at=tmp_path / "s", force_store=True))[0, 0] == expected
        )


def test_dosages_of_several_alleles_and_empty_ones(tmp_path):
    path = vcf(tmp_path, "GT:DS:DP 1/2:0.5,1:9 0/0::9 0/1", alt="C,G")
    np.testing.assert_array_equal(values(read(f"{path}#DS")).T, [[1.5, 0, 1]])


def test_a_bcf_with_integer_dosages(tmp_path):
    path = vcf(tmp_path, "DS 2 . 1")
    write(Path(path), Path(path).read_text().replace("Float", "Integer"))
    np.testing.assert_array_equal(values(read(as_bcf(path))).T, [[2, NAN, 1]])


@pytest.mark.parametrize("dtype", ["i1", "i4", "f4"])
def test_vcf_zarr_dosages_lose_their_missing_codes(tmp_path, dtype):
    variants = [Variant("v", "1", 5, ("A", "C", "T"), [(0, 0)] * 4)]
    dosages = np.array([[[1, 1], [2, -2], [-1, -2], [0, 0]]], dtype)
    for name, data, expected in (("a", dosages, [2, 2, NAN, 0]), ("b", dosages[..., 0], [1, 2, NAN, 0])):
        path = write_vcz(tmp_path / name, variants, call_genotype=None, call_DS=data)
        np.testing.assert_array_equal(values(read(path)).T, [expected])


def test_vcf_zarr_doubles_haploid_dosages(tmp_path):
    path = write_vcz(
        tmp_path / "g", [Variant("v", "X", 5, ("A", "C"), [(1,), (0, 1)])], call_DS=[[0.75, 0.75]]
    )
    assert values(read(f"{path}#DS")).T.tolist() == [[1.5, 0.75]]


CALLS = st.sampled_from(["0/0", "0|1", "1|0", "1/1", "./.", ".|.", "0/.", "0/2", "2|1", "1", "."])


@given(st.lists(st.lists(CALLS, min_size=3, max_size=3), min_size=1, max_size=8))
def test_the_quick_decoder_agrees_with_htslib(tmp_path_factory, rows):
    path = vcf(tmp_path_factory.mktemp("vcf"), *(" ".join(["GT", *row]) for row in rows), alt="C,G")
    np.testing.assert_array_equal(values(read(path)), values(read(as_bcf(path))))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text + "\n\n",
        lambda text: text.replace("\n", "\t\n"),
        lambda text: text[text.index("#CHROM") :],
        lambda text: text.rstrip("\n"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_vcf_as_editors_leave_it(tmp_path, change):
    assert_holds(read(write(tmp_path / "calls", change(vcf_text(cohort())))), frame(cohort()))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("GT 0/1 0/1", "line 8: it has 11 columns, but the header has 12"),
        ("GT 0/1 0/1 0/1 0/1", "line 8: it has 13 columns"),
        ("GT 0/1 0/2 0/1", "line 8: sample 'b' has allele 2, but ALT lists 1"),
        ("GT 0/1 A/C 0/1", "line 8: sample 'b' has 'A/C'"),
        ("DS 1 NA 1", "line 8: sample 'b' has 'NA'"),
        ("DS 1  1", "line 8: the cell of sample 'b' is empty"),
        ("DS 1 -9 1", "line 8: sample 'b' has the dosage -9"),
        ("DS 1 0,5 1", "line 8: DS has 2 values"),
        ("GT 0/1 0/1 0/1\n##fileformat=VCFv4.2", "line 9: a header line"),
    ],
)
def test_a_bad_record_is_named(tmp_path, record, message):
    with pytest.raises(EcapError, match=rf"g\.vcf, {message}"):
        read(vcf(tmp_path, "GT 0/0 0/0 0/1", record))


def test_a_vcf_without_genotypes(tmp_path):
    with pytest.raises(EcapError, match="no GT or DS field"):
        read(vcf(tmp_path, "GP 1,0,0 1,0,0 0,1,0"))
    with pytest.raises(EcapError, match="no variants"):
        read(vcf(tmp_path))
    with pytest.raises(EcapError, match="no samples"):
        read(write(tmp_path / "sites.vcf", vcf_header([]).replace("\tFORMAT\t", "")))


def test_a_bcf_whose_header_has_lost_a_sample(tmp_path):
    content = gzip.decompress(Path(as_bcf(write_vcf(tmp_path / "g", cohort()))).read_bytes())
    with pytest.raises(EcapError, match="names 11 samples, but its records hold 12"):
        read(write(tmp_path / "raw.bcf", content.replace(b"s1\ts2", b"s1_s2")))


def test_the_sample_file_of_a_bgen(tmp_path):
    path, listed = write_bgen(tmp_path / "g", variants := cohort(3, 2), named=True), tmp_path / "g.sample"
    write(listed, "ID_1 ID_2 centre height\n0 0 D P\nf a 1 1.5\nf b 2 NA\nf c 1 1.75\n")
    dataset = load(path, None, "height")
    assert (list(dataset.sample_ids), dataset.y.tolist()) == (["a", "c"], [1.5, 1.75])
    for text, message in (("s1\ns0\ns2\n", "another order"), ("s0\ns1\n", "has 3 samples, but .* lists 2")):
        write(listed, f"ID\n0\n{text}")
        with pytest.raises(EcapError, match=message):
            read(path)
    listed.unlink()
    assert_holds(read(path), frame(variants))
    write_bgen(tmp_path / "g", variants)
    listed.unlink()
    assert read(path).sample_ids is None
    assert said(read(path).notices, "names no samples", "g.sample")


def test_any_member_names_a_plink_2_fileset(tmp_path):
    write_pgen(tmp_path / "g", variants := cohort(3, 2))
    write(tmp_path / "g.psam", "#FID IID SEX height\nf s0 M 1.5\nf s1 F -9\nf s2 2 1.75\n")
    assert_holds(read(tmp_path / "g"), frame(variants))
    assert_holds(read(*tmp_path.glob("g.*")), frame(variants))
    dataset = load(tmp_path / "g.pvar", tmp_path / "g.psam", "height")
    assert (list(dataset.sample_ids), dataset.y.tolist()) == (["s0", "s2"], [1.5, 1.75])
    write(tmp_path / "g.pvar", "1 rs0 0 100 G A\r\n \r\nX rs1 0 200 G A\r\n\r\n")
    assert read(tmp_path / "g").annotations.iloc[1].tolist() == ["X", 200, "G", "A", 2]
    (tmp_path / "g.pvar").unlink()
    with pytest.raises(EcapError, match=r"g\.pvar: no such file"):
        read(tmp_path / "g")


def test_a_fam_may_have_more_traits(tmp_path):
    path = write_bed(tmp_path / "g", cohort(3, 2))
    write(tmp_path / "g.fam", "0 a 0 0 1 1 2.5\n0 b 0 0 1 2 -9\n0 c 0 0 1 2 3.5\n")
    assert load(path, None, "PHENOTYPE2").y.tolist() == [2.5, 3.5]


@pytest.mark.parametrize(("kind", "module"), [("vcf", "cyvcf2"), ("bgen", "bgen"), ("pgen", "pgenlib")])
def test_a_missing_library_says_what_to_install(tmp_path, monkeypatch, kind, module):
    path = WRITERS[kind](tmp_path / "g", cohort())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EcapError, match=r"pip install 'ecap-dask\[genotypes\]'"):
        read(path)


def plink2(folder, *arguments):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    command = ["plink2", "--memory", "700", "--threads", "1", "--out", "twin", *map(str, arguments)]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def exported(folder, *arguments):
    """plink2 counts REF."""
    plink2(folder, *arguments, "--export", "A")
    return 2 - pd.read_csv(folder / "twin.raw", sep="\t", low_memory=False).iloc[:, 6:].to_numpy(float)


def test_against_plink2(tmp_path):
    several = Variant("m", "1", 1, ("A", "C", "T"), [(0, 2), (1, 2), (0, 0), (2, 2)] * 10)
    truth = exported(tmp_path, "--vcf", path := write_vcf(tmp_path / "g", [several, *cohort(40)]))
    np.testing.assert_array_equal(values(read(path)), truth)
    plink2(tmp_path, "--vcf", path, "--make-pgen", "vzs")
    np.testing.assert_array_equal(values(read(tmp_path / "twin.pgen")), truth)
    write(packed := tmp_path / "twin.pvar.zst", packed.read_bytes()[:-9])
    with pytest.raises(EcapError, match=r"pvar\.zst is truncated"):
        read(packed)
    for version in ("bgen-1.1", "bgen-1.3"):
        plink2(tmp_path, "--vcf", path, "--max-alleles", 2, "--chr", 1, "--export", version, "ref-first")
        np.testing.assert_allclose(values(read(tmp_path / "twin.bgen")), truth[:, 1:-1], atol=2**-15)
    (tmp_path / "twin.pvar.zst").unlink()
    plink2(tmp_path, "--vcf", vcf(tmp_path, "DS 0.25 . 1.5"), "dosage=DS", "--make-pgen")
    np.testing.assert_array_equal(values(read(tmp_path / "twin.pgen")).T, [[0.25, NAN, 1.5]])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("formats/genotypes_vcf/sample.vcf.gz", "--vcf {}"),
        ("formats/genotypes_vcf/chr22.vcf.gz", "--vcf {} --vcf-half-call m"),
        ("formats/genotypes_pgen/chr21_phase3_start", "--pfile {} vzs"),
    ],
)
def test_public_files_against_plink2(shared_data, tmp_path, name, arguments):
    truth = exported(tmp_path, *(word.format(shared_data / name) for word in arguments.split()))
    np.testing.assert_array_equal(values(read(shared_data / name)), truth)


def test_public_twins(shared_data):
    def counts(name):
        return values(read(shared_data / "formats" / name))

    bed = counts("genotypes_regenie/example.bed")
    np.testing.assert_array_equal(counts("genotypes_regenie/example.pgen"), bed)
    np.testing.assert_array_equal(counts("genotypes_regenie/example.bgen"), 2 - bed)
    np.testing.assert_array_equal(counts("genotypes_bgen/complex.bgen"), counts("genotypes_bgen/complex.vcf"))
    for name in ("sample", "chr22"):
        np.testing.assert_array_equal(
            counts(f"genotypes_vcf/{name}.vcf.gz"), counts(f"vcf_zarr/{name}.vcz.zip")
        )
    gen = pd.read_csv(
        shared_data / "formats/genotypes_bgen/example.gen.gz", sep=" ", header=None, index_col=2
    )
    triples = gen.iloc[:, 5:].to_numpy(float).reshape(len(gen), -1, 3)
    truth = pd.DataFrame(np.where(triples.any(axis=2), triples @ [0, 1, 2], NAN), gen.index)
    for name, step in (("example.8bits.bgen", 2**-8), ("example.16bits.zstd.bgen", 2**-14)):
        matrix = read(shared_data / "formats/genotypes_bgen" / name)
        np.testing.assert_allclose(values(matrix).T, truth.loc[matrix.feature_names], atol=3 * step)


@pytest.mark.parametrize("convert", [str, as_bcf], ids=["vcf", "bcf"])
def test_a_missing_call_has_the_ploidy_of_its_form(tmp_path, convert):
    path = convert(vcf(tmp_path, "GT:DS 1 .:0.75 ./.:0.75", "GT:DS .:0.5 .:0.25 0/1"))
    np.testing.assert_array_equal(values(read(f"{path}#DS")).T, [[2, 1.5, 0.75], [0.5, 0.25, 1]])


def test_vcf_4_4_may_mark_the_phase_of_the_first_allele(tmp_path):
    np.testing.assert_array_equal(values(read(vcf(tmp_path, "GT |0|1 /1/1 |1"))).T, [[1, 2, 2]])


def test_a_pgen_may_have_a_bim_and_a_fam(tmp_path):
    WRITERS["bed"](tmp_path / "g", cohort())
    WRITERS["pgen"](tmp_path / "g", cohort())
    for suffix in ("bed", "pvar", "psam"):
        (tmp_path / f"g.{suffix}").unlink()
    for name in ("g", "g.pgen", "g.bim"):
        assert_holds(read(tmp_path / name), frame(cohort()))


def test_reading_bgen_leaves_the_root_logger_alone(tmp_path, monkeypatch):
    path = WRITERS["bgen"](tmp_path / "g", cohort())
    monkeypatch.setattr(logging.root, "handlers", [])
    read(path)
    assert not logging.root.handlers
