"""Everything that a program can name: in Python, on the command line, and in the files written."""

import dataclasses
import inspect
import json
from pathlib import Path

import click
import pandas as pd
from sklearn.base import BaseEstimator

import ecap_dask
from ecap_dask.cli import main

CLASSES = ("ECAPRegressor", "ECAPClassifier", "Result", "CrossValidation", "Scan")
SCAN = "genotypes.vcf --y traits.bed --window 6kb --seed 3 --chains 2"
LOCI = "gwas.tsv --reference panel.vcf --seed 3 --chains 2"


def signature(function):
    """For each argument: how it is passed, and its default."""
    return {
        name: [parameter.kind.name, repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    }


def signatures():
    found = {name: getattr(ecap_dask, name) for name in ecap_dask.__all__}
    found |= {f"plots.{name}": getattr(ecap_dask.plots, name) for name in ecap_dask.plots.__all__}
    for name in CLASSES:
        for member, value in inspect.getmembers(found[name], inspect.isfunction):
            if not member.startswith("_") and value.__module__.startswith("ecap_dask"):
                found[f"{name}.{member}"] = value
    return {
        name: signature(value)
        for name, value in found.items()
        if inspect.isfunction(value) or name.startswith("ECAP")
    }


def members():
    """The properties and methods of the public classes."""
    return [
        f"{name}.{member}"
        for name in CLASSES
        for parent in getattr(ecap_dask, name).__mro__
        if parent.__module__.startswith("ecap_dask")
        for member in vars(parent)
        if not member.startswith("_")
    ]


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
    if not (dataclasses.is_dataclass(value) or isinstance(value, BaseEstimator)):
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
    """Runs every command in the working directory, which holds the study, and names what each wrote."""
    data = "X.csv --y y.csv --response t --covariates sex"
    classes = "X.csv --y more.csv --response status --family binary --seed 0 --chains 2"
    for line in (
        f"fit {data} --seed 0 --out now",
        f"cv {data} --seed 0 --folds 2 --out now",
        f"screen {data} --keep 3 --out now/screen.tsv",
        "predict now X.csv --y y.csv --out now/predict.tsv",
        "convert X.csv --out now.zarr",
        "simulate --case 5 --samples 5 --features 6 --out now/simulated",
        f"batch plan {data} --parts 2 --out planned",
        f"fit {classes} --out now/classes",
        f"cv {classes} --folds 2 --out now/classes",
        "predict now/classes X.csv --out now/classes/predict.tsv",
        f"scan {SCAN} --out now/scan",
        f"batch plan {SCAN} --parts 2 --out planned/scan",
        f"finemap {LOCI} --region 1:1-30000 --out now/locus",
        f"finemap {LOCI} --out now/loci",
        "coloc now/locus now/loci --out now/coloc",
    ):
        run(line)
    found = {}
    for prefix in ("", "classes/", "scan/", "locus/", "loci/", "coloc/"):
        folder = Path("now", prefix)
        found[f"{prefix}files"] = sorted(path.name for path in folder.glob("[!.]*"))
        for path in [*folder.glob("*.tsv"), *folder.glob("simulated/*.csv")]:
            found[prefix + path.name] = path.read_text().splitlines()[0].replace(",", "\t").split("\t")
        for path in folder.glob("*.parquet"):
            found[prefix + path.name] = list(pd.read_parquet(path).columns)
        for path in folder.glob("*.json"):
            found[prefix + path.name] = keys(json.loads(path.read_text()))
    for line in (
        "info now --json",
        "info now.zarr --json",
        "info now/scan --json",
        "batch status planned --json",
        "batch status planned/scan --json",
    ):
        found[line] = keys(json.loads(run(line).stdout))
    X, y = pd.read_csv("X.csv", index_col=0), pd.read_csv("y.csv", index_col=0)["t"]
    fit = ecap_dask.ECAPRegressor(random_state=0).fit(X, y)
    tables = {name: getattr(fit.result_, name)() for name in ("feature_table", "credible_set_table")}
    objects = {"fit": fit, "cv": ecap_dask.load_cv("now"), "predict": fit.result_.predict(X), **tables}
    status = pd.read_csv("more.csv", index_col=0)["status"]
    objects["classifier"] = ecap_dask.ECAPClassifier(n_chains=2, random_state=0).fit(X, status)
    objects |= {"classes cv": ecap_dask.load_cv("now/classes"), "scan": ecap_dask.load_scan("now/scan")}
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
