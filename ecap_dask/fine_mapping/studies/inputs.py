"""The opened inputs of a run on several studies, and one locus of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.fine_mapping.inputs import Inputs
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.fine_mapping.studies.fit import fit_parts
from ecap_dask.fine_mapping.studies.genome import shared_samples
from ecap_dask.fine_mapping.studies.options import by_study
from ecap_dask.fine_mapping.studies.parts import Part
from ecap_dask.fine_mapping.studies.remarks import shared_panel
from ecap_dask.pipeline.studies.overlap import refuse_the_same
from ecap_dask.pipeline.studies.search import check_settings
from ecap_dask.results.result import Result
from ecap_dask.runs.digest import digest
from ecap_dask.runs.manifest import Described
from ecap_dask.scans.options import Region
from ecap_dask.settings import Settings


@contextmanager
def naming(study: str) -> Iterator[None]:
    """Say which study an error is about."""
    try:
        yield
    except EcapError as error:
        raise type(error)(f"{study}: {error}") from error


class StudiesInputs:
    def __init__(self, options: LociOptions, work: Path | None) -> None:
        if options.condition is not None:
            raise EcapError("--condition serves one study at a time. Leave it out, or fit each study alone.")
        self.each: dict[str, Inputs] = {}
        for k, (name, own) in enumerate(by_study(options).items()):
            with naming(name):
                own = replace(own, prior_weights=None) if k else own
                self.each[name] = Inputs(own, work and work / f"study{k + 1}")
        self.weights, self.name = (
            next(iter(self.each.values())).weights,
            options.trait or " + ".join(self.each),
        )
        if self.weights and self.weights.names is None:
            raise EcapError("With several studies, give prior_weights by the variants' names.")
        for (name, one), (other_name, other) in combinations(self.each.items(), 2):
            if one.statistics.fingerprint == other.statistics.fingerprint:
                raise EcapError(
                    f"{name} and {other_name} are the same statistics, so their evidence would count twice. "
                    "Give each study once."
                )

    @cached_property
    def correlations(self) -> np.ndarray:
        """Of the studies' errors, as far as the files show them away from any signal."""
        found = shared_samples([own.statistics for own in self.each.values()])
        refuse_the_same(found, list(self.each))
        return found

    def described(self, *more: Any) -> Described:
        each = [own.described(*more) for own in self.each.values()]
        parts = {part: digest([own[part] for own in each]).hex() for part in each[0]}
        return Described(parts | {"the studies' names": digest(list(self.each)).hex()})

    def fit(self, region: Region | None, settings: Settings, runner: Runner) -> Result:
        check_settings(settings)
        parts, notices = [], list[str]()
        for name, own in self.each.items():
            with naming(name):
                locus = own.filters.locus(
                    own.table(region), own.ld, label := own.statistics.label, settings.memory
                )
            parts.append(
                Part(name, replace(locus, notices=[*own.statistics.notices, *locus.notices]), own.ld, label)
            )

        def weigher(variants: pd.DataFrame) -> np.ndarray | None:
            notices.clear()  # a fit may be repeated with other variants
            return self.weights.of(variants["variant"].to_numpy(object), notices) if self.weights else None

        found = fit_parts(parts, weigher, self.correlations, settings, runner)
        found.fit.notices.extend([*notices, *shared_panel({part.name: part.ld for part in parts})])
        return found.result(self.name)
