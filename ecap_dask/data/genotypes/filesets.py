"""The files that belong together in PLINK's formats and in BGEN. Light enough for a login node."""

from __future__ import annotations

import os

from ecap_dask.data.access.files import is_readable
from ecap_dask.data.access.locations import absolute, beside, has_suffix

PLINK_SUFFIXES = (".bed", ".bim", ".fam")
PGEN_SUFFIXES = (".pgen", ".pvar", ".pvar.zst", ".psam")
BGEN_SUFFIXES = (".bgen", ".sample")


def plink_files(location: str) -> list[str]:
    """The .bed, .bim and .fam that a prefix or any one of them names."""
    return [beside(location, PLINK_SUFFIXES, suffix) for suffix in PLINK_SUFFIXES]


def pgen_files(location: str) -> list[str]:
    """The .pgen, .pvar or .pvar.zst, and .psam that a prefix or any one of them names."""
    pgen, plain, packed, psam = (beside(location, PGEN_SUFFIXES, suffix) for suffix in PGEN_SUFFIXES)
    use_packed = location == packed or (not is_readable(plain) and is_readable(packed))
    return [pgen, packed if use_packed else plain, psam]


def bgen_files(location: str) -> list[str]:
    """The BGEN file, whatever it is called, and its .sample file, which need not exist."""
    bgen, sample = (beside(location, BGEN_SUFFIXES, suffix) for suffix in BGEN_SUFFIXES)
    named_otherwise = not has_suffix(location, BGEN_SUFFIXES) and is_readable(location)
    return [location if named_otherwise else bgen, sample]


def local_members(path: str) -> list[str]:
    """Those that exist of a path itself and of the files that it may stand for."""
    candidates = [path, *plink_files(path), *pgen_files(path), *bgen_files(path)]
    return [file for file in dict.fromkeys(candidates) if os.path.exists(absolute(file))]
