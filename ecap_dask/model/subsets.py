"""Arrays of models, shape (models, width): each row lists its features, and is padded at the end with −1."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ecap_dask.kernels.jit import kernel

EMPTY_MODEL = np.full((1, 1), -1, np.int32)


def model_sizes(models: np.ndarray) -> np.ndarray:
    return (models >= 0).sum(axis=1)


def trim(models: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(models[:, : max(np.count_nonzero(models.max(axis=0, initial=-1) >= 0), 1)])


def compact(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features in use, ascending, and the models as places among them."""
    if 16 * models.size < models.max(initial=0):  # a search is then quicker than a table
        features = np.unique(models[models >= 0]).astype(np.int64)
        return features, np.where(models >= 0, features.searchsorted(models), -1).astype(np.int32)
    features = np.flatnonzero(np.bincount(models[models >= 0]))
    places = np.full(features.max(initial=0) + 2, -1, np.int32)
    places[features] = np.arange(len(features))
    return features, places[models]


def in_order(models: np.ndarray) -> np.ndarray:
    """Each row ascending, with its padding last."""
    return np.sort(models.astype(np.int32).view(np.uint32), axis=1).view(np.int32)


def stack_models(parts: Iterable[np.ndarray]) -> np.ndarray:
    parts = list(parts)
    models = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), -1, np.int32)
    start = 0
    for part in parts:
        models[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return models


def first_occurrences(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row the first row that equals it, and a hash of the row."""
    first, keys = np.empty((2, len(models)), np.int64)
    _match_rows(models, np.full(1 << (2 * len(models)).bit_length(), -1, np.int64), first, keys)
    return first, keys


def distinct(models: np.ndarray) -> np.ndarray:
    return trim(models[first_occurrences(models)[0] == np.arange(len(models))])


@kernel
def feature_key(feature: int) -> int:
    """Steele, Lea and Flood's SplitMix64 mixing function."""
    z = np.uint64(feature + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def _match_rows(models: np.ndarray, table: np.ndarray, first: np.ndarray, keys: np.ndarray) -> None:
    mask = len(table) - 1
    for row in range(len(models)):
        key = 0
        for feature in models[row]:
            if feature < 0:
                break
            key ^= feature_key(feature)
        place = key & mask
        while table[place] >= 0:
            other = table[place]
            same = keys[other] == key
            if same:
                for i in range(models.shape[1]):
                    same &= models[other, i] == models[row, i]
            if same:
                break
            place = (place + 1) & mask
        if table[place] < 0:
            table[place] = row
        first[row], keys[row] = table[place], key


def inclusion_probabilities(models: np.ndarray, probabilities: np.ndarray, p: int) -> np.ndarray:
    sums = np.zeros(max(p, models.max(initial=-1) + 1))
    _add_to_features(np.ascontiguousarray(models, np.int32), np.ascontiguousarray(probabilities, float), sums)
    return np.minimum(sums, 1.0)


@kernel
def _add_to_features(models: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(models)):
        for feature in models[row]:
            if feature >= 0:
                sums[feature] += values[row]
