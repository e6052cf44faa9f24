"""What was done about errors that were not normal or not equal, for the notices and the methods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ecap_dask.messages import quoted

_SIZES_BY = {
    "mean": "the fitted mean",
    "covariates": "the covariates",
    "weights": "the given weights",
    "structure": "the structure that X shows among the samples",
    "relatives": "the errors of related samples",
}
IN_A_SCAN = (
    "Where a trait's residuals were skewed or heavy-tailed, variants were selected on normal scores, and "
    "any difference in their variance was modelled. Effects were estimated on the trait itself."
)


def notice(response: str, errors: Mapping[str, Any]) -> str:
    """``errors`` is as in ``Result.errors``."""
    sentences = []
    if scores := _scores(errors):
        sentences.append(
            f"The errors of {quoted(response)} are skewed or have outliers, so features were selected and "
            f"tested on {scores}. Coefficients and predictions are still in the response's units."
        )
    if errors["variance_by"]:
        sentences.append(
            f"Some samples of {quoted(response)} are noisier than others, by up to "
            f"{errors['spread_ratio']:.1f} times, and were given less weight. The noise goes with "
            f"{_sizes_by(errors)}."
        )
    return " ".join([*sentences, "--errors normal turns this off."])


def in_splits(count: int, splits: int) -> list[str]:
    notice = (
        f"In {count} of {splits} splits the errors were skewed, had outliers or differed in size, and the "
        "fit allowed for that. Predictions are still means, in the response's units."
    )
    return [notice] * (count > 0)


def for_methods(errors: Mapping[str, Any]) -> list[str]:
    sentences = []
    if scores := _scores(errors):
        sentences.append(
            f"The residuals were not normal, so models were weighed and features tested on {scores}; "
            "coefficients were then estimated on the response itself, over those models."
        )
    if errors["variance_by"]:
        sentences.append(
            f"The errors' variance was unequal, and was modelled as log-linear in {_sizes_by(errors)}."
        )
    return sentences


def _scores(errors: Mapping[str, Any]) -> str:
    ranked = ["the response"] * errors["response_ranked"] + ["the residuals"] * errors["residuals_ranked"]
    return f"normal scores of the ranks of {' and then of '.join(ranked)}" if ranked else ""


def _sizes_by(errors: Mapping[str, Any]) -> str:
    names = [_SIZES_BY[kind] for kind in errors["variance_by"]]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
