"""Arrays in memory and plain Zarr arrays."""

import pickle
import tracemalloc

import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from scipy import sparse

from ecap_dask import convert
from ecap_dask.data.dataset import from_arrays
from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.matrix.store import StoreMatrix
from ecap_dask.errors import EcapError
from tests.data.files import PHENOTYPES, X, assert_holds, read, values, write

A = np.random.default_rng(1).integers(0, 3, (13, 29))
A[:7, :10] = 0  # Zarr writes no chunk for these


@pytest.mark.parametrize(
    "wrap",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: a.astype(">f4"),
        lambda a: a.astype("u2"),
        sparse.coo_array,
        sparse.csr_matrix,
        lambda a: da.from_array(a, chunks=(5, 7)),
        zarr.array,
    ],
)
def test_kinds_of_array(wrap):
    matrix = pickle.loads(pickle.dumps(as_matrix(wrap(A))))
    np.testing.assert_array_equal(matrix.read(3, 99), A[:, 3:])
    np.testing.assert_array_equal(matrix.take([28, 0, 28, 7]), A[:, [28, 0, 28, 7]])


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, da.from_array])
def test_infinite_values_are_placed(wrap):
    with pytest.raises(EcapError, match="infinite value at row 0, column 1"):
        values(as_matrix(wrap(np.array([[1, np.inf], [0, 2]]))))


def test_pandas_labels_are_matched():
    dataset = from_arrays(X, PHENOTYPES["weight"][::-1], PHENOTYPES[["sex"]][::-1])
    assert_holds(dataset.matrix, X)
    np.testing.assert_array_equal(dataset.y, PHENOTYPES["weight"])
    np.testing.assert_array_equal(dataset.covariates[:, 0], PHENOTYPES["sex"] == "M")


def test_pandas_labels_settle_a_file_that_is_turned(tmp_path):
    few = X.iloc[:, :3]
    assert_holds(from_arrays(write(tmp_path / "X.csv", few.T.to_csv()), PHENOTYPES["weight"]).matrix, few)


def test_sparse_is_dense_only_a_block_at_a_time(tmp_path):
    wide = sparse.eye_array(1000, 100_000, dtype=np.int8, format="csr")
    tracemalloc.start()
    store = convert(wide, tmp_path / "store")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 100_000 / 3
    np.testing.assert_array_equal(as_matrix(store).read(0, 1000), np.eye(1000))


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (7, 10)},
        {"chunks": (1, 29), "compressors": None, "dtype": "f4"},
        {"chunks": (20, 40), "compressors": zarr.codecs.GzipCodec()},
        {"chunks": (13, 1), "compressors": zarr.codecs.BloscCodec()},
        {"chunks": (4, 5), "shards": (8, 10)},
        {"chunks": (4, 5), "dtype": "f8", "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"chunks": (4, 5), "filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"chunks": (7, 10), "zarr_format": 2},
        {"chunks": (7, 10), "zarr_format": 2, "order": "F", "dtype": ">i2", "compressors": {"id": "zlib"}},
        {
            "chunks": (7, 10),
            "zarr_format": 2,
            "fill_value": 1,
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        },
        {"chunks": (7, 10), "zarr_format": 2, "filters": [numcodecs.Delta("i1")]},
    ],
    ids=lambda options: "-".join(options),
)
def test_plain_zarr(tmp_path, layout):
    array = zarr.create_array(tmp_path / "a", shape=A.shape, **{"dtype": "i1", **layout})
    array[:] = A
    for matrix in (as_matrix(tmp_path / "a"), pickle.loads(pickle.dumps(as_matrix(array)))):
        assert not matrix.in_memory
        np.testing.assert_array_equal(matrix.read(8, 23), A[:, 8:23])
        np.testing.assert_array_equal(values(matrix), A)
    np.testing.assert_array_equal(values(read(tmp_path / "a", features_in="rows")), A.T)


def test_a_changed_or_damaged_plain_zarr_is_noticed(tmp_path):
    array = zarr.create_array(tmp_path / "a", data=A, chunks=(7, 10))
    before = as_matrix(array).fingerprint
    assert as_matrix(tmp_path / "a").fingerprint == before
    array[12, 28] = 5
    assert as_matrix(array).fingerprint != before
    write(tmp_path / "a/c/1/2", b"cut")
    with pytest.raises(EcapError, match="chunk c/1/2"):
        values(as_matrix(array))


def test_a_large_array_chunked_by_rows_is_turned_once(tmp_path, monkeypatch):
    monkeypatch.setattr("ecap_dask.data.matrix.arrays.SLAB_BYTES", 64)
    zarr.create_array(tmp_path / "a", data=A.astype("i1"), chunks=(2, 29))
    for memory in (10, 10**6):
        matrix = load_matrix([str(tmp_path / "a")], store_at=tmp_path / f"store{memory}", memory=memory)
        assert isinstance(matrix, StoreMatrix) == (memory == 10)
        np.testing.assert_array_equal(values(matrix), A)


def test_zarr_that_is_no_matrix(tmp_path):
    zarr.create_group(tmp_path / "g").create_array("cube", shape=(2, 2, 2), dtype="f4")
    with pytest.raises(EcapError, match="path of the array"):
        read(tmp_path / "g")
    with pytest.raises(EcapError, match="two dimensions"):
        read(tmp_path / "g/cube")
