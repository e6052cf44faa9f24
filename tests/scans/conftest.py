"""A small scan on disk: 150 samples, 120 variants on two chromosomes, and traits of every status."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import genotypes
from tests.support.commands import ecap

PLANTED = {"gene0": "v12", "=gene<1>": "v33", "gene2": "v95"}
# A trait's chromosome, and the position of its one base. Variant j of a chromosome lies at 1000 (j + 1).
PLACES = {
    "gene2": ("chr2", 35_000),
    "gene0": ("chr1", 11_000),
    "null0": ("chr1", 20_500),
    "=gene<1>": ("chr1", 40_000),
    "flat": ("chr2", 5_000),
    "far": ("chr2", 900_000),
    "elsewhere": ("chr9", 1_000),
    "typo": ("chr1", 30_000),
    "few": ("chr1", 30_000),
    "null1": ("chr2", 12_000),
}


class Files:
    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        ids = pd.Index([f"s{i}" for i in range(150)], name="id")
        self.X = pd.DataFrame(genotypes(rng, 150, 120), ids).add_prefix("v")
        self.X["v5"] = (np.arange(150) < 6).astype(np.int8)  # a frequency of 0.02
        self.X["v90"] = (np.arange(150) < 20).astype(np.int8)  # 0.067, but 0.019 in the samples of gene2
        self.variants = pd.DataFrame(
            {"chromosome": np.repeat([1, 2], 60), "position": np.tile(1000 * np.arange(1, 61), 2)},
            self.X.columns,
        )
        self.covariates = pd.DataFrame({"age": rng.normal(size=150), "sex": ["F", "M"] * 75}, ids).round(3)
        traits = pd.DataFrame(rng.normal(size=(150, len(PLACES))), ids, list(PLACES))
        for trait, variant in PLANTED.items():
            traits[trait] += 1.2 * self.X[variant] / self.X[variant].std() + self.covariates["age"]
        traits = traits.round(3).assign(flat=2.5, few=traits["few"].round(3).where(np.arange(150) < 4))
        traits.loc[ids[:15], "gene2"] = np.nan
        self.traits = traits.astype({"typo": object})
        self.traits.loc["s3", "typo"] = "1.2.3"
        self.places = pd.DataFrame(PLACES.values(), list(PLACES), ["chromosome", "position"])

        with (folder / "X.vcf").open("w") as file:
            file.write('##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">\n')
            file.write("##contig=<ID=1>\n##contig=<ID=2>\n")
            file.write("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]) + "\n")
            for name, (chromosome, position) in self.variants.iterrows():
                calls = "\t".join(np.array(["0/0", "0/1", "1/1"])[self.X[name]])
                file.write(f"{chromosome}\t{position}\t{name}\tA\tC\t.\t.\t.\tGT\t{calls}\n")
        ecap("convert", folder / "X.vcf", "--out", folder / "X.zarr")
        self.covariates.to_csv(folder / "covariates.csv")
        ends = self.places["position"]
        bed = pd.DataFrame(
            {"#chr": self.places["chromosome"], "start": ends - 1, "end": ends, "id": ends.index}
        )
        bed.join(self.traits[::-1].T).to_csv(folder / "traits.bed", sep="\t", index=False, na_rep="NA")

    def arguments(self, out, *options):
        """Of scan, or of batch plan. Where an option is repeated, the last one counts."""
        data = [self.folder / "X.zarr", "--y", self.folder / "traits.bed"]
        data += ["--covariate-file", self.folder / "covariates.csv", "--min-maf", 0.05]
        return [*data, "--seed", 3, "--chains", 4, "--out", out, *options]


def tables(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in (".tsv", ".parquet")}


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="session")
def scanned(files):
    """The folder of the undisturbed scan, which all others must equal."""
    ecap("scan", *files.arguments(files.folder / "out", "--window", "10kb", "--workers", 1))
    return files.folder / "out"
