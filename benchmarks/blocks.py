"""A whole genome in one fit: its credible sets and its predictions, on mosaics with real LD.

python -m benchmarks.blocks [--samples 10000] [--variants 100000] [--signals 200] [--repeats 1]
    [--only unrelated families] [--traits sparse polygenic crossing null] [--compare TRAIT ...]
python -m benchmarks.blocks --eta [--samples 5000] [--variants 22575] [--repeats 10]

Each signal has z of about 10 against the noise. A polygenic trait has 0.3 of what the signals leave from all
variants. For crossing, blocks are given, and cut every 300 variants whatever the LD. A null trait is noise,
which siblings share, and it is fitted in blocks by force. Otherwise there is no option.

--compare adds ridge regression and the lasso, each at its best penalty for the test samples; and, in the
first 12 regions, the usual route: association tests, then finemap and susieR on each significant locus, with
the study's own LD. Among families the tests and the LD are those of generalised least squares.

--eta is the paper's Case 1, with effects scaled to keep their z, with the default prior and with eta = 0.
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal
from sklearn.linear_model import lasso_path
from threadpoolctl import threadpool_limits

from benchmarks import mosaics, susie, timing
from benchmarks.datasets import DEFAULT_FOLDER
from benchmarks.trust import count
from ecap_dask import ECAPRegressor, convert, finemap, simulate

SAMPLES, TRAITS = ("unrelated", "families"), ("sparse", "polygenic", "crossing", "null")
_TESTED, _Z, _POLYGENIC, _CUT = 1000, 10, 0.3, 300
_COMPARED, _SIGNIFICANT, _FLANK = 12 * mosaics.REGION, 5.45, 450  # variants; |z|; variants in 500 kb
_STEPS, _PENALTIES, _JOINING = 25, 16, 1500


def tally(sets: list[np.ndarray], causal: np.ndarray) -> str:
    found = count(sets, causal)
    coverage, power = found["true"] / max(len(sets), 1), found["found"] / max(len(causal), 1)
    size = np.median([*map(len, sets)] or [0])
    return (
        f"{found['true']} true of {len(sets)} sets ({coverage:.3f}), power {power:.3f}, median size {size:g}"
    )


def standardised(X: np.ndarray, n: int) -> np.ndarray:
    """By the first n samples."""
    Z = X.astype(np.float32)
    Z -= Z[:n].mean(axis=0)
    Z /= np.sqrt(np.einsum("ij,ij->j", Z[:n], Z[:n]) / n).clip(1e-6)
    return Z


def ridge(Z: np.ndarray, y: np.ndarray, n: int) -> float:
    """The least test error over penalties, all of which one Lanczos run serves."""
    basis, products = [y[:n] / np.linalg.norm(y[:n])], []
    for _ in range(_STEPS):
        products.append(Z @ (basis[-1].astype(np.float32) @ Z[:n]))
        left = products[-1][:n] - (products[-1][:n] @ np.transpose(basis)) @ basis
        basis.append(left / np.linalg.norm(left))
    inner = np.array(basis[:-1]) @ np.array(products)[:, :n].T
    values, vectors = eigh_tridiagonal(inner.diagonal(), inner.diagonal(1))
    along = np.linalg.norm(y[:n]) * vectors[0] / (values + Z.shape[1] * np.geomspace(0.05, 20, 30)[:, None])
    return float(np.square(along @ vectors.T @ np.array(products)[:, n:] - y[n:]).mean(axis=1).min())


def lasso(Z: np.ndarray, y: np.ndarray, n: int) -> float:
    """The same, along a path whose columns join as they break the conditions for an optimum."""
    held, coef, errors = np.zeros(0, int), np.zeros(0, np.float32), list[float]()
    y, slopes = y.astype(np.float32), np.abs(y[:n].astype(np.float32) @ Z[:n]) / n
    for penalty in np.geomspace(6, 1, _PENALTIES) / np.sqrt(n):
        for _ in range(2):
            slopes[held] = 0
            joining = np.argsort(-slopes)[: min(_JOINING, int((slopes > penalty).sum()))]
            held, coef = np.append(held[coef != 0], joining), np.pad(coef[coef != 0], (0, len(joining)))
            own = np.asfortranarray(Z[:, held])
            coef = lasso_path(own[:n], y[:n], alphas=[penalty], coef_init=coef, precompute=False, tol=1e-3)[
                1
            ][:, 0]
            left = y - own @ coef
            slopes = np.abs(left[:n] @ Z[:n]) / n
        errors.append(float(np.square(left[n:]).mean()))
        if errors[-1] > 1.005 * min(errors):
            break
    return min(errors)


def significant_loci(
    Z: np.ndarray, y: np.ndarray, families: bool
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Their columns, z and LD."""
    if families:
        means = y.reshape(-1, 4).mean(axis=1).repeat(4)
        shrunk = 1 - np.sqrt(np.square(y - means).sum() / 3 / np.square(means).sum())
        Z, y = (
            Z - np.float32(shrunk) * Z.reshape(-1, 4, Z.shape[1]).mean(axis=1).repeat(4, axis=0),
            y - shrunk * means,
        )
    Z = standardised(Z, n := len(y))
    r = (y / y.std()).astype(np.float32) @ Z / n
    z = r * np.sqrt((n - 2) / (1 - r**2))
    for first in range(0, len(z), mosaics.REGION):
        hits = first + np.flatnonzero(np.abs(z[first : first + mosaics.REGION]) > _SIGNIFICANT)
        for own in filter(len, np.split(hits, 1 + np.flatnonzero(np.diff(hits) > 2 * _FLANK))):
            part = slice(max(own[0] - _FLANK, first), min(own[-1] + _FLANK, first + mosaics.REGION))
            R = (Z[:, part].T @ Z[:, part]).astype(float)
            yield part, z[part].astype(float), R / np.sqrt(np.outer(R.diagonal(), R.diagonal()))


def usual_route(Z: np.ndarray, y: np.ndarray, families: bool, rscript: str) -> dict[str, list[np.ndarray]]:
    loci, ours, theirs = list(significant_loci(Z, y, families)), [], []
    for part, z, R in loci:
        table = pd.DataFrame({"variant": [f"v{j}" for j in range(len(z))], "z": z, "n": len(y)})
        found = finemap(table, ld=R, ld_samples="study", random_state=0)
        ours += [part.start + np.array(own.features) for own in found.credible_sets]
    if not (version := susie.susie_version(rscript)):
        return {"finemap": ours}
    with susie.susie(rscript) as fit:
        for part, z, R in loci:
            theirs += [part.start + np.array(own) for own in fit(susie.Case(list, R, z, len(y), z[:0]))[1]]
    return {"finemap": ours, f"susieR {version}": theirs}


def genome(options: argparse.Namespace, samples: str, repeat: int, folder: Path) -> None:
    n, p, families = options.samples, options.variants, samples == "families"
    rng = np.random.default_rng([options.seed, repeat, families])
    X = np.hstack([*mosaics.regions(n + _TESTED, p, families, rng, options.data)])
    store = convert(mosaics.write_plink(folder / "X", iter([X[:n]])), folder / "X.zarr", overwrite=True)
    cuts = mosaics.positions(p).iloc[_CUT // 2 :: _CUT]
    cuts.assign(end=cuts["position"] + 1100 * _CUT).to_csv(
        folder / "cuts.bed", sep="\t", header=False, index=False
    )
    for name in options.traits:
        rng = np.random.default_rng([options.seed, repeat, families, TRAITS.index(name)])
        y, causal, genetic = mosaics.trait(
            X, options.signals * (name != "null"), _Z, _POLYGENIC * (name == "polygenic"), rng, n
        )
        if name == "null" and families:
            y += 0.6 * rng.normal(size=len(y) // 4).repeat(4)
        blocks = {"crossing": str(folder / "cuts.bed"), "null": "always"}.get(name, "auto")
        start, model = (
            time.process_time(),
            ECAPRegressor(blocks=blocks, random_state=repeat).fit(store, y[:n]),
        )
        seconds, sets, result = time.process_time() - start, model.credible_sets_, model.result_
        assert result.heritability
        error = np.square(
            result.predict(pd.DataFrame(X[n:]).add_prefix("v"))["prediction"].to_numpy() - y[n:]
        ).mean()
        print(
            f"{samples}, {name}: {tally(sets, causal)};",
            f"heritability {result.heritability['estimate']:.3f} for {genetic[:n].var() / y[:n].var():.3f};",
            f"test error {error:.3f} of {y[n:].var():.3f}; {seconds:.0f} s",
            flush=True,
        )
        if name in options.compare:
            Z, y, near = standardised(X, n), y - y[:n].mean(), causal[causal < _COMPARED]
            print(f"  test error: ridge {ridge(Z, y, n):.3f}, lasso {lasso(Z, y, n):.3f}", flush=True)
            routes = usual_route(Z[:n, :_COMPARED], y[:n], families, options.rscript)
            for route, own in ({"blocks": [one for one in sets if min(one) < _COMPARED]} | routes).items():
                print(f"  of {len(near)} signals, {route}: {tally(own, near)}", flush=True)


def eta(options: argparse.Namespace) -> None:
    rows = []
    for repeat in range(options.repeats):
        X, y, coef = simulate(1, options.seed + repeat, options.samples, options.variants)
        y, X, true = (
            y - (1 - np.sqrt(100 / len(y))) * (X @ coef),
            X.astype(np.float32),
            set(np.flatnonzero(coef)),
        )
        for setting in ("auto", 0.0):
            start, found = (
                time.process_time(),
                set(ECAPRegressor(eta=setting, random_state=0).fit(X, y).selected_),
            )
            rows.append(
                (setting, found == true, len(found & true), len(found - true), time.process_time() - start)
            )
    columns = ["eta", "exact", "true of 10", "false", "seconds"]
    print(pd.DataFrame(rows, columns=columns).groupby("eta", sort=False).mean().round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("samples", "variants", "repeats"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--signals", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=SAMPLES, default=SAMPLES)
    parser.add_argument("--traits", nargs="+", choices=TRAITS, default=TRAITS)
    parser.add_argument("--compare", nargs="+", choices=TRAITS[:-1], default=[])
    parser.add_argument("--eta", action="store_true")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    usual = (5_000, 22_575, 10) if options.eta else (10_000, 100_000, 1)
    for name, value in zip(("samples", "variants", "repeats"), usual, strict=True):
        setattr(options, name, getattr(options, name) or value)
    print(timing.hardware())
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        threadpool_limits(1),
    ):
        if options.eta:
            return eta(options)
        for samples in options.only:
            for repeat in range(options.repeats):
                genome(options, samples, repeat, Path(folder))


if __name__ == "__main__":
    main()
