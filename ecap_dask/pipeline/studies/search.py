"""The usual chains and sampler on several studies, with any shared samples allowed for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ecap_dask.errors import EcapError
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.background.kinds import Background
from ecap_dask.pipeline.infer import Inference, infer
from ecap_dask.pipeline.prepare import Settled, in_memory, settle
from ecap_dask.pipeline.stages.eta import adaptation_of
from ecap_dask.pipeline.studies import overlap
from ecap_dask.pipeline.studies.likelihood import StudiesLikelihood
from ecap_dask.pipeline.studies.problem import StudiesProblem
from ecap_dask.settings import Settings

_MOST_SIGNALS = 20
_WITHOUT_MEANING = {"lam": None, "phi": None, "sigma2": None, "preset": "default"}


def check_settings(settings: Settings) -> None:
    unusual = [name for name, usual in _WITHOUT_MEANING.items() if getattr(settings, name) != usual]
    unusual += ["eta"] * (settings.eta == "paper") + ["blocks"] * (settings.blocks not in ("auto", "none"))
    for name in unusual:
        raise EcapError(f"{name} {getattr(settings, name)} has no meaning for several studies. Leave it out.")


@dataclass(frozen=True)
class Searched:
    inference: Inference
    problem: StudiesProblem
    inflation: np.ndarray
    """Of each study's variances, for the samples that it shares."""
    warnings: list[str]


def settled(
    problem: StudiesProblem,
    names: Sequence[str],
    settings: Settings,
    runner: Runner,
    known: np.ndarray | None = None,
) -> tuple[Settled, np.ndarray]:
    """The pilots' posterior, and the correlations of the studies' errors, of which some may be ``known``."""
    known = np.zeros((len(names), len(names))) if known is None else known
    first = _settle(problem, known, settings, runner)
    best = first.pilots.record.models[0]
    arguments = overlap.shared_errors, first.target.problem, best[best >= 0]
    found = runner.one("Shared samples", *arguments, cheap=True)["correlations"]
    overlap.refuse_the_same(found, names)
    # The whole genome gives a better estimate than one locus.
    if not (found := np.where(known == 0, found, 0.0)).any():
        return first, known
    first.target.problem.release()
    return _settle(problem, known + found, settings, runner), known + found


def search(
    problem: StudiesProblem,
    names: Sequence[str],
    settings: Settings,
    runner: Runner,
    known: np.ndarray | None = None,
) -> Searched:
    prepared, correlations = settled(problem, names, settings, runner, known)
    inference = infer(prepared, runner)
    searched = inference.target.problem
    assert isinstance(searched, StudiesProblem)
    inflation = np.array(overlap.inflation(correlations))
    return Searched(inference, searched, inflation, overlap.in_words(correlations, names))


def _settle(problem: StudiesProblem, correlations: np.ndarray, settings: Settings, runner: Runner) -> Settled:
    likelihood = problem.family.likelihood
    assert isinstance(likelihood, StudiesLikelihood)
    likelihood = replace(likelihood, inflation=overlap.inflation(correlations))
    problem = problem.but(family=replace(problem.family, likelihood=likelihood))
    own = replace(
        settings,
        family=Settings.family,
        case=None,
        lam=-1.0,
        eta=0.0 if settings.eta == "auto" else settings.eta,
        max_size=settings.max_size or min(_MOST_SIGNALS, max(problem.response.dof // 2, 1)),
    )
    plan = partial(adaptation_of, everything=problem)
    found = settle(in_memory(problem, Background(problem.contrasts), own, runner), own, plan, runner)
    return replace(found, settings=replace(settings, eta=own.eta))
