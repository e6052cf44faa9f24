"""A response with two classes, by logistic regression. y is 1 for a case and 0 for a control."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.families.binary.scores import auc, log_loss
from ecap_dask.families.family import Family, Noise, Wording
from ecap_dask.families.gaussian import FAMILY as GAUSSIAN
from ecap_dask.messages import counted, quoted

if TYPE_CHECKING:
    import pandas as pd

    from ecap_dask.data.dataset import Dataset
    from ecap_dask.data.samples.classes import Classes
    from ecap_dask.model.columns import Response
    from ecap_dask.model.contrasts import Contrasts
    from ecap_dask.model.joint import Joint
    from ecap_dask.model.working_set import WorkingSet
    from ecap_dask.posterior.averaging import Average, Thinned
    from ecap_dask.posterior.signals import Beside
    from ecap_dask.settings import Settings

_EXACT = 48  # features of a signal
_FEW = 10  # samples in the rarer class
_POOLED = {
    "brier": "error",
    "base_brier": "mean_error",
    "log_loss": "log_loss",
    "base_log_loss": "base_log_loss",
}


class BinaryFamily(Family):
    words = Wording(
        regression="logistic",
        coefficient="Log odds ratio",
        variance_scale=" on the latent logistic scale",
        baseline="the base rate",
        fit_checks={
            "roc": "The fit has seen these samples, so the curve flatters it. Cross-validation gives a "
            "fair one.",
            "calibration": "Samples are grouped by their probability. Bars are 95% intervals.",
        },
        cv_checks={
            "roc": "Each sample is predicted by a model that never saw it, in screening or in tuning.",
            "calibration": "Probabilities can be taken at their word where the bars, which are 95% "
            "intervals, reach the diagonal.",
        },
    )
    has_noise = False

    def check_samples(self, dataset: Dataset) -> None:
        if dataset.weights is not None:
            raise EcapError(
                "--weights (weights= in Python) has no meaning for two classes, whose model has no noise "
                "variance. Leave it out."
            )

    def check_response(self, dataset: Dataset) -> None:
        if np.ptp(dataset.y) == 0:
            raise NothingToFit(
                f"The response {dataset.response!r} has only one class among its "
                f"{counted(len(dataset.y), 'sample')}. Give one with cases and controls."
            )

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        cases, controls, notices = int((dataset.y == 1).sum()), int((dataset.y != 1).sum()), []
        if dataset.classes:
            counts = f"{counted(cases, 'case')}, {counted(controls, 'control')}"
            choice = "" if settings.case else " --case (case= in Python) chooses the other."
            notices.append(f"In {quoted(dataset.response)}, {dataset.classes} ({counts}).{choice}")
        if min(cases, controls) < _FEW:
            notices.append(
                f"One class has only {counted(min(cases, controls), 'sample')}, so a large effect can go "
                "unseen, and a rare variant can match that class by chance."
            )
        return notices

    def response(self, dataset: Dataset) -> Response:
        from dataclasses import replace

        from ecap_dask.model.laplace.null import null_model
        from ecap_dask.model.logistic import Logistic

        return replace(
            super().response(dataset), null_model=null_model(Logistic.of(dataset.y), dataset.covariates)
        )

    def likelihood(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        from ecap_dask.model.g_prior import GPrior, prior_on_g
        from ecap_dask.model.laplace.null import with_prior

        likelihood = with_prior(response.null_model, settings.alpha, prior_on_g(settings))
        if settings.g is None:
            return likelihood
        if settings.g > likelihood.most_t:
            raise EcapError(
                f"g must be at most {likelihood.most_t:g} for two classes in {len(response.unit):,} samples; "
                f"got {settings.g:g}. A wider prior would reward features that separate them by chance."
            )
        return likelihood._replace(g=GPrior.fixed(settings.g * likelihood.information))

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        from ecap_dask.families.binary.averaging import average_log_odds

        return average_log_odds(joint, thinned, only)

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        from ecap_dask.families.binary.averaging import log_odds_effects

        return log_odds_effects(joint, thinned, only)

    def working_responses(
        self, likelihood: Any, contrasts: Contrasts, h: float, y: np.ndarray, leaders: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Each model's residual is its logistic score."""
        from ecap_dask.inference.rss_gains import with_residual
        from ecap_dask.model.columns import pad_rows
        from ecap_dask.model.laplace.ranking import efficient_residuals

        return [
            with_residual(
                y,
                np.linalg.lstsq(leader.T, y)[0] @ leader,
                contrasts.project(efficient_residuals(likelihood, pad_rows(leader))[: len(y)]),
            )
            for leader in leaders
        ]

    def signal_factors(
        self, joint: Joint, space: WorkingSet, beside: Beside
    ) -> tuple[np.ndarray, np.ndarray]:
        """Least squares ranks the features. The best are scored exactly, and the rest stay below them."""
        logs, z = super().signal_factors(joint, space, beside)
        best = np.setdiff1d(np.union1d(beside.members, np.argsort(-logs)[:_EXACT]), beside.context)
        models = np.column_stack([np.tile(beside.context, (len(best) + 1, 1)), np.append(best, -1)])
        exact = np.logaddexp.reduce(joint.terms(models).log_joint[:, 0], axis=1)
        exact = np.maximum(exact[:-1] - exact[-1], logs.min())
        logs = np.minimum(logs, np.median(exact))
        logs[best] = exact
        return logs, z

    def single_features(self, response: Response) -> Any:
        from functools import partial

        from ecap_dask.model.laplace.single import associations

        return partial(associations, response.null_model)

    def linearised(self, statistics: Any, leading: np.ndarray, threshold: float) -> Any:
        from ecap_dask.families.binary.mixed import linearise

        return linearise(statistics, leading, threshold, MixedBinaryFamily())

    def fitted_notices(self, dataset: Dataset, fitted: np.ndarray) -> list[str]:
        if not fitted[dataset.y == 1].min() > 0.5 > fitted[dataset.y != 1].max():
            return []
        return [
            "The fit separates the classes completely. The data then put no upper limit on the log odds "
            "ratios, and their size comes from the prior."
        ]

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        return y == 1

    def split_scores(self, observed: np.ndarray, predicted: np.ndarray, base: float) -> dict[str, float]:
        return {
            "log_loss": log_loss(observed, predicted),
            "base_log_loss": log_loss(observed, base),
            "auc": auc(observed, predicted),
        }

    def pooled_scores(self, splits: pd.DataFrame, predictions: pd.DataFrame) -> dict[str, float]:
        means = {
            name: float(np.average(splits[own], weights=splits["n_test"])) for name, own in _POOLED.items()
        }
        return means | {"auc": auc(*predictions[["observed", "predicted"]].to_numpy().T), "base_auc": 0.5}

    def label_predictions(self, table: pd.DataFrame, response: str, classes: Classes | None) -> list[str]:
        assert classes is not None
        table["class"] = np.where(table["prediction"] > 0.5, classes.case, classes.control)
        return [f"Predictions are the probability that {response} is {quoted(classes.case)}."]

    def coefficients_are(self, settings: Settings, classes: Classes | None) -> str:
        return f"Log odds ratios are those of {_case(classes)}, per unit of the feature"

    def methods(self, classes: Classes | None) -> list[str]:
        return [
            f"The cases were the samples labelled {_case(classes)}. Marginal likelihoods came from "
            "Laplace's approximation, under a normal prior on the coefficients with a bounded scale."
        ]


class MixedBinaryFamily(BinaryFamily):
    """Under a background; see mixed.py."""

    def notices(self, dataset: Dataset, settings: Settings) -> list[str]:
        notice = (
            "The classes have a background, so the fit is of the logistic model's working response. Its odds "
            "ratios are averages over the population."
        )
        return [*super().notices(dataset, settings), notice]

    def likelihood(self, settings: Settings, response: Response, noise: Noise | None) -> Any:
        return GAUSSIAN.likelihood(settings, response, Noise(0.0, None))

    def average(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> Average:
        from ecap_dask.families.binary.mixed import on_log_odds, unflattened

        joint = unflattened(joint, GAUSSIAN.effects(joint, thinned, only))
        return on_log_odds(GAUSSIAN.average(joint, thinned, only), joint.space.response)

    def effects(self, joint: Joint, thinned: Thinned, only: np.ndarray | None) -> np.ndarray:
        from ecap_dask.families.binary.mixed import unflattened

        return GAUSSIAN.effects(unflattened(joint, GAUSSIAN.effects(joint, thinned, only)), thinned, only)

    def signal_factors(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        return GAUSSIAN.signal_factors(*arguments)

    def single_features(self, response: Response) -> Any:
        return None

    def working_responses(self, *arguments: Any) -> list[np.ndarray]:
        return GAUSSIAN.working_responses(*arguments)


def _case(classes: Classes | None) -> str:
    return quoted(classes.case if classes else "1")


FAMILY = BinaryFamily()
