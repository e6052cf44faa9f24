"""The options for the settings of a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from ecap_dask.cli.options import Decorator, gathered
from ecap_dask.errors import EcapError
from ecap_dask.settings import BACKGROUND_CHOICES, CHOICES, ETA_CHOICES, SIGMA2_CHOICES, Settings


def _number_or(*words: str) -> Callable[[str], float | str]:
    def convert(value: str) -> float | str:
        try:
            return value if value in words else float(value)
        except ValueError:
            raise click.BadParameter(f"{value!r} is not a number, {' or '.join(words)}.") from None

    return convert


def _numbers(value: str) -> float | tuple[float, ...]:
    try:
        numbers = tuple(map(float, str(value).split(",")))
    except ValueError:
        raise click.BadParameter(f"{value!r} is not a number, or several with commas between them.") from None
    return numbers if len(numbers) > 1 else numbers[0]


# Field of Settings: (type, metavar, help). Choices and defaults come from Settings itself.
_SETTINGS: dict[str, tuple[Any, str | None, str]] = {
    "family": (str, None, "Numbers, two classes, several classes, survival times or counts."),
    "case": (
        str,
        "LABEL",
        "The class whose odds are modelled, or the value of --event that marks an event. Default: by its "
        "name.",
    ),
    "n_chains": (int, "N", "Independent searches. Default: as many as the fit needs, up to 128."),
    "seed": (int, "N", "One seed gives one result. Without it, one is drawn and recorded."),
    "screen": (int, "K", "Search only the K features most correlated with the response."),
    "rule": (str, None, "Select by probability from 1/2, the best model, or false discovery rate."),
    "fdr": (float, "RATE", "Bayesian false discovery rate for --rule fdr."),
    "coverage": (float, "P", "The probability with which a credible set holds its signal."),
    "prediction": (
        str,
        None,
        "Predict from the average over models, or the selected one. Default: the preset's.",
    ),
    "transform": (str, None, "Model the response's logarithm, or the normal scores of its ranks."),
    "errors": (str, None, "Allow for skew, outliers and unequal variances, or take errors to be normal."),
    "missing": (
        str,
        None,
        "Missing cells of X are filled from correlated columns, take the mean, or are refused.",
    ),
    "normalise": (
        str,
        None,
        "Turn raw counts into log2 counts per million; with auto, if X plainly holds them.",
    ),
    "memory": (
        str,
        "SIZE",
        "Matrix data that one process may hold. auto: 1GB, or more if many samples need it.",
    ),
    "preset": (str, None, "This package's defaults, or the paper's procedure as written."),
    "search": (str, None, "Screened and annealed search, or full shotgun search with swaps."),
    "max_size": (int, "N", "Most features in a model. Default: set by the number of samples."),
    "background": (
        _number_or(*BACKGROUND_CHOICES),
        "VALUE",
        "Share of the unexplained variance from many small effects: a number, auto or none.",
    ),
    "blocks": (
        str,
        "VALUE",
        "Fit a genome in blocks: auto (if one model cannot hold the signals), always, none, or a BED.",
    ),
    "eta": (
        _number_or(*ETA_CHOICES),
        "VALUE",
        "Above 0 the prior favours models of correlated features: a number, auto or paper.",
    ),
    "lam": (
        float,
        "NUMBER",
        "Fix lambda; above 0 correlated features get similar effects. Default: averaged over.",
    ),
    "phi": (float, "NUMBER", "Fix phi, the prior mean as a share of least squares. Default: the preset's."),
    "sigma2": (
        _number_or(*SIGMA2_CHOICES),
        "VALUE",
        "Noise variance: a number, integrate or lasso. Default: the preset's.",
    ),
    "g": (float, "NUMBER", "Fix g, the prior's scale. Default: averaged over."),
    "g_prior": (
        _numbers,
        "W1,W2,...",
        "Prior weights of 1 + g = 5, 20, 80 ..., as a scan learns them.",
    ),
    "alpha": (float, "NUMBER", "Power of the likelihood."),
    "a": (float, "NUMBER", "Each feature costs a factor c p^a in the size prior. Default: the preset's."),
    "c": (
        _numbers,
        "NUMBER",
        "See --a. Several, with commas, are for the first feature, the second ...",
    ),
}


def _flag(field: str) -> str:
    return "--" + field.removeprefix("n_").replace("_", "-")


def _setting_option(field: str) -> Decorator:
    kind, metavar, text = _SETTINGS[field]
    return click.option(
        _flag(field),
        field,
        type=click.Choice(CHOICES[field]) if field in CHOICES else kind,
        metavar=metavar,
        default=getattr(Settings, field),
        show_default=True,
        help=text,
    )


def _settings(**values: Any) -> Settings:
    try:
        return Settings(**values)
    except EcapError as error:  # name the flag that was typed, not the field
        field, _, rest = str(error).partition(" ")
        raise EcapError(f"{_flag(field)} {rest}" if field in values else str(error)) from None


def some_settings_options(*names: str) -> Decorator:
    """Flags for these fields only; the command gets ``settings``."""
    return gathered("settings", _settings, names, [_setting_option(name) for name in names])


settings_options = some_settings_options(*_SETTINGS)
