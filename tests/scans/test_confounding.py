"""Null traits that a scan could take for findings: relatives in a subset, and errors of unequal size."""

import numpy as np
import pandas as pd
import pytest

from ecap_dask import load_scan, scan
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.background.choice import Backgrounds
from ecap_dask.pipeline.prepare import first_pass, prepare, prepare_from
from ecap_dask.scans import fdr, permutations
from ecap_dask.scans.options import Region, ScanOptions
from ecap_dask.scans.surroundings import Surroundings
from ecap_dask.scans.windows import narrowed
from ecap_dask.settings import Settings
from tests.scans.conftest import tables
from tests.support.commands import ecap
from tests.support.relatives import sibships

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"max_size": 1, "n_chains": 1, "lam": 0.0, "random_state": 0}


@pytest.fixture(scope="module")
def cohort():
    """1,500 people, of whom the first 60 are in six sibships. Only these have the trait 'sibs'."""
    rng, ids = np.random.default_rng(0), pd.Index([f"s{i}" for i in range(1500)], name="id")
    sibs, family = sibships(rng, 6, 10, 400)
    X = pd.DataFrame(np.vstack([sibs, rng.binomial(2, sibs.mean(axis=0) / 2, (1440, 400))]), ids)
    traits = pd.DataFrame(rng.normal(size=(1500, 4)), ids, ["all", "sibs", "strangers", "gappy"])
    traits.iloc[:60, 1] += 2 * rng.normal(size=6)[family]
    traits.iloc[60:, 1] = traits.iloc[:1400, 2] = traits.iloc[::50, 3] = np.nan
    variants = pd.DataFrame({"chromosome": 1 + np.arange(400) // 20, "position": 1 + np.arange(400) % 20})
    places = {"variant_positions": variants.rename(index="v{}".format)}
    places["positions"] = pd.DataFrame({"chromosome": 1, "position": 10}, traits.columns)
    return X.add_prefix("v"), traits, places


def test_a_trait_measured_only_in_relatives_gets_a_background_and_a_few_gaps_get_no_test(cohort, monkeypatch):
    (X, traits, places), tested, test = cohort, [], Surroundings._are_related
    monkeypatch.setattr(Surroundings, "_are_related", lambda s, d: tested.append(len(d.rows)) or test(s, d))
    found = scan(X, traits, window=10, **places, **BRIEF)
    assert tested == [1500, 60, 100]
    (notice,) = (notice for notice in found.notices if "other chromosomes" in notice)
    assert "1 trait" in notice and "'sibs'" in notice
    for trait, samples in [("sibs", slice(60)), ("all", slice(None))]:
        alone = scan(X[samples], traits[[trait]][samples], window=10, **places, **BRIEF)
        pd.testing.assert_frame_equal(alone.probabilities(trait), found.probabilities(trait))
    off = scan(X, traits, window=10, background="none", **places, **BRIEF)
    assert "related or structured" in off.warnings[0]
    assert off.traits["warnings"].str.contains("related", na=False).tolist() == [False, True, False, False]


@pytest.mark.parametrize(("kept", "tests"), [(1200, 1), (1199, 2)])
def test_a_trait_is_tested_once_it_lacks_over_a_fifth_of_the_samples(cohort, monkeypatch, kept, tests):
    (X, traits, places), tested = cohort, []
    monkeypatch.setattr(Surroundings, "_are_related", lambda *_: bool(tested.append(1)))
    own = traits.assign(gappy=traits["all"][:kept], sibs=-traits["all"][:kept], strangers=traits["all"])
    scan(X, own, window=10, **places, **BRIEF)
    assert len(tested) == tests


@pytest.mark.parametrize("order", [["all", "sibs"], ["sibs", "all"]])
def test_each_response_of_a_region_gets_its_own_verdict(cohort, order):
    X, traits, places = cohort
    whole = from_arrays(X, traits["all"])
    datasets = [whole.subset(traits[name].notna().to_numpy()) for name in order]
    options = ScanOptions(variant_positions=places["variant_positions"])
    datasets, settings = narrowed(datasets, Settings(), Region.parse("1:1-20"), options)
    assert settings.background == "auto"
    for name, dataset in zip(order, datasets, strict=True):
        is_told = any("other chromosomes" in notice for notice in dataset.notices)
        assert (dataset.elsewhere.matrix is not None) == is_told == (name == "sibs")


@pytest.mark.slow
def test_a_cluster_and_a_job_array_reach_the_same_verdicts(cohort, tmp_path, two_processes):
    X, traits, places = cohort
    for name, table in {"X": X, "y": traits, **places}.items():
        table.to_csv(tmp_path / f"{name}.csv", index_label="name" if name in places else "id")
    given = [tmp_path / "X.csv", "--y", tmp_path / "y.csv", "--positions", tmp_path / "positions.csv"]
    given += ["--variant-positions", tmp_path / "variant_positions.csv", "--window", 10]
    given += ["--seed", 0, "--chains", 1, "--max-size", 1, "--out"]
    ecap("scan", *given, tmp_path / "threads")
    ecap("scan", *given, tmp_path / "cluster", "--scheduler", two_processes.scheduler.address)
    ecap("batch", "plan", *given, tmp_path / "array", "--parts", 1)
    ecap("batch", "run", tmp_path / "array", "--part", 0)
    assert "1 of 1 taken from checkpoints" in ecap("batch", "merge", tmp_path / "array")
    for name in ("cluster", "array"):
        assert tables(tmp_path / name) == tables(tmp_path / "threads")
        assert "'sibs'" in load_scan(tmp_path / name).notices[-1]


def p_values(X, traits, family="gaussian", **given):
    backgrounds, found = Backgrounds(), []
    for seed, y in enumerate(traits):
        background = "auto" if "kinship" in given else "none"
        settings = Settings(seed=seed, max_size=1, lam=0.0, family=family, background=background)
        (statistics,) = first_pass([from_arrays(X, y, settings=settings, **given)], settings, Runner())
        prepared = prepare_from(statistics, settings, Runner(), backgrounds)
        h = prepared.background.null_share(prepared.statistics.response)
        ready = permutations.under_kinship(prepared, h, backgrounds)
        found.append(permutations.permutation_p_value(*ready))
    return np.array(found)


def design(kind, rng, count, effect):
    """Genotypes, traits, and what else is given. The effect is that of the first variant."""
    noise = rng.normal(size=(count, 300))
    if kind == "rare cases in families":
        X, family = sibships(rng, 15, 20, 100)
        latent = rng.normal(size=(count, 15))[:, family] + 1.5 * noise + 2 * effect * X[:, 0]
        kinship = (family[:, None] == family) + np.eye(300)
        cases = 1.0 * (latent > np.quantile(latent, 0.95, axis=1, keepdims=True))
        return X, cases, {"family": "binary", "kinship": kinship}
    other, frequencies = np.arange(300) >= 240, rng.beta(0.4, 1.5, (2, 100))
    frequencies[:, 0] = 0.4
    X = rng.binomial(2, frequencies[other * (kind != "weights") * 1])
    signal, covariates = effect * (X[:, 0] - 0.8), 1.0 * other[:, None]
    if kind == "weights":
        depth = np.exp(rng.normal(size=300))
        return X, signal + noise * np.sqrt(0.5 + 0.5 / depth / np.mean(1 / depth)), {"weights": depth}
    if kind == "variances":
        return X, signal + noise * np.where(other, 2, 1), {"covariates": covariates}
    return (
        X,
        1.0 * (signal + noise > np.where(other, 0.5, 1.65)),
        {"family": "binary", "covariates": covariates},
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["variances", "prevalences", "weights", "rare cases in families"])
def test_errors_of_unequal_size_leave_p_values_valid_and_effects_are_still_found(kind):
    X, traits, given = design(kind, np.random.default_rng(1), 100, 0.0)
    p = p_values(X, traits, **given)
    assert (p <= 0.05).sum() <= 11 and 0.4 < p.mean() < 0.72  # a uniform p-value fails once in 200 runs
    X, traits, given = design(kind, np.random.default_rng(2), 10, 1.5)
    assert np.median(p_values(X, traits, **given)) < 0.02


@pytest.mark.parametrize(("ratio", "least", "most"), [(1, 0, 3), (2, 20, 20)])
def test_only_errors_of_unequal_size_are_permuted_in_strata(ratio, least, most):
    rng, other, count = np.random.default_rng(3), np.arange(300) >= 200, 0
    dataset = from_arrays(rng.normal(size=(300, 5)), rng.normal(size=300), 1.0 * other[:, None])
    prepared = prepare(dataset, Settings(seed=0, max_size=1, lam=0.0), Runner())
    for errors in rng.normal(size=(20, 300)) * np.where(other, ratio, 1):
        labels = permutations.strata(errors, prepared.statistics, prepared.background)
        count += labels is not None and np.array_equal(labels != labels[0], other)
    assert least <= count <= most


@pytest.mark.parametrize("is_given", [False, True])
def test_two_classes_are_permuted_under_a_kinship_that_their_fit_left_out(is_given):
    rng = np.random.default_rng(4)
    family, settings = np.arange(200) // 10, Settings(seed=0, max_size=1, lam=0.0, family="binary")
    kinship = (family[:, None] == family) + np.eye(200) if is_given else None
    X, y = rng.binomial(2, 0.3, (200, 30)), np.arange(200) % 10 == 0
    prepared = prepare(from_arrays(X, y, kinship=kinship, settings=settings), settings, Runner())
    assert not prepared.background.has_kinship
    ready, _ = permutations.under_kinship(prepared, 0.0, Backgrounds())
    assert ready.background.has_kinship == is_given


def test_a_scan_in_which_hardly_a_trait_is_null_warns_of_confounding():
    assert fdr.warnings(0.19, 20) and not (fdr.warnings(0.2, 20) or fdr.warnings(0.19, 19))
    rng = np.random.default_rng(5)
    X = rng.normal(size=(60, 5))
    assert "Confounding" in scan(X, rng.normal(size=(60, 20)) + X[:, :1], **BRIEF).warnings[0]
