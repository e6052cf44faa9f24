"""The calibration grid: do credible sets keep their promise on ordinary data, where features meet?

python -m benchmarks.trust                           every cell
python -m benchmarks.trust --only X=missing,counts   the cells with one of these levels
python -m benchmarks.trust --cell family=binary covariates=pairs
                                                     one cell; other factors take their first level
python -m benchmarks.trust --kinds [NAME ...]        one locus with one flaw, beside clean data
python -m benchmarks.trust --studies [FLAW ...]      the statistics of three ancestries, with a flaw in one

A repeat is one matrix with two null and two planted traits. A set is false if it holds no causal feature.
Coverage is the share of the planted traits' sets that hold one, and power the share of causal features in a
set. Standard errors are in brackets. Only the public interface is used, so that any checkout can be measured.
"""

from __future__ import annotations

import argparse
import importlib
import inspect
import io
import json
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import trust_data as data
from benchmarks import trust_studies
from benchmarks.trust_data import Cell, Study
from benchmarks.trust_design import covering_array
from benchmarks.trust_kinds import KINDS, simulate_kind
from benchmarks.trust_statistics import fine_map

Sets = list[np.ndarray]
Row = dict[str, Any]
REPORTING_SEED = 2026  # tune on any other
MOST_FALSE, LEAST_COVERAGE = 0.1, 0.9  # in every cell
_PUBLIC_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def _fit(ecap: ModuleType, study: Study, X: Any, family: str, settings: dict[str, Any]) -> list[Sets]:
    estimator = getattr(ecap, data.FAMILIES[family].estimator)(**settings)
    given = _accepted(estimator.fit, study.given)
    return [estimator.fit(X, y, study.covariates, **given).credible_sets_ for y in study.traits]


def _scan(ecap: ModuleType, study: Study, X: Any, family: str, settings: dict[str, Any]) -> list[Sets]:
    """A scan's traits share one column of events or offsets, so traits with their own get a scan each."""
    if not isinstance(study.traits[0], pd.DataFrame):
        traits = pd.DataFrame(np.transpose(study.traits)).add_prefix("t")
        return _scan_of(ecap, study, X, traits, list(traits), family, settings)
    tables = {f"t{i}": y.rename(columns={y.columns[0]: f"t{i}"}) for i, y in enumerate(study.traits)}
    return [_scan_of(ecap, study, X, y, [name], family, settings)[0] for name, y in tables.items()]


def _scan_of(
    ecap: ModuleType,
    study: Study,
    X: Any,
    table: pd.DataFrame,
    traits: list[str],
    family: str,
    settings: dict[str, Any],
) -> list[Sets]:
    """With genotypes, a trait's window is its chromosome."""
    p = study.X.shape[1]
    given, names = _accepted(ecap.scan, study.given), pd.Index([f"x{j}" for j in range(p)])
    if study.is_mapped:
        chromosome, position = np.divmod(np.arange(p), p // data.CHROMOSOMES)
        given |= {
            "window": "1Mb",
            "positions": pd.DataFrame(
                {"chromosome": [1 + int(name[1:]) for name in traits], "position": 1}, traits
            ),
            "variant_positions": pd.DataFrame(
                {"chromosome": 1 + chromosome, "position": 1 + position}, names
            ),
        }
    found = ecap.scan(X, table, covariates=study.covariates, family=family, **given, **settings)
    if len(failed := found.traits.query("status != 'ok'")):
        raise ValueError(failed["reason"].iloc[0])
    members = found.credible_sets
    return [
        [
            names.get_indexer(own)
            for _, own in members[members["trait"] == t].groupby("credible_set")["feature"]
        ]
        for t in traits
    ]


def _accepted(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """An earlier checkout is measured without the arguments that it lacks."""
    return {name: value for name, value in given.items() if name in inspect.signature(function).parameters}


def _in_core(ecap: ModuleType, X: np.ndarray, scratch: Path) -> tuple[Any, dict[str, Any]]:
    return X, {}


def _out_of_core(ecap: ModuleType, X: np.ndarray, scratch: Path) -> tuple[Any, dict[str, Any]]:
    """A store, and a budget whose working set holds nine tenths of a chromosome."""
    ecap.convert(X, scratch / "X.zarr")
    return scratch / "X.zarr", {"memory": int(0.9 * 8 * X.size / data.CHROMOSOMES / 0.35)}


def _in_blocks(ecap: ModuleType, X: np.ndarray, scratch: Path) -> tuple[Any, dict[str, Any]]:
    return X, {"blocks": "always"}


TASKS: dict[str, Callable[..., list[Sets]]] = {"fit": _fit, "scan": _scan}
TASKS |= {"finemap": partial(fine_map, is_own=True), "finemap-panel": partial(fine_map, is_own=False)}
STORAGE = {"in-core": _in_core, "out-of-core": _out_of_core, "blocks": _in_blocks}
FACTORS: dict[str, list[str]] = {
    "family": [*data.FAMILIES],
    "task": [*TASKS],
    "size": [*data.SIZES],
    "memory": [*STORAGE],
    "X": [*data.MATRICES],
    "covariates": [*data.COVARIATES],
    "samples": [*data.SAMPLES],
    "errors": [*dict.fromkeys(level for own in data.LEVELS.values() for level in own)],
}
PLAIN = {name: levels[0] for name, levels in FACTORS.items()}


def cells(design: int = 0) -> list[dict[str, str]]:
    return covering_array(FACTORS, data.can_meet, design)


@cache
def _package(checkout: Path | None) -> ModuleType:
    """After a first fit of each family, so that loading the kernels is not timed."""
    if checkout:
        sys.path.insert(0, str(checkout.resolve()))
    ecap = importlib.import_module("ecap_dask")
    if checkout and not Path(str(ecap.__file__)).is_relative_to(checkout.resolve()):
        raise SystemExit(f"{checkout} holds no ecap_dask to import.")
    X, y, _ = ecap.simulate(2, 0)
    ecap.ECAPRegressor(random_state=0).fit(X, y)
    ecap.ECAPClassifier(random_state=0, max_size=2).fit(X, y > 0)
    return ecap


def trial(
    job: tuple[Cell | str, int],
    seed: int,
    folder: Path | None,
    checkout: Path | None = None,
    settings: dict[str, Any] | None = None,
) -> list[Row]:
    """One repeat of a cell or of a kind: a row for each trait. Its data depend on no other cell."""
    what, number = job
    if what in trust_studies.CELLS:
        return _joint_trial(str(what), number, seed, folder, checkout)
    cell: Cell
    if isinstance(what, str):
        cell, study = PLAIN, simulate_kind(what, np.random.default_rng([seed, number]), folder)
    else:
        rng = np.random.default_rng([seed, number, zlib.crc32(_name(what).encode())])
        cell, study = what, data.simulate(what, rng, folder)
    key = {"cell": _name(what), "repeat": number}
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(action="ignore"),
        threadpool_limits(1),
    ):
        ecap = _package(checkout)
        X, own = STORAGE[cell["memory"]](ecap, study.X, Path(scratch))
        start, own = time.process_time(), own | {"random_state": number} | (settings or {})
        try:
            found = TASKS[cell["task"]](ecap, study, X, cell["family"], own)
        except ValueError as refusal:
            return [key | {"refused": str(refusal)}]
        seconds = (time.process_time() - start) / len(found)
    return [key | count(*each) | {"seconds": seconds} for each in zip(found, study.causal, strict=True)]


def _joint_trial(cell: str, number: int, seed: int, folder: Path | None, checkout: Path | None) -> list[Row]:
    key, ecap, start = {"cell": cell, "repeat": number}, _package(checkout), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            found = trust_studies.fits(ecap, cell, seed, number, folder)
    except ValueError as refusal:
        return [key | {"refused": str(refusal)}]
    return [key | count(*each) | {"seconds": (time.process_time() - start) / len(found)} for each in found]


def count(sets: Sets, causal: np.ndarray) -> Row:
    return {
        "causal": len(causal),
        "found": sum(any(column in members for members in sets) for column in causal),
        "sets": len(sets),
        "true": sum(bool(np.isin(members, causal).any()) for members in sets),
    }


def _name(what: Cell | str) -> str:
    return what if isinstance(what, str) else " ".join(what.values())


def measures(rows: Iterable[Row]) -> dict[str, tuple[float, float]]:
    """Each is a ratio of sums over fits, with its standard error."""
    fits = pd.DataFrame(
        [row for row in rows if "refused" not in row], columns=[*count([], np.zeros(0)), "seconds"]
    )
    null, planted = fits[fits["causal"] == 0], fits[fits["causal"] > 0]
    return {
        "false": _ratio(null["sets"], np.ones(len(null))),
        "coverage": _ratio(planted["true"], planted["sets"]),
        "power": _ratio(planted["found"], planted["causal"]),
        "seconds": _ratio(fits["seconds"], np.ones(len(fits))),
    }


def _ratio(above: Any, below: Any) -> tuple[float, float]:
    if not below.sum():
        return np.nan, np.nan
    ratio, n = above.sum() / below.sum(), len(below)
    return ratio, np.sqrt(((above - ratio * below) ** 2).sum() * n / max(n - 1, 1)) / below.sum()


def _shown(measure: tuple[float, float], digits: int = 2) -> str:
    return "" if np.isnan(measure[0]) else "{0:.{2}f} ({1:.{2}f})".format(*measure, digits)


def _print_row(*values: Any) -> None:
    print(f"| {' | '.join(map(str, values))} |", flush=True)


def _print_header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def _remarks(rows: list[Row]) -> str:
    found, refusals = measures(rows), [row["refused"] for row in rows if "refused" in row]
    misses = found["false"][0] > MOST_FALSE or found["coverage"][0] < LEAST_COVERAGE
    return " ".join(["MISS"] * bool(misses) + [f"{len(refusals)} refused: {each}" for each in refusals[:1]])


def print_grid(outcomes: Iterable[list[Row]]) -> None:
    def show(name: str, rows: list[Row], digits: int = 2, remarks: str = "") -> None:
        *shares, seconds = measures(rows).values()
        _print_row(name, *(_shown(each, digits) for each in shares), f"{seconds[0]:.2f}", remarks)

    columns, everything = ("False sets per null fit", "Coverage", "Power", "CPU s a fit", ""), []
    _print_header(" ".join(FACTORS), *columns)
    for rows in outcomes:
        show(rows[0]["cell"], rows, remarks=_remarks(rows))
        everything += rows
    show("All", everything, 3)
    if len({row["cell"] for row in everything}) > 1:
        _print_header("Cells with", *columns)
        for place, (name, levels) in enumerate(FACTORS.items()):
            for level in levels:
                if rows := [row for row in everything if row["cell"].split()[place] == level]:
                    show(f"{name}={level}", rows, 3)


def print_kinds(outcomes: Iterable[list[Row]]) -> None:
    _print_header(
        "Kind", "Coverage", "Power", "Less that on clean data", "CPU s a fit", "Over clean data", ""
    )
    known, costs = {}, {}
    for rows in outcomes:
        name = rows[0]["cell"]
        known[name] = {row["repeat"]: row["found"] / row["causal"] for row in rows if "refused" not in row}
        costs[name] = seconds = (found := measures(rows))["seconds"][0]
        gains = (pd.Series(known[name]) - pd.Series(known[KINDS[name].clean])).dropna()
        shares = found["coverage"], found["power"], _ratio(gains, np.ones(len(gains)))
        times = f"{seconds:.3f}", f"{seconds / costs[KINDS[name].clean]:.2f}"
        _print_row(name, *(_shown(each, 3) for each in shares), *times, _remarks(rows))


def print_studies(outcomes: Iterable[list[Row]]) -> None:
    _print_header("LD and flaw", "False sets per null fit", "Coverage", "Power", "")
    for rows in outcomes:
        *shares, _ = measures(rows).values()
        _print_row(rows[0]["cell"].removeprefix("studies "), *map(_shown, shares), _remarks(rows))


def run(chosen: list[Any], repeats: int, options: argparse.Namespace) -> Iterator[list[Row]]:
    """The rows of each cell or kind in turn."""
    fixed = {
        "seed": options.seed,
        "folder": None if options.simulated else options.data,
        "checkout": options.checkout,
        "settings": {name: _value(text) for name, text in options.set},
    }
    header, done = json.dumps(fixed, default=str), dict[tuple[str, int], list[Row]]()
    with ExitStack() as stack:
        record = stack.enter_context(options.record.open("a+") if options.record else io.StringIO())
        record.seek(0)
        if not (lines := record.read().splitlines()):
            print(header, file=record)
        elif lines[0] != header:
            raise SystemExit(f"{options.record} is the record of another run: {lines[0]}")
        for rows in map(json.loads, lines[1:]):
            done[rows[0]["cell"], rows[0]["repeat"]] = rows
        jobs = [(what, number) for what in chosen for number in range(repeats)]
        mapper: Any = (
            stack.enter_context(ProcessPoolExecutor(options.workers)).map if options.workers > 1 else map
        )
        fresh = mapper(partial(trial, **fixed), [job for job in jobs if (_name(job[0]), job[1]) not in done])
        for name, own in groupby(jobs, lambda job: _name(job[0])):
            rows = []
            for _, number in own:
                if (name, number) not in done:
                    done[name, number] = next(fresh)
                    print(json.dumps(done[name, number]), file=record, flush=True)
                rows += done[name, number]
            yield rows


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _levels(text: str) -> tuple[str, list[str]]:
    name, _, levels = text.partition("=")
    if not set(levels.split(",")) <= set(FACTORS.get(name, ())):
        raise argparse.ArgumentTypeError(f"{text} is not among {FACTORS}")
    return name, levels.split(",")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add(
        "--only", nargs="+", type=_levels, default=[], metavar="FACTOR=LEVELS", help="cells with all of these"
    )
    add("--cell", nargs="+", type=_levels, metavar="FACTOR=LEVELS", help="several levels are crossed")
    add("--kinds", nargs="*", choices=KINDS)
    add("--studies", nargs="*", choices=trust_studies.FLAWS)
    add("--design", type=int, default=0, help="another covering array, in which other triples meet")
    add("--repeats", type=int, help="10 for a cell, and 100 for a kind")
    add("--seed", type=int, default=REPORTING_SEED)
    add("--set", nargs="+", type=lambda text: text.split("=", 1), default=[], metavar="SETTING=VALUE")
    add("--data", type=Path, default=_PUBLIC_DATA, help="the folder of public data sets")
    add("--simulated", action="store_true", help="stand-ins for the public data")
    add("--checkout", type=Path, help="measure the package in this folder")
    add("--record", type=Path, help="a file of each fit's counts, from which a stopped run continues")
    add("--workers", type=int, default=1, help="processes")
    options = parser.parse_args(arguments)
    if options.studies is not None:
        joint = [
            cell
            for cell in trust_studies.CELLS
            if cell.split()[-1] in (options.studies or trust_studies.FLAWS)
        ]
        return print_studies(run(joint, options.repeats or 30, options))
    if options.kinds is not None:
        wanted = {*(asked := options.kinds or KINDS), *(KINDS[name].clean for name in asked)}
        return print_kinds(run([name for name in KINDS if name in wanted], options.repeats or 100, options))
    chosen = [PLAIN] if options.cell else cells(options.design)
    for name, levels in options.cell or ():
        chosen = [cell | {name: level} for cell in chosen for level in levels]
    chosen = [
        c for c in chosen if data.can_meet(c) and all(c[name] in levels for name, levels in options.only)
    ]
    print_grid(run(chosen, options.repeats or 10, options))


if __name__ == "__main__":
    main()
