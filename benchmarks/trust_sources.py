"""The real matrices of the calibration grid, and simulated stand-ins for where they are absent."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

_POPULATIONS = "CEU TSI FIN GBR IBS", "YRI LWK GWD MSL ESN"


@cache
def people(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The allele counts of some 500 Europeans and 500 Africans along 2.2 Mb."""
    if folder is None:
        return _simulated_people()
    from bed_reader import open_bed

    with open_bed(_existing(folder / "kg_chr20" / "chr20.bed"), num_threads=1) as bed:
        calls = bed.read(dtype="int8")
        first, second = (calls[np.isin(bed.fid, names.split())] for names in _POPULATIONS)
    return first, second


@cache
def tumours(folder: Path | None) -> np.ndarray:
    """The standardised expression of 7,399 genes in 240 lymphomas."""
    if folder is not None:
        return stats.zscore(pd.read_csv(_existing(folder / "dlbcl" / "X.csv.gz"), index_col=0).to_numpy())
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(30, 3000)) * (rng.random((30, 3000)) < 0.1)
    return stats.zscore(rng.normal(size=(240, 30)) @ loadings + rng.normal(size=(240, 3000)))


def _simulated_people(n: int = 500, p: int = 4000) -> tuple[np.ndarray, np.ndarray]:
    """A haplotype is a Gaussian chain along the variants, cut at each one's frequency."""
    rng = np.random.default_rng(0)
    frequencies = np.repeat(np.exp(rng.uniform(np.log(0.004), np.log(0.5), p // 4)), 4)
    cuts = stats.norm.ppf(frequencies) + np.outer([0, 0.4], np.repeat(rng.normal(size=p // 4), 4))
    chains = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.normal(size=(2, 2, n, p + 300)))
    first, second = (chains[..., 300:] < cuts[:, None, None]).sum(axis=1, dtype=np.int8)
    return first, second


def _existing(path: Path) -> Path:
    if not path.exists():
        raise SystemExit(
            f"{path} is missing. Give --data the folder of public data sets, or add --simulated."
        )
    return path
