"""The background of a window. A kinship made from the window would absorb its effects, so it comes from
the other chromosomes, or failing those from far along its own."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from ecap_dask.data.dataset import Dataset, Elsewhere
from ecap_dask.execution.tasks import one_blas_thread
from ecap_dask.model.columns import project_response
from ecap_dask.pipeline.background import relatedness
from ecap_dask.pipeline.background.kinship import evenly
from ecap_dask.pipeline.background.repeats import SAME_FAMILY, groups_in
from ecap_dask.pipeline.presets import resolve
from ecap_dask.runs.digest import digest
from ecap_dask.scans.options import Region
from ecap_dask.scans.positions import Genome
from ecap_dask.settings import Settings

_STRETCH = relatedness.FAR // 2  # whole ones are left out, so that neighbouring windows share a kinship
_ENOUGH_ELSEWHERE = 0.2  # of the variants, on other chromosomes


class Surroundings:
    """Tests once whether a set of samples needs a background, so that an unrelated cohort pays little."""

    def __init__(self, dataset: Dataset, genome: Genome, settings: Settings) -> None:
        self._matrix, self._genome = dataset.matrix, genome
        self._known: dict[range, Elsewhere] = {}
        self._order = np.concatenate([genome.columns(extent) for extent in genome.extents.values()])
        self._order = self._order[~np.isin(self._order, dataset.excluded)]
        self._given, self._verdicts = settings, {digest(dataset.rows): self}
        self._judge(dataset)

    def among(self, dataset: Dataset) -> Surroundings:
        """For other samples of the same matrix. A few families can hide in a large cohort."""
        if (key := digest(dataset.rows)) not in self._verdicts:
            own = copy(self)
            own._judge(dataset)
            self._verdicts[key] = own
        return self._verdicts[key]

    def _judge(self, dataset: Dataset) -> None:
        settings = self._given
        wanted, self.warning = resolve(settings).background, ""
        is_related = dataset.kinship is None and self._are_related(dataset)
        self.is_used = dataset.kinship is None and (
            is_related if wanted == "auto" else wanted not in ("none", 0)
        )
        if is_related and not self.is_used:
            self.warning = relatedness.warning("the background is switched off", "Use --background auto.")
        is_none = settings.background == "auto" and dataset.kinship is None and not self.is_used
        self.settings = replace(settings, background="none") if is_none else settings
        reason = (
            "The samples are related or structured beyond their covariates, so the" if is_related else "The"
        )
        notice = (
            f"{reason} background is made from the other chromosomes, or from far along the window's own."
        )
        self.notices = [notice] if self.is_used else []
        self._groups = self._families(dataset) if is_related and wanted == "auto" else None

    @one_blas_thread()
    def _families(self, dataset: Dataset) -> np.ndarray | None:
        """For each row of the matrix. A kinship from few markers is too noisy to stand for them alone."""
        if (
            dataset.groups is not None
            or (found := groups_in(self._matrix, dataset.rows, self._order, SAME_FAMILY)) is None
        ):
            return None
        labels = len(found) + np.arange(self._matrix.shape[0])
        labels[dataset.rows] = found
        return labels

    @one_blas_thread()
    def _are_related(self, dataset: Dataset) -> bool:
        n, genome = len(dataset.rows), self._genome
        if n < dataset.covariates.shape[1] + 10 or len(self._order) < relatedness.LEAST_FEATURES // 2:
            return False
        if len(genome.extents) == 1:
            low, high = np.nanquantile(genome.positions[self._order], [0.2, 0.8])
            is_short = high - low < relatedness.FAR
        else:
            is_short = False
        basis = project_response(np.random.default_rng(0).normal(size=n), dataset.covariates).basis
        sample = dataset.matrix, dataset.rows, basis, self._order
        if is_short and relatedness.is_one_locus(*sample):
            return False
        return relatedness.are_related(*sample)

    def of(self, region: Region) -> Elsewhere:
        if not self.is_used:
            return Elsewhere(None, np.zeros(0, np.int64), self.warning)
        genome, p = self._genome, len(self._order)
        left_out = genome.span(Region(region.chromosome, 0, 2**62))
        if p - len(left_out) < max(relatedness.LEAST_FEATURES, _ENOUGH_ELSEWHERE * p):
            start, end = (region.start // _STRETCH - 1) * _STRETCH, (region.end // _STRETCH + 2) * _STRETCH
            left_out = genome.span(Region(region.chromosome, start, end))
        if left_out not in self._known:
            columns = np.setdiff1d(self._order, genome.columns(left_out))
            is_enough = len(columns) >= relatedness.LEAST_FEATURES
            found = Elsewhere(self._matrix, evenly(columns)) if is_enough else self._lacking()
            self._known.setdefault(left_out, found)  # threads must get one array, for a batch's fingerprint
        return replace(self._known[left_out], groups=self._groups)

    def _lacking(self) -> Elsewhere:
        reason = "X has too few variants far from the window for a background"
        warning = relatedness.warning(reason, "Give --kinship.") if self.settings.background == "auto" else ""
        return Elsewhere(None, np.zeros(0, np.int64), warning)
