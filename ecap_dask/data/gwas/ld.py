"""Where the correlations of variants come from: a panel of genotypes, or a matrix."""

from __future__ import annotations

import hashlib
import math
import os
import threading
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.formats.detect import Format, detect
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.gwas.ancestry import ancestry_of
from ecap_dask.data.gwas.companions import companion, fileset_beside, with_alleles_in_names
from ecap_dask.data.gwas.ld_files import ld_matrix, read_ld
from ecap_dask.data.gwas.ld_matrix import LdMatrix
from ecap_dask.data.gwas.variants import LdVariants
from ecap_dask.data.io.digests import digest, file_digest
from ecap_dask.data.io.frames import to_pandas
from ecap_dask.data.io.locations import absolute, is_url, shown, split_part
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.names import text_array
from ecap_dask.data.selection import EVERYTHING, Selection
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted
from ecap_dask.settings import MOST_STUDIES

_FEWEST_PEOPLE = 3
_OPENING = threading.Lock()


@dataclass(frozen=True)
class _Content:
    variants: LdVariants
    genotypes: Matrix | None = None
    matrix: LdMatrix | None = None
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Files:
    locations: tuple[str, ...]
    is_panel: bool
    work: Path | None
    people: Selection = field(default=EVERYTHING, hash=False)

    def open(self) -> _Content:
        if not self.is_panel:
            return _of_matrix(read_ld(self.locations[0]), shown(self.locations[0]))
        # Other formats are parsed whole, so they become a store that workers need not parse again.
        direct = all(detect(one).format in (Format.PLINK, Format.STORE) for one in self.locations)
        store = None if direct or self.work is None else self.work / "reference.zarr"
        return _of_genotypes(self.people.part_of(load_matrix(self.locations, store_at=store, memory=0)))

    def digests(self) -> list[str]:
        if self.is_panel:
            found = [*map(detect, self.locations)]
            files, fields = [file for one in found for file in one.files()], [one.field for one in found]
        else:
            file, sheet = split_part(self.locations[0])
            files, fields = (
                [*filter(None, (file, companion(file))), *fileset_beside(file)[:1]],
                [sheet] * bool(sheet),
            )
        return [
            file_digest(file) for file in files if is_url(file) or os.path.exists(absolute(file))
        ] + fields


class LdSource:
    """One that was read from files pickles without their data, and each process opens them once."""

    def __init__(
        self, content: _Content, label: str, fingerprint: str, samples: float | None, files: _Files | None
    ) -> None:
        self.label, self.fingerprint, self.notices = label, fingerprint, content.notices
        self.samples = samples
        """The people behind it: infinite if they are the study's own, and None if it is not known."""
        self._content: _Content | None = content
        self._files = files

    @property
    def variants(self) -> LdVariants:
        return self._opened.variants

    @property
    def genotypes(self) -> Matrix | None:
        return self._opened.genotypes

    @property
    def matrix(self) -> LdMatrix | None:
        return self._opened.matrix

    @property
    def is_none(self) -> bool:
        return self.genotypes is None and self.matrix is None

    @cached_property
    def ancestry(self) -> np.ndarray | None:
        """A panel's principal components. Once computed, they are pickled with it."""
        return None if self.genotypes is None else ancestry_of(self.genotypes)

    @property
    def _opened(self) -> _Content:
        if self._content:
            return self._content
        with _OPENING:  # or each of a worker's threads would open it
            return _reopened(self._files, self.fingerprint)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_content": None} if self._files else {})


@lru_cache(maxsize=MOST_STUDIES)
def _reopened(files: _Files, fingerprint: str) -> _Content:
    return files.open()


def open_ld(
    *,
    reference: Any = None,
    ld: Any = None,
    ld_samples: float | str | None = None,
    work: Path | None = None,
    people: Selection = EVERYTHING,
) -> LdSource:
    """From the genotypes of a ``reference`` panel, which may be several files, or from a matrix ``ld``.

    ``ld_samples`` is the number of people behind it, or ``"study"`` if they are the study's own. ``people``
    chooses among a panel's samples.
    """
    if reference is not None and ld is not None:
        raise EcapError("Give --reference, the genotypes of a panel, or --ld, their correlations; not both.")
    if reference is None and (people.keep_samples is not None or people.drop_samples is not None):
        raise EcapError(
            "--keep-samples and --drop-samples choose among the people of a panel, so give --reference."
        )
    if reference is None and ld is None:
        if ld_samples is not None:
            raise EcapError("--ld-samples describes the LD, so give --reference or --ld too.")
        return LdSource(_Content(LdVariants(0)), "the LD", "none", None, None)
    samples, given, files = _samples(ld_samples), ld if reference is None else reference, None
    paths = given if isinstance(given, list | tuple) and reference is not None else [given]
    if len(paths) and all(isinstance(path, str | os.PathLike) for path in paths):
        locations, work = tuple(map(os.fspath, paths)), None if work is None else Path(work).absolute()
        content = _Files(locations, ld is None, work, people).open()
        files = _Files(tuple(map(absolute, locations)), ld is None, work, _by_id(people, content))
        label, identity = (
            content.genotypes.label if content.genotypes else shown(locations[0]),
            digest(files.digests(), *filter(None, [files.people.keep_samples])),
        )
    elif ld is None:
        genotypes = people.part_of(as_matrix(reference, Hints()))
        content, label = _of_genotypes(genotypes), "the reference"
        identity = digest(genotypes.fingerprint, genotypes.annotations.to_csv())
    else:
        content, label = _of_matrix(matrix := _from_object(ld), "ld"), "ld"
        names = None if matrix.variants.names is None else matrix.variants.names.tolist()
        identity = digest(hashlib.sha256(np.ascontiguousarray(matrix.values).data).hexdigest(), names)
    if content.genotypes and (count := content.genotypes.shape[0]) < _FEWEST_PEOPLE:
        raise EcapError(f"{label} has {counted(count, 'sample')}, too few to show LD. Give a larger panel.")
    own = content.genotypes.shape[0] if content.genotypes else content.matrix and content.matrix.samples
    samples = samples or own or None
    return LdSource(content, label, digest(identity, samples), samples, files)


def _samples(given: float | str | None) -> float | None:
    if given is None or str(given).lower() == "study":
        return None if given is None else math.inf
    try:
        if (count := float(given)) >= _FEWEST_PEOPLE:
            return count
    except (TypeError, ValueError):
        pass
    raise EcapError(f"--ld-samples is the number of people behind the LD, or 'study'; got {given!r}.")


def _of_genotypes(matrix: Matrix) -> _Content:
    variants = LdVariants(matrix.shape[1], matrix.features.ids, matrix.annotations)
    return _Content(variants, genotypes=matrix, notices=list(matrix.notices))


def _by_id(people: Selection, content: _Content) -> Selection:
    """The same choice in a form that needs no file, which a worker may lack."""
    if people is EVERYTHING or content.genotypes is None:
        return EVERYTHING
    return Selection(keep_samples=content.genotypes.ids_of(np.arange(content.genotypes.shape[0])).tolist())


def _of_matrix(matrix: LdMatrix, label: str) -> _Content:
    matrix = with_alleles_in_names(matrix, label)
    return _Content(matrix.variants, matrix=matrix, notices=matrix.notices)


def _from_object(ld: Any) -> LdMatrix:
    names = None
    if isinstance(ld := to_pandas(ld), pd.DataFrame) and not ld.columns.equals(pd.RangeIndex(ld.shape[1])):
        if ld.index.is_unique and set(ld.index) == set(ld.columns):
            ld = ld.loc[ld.columns]
        names = text_array(ld.columns)
    try:
        values = np.asarray(ld.toarray() if hasattr(ld, "toarray") else ld)
        return ld_matrix(values if values.dtype.kind == "f" else values.astype(float), names, "ld")
    except EcapError:
        raise
    except (TypeError, ValueError) as error:
        raise EcapError(f"ld must be a path, or a square matrix of numbers: {error}") from error
