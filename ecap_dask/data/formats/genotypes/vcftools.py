"""What `vcftools --012` writes: counts of ALT, with the samples and the positions in two files beside it."""

from __future__ import annotations

import pandas as pd

from ecap_dask.data.formats.genotypes.filesets import vcftools_files
from ecap_dask.data.formats.grid import ColumnRoles, spooled
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.cells import SPACE
from ecap_dask.data.io.files import is_readable
from ecap_dask.data.io.layout import with_top
from ecap_dask.data.io.lines import TextFile
from ecap_dask.data.io.named_layout import fixed_layout
from ecap_dask.data.io.text_table import TextTable
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.recoded import RecodedMatrix
from ecap_dask.data.matrix.spool import SpooledMatrix
from ecap_dask.data.names import text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted


def read_012(location: str, hints: Hints) -> Matrix:
    files = vcftools_files(location)
    for file in files:
        if not is_readable(file):
            raise EcapError(f"{file}: no such file. A .012 needs its .012.indv and .012.pos beside it.")
    calls, people, places = (TextFile(file, quoted_breaks=False) for file in files)
    samples, variants = text_array(line.strip() for _, line in people), _variants(places)
    first, p = next(iter(calls), (0, ""))[1], len(variants)
    layout = TextTable(calls, "\t" if "\t" in first else SPACE, None, p + 1, 1)
    if p and len(first.split()) == p + 1 and with_top(layout):
        spool, text = spooled(layout, ColumnRoles(False, 0, [0]), hints)
        if text[0] == [*map(str, range(len(samples)))]:
            names = text_array(variants["chromosome"] + ":" + variants["position"].astype(str))
            matrix = SpooledMatrix(spool, calls.label).with_axes(Axis(samples), Axis(names, variants))
            return RecodedMatrix(matrix, [-1], [], [])
    raise EcapError(
        f"{calls.label} does not have rows numbered from 0 for the {counted(len(samples), 'sample')} of "
        f"{people.label}, each with the {counted(p, 'variant')} of {places.label}. One is truncated or was "
        "edited, or the three files do not belong together."
    )


def _variants(source: TextFile) -> pd.DataFrame:
    rows = fixed_layout(source, 2).read({"chromosome": 0, "position": 1})
    return pd.DataFrame({"chromosome": rows.cells("chromosome"), "position": rows.positions("position")})
