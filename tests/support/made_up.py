"""A small study under every file name that the manual's commands use."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecap_dask import convert
from tests.data.files import geo_text
from tests.data.genotype_files import Variant, vcf_text, write_bgen
from tests.support import ancestries, outcomes

N, P = 80, 30
RNG = np.random.default_rng(0)
IDS = pd.Index([f"s{i}" for i in range(N)], name="sample")
CALLS = RNG.integers(0, 2, (P, N, 2))
VARIANTS = [
    Variant(f"rs{j}", "1", 44_200_000 + 1000 * j, ("A", "G"), list(map(tuple, CALLS[j].tolist())))
    for j in range(P)
]
X = pd.DataFrame(CALLS.sum(axis=2).T, IDS, [variant.name for variant in VARIANTS])
TRAIT = (2 * X["rs3"] + RNG.normal(size=N)).round(3)
NUMBERS = dict.fromkeys(("SCD1", "weight", "height", "age", "trait", "y", "pert_dose", "pseudotime"), TRAIT)
LABELS = dict.fromkeys(("sex", "batch", "det_plate"), RNG.choice(["F", "M"], N))
TABLE = pd.DataFrame(NUMBERS | LABELS | {"status": np.where(TRAIT > 2, "tumour", "normal")}, IDS)
COMPONENTS = pd.DataFrame(RNG.normal(size=(N, 2)).round(3), IDS, ["PC1", "PC2"])


def _table(frame):
    return lambda name: frame.to_csv(name, sep="," if ".csv" in name else "\t")


def _vcf(variants):
    def write(name):
        pytest.importorskip("cyvcf2")
        Path(name).write_bytes(gzip.compress(vcf_text(variants).encode()))

    return write


def _workbook(name):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(name) as book:
        X.to_excel(book, sheet_name="Expression")
        TABLE.to_excel(book, sheet_name="Mice")


def _expression(name):
    places = pd.DataFrame(
        {"#chr": 1, "start": 44_217_067, "end": 44_217_068, "id": ["ENSG00000178028", "g2"]}
    )
    places.join(pd.DataFrame([TRAIT.to_numpy(), TRAIT[::-1].to_numpy()], columns=IDS)).to_csv(
        name, sep="\t", index=False
    )


def _geo(name):
    lines = {"characteristics_ch1": [f"age: {v}" for v in TRAIT]}
    lines["characteristics_ch1_"] = [f"sex: {v}" for v in TABLE["sex"]]
    Path(name).write_bytes(gzip.compress(geo_text(X, **lines).encode()))


def _gct(name):
    rows = pd.concat([TABLE[["pert_dose", "det_plate"]].T, X.T]).to_csv(sep="\t", index_label="id")
    Path(name).write_text(f"#1.3\n{P}\t{N}\t0\t2\n{rows}")


def _panel(name):
    places = {
        "chromosome": ["1"] * P,
        "bp_position": [44_200_000 + 1000 * j for j in range(P)],
        "sid": X.columns,
    }
    alleles = {"allele_1": ["G"] * P, "allele_2": ["A"] * P}
    pytest.importorskip("bed_reader").to_bed(name, X.to_numpy(np.int8), places | alleles)


def _statistics(name):
    z = X.corrwith(TRAIT) * np.sqrt(N)
    table = {
        "SNP": X.columns,
        "CHR": 1,
        "BP": [44_200_000 + 1000 * j for j in range(P)],
        "A1": "G",
        "A2": "A",
    }
    pd.DataFrame(table | {"Z": z.to_numpy(), "N": N}).to_csv(name, sep="\t", index=False)


def _ancestry(name):
    """Each has people of its own."""
    seed, (stem, _, ending) = ["eur", "afr"].index(name[:3]), name.partition(".")
    people = ancestries.people(1000, 40, seed)
    if ending == "bed":
        return ancestries.write_panel(name, people, start=44_200_000)
    table = ancestries.statistics(people, ancestries.trait(people, {10: 0.5}, seed))
    table.assign(position=table["position"] + 44_200_000).to_csv(f"{stem}.{ending}", sep="\t", index=False)


def _patients(name):
    rng, genes, known, linear = outcomes.cohort(int("2" in name), 100)
    times, years = outcomes.times(rng, linear), rng.uniform(1, 5, 100)
    clinical = known.assign(
        OS_MONTHS=20 * times["time"],
        OS_STATUS=np.where(times["event"], "1:DECEASED", "0:LIVING"),
        stage=rng.choice(["I", "II"], 100),
        attacks=outcomes.counts(rng, linear + np.log(years)),
        years=years,
        subtype=genes[["g2", "g3", "g4"]].add(rng.normal(0, 0.5, (100, 3))).idxmax(axis=1).str.upper(),
    )
    _table(clinical if name.startswith("clinical") else genes)(name)


WRITERS = {
    **dict.fromkeys(("expression.tsv", "expression2.tsv", "clinical.tsv", "clinical2.tsv"), _patients),
    **dict.fromkeys(("eur.bed", "afr.bed", "eur.tsv.gz", "afr.tsv.gz"), _ancestry),
    "chr1.bed": _panel,
    "chr1.finemap_sumstats.txt.gz": _statistics,
    "weights.tsv": _table(pd.DataFrame({"weight": 1.0 + np.arange(P)}, pd.Index(X.columns, name="feature"))),
    "enhancers.bed": lambda name: Path(name).write_text("1\t44202500\t44210000\n"),
    "X.csv.gz": _table(X),
    **dict.fromkeys(("phenotypes.csv", "samples.csv", "traits.csv", "y.csv", "pheno.txt"), _table(TABLE)),
    **dict.fromkeys(("pcs.txt", "other_pcs.txt", "covariates.txt"), _table(COMPONENTS)),
    "genotypes.vcf.gz": _vcf(VARIANTS),
    "chr1.vcf.gz": _vcf(VARIANTS),
    "genotypes.zarr": lambda name: (_vcf(VARIANTS)("all.vcf.gz"), convert("all.vcf.gz", name)),
    "genotypes.npy": lambda name: np.save(name, X.to_numpy()),
    "other_cohort.bgen": lambda name: write_bgen(Path(name), VARIANTS),
    "expression.bed.gz": _expression,
    "expression.parquet": X.to_parquet,
    "mice.parquet": TABLE.to_parquet,
    "study.xlsx": _workbook,
    "GSE1234_series_matrix.txt.gz": _geo,
    "plate.gct": _gct,
    "cells.h5ad": lambda name: (
        pytest.importorskip("anndata").AnnData(X.astype(float), TABLE).write_h5ad(name)
    ),
}
