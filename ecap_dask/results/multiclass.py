"""Several classes together. All that is here follows from the fit of each class against the rest."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from ecap_dask.data.samples.classes import in_order
from ecap_dask.families.scores import Score, mean_of
from ecap_dask.results.fields import CvData, FitData
from ecap_dask.settings import Settings

Part = TypeVar("Part", FitData, CvData)
PROBABILITY = "probability_"  # and a label
_LEAST, _BISECTIONS = 1e-15, 50


def shared_out(log_odds: np.ndarray) -> np.ndarray:
    """Log odds whose probabilities sum to 1, from those of each class against the rest; shape (n, classes).

    A sample's all move by one amount. That changes them least, in Kullback and Leibler's sense, and keeps
    their order.
    """
    from scipy.special import expit

    low = -log_odds.max(axis=1, keepdims=True) - np.log(log_odds.shape[1])
    high = -np.sort(log_odds)[:, -2:-1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = expit(log_odds + middle).sum(axis=1, keepdims=True) < 1
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return log_odds + (low + high) / 2


def class_table(
    labels: Sequence[str], against_the_rest: Iterable[Any], called: str = "class"
) -> pd.DataFrame:
    """The likeliest class, and the probability of each."""
    from scipy.special import expit, logit

    shares = expit(shared_out(logit(np.column_stack(list(against_the_rest)).clip(_LEAST, 1 - _LEAST))))
    table = pd.DataFrame(
        shares / shares.sum(axis=1, keepdims=True), columns=[PROBABILITY + own for own in labels]
    )
    table.insert(0, called, np.array(labels, object)[shares.argmax(axis=1)])
    return table


def class_scores(observed: np.ndarray, table: pd.DataFrame) -> dict[str, Score]:
    """``table`` is as from ``class_table``."""
    is_own, shares = indicators(observed, table)
    return {
        "accuracy": mean_of(1.0 * is_own[np.arange(len(table)), shares.argmax(axis=1)], "share"),
        "brier": mean_of(np.square(is_own - shares).sum(axis=1), "loss"),
        "log_loss": mean_of(-np.log(shares[is_own].clip(_LEAST)), "loss"),
    }


def indicators(observed: np.ndarray, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each sample is of each class, and its probability of that."""
    labels = labels_in(table)
    return np.asarray(observed, object)[:, None] == np.array(labels, object), table[
        [PROBABILITY + own for own in labels]
    ].to_numpy()


def labels_in(table: pd.DataFrame) -> list[str]:
    return [name.removeprefix(PROBABILITY) for name in table if name.startswith(PROBABILITY)]


def confusion_of(predictions: pd.DataFrame) -> pd.DataFrame:
    """Counts, with the observed classes in rows and the predicted ones in columns."""
    labels = labels_in(predictions)
    return pd.crosstab(predictions["observed"], predictions["predicted"]).reindex(
        index=labels, columns=labels, fill_value=0
    )


@dataclass(frozen=True, repr=False)
class _EachClass(Generic[Part]):
    by_class: Mapping[str, Part]
    """Each label's own result, against the rest."""

    @classmethod
    def of(cls, parts: Sequence[Any]) -> Self | None:
        """None unless these are all the classes of one response."""
        if not parts or not all(part and part.settings.family == "multiclass" for part in parts):
            return None
        found, first = {part.classes.case: part for part in parts}, parts[0]
        labels = set((first.samples if isinstance(first, FitData) else first.predictions)["class"])
        return cls({label: found[label] for label in in_order(found)}) if labels <= found.keys() else None

    @property
    def first(self) -> Part:
        return next(iter(self.by_class.values()))

    @property
    def labels(self) -> list[str]:
        return list(self.by_class)

    @property
    def response(self) -> str:
        return self.first.response.removesuffix(f"_{self.labels[0]}")

    @property
    def settings(self) -> Settings:
        return self.first.settings

    @property
    def notices(self) -> list[str]:
        """Those that hold for every class."""
        return self._shared("notices")

    @property
    def warnings(self) -> list[str]:
        shared: list[str] = self._shared("warnings")
        own: Iterable[str] = (
            f"{label}: {text}"
            for label, part in self.by_class.items()
            for text in part.warnings
            if text not in shared
        )
        return [*shared, *own]

    def _shared(self, name: str) -> list[str]:
        each = [getattr(part, name) for part in self.by_class.values()]
        return [text for text in each[0] if all(text in own for own in each)]


class ClassFits(_EachClass[FitData]):
    @property
    def selected(self) -> dict[str, list[str]]:
        """For each class, the features that tell it from the rest."""
        return {label: part.selected for label, part in self.by_class.items()}

    def feature_table(self, min_pip: float = 0.01) -> pd.DataFrame:
        """Each class's ``feature_table``, under a first column ``class``."""
        tables = {label: part.feature_table(min_pip) for label, part in self.by_class.items()}
        return pd.concat(tables, names=["class"]).reset_index(level=0, allow_duplicates=True)


class ClassCvs(_EachClass[CvData]):
    @property
    def scheme(self) -> str:
        return self.first.scheme

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """``split``, ``sample``, the ``observed`` and ``predicted`` class, and ``probability_<label>``."""
        known = self.first.predictions[["split", "sample", "class"]].rename(columns={"class": "observed"})
        return known.join(self._table("predicted"))

    @property
    def confusion(self) -> pd.DataFrame:
        return confusion_of(self.predictions)

    @cached_property
    def scores(self) -> dict[str, float]:
        """``accuracy``, ``brier`` and ``log_loss``; each also with ``base_``, and any ``covariates_``."""
        observed, units = self.predictions["observed"].to_numpy(), pd.factorize(self.predictions["sample"])[0]
        own = class_scores(observed, self.predictions)
        scores = own["accuracy"].named("accuracy", units) | {name: score.value for name, score in own.items()}
        rivals = {
            "base": class_table(
                self.labels, (np.full(len(units), np.mean(observed == k)) for k in self.labels)
            )
        }
        if "from_covariates" in self.first.predictions:
            rivals["covariates"] = self._table("from_covariates")
        for rival, table in rivals.items():
            scores |= {
                f"{rival}_{name}": score.value for name, score in class_scores(observed, table).items()
            }
        return scores

    @property
    def error(self) -> float:
        """The share of held-out samples that get the wrong class."""
        return 1 - self.scores["accuracy"]

    def _table(self, column: str) -> pd.DataFrame:
        return class_table(
            self.labels, (part.predictions[column] for part in self.by_class.values()), "predicted"
        )
