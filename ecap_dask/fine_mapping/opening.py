"""Opening the inputs of ``finemap``, for one study or for several."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ecap_dask.data.gwas.loci import Map
from ecap_dask.fine_mapping.inputs import Inputs
from ecap_dask.fine_mapping.options import LociOptions
from ecap_dask.fine_mapping.studies.inputs import StudiesInputs
from ecap_dask.fine_mapping.studies.loci import JointLoci
from ecap_dask.fine_mapping.studies.options import are_several, by_study
from ecap_dask.fine_mapping.study import Loci
from ecap_dask.runs.workspace import Workspace


def _alone(options: LociOptions) -> LociOptions | None:
    """The options of the only study, or None if there are several."""
    if not are_several(options.statistics):
        return options
    first, *others = by_study(options).values()
    return None if others else first


def open_locus(options: LociOptions, work: Path | None) -> Inputs | StudiesInputs:
    return Inputs(own, work) if (own := _alone(options)) else StudiesInputs(options, work)


def open_loci(
    options: LociOptions, workspace: Workspace, spread: Callable[[], Map] | None = None
) -> Loci | JointLoci:
    return Loci(own, workspace, spread) if (own := _alone(options)) else JointLoci(options, workspace, spread)
