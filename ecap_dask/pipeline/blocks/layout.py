"""The first blocks: runs of neighbouring variants, cut where little LD crosses, or where a BED says.

A *place* is an index into the usable columns, and a block is an ascending array of places.
"""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.io.locations import is_url
from ecap_dask.data.matrix import Matrix
from ecap_dask.data.variants.chromosomes import chromosome_key
from ecap_dask.data.variants.regions import read_regions
from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, task
from ecap_dask.inference.blocks.cuts import MOST_WIDTH, REACH, crossings, cuts, usual_width
from ecap_dask.messages import listing
from ecap_dask.pipeline.background.kinship import Markers, evenly
from ecap_dask.settings import BLOCKS_CHOICES

_SAMPLES, _TASK_COLUMNS = 1024, 1536


def places_of(matrix: Matrix, columns: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Each column's chromosome as a code, the codes' names, and its position or NaN."""
    table = matrix.annotations
    codes, names, positions = np.zeros(len(columns), np.int64), [""], np.full(len(columns), np.nan)
    if "chromosome" in table:
        codes, labels = pd.factorize(table["chromosome"].to_numpy(object)[columns], use_na_sentinel=False)
        keys, found = pd.factorize(np.array([chromosome_key(label) for label in labels], object))
        codes, names = keys[codes], list(found)
    if "position" in table:
        positions = pd.to_numeric(table["position"], errors="coerce").to_numpy(float, na_value=np.nan)[
            columns
        ]
    return codes, names, positions


def first_blocks(markers: Markers, wanted: str, notices: list[str], runner: Runner) -> list[np.ndarray]:
    """Without positions, the columns are taken to be in the genome's order."""
    codes, names, positions = places_of(markers.matrix, markers.part.columns)
    order = np.lexsort((positions, codes))
    is_first = np.diff(codes[order], prepend=-1) != 0
    width = usual_width(len(order))
    if is_given := wanted not in BLOCKS_CHOICES:
        is_first |= _edges_of(wanted, markers.matrix, codes[order], names, positions[order], notices)
    elif is_first.sum() > len(order) / (width / 4):  # the scaffolds of a draft genome, many to a block
        is_first[1:] = False
    runs = np.split(np.arange(len(order)), np.flatnonzero(is_first)[1:])
    is_cut = [len(run) > (MOST_WIDTH if is_given else 1.5 * width) for run in runs]
    crossing = _crossings(markers, order, runner) if any(is_cut) else np.zeros(0)
    parts = (
        np.split(run, cuts(crossing[run], width)[1:]) if cut else [run]
        for run, cut in zip(runs, is_cut, strict=True)
    )
    return [np.sort(order[block]) for own in parts for block in own]


def _edges_of(
    given: str, matrix: Matrix, codes: np.ndarray, names: list[str], positions: np.ndarray, notices: list[str]
) -> np.ndarray:
    """Marks the first variant in each region and after it. What lies between regions makes blocks too."""
    if not (is_url(given) or os.path.exists(given)):
        raise EcapError(f"blocks must be {', '.join(BLOCKS_CHOICES)} or a BED file, and {given} is no file.")
    if names == [""] or np.isnan(positions).all():
        raise EcapError(
            f"{given} gives blocks by position, and {matrix.label} has no chromosomes and positions. Give "
            "--variant-positions, or --blocks always."
        )
    regions, edges = read_regions(given, "blocks", notices), np.zeros(len(codes) + 1, bool)
    is_known = (keys := regions["chromosome"].map(chromosome_key)).isin(names)
    if not is_known.any():
        raise EcapError(
            f"{given} has the chromosomes {listing(regions['chromosome'].unique())}, and {matrix.label} has "
            f"{listing(names)}. Name them alike."
        )
    for key, own in regions[is_known].groupby(keys[is_known]):
        start, stop = np.searchsorted(codes, names.index(str(key)) + np.arange(2))
        edges[
            start + positions[start:stop].searchsorted(own[["start", "end"]].to_numpy().ravel(), "right")
        ] = True
    return edges[:-1]


def _crossings(markers: Markers, order: np.ndarray, runner: Runner) -> np.ndarray:
    starts = range(0, len(order), _TASK_COLUMNS)
    items = [
        order[max(start - REACH, 0) : start + _TASK_COLUMNS + REACH].astype(np.int32) for start in starts
    ]
    found = runner.map("Cutting blocks", _crossing, items, shared=(markers,))
    parts = (
        own["crossing"][min(start, REACH) :][:_TASK_COLUMNS] for start, own in zip(starts, found, strict=True)
    )
    return np.concatenate([*parts]).astype(float)


@task("crossings")
def _crossing(markers: Markers, places: np.ndarray) -> Arrays:
    few, order = replace(markers, rows=evenly(markers.rows, _SAMPLES)), np.argsort(places)
    values = np.hstack([own for _, own, _ in few.pieces(places[order])])
    return {"crossing": crossings(values[:, np.argsort(order)]).astype(np.float16)}
