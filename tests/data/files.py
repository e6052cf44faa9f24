"""Small files in each format, written from the formats' specifications and not by the code under test."""

import numpy as np
import pandas as pd
from click.testing import CliRunner

from ecap_dask.cli import main
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.load import load_datasets
from ecap_dask.data.missing_codes import NaValues

SAMPLES = ["007", "s2", "Zoë", "s4", "s5", "s6"]
GENES = [f"g{j}" for j in range(8)]
X = pd.DataFrame(np.random.default_rng(0).normal(0, 3, (6, 8)).round(2), SAMPLES, GENES)
X.iloc[1, 2] = np.nan
PHENOTYPES = pd.DataFrame({"weight": [20.5, 21, 19.25, 30, 28.75, 24], "sex": list("MFMFFM")}, SAMPLES)


def ecap(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def read(*paths, features_in=None, na_values=None):
    return open_matrix([str(path) for path in paths], Hints(features_in, na_values=NaValues.parse(na_values)))


def values(matrix):
    return matrix.take_floats(np.arange(matrix.shape[1]))


def assert_holds(matrix, frame):
    assert list(matrix.sample_ids) == list(frame.index)
    assert list(matrix.feature_names) == list(frame.columns)
    np.testing.assert_array_equal(values(matrix), frame.to_numpy(float))


def load(x, y, response="weight", covariates=(), **options):
    return load_datasets([str(x)], y and str(y), [response], covariates, **options)[0]


def assert_is_the_clean_data(dataset):
    assert_holds(dataset.matrix, X)
    assert list(dataset.sample_ids) == SAMPLES
    np.testing.assert_array_equal(dataset.y, PHENOTYPES["weight"])
    np.testing.assert_array_equal(dataset.covariates[:, 0], PHENOTYPES["sex"] == "M")


def said(notices, *words):
    return any(all(word in notice for word in words) for notice in notices)


def write_plink(stem, counts, *, samples=None, families=None, variants=None, alleles=None, chromosome="1"):
    """``counts`` of the first allele, NaN for no call. Two bits a call, the first sample in the lowest."""
    counts = np.asarray(counts, dtype=float)
    n, p = counts.shape
    samples = samples or [f"i{i}" for i in range(n)]
    bits = np.zeros((p, -(-n // 4) * 4), np.uint8)
    bits[:, :n] = np.select([counts.T == 2, counts.T == 1, counts.T == 0], [0b00, 0b10, 0b11], 0b01)
    packed = (bits.reshape(p, -1, 4) << np.arange(0, 8, 2)).sum(axis=2).astype(np.uint8)
    fam = [f"{family} {s} 0 0 1 -9\n" for family, s in zip(families or samples, samples, strict=True)]
    described = zip(variants or [f"rs{j}" for j in range(p)], alleles or ["AG"] * p, strict=True)
    bim = [
        f"{chromosome}\t{name}\t0\t{100 * j + 100}\t{a}\t{b}\n" for j, (name, (a, b)) in enumerate(described)
    ]
    write(stem.with_suffix(".fam"), "".join(fam))
    write(stem.with_suffix(".bim"), "".join(bim))
    return write(stem.with_suffix(".bed"), b"\x6c\x1b\x01" + packed.tobytes())


def geo_text(frame, **sample_lines):
    def row(name, cells):
        return "\t".join([name, *(f'"{cell}"' for cell in cells)]) + "\n"

    described = "".join(row(f"!Sample_{k.rstrip('_')}", cells) for k, cells in sample_lines.items())
    table = frame.T.to_csv(sep="\t", header=False, na_rep="null", lineterminator="\n")
    return (
        f'!Series_title\t"A 5" study"\n\n{described}!series_matrix_table_begin\n'
        + row('"ID_REF"', frame.index)
        + f"{table}!series_matrix_table_end\n"
    )
