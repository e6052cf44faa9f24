"""Every kind of table takes the same forms, under the same limits, and names what is wrong with it."""

import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ecap_dask.data import limits
from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.data.id_lists import find_ids
from ecap_dask.data.io import lines
from ecap_dask.data.io.table import Roles
from ecap_dask.data.samples.kinship.match import as_kinship
from ecap_dask.data.variants.positions import read_positions
from ecap_dask.data.variants.regions import read_regions
from ecap_dask.data.variants.weights import GivenWeights, read_by_feature
from ecap_dask.errors import EcapError
from tests.data.files import X, assert_holds, read, said, values, write
from tests.data.mess import MESS

IDS = ["rs1", "Zoë2", "rs3", "rs4"]
NUMBERS, PLACES = [0.5, 1.25, 2.0, 0.75], [100, 2500, 31000, 31500]
SQUARE = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(4), range(4))), pd.Index(IDS, name="id"), IDS)


def statistics(path):
    return open_statistics(path).everything()[["variant", "position", "z"]].to_numpy().T.tolist()


def ld(path):
    source = open_ld(ld=path)
    return [list(source.variants.names), source.matrix.values.tolist()]


def weights(path):
    given = GivenWeights.read(path)
    return [list(given.names), given.values.tolist()]


def kinship(path):
    found = as_kinship(path)
    dense = found.block(*[np.arange(4)] * 2)
    return [found.rows.names, (dense.toarray() if sparse.issparse(dense) else dense).tolist()]


def samples(path):
    matrix = as_matrix(pd.DataFrame(np.eye(5), ["other", *IDS]))
    return find_ids(path, "--keep-samples", "sample", matrix, None, []).tolist()


# By kind: a table, how it is read, and what that must give.
KINDS = {
    "statistics": ({"SNP": IDS, "CHR": 1, "BP": PLACES, "Z": NUMBERS}, statistics, [IDS, PLACES, NUMBERS]),
    "ld": (SQUARE.reset_index(), ld, [IDS, SQUARE.to_numpy().tolist()]),
    "weights": ({"id": IDS, "weight": NUMBERS}, weights, [IDS, NUMBERS]),
    "annotations": (
        {"id": IDS, "coding": [0, 1, 1, 0], "score": NUMBERS, "remark": "fine"},
        lambda path: read_by_feature(path, "", [])[0].loc[IDS].to_dict("list"),
        {"coding": [0, 1, 1, 0], "score": NUMBERS},
    ),
    "positions": (
        {"id": IDS, "chr": "X", "pos": PLACES},
        lambda path: read_positions(path, "", IDS, [])["start"].tolist(),
        PLACES,
    ),
    "loci": (
        {"name": IDS, "chr": "X", "start": PLACES, "end": 40000},
        lambda path: read_regions(path, "", [])[["name", "start"]].to_numpy().T.tolist(),
        [IDS, PLACES],
    ),
    "ids": ({"id": IDS, "age": PLACES}, samples, [1, 2, 3, 4]),
    "kinship": (SQUARE.reset_index(), kinship, [IDS, SQUARE.to_numpy().tolist()]),
    "pairs": (
        SQUARE.stack().rename_axis(["ID1", "ID2"]).reset_index(name="kinship"),
        kinship,
        [IDS, SQUARE.to_numpy().tolist()],
    ),
}
# R leaves the first column's title out, and these tables need theirs.
FORMS = [name for name in MESS if not name.startswith("write.")]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_takes_every_form(tmp_path, kind):
    table, reader, expected = KINDS[kind]
    table = pd.DataFrame(table)
    forms = {name: MESS[name](table.to_csv(index=False)) for name in FORMS}
    forms |= {"parquet": table.to_parquet(), "indexed": table.set_index(table.columns[0]).to_parquet()}
    forms["spaces alone"] = table.to_string(index=False)
    if pytest.importorskip("openpyxl"):
        table.to_excel(workbook := io.BytesIO(), index=False, startrow=2)
        forms["workbook"] = workbook.getvalue()
    wrong = {}
    for name, content in forms.items():
        try:  # whatever it holds, it is named as if it were gzipped
            if (found := reader(write(tmp_path / "table.gz", content))) != expected:
                wrong[name] = found
        except EcapError as error:
            wrong[name] = str(error)
    assert not wrong


@pytest.mark.parametrize("title", ["", "Prior weights\n", "SNP weights\n", "Table 2, second try\n\n# id w\n"])
@pytest.mark.parametrize("header", ["", "id\tweight\n", "#name\tscore\n", "probe set\tscore\n"])
def test_no_row_is_lost_to_a_title_or_a_header(tmp_path, title, header):
    text = title + header + "".join(f"{name}\t{value}\n" for name, value in zip(IDS, NUMBERS, strict=True))
    assert weights(write(tmp_path / "w.txt", text)) == [IDS, NUMBERS]


@pytest.mark.parametrize("names", [False, True])
@pytest.mark.parametrize("mark", [" ", "\t", ",", ";"])
def test_a_lower_triangle(tmp_path, mark, names):
    rows = [[*IDS[i : i + names], *map(str, row[: i + 1])] for i, row in enumerate(SQUARE.to_numpy())]
    text = "\n".join(map(mark.join, [IDS] * names + rows))
    path = write(tmp_path / "triangle", text.replace(".", ",") if mark == ";" else text)
    np.testing.assert_array_equal(open_ld(ld=path).matrix.values, np.tril(SQUARE))
    np.testing.assert_array_equal(as_kinship(path).block(*[np.arange(4)] * 2), SQUARE)


@pytest.mark.parametrize("block", [40, 300, 10**6])
def test_rows_keep_their_line_numbers_wherever_the_blocks_end(tmp_path, monkeypatch, block):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", block)
    odd = {7: "", 20: "# note", 21: ",", 40: "id,value", 41: '"two\nlines",42'}
    text = "id,value\n" + "".join(odd.get(i, f"a{i},{i + (i > 41)}") + "\n" for i in range(2, 90))
    roles = Roles({"id": "id", "value": "value"})
    table = open_table(write(tmp_path / "t.csv", text.replace('",42', '",41')), roles)
    batches = list(table.batches(roles.find(table.header), ["value"]))
    found = np.concatenate([batch.numbers("value") for batch in batches])
    np.testing.assert_array_equal(found, np.concatenate([batch.lines for batch in batches]))
    assert len(found) == 84


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a" * 3000, "line 1 is longer than the limit of 2,000"),
        ("##\n" * 3000 + "id,z\n", "only comments and empty lines from line 1 on"),
        (",".join(["1"] * 200) + "\n", "200 columns, and the limit is 100"),
        (pd.DataFrame(np.zeros((1, 200))).add_prefix("c").to_parquet(), "200 columns, and the limit is 100"),
        (SQUARE.to_parquet()[:-30], "truncated or damaged Parquet"),
        ("<!DOCTYPE html>\n<html>", "is a web page"),
    ],
    ids=["line", "comments", "columns", "Parquet's columns", "Parquet", "page"],
)
def test_limits_and_damage(tmp_path, monkeypatch, kind, content, message):
    for name, limit in {"MAX_NARROW_LINE_LENGTH": 2000, "MAX_COMMENT_LINES": 50, "MAX_COLUMNS": 100}.items():
        monkeypatch.setattr(limits, name, limit)
    with pytest.raises(EcapError, match=f"bad.*{message}"):
        KINDS[kind][1](write(tmp_path / "bad", content))


def test_a_damaged_page_of_parquet_is_blamed_on_the_input(tmp_path):
    content = bytearray(
        pd.DataFrame({"SNP": "a", "Z": np.arange(500.0)}).to_parquet(write_page_checksum=True)
    )
    content[len(content) // 4] ^= 1
    with pytest.raises(EcapError, match=r"s\.parquet is a truncated or damaged"):
        open_statistics(write(tmp_path / "s.parquet", bytes(content)), work=tmp_path / "work")


def test_a_sparse_matrix_is_never_trusted_for_its_size(tmp_path):
    def saved(name, **members):
        with zipfile.ZipFile(tmp_path / name, "w") as archive, zipfile.ZipFile(tmp_path / "ld.npz") as whole:
            for member in whole.namelist():
                archive.writestr(member, members.get(member[:-4], bytes)(whole.read(member)))
        return tmp_path / name

    def npy(array):
        np.save(buffer := io.BytesIO(), array)
        return lambda _: buffer.getvalue()

    sparse.save_npz(tmp_path / "ld.npz", sparse.csr_array(np.tril(SQUARE) - np.eye(4) / 2))
    np.testing.assert_array_equal(open_ld(ld=saved("a.npz")).matrix.among(np.arange(4), ""), SQUARE)
    for members, message in (
        ({"shape": npy([10**9] * 2)}, "1,000,000,000 variants, and the limit is"),
        ({"data": lambda raw: raw.replace(b"(10,), }" + b" " * 9, b"(10000000000,), }")}, "declares more"),
        ({"indices": npy(np.full(10, 10**6, np.int32))}, "damaged"),
        ({"indptr": lambda raw: raw[:20]}, "damaged"),
    ):
        with pytest.raises(EcapError, match=message):
            open_ld(ld=saved("bad.npz", **members))
    whole = (tmp_path / "ld.npz").read_bytes()
    for place in range(0, len(whole), 7):  # any changed byte is harmless or refused
        try:
            path = write(
                tmp_path / "bad.npz", whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
            )
            np.testing.assert_array_equal(open_ld(ld=path).matrix.among(np.arange(4), ""), SQUARE)
        except EcapError as error:
            assert "bad.npz" in str(error)


def change_unseen(path, place):
    """A changed byte that neither the size nor the time shows."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("suffix", ["arrow", "json"])
def test_cached_statistics_are_made_again_when_they_change(tmp_path, suffix):
    path = write(tmp_path / "s.csv", pd.DataFrame(KINDS["statistics"][0]).to_csv(index=False))
    first = open_statistics(path, work=tmp_path / "work").everything()
    (cached,) = (tmp_path / "work").glob(f"*.{suffix}")
    sound, inode = cached.read_bytes(), cached.stat().st_ino
    open_statistics(path, work=tmp_path / "work")
    assert cached.stat().st_ino == inode
    for place in range(0, len(sound), len(sound) // 20):
        change_unseen(cached, place)
        pd.testing.assert_frame_equal(open_statistics(path, work=tmp_path / "work").everything(), first)
        assert cached.read_bytes() == sound


@pytest.mark.parametrize("member", ["X/c/0/0", "feature_id/c/0", "X_checksums/c/0", "zarr.json"])
def test_a_runs_own_store_is_made_again_when_it_changes(tmp_path, x_csv, member):
    store = tmp_path / "matrix.zarr"
    load_matrix([x_csv], store_at=store, force_store=True)
    digest = json.loads((store / "zarr.json").read_text())["attributes"]["ecap_store"]["digest"]
    change_unseen(store / member, (store / member).read_bytes().find(digest.encode()))
    assert_holds(load_matrix([x_csv], store_at=store, force_store=True), X)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_an_anndatas_layers_and_raw_are_named_after_a_hash(tmp_path, name):
    whole = X.fillna(0)
    cells = pytest.importorskip("anndata").AnnData(whole * 3)
    cells.raw = cells
    cells = cells[:, :5].copy()
    cells.X, cells.layers["counts"] = whole.to_numpy()[:, :5], sparse.csr_matrix(2 * whole.to_numpy()[:, :5])
    (cells.write_h5ad if name.endswith("h5ad") else cells.write_zarr)(path := tmp_path / name)
    assert said(read(path).notices, "read X, not", "'raw', 'counts'")
    np.testing.assert_array_equal(values(read(f"{path}#counts")), 2 * whole.iloc[:, :5])
    assert_holds(read(f"{path}#raw"), whole * 3)
    with pytest.raises(EcapError, match=r"no layer 'count'\. It has 'X', 'raw', 'counts'"):
        read(f"{path}#count")
