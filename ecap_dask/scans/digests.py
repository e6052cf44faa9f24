"""The tables of a scan that are drawn from its larger ones."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ecap_dask.results.kinds import SETS, UNEXPLAINED
from ecap_dask.results.sets import set_rows, unexplained_rows
from ecap_dask.results.tsv import write_table

_WHOLE = {pa.int64(): pd.Int64Dtype()}.get


def write_digests(folder: Path) -> None:
    members = pq.read_table(folder / "credible_sets.parquet", use_threads=False)
    with (folder / SETS).open("wb") as file:
        write_table(set_rows(members.to_pandas(types_mapper=_WHOLE)), file)
    with pq.ParquetFile(folder / "probabilities.parquet") as variants:
        if "unexplained_lead" not in variants.schema_arrow.names:
            return
        parts = [part.filter(pc.is_valid(part["unexplained_lead"])) for part in variants.iter_batches()]
        listed = pa.Table.from_batches(parts, variants.schema_arrow).to_pandas(types_mapper=_WHOLE)
    with (folder / UNEXPLAINED).open("wb") as file:
        write_table(unexplained_rows(listed), file)
