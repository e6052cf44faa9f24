"""The kinds of output folder. Each has a versioned JSON summary, whose presence marks it as finished."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from ecap_dask.atomic import replacing_files
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words

REPORT = "report.html"
FAILURES = "failures.json"
"""Beside the folders of several responses: the reason for each that has none."""
OF_CLASSES = "classes.json", "class_features.tsv", "cv_confusion.tsv", "cv_class_predictions.tsv"
"""Beside the folders of several classes. They are made from those, and never read back."""


@dataclass(frozen=True)
class Kind:
    noun: str
    version: int
    summary: str
    always: tuple[str, ...]
    optional: tuple[str, ...] = ()
    instead: str = ""
    """Advice for a user who gave this folder where a fit was needed."""

    @property
    def files(self) -> tuple[str, ...]:
        return self.summary, *self.always, *self.optional

    def is_in(self, folder: str | os.PathLike[str]) -> bool:
        return Path(folder, self.summary).is_file()

    def load_summary(self, folder: str | os.PathLike[str]) -> dict[str, Any]:
        """Refuses a folder of another kind, and a format that is newer than this release."""
        if not self.is_in(folder):
            raise self.absent(Path(folder))
        with naming_damage(path := Path(folder, self.summary)):
            summary = json.loads(path.read_bytes())
            is_newer = summary["format_version"] > self.version
        if is_newer:
            raise EcapError(
                f"{path} has format version {summary['format_version']}, which is newer than this release "
                f"reads ({self.version}). Upgrade ecap-dask."
            )
        return summary

    def replacing(self, folder: Path) -> AbstractContextManager[Path]:
        """A place to write the files, from which they replace the folder's own when all are written."""
        return replacing_files(folder, marker=self.summary, outdated=[REPORT, *self.optional])

    def write_summary(self, aside: Path, content: dict[str, Any]) -> dict[str, Any]:
        from ecap_dask.results.archive import json_bytes

        summary = {"format_version": self.version, **content}
        (aside / self.summary).write_bytes(json_bytes(summary))
        return summary

    def absent(self, folder: Path) -> EcapError:
        if not folder.is_dir():
            return EcapError(f"{folder} is not a folder. Give the folder that --out named.")
        others = kinds_in(folder)
        if others and others[0].instead:
            return EcapError(f"{folder} holds a {others[0].noun}, not a {self.noun}. {others[0].instead}")
        if inner := [str(place) for place in entries(folder) if self.is_in(place)]:
            return EcapError(f"{folder} holds a {self.noun} in each of {in_words(inner)}. Give one of those.")
        is_unfinished = (folder / ".work").is_dir() and not others
        cure = " If its run was stopped, repeat the same command to finish it." if is_unfinished else ""
        return EcapError(f"{folder} holds no finished {self.noun}: it has no {self.summary}.{cure}")


SETS, UNEXPLAINED = "sets.tsv", "unexplained.tsv"
LOCI, ENRICHMENT = "loci.tsv", "enrichment.tsv"
STUDIES, STUDY_FEATURES, STUDY_OVERVIEW = "studies.tsv", "study_features.tsv", "study_overview.tsv"
# One folder may hold both a fit and a cross-validation. The first of their files is the exact archive.
FIT = Kind(
    "fit",
    4,
    "summary.json",
    (
        "posterior.zip",
        "features.tsv",
        "models.tsv",
        "credible_sets.tsv",
        "samples.tsv",
        "covariate_effects.tsv",
        SETS,
    ),
    (UNEXPLAINED, LOCI, ENRICHMENT, STUDIES, STUDY_FEATURES, STUDY_OVERVIEW),
)
CV = Kind(
    "cross-validation",
    FIT.version,
    "cv.json",
    ("cv.zip", "cv_splits.tsv", "cv_predictions.tsv", "cv_frequencies.tsv"),
)
SIGNALS, OVERVIEW = "signals.parquet", "overview.parquet"
SCAN = Kind(
    "scan",
    3,
    "scan.json",
    ("traits.tsv", "traits.parquet", "credible_sets.tsv", "credible_sets.parquet", "probabilities.parquet"),
    (SIGNALS, ENRICHMENT, OVERVIEW, SETS, UNEXPLAINED, STUDIES, "studies.parquet"),
    "Run one trait or locus by itself, with the --region of its row in traits.tsv.",
)
COLOC = Kind("colocalisation", 1, "coloc.json", ("coloc.tsv",), instead="Its answer is in coloc.tsv.")
VALIDATION = Kind(
    "validation",
    1,
    "validation.json",
    ("validation.zip", "validation_scores.tsv", "validation_predictions.tsv"),
    instead="Give the folder of the fit that it scored.",
)
KINDS: Sequence[Kind] = FIT, CV, SCAN, COLOC, VALIDATION


def kinds_in(folder: str | os.PathLike[str]) -> list[Kind]:
    return [kind for kind in KINDS if kind.is_in(folder)]


def entries(folder: Path) -> list[Path]:
    """Without the hidden ones, which are work in progress."""
    return sorted(folder.glob("[!.]*"))


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    cure = "Copy the whole folder again, or repeat the command that wrote it."
    try:
        yield
    except FileNotFoundError:
        raise EcapError(f"{path} is missing. {cure}") from None
    except (BadZipFile, EOFError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise EcapError(f"{path} is damaged, or was not written by ecap-dask ({error}). {cure}") from error
