"""A scan's weights: one score for all the loci of a GWAS, or a score for each trait."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.errors import EcapError
from ecap_dask.messages import counted
from ecap_dask.results.export import COLUMNS, EACH_STUDY, notices_for_plink
from ecap_dask.scans.result import Scan, opened_parquet


def scan_weights(scan: Scan, prediction: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The variants that have a weight, and how to use them. Traits are told apart by a last column."""
    if prediction not in (None, scan.settings.prediction):
        raise EcapError(
            f"{scan.folder} holds only the weights of --prediction {scan.settings.prediction}. Leave that "
            "option out."
        )
    with opened_parquet(scan.folder / "probabilities.parquet") as file:
        by_study = [name for name in file.schema_arrow.names if name.startswith("weight_")]
        wanted = {"trait", "coef", "counted_allele", *COLUMNS, *by_study}
        names = [name for name in file.schema_arrow.names if name in wanted]
        parts = [part.filter(pc.not_equal(part["coef"], 0)) for part in file.iter_batches(columns=names)]
    table = pa.Table.from_batches(parts).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    table = table.rename(columns={"coef": "weight", "counted_allele": "effect_allele"}).dropna(
        subset="weight"
    )
    columns = [*COLUMNS[:3], *by_study, *COLUMNS[3:-1], *["trait"] * (scan.kind == "traits")]
    table = table.reindex(columns=columns).astype({"effect_allele": object})
    notices = ["The weights have no intercept, so a score only compares samples."]
    if by_study:
        notices = [EACH_STUDY.format(last=3 + len(by_study))]
    if scan.kind == "traits":
        notices.append(
            "The column trait tells the scores apart. traits.tsv says which traits are significant."
        )
    if lacking := int(scan.traits["status"].ne("ok").sum()):
        notices.append(f"{counted(lacking, 'row')} of traits.tsv got no result, and so no weights.")
    notices += notices_for_plink(table.drop_duplicates("feature"))
    alleles = table["effect_allele"].map(lambda cell: cell.split(",") if isinstance(cell, str) else cell)
    return table.assign(effect_allele=alleles).explode("effect_allele", ignore_index=True), notices
