"""Pin a release. With that release installed, and this folder's parent on the path:

python -m tests.released.write_fixtures FOLDER
"""

import json
import logging
import os
import pickle
import shlex
import sys
from pathlib import Path
from shutil import rmtree
from unittest.mock import patch

import numpy as np
import pandas as pd
from click.testing import CliRunner

import ecap_dask
from ecap_dask.cli import main, terminal
from tests.released import interface

DATA = "X.csv --y y.csv --response t --covariates sex"
FIT = f"{DATA} --seed 3 --chains 4"
CLASSES = "X.csv --y more.csv --response status --family binary --covariates sex --seed 3 --chains 4"
SCAN = interface.SCAN
LOCI = interface.LOCI
ANNOTATED = f"{SCAN} --annotations peaks.bed distance"
# By folder: the options of its fit, and those that its predictions need.
RESULTS = {
    "background": ("--response spread --background 0.4", ""),
    "kinship": ("--response spread --kinship kinship.csv --background 0.4", "--kinship kinship.csv"),
    "transform": ("--response size --transform log --weights records", ""),
    "classes": ("--response status --family binary", ""),
}
VARIANTS = "genotypes.vcf --y gene0.csv --response gene0 --condition v8 --prior-weights weights.tsv"


def run(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def stop_at(message, line):
    """Press Ctrl-C when the command logs this message."""

    def interrupt(record):
        if record.getMessage() == message:
            raise KeyboardInterrupt
        return True

    terminal.SECONDS_BETWEEN_LINES = 0
    logging.getLogger("ecap_dask").addFilter(interrupt)
    run(line, status=130)
    logging.getLogger("ecap_dask").removeFilter(interrupt)


def write_vcf(path, counts, ids, variants):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">']
    lines += [f"##contig=<ID={chromosome}>" for chromosome in dict.fromkeys(one[0] for one in variants)]
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]))
    for variant, calls in zip(variants, np.array(["0/0", "0/1", "1/1"])[counts], strict=True):
        lines.append("\t".join([*map(str, variant), "A\tC\t.\t.\t.\tGT", *calls]))
    Path(path).write_text("\n".join(lines) + "\n")


def write_study():
    rng, ids = np.random.default_rng(0), pd.Index([f"m{i}" for i in range(40)], name="id")
    X = pd.DataFrame(rng.normal(size=(40, 20)).round(2), ids, [f"g{j}" for j in range(20)])
    sex = np.resize(["F", "M"], 40)
    t = 2 * X["g3"] - 2 * X["g17"] + (sex == "M") + 0.5 * rng.normal(size=40)
    X.to_csv("X.csv")
    pd.DataFrame({"t": t.round(3), "sex": sex}).to_csv("y.csv")

    more = {
        "spread": t + X @ rng.normal(0, 0.2, 20),
        "size": np.exp(t / 2),
        "status": np.where(3 * X["g3"] + rng.logistic(size=40) > 0, "case", "control"),
        "records": rng.integers(1, 4, 40),
        "sex": sex,
    }
    pd.DataFrame(more).round(3).to_csv("more.csv")
    pd.DataFrame((np.kron(np.eye(10), np.ones((4, 4))) + np.eye(40)) / 2, ids, ids).to_csv("kinship.csv")

    counts = rng.binomial(2, 0.4, (30, 40))
    write_vcf("genotypes.vcf", counts, ids, [(1, 1000 * (j + 1), f"v{j}") for j in range(30)])
    near = np.arange(9) * 3 + 2
    traits = rng.normal(size=(9, 40)) + 3 * counts[near] * (near % 2 == 0)[:, None]
    bed = {"#chr": 1, "start": 1000 * near, "end": 1000 * near + 1, "id": [f"gene{j}" for j in range(9)]}
    bed = pd.DataFrame(bed).join(pd.DataFrame(traits.round(3), columns=ids))
    bed.to_csv("traits.bed", sep="\t", index=False)
    pd.Series(traits[0].round(3), ids, name="gene0").to_csv("gene0.csv")
    Path("weights.tsv").write_text("id\tweight\n" + "".join(f"v{j}\t{1 + j % 3}\n" for j in range(30)))
    Path("peaks.bed").write_text("".join(f"1\t{1000 * j + 900}\t{1000 * j + 1100}\n" for j in near[::2]))


def write_gwas():
    """Three chromosomes of 24 linked variants, with one signal each: rs5, rs34 and rs63."""
    rng = np.random.default_rng(1)
    alleles = rng.random((72, 200)) < 0.4
    for j in range(1, 72):
        alleles[j] = np.where(rng.random(200) < 0.7 * (j % 24 > 0), alleles[j - 1], alleles[j])
    counts = alleles[:, :100].astype(int) + alleles[:, 100:]
    variants = [(1 + j // 24, 1000 * (1 + j % 24), f"rs{j}") for j in range(72)]
    write_vcf("panel.vcf", counts, [f"p{i}" for i in range(100)], variants)
    ld = np.corrcoef(counts) * np.kron(np.eye(3), np.ones((24, 24)))
    z = ld[:, [5, 34, 63]] @ [9, -8, 7] + 0.5 * np.linalg.cholesky(ld) @ rng.normal(size=72)
    table = pd.DataFrame(variants, columns=["chromosome", "position", "rsid"])
    table = table.assign(effect_allele="C", other_allele="A", beta=(0.01 * z).round(6), se=0.01, n=20_000)
    table.to_csv("gwas.tsv", sep="\t", index=False)


def estimators_data():
    X, more = pd.read_csv("X.csv", index_col=0), pd.read_csv("more.csv", index_col=0)
    return X, more, more[["sex"]]


def write_pickles():
    X, more, sex = estimators_data()
    regressor = ecap_dask.ECAPRegressor(background=0.4, n_chains=2, random_state=3)
    classifier = ecap_dask.ECAPClassifier(n_chains=2, random_state=3)
    for name, estimator, y in (("regressor", regressor, "spread"), ("classifier", classifier, "status")):
        Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator.fit(X, more[y], sex)))
    variants = ecap_dask.ECAPRegressor(n_chains=2, random_state=3)
    variants.fit("genotypes.vcf", pd.read_csv("gene0.csv", index_col=0)["gene0"])
    Path("variants.pickle").write_bytes(pickle.dumps(variants))
    return {
        "pandas": pd.__version__,
        "variants": variants.predict("genotypes.vcf").tolist(),
        "predict": regressor.predict(X, sex).tolist(),
        "predict_interval": regressor.predict_interval(X, covariates=sex).tolist(),
        "predict_proba": classifier.predict_proba(X, sex).tolist(),
    }


def write():
    write_study()
    write_gwas()
    run("convert X.csv --features-in columns --out store.zarr")
    run(f"fit {FIT} --out result")
    run(f"cv {FIT} --folds 3 --out result")
    run("predict result X.csv --y y.csv --out predicted.tsv")
    for folder, (options, predicting) in RESULTS.items():
        run(f"fit X.csv --y more.csv --covariates sex {options} --seed 3 --chains 4 --out {folder}")
        run(f"predict {folder} X.csv --y more.csv {predicting} --out predicted-{folder}.tsv")
    run(f"cv {CLASSES} --folds 2 --out classes")
    run(f"scan {SCAN} --out scan")
    run(f"fit {VARIANTS} --seed 3 --chains 4 --out variants")
    run("predict variants genotypes.vcf --out predicted-variants.tsv")
    run(f"scan {ANNOTATED} --out annotated")
    run(f"finemap {LOCI} --region 1:1-30000 --out locus")
    run("export locus --out score.tsv")
    run(f"finemap {LOCI} --out loci")
    run("coloc locus loci --out coloc")
    stop_at("Loci: 2 of 3", f"finemap {LOCI} --workers 1 --out stopped-loci")
    stop_at("Chains: 2 of 4", f"fit {FIT} --out stopped-fit")
    stop_at("Chains: 2 of 4", f"fit {CLASSES} --out stopped-classes")
    stop_at("Splits: 2 of 3", f"cv {FIT} --folds 3 --out stopped-cv")
    stop_at("Batches of traits: 2 of 3", f"scan {SCAN} --workers 1 --out stopped-scan")
    with patch("ecap_dask.batch.plan.absolute", str):  # so that the plans hold no path of this machine
        run(f"batch plan {FIT} --parts 2 --out batch")
        run(f"batch plan {SCAN} --parts 2 --out batch-scan")
        run(f"batch plan-loci {LOCI} --parts 2 --out batch-loci")
    for folder in ("batch", "batch-scan", "batch-loci"):
        run(f"batch run {folder} --part 0")
    pinned = {
        "names": ecap_dask.__all__,
        "signatures": interface.signatures(),
        "members": interface.members(),
        "flags": interface.flags(),
        "outputs": interface.outputs(run),
        "scores": interface.scores(),
        "paper": interface.paper_fits(),
        "pickles": write_pickles(),
    }
    Path("interface.json").write_text(json.dumps(pinned, indent=1) + "\n")
    finished = ("result", "scan", "variants", "annotated", "locus", "loci", *RESULTS)
    for folder in ("now", "now.zarr", "planned", *(f"{name}/.work" for name in finished)):
        rmtree(folder)
    for path in [*Path().rglob("*.sh"), *Path().rglob("*.html")]:  # scripts name this machine's Python
        path.unlink()
    for path in Path().rglob("*lock"):  # and locks its host
        path.write_bytes(b"")
    for path in Path().rglob("statistics-*.json"):  # these name a temporary folder, and are read without it
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    Path(".gitattributes").write_text("* -text\n")


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    write()
