"""What makes one run the same as another, and the differences in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.runs.digest import digest
from ecap_dask.settings import USUAL_CHAINS, Settings

if TYPE_CHECKING:
    from ecap_dask.data.dataset import Dataset

# These change the answer, but no chain's checkpoint.
_ANSWER_SETTINGS = ("n_chains", "rule", "fdr", "coverage", "prediction")


def search_settings(settings: Settings) -> dict[str, Any]:
    values = {name: value for name, value in asdict(settings).items() if name not in _ANSWER_SETTINGS}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def answer_options(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in _ANSWER_SETTINGS}


def group_options(datasets: Sequence[Dataset]) -> dict[str, Any]:
    """As options, so that a fit without groups and a cross-validation with them can share a folder."""
    groups = [dataset.groups for dataset in datasets if dataset.groups is not None]
    return {"groups": f"{len(set(groups[0]))} groups ({digest(groups).hex()[:12]})" if groups else None}


class Described(dict[str, str]):
    """Data that are no datasets: a digest for each part, under its name in messages."""


def describe_data(datasets: Sequence[Dataset] | Described) -> dict[str, Any]:
    if isinstance(datasets, Described):
        return {"parts": dict(datasets)}
    matrix = datasets[0].matrix
    return {
        "shape": [int(size) for size in matrix.shape],
        "matrix": matrix.fingerprint,
        "responses": {
            dataset.response: {
                "n_samples": len(dataset.rows),
                "samples": digest(dataset.rows).hex(),
                "values": digest(dataset.y, *dataset.outcome_columns.items()).hex(),
                "covariates": [
                    *dataset.coding.names,
                    *(one["feature"] for one in dataset.coding.conditioned),
                ],
                "covariate_values": digest(dataset.covariates).hex(),
                "excluded": digest(dataset.excluded).hex(),
                **{
                    key: digest(
                        np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values
                    ).hex()
                    for key in ("weights", "kinship", "prior_weights", "annotations", "studies")
                    if (values := getattr(dataset, key)) is not None
                },
            }
            for dataset in datasets
        },
    }


def data_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if "parts" in old or "parts" in new:
        before, after = old.get("parts", {}), new.get("parts", {"the data": ""})
        yield from (f"{part} changed" for part in after | before if before.get(part) != after.get(part))
        return
    if old["shape"] != new["shape"]:
        yield "X was {} × {} and is now {} × {}".format(*old["shape"], *new["shape"])
    elif old["matrix"] != new["matrix"]:
        yield "the contents of X have changed"
    if old["responses"].keys() != new["responses"].keys():
        yield _change("the response", list(old["responses"]), list(new["responses"]))
        return
    for name, before in old["responses"].items():
        after = new["responses"][name]
        if before["covariates"] != after["covariates"]:
            yield _change("the list of covariates", before["covariates"], after["covariates"])
        elif before["samples"] != after["samples"]:
            yield f"the samples of {name} have changed ({before['n_samples']} then, {after['n_samples']} now)"
        elif before["values"] != after["values"]:
            yield f"the values of {name} have changed"
        elif before.get("studies") != after.get("studies"):
            yield "the samples' studies have changed"
        elif before["covariate_values"] != after["covariate_values"]:
            yield "the values of the covariates have changed"
        elif before["excluded"] != after["excluded"]:
            yield "other columns of X are candidates"
        elif before.get("weights") != after.get("weights"):
            yield "the weights have changed"
        elif before.get("kinship") != after.get("kinship"):
            yield "the kinship matrix has changed"
        elif before.get("prior_weights") != after.get("prior_weights"):
            yield "the prior weights have changed"
        elif before.get("annotations") != after.get("annotations"):
            yield "the annotations have changed"


def option_differences(old: dict[str, Any] | None, new: dict[str, Any]) -> Iterator[str]:
    """Raising the number of chains does not count. A setting that ``old`` lacks had its default."""
    if old is None:
        return
    old = asdict(Settings()) | {"groups": new.get("groups")} | old  # a plan may not have read the groups
    for name, value in new.items():
        if name == "memory" and "auto" in (old[name], value):  # it is settled once the samples are known
            continue
        if old.get(name) != value and not (
            name == "n_chains" and (value or USUAL_CHAINS) >= (old[name] or USUAL_CHAINS)
        ):
            yield _change("--" + name.removeprefix("n_").replace("_", "-"), old.get(name), value)


def _change(what: str, old: Any, new: Any) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(map(str, value)) or "empty"
        return "not set" if value is None else str(value)

    return f"{what} was {shown(old)} and is now {shown(new)}"
