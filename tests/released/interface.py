"""Everything that a program can name: in Python, on the command line, and in the files written."""

import dataclasses
import inspect
import json
from pathlib import Path

import click
import pandas as pd

import ecap_dask
from ecap_dask.cli import main


def signature(function):
    """For each argument: how it is passed, and its default."""
    return {
        name: [parameter.kind.name, repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    }


def signatures():
    found = {name: getattr(ecap_dask, name) for name in ecap_dask.__all__}
    found |= {f"plots.{name}": getattr(ecap_dask.plots, name) for name in ecap_dask.plots.__all__}
    for name in ("ECAPRegressor", "Result", "CrossValidation"):
        for member, value in inspect.getmembers(found[name], inspect.isfunction):
            if not member.startswith("_") and value.__module__.startswith("ecap_dask"):
                found[f"{name}.{member}"] = value
    return {
        name: signature(value)
        for name, value in found.items()
        if inspect.isfunction(value) or name == "ECAPRegressor"
    }


def flags(group=main, prefix="ecap"):
    """Each command's options, and each option's choices as ``--rule=map``."""
    found, context = {}, click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            found |= flags(command, f"{prefix} {name}")
            continue
        options = [param for param in command.params if isinstance(param, click.Option)]
        found[f"{prefix} {name}"] = sorted(
            flag + suffix
            for option in options
            for flag in option.opts
            for suffix in ("", *(f"={choice}" for choice in getattr(option.type, "choices", ())))
        )
    return found


def attributes(value, name):
    """Dotted names of the public attributes, down through dataclasses, and the columns of tables."""
    if isinstance(value, pd.DataFrame):
        return [f"{name}[{column}]" for column in value.columns]
    if isinstance(value, list) and value:
        return attributes(value[0], name)
    if not (dataclasses.is_dataclass(value) or isinstance(value, ecap_dask.ECAPRegressor)):
        return []
    public = [member for member in vars(value) if not member.startswith("_")]
    return [
        found
        for member in public
        for found in (f"{name}.{member}", *attributes(getattr(value, member), f"{name}.{member}"))
    ]


def keys(value, name=""):
    if isinstance(value, list) and value:
        return keys(value[0], name)
    if not isinstance(value, dict):
        return []
    return [found for key in value for found in (f"{name}/{key}", *keys(value[key], f"{name}/{key}"))]


def outputs(run):
    """Runs every command in the working directory, which holds X.csv and y.csv, and names what each wrote."""
    data = "X.csv --y y.csv --response t --covariates sex"
    for line in (
        f"fit {data} --seed 0 --out now",
        f"cv {data} --seed 0 --folds 2 --out now",
        f"screen {data} --keep 3 --out now/screen.tsv",
        "predict now X.csv --y y.csv --out now/predict.tsv",
        "convert X.csv --out now.zarr",
        "simulate --case 5 --samples 5 --features 6 --out now/simulated",
        f"batch plan {data} --parts 2 --out planned",
    ):
        run(line)
    found = {"files": sorted(path.name for path in Path("now").glob("[!.]*"))}
    for path in [*Path("now").glob("*.tsv"), *Path("now/simulated").glob("*.csv")]:
        found[path.name] = path.read_text().splitlines()[0].replace(",", "\t").split("\t")
    for path in Path("now").glob("*.json"):
        found[path.name] = keys(json.loads(path.read_text()))
    for line in ("info now --json", "info now.zarr --json", "batch status planned --json"):
        found[line] = keys(json.loads(run(line).stdout))
    X, y = pd.read_csv("X.csv", index_col=0), pd.read_csv("y.csv", index_col=0)["t"]
    fit = ecap_dask.ECAPRegressor(random_state=0).fit(X, y)
    tables = {name: getattr(fit.result_, name)() for name in ("feature_table", "credible_set_table")}
    objects = {"fit": fit, "cv": ecap_dask.load_cv("now"), "predict": fit.result_.predict(X), **tables}
    found["attributes"] = [each for name, value in objects.items() for each in attributes(value, name)]
    return found


def scores():
    X, y, _ = ecap_dask.simulate(3, 0, n=40, p=30)
    settings = [{}, {"lam": 1.5, "phi": 0.2, "sigma2": None}, {"lam": -1.0, "g": 30.0, "a": 0.3, "c": 2.0}]
    settings.append({"alpha": 0.9, "sigma2": 2.5, "covariates": X[:, 20]})
    models = [[], [4], [2, 3, 4], [0, 1, 2, 3, 4, 17]]
    return [ecap_dask.log_posterior(X, y, model, **each) for each in settings for model in models]


def paper_fits():
    """For each case: the selection, λ, φ and σ²."""
    fits = [
        ecap_dask.ECAPRegressor(preset="paper", n_chains=4, random_state=7).fit(X, y)
        for X, y, _ in (ecap_dask.simulate(case, 7, p=120) for case in range(1, 6))
    ]
    return [[fit.selected_.tolist(), [fit.lambda_, fit.phi_, fit.sigma2_]] for fit in fits]
