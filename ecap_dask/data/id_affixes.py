"""What programs add to names: PLINK's families and alleles, and the paths of files."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from ecap_dask.data.names import WITH_ALLELES, abridged

_STEPS = r"(?:[._]?(?:Aligned\..*|sorted|sort)|[._](?:dedup|markdup|rmdup|recal))*"
_KINDS = r"bam|sam|cram|raw|mzx?ml|wiff|cel|idat|fastq|fq|g\.vcf|vcf|bcf|counts?|txt|tsv"
_FILES = re.compile(
    r"(?:.*[/\\])?([^/\\]+)[/\\](?:quant(?:\.genes)?\.sf|abundance\.(?:tsv|h5))"  # named by their folder
    rf"|(?:.*[/\\])?(.+?){_STEPS}\.(?:{_KINDS})(?:\.gz)?"
    r"|(?:[a-z]:|\.{0,2}|~)[/\\](?:.*[/\\])?([^/\\]+?)(?:\.[a-z]\w{0,4})?",
    re.IGNORECASE,
)
_JOINED = re.compile(r"0_(.+)|(.+)_\2")
_PREFIXED = re.compile(r"[_ ]")
_OF_A_FILE = re.compile(r"[/\\]|\.[^\W\d_]")
_WORD_START = re.compile(r"^|(?<=[\W_])")
_WORD_END = re.compile(r"$|(?=[\W_])|(?=[A-Z][a-z]{3})")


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


def without_shared_ends(names: Sequence[str]) -> Iterator[dict[str, str]]:
    """For each way to cut what all names of files start and end with, at the edge of a word: what is left."""
    files = [name for name in names if _OF_A_FILE.search(name)]
    if len(files) < 2:
        return
    start, end = _shared_start(files), _shared_start([name[::-1] for name in files])[::-1]
    for head in (start[: mark.start()] for mark in _WORD_START.finditer(start)):
        for tail in (end[mark.start() :] for mark in _WORD_END.finditer(end)):
            if _OF_A_FILE.search(head + tail):
                rests = {name: name[len(head) : len(name) - len(tail)] for name in files}
                whole = head[-1:] in ("", "/", "\\")  # rep_1.bam need not be the sample 1
                yield {name: rest for name, rest in rests.items() if whole or any(map(str.isalpha, rest))}


def _shared_start(names: Sequence[str]) -> str:
    first, last = min(names), max(names)
    return next((first[:i] for i, letter in enumerate(first) if letter != last[i]), first)


def split_alleles(names: Sequence[str]) -> list[tuple[str, str, str]] | None:
    """Id, counted and other allele, if all are named as in PLINK's .raw: ``rs1_A`` or ``rs1_A(/G)``."""
    parts = []
    for name in names:
        if found := WITH_ALLELES.fullmatch(name):
            parts.append((abridged(found[1]), found[2], found[3] or "."))
        elif name.endswith(("_HET", "_0", "_.")):  # these do not say what they count
            parts.append((name, ".", "."))
        else:
            return None
    return parts if len({part[0] for part in parts}) == len(parts) else None
