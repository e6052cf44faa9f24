"""CPU time and credible sets beside susieR's, in the Europeans of kg_chr20.

python -m benchmarks.susie windows [--widths 500 3000] [--counts 24 12] [--rscript PATH]
python -m benchmarks.susie statistics [--widths 600 5000] [--counts 12 1]

windows fits genotypes with 0 to 3 causal variants. statistics gives both sides z-scores and the same
correlations of a panel of 500. Each side has one thread and its defaults, and is warm; they take turns.
R's start and its reading of files are not timed.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import datasets, study, timing, workloads
from benchmarks.finemap import figures
from benchmarks.finemap_data import locus
from ecap_dask import ECAPRegressor, finemap

# For each line "rows columns samples", it fits the file's matrix and vector. 0 samples mean X and y.
_SERVER = r"""
path <- commandArgs(TRUE)[1]
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  sizes <- scan(text = line, quiet = TRUE)
  source <- file(path, "rb")
  M <- matrix(readBin(source, "double", sizes[1] * sizes[2]), sizes[1])
  v <- readBin(source, "double", sizes[1])
  close(source)
  spent <- system.time(suppressMessages(suppressWarnings(
    fit <- if (sizes[3]) susieR::susie_rss(z = v, R = M, n = sizes[3]) else susieR::susie(M, v)
  )))
  sets <- vapply(fit$sets$cs, function(set) sprintf("[%s]", toString(set - 1L)), "")
  cat(sprintf("[%f, [%s]]\n", spent[[1]] + spent[[2]], toString(sets)))
  flush(stdout())
}
"""

Answer = tuple[float, list[Any]]  # CPU seconds, and the sets' columns


class Case(NamedTuple):
    fit: Callable[[], Any]
    matrix: np.ndarray
    vector: np.ndarray
    samples: int
    true: np.ndarray


def windows(data: Path, width: int, seed: int, number: int) -> Case:
    X, y, true = workloads.window(data, width, seed, number)
    estimator = ECAPRegressor(background="none", random_state=number, n_jobs=1)
    return Case(lambda: estimator.fit(X, y).result_, X, y, 0, true)


def statistics(data: Path, width: int, seed: int, number: int) -> Case:
    """Rare variants are dropped from a locus, so it is drawn wider and then trimmed to the width."""
    most = workloads.europeans(data, varying=False)[0].shape[1] - 1
    for drawn in np.unique(np.geomspace(min(width, most), most, 20).astype(int)):
        own = locus(data, "panel", seed + number, int(drawn))
        table, panel, true = own.table, own.panel.to_numpy(), own.panel.columns.get_indexer(own.causal)
        if len(table) >= width:
            break
    else:
        raise SystemExit(f"kg_chr20 has only {len(table):,} common variants. Give a lower width.")
    kept = np.union1d(true, np.setdiff1d(np.arange(len(table)), true)[: width - len(true)])
    table, R = table.iloc[kept].reset_index(drop=True), np.corrcoef(panel[:, kept].T)
    fit = partial(finemap, table, ld=R, ld_samples=len(panel), random_state=number, n_jobs=1)
    return Case(fit, R, table["z"].to_numpy(), int(table["n"].max()), np.searchsorted(kept, true))


def ours(case: Case) -> Answer:
    start = time.process_time()
    result = case.fit()
    return time.process_time() - start, [each.features for each in result.credible_sets]


def susie_version(rscript: str) -> str:
    """Empty if it is not installed."""
    if not shutil.which(rscript):
        return ""
    command = [rscript, "-e", 'cat(format(packageVersion("susieR")))']
    return subprocess.run(command, capture_output=True, text=True).stdout


@contextmanager
def susie(rscript: str) -> Iterator[Callable[[Case], Answer]]:
    one_thread = os.environ | dict.fromkeys(
        ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"
    )
    with tempfile.TemporaryDirectory() as scratch:
        script, values, pipe = Path(scratch, "server.R"), Path(scratch, "values"), subprocess.PIPE
        script.write_text(_SERVER)
        with subprocess.Popen(
            [rscript, script, values], stdin=pipe, stdout=pipe, text=True, env=one_thread
        ) as r:

            def fit(case: Case) -> Answer:
                assert r.stdin and r.stdout
                np.append(case.matrix.T, case.vector).astype(float, copy=False).tofile(values)
                print(*case.matrix.shape, case.samples, file=r.stdin, flush=True)
                if not (line := r.stdout.readline()):
                    raise SystemExit("susieR failed.")
                seconds, sets = json.loads(line)
                return seconds, sets

            yield fit


def rows(theirs: Callable[[Case], Answer], options: argparse.Namespace) -> Iterator[list[Any]]:
    make = partial({"windows": windows, "statistics": statistics}[options.part], options.data)
    for number in (1, 2, 3):  # both sides compile or load code as they first need it
        case = make(200, options.seed + 1000, number)
        ours(case), theirs(case)
    for width, count in zip(options.widths, options.counts, strict=True):
        truths, answers = [], []
        for number in range(count):
            case = make(width, options.seed, number)
            truths.append(case.true)
            answers.append((ours(case), theirs(case)))
        seconds = np.array([[spent for spent, _ in pair] for pair in answers]).T
        for side, name in enumerate(("ECAP", "susieR")):
            ratio = "" if side else study.ratio(*seconds)
            accuracy = figures([pair[side][1] for pair in answers], truths)[:3]
            yield [f"{width:,}", count, name, study.mean(seconds[side]), ratio, *accuracy]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["windows", "statistics"])
    parser.add_argument("--widths", type=int, nargs="+", help="numbers of variants")
    parser.add_argument("--counts", type=int, nargs="+", help="fits of each width")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--seed", type=int, default=study.REPORTING_SEED)
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    widths, counts = ([500, 3000], [24, 12]) if options.part == "windows" else ([600, 5000], [12, 1])
    options.widths = options.widths or widths
    options.counts = options.counts or counts[: len(options.widths)]
    if len(options.widths) != len(options.counts):
        parser.error("give one of --counts for each of --widths")
    if not (version := susie_version(options.rscript)):
        print(f"Skipped: found no {options.rscript} with susieR. Install r-susier, or give --rscript.")
        return
    print(f"{timing.hardware()}, susieR {version}")
    header = ["Variants", "Fits", "Method", "CPU seconds", "Over susieR's", "Coverage", "Power", "Size"]
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1), susie(options.rscript) as theirs:
        study.print_table(header, rows(theirs, options))


if __name__ == "__main__":
    main()
