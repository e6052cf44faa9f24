"""What programs add to names: PLINK's families and alleles, and the paths of files."""

from __future__ import annotations

import re
from collections.abc import Sequence

_STEPS = r"(?:[._]?(?:Aligned\..*|sorted|sort)|[._](?:dedup|markdup|rmdup|recal))*"
_KINDS = r"bam|sam|cram|raw|mzx?ml|wiff|cel|idat|fastq|fq|g\.vcf|vcf|bcf|counts?|txt|tsv"
_FILES = re.compile(
    r"(?:.*[/\\])?([^/\\]+)[/\\](?:quant(?:\.genes)?\.sf|abundance\.(?:tsv|h5))"  # named by their folder
    rf"|(?:.*[/\\])?(.+?){_STEPS}\.(?:{_KINDS})(?:\.gz)?"
    r"|(?:[a-z]:|\.{0,2}|~)[/\\](?:.*[/\\])?([^/\\]+?)(?:\.[a-z]\w{0,4})?",
    re.IGNORECASE,
)
_JOINED = re.compile(r"0_(.+)|(.+)_\2")
_ALLELE = re.compile(r"(.+)_([ACGT]+|[BDI])(?:\(/([ACGT,]+|[BDI])\))?")
_PREFIXED = re.compile(r"[_ ]")


def without_path(name: str) -> str:
    """``/data/s1.sorted.bam`` is ``s1``."""
    found = _FILES.fullmatch(name) if "." in name or "/" in name or "\\" in name else None
    return found[found.lastindex or 0] if found else name


def without_family(name: str) -> str:
    """PLINK joins FID and IID, and where there are no families the FID is 0 or the IID again."""
    found = _JOINED.fullmatch(name) if "_" in name else None
    return found[1] or found[2] if found else name


def endings(name: str) -> list[str]:
    """What is left without a prefix, such as a family or ``LFQ intensity``. A bare number says too little."""
    rests = (name[mark.end() :] for mark in _PREFIXED.finditer(name))
    return [rest for rest in rests if any(map(str.isalpha, rest))]


def split_alleles(names: Sequence[str]) -> list[tuple[str, str, str]] | None:
    """Id, counted and other allele, if all are named as in PLINK's .raw: ``rs1_A`` or ``rs1_A(/G)``."""
    parts = []
    for name in names:
        if found := _ALLELE.fullmatch(name):
            parts.append((found[1], found[2], found[3] or "."))
        elif name.endswith(("_HET", "_0", "_.")):  # these do not say what they count
            parts.append((name, ".", "."))
        else:
            return None
    return parts if len({part[0] for part in parts}) == len(parts) else None
