"""Where the genes of a GTF or GFF lie."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ecap_dask.data.io.lines import LineSource
from ecap_dask.data.names import without_version
from ecap_dask.data.variants.chromosomes import plain_chromosome
from ecap_dask.errors import EcapError
from ecap_dask.messages import listing

_ATTRIBUTE = re.compile(
    r'(?:^|;)\s*(ID|Name|gene|locus_tag|(?:gene|transcript)_(?:id|name))[ =]"?(?:gene[:-]|transcript:|rna-)?'
    r'([^";]+)'
)
_PARTS = re.compile(r"exon|CDS|.*UTR|.*_codon|intron", re.IGNORECASE)


def gene_positions(source: LineSource, names: Sequence[str] | np.ndarray) -> pd.DataFrame:
    """``name``, ``chromosome``, ``start`` and ``end``, by the attribute that has most of the ``names``."""
    wanted, has_genes = set(map(without_version, names)), False
    spans: dict[str, dict[tuple[str, str, str], list[int]]] = defaultdict(dict)
    for number, line in source:
        if line.startswith("##FASTA"):
            break
        if line.startswith(("#", "track ", "browser ")):
            continue
        cells = line.split("\t")
        if len(cells) < 9 or not (cells[3].isdecimal() and cells[4].isdecimal()):
            raise EcapError(
                f"{source.label}, line {number} lacks the nine fields of GTF and GFF, with tabs between them "
                "and whole numbers in the fourth and fifth. Mend it, or copy the file again."
            )
        has_genes = has_genes or cells[2] == "gene"
        if has_genes and _PARTS.fullmatch(cells[2]):  # in a file without genes, their exons outline them
            continue
        attributes, start, end = dict(_ATTRIBUTE.findall(cells[8])), int(cells[3]), int(cells[4])
        for attribute, value in attributes.items():
            if without_version(name := unquote(value.strip())) in wanted:
                # Two genes of one name must not become one long one.
                key = name, cells[0], attributes.get("gene_id", "")
                span = spans[attribute].setdefault(key, [start, end])
                span[:] = min(span[0], start), max(span[1], end)
    if not spans:
        raise EcapError(
            f"{source.label} has none of the names {listing(names, 3)} as a gene_id, gene_name, ID or Name."
        )
    best = max(spans.values(), key=lambda found: len({key[0] for key in found}))
    rows = [(name, chromosome, *map(str, span)) for (name, chromosome, _), span in best.items()]
    table = pd.DataFrame(rows, columns=["name", "chromosome", "start", "end"], dtype=object)
    # GENCODE lists the pseudoautosomal genes on Y again.
    on = table["chromosome"].map(plain_chromosome)
    return table[~((on == "Y") & table["name"].isin(table["name"][on == "X"]))]
