"""A response of several classes, as one two-class dataset for each against the rest."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ecap_dask.data.dataset import Dataset
from ecap_dask.data.names import repeated
from ecap_dask.data.samples.classes import Classes, in_order
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.messages import listing, quoted

REST = "the rest"
_MOST = 100


def each_class(dataset: Dataset) -> list[Dataset]:
    """``dataset`` has the labels in its column ``class``. The responses are named ``<response>_<label>``."""
    name, own = dataset.response, dataset.outcome_columns["class"]
    sizes = pd.Series(own).value_counts()
    labels = in_order(sizes.index)
    if len(labels) < 2:
        raise NothingToFit(f"The response {quoted(name)} has only one class. Give one with several.")
    if len(labels) > min(_MOST, len(own) / 2):
        raise EcapError(
            f"The response {quoted(name)} has {len(labels):,} labels among {len(own):,} samples "
            f"({listing(labels, 3)}), too many to be classes. Name another column, or merge some."
        )
    twice = repeated([label.casefold() for label in labels])
    if alike := [label for label in labels if label.casefold() in twice]:
        raise EcapError(
            f"{quoted(name)} has classes that differ only in case: {listing(alike)}. Spell each one way."
        )
    if len(single := sizes.index[sizes < 2]):
        raise EcapError(
            f"{quoted(name)} has only one sample of {listing(single)}, from which no class can be learnt. "
            f"Mend the label, or leave it out with --na-values {name}:LABEL (na_values in Python)."
        )
    counts = ", ".join(f"{quoted(label)} ({sizes[label]:,})" for label in labels)
    notices = [
        *dataset.notices,
        f"{quoted(name)} has {len(labels)} classes, each fitted against the rest: {counts}.",
    ]
    return [
        replace(
            dataset,
            y=1.0 * (own == label),
            response=f"{name}_{label}",
            classes=Classes(REST, label),
            notices=notices,
        )
        for label in labels
    ]
