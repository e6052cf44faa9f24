"""The tables of other tools, each written as that tool's manual describes it."""

import gzip
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecap_dask.data.align import covariate_values
from ecap_dask.data.dataset import from_arrays
from ecap_dask.data.samples.phenotypes import read_table
from ecap_dask.errors import EcapError
from tests.data.files import load, read, said, values, write, write_plink
from tests.data.study import AGE, BATCH, GENOTYPES, IDS, TABLE, TRAIT, assert_is_the_study, saved


def bed(table, *, qtltools=False):
    described = {"#chr": "chr1", "start": [0, 100_000, 7][: table.shape[1]], "end": 200_000}
    described |= {"pid": table.columns, "gid": ".", "strand": "+"} if qtltools else {"gene_id": table.columns}
    return pd.DataFrame(described, table.columns).join(table.T).to_csv(sep="\t", index=False)


LAYOUTS = {
    "csv": lambda table: table.to_csv(index_label="id"),
    "R": lambda table: table.to_csv(sep=" ", index_label=False),
    "samples in columns": lambda table: table.T.to_csv(sep="\t"),
    "samples in columns, with a corner": lambda table: table.T.to_csv(index_label="ID"),
    "samples in columns, from R": lambda table: table.T.to_csv(sep="\t", index_label=False),
    "PLINK": lambda table: (
        table.rename_axis("IID").reset_index().set_axis(table.index).to_csv(sep=" ", index_label="FID")
    ),
    "BED": bed,
    "QTLtools": lambda table: bed(table, qtltools=True),
    "TASSEL": lambda table: table.to_csv(sep="\t", index_label="<Trait>"),
    "TASSEL 5": lambda table: (
        "<Phenotype>\ntaxa" + "\tdata" * table.shape[1] + "\n" + table.to_csv(sep="\t", index_label="Taxa")
    ),
}
# How X spells the ids, and how a table does.
SPELLINGS = [
    (str, str),
    (str, str.upper),
    (str, lambda name: name.replace("-", ".")),
    (lambda name: name.replace("-", "_"), str),
    (lambda name: f"1{name[2:]}", lambda name: f"1{name[2:]}"),
    (lambda name: f"X1{name[2:]}", lambda name: f"1{name[2:]}"),
    (lambda name: f"7{name[1:]}", lambda name: f"X7.{name[2:]}"),
    (lambda name: f"/data/{name}.sorted.bam", str),
]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    layouts=st.tuples(*[st.sampled_from(list(LAYOUTS))] * 2),
    orders=st.tuples(*[st.permutations(IDS)] * 2),
    spelling=st.sampled_from(SPELLINGS),
    x_turned=st.booleans(),
    named=st.booleans(),
)
def test_any_layout_order_and_spelling_reads_the_same(layouts, orders, spelling, x_turned, named):
    tables = TABLE[["t"]].loc[orders[0]], TABLE[["age", "batch"]].loc[orders[1]]
    X = GENOTYPES.rename(spelling[0])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        y, covariates = (
            write(folder / file, LAYOUTS[layout](table.rename(spelling[1])))
            for file, layout, table in zip("yc", layouts, tables, strict=True)
        )
        x = saved(folder, "X", X.T if x_turned else X)
        dataset = load(x, y, "t", ["age", "batch"] if named else [], covariate_file=covariates)
        assert_is_the_study(dataset, "age", "batch")
        new, _ = covariate_values(dataset.matrix, dataset.coding, covariates)
        np.testing.assert_array_equal(new, TABLE[["age", "batch"]])
    assert_is_the_study(from_arrays(X, *(table.rename(spelling[1]) for table in tables)), "age", "batch")


@pytest.mark.slow
@settings(max_examples=150)
@given(
    layout=st.sampled_from(list(LAYOUTS)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 60), st.text(',\t;"\n #<>.-e9', max_size=3)), max_size=3
    ),
)
def test_a_garbled_table_is_read_or_refused_but_never_crashes(layout, edits):
    text = LAYOUTS[layout](TABLE[:8])
    for where, length, new in edits:
        at = int(where * len(text))
        text = text[:at] + new + text[at + length :]
    with tempfile.TemporaryDirectory() as name:
        x, y = saved(Path(name), "X", GENOTYPES), write(Path(name, "y"), text)
        for options in ({"covariates": ["age"]}, {"covariate_file": y}):
            try:
                dataset = load(x, y, "t", **options)
            except EcapError:
                continue
            np.testing.assert_array_equal(values(dataset.matrix), GENOTYPES)
            assert len(dataset.y) == 40 or said(dataset.notices, "Dropped")


@given(share=st.floats(0, 1, exclude_max=True), kind=st.sampled_from(["BED", "BIMBAM"]))
def test_a_cut_archive_is_refused(share, kind):
    with tempfile.TemporaryDirectory() as name:
        whole = gzip.compress((bed(TABLE) if kind == "BED" else bimbam()).encode())
        path = write(Path(name, "cut.gz"), whole[: int(share * len(whole))])
        with pytest.raises(EcapError, match=re.escape(path)):
            read_table(path, ["t"]) if kind == "BED" else read(path)


def test_phenotype_bed(tmp_path):
    x, y = saved(tmp_path, "X.csv", GENOTYPES), write(tmp_path / "traits.bed", bed(TABLE))
    assert_is_the_study(load(x, y, "t", ["age"]), "age")
    assert read_table(y, ()).positions.loc["age"].tolist() == ["chr1", 100_000, 200_000]
    with pytest.raises(EcapError, match=r"no trait 'aeg'.*'age'"):
        load(x, y, "aeg")
    with pytest.raises(EcapError, match=r"line 4 .* has 42 fields"):  # cut in a trait that is not asked for
        load(x, write(tmp_path / "cut.bed", bed(TABLE)[:-10]), "t")
    with pytest.raises(EcapError, match=r"line 2, column 5 \('m-00'\): 'high'"):
        load(x, write(tmp_path / "bad.bed", bed(TABLE).replace(str(TRAIT.iloc[0]), "high", 1)), "t")
    np.testing.assert_array_equal(values(read(y, features_in="rows")), TABLE)


def test_a_feature_as_response_beside_a_bed_of_covariates(tmp_path):
    dataset = load(saved(tmp_path, "X.csv", GENOTYPES), write(tmp_path / "c.bed", bed(TABLE)), "rs3", ["age"])
    np.testing.assert_array_equal(np.c_[dataset.y, dataset.covariates], np.c_[GENOTYPES["rs3"], AGE])


def test_samples_in_columns_with_categories_and_annotation(tmp_path):
    x, y = saved(tmp_path, "X.csv", GENOTYPES), saved(tmp_path, "y.csv", TRAIT)
    turned = pd.DataFrame({"sex": ["M", "F"] * 20, "age": AGE}).T
    for table in (turned, turned.iloc[:, ::-1].assign(unit=["", "years"])):
        dataset = load(x, y, "t", covariate_file=saved(tmp_path, "c.tsv", table, sep="\t", index_label=""))
        assert dataset.coding.columns == ["sex[M]", "age"]
        np.testing.assert_array_equal(dataset.covariates, np.c_[[1, 0] * 20, AGE])
    nameless = saved(tmp_path, "c.csv", TABLE[["age", "batch"]].T, index=False)
    assert_is_the_study(load(x, y, "t", covariate_file=nameless), "age", "batch")
    assert_is_the_study(from_arrays(GENOTYPES, TRAIT, TABLE[["age", "batch"]].T), "age", "batch")


@pytest.mark.parametrize(
    "top",
    [
        "<Phenotype>\ntaxa\tdata\tcovariate\tfactor\nTaxa\tt\tage\tbatch\n",
        "<Data>\n<Trait> t age batch\n<Use> data covariate factor\n",
    ],
)
def test_tassel_declares_factors_and_its_code(tmp_path, top):
    table = TABLE.assign(age=(AGE * 100 - 4000).mask(AGE.index == IDS[0], -999))
    y = write(tmp_path / "y.txt", top + table.to_csv(sep="\t", header=False))
    dataset = load(saved(tmp_path, "X.csv", GENOTYPES), y, "t", ["age", "batch"])
    assert dataset.coding.columns == ["age", "batch[10]", "batch[2]", "batch[3]"]
    np.testing.assert_array_equal(dataset.y, TRAIT[1:])


def test_tassel_environments(tmp_path):
    text = "<Trait>\tt\tt\n<Header name=env>\twet\tdry\n" + TABLE[["age", "t"]].to_csv(sep="\t", header=False)
    assert_is_the_study(load(saved(tmp_path, "X.csv", GENOTYPES), write(tmp_path / "y", text), "t_dry"))


@pytest.mark.parametrize("repeats", [True, False])
def test_plink_raw(tmp_path, repeats):
    members = np.arange(40) % 4 + 1 if repeats else IDS
    fam = pd.DataFrame({"FID": [f"F{i // 4}" for i in range(40)], "IID": members}, IDS)
    described = fam.assign(PAT=0, MAT=0, SEX=[0, 1, 2, 2] * 10, PHENOTYPE=[-9, 0, 1, 2] * 10)
    x = saved(tmp_path, "g.raw", described.join(GENOTYPES), sep=" ", index=False)
    for header in (True, False):
        y = saved(tmp_path, "y.txt", fam.assign(t=TRAIT)[::-1], sep=" ", index=False, header=header)
        assert_is_the_study(load(x, y, "t"))
    assert load(x, None, "PHENOTYPE").y.tolist() == [1, 2] * 10
    assert len(load(x, y, "t", ["SEX"]).y) == 30


def test_fam_with_more_traits(tmp_path):
    pytest.importorskip("bed_reader")
    x = write_plink(tmp_path / "g", GENOTYPES, samples=IDS)
    write(tmp_path / "g.fam", "".join(f"{i} {i} 0 0 1 {AGE[i]} {TRAIT[i]}\n" for i in IDS))
    assert_is_the_study(load(x, None, "PHENOTYPE2", ["PHENOTYPE"]), "age")


def bimbam(separator=", "):
    return "".join(
        separator.join([name, "A", "TG", *map(str, calls)]) + "\n" for name, calls in GENOTYPES.items()
    )


def bare(folder, name, *columns):
    return saved(
        folder, name, pd.DataFrame(dict(enumerate(columns))), sep=" ", header=False, index=False, na_rep="NA"
    )


@pytest.mark.parametrize("separator", [", ", ",", " ", "\t"])
def test_gemma(tmp_path, separator):
    x, y = write(tmp_path / "geno.txt", bimbam(separator)), bare(tmp_path, "pheno.txt", TRAIT)
    dataset = load(x, y, "t", covariate_file=bare(tmp_path, "cov.txt", 1, BATCH, AGE))
    assert_is_the_study(dataset, "batch", "age")
    assert dataset.matrix.annotations.iloc[0].to_dict() == {"counted_allele": "A", "other_allele": "TG"}
    assert said(dataset.notices, "column of ones")


def test_whole_numbers_beside_bimbam_are_no_ids(tmp_path):
    x, days = write(tmp_path / "geno.txt", bimbam()), pd.Series(np.arange(40) * 3 + 200, IDS)
    covariates = bare(tmp_path, "cov.txt", 1, days, AGE)
    dataset = load(x, bare(tmp_path, "pheno.txt", days + 1, TRAIT), "1", covariate_file=covariates)
    np.testing.assert_array_equal(np.c_[dataset.y, dataset.covariates], np.c_[days + 1, days, AGE])
    np.testing.assert_array_equal(
        covariate_values(dataset.matrix, dataset.coding, covariates)[0], np.c_[days, AGE]
    )
    gap = bare(tmp_path, "gap.txt", TRAIT.mask(TRAIT.index == IDS[0]))
    np.testing.assert_array_equal(load(x, gap, "t").y, TRAIT[1:])


def test_tables_go_by_each_other_where_x_has_no_ids(tmp_path):
    np.save(x := tmp_path / "X.npy", GENOTYPES)
    y, shuffled = saved(tmp_path, "y.csv", TRAIT), AGE.sample(frac=1, random_state=0).to_frame()
    for table in (shuffled, shuffled.T, pd.concat([shuffled, pd.DataFrame({"age": [33.3]}, ["extra"])])):
        assert_is_the_study(load(x, y, "t", covariate_file=saved(tmp_path, "c.csv", table)), "age")
    assert_is_the_study(load(x, y, "t", covariate_file=saved(tmp_path, "c.csv", AGE, index=False)), "age")
    assert load(x, y, "t", covariate_file=saved(tmp_path, "c.csv", AGE[2:])).rows.tolist() == [*range(2, 40)]
    with pytest.raises(EcapError, match=r"y\.csv and .*c\.csv share no sample ids"):
        load(x, y, "t", covariate_file=saved(tmp_path, "c.csv", AGE.rename(lambda name: f"other{name}")))


def test_respelt_ids_are_matched_only_one_to_one(tmp_path):
    x = saved(tmp_path, "X.csv", GENOTYPES.rename({"m-00": "a-1", "m-01": "a_1"}))
    dataset = load(x, saved(tmp_path, "y.csv", TRAIT.rename({"m-00": "a.1"}).drop("m-01")), "t")
    np.testing.assert_array_equal(dataset.y, TRAIT[2:])


def test_several_rows_for_each_sample_are_named_as_such(tmp_path):
    y = saved(tmp_path, "y.csv", pd.concat([TRAIT] * 3), index_label="line")
    with pytest.raises(EcapError, match="repeated: 'm-00'"):
        load(saved(tmp_path, "X.csv", GENOTYPES), y, "t")


def test_categorical(tmp_path):
    x = saved(tmp_path, "X.csv", GENOTYPES)
    y = saved(tmp_path, "y.csv", TABLE.assign(batch=BATCH * 1.0, word="b" + BATCH.astype(str)))
    assert said(load(x, y, "t", ["batch"]).notices, "'batch'", "--categorical batch")
    assert not said(load(x, y, "t", ["age"]).notices, "--categorical")
    for covariates in (["age"], ["age", "BATCH"]):
        dataset = load(x, y, "t", covariates, categorical=["batch"])
        assert dataset.coding.columns == ["age", "batch[10]", "batch[2]", "batch[3]"]
        np.testing.assert_array_equal(dataset.covariates, load(x, y, "t", ["age", "word"]).covariates)
    whole = load(
        x, y, "t", covariate_file=saved(tmp_path, "c.csv", TABLE[["age", "batch"]]), categorical=["batch"]
    )
    np.testing.assert_array_equal(whole.covariates, dataset.covariates)
    of_x = load(x, y, "t", categorical=["rs3"])
    assert (of_x.coding.columns, of_x.excluded.tolist()) == (["rs3[1]", "rs3[2]"], [3])


@pytest.mark.parametrize(
    "counters",
    [
        ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"],
        ["no_feature", "ambiguous"],
        ["X__no_feature"],
        ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"],
    ],
    ids=["HTSeq", "old HTSeq", "after R", "STAR"],
)
def test_summary_rows_are_set_aside(tmp_path, counters):
    counts = (
        pd.DataFrame(dict.fromkeys(counters, TRAIT.round() * 1000)).join(GENOTYPES * 50).assign(N_acetyl=5)
    )
    x, y = saved(tmp_path, "counts.tsv", counts.T, sep="\t"), saved(tmp_path, "y.csv", TRAIT)
    for dataset in (load(x, y, "t"), from_arrays(counts, TRAIT)):
        assert dataset.matrix.feature_names[dataset.excluded].tolist() == counters
        assert said(dataset.notices, "summary row", counters[0])


@pytest.mark.parametrize("exons", [1, 3])
def test_featurecounts(tmp_path, exons):
    described = {"Chr": "1", "Start": "11869", "End": "12227", "Strand": "+"}
    table = pd.DataFrame(
        {name: ";".join([cell] * exons) for name, cell in described.items()}, GENOTYPES.columns
    )
    table = table.assign(Length=np.arange(12) * 70 + 300).join(GENOTYPES.T.add_suffix("_Aligned.out.bam"))
    text = '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"\n'
    x = write(tmp_path / "counts.txt", text + table.to_csv(sep="\t", index_label="Geneid"))
    assert_is_the_study(load(x, saved(tmp_path, "y.csv", TRAIT), "t"))
    np.testing.assert_array_equal(values(read(x)), GENOTYPES)
