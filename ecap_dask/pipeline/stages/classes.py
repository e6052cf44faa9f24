"""What a fit checks and says of a response with two classes."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.dataset import Dataset
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted
from ecap_dask.settings import Settings

_FEW = 10  # samples in the rarer class


def check_family(dataset: Dataset, settings: Settings) -> None:
    for name in ("weights", "kinship") if settings.is_binary else ():
        if getattr(dataset, name) is not None:
            raise EcapError(
                f"--{name} ({name}= in Python) has no meaning for two classes, whose model has neither "
                "a noise variance nor a background. Leave it out."
            )


def class_notices(dataset: Dataset, settings: Settings, fitted: np.ndarray | None = None) -> list[str]:
    """``fitted`` has each sample's probability of being a case."""
    if not settings.is_binary:
        return []
    is_case, notices = dataset.y == 1, []
    cases, controls = int(is_case.sum()), int((~is_case).sum())
    if dataset.classes:
        counts = f"{counted(cases, 'case')}, {counted(controls, 'control')}"
        choice = "" if settings.case else " --case (case= in Python) chooses the other."
        notices.append(f"In {quoted(dataset.response)}, {dataset.classes} ({counts}).{choice}")
    if min(cases, controls) < _FEW:
        notices.append(
            f"One class has only {counted(min(cases, controls), 'sample')}, so a large effect can go unseen, "
            "and a rare variant can match that class by chance."
        )
    if fitted is not None and fitted[is_case].min() > 0.5 > fitted[~is_case].max():
        notices.append(
            "The fit separates the classes completely. The data then put no upper limit on the log odds "
            "ratios, and their size comes from the prior."
        )
    return notices


def family_warnings(dataset: Dataset, settings: Settings) -> list[str]:
    if settings.is_binary or len(np.unique(dataset.y)) != 2:
        return []
    return [
        f"The response {dataset.response!r} has only two values, but the model is linear and Gaussian. "
        "For a logistic one, give --family binary (ECAPClassifier in Python)."
    ]
