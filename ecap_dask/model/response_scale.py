"""The scale on which a response is modelled, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

_TAIL = 1.0  # normal scores over which the slope beyond the training values is measured


@dataclass(frozen=True)
class ResponseScale:
    """An increasing function of the response, learnt from training samples. ``kind=None`` changes nothing.

    Quantiles pass through it, so on the way back intervals keep their level, and a centre is a median.
    """

    kind: str | None = None
    knots: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    """For ranks: the distinct training values, ascending, and their normal scores; shape (2, distinct)."""

    @classmethod
    def learn(cls, kind: str | None, y: np.ndarray, response: str, ids: np.ndarray) -> ResponseScale:
        if kind == "log" and len(wrong := np.flatnonzero(y <= 0)):
            others = f", and {counted(len(wrong) - 1, 'more sample')} 0 or less" if len(wrong) > 1 else ""
            raise EcapError(
                f"The log transform needs positive values, but sample {quoted(ids[wrong[0]])} has "
                f"{response} = {y[wrong[0]]:g}{others}. Use the rank transform, or add a constant first."
            )
        if kind != "rank":
            return cls(kind)
        values, counts = np.unique(y, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their mean rank
        return cls(kind, np.array([values, ndtri((ranks - 0.5) / len(y))]))

    def forward(self, y: np.ndarray) -> np.ndarray:
        """The training values on the model's scale."""
        if self.kind == "rank":
            return np.interp(y, *self.knots)
        return np.log(y) if self.kind == "log" else y

    def back(self, modelled: np.ndarray) -> np.ndarray:
        """Values of any shape, in the user's units."""
        if self.kind != "rank":
            with np.errstate(over="ignore"):
                return np.exp(modelled) if self.kind == "log" else modelled
        values, scores = self.knots
        # Beyond the training values each tail goes on straight, or intervals would be cut short there.
        inner = np.interp([scores[0] + _TAIL, scores[-1] - _TAIL], scores, values)
        low, high = (inner[0] - values[0]) / _TAIL, (values[-1] - inner[1]) / _TAIL
        beyond = low * np.minimum(modelled - scores[0], 0) + high * np.maximum(modelled - scores[-1], 0)
        return np.maximum(np.interp(modelled, scores, values) + beyond, 0 if values[0] >= 0 else -np.inf)
