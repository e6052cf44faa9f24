"""Warnings for new samples that are unlike those of the fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ecap_dask.data.matrix.ranges import Ranges, Unlike
from ecap_dask.messages import counted, quoted
from ecap_dask.results.fields import FitData

_MOST_NAMED = 5


def unlike_training(
    result: FitData, columns: np.ndarray, probable: np.ndarray, values: np.ndarray, covariates: np.ndarray
) -> list[str]:
    """``values`` has the fit's ``columns``, and ``covariates`` are coded. Old results give none."""
    if "feature_mean" not in result.ranges:
        return []
    _, known, used = np.intersect1d(result.ranges["columns"], columns, return_indices=True)
    features = result.features.iloc[columns[used]]
    order = np.argsort(-features["pip"].to_numpy(), kind="stable")
    names, used = features["feature"].to_numpy()[order], used[order]
    ranges, new = Ranges.from_arrays(result.ranges, "feature_", known[order]), values[:, used]
    unlike = ranges.compare(new, probable[used])
    found = _out_of_range("feature", names, ranges, new, unlike) or _other_frequencies(names, unlike)

    coded = np.array(result.covariates.columns, dtype=object)
    numeric = np.flatnonzero(np.isin(coded, result.covariates.names))
    ranges, new = Ranges.from_arrays(result.ranges, "covariate_", numeric), covariates[:, numeric]
    unlike = ranges.compare(new, np.ones(len(numeric), dtype=bool))
    return found + _out_of_range("covariate", coded[numeric], ranges, new, unlike)


def _out_of_range(noun: str, names: np.ndarray, ranges: Ranges, new: np.ndarray, unlike: Unlike) -> list[str]:
    rescaled, stray = unlike.rescaled, unlike.stray
    if not (which := rescaled | stray.any(axis=0)).any():
        return []

    def describe(j: int) -> str:
        return (
            f"{quoted(names[j])} runs from {np.nanmin(new[:, j]):.4g} to {np.nanmax(new[:, j]):.4g}, where "
            f"the fit saw about {ranges.lowest[j]:.3g} to {ranges.highest[j]:.3g}"
        )

    found = f"{counted(int(which.sum()), noun)} far outside the training range"
    if rescaled.any():
        found = f"The new samples have {found}, or on another scale"
    else:
        found = f"Found {found}, in {stray.any(axis=1).sum():,} of {counted(len(new), 'new sample')}"
    return [
        f"{found}: {_described(which, describe)}. Their predictions cannot be trusted. Check that units, "
        "coding, logarithms and normalisation are those of the training data."
    ]


def _other_frequencies(names: np.ndarray, unlike: Unlike) -> list[str]:
    old, new, differs = unlike.old_frequency, unlike.new_frequency, unlike.other_frequency
    if not differs.any():
        return []
    turned = differs & (np.abs(new - (1 - old)) < np.abs(new - old) / 3)

    def describe(j: int) -> str:
        return f"{quoted(names[j])} has {new[j]:.2f} for {old[j]:.2f}{', as if turned' * bool(turned[j])}"

    return [
        f"The new samples' allele frequency is very different from the training one for "
        f"{counted(int(differs.sum()), 'variant')}: {_described(differs, describe)}. Check that both count "
        "the same allele, on one strand. If the population is another, expect worse predictions."
    ]


def _described(which: np.ndarray, describe: Callable[[int], str]) -> str:
    places = np.flatnonzero(which).tolist()
    more = [f"and {len(places) - _MOST_NAMED:,} more"] * (len(places) > _MOST_NAMED)
    return "; ".join([*map(describe, places[:_MOST_NAMED]), *more])
