"""Sizes past which an input is taken for a mistake, and refused before it fills the memory.

docs/formats.md states them.
"""

from __future__ import annotations

from ecap_dask.errors import EcapError

MAX_FEATURES = 200_000_000
MAX_SAMPLES = 10_000_000
MAX_LINE_LENGTH = 250_000_000
MAX_COMMENT_LINES = 1_000_000
"""In a row, counting empty lines too. Together they may be as long as one line."""
MAX_COLUMNS = 100_000
"""Of any table but X and those of traits and covariates, which may have a column for each sample."""
MAX_NARROW_LINE_LENGTH = 10_000_000
"""In the tables that ``MAX_COLUMNS`` holds for."""


def check_limits(n_samples: int, n_features: int, label: str) -> None:
    sizes = {"samples": (n_samples, MAX_SAMPLES), "features": (n_features, MAX_FEATURES)}
    _check(sizes, label, "its orientation (--features-in)")


def check_table(n_rows: int, n_columns: int, label: str) -> None:
    _check(
        {"rows": (n_rows, MAX_FEATURES), "columns": (n_columns, MAX_COLUMNS)},
        label,
        "that it is the right file",
    )


def _check(sizes: dict[str, tuple[int, int]], label: str, what: str) -> None:
    for name, (count, limit) in sizes.items():
        if count > limit:
            raise EcapError(
                f"{label} has at least {count:,} {name}, and the limit is {limit:,}. "
                f"Check {what}, or take a part of it."
            )


def check_shape(shape: tuple[int, ...], label: str) -> tuple[int, int]:
    if len(shape) != 2:
        raise EcapError(f"{label} has shape {shape}; it must have two dimensions, samples by features.")
    if 0 in shape:
        raise EcapError(f"{label} is empty: it has {shape[0]} samples and {shape[1]} features.")
    check_limits(shape[0], shape[1], label)
    return int(shape[0]), int(shape[1])
