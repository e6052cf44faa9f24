"""A code for a missing value is never taken for a measurement, nor a measurement for a code."""

import pickle

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from ecap_dask import ECAPRegressor, convert, load_result
from ecap_dask.data.dataset import from_arrays
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.errors import EcapError
from tests.data.files import ecap, load, read, said, values, write_plink
from tests.data.study import AGE, GENOTYPES, IDS, TABLE, TRAIT, saved

RANDOM = np.random.default_rng(0)
GAPS = RANDOM.random(GENOTYPES.shape) < 0.05
GONE = [4, 30]


def with_code(series, code):
    return series.astype(object).mask(np.isin(np.arange(len(series)), GONE), code)


def study(folder, table, covariates=(), **options):
    return load(saved(folder, "X.csv", GENOTYPES), saved(folder, "y.csv", table), "t", covariates, **options)


@pytest.mark.parametrize("code", [-9, -99, -999, -9999, -99.9, 999, 9999, -888])
@pytest.mark.parametrize("name", ["t", "age"])
def test_a_code_far_outside_is_missing(tmp_path, name, code):
    dataset = study(tmp_path, TABLE.assign(**{name: with_code(TABLE[name], code)}), ["age"])
    np.testing.assert_array_equal(dataset.y, np.delete(TRAIT, GONE))
    np.testing.assert_array_equal(dataset.covariates[:, 0], np.delete(AGE, GONE))
    assert said(dataset.notices, f"read {code} as missing", f"--na-values {name}:none")


@pytest.mark.parametrize(
    ("rest", "code"),
    [(np.arange(40) % 2, 9), (np.arange(40) * 1500, -9), (np.arange(40) + 5, 99), (TRAIT, -1)],
    ids=["9 among 0 and 1", "the only negative", "99 among ages", "-1 among weights"],
)
def test_a_doubtful_code_is_refused_until_it_is_settled(tmp_path, rest, code):
    table = with_code(pd.Series(rest, IDS, name="t"), code)
    with pytest.raises(EcapError, match=f"holds {code}, .*--na-values t:{code};"):
        study(tmp_path, table)
    for entry in (str(code), f"T:{code}"):
        np.testing.assert_array_equal(study(tmp_path, table, na_values=[entry]).y, np.delete(rest, GONE))
    for entry in ("none", "t:none"):
        np.testing.assert_array_equal(study(tmp_path, table, na_values=[entry]).y, table)


@pytest.mark.parametrize(
    ("rest", "number"),
    [
        (np.linspace(-40, 60, 40).round(1), -9),
        (np.arange(40) % 9, 9),
        (np.arange(40) % 2, -1),
        (np.arange(40) * 60, 999),
        (np.arange(40) + 55, 99),
        (TRAIT, -300),
    ],
)
def test_measurements_stay(tmp_path, rest, number):
    table = with_code(pd.Series(rest, IDS, name="t"), number)
    np.testing.assert_array_equal(study(tmp_path, table).y, table)


def test_named_codes_add_to_those_that_show_and_keep_to_their_variable(tmp_path):
    table = TABLE.assign(t=with_code(TRAIT, -999), age=AGE.mask(AGE.index == IDS[0], "ND"))
    dataset = study(tmp_path, table, ["age", "batch"], na_values=["ND", "X:3"])
    assert dataset.rows.tolist() == [i for i in range(1, 40) if i not in GONE]
    assert 3 in dataset.covariates[:, 1]
    with pytest.raises(EcapError, match="'aeg' is no response or covariate"):
        study(tmp_path, TABLE, ["age"], na_values=["aeg:99"])


def test_none_keeps_the_minus_nine_of_a_plink_table(tmp_path):
    table = with_code(TRAIT, -9).to_frame().assign(IID=IDS)[["IID", "t"]]
    x, y = saved(tmp_path, "X.csv", GENOTYPES), saved(tmp_path, "y", table, index_label="FID", sep=" ")
    assert len(load(x, y, "t").y) == 38
    np.testing.assert_array_equal(load(x, y, "t", na_values=["none"]).y, table["t"])


def test_a_code_among_categories(tmp_path):
    dataset = study(tmp_path, TABLE.assign(sex=with_code(pd.Series(["M", "F"] * 20, IDS), -9)), ["sex"])
    assert (len(dataset.y), dataset.coding.columns) == (38, ["sex[M]"])


def matrix_file(folder, frame, kind):
    path = folder / f"X.{kind}"
    {
        "csv": lambda: frame.to_csv(path),
        "tsv": lambda: frame.T.to_csv(path, sep="\t"),
        "parquet": lambda: frame.to_parquet(path),
        "npy": lambda: np.save(path, frame.to_numpy()),
        "zarr": lambda: zarr.create_array(path, data=frame.to_numpy(np.float32), chunks=(40, 5)),
    }[kind]()
    return path


@pytest.mark.parametrize("kind", ["csv", "tsv", "parquet", "npy", "zarr"])
@pytest.mark.parametrize("code", [-9, 9, -999, -1, 3])
def test_codes_among_genotypes(tmp_path, code, kind):
    path = matrix_file(tmp_path, GENOTYPES.mask(GAPS, code), kind)
    if code in (-1, 3):
        with pytest.raises(EcapError, match=f"holds {code}, .*--na-values X:{code};"):
            read(path)
    for na_values in (code,) if code in (-1, 3) else (code, None):
        matrix = pickle.loads(pickle.dumps(read(path, na_values=na_values)))
        np.testing.assert_array_equal(values(matrix), GENOTYPES.mask(GAPS))
    np.testing.assert_array_equal(values(read(path, na_values="none")), GENOTYPES.mask(GAPS, code))


@pytest.mark.parametrize(
    "numbers",
    [
        GENOTYPES - 1,
        GENOTYPES + 1,
        GENOTYPES - GENOTYPES.mean().round(1),
        np.c_[GENOTYPES - 1, GENOTYPES],
        RANDOM.integers(-2, 3, (40, 30)),
        RANDOM.integers(0, 4, (40, 30)),
        RANDOM.binomial(4, 0.15, (200, 300)),
        RANDOM.poisson(RANDOM.lognormal(-2.5, 1.5, 2000), (100, 2000)),
        RANDOM.negative_binomial(2, 2 / (2 + RANDOM.lognormal(4, 2, 3000)), (30, 3000)),
        RANDOM.normal(0, 4, (40, 300)).round(),
    ],
    ids=[
        "-1,0,1",
        "1,2,3",
        "centred",
        "two-codings",
        "copy-number",
        "triploid",
        "tetraploid",
        "sparse",
        "counts",
        "wide",
    ],
)
def test_matrices_without_codes(numbers):
    np.testing.assert_array_equal(values(as_matrix(numbers)), numbers)


def test_a_code_among_dosages_or_measurements(tmp_path):
    measured = pd.DataFrame(RANDOM.normal(5, 2, GENOTYPES.shape).round(2))
    np.testing.assert_array_equal(values(as_matrix(measured.mask(GAPS, -999))), measured.mask(GAPS))
    single = measured.astype(np.float32)
    np.testing.assert_array_equal(values(as_matrix(single.mask(GAPS, -99.9))), single.mask(GAPS))
    with pytest.raises(EcapError, match="holds -1"):
        as_matrix((GENOTYPES * 0.98).mask(GAPS, -1))


def test_a_trait_beside_the_genotypes_keeps_its_nine():
    frame = GENOTYPES.mask(GAPS, 9).assign(litter=np.arange(40) % 10)
    np.testing.assert_array_equal(
        values(as_matrix(frame)), GENOTYPES.mask(GAPS).assign(litter=frame["litter"])
    )


def test_one_new_sample_shows_its_code():
    with pytest.raises(EcapError, match="holds -1"):
        as_matrix(np.array([[0, 2, -1, 1]]))


def test_a_large_matrix_is_searched_in_part_and_recoded_whole(monkeypatch):
    monkeypatch.setattr("ecap_dask.data.matrix.recoded._SURVEYED_BYTES", 100)
    wide, gaps = np.tile(GENOTYPES, 1000), np.tile(GAPS, 1000)
    matrix = as_matrix(sparse.csc_array(np.where(gaps, -9, wide)))
    np.testing.assert_array_equal(values(matrix), np.where(gaps, np.nan, wide))


def test_a_word_in_a_matrix(tmp_path):
    path = saved(tmp_path, "X.csv", GENOTYPES.astype(object).mask(GAPS, "NC"))
    with pytest.raises(EcapError, match=r"'NC' is not a number.*--na-values"):
        read(path)
    np.testing.assert_array_equal(values(read(path, na_values="NC")), GENOTYPES.mask(GAPS))


def test_a_store_takes_named_codes_and_genotype_files_do_not(tmp_path):
    store = convert(GENOTYPES.mask(GAPS, -1), tmp_path / "store", na_values="none")
    assert values(read(store)).min() == -1
    np.testing.assert_array_equal(values(read(store, na_values=-1)), GENOTYPES.mask(GAPS))
    assert read(store).fingerprint != read(store, na_values=-1).fingerprint
    pytest.importorskip("bed_reader")
    np.testing.assert_array_equal(
        values(read(write_plink(tmp_path / "g", GENOTYPES), na_values=0)), GENOTYPES
    )


def test_a_kept_store_is_made_again_for_other_codes(tmp_path):
    x, y = saved(tmp_path, "X.csv", GENOTYPES.mask(GAPS, -1)), saved(tmp_path, "y.csv", TABLE)
    for entry, expected in (("none", -1), ("-1", np.nan)):
        dataset = load(x, y, "t", na_values=[entry], store_at=tmp_path / "kept", force_store=True)
        np.testing.assert_array_equal(values(dataset.matrix), GENOTYPES.mask(GAPS, expected))


def test_python_objects():
    y = with_code(TRAIT, -999).astype(float)
    with pytest.warns(UserWarning, match="read -9(99)? as missing"):
        dataset = from_arrays(GENOTYPES.mask(GAPS, -9), y, AGE.mask(AGE.index == IDS[0], -999))
    np.testing.assert_array_equal(dataset.y, np.delete(TRAIT, [0, *GONE]))
    np.testing.assert_array_equal(values(dataset.matrix), GENOTYPES.mask(GAPS))
    np.testing.assert_array_equal(from_arrays(GENOTYPES, y, na_values={"t": "none"}).y, y)


def test_a_result_keeps_its_codes(tmp_path):
    age = AGE.mask(AGE.index == IDS[0], 0)
    model = ECAPRegressor(n_chains=2, random_state=0, na_values=["X:5", "age:0"])
    model.fit(GENOTYPES.mask(GAPS, 5), TRAIT, age).result_.save(tmp_path / "fit")
    result, new = load_result(tmp_path / "fit"), GENOTYPES.assign(rs3=5)
    expected = result.predict(GENOTYPES.assign(rs3=np.nan), AGE)
    pd.testing.assert_frame_equal(result.predict(new, AGE), expected)
    assert (result.predict(new, AGE, na_values="none") > expected + 5)["prediction"].all()
    with pytest.raises(EcapError, match="'age' is missing for samples 'm-00'"):
        result.predict(GENOTYPES, age)


@pytest.mark.slow
def test_every_command_takes_the_option(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "coded.csv", GENOTYPES.mask(GAPS, -1))
    saved(tmp_path, "clean.csv", GENOTYPES.mask(GAPS))
    saved(tmp_path, "y.csv", TABLE)
    data = "--y y.csv --response t --categorical batch"
    for name, option in (("clean", ""), ("coded", "--na-values -1")):
        for line in (
            f"fit {name}.csv {data} --seed 0 --chains 2 --out {name}",
            f"cv {name}.csv {data} --seed 0 --chains 2 --folds 2 --out {name}",
            f"screen {name}.csv {data} --keep 3 --out {name}/screen.tsv",
            f"predict {name} {name}.csv --y y.csv --out {name}/new.tsv",
            f"convert {name}.csv --out {name}.zarr",
            f"info {name}.csv",
            f"batch plan {name}.csv {data} --seed 0 --chains 2 --parts 1 --out {name}-batch",
        ):
            if option and line.startswith("predict"):  # the result keeps the option
                assert ecap(*line.split()).exit_code == 0
                continue
            if option:
                refusal = ecap(*line.split())
                assert refusal.exit_code == 1 and "--na-values" in refusal.output, line
            assert ecap(*f"{line} {option}".split()).exit_code == 0, line
    for file in ("features.tsv", "cv_predictions.tsv", "screen.tsv", "new.tsv"):
        assert (tmp_path / "coded" / file).read_text() == (tmp_path / "clean" / file).read_text()
    assert read("coded.zarr").fingerprint == read("clean.zarr").fingerprint
    assert ecap("batch", "run", "coded-batch", "--part", 0).exit_code == 0
    assert ecap("batch", "merge", "coded-batch").exit_code == 0
    pd.testing.assert_frame_equal(load_result("coded-batch").features, load_result("clean").features)
