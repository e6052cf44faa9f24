"""New samples against a fit's features."""

import numpy as np
import pandas as pd
import pytest

from ecap_dask.data.align import covariate_values, feature_values, open_new_matrix
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.samples.covariates import CovariateCoding
from ecap_dask.errors import EcapError
from tests.data.files import GENES, PHENOTYPES, X, read, said, write, write_plink

FEATURES = pd.DataFrame({"feature": GENES})
COUNTS = np.array([[0, 1], [2, np.nan], [1, 0]])
VARIANTS = pd.DataFrame(
    {
        "feature": ["rs0", "rs1"],
        "chromosome": "1",
        "position": [100, 200],
        "counted_allele": "A",
        "other_allele": "G",
    }
)


@pytest.mark.parametrize("new", [X[GENES[::-1]], X.T[::-1], X[["g2", "g5"]][:1], X.rename(columns=str.upper)])
def test_features_go_by_name(tmp_path, new):
    matrix = open_new_matrix([write(tmp_path / "new.csv", new.to_csv())], FEATURES)
    np.testing.assert_array_equal(
        feature_values(matrix, FEATURES, np.array([5, 2]))[0], X[["g5", "g2"]][: matrix.shape[0]]
    )


def test_absent_features_and_position():
    with pytest.raises(EcapError, match="lacks 1 feature that the fit needs: 'g2'"):
        feature_values(as_matrix(X.drop(columns="g2")), FEATURES, np.array([1, 2]))
    found, notices = feature_values(as_matrix(X.to_numpy()), FEATURES, np.array([4]))
    np.testing.assert_array_equal(found, X[["g4"]])
    assert said(notices, "by position")
    with pytest.raises(EcapError, match="7 features, but the fit had 8"):
        feature_values(as_matrix(X.to_numpy()[:, 1:]), FEATURES, np.array([4]))


def aligned(tmp_path, counts, fitted=VARIANTS, **fileset):
    pytest.importorskip("bed_reader")
    return feature_values(read(write_plink(tmp_path / "new", counts, **fileset)), fitted, np.arange(2))


@pytest.mark.parametrize("variants", [None, [".", "other"]])
def test_swapped_alleles_are_turned(tmp_path, variants):
    found, notices = aligned(
        tmp_path, np.c_[COUNTS[:, 0], 2 - COUNTS[:, 1]], alleles=["AG", "GA"], variants=variants
    )
    np.testing.assert_array_equal(found, COUNTS)
    assert said(notices, "swapped", "1 variant", "rs1")


def test_an_allele_that_no_new_sample_has(tmp_path):
    assert aligned(tmp_path, [[0, 0]], alleles=["0G", "0A"])[0].tolist() == [[0, 2]]


@pytest.mark.parametrize("alleles", ["TC", "AC", "0T"])
def test_other_alleles_are_refused(tmp_path, alleles):
    with pytest.raises(EcapError, match=r"'rs1' has alleles ./., but the fit had A/G"):
        aligned(tmp_path, COUNTS, alleles=["AG", alleles])


def test_a_swap_is_refused_where_ploidy_varies(tmp_path):
    with pytest.raises(EcapError, match="one allele or two"):
        aligned(tmp_path, COUNTS, VARIANTS.assign(chromosome="chrX"), alleles=["AG", "GA"])


def test_a_file_without_alleles_is_pointed_out():
    assert said(
        feature_values(as_matrix(pd.DataFrame(COUNTS).add_prefix("rs")), VARIANTS, np.arange(2))[1],
        "no alleles",
    )


def test_covariates_go_by_id_and_keep_their_kind(tmp_path, x_csv):
    coding = CovariateCoding(["cage", "weight"], {"cage": ["01", "02", "x"]})
    table = PHENOTYPES.assign(cage=["02", "01"] * 3)[::-1]
    frame, _ = covariate_values(read(x_csv), coding, write(tmp_path / "c.csv", table.to_csv()))
    np.testing.assert_array_equal(coding.encode(frame, 6), np.c_[[1, 0] * 3, [0] * 6, PHENOTYPES["weight"]])
    with pytest.raises(EcapError, match="lacks the covariates of samples 's6'"):
        covariate_values(read(x_csv), coding, write(tmp_path / "c.csv", table[1:].to_csv()))
    with pytest.raises(EcapError, match="no covariate 'cage'"):
        covariate_values(read(x_csv), coding, None)


def test_an_optional_variant_with_other_alleles_counts_as_absent(tmp_path):
    pytest.importorskip("bed_reader")
    matrix = read(write_plink(tmp_path / "new", COUNTS, alleles=["AG", "TC"]))
    optional = np.array([False, True])
    found, notices = feature_values(matrix, VARIANTS, np.arange(2), optional=optional)
    np.testing.assert_array_equal(found[:, 0], COUNTS[:, 0])
    assert np.isnan(found[:, 1]).all() and said(notices, "lacks 1 of the 2 features", "rs1")


def test_optional_features_may_be_absent_but_not_every_name():
    arguments = FEATURES, np.array([1, 2])
    options = {"optional": np.ones(2, dtype=bool), "refuse_gaps": True}
    assert np.isnan(feature_values(as_matrix(X[["g0", "g5"]]), *arguments, **options)[0]).all()
    with pytest.raises(EcapError, match="lacks 2 features that the fit needs"):
        feature_values(as_matrix(X.add_prefix("other_")), *arguments, **options)
