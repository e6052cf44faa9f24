"""Predictions for new samples from a fitted result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecap_dask.data.align import covariate_values, open_new_matrix
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.data.io.frames import is_numbered
from ecap_dask.data.missing_codes import without_codes
from ecap_dask.data.names import loose
from ecap_dask.data.outcome import Outcome, read_outcome, split_response
from ecap_dask.data.samples.classes import read_labels
from ecap_dask.data.samples.covariates import CovariateCoding, as_frame, covariate_frame
from ecap_dask.data.samples.kinship.match import as_kinship, with_training
from ecap_dask.data.samples.labels import SampleOrder
from ecap_dask.data.samples.variables import NoSuchColumn
from ecap_dask.errors import EcapError
from ecap_dask.families import family_of
from ecap_dask.messages import in_words, listing, quoted
from ecap_dask.posterior.predictor import ClassPredictor
from ecap_dask.results.fields import FitData
from ecap_dask.results.multiclass import ClassFits, class_table
from ecap_dask.results.new_features import NewFeatures
from ecap_dask.results.unlike_training import unlike_training
from ecap_dask.settings import FAMILIES

if TYPE_CHECKING:
    from ecap_dask.model.response_scale import ResponseScale
    from ecap_dask.posterior.kriging import NewKinship
    from ecap_dask.posterior.predictor import Predictor

_PROBABLE = 0.05


def refuse_studies(result: FitData) -> None:
    if result.studies is not None:
        raise EcapError(
            "A fit of several studies has effects for each, so it does not predict. `ecap export` writes a "
            "score for each study."
        )


def predict(
    result: FitData,
    X: Any,
    covariates: Any,
    *,
    level: float,
    prediction: str | None,
    na_values: Any = None,
    kinship: Any = None,
    times: Sequence[float] | None = None,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """See ``Result.predict``."""
    refuse_studies(result)
    if result.from_statistics:
        raise EcapError(
            "A fit of summary statistics knows no samples, so it cannot predict. `ecap export` writes its "
            "effects as a score."
        )
    kind = prediction or result.settings.prediction
    if kind not in result.predictors:
        raise EcapError(f"prediction must be one of {', '.join(result.predictors)}; got {prediction!r}.")
    new = NewSamples(result, X, na_values)
    known = new.columns(covariates, columns or {})
    table = finished(result, new.forecast(kind, covariates, kinship), known, level)
    if times is not None:
        chances = new.family.predictions.at_times(result, table["prediction"].to_numpy(), known, times)
        table[[f"survival_{time:g}" for time in np.ravel(times)]] = chances
        new.notices += ["A chance of survival is blank beyond the training follow-up."] * bool(
            np.isnan(chances).any()
        )
    own_index = isinstance(X, pd.DataFrame) and not (
        is_numbered(X.index) and new.matrix.sample_ids is not None
    )
    table = table.set_axis(X.index if own_index else new.matrix.ids_of(np.arange(len(table)))).rename_axis(
        "sample"
    )
    new.notices += new.family.prose.label_predictions(table, result.response, result.classes)
    table.attrs.update(notices=new.notices, warnings=new.warnings)
    return table


def predict_classes(
    fits: ClassFits,
    X: Any,
    covariates: Any,
    *,
    level: float = 0.95,
    prediction: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """See ``MulticlassResult.predict``."""
    if _is_path(X):
        codes = fits.first.covariates.codes_for_new_samples(options.get("na_values"))
        X = open_new_matrix([os.fspath(X)], fits.first.features, na_values=codes)
    each = [
        predict(own, X, covariates, level=level, prediction=prediction, **options)
        for own in fits.by_class.values()
    ]
    table = class_table(fits.labels, (own["prediction"] for own in each)).set_axis(each[0].index)
    table.attrs["notices"] = [
        text for text in each[0].attrs["notices"] if all(text in own.attrs["notices"] for own in each)
    ]
    table.attrs["warnings"] = list(dict.fromkeys(text for own in each for text in own.attrs["warnings"]))
    return table


def finished(
    result: FitData, forecast: Forecast, columns: Mapping[str, np.ndarray], level: float
) -> pd.DataFrame:
    """``prediction``, ``lower``, ``upper`` and what the family adds, given these columns of the outcome."""
    lower, upper = forecast.interval(level).T
    table = pd.DataFrame({"prediction": forecast.centre(), "lower": lower, "upper": upper})
    return family_of(result.settings).predictions.finish(table, result, columns, level)


def held_out_columns(result: FitData, forecast: Forecast, outcome: Outcome) -> dict[str, np.ndarray]:
    """Of the table of predictions, for samples whose outcome is known."""
    table = finished(result, forecast, outcome.columns, 0.95).rename(columns={"prediction": "predicted"})
    own = {name: table[name].to_numpy() for name in ("predicted", "lower", "upper")}
    return own | family_of(result.settings).predictions.against(result, own["predicted"], outcome)


@dataclass(frozen=True)
class Forecast:
    """The predictive distributions of some samples, in the user's units."""

    predictor: Predictor
    scale: ResponseScale
    values: np.ndarray
    """Of the predictor's columns, shape (n, columns)."""
    covariates: np.ndarray
    """Coded, shape (n, k)."""
    kinship: NewKinship | None = None
    weights: np.ndarray | None = None

    def centre(self) -> np.ndarray:
        """Shape (n,). It is the mean on the model's scale."""
        return self.scale.back(self.predictor.predict(self.values, self.covariates, self.kinship))

    def log_odds(self) -> np.ndarray:
        """Of the case, shape (n,)."""
        assert isinstance(self.predictor, ClassPredictor)
        return self.predictor.linear(self.values, self.covariates, self.kinship)

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Shape (n, 2)."""
        bounds = self.predictor.interval(self.values, self.covariates, level, self.kinship, self.weights)
        return self.scale.back(bounds)


class NewSamples:
    """The samples to predict. ``order`` matches whatever else is given for them, such as y for a score."""

    def __init__(self, result: FitData, X: Any, na_values: Any = None) -> None:
        self._result, self._codes = result, result.covariates.codes_for_new_samples(na_values)
        if _is_path(X):
            self.matrix = open_new_matrix([os.fspath(X)], result.features, na_values=self._codes)
        else:
            self.matrix = as_matrix(X, Hints(na_values=self._codes))
        self.notices, self.family = list(self.matrix.notices), family_of(result.settings)
        self.warnings: list[str] = []
        """Those of the notices that are reasons to doubt the predictions."""
        self.order = SampleOrder(self.matrix, self.notices, X)
        self.features_of, self.is_unlike_training = NewFeatures, False

    def response(self, y: Any) -> np.ndarray:
        """Shape (n,), with NaN for the samples that y lacks or marks as missing."""
        name = self._result.response
        values, said = without_codes(self.order.vector(y, "y"), name, "y", self._codes.rule(name))
        self.notices += said
        return values

    def outcome(self, y: Any, given: Mapping[str, Any]) -> tuple[Outcome, np.ndarray]:
        """Of the samples that have one, and their mask."""
        settings, name = self._result.settings, self._result.response
        y, columns = split_response(y, given, settings)
        found = read_outcome(self.order, y, columns, name, settings, self._codes, self.notices)[0]
        known = ~np.any([pd.isna(values) for values in (found.y, *found.columns.values())], axis=0)
        return found.subset(known), known

    def columns(self, covariates: Any, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Those of an outcome that a prediction takes, such as an offset.

        One that is not given is looked for among the covariates, under the name that it had in the fit.
        """
        settings, names, predictions = (
            self._result.settings,
            self._result.outcome_columns,
            self.family.predictions,
        )
        given, found = {role: own for role, own in given.items() if own is not None}, {}
        if unknown := given.keys() - set(predictions.roles):
            raise EcapError(
                f"{in_words(sorted(unknown))} has no meaning for these predictions. Leave it out."
            )
        for role in given or (role for role in predictions.roles if role in names):
            is_label = FAMILIES[settings.family].columns[role].reads == "labels"
            if (
                values := given[role] if given else self._looked_up(names[role], is_label, covariates)
            ) is None:
                if predictions.without_roles:
                    self._warn(
                        f"The fit had the {role} {quoted(names[role])}, which the new samples lack. "
                        f"{predictions.without_roles} Give it in --covariate-file, or as {role}= in Python."
                    )
                continue
            rule = self._codes.rule(names.get(role, role))
            found[role] = (
                read_labels(self.order.objects(values, role), rule)
                if is_label
                else self.order.vector(values, role)
            )
            if (lacking := pd.isna(found[role])).any():
                ids = listing(self.matrix.ids_of(np.flatnonzero(lacking)))
                raise EcapError(f"The {role} is missing for samples {ids}. Fill it in, or drop them.")
        return found

    def _looked_up(self, name: str, is_label: bool, covariates: Any) -> Any:
        if isinstance(covariates, pd.DataFrame) and name in covariates:
            return covariates[name]
        coding = CovariateCoding([name], {name: []} if is_label else {})
        try:
            table = covariate_values(
                self.matrix, coding, os.fspath(covariates) if _is_path(covariates) else None, self._codes
            )[0]
        except NoSuchColumn:
            return None
        return None if table is None else table[name].to_numpy()

    def classes(self, y: Any, known: Sequence[str]) -> np.ndarray:
        """As ``response``, with each label's place among the ``known`` ones."""
        labels = read_labels(self.order.objects(y, "y"), self._codes.rule(self._result.response))
        codes = {label: float(place) for place, label in enumerate(known)}
        others = set(filter(None, labels)) - set(known)
        if others - ({"0"} if set(codes) == {"1", "2"} else set()):  # PLINK's code for missing
            raise EcapError(
                f"y has labels that the fit does not know: {listing(sorted(others))}. It knows "
                f"{listing(known, 12)}."
            )
        return np.array([codes.get(label, np.nan) for label in labels])

    def forecast(self, kind: str, covariates: Any, kinship: Any) -> Forecast:
        """``kind`` is average or selected."""
        predictor = self._result.predictors[kind]
        features, rest = (
            self.features_of(self._result, self.matrix, self.notices, self._warn),
            list[np.ndarray](),
        )
        if predictor.is_too_wide(self.matrix.shape[0]):
            predictor, *rest = features.condensed(predictor)
        columns = predictor.columns[predictor.columns >= 0]
        used = self._result.features.iloc[columns]
        probable = used["selected"] | (used["credible_set"] >= 0) | (used["pip"] >= _PROBABLE)
        needed = (predictor.term[: len(columns)] >= 0) & probable.to_numpy()
        values = features.used(columns, needed)
        coded = self._result.covariates.encode(self._covariates(covariates), len(values))
        if self._result.covariates.conditioned:
            coded = np.hstack([coded, features.conditioned()])
        for warning in unlike_training(self._result, columns, needed, values, coded):
            self._warn(warning)
            self.is_unlike_training = True
        values = np.column_stack([values, *rest]) if rest else values
        return Forecast(predictor, self._result.scale, values, coded, self._kinship(predictor, kinship))

    def _kinship(self, predictor: Predictor, given: Any) -> NewKinship | None:
        if not predictor.takes_kinship:
            if given is not None:
                self.notices.append("The fit has no background from a kinship file, so none was used here.")
            return None
        if given is None:
            self._warn(
                "The fit took its background from a kinship matrix, and these predictions are without the "
                "background. To add it, give the new samples' kinship with the training ones: --kinship, or "
                "kinship= in Python."
            )
            return None
        training = self._result.samples["sample"].tolist()
        kinship, notices = with_training(as_kinship(given), self.matrix, training)
        self.notices += notices
        return kinship

    def _warn(self, text: str) -> None:
        self.notices.append(text)
        self.warnings.append(text)

    def _covariates(self, given: Any) -> Any:
        coding = self._result.covariates
        if not coding.names and self._result.outcome_columns.keys() & set(self.family.predictions.roles):
            return None
        if given is None or _is_path(given):
            return self._covariates_from_file(given and os.fspath(given))
        if not coding.names:
            raise EcapError("The model was fitted without covariates; leave them out.")
        frame = as_frame(self.order.aligned(given, "covariates"))
        if isinstance(given, np.ndarray | list) and frame.shape[1] == len(coding.names):
            frame = frame.set_axis(coding.names, axis=1)
        wanted = set(map(loose, coding.names))
        needed = [name for name in frame if loose(name) in wanted]
        return covariate_frame(frame[needed] if needed else frame, self._codes, self.notices)

    def _covariates_from_file(self, path: str | None) -> pd.DataFrame | None:
        coding = self._result.covariates
        try:
            table, said = covariate_values(self.matrix, coding, path, self._codes)
        except EcapError as error:
            if path or "--na-values" in str(error):
                raise
            raise EcapError(
                f"The model was fitted with covariates ({in_words(coding.names)}), which {self.matrix.label} "
                "does not hold. Give them too: with --covariate-file, or in Python as covariates. "
                "scikit-learn passes them on to a score after set_config(enable_metadata_routing=True)."
            ) from error
        self.notices += said
        return table


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
