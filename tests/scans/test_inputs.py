from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecap_dask import EcapError
from ecap_dask.data.samples import wide_table
from ecap_dask.data.traits import load_traits, traits_from_arrays
from ecap_dask.data.variants.positions import read_positions
from ecap_dask.scans.options import Region, parse_distance
from ecap_dask.scans.positions import Genome
from ecap_dask.settings import Settings
from tests.data.files import X, geo_text, write

LAYOUTS = {
    "samples in rows": lambda table, path: table.to_csv(path),
    "samples in columns": lambda table, path: table.T.to_csv(path, sep="\t"),
    "decimal commas": lambda table, path: table.to_csv(path, sep=";", decimal=","),
    "ids in a later column": lambda table, path: table.reset_index().iloc[:, [*range(1, 32), 0]].to_csv(path),
    "PLINK": lambda table, path: (
        table.rename_axis("IID").assign(FID=0).set_index("FID", append=True).swaplevel()
    ).to_csv(path, sep=" ", na_rep="-9"),
    "Parquet": lambda table, path: table.to_parquet(path),
    "Parquet, turned": lambda table, path: table.T.to_parquet(path),
    "BED": lambda table, path: (
        table.T.rename_axis("id")
        .assign(chr=1, start=5, end=6)
        .reset_index()
        .set_index(["chr", "start", "end"])
    ).to_csv(path, sep="\t"),
}


@pytest.mark.parametrize("piece_cells", [400, 10**6])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_traits_read_the_same_in_every_layout_and_in_pieces(
    files, tmp_path, monkeypatch, layout, piece_cells
):
    monkeypatch.setattr(wide_table, "PIECE_CELLS", piece_cells)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(150, 31)).round(4), files.X.index).add_prefix("t")
    table = table.rename(columns={"t9": "BID", "t30": "age"})  # BID is a gene, not a column of ids
    table.iloc[3, 20] = np.nan
    path = tmp_path / ("traits.parquet" if "Parquet" in layout else "traits.txt")
    LAYOUTS[layout](table.iloc[rng.permutation(140)], path)
    x = [str(files.folder / "X.zarr")]
    template, traits = load_traits(x, str(path), covariates=["age"], store_at=tmp_path / "store")
    assert traits.names == table.columns[:30].tolist()
    np.testing.assert_array_equal([traits.values(t) for t in range(30)], table.to_numpy()[:140, :30].T)
    np.testing.assert_array_equal(template.covariates[:, 0], table["age"][:140])


@pytest.mark.parametrize(
    ("name", "text", "span"),
    [
        ("g.bed", "chr1\t99\t100\ta\nchr2\t0\t5\tb\n", (100, 100)),
        ("g.bed", "track name=x\nchr1\t99\t200\ta\t0\t+\n", (100, 200)),
        ("g.tsv", "#chr\tstart\tend\tgene\nchr1\t99\t100\ta\n", (100, 100)),
        ("g.txt", "geneid\tchr\tleft\tright\na\tchr1\t100\t200\n", (100, 200)),
        ("g.csv", ",symbol,Chromosome,TSS\na,ABC,chr1,1e+02\n", (100, 100)),
        ("g.txt", '"chr" "pos"\n"a" "chr1" 100\n', (100, 100)),
        ("g.txt", "a chr1 100\n", (100, 100)),
        ("g.map", "chr1 a 0.5 100\n", (100, 100)),
        ("g.csv", "id;chr;start;end\na;chr1;11.000;1.200.000\n", (11_000, 1_200_000)),
        ("g.csv", "#\n" * 300 + "id,chr,pos (Mb)\na,chr1,0.011\n", (11_000, 11_000)),
        ("g.gff3", "##gff-version 3\nchr1\t.\tgene\t5\t9\t.\t+\t.\tID=gene:G1;Name=a\n", (5, 9)),
        (
            "g.txt",
            "".join(f'chr1\t.\texon\t{at}\t{at + 1}\t.\t-\t.\tgene_id "a";\n' for at in (8, 5)),
            (5, 9),
        ),
        ("g.csv", 'Genes\ngene,chr,start,end\na,chr1,"1,000","2,000,000"\nb,chr1,5,6\n', (1000, 2_000_000)),
    ],
)
def test_a_bed_counts_from_0_and_other_tables_from_1(tmp_path, name, text, span):
    (tmp_path / name).write_text(text)
    places = read_positions(tmp_path / name, "positions", ["lost", "a"], notices := [])
    assert tuple(places.loc["a", ["chromosome", "start", "end"]]) == ("chr1", *span)
    assert places.loc["lost"].isna().all()
    assert "'lost'" in notices[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,chr,pos\na,1,1.5\n", "whole numbers"),
        ("id;chr;pos\na;1;11.000\n", "points between thousands"),
        ("id;chr;pos\na;1;0,125\n", "Mb"),
        ("id,chr,start,end\na,1,9,5\n", "must not come after"),
        ("id,chr,pos\na,1,5\na,1,6\n", "several positions for 'a'"),
        ("id,chr,pos\nb,1,5\n", "none of the names 'a'"),
        ("id,chr,pos\na,1,5\nb,1\n", "line 3"),
        ("id,length,gc\na,1,5\n", "no header"),
        ("1,4,5,a\n", "no header"),
    ],
)
def test_faulty_positions_are_refused(tmp_path, text, message):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(EcapError, match=message):
        read_positions(tmp_path / "g.csv", "positions", ["a"], [])


@given(
    st.lists(
        st.tuples(st.sampled_from(["1", "chr1", "10", "X", None]), st.none() | st.integers(1, 30)), min_size=1
    ),
    st.integers(1, 30),
    st.integers(0, 9),
)
def test_a_region_holds_what_a_plain_loop_finds(variants, start, length):
    genome = Genome(*(pd.Series(each, dtype=object) for each in zip(*variants, strict=True)))
    inside = [c in ("1", "chr1") and at is not None and start <= at <= start + length for c, at in variants]
    assert (
        genome.columns(genome.span(Region("CHR01", start, start + length))).tolist()
        == np.flatnonzero(inside).tolist()
    )


def test_plinks_23_is_x_except_in_a_genome_with_more_autosomes():
    assert len(Genome(pd.Series([22, 23]), [5, 5]).span(Region("chrX", 1, 9))) == 1
    assert len(Genome(pd.Series([29, 23]), [5, 5]).span(Region("chrX", 1, 9))) == 0


@pytest.mark.parametrize(
    ("variants", "traits", "found"),
    [
        ({"25": 10**6, "23": 5 * 10**7}, ["chrX"], [["25", "23"]]),
        ({"PAR1": 10**6, "X": 5 * 10**7, "MT": 9}, ["23", "26"], [["PAR1", "X"], ["MT"]]),
        ({"25": 10**6}, ["23", "25", "X"], [[], ["25"], []]),
        ({"23": 10**6}, ["29", "X"], [[], []]),
        ({"23": 10**6, "25": 3 * 10**7}, ["X"], [[]]),
        ({"23": 10**6, "25": 10**6}, ["23"], [["23"]]),
        ({"X": 10**6, "24": 10**6}, ["23"], [[]]),
        ({"25": 10**6}, ["X"], None),
    ],
)
def test_either_side_may_speak_against_the_human_codes(variants, traits, found):
    genome, names = Genome(pd.Series(list(variants)), list(variants.values())), np.array(list(variants))
    genome.meet(traits)
    spans = (genome.span(Region(trait, 1, 10**8)) for trait in traits)
    if found is None:
        with pytest.raises(EcapError, match="either an autosome or"):
            next(spans)
    else:
        assert [names[genome.columns(span)].tolist() for span in spans] == found


@pytest.mark.parametrize("kind", ["gct", "geo", "h5ad", "in memory"])
def test_the_traits_of_a_matrix_file_are_its_features(tmp_path, kind):
    x, path = write(tmp_path / "x.csv", X.to_csv()), str(tmp_path / f"traits.{kind}")
    genes, ages = X.iloc[::-1, :3].add_prefix("t"), [3.5, 1, 4, 1, 5, 9]
    if kind == "geo":
        write(Path(path), geo_text(genes, characteristics_ch1=[f"age: {age}" for age in ages]))
    elif kind == "gct":
        write(Path(path), "#1.3\n3\t6\t0\t1\n" + genes.assign(age=ages).T.iloc[[3, 0, 1, 2]].to_csv(sep="\t"))
    else:
        held = pytest.importorskip("anndata").AnnData(genes, pd.DataFrame({"age": ages}, genes.index))
        held.write_h5ad(path)
    if kind == "in memory":
        template, traits = traits_from_arrays(X, held, held.obs, None, tmp_path, Settings())
    else:
        template, traits = load_traits([x], path, covariates=["age"], store_at=tmp_path / "store")
    assert traits.names == ["tg0", "tg1", "tg2"]
    np.testing.assert_array_equal([traits.values(t) for t in range(3)], X.iloc[:, :3].T)
    np.testing.assert_array_equal(template.covariates[:, 0], ages[::-1])


def test_distances():
    texts = ["1Mb", "0.25 MB", "500kb", "1e6", "1,000,000", "200bp", 0, 1e6]
    assert list(map(parse_distance, texts)) == [10**6, 250_000, 500_000, 10**6, 10**6, 200, 0, 10**6]
    for wrong in ("-1", "1,5Mb", "0.5", "", "inf"):
        with pytest.raises(EcapError):
            parse_distance(wrong)


def test_a_table_that_is_both_x_and_the_traits_is_read_the_right_way_round(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 50))
    table = pd.DataFrame(values, [f"mouse{i}" for i in range(20)]).add_prefix("gene").rename_axis("sample")
    table.to_csv(path := str(tmp_path / "genes.csv"))
    template, traits = load_traits([path], path, store_at=tmp_path / "matrix.zarr")
    assert (template.matrix.shape, traits.names) == ((20, 50), table.columns.tolist())


def test_a_mitochondrion_does_not_make_a_fishs_25_an_x():
    genome = Genome(np.array(["23", "26"], object), [2_000_000, 5])
    genome.meet(["23", "25", "MT"], [2_000_000, 2_000_000, 5])
    assert [len(genome.span(Region(name, 1, 10**7))) for name in ("23", "25", "MT")] == [1, 0, 1]


def test_refseq_accessions_are_human_chromosomes_or_get_a_cure():
    genome = Genome(np.array(["chr1", "chrX"], object), [5, 5])
    assert [len(genome.span(Region(name, 1, 9))) for name in ("NC_000001.11", "NC_000023.11")] == [1, 1]
    assert "--rename-chrs" in genome.why_empty(Region("NC_000067.7", 1, 9))


@pytest.mark.parametrize(
    "text", ["gene,chr,pos\na,chr1_KI270762v1_alt,7\na,1,5000\n", "a, 5000, 1\nb, NA, NA\n", "a 1 5000\n"]
)
def test_alternative_contigs_and_gemmas_order_of_columns(tmp_path, text):
    places = read_positions(write(tmp_path / "p.txt", text), "positions", ["a"], [])
    assert tuple(places.loc["a", ["chromosome", "start"]]) == ("1", 5000)
