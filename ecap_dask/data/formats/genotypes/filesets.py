"""The files that belong together in the genotype formats. Light enough for a login node."""

from __future__ import annotations

import os
import re

from ecap_dask.data.io.files import is_readable
from ecap_dask.data.io.locations import absolute, beside, has_suffix, split_query

PLINK_SUFFIXES = (".bed", ".bim", ".fam")
PGEN_SUFFIXES = (".pgen", ".pvar", ".pvar.zst", ".psam")
BGEN_SUFFIXES = (".bgen", ".sample")


def plink_files(location: str) -> list[str]:
    """The .bed, .bim and .fam that a prefix or any one of them names."""
    return [beside(location, PLINK_SUFFIXES, suffix) for suffix in PLINK_SUFFIXES]


def pgen_files(location: str) -> list[str]:
    """The .pgen, its variants and its samples, from a prefix or any one. They may be a .bim and a .fam."""
    every = (*PGEN_SUFFIXES, ".bim", ".fam")

    def member(*suffixes: str) -> str:
        files = [beside(location, every, suffix) for suffix in suffixes]
        return location if location in files else next(filter(is_readable, files), files[0])

    return [beside(location, every, ".pgen"), member(".pvar", ".pvar.zst", ".bim"), member(".psam", ".fam")]


def vcftools_files(location: str) -> list[str]:
    """The .012, .012.indv and .012.pos that any one of them names."""
    path, query = split_query(location)
    stem = re.sub(r"(?<=\.012)(\.indv|\.pos)?(\.\w+)?$", "", path)
    files = (f"{stem}{part}" for part in ("", ".indv", ".pos"))
    return [next(filter(is_readable, (f + query, f"{f}.gz{query}")), f + query) for f in files]


def bgen_files(location: str) -> list[str]:
    """The BGEN file, whatever it is called, and its .sample file, which need not exist."""
    bgen, sample = (beside(location, BGEN_SUFFIXES, suffix) for suffix in BGEN_SUFFIXES)
    named_otherwise = not has_suffix(location, BGEN_SUFFIXES) and is_readable(location)
    return [location if named_otherwise else bgen, sample]


def local_members(path: str) -> list[str]:
    """Those that exist of a path itself and of the files that it may stand for."""
    candidates = [path, *plink_files(path), *pgen_files(path), *bgen_files(path), *vcftools_files(path)]
    return [file for file in dict.fromkeys(candidates) if os.path.exists(absolute(file))]
