import gzip
import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ecap_dask import EcapError
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.samples.kinship.match import among_samples, as_kinship, with_training

N = 6
IDS = [f"m-{i}" for i in range(N)]
ROOTS = np.random.default_rng(0).normal(size=(N, 40))
K = (ROOTS @ ROOTS.T / 40).round(6)
ORDER = [3, 0, 5, 1, 4, 2]
LOWER = np.tril_indices(N)


def samples(ids=IDS):
    return as_matrix(pd.DataFrame(np.eye(len(ids), 3), index=ids, columns=list("abc")))


def matched(given, ids=IDS):
    values, notices = among_samples(as_kinship(given), samples(ids), np.arange(len(ids)))
    return (values.toarray() if sparse.issparse(values) else values), notices


def frame(ids=IDS):
    return pd.DataFrame(K, index=ids, columns=ids).iloc[ORDER, ORDER]


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


TABLES = {
    "pandas": lambda k: k.to_csv(),
    "named corner": lambda k: k.to_csv(index_label="id", sep="\t"),
    "R": lambda k: k.to_csv(index_label=False, sep=" "),
    "R's mangled header": lambda k: k.rename(
        columns=lambda c: "X" * c.isdigit() + c.replace("-", ".")
    ).to_csv(),
    "columns in another order": lambda k: k.iloc[:, ::-1].to_csv(),
    "decimal commas": lambda k: k.to_csv(sep=";", decimal=","),
    "header alone": lambda k: k.to_csv(index=False),
    "row names alone": lambda k: k.to_csv(header=False, sep="\t"),
    "TASSEL": lambda k: f"##Matrix_Type=Centered_IBS\n{N}\n" + k.to_csv(header=False, sep="\t"),
}


@pytest.mark.parametrize("ids", [IDS, [str(101 + i) for i in range(N)]], ids=["words", "numbers"])
@pytest.mark.parametrize("style", TABLES)
def test_a_labelled_table_is_matched_by_id(tmp_path, style, ids):
    (path := tmp_path / "k.txt").write_text(TABLES[style](frame(ids)))
    np.testing.assert_allclose(matched(path, ids)[0], K)
    np.testing.assert_allclose(matched(path, ids[1:4])[0], K[1:4, 1:4])


@pytest.mark.parametrize("values", [K, np.eye(N, dtype=int), np.minimum.outer(*[np.arange(N, 0, -1)] * 2)])
def test_a_plain_matrix_goes_by_the_order_of_x_and_says_so(tmp_path, values):
    (path := tmp_path / "k.cXX.txt").write_text(lines(values))
    found, notices = among_samples(as_kinship(path), samples(), np.array([0, 2, 5]))
    np.testing.assert_allclose(found, values[np.ix_([0, 2, 5], [0, 2, 5])])
    assert "has no sample ids" in notices[-1]


def pairs(k, first, count):
    return lines((i + first, j + first, *count, k[i, j]) for i, j in zip(*LOWER, strict=True)).encode()


FILES = {
    "square.rel": lambda k: lines(k).encode(),
    "square0.rel": lambda k: lines(np.tril(k)).encode(),
    "triangle.rel.gz": lambda k: gzip.compress(lines(row[: i + 1] for i, row in enumerate(k)).encode()),
    "square.rel.bin": lambda k: k.tobytes(),
    "square0.rel.bin": lambda k: np.tril(k).astype("<f4").tobytes(),
    "triangle.rel.bin": lambda k: k[LOWER].tobytes(),
    "k.grm.bin": lambda k: k[LOWER].astype("<f4").tobytes(),
    "k.grm.gz": lambda k: gzip.compress(pairs(k, 1, [500])),
    "k.grm.sp": lambda k: pairs(k, 0, []),
}


@pytest.mark.parametrize("name", FILES)
def test_the_files_of_plink_and_gcta(tmp_path, name):
    prefix, kind = name.split(".")[:2]
    (tmp_path / name).write_bytes(FILES[name](frame().to_numpy().copy()))
    (ids := tmp_path / f"{prefix}.{kind}.id").write_text(lines(("f", IDS[i]) for i in ORDER))
    for given in (name, prefix, ids.name):
        np.testing.assert_allclose(matched(tmp_path / given)[0], K, atol=1e-6)
    ids.write_text(lines(("f", name) for name in [*IDS, "extra"]))
    if not name.endswith(".sp"):
        with pytest.raises(EcapError, match="wrong size for the 7 samples"):
            matched(tmp_path / name)


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.parametrize("form", ["--make-rel zs", "--make-rel square bin4", "--make-grm-bin"])
def test_what_plink_writes_is_the_kinship_of_its_genotypes(tmp_path, form):
    for command in ("--dummy 60 200 0 --seed 1 --make-bed --out g", f"--bfile g {form} --out k"):
        arguments = ["plink2", "--threads", "1", "--memory", "640", *command.split()]
        subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True)
    matrix = as_matrix(tmp_path / "g.bed")
    counts = matrix.take_floats(np.arange(200))
    share = counts.mean(axis=0) / 2
    Z = (counts - 2 * share) / np.sqrt(np.maximum(2 * share * (1 - share), 1e-9))
    found, _ = among_samples(as_kinship(tmp_path / "k"), matrix, np.arange(60))
    np.testing.assert_allclose(found, Z @ Z.T / 200, atol=1e-4)


def test_repeated_iids_go_by_family(tmp_path):
    (tmp_path / "k.rel").write_text(lines(frame().to_numpy()))
    (tmp_path / "k.rel.id").write_text("#FID\tIID\n" + lines((i // 2, i % 2) for i in ORDER))
    np.testing.assert_allclose(matched(tmp_path / "k.rel", [f"{i // 2}_{i % 2}" for i in range(N)])[0], K)


def spoilt(value, both=True):
    values = K.copy()
    values[1, 4] = value
    values[4, 1] = value if both else values[4, 1]
    return values


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (spoilt(0.9, both=False), "not symmetric: for samples 'm-1' and 'm-4'"),
        (spoilt(3), "not positive semi-definite"),
        (1 - np.eye(N), "not positive semi-definite"),
        (np.ones((N, N)), "same value for every pair"),
        (spoilt(np.nan), "no finite value for samples 'm-1' and 'm-4'"),
        (K[1:, 1:], "5 by 5, the wrong size for the 6 samples"),
        (K[:, 1:], "6 rows and 5 columns"),
        (K[0], "must be a matrix of numbers"),
        (frame().drop(index="m-2", columns="m-2"), "lacks 1 of the 6 samples .* 'm-2'"),
        (frame(["a", *IDS[1:-1], "a"]), "ids are repeated: 'a'"),
        (frame().reset_index(), "must hold numbers"),
    ],
)
def test_a_matrix_that_is_no_covariance_of_these_samples_is_refused(given, message):
    with pytest.raises(EcapError, match=message):
        matched(given)
    if isinstance(given, np.ndarray) and given.ndim == 2:
        with pytest.raises(EcapError, match=message):
            matched(sparse.coo_matrix(given))


def test_a_bad_cell_is_named(tmp_path):
    (path := tmp_path / "k.csv").write_text(frame().to_csv().replace(str(K[0, 5]), "oops"))
    with pytest.raises(EcapError, match=r"k.csv, line 3, column 4.*: 'oops' is not a number"):
        matched(path)


def test_slightly_negative_eigenvalues_become_zero():
    eigenvalues, vectors = np.linalg.eigh(K)
    found, notices = matched((vectors * [-0.05, *eigenvalues[1:]]) @ vectors.T)
    np.testing.assert_allclose(np.linalg.eigvalsh(found), [0, *eigenvalues[1:]], atol=1e-12)
    assert "1 negative eigenvalue became 0" in notices[-1]


@pytest.mark.parametrize(
    ("given", "knows_own"),
    [
        (frame(), True),
        (frame().loc[IDS[4:], IDS[:4]], False),
        (frame().loc[IDS[:4], IDS[4:]], False),
        (K[4:, :4], False),
    ],
    ids=["of all samples", "new by training", "training by new", "plain"],
)
def test_new_samples_get_their_kinship_with_the_training_ones(given, knows_own):
    (cross, own), _ = with_training(as_kinship(given), samples(IDS[4:]), IDS[:4])
    np.testing.assert_allclose(cross, K[4:, :4])
    np.testing.assert_allclose(own, K.diagonal()[4:] if knows_own else np.nan)


def test_one_plain_matrix_serves_a_prediction_for_the_x_that_was_fitted():
    (cross, own), _ = with_training(as_kinship(K), samples(), IDS[1:4])
    np.testing.assert_allclose(cross, K[:, 1:4])
    np.testing.assert_allclose(own, K.diagonal())
    with pytest.raises(EcapError, match="wrong size"):
        with_training(as_kinship(K), samples(IDS[4:]), IDS[:4])


def test_row_numbers_of_a_fit_without_ids_are_not_taken_for_ids():
    given = pd.DataFrame(K).iloc[[4, 5], [2, 0, 3, 1]]
    (cross, _), notices = with_training(as_kinship(given), as_matrix(np.eye(2, 3)), ["0", "1", "2", "3"])
    np.testing.assert_array_equal(cross, given)
    assert "by position" in notices[-1]


MIXED = [IDS[i] for i in ORDER]
KING = np.where(np.eye(N), 0.5, K / 4 - 0.2)  # its least eigenvalue is about −0.5, along the intercept


def listed(k, header="", diagonal=True, family=()):
    cells = zip(*np.tril_indices(N, 0 if diagonal else -1), strict=True)
    return header + lines((*family, MIXED[i], *family, MIXED[j], k[i, j]) for i, j in cells)


def market(k):
    return f"%%MatrixMarket matrix coordinate real symmetric\n{N} {N} 21\n" + pairs(k, 1, []).decode()


@pytest.mark.parametrize(
    ("name", "id_file", "truth", "write"),
    [
        ("k.txt", "", K, listed),
        ("k.csv", "", K, lambda k: listed(k, "a\tb\tr\n").replace("\t", ",")),
        ("k.kin0", "", KING, lambda k: listed(k, "#FID1\tIID1\tFID2\tIID2\tKINSHIP\n", False, ["f"])),
        ("k.txt", "k.id", K, lambda k: pairs(k, 1, []).decode()),
        ("k.txt", "k.txt.id", K, lines),
        ("k.mtx", "k.mtx.sampleIDs.txt", K, market),
        ("k.mibs", "k.mibs.id", K, lines),
        ("k.king", "k.king.id", KING, lambda k: lines(k[i, :i] for i in range(1, N))),
    ],
)
def test_pairs_and_files_of_ids(tmp_path, name, id_file, truth, write):
    (tmp_path / name).write_text(write(truth[np.ix_(ORDER, ORDER)]))
    (tmp_path / (id_file or "unused")).write_text("\n".join(MIXED))
    np.testing.assert_allclose(matched(tmp_path / name)[0], truth, atol=1e-12)


def test_a_list_of_relatives_leaves_the_others_unrelated(tmp_path):
    (path := tmp_path / "k.kin0").write_text("ID1 ID2 Kinship\nm-4 m-1 0.25\n")
    truth = np.eye(N) / 2
    truth[1, 4] = truth[4, 1] = 0.25
    found, notices = matched(path)
    np.testing.assert_array_equal(found, truth)
    assert "no pair for 4 samples" in notices[0]
    (cross, own), _ = with_training(as_kinship(path), samples(IDS[4:]), IDS[:4])
    np.testing.assert_array_equal(np.c_[cross.toarray(), own], np.c_[truth[4:, :4], [0.5, 0.5]])
    with pytest.raises(EcapError, match="lacks 2 of the 2"):
        matched(path, ["a", "b"])
    path.write_text("m-4 m-1 0.25\nm-4 m-2 0.25\n")
    with pytest.raises(EcapError, match="with themselves"):
        matched(path)


def checked_within(values, most_bytes):
    matrix = as_matrix(np.zeros((values.shape[0], 1)))
    tracemalloc.start()
    try:
        found = among_samples(as_kinship(values), matrix, np.arange(values.shape[0]))
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()
    return found


def test_a_sparse_kinship_stays_sparse_and_is_checked():
    def cohort(sibs, chained):  # the chain's least eigenvalue is 1 − 2 chained
        chain = sparse.diags_array([chained, 1, chained], offsets=[-1, 0, 1], shape=(10_000,) * 2)
        return sparse.block_diag([sparse.kron(sparse.eye_array(20_000), [[1, sibs], [sibs, 1]]), chain])

    found, notices = checked_within(cohort(0.5, 0.5), 40e6)
    assert isinstance(found, sparse.csr_array) and not notices and (found != cohort(0.5, 0.5)).nnz == 0
    found, _ = checked_within(cohort(1.02, 0.55), 40e6)
    np.testing.assert_allclose([found[0, 0], found[0, 1], found[-1, -1]], [1.01, 1.01, 1.1], atol=5e-3)
    for bad in (cohort(1.5, 0.5), cohort(0.5, 0.8)):
        with pytest.raises(EcapError, match="not positive semi-definite"):
            checked_within(bad, 40e6)


def test_a_large_dense_kinship_is_copied_once_and_never_factored(monkeypatch):
    monkeypatch.setattr("ecap_dask.data.samples.kinship.checks._LARGEST_FACTORED", 1000)
    roots = np.random.default_rng(1).normal(size=(1800, 5))
    values = roots @ roots.T
    np.testing.assert_allclose(checked_within(values, 1.6 * values.nbytes)[0], values)
    values[0, 1] = values[1, 0] = 50
    with pytest.raises(EcapError, match="not positive semi-definite"):
        checked_within(values, 1.6 * values.nbytes)


@pytest.mark.parametrize(("name", "id_file"), [("K.REL", "K.REL.ID"), ("k.rel", "k.rel.id.gz")])
def test_the_id_file_may_be_in_capitals_or_compressed(tmp_path, name, id_file):
    frame().to_csv(tmp_path / name, sep="\t", header=False, index=False)
    frame().index.to_series().to_csv(tmp_path / id_file, header=False, index=False)
    np.testing.assert_allclose(matched(tmp_path / name)[0], K)


def test_kings_two_files_may_be_compressed(tmp_path):
    for name, pair in (("k.kin0.gz", IDS[:2]), ("k.kin.gz", IDS[2:4])):
        pd.DataFrame([[*pair, 0.25]], columns=["ID1", "ID2", "Kinship"]).to_csv(tmp_path / name, index=False)
    assert matched(tmp_path / "k.kin0.gz")[0][[0, 2], [1, 3]].tolist() == [0.25, 0.25]


@pytest.mark.parametrize("titles", [["Var1", "Var2", "value"], ["i.s", "j.s", "kin"]])
def test_pairs_from_r_or_hail_in_a_file_or_a_frame(tmp_path, titles):
    pairs = frame().stack().reset_index().set_axis(titles, axis=1)
    pairs.to_csv(tmp_path / "k.csv")
    pairs.to_csv(tmp_path / "k.txt", sep=" ", index_label=False)
    for given in (pairs, tmp_path / "k.csv", tmp_path / "k.txt"):
        np.testing.assert_allclose(matched(given)[0], K)
