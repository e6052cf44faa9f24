"""Time and memory of `ecap convert`.

    python benchmarks/conversion.py                 text files of growing size, in both orientations
    python benchmarks/conversion.py --vcf           one VCF, beside plink2 and vcf2zarr on the same cores

The files hold genotypes. Each conversion is a process of its own, so its figures include Python's imports.
--vcf needs bgzip, tabix, plink2 and vcf2zarr on the PATH.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SHAPES = ((500, 100_000), (5_000, 100_000), (500, 1_000_000))


def write_genotypes(path: Path, n: int, p: int, features_in: str) -> None:
    rng = np.random.default_rng(0)
    (row, n_rows), (column, width) = (("s", n), ("rs", p))[:: -1 if features_in == "rows" else 1]
    cells = np.full((width, 2), ord(","), np.uint8)
    with path.open("wb") as file:
        file.write(b"id")
        file.writelines(f",{column}{j}".encode() for j in range(width))
        for i in range(n_rows):
            cells[:, 1] = rng.integers(ord("0"), ord("3"), width, np.uint8)
            file.write(f"\n{row}{i}".encode() + cells.tobytes())


def write_vcf(path: Path, n: int, p: int) -> None:
    """Phased calls with a panel's many rare variants, compressed by bgzip and indexed."""
    rng = np.random.default_rng(0)
    cells = np.tile(np.frombuffer(b"\t0|0", np.uint8), (n, 1))
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *(f"s{i}" for i in range(n))]),
    ]
    with path.open("wb") as file, subprocess.Popen(["bgzip"], stdin=subprocess.PIPE, stdout=file) as bgzip:
        assert bgzip.stdin
        bgzip.stdin.write("\n".join([*header, ""]).encode())
        for j, frequency in enumerate(np.exp(rng.uniform(np.log(1 / n), np.log(0.5), p))):
            cells[:, 1::2] = ord("0") + (rng.random((n, 2)) < frequency)
            bgzip.stdin.write(
                f"1\t{100 * j + 1}\trs{j}\tA\tG\t.\t.\t.\tGT".encode() + cells.tobytes() + b"\n"
            )
    subprocess.run(["tabix", str(path)], check=True)


def measure(*command: object) -> tuple[float, float, float]:
    """Peak resident megabytes of the largest process, CPU seconds, and seconds."""
    words, start = list(map(str, command)), time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return peak, usage.ru_utime + usage.ru_stime, time.perf_counter() - start


def convert(path: Path, *options: str) -> list[object]:
    store = path.with_name("genotypes.zarr")
    return [sys.executable, "-m", "ecap_dask", "convert", path, "--out", store, "--overwrite", *options]


def text_files(folder: Path) -> None:
    print(f"{'features in':12}{'samples':>9}{'features':>11}{'file MB':>9}{'peak MB':>9}{'CPU s':>7}")
    path = folder / "genotypes.csv"
    for features_in in ("rows", "columns"):
        for n, p in SHAPES:
            write_genotypes(path, n, p, features_in)
            peak, seconds, _ = measure(*convert(path, "--features-in", features_in))
            size = path.stat().st_size / 1e6
            print(f"{features_in:12}{n:9,}{p:11,}{size:9,.0f}{peak:9.0f}{seconds:7.1f}", flush=True)


def one_vcf(folder: Path, n: int, p: int, cores: int, repeats: int) -> None:
    if absent := [name for name in ("bgzip", "tabix", "plink2", "vcf2zarr") if not shutil.which(name)]:
        sys.exit(f"Not on the PATH: {', '.join(absent)}")
    write_vcf(path := folder / "calls.vcf.gz", n, p)
    commands = {
        "ecap": convert(path),
        "plink2": ["plink2", "--vcf", path, "--make-pgen", "--threads", cores, "--out", folder / "calls"],
        "vcf2zarr": ["vcf2zarr", "convert", "--force", "-p", cores, path, folder / "calls.vcz"],
    }
    runs = [[measure(*command) for command in commands.values()] for _ in range(repeats)]
    medians = np.median(runs, axis=0)
    print(f"{n:,} samples, {p:,} variants, {path.stat().st_size / 1e6:.0f} MB, {cores} cores")
    print(f"{'':10}{'seconds':>9}{'CPU s':>8}{'peak MB':>9}{'ecap over it':>14}")
    for name, (peak, cpu, seconds) in zip(commands, medians, strict=True):
        print(f"{name:10}{seconds:9.2f}{cpu:8.2f}{peak:9.0f}{medians[0, 2] / seconds:14.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vcf", action="store_true")
    parser.add_argument("--samples", type=int, default=2_500)
    parser.add_argument("--variants", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.vcf:
            one_vcf(Path(folder), options.samples, options.variants, os.cpu_count() or 1, options.repeats)
        else:
            text_files(Path(folder))


if __name__ == "__main__":
    main()
