import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ecap_dask.results.row_groups import Joined, encoded

SCHEMA = pa.schema({"trait": pa.string(), "pip": pa.float64(), "position": pa.int64(), "fragile": pa.bool_()})


def table(number, rows):
    values = np.random.default_rng(number).random(rows)
    columns = [f"t{number:02}"] * rows, values, pa.array(np.arange(rows), mask=values < 0.1), values < 0.5
    return pa.table(list(columns), schema=SCHEMA)


@pytest.mark.parametrize("sizes", [[], [1], [3] * 14, [40] * 15, [300_000, 2, 70_000] + [5] * 130])
def test_joined_groups_read_as_the_tables_that_they_were(sizes):
    tables, joined = [table(*pair) for pair in enumerate(sizes)], Joined(file := io.BytesIO(), SCHEMA)
    for one in tables:
        joined.add(encoded(one))
    joined.close()
    parquet = pq.ParquetFile(file, page_checksum_verification=True)
    assert parquet.read().equals(pa.concat_tables([SCHEMA.empty_table(), *tables]))
    assert (parquet.metadata.num_rows, parquet.num_row_groups) == (sum(sizes), len(sizes))
    for number in range(len(sizes)):
        assert parquet.metadata.row_group(number).column(0).statistics.min == f"t{number:02}"
    assert (
        pytest.importorskip("polars").read_parquet(file.getvalue()).to_arrow()["pip"] == parquet.read()["pip"]
    )
