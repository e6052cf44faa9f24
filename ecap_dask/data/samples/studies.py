"""The study of each sample, where cohorts or ancestries share one matrix."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecap_dask.data.io.cells import as_cell
from ecap_dask.data.names import repeated
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, in_words, listing, quoted
from ecap_dask.settings import MOST_STUDIES

_MOST_SHARED = 0.05  # of the samples, whose group has members in another study


def as_labels(values: np.ndarray) -> np.ndarray:
    """Text, with None where there is none."""
    cells = ["" if pd.isna(value) else as_cell(value).removesuffix(".0") for value in values]
    return np.array([cell or None for cell in cells], object)


def with_own_covariates(covariates: pd.DataFrame, studies: np.ndarray, notices: list[str]) -> pd.DataFrame:
    """A covariate that a whole study lacks becomes a constant there, so that it loses no sample to it."""
    covariates = covariates.copy()
    for name, column in covariates.items():
        lacking = column.isna().groupby(studies).all()
        if lacking.any() and column.notna().any():
            unused = lacking.index[lacking].tolist()
            covariates[name] = column.mask(np.isin(studies, unused), column.dropna().iloc[0])
            notices.append(
                f"The covariate {quoted(name)} has no values in {in_words(unused)}, and is not used there."
            )
    return covariates


def checked(
    studies: np.ndarray, groups: np.ndarray | None, name: str, notices: list[str]
) -> np.ndarray | None:
    """The labels of the analysed samples, or None if all are of one study."""
    names, counts = np.unique(studies, return_counts=True)
    if len(names) > MOST_STUDIES:
        raise EcapError(
            f"{quoted(name)} has {len(names):,} different values ({listing(names, 3)}), but a fit takes at "
            f"most {MOST_STUDIES} studies. Merge some, or give it as a --categorical covariate."
        )
    if alike := repeated([label.casefold() for label in names]):
        raise EcapError(
            f"{quoted(name)} has studies whose names differ only in case: "
            f"{listing([label for label in names if label.casefold() in alike])}. Spell each in one way."
        )
    if len(names) == 1:
        notices.append(
            f"All analysed samples are of the study {quoted(names[0])}, so they were fitted as one."
        )
        return None
    if groups is not None:
        shared = pd.Series(studies).groupby(groups).transform("nunique").to_numpy() > 1
        if shared.mean() > _MOST_SHARED:
            raise EcapError(
                f"The groups of {counted(int(shared.sum()), 'sample')} have members in several studies, as "
                "the tissues of one donor do, so their evidence would count twice. Fit each study by "
                f"itself, or all as one with --groups and {quoted(name)} as a covariate."
            )
    sizes = [f"{label} ({count:,})" for label, count in zip(names, counts, strict=True)]
    notices.append(f"Each study has its own effects, noise and covariates: {in_words(sizes, MOST_STUDIES)}.")
    return studies
