"""Large cohorts with real LD: each haplotype is a mosaic of those of some 500 Europeans.

The source is one region, so a genome is made of independent mosaics of it, each with its own variants. The
source's calls are not phased, so each person's two haplotypes are taken to be as alike as the calls allow.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.trust_sources import people

REGION = 2000  # variants, over 2.2 Mb
_SEGMENT, _BATCH = 250, 500  # variants that come from one person; and samples that share their breaks
_CHILDREN, _SPACING, _BGZIP_BLOCK = 4, 1100, 65_280


def regions(
    n: int, p: int, families: bool, rng: np.random.Generator, folder: Path | None, width: int = REGION
) -> Iterator[np.ndarray]:
    """Allele counts, shape (n, width), in int8. In families, every four samples are full siblings."""
    calls = people(folder)[0]
    calls = calls[:, np.abs(calls.mean(axis=0) - 1) < 0.98]
    for start in range(0, p, width):
        stretch = min(calls.shape[1] * width // REGION, calls.shape[1])
        columns = rng.integers(calls.shape[1] - stretch + 1) + rng.choice(
            stretch, min(width, p - start), replace=False
        )
        own = calls[:, np.sort(columns)]
        haplotypes = np.vstack([own >= 1, own == 2]).astype(np.int8)
        if not families:
            yield _mosaics(haplotypes, n, rng) + _mosaics(haplotypes, n, rng)
            continue
        count = -(-n // _CHILDREN)
        parents, family = _mosaics(haplotypes, 4 * count, rng), 4 * (np.arange(n) // _CHILDREN)
        yield parents[family + rng.integers(2, size=n)] + parents[family + 2 + rng.integers(2, size=n)]


def _mosaics(haplotypes: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    out, p = np.empty((n, haplotypes.shape[1]), np.int8), haplotypes.shape[1]
    for top in range(0, n, _BATCH):
        edges = np.unique([0, p, *rng.integers(p, size=p // _SEGMENT)])
        for start, stop in pairwise(edges):
            rows = out[top : top + _BATCH, start:stop]
            rows[:] = haplotypes[rng.integers(len(haplotypes), size=len(rows)), start:stop]
    return out


def positions(p: int, width: int = REGION) -> pd.DataFrame:
    """Up to 22 chromosomes, on which the regions lie 10 Mb apart."""
    region, inside = np.divmod(np.arange(p), width)
    chromosome = 1 + region * min(22, region[-1] + 1) // (region[-1] + 1)
    table = {"chromosome": chromosome, "position": 1 + region * 10**7 + inside * _SPACING}
    return pd.DataFrame(table, [f"v{j}" for j in range(p)])


def write_plink(prefix: Path, parts: Iterator[np.ndarray], width: int = REGION) -> Path:
    """A fileset whose samples are s0, s1 and so on."""
    n = p = 0
    with prefix.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for part in parts:
            n, p = len(part), p + part.shape[1]
            codes = np.pad(3 - part - (part == 2), ((0, -n % 4), (0, 0))).astype(np.uint8)
            file.write((codes[::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6).T.tobytes())
    places = positions(p, width).rename_axis("name").reset_index().assign(cm=0, first="A", second="G")
    bim = places[["chromosome", "name", "cm", "position", "first", "second"]]
    bim.to_csv(prefix.with_suffix(".bim"), sep="\t", header=False, index=False)
    prefix.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(n)))
    return prefix.with_suffix(".bed")


def write_vcf(prefix: Path, parts: Iterator[np.ndarray], width: int = REGION) -> Path:
    """The same, compressed as bgzip does it."""
    cells, first = np.frombuffer(b"\t0/0\t0/1\t1/1", "<u4"), next(parts)
    with (path := prefix.with_suffix(".vcf.gz")).open("wb") as file:

        def write(text: bytes) -> None:
            for start in range(0, len(text), _BGZIP_BLOCK):
                body = zlib.compress(piece := text[start : start + _BGZIP_BLOCK], 1, wbits=-15)
                file.write(
                    b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
                )
                file.write(body + struct.pack("<II", zlib.crc32(piece), len(piece)))

        names = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"] + [
            f"s{i}" for i in range(len(first))
        ]
        write(b'##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">\n')
        write("\t".join(names).encode() + b"\n")
        for region, part in enumerate(chain([first], parts)):
            starts = (
                f"1\t{1 + (j := region * width + i) * _SPACING}\tv{j}\tG\tA\t.\t.\t.\tGT"
                for i in range(width)
            )
            write(
                b"".join(
                    start.encode() + calls.tobytes() + b"\n"
                    for start, calls in zip(starts, cells[part.T], strict=False)
                )
            )
        file.write(bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000"))
    return path


class Trait(NamedTuple):
    y: np.ndarray
    causal: np.ndarray
    genetic: np.ndarray


def planted(X: np.ndarray, causal: np.ndarray, z: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """The sum of these columns' effects, each with about this z among n samples with noise of variance 1."""
    values = X - X.mean(axis=0)
    sizes = z * rng.uniform(0.9, 1.1, len(causal)) * rng.choice([-1, 1], len(causal))
    return values @ (sizes / np.sqrt(n) / values.std(axis=0))


def trait(
    X: np.ndarray, signals: int, z: float, polygenic: float, rng: np.random.Generator, n: int | None = None
) -> Trait:
    """``polygenic`` is the share, of what the signals leave, due to a small effect of every variant."""
    n, spreads = n or len(X), X[:2000].std(axis=0, dtype=np.float32)
    causal = np.sort(rng.choice(np.flatnonzero(spreads > 0.2), signals, replace=False))
    genetic = planted(X[:, causal], causal, z, n, rng)
    if polygenic:
        effects = (rng.normal(size=X.shape[1]) / np.maximum(spreads, 0.1)).astype(np.float32)
        small = np.concatenate(
            [X[top : top + 64].astype(np.float32) @ effects for top in range(0, len(X), 64)]
        )
        genetic += (small - small.mean()) / small.std() * np.sqrt(polygenic)
    return Trait(genetic + rng.normal(size=len(X)) * np.sqrt(1 - polygenic), causal, genetic)
