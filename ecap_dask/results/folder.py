"""The result folder: JSON and TSV to read, and an exact archive that Python loads.

The TSV files are never read back, so saving one from a spreadsheet changes no prediction.
"""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.atomic import remove, replacing_file
from ecap_dask.data.samples.classes import Classes
from ecap_dask.errors import EcapError
from ecap_dask.messages import codes_of
from ecap_dask.migrations.notices import restored
from ecap_dask.migrations.settings import of_finished_run
from ecap_dask.protected import protect
from ecap_dask.results.archive import json_bytes, read_archive, write_archive
from ecap_dask.results.fields import (
    CredibleSet,
    CvData,
    Diagnostics,
    Evidence,
    FitData,
    FragileClaim,
    LambdaCurve,
    Signals,
)
from ecap_dask.results.figures.files import remove_figures
from ecap_dask.results.kinds import (
    CV,
    FAILURES,
    FIT,
    OF_CLASSES,
    REPORT,
    VALIDATION,
    Kind,
    entries,
    naming_damage,
)
from ecap_dask.results.sets import set_rows, unexplained_rows
from ecap_dask.results.text import folder_name
from ecap_dask.results.tsv import write_table

Outcomes = tuple[FitData | None, CvData | None]


_FIT_ARRAYS = ("map_model", "chain_best", "leading", "leading_correlation", "leading_half_pips")
_FIT_FIELDS = ("response", "phi", "sigma2", "intercept", "covariate_coef", "n_candidates")
_ADDED_FIELDS = ("eta", "background", "variance_shares", "probability_of_any_effect", "log_bayes_factor")
_EVIDENCE = ("eta_evidence", "background_evidence")
_OPTIONAL: tuple[str, ...] = ("heritability", "lead", "annotations", "from_statistics", "errors", "groups")
_OPTIONAL += ("blocks", "outcome_columns", "covariates_alone", "dispersion", "proportional_hazards")
_SET_COLUMNS: tuple[str, ...] = (
    "chromosome",
    "position",
    "counted_allele",
    "effect_allele",
    "other_allele",
    "frequency",
)
_SET_COLUMNS += ("coef_if_included", "sd_if_included", "marginal_coef", "marginal_se", "p_value")
_FIT_NOTES = ("resolved", "notices", "warnings", "versions")
_CURVE_FIELDS = ("effective_sample_size", "sampled_share", "at_edge", "flat")
_OF_STUDIES = ("studies", "study_features", "study_overview")
_CV_TABLES = ("splits", "predictions", "frequencies")
_CV_FIELDS = (
    *("response", "scheme", "error", "standard_error", "mean_error", "mean_error_standard_error"),
    *("size", "size_standard_error", "notices", "versions"),
)
_ADDED_CV_FIELDS = ("warnings", "failed_splits", "scores", "covariates_error")


def write_result(result: FitData, folder: str | os.PathLike[str]) -> None:
    """Write a fit, in place of any that the folder holds."""
    names = result.features["feature"].to_numpy()
    members = {name: getattr(result, name) for name in ("features", "models", "samples", *_FIT_ARRAYS)}
    for kind, predictor in result.predictors.items():
        members |= {f"predictors/{kind}/{name}": array for name, array in predictor.to_arrays().items()}
    groups = {
        "ranges": result.ranges,
        "normalising": result.normalising,
        "filling": result.filling,
        "lead_values": result.lead_values,
        "signals": vars(result.signals) if result.signals else {},
    }
    members |= {f"{group}/{name}": array for group, own in groups.items() for name, array in own.items()}
    if curve := result.lambda_curve:
        members["lambda_curve"] = np.array([curve.grid, curve.log_marginal])
    model_names = [",".join(names[list(model)]) for model in result.models["features"]]
    tables = [
        result.features,
        result.models.assign(features=model_names),
        in_sets := _set_members(result),
        result.samples,
        covariates := result.covariate_table(),
        set_rows(in_sets),
        unexplained_rows(result.features) if result.from_statistics else None,
        result.locus_table() if result.blocks else None,
        result.enrichment_table(),
        *(getattr(result, name) for name in _OF_STUDIES),
    ]
    members |= {name: getattr(result, name) for name in _OF_STUDIES if result.studies is not None}
    summary = _summary(result, names) | {"covariate_effects": covariates.to_dict("records")}
    write_kind(FIT, Path(folder), summary, members, tables)


def _summary(result: FitData, names: np.ndarray) -> dict[str, Any]:
    curve = result.lambda_curve
    return {
        "response": result.response,
        "selected": result.selected,
        "n_samples": result.n_samples,
        "n_features": len(result.features),
        "seed": result.settings.seed,
        "partial": result.diagnostics.partial,
        "lambda": result.lam,
        **_pick(vars(result), _FIT_FIELDS),
        **{name: getattr(result, name) for name in _ADDED_FIELDS + _EVIDENCE + _OPTIONAL},
        "map_model": names[result.map_model],
        "credible_sets": [
            {**vars(found), "features": names[found.features], "indices": found.features}
            for found in result.credible_sets
        ],
        "fragile": result.fragile,
        "classes": result.classes,
        "diagnostics": result.diagnostics,
        "lambda_curve": curve and _pick(vars(curve), _CURVE_FIELDS),
        "covariates": result.covariates.to_json(),
        "settings": result.settings,
        **_pick(vars(result), _FIT_NOTES),
    }


def _set_members(result: FitData) -> pd.DataFrame:
    names, pips = result.features["feature"].to_numpy(), result.features["pip"].to_numpy()
    fragile = {claim.credible_set for claim in result.fragile}
    rows = [
        (number, found.probability, found.min_correlation, names[index], pips[index], number in fragile)
        for number, found in enumerate(result.credible_sets)
        for index in found.features
    ]
    table = pd.DataFrame(
        rows, columns=["credible_set", "probability", "min_correlation", "feature", "pip", "fragile"]
    )
    members = [index for found in result.credible_sets for index in found.features]
    described = result.features.iloc[members].filter(_SET_COLUMNS)
    return table.join(described.reset_index(drop=True))


def read_fit(folder: str | os.PathLike[str]) -> FitData:
    from ecap_dask.data.samples.covariates import CovariateCoding
    from ecap_dask.posterior.predictor import Predictor

    with reading(FIT, Path(folder)) as members:
        summary, models = members["summary"], members["models"]
        arrays: dict[str, dict[str, np.ndarray]] = {}
        for name, array in members.items():
            if name.startswith("predictors/"):
                _, kind, key = name.split("/", 2)
                arrays.setdefault(kind, {})[key] = array
        curve = summary["lambda_curve"]
        evidence: dict[str, Any] = {
            name: summary.get(name) and Evidence(**summary[name]) for name in _EVIDENCE
        }
        return FitData(
            **_pick(summary, _FIT_FIELDS + _FIT_NOTES),
            **_pick(members, ("features", "samples", *_FIT_ARRAYS)),
            **_pick_present(members, _OF_STUDIES),
            models=models.assign(features=[tuple(model.tolist()) for model in models["features"]]),
            credible_sets=[
                CredibleSet(np.array(found["indices"]), **_pick(found, ("probability", "min_correlation")))
                for found in summary["credible_sets"]
            ],
            lam=summary["lambda"],
            lambda_curve=curve and LambdaCurve(*members["lambda_curve"], **_pick(curve, _CURVE_FIELDS)),
            **_pick_present(summary, _ADDED_FIELDS),
            **evidence,
            fragile=[FragileClaim(**claim) for claim in summary.get("fragile", [])],
            classes=_classes(summary),
            ranges=_under(members, "ranges/"),
            normalising=_under(members, "normalising/"),
            filling=_under(members, "filling/"),
            lead_values=_under(members, "lead_values/"),
            signals=Signals(**signals) if (signals := _under(members, "signals/")) else None,
            **{name: summary[name] for name in _OPTIONAL if name in summary},
            diagnostics=Diagnostics(
                **summary["diagnostics"] | _pick_present(summary["diagnostics"], ["monte_carlo_error"])
            ),
            predictors={kind: Predictor.from_arrays(parts) for kind, parts in arrays.items()},
            covariates=CovariateCoding.from_json(summary["covariates"]),
            settings=of_finished_run(summary["settings"]),
        )


def write_cv(cv: CvData, folder: str | os.PathLike[str]) -> None:
    """Write a cross-validation, in place of any that the folder holds."""
    summary = {
        **_pick(vars(cv), _CV_FIELDS + _ADDED_CV_FIELDS),
        "classes": cv.classes,
        "seed": cv.settings.seed,
        "settings": cv.settings,
    }
    tables = _pick(vars(cv), _CV_TABLES)
    write_kind(CV, Path(folder), summary, tables, list(tables.values()))


def read_cv(folder: str | os.PathLike[str]) -> CvData:
    with reading(CV, Path(folder)) as members:
        summary = members["summary"]
        return CvData(
            **_pick(summary, _CV_FIELDS),
            **_pick_present(summary, _ADDED_CV_FIELDS),
            **_pick(members, _CV_TABLES),
            classes=_classes(summary),
            settings=of_finished_run(summary["settings"]),
        )


def load_outcomes(folder: Path) -> Outcomes:
    return read_fit(folder) if FIT.is_in(folder) else None, read_cv(folder) if CV.is_in(folder) else None


def result_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """The folder itself if it holds a result, else its sub-folders that do: one for each response."""
    folder = Path(folder)
    for candidates in ([folder], entries(folder)):
        if found := [place for place in candidates if FIT.is_in(place) or CV.is_in(place)]:
            return found
    raise FIT.absent(folder)


def are_classes(places: Sequence[Path]) -> bool:
    """Whether these are the folders of several classes, each against the rest."""
    kind = FIT if places and FIT.is_in(places[0]) else CV
    return (
        len(places) > 1
        and kind.is_in(places[0])
        and kind.load_summary(places[0])["settings"].get("family") == "multiclass"
    )


def response_folders(responses: Sequence[str], out: Path) -> list[Path]:
    """Where each response of one run is written."""
    if len(responses) == 1:
        return [out]
    spellings = Counter(response.lower() for response in responses)  # some file systems ignore case
    return [out / folder_name(response, tagged=spellings[response.lower()] > 1) for response in responses]


def write_failures(out: Path, reasons: dict[str, str]) -> None:
    if reasons:
        with replacing_file(out / FAILURES) as file:
            file.write(json_bytes(reasons))
    else:
        remove([out / FAILURES])


def read_failures(out: Path) -> dict[str, str]:
    with naming_damage(out / FAILURES):
        return dict(json.loads((out / FAILURES).read_bytes())) if (out / FAILURES).exists() else {}


def refuse_to_replace(kind: Kind, folder: Path) -> None:
    """Raise unless the folder is new, empty, or holds only a result of the other kind."""
    if kind.is_in(folder):
        raise EcapError(f"{folder} already holds a {kind.noun}. Pass overwrite=True to replace it.")
    if entries(folder) and not (FIT.is_in(folder) or CV.is_in(folder)):
        raise EcapError(f"{folder} is not empty. Choose another folder, or pass overwrite=True.")


def discard_results(out: Path, others: Sequence[str] = ()) -> None:
    """Remove the results of the run in ``out``, for one response or several, and these ``others``."""
    inner = [place for place in entries(out) if _is_response_folder(place)]
    files = [out / name for name in (*others, *((REPORT, FAILURES, *OF_CLASSES) if inner else ()))]
    for folder in (out, *inner):
        files += [
            folder / name
            for kind in (FIT, CV, VALIDATION)
            if kind.is_in(folder)
            for name in (*kind.files, REPORT)
        ]
    remove(files)
    for folder in (out, *inner):
        remove_figures(folder)
    for folder in inner:
        with suppress(OSError):  # a folder that holds the user's own files stays
            folder.rmdir()


def _is_response_folder(place: Path) -> bool:
    if place.is_symlink() or os.path.exists(place / ".work"):  # a run of its own
        return False
    with suppress(EcapError, OSError, KeyError):
        response = (FIT if FIT.is_in(place) else CV).load_summary(place)["response"]
        return place.name in (folder_name(response), folder_name(response, tagged=True))
    return False


def _classes(summary: Mapping[str, Any]) -> Classes | None:
    return Classes(**summary["classes"]) if summary.get("classes") else None


def _under(members: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in members.items() if name.startswith(prefix)}


def _pick(source: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """These entries of ``source``. None becomes NaN, since JSON writes NaN as null."""
    return {name: math.nan if source[name] is None else source[name] for name in names}


def _pick_present(source: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """For fields that an older format lacks."""
    return _pick(source, [name for name in names if name in source])


def write_kind(
    kind: Kind,
    folder: Path,
    summary: dict[str, Any],
    members: dict[str, Any],
    tables: Sequence[pd.DataFrame | None],
) -> None:
    archive, *names = (*kind.always, *kind.optional)
    with kind.replacing(folder) as aside:
        summary = kind.write_summary(aside, summary | {"notice_codes": codes_of(summary["notices"])})
        write_archive(aside / archive, {"summary": summary, **members})
        for name, table in zip(names, tables, strict=False):
            if table is not None:
                with (aside / name).open("wb") as file:
                    write_table(table, file)


@contextmanager
def reading(kind: Kind, folder: Path) -> Iterator[dict[str, Any]]:
    kind.load_summary(folder)
    protect(folder / kind.summary)
    protect(archive := folder / kind.always[0])
    with naming_damage(archive):
        members = read_archive(archive)
        summary = members["summary"]
        summary["notices"] = restored(summary["notices"], summary.get("notice_codes"))
        yield members
