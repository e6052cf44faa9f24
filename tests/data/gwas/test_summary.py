"""Summary statistics in each layout, against the numbers that were written or another reading."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.data.io import lines
from ecap_dask.errors import EcapError

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "SNP": [f"rs{j}" for j in range(300)],
        "CHR": RNG.choice(["1", "2", "X"], 300),
        "BP": RNG.permutation(300) * 10 + 1,
        "EA": "A",
        "NEA": "G",
        "BETA": RNG.normal(size=300).round(4),
        "SE": RNG.uniform(0.2, 1, 300).round(4),
        "N": 1000,
    }
)
Z = (TABLE["BETA"] / TABLE["SE"]).to_numpy()


def read(tmp_path, content, **options):
    path = tmp_path / "study.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_statistics(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TABLE.to_csv(index=False, sep="\t").encode()),
        TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode("utf-16"),
        "# beta and se of the study\n\n" + TABLE.to_string(index=False),
        TABLE.to_csv(index_label=False, sep=" ", quoting=2),
        TABLE[:100].to_csv(index=False) + "# more\n,,,,,,,\n" + TABLE[100:].to_csv(index=False),
        TABLE.to_parquet(),
    ],
    ids=["gzip", "excel", "padded", "R", "joined", "parquet"],
)
def test_ways_of_saving(tmp_path, monkeypatch, content):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 3000)
    statistics = pickle.loads(pickle.dumps(read(tmp_path, content, work=tmp_path / "work")))
    np.testing.assert_allclose(statistics.everything()["z"], Z)
    wanted = TABLE[(TABLE["CHR"] == "X") & TABLE["BP"].between(501, 2001)]
    assert list(statistics.within("chr23", 501, 2001)["variant"]) == list(wanted["SNP"])
    assert statistics.within("7", 1, 10**9).empty


def test_a_work_folder_is_reused_only_for_the_same_content(tmp_path):
    first = read(tmp_path, TABLE.to_csv(index=False), work=tmp_path)
    again = read(tmp_path, TABLE.to_csv(index=False), work=tmp_path)
    assert (again.fingerprint, again.notices) == (first.fingerprint, first.notices)
    assert len(read(tmp_path, TABLE[:10].to_csv(index=False), work=tmp_path).everything()) == 10


def test_z_from_odds_ratios_and_tiny_p_values(tmp_path):
    text = "SNP OR SE P\na 2 0.1 NA\nb 0.5 NA 0.05\nc 3 NA 2.5e-1000\nd NA NA NA\n"
    z = read(tmp_path, text).everything()["z"]
    np.testing.assert_allclose(z[:2], [np.log(2) / 0.1, -1.959964], rtol=1e-6)
    assert special.log_ndtr(-z[2]) + np.log(2) == pytest.approx(np.log(2.5) - 1000 * np.log(10))
    assert np.isnan(z[3])


def test_named_columns_overrule_and_alleles_are_not_guessed():
    frame = TABLE.rename(columns={"EA": "Allele2", "NEA": "Allele1", "BETA": "size"})
    unsure = open_statistics(frame, columns={"beta": "size"})
    assert unsure.everything()["effect_allele"].isna().all()
    assert "--column effect_allele=NAME" in " ".join(unsure.notices)
    table = open_statistics(frame, columns={"beta": "size", "effect_allele": "Allele2"}, n=50).everything()
    assert list(table.loc[0, ["effect_allele", "other_allele", "n"]]) == ["A", "G", 50]


def test_a_plot_keeps_the_strong_and_thins_the_rest():
    z = np.random.default_rng(1).normal(size=50_000)
    z[::1000] = 9
    shown = open_statistics(pd.DataFrame({"chr": 1, "pos": np.arange(50_000) + 1, "z": z})).for_plot(2000)
    assert (shown["z"] == 9).sum() == 50
    assert 1000 < len(shown) < 3000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("SNP BETA SE\na 1 1\n\nb one 1\n", "line 4: the beta 'one' is not a number"),
        ("SNP BETA SE\na 1 1\nb 1", "line 3 has 2 fields"),
        ("SNP BETA P\na 1 0\n", "line 2: the p '0' gives no z"),
        ("SNP BETA P\na 1 7.3\n", "log10_p"),
        ("SNP P\na 0.1\n", "no signed statistic"),
        ("SNP BETA SE\n", "no variant with a statistic"),
        ("phenotype_id variant_id slope slope_se\ng a 1 1\nh a 1 1\n", "several traits: 'g', 'h'"),
        ("SNP Effect SE\n" + "a 1.01 0.1\n" * 60, "odds_ratio=Effect"),
        (gzip.compress(TABLE.to_csv().encode())[:-500], "truncated"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(EcapError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("file", "effect_allele", "p_value"),
    [
        ("bolt/example.stats", "ALLELE1", "P_BOLT_LMM_INF"),
        ("cojo_ma/demo.ma", "A1", "P"),
        ("finngen/finngen_R9_AB1_ACTINOMYCOSIS.gz", "alt", "pval"),
        ("gwas_catalog/new_format_GCST90293086.h.tsv.gz", "effect_allele", "p_value"),
        ("gwas_catalog/old_format_GCST006090.h.tsv.gz", "hm_effect_allele", "p_value"),
        ("lct/gemma.assoc.txt", "allele1", "p_wald"),
        ("lct/plink1.assoc.logistic", "A1", "P"),
        ("lct/plink2.CC.glm.logistic.hybrid", "A1", "P"),
        ("metal/test_09.samplesize.TBL", "Allele1", "P-value"),
        ("metal/test_10.stderr.TBL", "Allele1", "P-value"),
        ("regenie/test_bin_out_firth_Y1.regenie", "ALLELE1", "LOG10P"),
        ("saige/genotype_100markers_marker_plink.txt", "Allele2", "p.value"),
    ],
)
def test_real_output_agrees_with_its_own_p_values(shared_data, file, effect_allele, p_value):
    path = shared_data / "formats" / "statistics" / file
    theirs, ours = pd.read_csv(path, sep=r"\t| +", engine="python"), open_statistics(path).everything()
    theirs = theirs[theirs["TEST"] == "ADD"] if "TEST" in theirs else theirs
    p = 10 ** -theirs[p_value] if p_value == "LOG10P" else theirs[p_value]
    known = ours["z"].notna().to_numpy()
    assert known.mean() > 0.9
    assert list(ours["effect_allele"][known]) == list(theirs[effect_allele][known].astype(str).str.upper())
    np.testing.assert_allclose(2 * stats.norm.sf(ours["z"][known].abs()), p[known], atol=0.02)


def test_gwas_vcf_whose_format_changes(shared_data):
    table = open_statistics(shared_data / "formats/statistics/gwas_vcf/data.vcf.gz").everything()
    assert list(table.loc[3, ["effect_allele", "n", "frequency"]]) == ["A", 131544, 0.1552]
    assert list(table.loc[4, ["z", "n"]]) == pytest.approx([0.0035 / 0.0102, 64351.3])
