"""CPU time of reading each kind of file, over that of another checkout. The two take turns.

python -m benchmarks.reading CHECKOUT [CASE...]
"""

from __future__ import annotations

import argparse
import gzip
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import ecap_dask

HERE = Path(__file__).resolve().parents[1]
# No variant lies in the region, so the fine-mapping stops as soon as both of its inputs are read.
_TIMED = """
import logging, sys, time
import numpy as np, pandas as pd, zarr
from ecap_dask import EcapError, convert, finemap
logging.disable()
kind, path = sys.argv[1:]
one, start = pd.DataFrame({"variant": ["a"], "chr": 1, "pos": 1, "z": 1.0}), time.process_time()
if kind == "X":
    convert(path, f"{path}.store", overwrite=True)
else:
    try:
        statistics, ld = (one, path) if kind == "ld" else (path, np.eye(1))
        finemap(statistics, ld=ld, region="99:1-2")
    except EcapError as error:
        assert "no variant with a statistic here" in str(error), error
print(time.process_time() - start)
"""


def _write(table: pd.DataFrame, path: Path, delimiter: str, header: bool = True) -> None:
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        file.write(f"{delimiter.join(map(str, table))}\n".encode() * header)
        options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
        csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), file, options)


def _matrix(rows: int, columns: int) -> Callable[[Path, np.random.Generator], None]:
    def write(path: Path, rng: np.random.Generator) -> None:
        table = pd.DataFrame(rng.normal(size=(rows, columns)).round(3)).add_prefix("a")
        if path.suffix == ".zarr":
            ecap_dask.convert(table, path)
            return
        table.insert(0, "gene" if rows > columns else "sample", [f"b{i}" for i in range(rows)])
        table.to_parquet(path) if path.suffix == ".parquet" else _write(table, path, ",")

    return write


def _statistics(path: Path, rng: np.random.Generator, p: int = 2_000_000) -> None:
    j = np.arange(p)
    table = pd.DataFrame({"SNP": [f"rs{i}" for i in j], "CHR": 1 + j * 22 // p, "BP": 100 * j + 1})
    table = table.assign(A1="A", A2="G", BETA=rng.normal(0, 0.01, p).round(6), SE=0.01, N=50_000)
    _write(table.assign(P=rng.random(p).round(6)), path, " " if "spaced" in path.name else "\t")


def _ld(path: Path, rng: np.random.Generator) -> None:
    _write(pd.DataFrame(np.corrcoef(rng.normal(size=(2500, 50))).round(6)), path, " ", header=False)


def _vcf(path: Path, rng: np.random.Generator, n: int = 1000, p: int = 30_000) -> None:
    rows = ["\t".join(rng.choice(["0|0", "0|1", "1|1"], n)) for _ in range(100)]
    with gzip.open(path, "wt", 1) as file:
        file.write("##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t")
        file.write("\t".join(f"s{i}" for i in range(n)) + "\n")
        file.writelines(f"1\t{j + 1}\trs{j}\tA\tC\t.\t.\t.\tGT\t{rows[j % 100]}\n" for j in range(p))


def _plink(path: Path, rng: np.random.Generator, n: int = 40, p: int = 500_000) -> None:
    path.write_bytes(b"\x6c\x1b\x01" + rng.bytes(p * n // 4))
    path.with_suffix(".fam").write_text("".join(f"f{i} s{i} 0 0 1 -9\n" for i in range(n)))
    path.with_suffix(".bim").write_text("".join(f"1\trs{j}\t0\t{j + 1}\tA\tC\n" for j in range(p)))


CASES = {
    "wide.csv": ("X", _matrix(200, 50_000)),
    "tall.csv": ("X", _matrix(100_000, 100)),
    "tall.csv.gz": ("X", _matrix(100_000, 100)),
    "tall.parquet": ("X", _matrix(100_000, 100)),
    "store.zarr": ("X", _matrix(1000, 30_000)),
    "calls.vcf.gz": ("X", _vcf),
    "calls.bed": ("X", _plink),
    "statistics.tsv": ("statistics", _statistics),
    "statistics.spaced.gz": ("statistics", _statistics),
    "ld.txt": ("ld", _ld),
}


def _seconds(checkout: Path, kind: str, path: Path) -> float:
    environment = {**os.environ, "PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-P", "-c", _TIMED, kind, path], env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| File | CPU seconds | Of the other checkout | Ratio |\n|---|---|---|---|")
    for name in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            kind, write = CASES[name]
            write(path := Path(folder, name), np.random.default_rng(0))
            sides = HERE, options.checkout.resolve()
            ours, theirs = np.min(
                [[_seconds(s, kind, path) for s in sides] for _ in range(options.repeats)], 0
            )
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
