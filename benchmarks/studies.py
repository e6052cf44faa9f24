"""Three ancestries fine-mapped together, beside the largest alone and beside SuShiE.

python -m benchmarks.studies exact panel rare [--methods joint largest ...] [--loci 144] [--sushie PYTHON]

exact has each study's own LD, and panel that of 500 people. In rare a variant need be common in only one
ancestry. The methods small and silent add a fourth study: 2,000 Europeans with the same effects, or 80,000
with none. null has no signal in any study. SuShiE gets the variants that all studies have, and five effects;
--sushie names the Python of an environment that has it. Times are CPU seconds on one thread.
"""

from __future__ import annotations

import argparse
import io
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import datasets, study
from benchmarks.studies_data import PANEL, WIDTH, Gwas, Locus, locus
from ecap_dask import finemap

SCENARIOS, METHODS = ("exact", "panel", "rare"), ("joint", "largest", "small", "silent", "null", "sushie")
FIRST_SEED = 5000  # no default was chosen on these; tuning used those from 1,000
Found = tuple[list[list[int]], float]  # the sets, and the time

# For each line it fits the arrays in the file. JAX compiles again for each shape, so they are padded with
# variants that have no prior weight.
_SERVER = """
import json, sys, time
import jax
jax.config.update("jax_enable_x64", True)
import numpy as np
from sushie.infer_ss import infer_sushie_ss
for line in sys.stdin:
    given = np.load(sys.argv[1])
    p = given["z"].shape[1]
    spare = -p % 300
    lds = [np.pad(own, (0, spare)) + np.diag(np.arange(p + spare) >= p) for own in given["ld"]]
    z, prior = np.pad(given["z"], ((0, 0), (0, spare))), np.append(np.full(p, 1 / p), np.full(spare, 1e-30))
    start = time.process_time()
    sets = infer_sushie_ss(lds, given["n"][:, None], list(z), L=5, pi=prior).cs
    seconds = time.process_time() - start
    numbers, members = sets["CSIndex"].to_numpy(), sets["SNPIndex"].to_numpy()
    found = [members[numbers == k].tolist() for k in np.unique(numbers)]
    print("FOUND", json.dumps([found, seconds]), flush=True)
"""


def ours(studies: list[Gwas], seed: int) -> Found:
    tables, matrices = [own.table() for own in studies], [own.ld() for own in studies]
    people = ["study" if own.is_exact else len(own.panel) for own in studies]
    start = time.process_time()
    result = finemap(tables, ld=matrices, ld_samples=people, random_state=seed)
    seconds, names = time.process_time() - start, result.features["feature"].str[1:].to_numpy(int)
    return [names[found.features].tolist() for found in result.credible_sets], seconds


@contextmanager
def sushie(python: Path) -> Iterator[Callable[[list[Gwas]], Found]]:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "locus.npz")
        command = [str(python), "-c", _SERVER, str(path)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

            def fit(studies: list[Gwas]) -> Found:
                assert server.stdin and server.stdout
                shared = np.all([own.has for own in studies], axis=0)
                matrices = [replace(own, has=shared).ld() for own in studies]
                np.savez(
                    path, z=[own.z[shared] for own in studies], ld=matrices, n=[own.n for own in studies]
                )
                print(file=server.stdin, flush=True)
                line = next(line for line in server.stdout if line.startswith("FOUND"))
                sets, seconds = json.loads(line.removeprefix("FOUND"))
                return [np.flatnonzero(shared)[members].tolist() for members in sets], seconds

            yield fit


def with_a_fourth(found: Locus, n: int, has_effects: bool, seed: int) -> list[Gwas]:
    """Of the first study's ancestry, with a panel of its own if that one has a panel."""
    rng, first = np.random.default_rng([79, seed]), found.studies[0]
    panel = first.people if first.is_exact else first.people[rng.integers(len(first.people), size=PANEL)]
    fourth = replace(first, n=n, panel=panel, has=first.has & (panel.std(axis=0) > 0))
    return [*found.studies, fourth.with_effects(found.effects[0] * has_effects, rng)]


def figures(found: list[Found], truths: list[np.ndarray]) -> list[str]:
    pairs = [(sets, true) for (sets, _), true in zip(found, truths, strict=True)]
    every = [(np.isin(true, own).any(), len(own)) for sets, true in pairs for own in sets]
    covers, sizes = np.array(every, float).reshape(-1, 2).T
    held = np.array([any(j in own for own in sets) for sets, true in pairs for j in true])
    any_set, seconds = np.array([(len(sets) > 0, seconds) for sets, seconds in found], float).T
    median = f"{np.median(sizes):g}" if len(sizes) else ""
    shares = study.mean(covers), study.mean(held), study.mean(sizes, 1), median, study.mean(any_set)
    return [*shares, f"{seconds.mean():.2f}"]


def size_ratio(joint: list[Found], other: list[Found], truths: list[np.ndarray]) -> str:
    """Of the joint fit's sets over the other method's, for the causal variants that both have in a set."""
    sizes = [
        [next((len(own) for own in sets if j in own), 0) for sets, _ in pair]
        for *pair, true in zip(joint, other, truths, strict=True)
        for j in true
    ]
    both = np.array([pair for pair in sizes if all(pair)]).reshape(-1, 2).sum(axis=0)
    return f"{both[0] / both[1]:.2f}" if both.any() else ""


def rows(options: argparse.Namespace, stack: ExitStack) -> Iterator[list[str]]:
    peer = stack.enter_context(sushie(options.sushie)) if "sushie" in options.methods else None
    methods: dict[str, Callable[[Locus, int], Found]] = {
        "joint": lambda found, seed: ours(found.studies, seed),
        "largest": lambda found, seed: ours(found.studies[:1], seed),
        "small": lambda found, seed: ours(with_a_fourth(found, 2000, True, seed), seed),
        "silent": lambda found, seed: ours(with_a_fourth(found, 80_000, False, seed), seed),
        "null": lambda found, seed: ours(found.studies, seed),
        "sushie": lambda found, seed: peer(found.studies) if peer else ([], 0.0),
    }
    for count in 1, 3:  # loads the compiled code
        ours(locus(options.data, options.scenarios[0], 2).studies[:count], 0)
    seeds = range(options.first, options.first + options.loci)
    record = stack.enter_context(options.record.open("a+") if options.record else io.StringIO())
    record.seek(0)
    done = {tuple(key): found for *key, found in map(json.loads, record)}
    for scenario in options.scenarios:
        for method in options.methods:
            found, truths = [], []
            for seed in seeds:
                own = locus(options.data, scenario, seed, method == "null", options.width)
                if (key := (scenario, method, seed)) not in done:
                    done[key] = methods[method](own, seed)
                    print(json.dumps([*key, done[key]]), file=record, flush=True)
                found.append(done[key])
                truths.append(own.causal)
            joint = [done.get((scenario, "joint", seed), ([], 0.0)) for seed in seeds]
            yield [scenario, method, *figures(found, truths), size_ratio(joint, found, truths)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="+", choices=SCENARIOS)
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--loci", type=int, default=144)
    parser.add_argument("--width", type=int, default=WIDTH, help="of a window, in variants")
    parser.add_argument("--sushie", type=Path, metavar="PYTHON")
    parser.add_argument(
        "--record", type=Path, help="a file of each fit's sets, from which a stopped run continues"
    )
    parser.add_argument("--data", type=Path, default=datasets.DEFAULT_FOLDER)
    options = parser.parse_args()
    options.methods = options.methods or [name for name in METHODS if name != "sushie" or options.sushie]
    if "sushie" in options.methods and not options.sushie:
        parser.error("sushie needs --sushie")
    header = ["LD", "Method", "Coverage", "Power", "Mean size", "Median", "Loci with a set", "CPU s"]
    header.append("Joint size over this, for the same signals")
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1), ExitStack() as stack:
        study.print_table(header, rows(options, stack))


if __name__ == "__main__":
    main()
