"""A whole genome, from PLINK filesets to a report, on workers that a queue starts.

    python examples/genome.py chr*.bed --pheno pheno.txt --response height --out height --scheduler slurm

The phenotype file has a header: FID, IID and the traits. The queue's own options come from Dask's
configuration: see deploy/jobqueue.yaml. deploy/genome.sh does the same with job arrays.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import ecap_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("filesets", nargs="+")
    parser.add_argument("--pheno", required=True)
    parser.add_argument("--response", required=True)
    parser.add_argument("--out", type=Path, required=True)
    options, where = parser.parse_known_args()  # the rest say where to run: --scheduler, --workers and so on

    def ecap(*arguments: object) -> None:
        """Either command continues from its checkpoints, if this script was stopped."""
        subprocess.run([sys.executable, "-m", "ecap_dask", *map(str, arguments), *where], check=True)

    store, fit = options.out / "genotypes.zarr", options.out / "fit"
    if not store.exists():
        ecap("convert", *options.filesets, "--out", store)
    ecap(
        "fit", store, "--y", options.pheno, "--response", options.response, "--blocks", "always", "--out", fit
    )

    result = ecap_dask.load_result(fit)
    print(result.locus_table().to_string(index=False))
    print(f"Heritability: {result.heritability}\nThe report is {fit / 'report.html'}")


if __name__ == "__main__":
    main()
