"""What a scan returns: its folder, of which only the table of traits is held in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted
from ecap_dask.migrations.notices import restored
from ecap_dask.migrations.settings import of_finished_run
from ecap_dask.results.folder import discard_results
from ecap_dask.results.kinds import CV, FAILURES, FIT, OF_CLASSES, REPORT, SCAN, SIGNALS, naming_damage
from ecap_dask.runs.workspace import Workspace
from ecap_dask.settings import Settings


@dataclass(frozen=True, kw_only=True, repr=False)
class Scan:
    """The results for many traits. ``traits`` has a row for each, as in traits.tsv; see docs/scan.md."""

    folder: Path
    traits: pd.DataFrame
    null_share: float
    """The estimated share of the fitted traits that have no effect."""
    settings: Settings
    """With what was learnt, and the seed of the run. Each trait's own seed is in ``traits``."""
    window: int | None
    min_maf: float
    notices: list[str]
    versions: dict[str, str]
    kind: str = "traits"
    """Or ``loci``, from summary statistics."""
    warnings: list[str] = field(default_factory=list)
    """Those of the whole scan. Each trait's own are in ``traits``."""
    enrichment: pd.DataFrame | None = None
    """A row for each annotation, as in enrichment.tsv."""
    learnt: Sequence[str] = ()
    """The names of the settings that were learnt across the traits."""
    study_names: Sequence[str] = ()
    """If several studies were fitted together."""

    @property
    def studies(self) -> pd.DataFrame | None:
        """If there are several: a row for each study and each trait's credible sets, as in studies.tsv."""
        return read_parquet(self.folder / "studies.parquet") if self.study_names else None

    @property
    def from_statistics(self) -> bool:
        return self.kind == "loci" or "ld" in self.traits

    @property
    def learnt_options(self) -> str:
        """Those settings, as ``ecap fit`` and ``ecap finemap`` take them."""
        values = (",".join(f"{each:g}" for each in getattr(self.settings, name)) for name in self.learnt)
        return " ".join(
            f"--{name.replace('_', '-')} {text}" for name, text in zip(self.learnt, values, strict=True)
        )

    @property
    def credible_sets(self) -> pd.DataFrame:
        """A row for each member of each trait's credible sets."""
        return read_parquet(self.folder / "credible_sets.parquet")

    def probabilities(self, trait: str | None = None) -> pd.DataFrame:
        """A row for each variant of one trait, or of all."""
        if trait is not None and not self.traits["trait"].eq(trait).any():
            raise EcapError(f"The scan has no trait {quoted(trait)}.")
        return read_parquet(self.folder / "probabilities.parquet", trait)

    def signals(self, trait: str | None = None) -> pd.DataFrame:
        """For each credible set, each variant's ``log_bayes_factor`` and ``z`` in the place of its member."""
        if "p_value" not in self.traits:
            raise EcapError(f"{self.folder} was written before scans kept their signals. Run the scan again.")
        return read_parquet(self.folder / SIGNALS, trait)

    @property
    def headline(self) -> str:
        found, fitted = int(self.traits["significant"].sum()), int(self.traits["status"].eq("ok").sum())
        if self.kind == "loci":
            sets, loci = self.traits["sets"], f"{fitted:,} {'locus' if fitted == 1 else 'loci'}"
            return f"Found {counted(sets.sum(), 'credible set')}, in {sets.gt(0).sum():,} of {loci}."
        return (
            f"{found:,} of {counted(fitted, 'trait')} {'has' if found == 1 else 'have'} an effect, "
            f"at a false discovery rate of {100 * self.settings.fdr:g}%."
        )

    def __repr__(self) -> str:
        return f"<Scan: {self.headline}>"


def load_scan(folder: str | os.PathLike[str]) -> Scan:
    """The scan that ``ecap scan`` or ``scan`` wrote to a folder."""
    folder = Path(folder).absolute()
    summary, traits = (
        SCAN.load_summary(folder),
        read_parquet(folder / "traits.parquet").astype({"seed": "Int64"}),
    )
    with naming_damage(folder / SCAN.summary):
        plain = {name: summary[name] for name in ("window", "min_maf", "versions")}
        plain["notices"] = restored(summary["notices"], summary.get("notice_codes"))
        plain |= {name: summary[name] for name in ("kind", "warnings", "learnt") if name in summary}
        plain["null_share"] = float("nan") if summary["null_share"] is None else summary["null_share"]
        plain["study_names"] = summary.get("studies", ())
        if rows := summary.get("enrichment"):
            plain["enrichment"] = pd.DataFrame(rows).apply(_numbers)
        return Scan(folder=folder, traits=traits, settings=of_finished_run(summary["settings"]), **plain)


def _numbers(column: pd.Series) -> pd.Series:
    """JSON has null for NaN, and a column of nothing else would be of objects."""
    return column.astype(float) if column.isna().all() else column


def discard_all(folder: Path) -> None:
    """Remove the results of a scan, a fit or a cross-validation, and no other file."""
    discard_results(folder, (*SCAN.files, REPORT) if SCAN.is_in(folder) else ())


def workspace_for(kind: str, out: Path, overwrite: bool) -> Workspace:
    """The folder of a fit, a cross-validation, a scan, or a conversion's parts."""
    if kind == "conversion":
        return Workspace(out, kind, overwrite)
    names = {"fit": FIT, "cv": CV, "scan": SCAN}[kind].files
    return Workspace(
        out, kind, overwrite, discard=discard_all, writes=(*names, REPORT, FAILURES, *OF_CLASSES)
    )


def verify_scan(folder: Path) -> None:
    """Read every page of the Parquet files, which tests their checksums."""
    added = [name for name in SCAN.optional if (folder / name).exists()]
    for name in (name for name in (*SCAN.always, *added) if name.endswith(".parquet")):
        with opened_parquet(folder / name) as parquet:
            for group in range(parquet.num_row_groups):
                parquet.read_row_group(group)


def read_parquet(
    path: Path, trait: str | Sequence[str] | None = None, columns: Sequence[str] | None = None
) -> pd.DataFrame:
    """A table of the folder, or its rows for some traits, for which most groups of rows need not be read."""
    with opened_parquet(path) as parquet:
        names = [name for name in parquet.schema_arrow.names if columns is None or name in columns]
        if trait is None:
            return parquet.read(names, use_threads=False).to_pandas()
        traits = [trait] if isinstance(trait, str) else list(trait)
        parts, wanted = [parquet.schema_arrow.empty_table().select(names)], pa.array(traits, pa.string())
        for group in range(parquet.num_row_groups):
            known = parquet.metadata.row_group(group).column(0).statistics
            if not (known and known.has_min_max) or any(known.min <= own <= known.max for own in traits):
                own = pc.is_in(parquet.read_row_group(group, ["trait"], use_threads=False)["trait"], wanted)
                if pc.any(own).as_py():
                    parts.append(parquet.read_row_group(group, names, use_threads=False).filter(own))
        return pa.concat_tables(parts).to_pandas()


class ByTrait:
    """A table of the folder, indexed once so that reading a trait costs the same however many there are."""

    def __init__(self, path: Path) -> None:
        self._path, self._groups = path.absolute(), dict[str, list[int]]()
        with opened_parquet(path) as parquet:
            self._footer = parquet.metadata
            for group in range(parquet.num_row_groups):
                for trait in parquet.read_row_group(group, ["trait"], use_threads=False)["trait"].unique():
                    self._groups.setdefault(trait.as_py(), []).append(group)

    def read(self, traits: Sequence[str]) -> pd.DataFrame:
        groups = sorted({group for trait in traits for group in self._groups.get(trait, ())})
        with opened_parquet(self._path, self._footer) as parquet:
            parts, wanted = [parquet.schema_arrow.empty_table()], pa.array(traits, pa.string())
            for table in (parquet.read_row_group(group, use_threads=False) for group in groups):
                parts.append(table.filter(pc.is_in(table["trait"], wanted)))
            return pa.concat_tables(parts).to_pandas()


@contextmanager
def opened_parquet(path: Path, footer: pq.FileMetaData | None = None) -> Iterator[pq.ParquetFile]:
    with naming_damage(path), path.open("rb") as file:
        try:
            yield pq.ParquetFile(file, metadata=footer, page_checksum_verification=True)
        except OSError as error:  # how Arrow reports a failed checksum
            raise ValueError(error) from error
