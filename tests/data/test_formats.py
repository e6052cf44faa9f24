"""The formats other than delimited text."""

import gzip
import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from ecap_dask import convert
from ecap_dask.errors import EcapError
from tests.data.files import (
    GENES,
    PHENOTYPES,
    SAMPLES,
    X,
    assert_holds,
    assert_is_the_clean_data,
    geo_text,
    load,
    read,
    said,
    values,
    write,
    write_plink,
)

TRAITS = [[f"weight: {w}", f"sex: {s}"][:: (-1) ** i] for i, (w, s) in enumerate(PHENOTYPES.to_numpy())]
GEO = geo_text(
    X,
    title=[f"liver {i}" for i in range(6)],
    characteristics_ch1=[pair[0] for pair in TRAITS],
    characteristics_ch1_=[pair[1] for pair in TRAITS],
)
GCT_TABLE = X.T.assign(Description="-666")[["Description", *SAMPLES]]
GCT_12 = "#1.2\n8\t6\n" + GCT_TABLE.to_csv(sep="\t", index_label="Name")
GCT_13 = "#1.3\n8\t6\t1\t2\n" + pd.concat([PHENOTYPES.T, GCT_TABLE])[GCT_TABLE.columns].to_csv(
    sep="\t", index_label="id"
)


@pytest.mark.parametrize("content", [GEO, gzip.compress(GEO.encode()), GCT_13], ids=["GEO", "GEO.gz", "GCT"])
def test_sample_annotations_serve_as_variables(tmp_path, x_csv, content):
    path = write(tmp_path / "series", content)
    store = convert(path, tmp_path / "store")
    for x, y in ((path, None), (store, None), (x_csv, path), (x_csv, store)):
        assert_is_the_clean_data(load(x, y, covariates=["sex"]))


def test_a_table_may_go_by_geo_titles(tmp_path):
    y = write(tmp_path / "y.csv", PHENOTYPES.set_axis([f"liver {i}" for i in range(6)])[::-1].to_csv())
    dataset = load(write(tmp_path / "series", GEO), y, covariates=["sex"])
    assert_is_the_clean_data(dataset)
    assert said(dataset.notices, "'title'")


def test_gct_1_2(tmp_path):
    assert_holds(matrix := read(write(tmp_path / "a.gct", GCT_12)), X)
    assert matrix.annotations["Description"].tolist() == [""] * 8


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (geo_text(X.iloc[:, :0]), "table is empty"),
        (GEO.replace("!series_matrix_table_end\n", ""), "truncated"),
        (GEO[:60], "truncated"),
        (GEO + GEO, "follows the table's end"),
        (GEO.replace("\t0.38", "\tbad"), r"line 8, column 2 \('007'\): 'bad'"),
        (GCT_12.replace("8\t6", "9\t6", 1), "8 rows of data, but line 2 declares 9"),
        (GCT_12.replace("8\t6", "8\t5", 1), "line 3 has 8 fields"),
        (GCT_12.replace("8\t6", "eight", 1), "line 2"),
        (b"PAR1\x15" + bytes(50), "damaged Parquet"),
        (b"PK\x03\x04" + bytes(50), "damaged workbook"),
        (b"\x93NUMPY\x01\x00", "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_damaged_files(tmp_path, content, message):
    with pytest.raises(EcapError, match=f"bad.*{message}"):
        read(write(tmp_path / "bad", content))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("index", [True, False])
def test_parquet(tmp_path, turned, index):
    frame = X.T if turned else X
    (frame if index else frame.reset_index(names="id")).to_parquet(tmp_path / "X.pq", row_group_size=4)
    PHENOTYPES.astype({"sex": "category"})[::-1].to_parquet(tmp_path / "y.pq")
    assert_is_the_clean_data(load(tmp_path / "X.pq", tmp_path / "y.pq", covariates=["sex"]))


def test_parquet_names_a_bad_cell(tmp_path):
    X.assign(g1=["1", "2", "x", "NA", "5", "6"]).to_parquet(tmp_path / "X.pq")
    with pytest.raises(EcapError, match=r"row 3, column 2 \('g1'\): 'x'"):
        read(tmp_path / "X.pq")


def test_excel(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(book := tmp_path / "study.xlsx") as writer:
        pd.DataFrame({"About": ["weight", "is in grams"]}).to_excel(writer, sheet_name="Notes", index=False)
        X.T.to_excel(writer, sheet_name="Expression", startrow=2, startcol=1)
        writer.sheets["Expression"]["A1"] = "Table S1"
        PHENOTYPES.rename(index={"007": 7})[::-1].to_excel(writer, sheet_name="Mice")
        writer.sheets["Mice"]["A7"].number_format = "000"
    dataset = load(book, f"{book}#Mice", covariates=["sex"])
    assert_is_the_clean_data(dataset)
    assert said(dataset.notices, "sheet 'Expression', not 'Notes', 'Mice'")
    assert_is_the_clean_data(load(book, book, covariates=["sex"]))
    with pytest.raises(EcapError, match=r"no sheet 'Mise'.*'Mice'"):
        read(f"{book}#Mise")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "X.npy", np.array([[Trap()]]), allow_pickle=True)
    zarr.create_array(array := tmp_path / "X.zarr", shape=(2, 2), dtype="f8", zarr_format=2, compressors=None)
    write(
        array / ".zarray",
        (array / ".zarray").read_text().replace('"compressor": null', '"compressor": {"id": "pickle"}'),
    )
    write(array / "0.0", pickle.dumps(Trap()))
    for path in (tmp_path / "X.npy", array):
        with pytest.raises(EcapError, match="unpickled"):
            values(read(path))


COUNTS = np.array([[0, 1, 2], [2, np.nan, 0], [1, 1, 0], [0, 2, 2], [2, 0, np.nan]])


def test_plink_filesets_join_by_sample_id(tmp_path):
    pytest.importorskip("bed_reader")
    ids = list("abcde")
    first = write_plink(tmp_path / "chr1", COUNTS, samples=ids, variants=["rs1", ".", "rs3"])
    write_plink(tmp_path / "chrX", COUNTS[::-1], samples=ids[::-1], variants=list("uvw"), chromosome="X")
    store = read(convert([first, tmp_path / "chr1.fam", tmp_path / "chrX"], tmp_path / "store"))
    assert_holds(store, pd.DataFrame(np.c_[COUNTS, COUNTS], ids, ["rs1", "1:200:G:A", "rs3", *"uvw"]))
    assert store.dtype == "int8"
    assert store.annotations.iloc[4].tolist() == ["X", 200, "A", "G", "2"]
    with pytest.raises(EcapError, match="only one of them has the samples"):
        read(first, write_plink(tmp_path / "other", COUNTS))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda b: b[:-1], "truncated"),
        (".bed", lambda b: b"chr1\t100\t200\n", "not a variant-major"),
        (".bim", lambda b: b.replace(b"200", b"far"), r"g\.bim, line 2: the position"),
        (".fam", lambda b: b.replace(b"i3 i3", b"i3"), r"g\.fam, line 4 has 5 fields"),
        (".fam", lambda b: b.replace(b"i3", b"i2"), "repeated"),
        (".bim", None, r"g\.bim: no such file"),
    ],
)
def test_damaged_plink(tmp_path, suffix, change, message):
    pytest.importorskip("bed_reader")
    bed, part = write_plink(tmp_path / "g", COUNTS), tmp_path / f"g{suffix}"
    write(part, change(part.read_bytes())) if change else part.unlink()
    with pytest.raises(EcapError, match=message):
        read(bed)


@pytest.mark.parametrize(("written", "kept"), [("0 1 2 -9 1", [1, 2, 1]), ("0 1.5 2 -9 1", [0, 1.5, 2, 1])])
def test_zero_is_missing_only_in_a_case_control_fam(tmp_path, written, kept):
    bed = write_plink(tmp_path / "g", COUNTS)
    write(tmp_path / "g.fam", "".join(f"0 i{i} 0 0 1 {value}\n" for i, value in enumerate(written.split())))
    assert load(bed, None, "phenotype").y.tolist() == kept


@pytest.mark.parametrize(
    ("module", "extra"), [("bed_reader", "plink"), ("anndata", "anndata"), ("openpyxl", "excel")]
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, module, extra):
    (tmp_path / "xl").mkdir()
    write(tmp_path / "xl/workbook.xml", "")
    paths = {
        "plink": write_plink(tmp_path / "g", COUNTS),
        "anndata": write(tmp_path / "a.h5ad", b"\x89HDF\r\n"),
        "excel": shutil.make_archive(tmp_path / "book", "zip", tmp_path, "xl"),
    }
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EcapError, match=rf"pip install 'ecap-dask\[{extra}\]'"):
        read(paths[extra])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_vcf_zarr(tmp_path, version):
    group = zarr.create_group(tmp_path / "calls.vcz", zarr_format=version)
    calls = [[[0, 0], [0, 1], [1, 1]], [[2, 1], [-1, -1], [0, -1]], [[1, -2], [0, -2], [-1, -2]]]
    group.create_array("call_genotype", data=np.array(calls, "i1"), chunks=(2, 2, 2))
    for name, numbers in (("variant_contig", [0, 0, 1]), ("variant_position", [5, 9, 7])):
        group.create_array(name, data=np.array(numbers))
    for name, text in {
        "sample_id": ["a", "b", "c"],
        "contig_id": ["20", "X"],
        "variant_id": ["rs1", ".", "rs3"],
        "variant_allele": [["G", "A", ""], ["A", "C", "T"], ["T", "C", ""]],
    }.items():
        group.create_array(name, shape=np.shape(text), dtype=str)[:] = np.array(text, dtype=object)
    expected = pd.DataFrame(
        {"rs1": [0, 1, 2], "20:9:A:C,T": [2, np.nan, np.nan], "rs3": [2, 0, np.nan]}, list("abc")
    )
    for path in (
        tmp_path / "calls.vcz",
        shutil.make_archive(tmp_path / "calls", "zip", tmp_path, "calls.vcz"),
    ):
        assert_holds(matrix := read(path), expected)
        assert matrix.annotations.iloc[2].tolist() == ["X", 7, "C", "T", 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("writer", "layout"),
    [
        ("write_h5ad", np.asarray),
        ("write_h5ad", sparse.csr_matrix),
        ("write_zarr", np.asarray),
        ("write_zarr", sparse.csc_matrix),
    ],
)
def test_anndata(tmp_path, writer, layout):
    anndata = pytest.importorskip("anndata")
    obs = PHENOTYPES.assign(cluster=pd.Categorical([0, 1, 2, 0, 1, 2]))
    var = pd.DataFrame({"position": range(8)}, GENES)
    getattr(anndata.AnnData(layout(X.to_numpy()), obs, var), writer)(path := tmp_path / "cells")
    for x in (path, convert(path, tmp_path / "store")):
        assert_is_the_clean_data(dataset := load(x, None, covariates=["sex", "cluster"]))
        assert dataset.coding.columns == ["sex[M]", "cluster[1]", "cluster[2]"]
        assert dataset.matrix.annotations["position"].tolist() == list(range(8))


@pytest.mark.filterwarnings("ignore")
def test_anndata_without_a_matrix(tmp_path):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(
        obs=PHENOTYPES, layers={"counts": np.ones((6, 2))}, var=pd.DataFrame(index=list("ab"))
    ).write_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(EcapError, match=r"a\.h5ad.*no matrix.*'counts'"):
        read(tmp_path / "a.h5ad")
