"""What must not be guessed wrongly: a file's format, a decorated id, and which class is the case."""

import gzip

import numpy as np
import pytest

from ecap_dask.data.load import load_datasets
from ecap_dask.data.missing_codes import Rule
from ecap_dask.data.samples.classes import read_classes
from ecap_dask.data.samples.pairing import rows_of
from ecap_dask.errors import EcapError
from ecap_dask.settings import Settings
from tests.data.files import PHENOTYPES, SAMPLES, X, load, read, values, write, write_plink


@pytest.mark.parametrize(
    ("suffix", "text", "command"),
    [
        (".tped", "1 rs1 0 100 A A A G G G\n", "plink --tfile"),
        (".ped", "f a 0 0 1 -9 A A A G 0 0\n", "plink --file"),
        (".gen", "1 rs1 100 A G 1 0 0 0 0.9 0.1\n", "plink2 --gen"),
        (".eigenstratgeno", "012901" * 5 + "\n", "convertf"),
        (".mldose", "1->a ML_DOSE 0.5 1.2\n", "dose2plink"),
        (".beagle", "marker allele1 allele2 Ind0 Ind0 Ind0\n", "beagle2vcf"),
        (".mtx", "%%MatrixMarket matrix coordinate real general\n", "scanpy"),
        (".ped", "f a 0 0 1 -9 1 1 1 2 0 0 2 2 1 2\n", "plink --file"),
        (".eigenstratgeno", "012901\n", "convertf"),
        (".kin0", "#IID1\tIID2\tKINSHIP\n", "--kinship"),
    ],
)
def test_a_known_format_is_refused_by_its_name_or_its_first_line(tmp_path, suffix, text, command):
    for name, content in ((f"x{suffix}.gz", gzip.compress(b"1 2\n3 4\n")), ("x.txt", text * 3)):
        with pytest.raises(EcapError, match=command):
            read(write(tmp_path / name, content))


def test_letters_that_are_no_calls_are_named(tmp_path):
    text = "id,weight,m1,m2,m3\ns1,2.5,AA,CT,GG\ns2,3.5,AG,CC,GG\ns3,1.5,GG,{},GG\n"
    dataset = load(write(tmp_path / "x.csv", text.format("NN")), None)
    np.testing.assert_array_equal(values(dataset.matrix), [[0, 1, 0], [1, 0, 0], [2, np.nan, 0]])
    assert dataset.y.tolist() == [2.5, 3.5, 1.5]
    with pytest.raises(EcapError, match=r"line 4, column 4 .*'CQ' is no call"):
        read(write(tmp_path / "x.csv", text.format("CQ")), features_in="columns")


@pytest.mark.parametrize(
    ("own", "rows"),
    [
        (["0_b2", "0_7"], [1, 2]),
        (["b2_b2", "7_7"], [1, 2]),
        (["F1_b2", "F2_a1"], [1, 0]),
        (["D:\\data\\b2.raw", "/runs/a1/quant.sf", "7.sorted.bam"], [1, 0, 2]),
        (["/data/b2", "./a1.d"], [1, 0]),
        (["star/b2/Aligned.out.bam", "star/7/Aligned.out.bam"], [1, 2]),
        (["X.data.bam.b2.bam", "X.data.bam.a1.bam"], [1, 0]),
        (["b2ReadsPerGene.out.tab", "a1ReadsPerGene.out.tab"], [1, 0]),
        (["b2/b2.hisat2.bam", "a1/a1.hisat2.bam"], [1, 0]),
        (["rep_7.final.bam", "rep_8.final.bam"], [-1, -1]),
        (["a10.final.bam", "b20.final.bam"], [-1, -1]),
        (["c1.final.bam", "c2.final.bam"], [-1, -1]),
        (["7_7", "7_8"], [-1, -1]),
        (["tumor_a1", "normal_a1"], [-1, -1]),
        (["/x/a1.bam", "/y/a1.bam", "C57/7"], [-1, -1, -1]),
    ],
)
def test_decorated_ids_match_only_where_that_is_unambiguous(own, rows):
    keys = ["a1", "b2", "7"]
    assert rows_of(own, keys).tolist() == rows
    assert rows_of(keys, own).tolist() == [rows.index(j) if j in rows else -1 for j in range(3)]


def test_a_number_in_the_header_does_not_make_the_column_another_response(tmp_path):
    x = write(tmp_path / "x.csv", X.set_axis([f"c{i}" for i in range(6)]).to_csv())
    y = write(tmp_path / "y.csv", "cow,2019\n" + "".join(f"c{i},{i}.5\n" for i in range(6)))
    with pytest.raises(EcapError, match="no response 'weight'"):
        load(x, y)


@pytest.mark.parametrize(
    "labels",
    [
        "Primary Tumor|Solid Tissue Normal",
        "Tumor|Tumor-adjacent normal",
        "infected|uninfected",
        "HER2+|HER2-",
        "ER positive|ER-negative",
        "AD|CTL",
        "asthma|no asthma",
        "Responder|NonResponder",
        "Smoker|nonsmoker",
        "Recurred|DiseaseFree",
        "abnormal|normal",
        "Not healthy|healthy",
        "Triple-negative cancer|control",
        "1|-1",
        "Asthma|Not asthmatic",
        "Asthma|w/o asthma",
        "T2D|non-diabetic",
        "AD|no dementia",
        "LPS|unstimulated",
        "HIV+ve|HIV-ve",
        "Tumor|Tumor-adjacent",
        "cancer|para-cancerous",
        "Gram-negative sepsis|no infection",
        "IDH wild-type glioma|non-tumor brain",
        "healthy=FALSE|healthy=TRUE",
        "non-survivor|survivor",
        "Non-Hodgkin lymphoma|reactive node",
        "Non-metastatic cancer|healthy",
    ],
)
def test_telling_words_count_inside_phrases_and_under_negation(labels):
    assert read_classes(np.array(labels.split("|")), "y", Rule(), None)[0].tolist() == [1, 0]


def test_a_fam_coded_0_and_1_keeps_its_controls(tmp_path):
    pytest.importorskip("bed_reader")
    bed = write_plink(tmp_path / "g", np.eye(5, 3))

    def y(cells, family="binary", **options):
        write(tmp_path / "g.fam", "".join(f"f i{i} 0 0 1 {c}\n" for i, c in enumerate(cells.split())))
        settings = Settings(family=family)
        return load_datasets([bed], None, ["PHENOTYPE"], settings=settings, **options)[0].y.tolist()

    assert y("0 1 -9 0 1") == [0, 1, 0, 1]
    assert y("0 1 -9 2 1") == [0, 1, 0]
    assert y("0 1 -9 2 1", "gaussian", na_values=["none"]) == [0, 1, -9, 2, 1]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("a 0120512012\nb 2210012011\n", "BLUPF90"),
        ("id,t,m1,m2,m3\n,,1,1,1\n,,0,2.5,5\na,1.5,A,H,B\n", "R/qtl"),
        ("# [1]ID\t[2]a:GT\t[3]b:GT\nrs1\t0/1\t0/0\n", "bcftools query"),
        ("SNP A1 A2 a a b b\nrs1 A G 1 0 0 1\n", "--import-dosage"),
        ("chr1\trs1\t100\tA\tG\t0.3\t0\t1.2\t2\n", "PrediXcan"),
    ],
)
def test_a_format_without_a_suffix_of_its_own_is_named(tmp_path, text, name):
    with pytest.raises(EcapError, match=name):
        read(write(tmp_path / "x.txt", text))


def test_bare_genotypes_are_no_ped(tmp_path):
    rng = np.random.default_rng(0)
    for counts in (np.eye(6, 20), rng.integers(1, 3, (6, 20)), *rng.integers(0, 3, (20, 6, 20))):
        np.savetxt(tmp_path / "x.txt", counts, "%d")
        np.testing.assert_array_equal(values(read(tmp_path / "x.txt", features_in="columns")), counts)


def test_alleles_numbered_from_1(tmp_path):
    def counts(calls, **options):
        rows = "".join(f"s{i},{call},{call}\n" for i, call in enumerate(calls.split()))
        matrix = read(write(tmp_path / "x.csv", f"id,a,b\n{rows}"), features_in="columns", **options)
        return np.nan_to_num(values(matrix)[:, 0], nan=-1).tolist()

    assert counts("1/1 1/2 2/2 0/0") == [0, 1, 2, -1]
    assert counts("1/1 1/2 0/1 0/0") == [2, 2, 1, 0]
    assert counts("1/1 2/2 0/0", na_values=["0/0"]) == [0, 2, -1]
    with pytest.raises(EcapError, match="--na-values 0/0"):
        counts("1/1 2/2 0/0")


@pytest.mark.parametrize(("header", "row"), [("#FID IID bmi", "{0}\t{0}\t{1}\n"), ("# id bmi", "{},{}\n")])
def test_a_header_may_have_another_delimiter_than_its_rows(tmp_path, x_csv, header, row):
    y = write(
        tmp_path / "y.txt", f"{header}\n" + "".join(row.format(*r) for r in PHENOTYPES["weight"].items())
    )
    assert load(x_csv, y, "bmi").y.tolist() == PHENOTYPES["weight"].tolist()
    with pytest.raises(EcapError, match="no response 'height'"):
        load(x_csv, y, "height")


def test_variants_without_ids_are_named_by_place(tmp_path):
    matrix = read(
        write(tmp_path / "o.GT.FORMAT", "CHROM POS a b\n1 5 0/1 0/0\n1 9 1/1 0/1\n"), features_in="rows"
    )
    assert list(matrix.feature_names) == ["1:5", "1:9"]


def test_an_array_takes_the_ids_beside_it(tmp_path):
    np.save(tmp_path / "X.npy", X.T)
    np.save(tmp_path / "y.npy", PHENOTYPES["weight"][::-1])
    write(tmp_path / "X.id", "\n".join(SAMPLES))
    write(tmp_path / "y.npy.id", "\n".join(SAMPLES[::-1]))
    dataset = load(tmp_path / "X.npy", tmp_path / "y.npy")
    assert list(dataset.sample_ids) == SAMPLES and dataset.y.tolist() == PHENOTYPES["weight"].tolist()
    write(tmp_path / "X.id", "\n".join(SAMPLES[1:]))
    with pytest.raises(EcapError, match=r"X\.id beside it lists 5"):
        load(tmp_path / "X.npy", tmp_path / "y.npy")
