"""A fit in blocks, stage by stage.

    cuts → the background's spectrum                                            (layout.py, background.py)
    → sweeps of quick fits, each followed by merges, the prior and a solve      (sweeps.py)
    → the full search of each block that may hold a signal                      (posterior.py)
    → the background's effects → tables                                         (predictors.py, present.py)

The posterior is the product of the blocks', each given the others' means.
"""

from __future__ import annotations

import numpy as np

from ecap_dask.execution.runner import Runner
from ecap_dask.execution.tasks import Arrays, one_blas_thread
from ecap_dask.pipeline.blocks.posterior import fit_block
from ecap_dask.pipeline.blocks.predictors import Predicting, predicting
from ecap_dask.pipeline.blocks.present import Joined, present_blocks
from ecap_dask.pipeline.blocks.sweeps import Genome
from ecap_dask.pipeline.stages.statistics import Statistics
from ecap_dask.posterior.selection import at_false_discovery_rate
from ecap_dask.results.result import Result
from ecap_dask.settings import Settings


@one_blas_thread()
def settled_genome(statistics: Statistics, settings: Settings, runner: Runner) -> Genome:
    genome = Genome(statistics, settings, runner)
    genome.settle()
    return genome


@one_blas_thread()
def fit_blocks(genome: Genome, runner: Runner) -> list[Arrays]:
    items, shared = genome.items, (*genome.shared, genome.settings)
    # The costliest go first, so that no worker is left with one of them at the end.
    order = sorted(range(len(items)), key=lambda i: -len(items[i].places) * (1 + len(items[i].held)))
    found = dict(
        zip(
            order,
            runner.map("Blocks", fit_block, [(items[i], None) for i in order], shared=shared),
            strict=True,
        )
    )
    if genome.settings.rule == "fdr":  # the rate holds over the genome, which changes some blocks' selections
        chosen = at_false_discovery_rate(
            np.concatenate([found[i]["pip"] for i in order]), genome.settings.fdr
        )
        masks = np.split(chosen, np.cumsum([len(items[i].places) for i in order])[:-1])
        again = {
            i: own
            for i, own in zip(order, masks, strict=True)
            if (own != found[i].get("selected", False)).any()
        }
        refits = runner.map("Blocks", fit_block, [(items[i], own) for i, own in again.items()], shared=shared)
        found |= dict(zip(again, refits, strict=True))
    return [found[i] for i in range(len(items))]


@one_blas_thread()
def last_passes(genome: Genome, runner: Runner) -> tuple[Joined, Predicting]:
    """All that is left for workers to do."""
    blocks, usable = Joined(genome, fit_blocks(genome, runner)), genome.markers.part.columns
    means = {kind: np.nan_to_num(blocks.effects[f"coef_{kind}"][usable]) for kind in ("average", "selected")}
    return blocks, predicting(genome, means, blocks.pips[usable], runner)


@one_blas_thread()
def finish_blocks(genome: Genome, runner: Runner, tests: bool = True) -> Result:
    found = last_passes(genome, runner)
    runner.drop_scratch()
    return present_blocks(genome, *found, tests)
