"""From the blocks' posteriors to one ``Result``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.execution.tasks import Arrays
from ecap_dask.messages import Notice, counted
from ecap_dask.model import p_values
from ecap_dask.model.prior import log_sum_exp
from ecap_dask.pipeline.background.choice import relatives_warning
from ecap_dask.pipeline.background.groups import described_groups
from ecap_dask.pipeline.blocks.posterior import EFFECTS, Searched
from ecap_dask.pipeline.blocks.predictors import Predicting
from ecap_dask.pipeline.blocks.sweeps import Genome
from ecap_dask.pipeline.enrichment import FEW_SIGNALS
from ecap_dask.pipeline.present import of_samples
from ecap_dask.pipeline.presets import resolve, resolved
from ecap_dask.pipeline.remarks import remarks_about
from ecap_dask.pipeline.stages.lambda_curve import curve_of
from ecap_dask.pipeline.stages.leading import read_standardised
from ecap_dask.pipeline.tables import completed_features, spread, versions, with_annotations
from ecap_dask.results.fields import CredibleSet, Diagnostics, FragileClaim, Signals
from ecap_dask.results.result import Result

_LEADING, _PLOTTED = 40, 6


class Joined:
    """The blocks' arrays, joined by column of X."""

    def __init__(self, genome: Genome, found: list[Arrays]) -> None:
        self.found, self.p = found, genome.markers.matrix.shape[1]
        self.columns = [genome.markers.part.columns[places].astype(np.int64) for places in genome.blocks]
        self.searches = pd.DataFrame([own["searched"] for own in found], columns=list(Searched._fields))
        self.pips = self.joined("pip")
        self.effects = dict(zip(EFFECTS, self.joined("effects", len(EFFECTS), np.nan), strict=True))
        self.sets: list[CredibleSet] = []
        self.signals: list[tuple[np.ndarray, np.ndarray]] = []
        for columns, own in zip(self.columns, found, strict=True):
            order = np.argsort(-own["pip"], kind="stable")
            for number, (chance, purity) in enumerate(own.get("sets", np.zeros(0)).tolist()):
                self.sets.append(CredibleSet(columns[order[own["set"][order] == number]], chance, purity))
                self.signals.append((columns, own["signals"][:, number]))
        # The strongest signal is set A.
        order = np.argsort([-log_sum_exp(own[0].astype(float)) for _, own in self.signals], kind="stable")
        self.sets, self.signals = [self.sets[i] for i in order], [self.signals[i] for i in order]
        self.set_of = np.full(self.p, -1)
        for number, each in enumerate(self.sets):
            self.set_of[each.features] = number

    def joined(self, name: str, rows: int = 0, elsewhere: Any = 0.0) -> np.ndarray:
        out = np.full((rows, self.p) if rows else self.p, elsewhere)
        for columns, own in zip(self.columns, self.found, strict=True):
            if name in own and own[name].size:
                out[..., columns] = own[name]
        return out

    def padded_signals(self) -> Signals:
        width = max((len(columns) for columns, _ in self.signals), default=0)
        places, values = (
            np.full((len(self.sets), width), -1, np.int32),
            np.zeros((3, len(self.sets), width), np.float32),
        )
        for number, (columns, own) in enumerate(self.signals):
            places[number, : len(columns)], values[:, number, : len(columns)] = columns, own
        return Signals(places, *values)


def present_blocks(genome: Genome, blocks: Joined, predicted: Predicting, tests: bool) -> Result:
    settings, working = genome.settings, genome.working
    statistics, usable = (
        working.errors.observed if working.learnt else working.statistics,
        genome.markers.part.columns,
    )
    table = _features(genome, blocks, predicted, tests)
    fragile = _fragile(genome, blocks)
    table["fragile"][[index for claim in fragile for index in claim.indices]] = True
    features = with_annotations(table, statistics.dataset.matrix.annotations)
    leading = np.lexsort((np.where(blocks.set_of < 0, blocks.p, blocks.set_of), -blocks.pips.round(2)))[
        :_LEADING
    ]
    leading = leading[blocks.pips[leading] > 0]
    values = read_standardised(statistics, np.sort(leading))[np.argsort(np.argsort(leading))]
    plotted = np.array([own.features[0] for own in blocks.sets[:_PLOTTED]] or leading[:3], np.int64)
    remarks = remarks_about(
        working.errors, settings, fragile, _notices(genome, blocks), _warnings(genome, blocks)
    )
    is_genetic = statistics.dataset.kinship is not None or statistics.has_genotypes
    heritability = predicted.heritability if tests and is_genetic and statistics.family.has_noise else None
    return Result(
        features=features,
        annotations=list(features.columns[len(table) :]),
        credible_sets=blocks.sets,
        signals=blocks.padded_signals(),
        lead=int(plotted[0]) if len(plotted) else int(usable[0]),
        leading=leading,
        leading_correlation=np.clip(values @ values.T, -1, 1),
        leading_half_pips=np.where(
            np.isnan(halves := blocks.joined("halves", 2, np.nan)[:, leading]), blocks.pips[leading], halves
        ),
        background=predicted.h,
        phi=0.0,
        n_candidates=len(usable),
        settings=settings,
        resolved=resolved(settings, len(usable)) | {"size_prior": "learnt", "g_prior": _g_prior(genome)},
        versions=dict(versions()),
        groups=described_groups(working.background, statistics.dataset),
        errors=working.errors.described,
        **_of_search(genome, blocks),
        **of_samples(
            statistics,
            settings,
            table,
            predicted.predictors,
            predicted.residuals,
            predicted.variances,
            heritability,
            remarks,
            plotted,
        ),
    )


def _features(genome: Genome, blocks: Joined, predicted: Predicting, tests: bool) -> dict[str, Any]:
    statistics, p, usable = genome.working.observed, blocks.p, genome.markers.part.columns
    per_unit = predicted.unit / np.where(statistics.norms > 0, statistics.norms, np.inf)
    effects = {
        name: (np.nan_to_num(own) if name.endswith("average") else own) * per_unit
        for name, own in blocks.effects.items()
    }
    table = {"feature": statistics.dataset.matrix.feature_names, "pip": blocks.pips}
    table |= {"selected": blocks.joined("selected", elsewhere=False), "coef": effects["coef_average"]}
    table |= {name: effects[name] for name in EFFECTS[:6]} | {"credible_set": blocks.set_of}
    table |= {"pip_mc_error": blocks.joined("errors"), **{name: effects[name] for name in EFFECTS[6:]}}
    table["lead_r2"] = (
        spread(p, blocks.signals[0][0], blocks.signals[0][1][2].astype(float), np.nan)
        if blocks.sets
        else np.full(p, np.nan)
    )
    if (weights := genome.weights.values) is not None:
        unweighted = blocks.joined("unweighted", elsewhere=np.nan)
        table["prior_weight"] = spread(p, usable, weights.astype(float))
        table["pip_unweighted"] = np.where(np.isnan(unweighted), blocks.pips, unweighted)
    table["fragile"], tested = np.zeros(p, bool), {}
    if tests:
        z, errors = blocks.joined("alone", 2, np.nan)
        tested = {"marginal_coef": z * errors * per_unit, "marginal_se": errors * per_unit}
        tested |= p_values.as_columns(spread(p, usable, p_values.of_z(z[usable]), np.nan))
    table = completed_features(
        statistics, table, predicted.predictors[genome.settings.prediction], genome.settings, tested
    )
    numbers = np.repeat(np.arange(len(blocks.columns)), [*map(len, blocks.columns)])
    return table | {"block": spread(p, np.concatenate(blocks.columns), numbers, -1)}


def _g_prior(genome: Genome) -> list[float] | None:
    return (
        None
        if genome.settings.g is not None
        else [float(f"{each:.3g}") for each in np.exp(genome.prior.g.log_weights)]
    )


def _of_search(genome: Genome, blocks: Joined) -> dict[str, Any]:
    """Where blocks differ, a diagnostic is that of the worst."""
    every, settings = blocks.searches, genome.settings
    searched, log_total = every[every["is_searched"] > 0], float(every["log_total"].sum())
    worst = (searched["chains_finding_best"] / searched["n_chains"]).idxmin() if len(searched) else None
    most, sums = searched.max().fillna(0), every.sum()
    diagnostics = Diagnostics(
        n_chains=0 if worst is None else int(every["n_chains"][worst]),
        chains_finding_best=0 if worst is None else int(every["chains_finding_best"][worst]),
        half_difference=float(most["half_difference"]),
        **{name: int(sums[name]) for name in ("models_scored", "models_kept", "markov_steps")},  # type: ignore[arg-type]
        max_size=int(most["max_size"]),
        probability_at_max_size=float(most["probability_at_max_size"]),
        working_set=max(map(len, blocks.columns)),
        passes=genome.sweeps + 1,
        out_of_core=False,
        monte_carlo_error=float(most["monte_carlo_error"]),
        outside_record=float(most["outside_record"]),
        r_hat=float(searched["r_hat"].max()),
    )
    pairs = [
        (columns, own) for columns, own in zip(blocks.columns, blocks.found, strict=True) if "best" in own
    ]
    best, score = (
        np.sort(np.concatenate([np.zeros(0, np.int64), *(columns[own["best"]] for columns, own in pairs)])),
        sums["best_score"],
    )
    model = {"probability": np.exp(score - log_total), "log_posterior": score, "size": len(best)}
    curve = None
    if settings.lam is None:
        lams = np.linspace(*resolve(settings).lambda_grid)
        curve = curve_of(lams, sum((own["log_lams"] for _, own in pairs), 0 * lams), float(len(pairs)), 0.0)
    means, chance = searched[["lam", "eta"]].mean().fillna(0.0), -np.expm1(-max(log_total, 1e-300))
    return {
        "diagnostics": diagnostics,
        "chain_best": score + (np.zeros(0) if worst is None else blocks.found[int(worst)]["chain_best"]),
        "map_model": best,
        "models": pd.DataFrame([model | {"features": tuple(best.tolist())}]),
        "lam": float(means["lam"]) if settings.lam is None else settings.lam,
        "lambda_curve": curve,
        "eta": float(means["eta"]) if settings.eta == "auto" else settings.eta,
        "probability_of_any_effect": float(chance),
        "log_bayes_factor": float(
            np.log(chance) + log_total - genome.prior.signals - np.log(-np.expm1(-genome.prior.signals))
        ),
        "blocks": {
            "count": len(every),
            "searched": len(searched),
            "sweeps": genome.sweeps,
            "expected_signals": genome.prior.signals,
            "enrichment": genome.enrichment,
        },
    }


def _fragile(genome: Genome, blocks: Joined) -> list[FragileClaim]:
    dataset, claims = genome.working.observed.dataset, []
    for columns, own in zip(blocks.columns, blocks.found, strict=True):
        for first, evidence, without, *samples in own.get("fragile", np.zeros(0)).tolist():
            number = int(blocks.set_of[column := columns[int(first)]])
            members = blocks.sets[number].features if number >= 0 else np.array([column])
            ids = dataset.sample_ids[[int(each) for each in samples if each >= 0]].tolist()
            names = dataset.matrix.names_of(members).tolist()
            claims.append(
                FragileClaim(names, members.tolist(), number if number >= 0 else None, ids, evidence, without)
            )
    return claims


def _notices(genome: Genome, blocks: Joined) -> list[str]:
    why = (
        "One model cannot hold so many signals, so the"
        if genome.settings.blocks == "auto" and not genome.enrichment
        else "The"
    )
    text = (
        f"{why} features were fitted in {counted(len(blocks.columns), 'block')} with little correlation "
        f"between them. Their shared prior was learnt, and expects {genome.prior.signals:,.3g} signals."
    )
    return [*genome.notices, Notice("blocks", text)]


def _warnings(genome: Genome, blocks: Joined) -> list[str]:
    warnings, statistics = list[str](), genome.working.observed
    if genome.solver.kinship is None and statistics.dataset.kinship is None:
        warnings += relatives_warning(statistics, 0.0)
    if genome.are_linked or (not genome.is_settled and genome.change > 0.05):
        warnings.append(
            "The blocks still share some signals, so a credible set may lack proxies that lie in another "
            "block. Give the variants' positions, or put the columns in the genome's order."
        )
    if doubtful := np.flatnonzero(blocks.searches["is_doubtful"]).tolist():
        text = (
            f"More chains are needed in {counted(len(doubtful), 'block')}, such as block {doubtful[0]}: "
            "there another seed can change a probability by 0.1 or more. Run again with 512 chains "
            "(--chains, or n_chains)."
        )
        warnings.append(Notice("more-chains", text))
    if genome.enrichment and (count := genome.enrichment[0]["signals"]) < FEW_SIGNALS:
        warnings.append(
            f"Only {counted(count, 'signal')} could be found, too few to learn much of the annotations."
        )
    return warnings
