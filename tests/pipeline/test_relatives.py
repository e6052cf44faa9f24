"""The background beyond the exact decomposition, in windows and for two classes; and the heritability."""

import shutil
import subprocess
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

from ecap_dask import ECAPClassifier, ECAPRegressor, cross_validate, load_result, scan
from ecap_dask.data.dataset import from_arrays
from ecap_dask.execution.runner import Runner
from ecap_dask.pipeline.background import choice, low_rank, relatedness
from ecap_dask.pipeline.prepare import first_pass, prepare
from ecap_dask.runs.checkpoints import Checkpoints
from ecap_dask.settings import Settings
from tests.support.relatives import polygenic, sibships

SMALL = "8MB"  # holds the columns of 500 samples, and not their kinship's decomposition
pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Models at the size cap")


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    X, family = sibships(rng, 25, 20, 600)
    return X, polygenic(rng, X, 0.5) + 0.9 * X[:, 7], family


@pytest.fixture(scope="module")
def fits(cohort):
    return [
        ECAPRegressor(memory=memory, n_chains=8, random_state=0).fit(*cohort[:2]) for memory in ("1GB", SMALL)
    ]


def kinship_of(X):
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    return Z @ Z.T / X.shape[1]


def test_the_limits_of_the_exact_decomposition():
    assert choice.is_exact(4000, 10**9) and not choice.is_exact(4001, 10**12)
    assert choice.is_exact(500, 16_000_000) and not choice.is_exact(500, 15_999_999)


def test_the_low_rank_fit_agrees_with_the_exact_one(cohort, fits, tmp_path):
    exact, rough = (fit.result_ for fit in fits)
    assert any("kinship is approximated" in notice for notice in rough.notices) and not rough.warnings
    assert (
        [list(found.features) for found in rough.credible_sets]
        == [[7]]
        == [list(s) for s in fits[0].credible_sets_]
    )
    assert rough.heritability == pytest.approx(exact.heritability, abs=0.05)
    assert np.corrcoef(*(fit.predict(cohort[0]) for fit in fits))[0, 1] > 0.99
    np.testing.assert_allclose(fits[1].predict(cohort[0]), rough.samples["fitted"], atol=0.15)
    rough.save(tmp_path / "out")
    assert load_result(tmp_path / "out").heritability == rough.heritability


@pytest.mark.parametrize("weighted", [False, True])
def test_products_with_the_response_are_exact_and_a_rerun_reads_its_checkpoints(cohort, weighted, tmp_path):
    X, rng = cohort[0], np.random.default_rng(1)
    covariates, weights = rng.normal(size=(500, 2)), rng.uniform(0.5, 2, 500) if weighted else np.ones(500)
    y, settings = rng.normal(size=500), Settings(background=0.6, memory=SMALL, seed=0)
    dataset = from_arrays(X, y, covariates, weights=weights if weighted else None)
    runners = [Runner(checkpoints=Checkpoints(tmp_path)) for _ in range(2)]
    (statistics,) = first_pass([dataset], settings, Runner())
    contrasts, _ = (choice.find_background(statistics, settings, runner).contrasts for runner in runners)
    assert runners[0].computed["Kinship"] > 0 == runners[1].computed["Kinship"]
    free = np.linalg.svd(np.column_stack([np.ones(500), covariates]))[0][:, 3:]
    Z = free.T @ X
    Z /= np.linalg.norm(Z, axis=0)
    V = 0.6 * Z @ Z.T * 497 / 600 + 0.4 * (free.T / (weights * np.mean(1 / weights))) @ free
    whitened = contrasts.apply((free @ Z).T) / np.sqrt(contrasts.variances(0.6))
    solved = np.linalg.solve(V, np.column_stack([free.T @ statistics.response.unit, Z]))
    products = whitened @ (contrasts.response / np.sqrt(contrasts.variances(0.6)))
    np.testing.assert_allclose(products, Z.T @ solved[:, 0], atol=0.002)  # 0.05 in z
    assert np.std(np.sqrt((whitened**2).sum(axis=1) / (Z * solved[:, 1:]).sum(axis=0))) < low_rank.WORST_ERROR
    vector = rng.normal(size=497)
    np.testing.assert_allclose(contrasts.rotate(contrasts.rotate_back(vector)), vector, atol=1e-3)


def test_a_rough_whitening_is_the_first_warning(cohort, monkeypatch):
    monkeypatch.setattr(low_rank, "WORST_ERROR", 0.0)
    with pytest.warns(UserWarning) as caught:
        ECAPRegressor(memory=SMALL, n_chains=1, random_state=0).fit(*cohort[:2])
    assert "only roughly allowed for" in str(caught[0].message)


@pytest.mark.slow
def test_a_sparse_kinship_stays_sparse_in_a_fit_and_in_cross_validation():
    rng = np.random.default_rng(2)
    X, family = sibships(rng, 600, 10, 120)
    y = rng.normal(size=600)[family] + rng.normal(size=6000) + 0.4 * X[:, 3]
    kinship = sparse.block_diag([np.ones((10, 10))] * 600, "csr")
    tracemalloc.start()
    fit = ECAPRegressor(n_chains=4, random_state=0).fit(X, y, kinship=kinship)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        peak < 4 * 6000**2 and list(fit.selected_) == [3] and fit.background_ == pytest.approx(0.5, abs=0.06)
    )
    assert cross_validate(X, y, kinship=kinship, folds=2, n_chains=2, random_state=0).error < 1.5  # of 2.1


def test_heritability_is_that_of_plain_reml():
    rng = np.random.default_rng(3)
    X, _ = sibships(rng, 30, 8, 2000)
    y, free = polygenic(rng, X, 0.5), np.linalg.svd(np.ones((240, 1)))[0][:, 1:]
    K, r = free.T @ kinship_of(X) @ free * 239 / 240, free.T @ y

    def deviance(h):
        V = h * K + (1 - h) * np.eye(239)
        return np.linalg.slogdet(V)[1] + 239 * np.log(r @ np.linalg.solve(V, r))

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.99), method="bounded")
    found = ECAPRegressor(n_chains=4, random_state=0).fit(X, y).result_.heritability
    assert found["estimate"] == pytest.approx(best.x, abs=0.005)
    assert [deviance(found[end]) - best.fun for end in ("lower", "upper")] == pytest.approx(
        [3.84] * 2, abs=0.3
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gemma"), reason="GEMMA is not installed")
def test_heritability_and_mixed_model_tests_agree_with_gemma(tmp_path):
    rng = np.random.default_rng(4)
    X, _ = sibships(rng, 40, 10, 3000)
    y = polygenic(rng, X, 0.4)
    pd.DataFrame(X.T).assign(a="A", b="C").set_index(["a", "b"], append=True).to_csv(
        tmp_path / "g", header=False
    )
    np.savetxt(tmp_path / "y", y)
    np.savetxt(tmp_path / "k", kinship_of(X))
    command = ["gemma", "-g", "g", "-p", "y", "-k", "k", "-lmm", "1", "-o", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    log = (tmp_path / "output/out.log.txt").read_text()
    ours = ECAPRegressor(n_chains=4, random_state=0).fit(X, y).result_
    pve = float(log.partition("pve estimate in the null model =")[2].split()[0])
    assert ours.heritability["estimate"] == pytest.approx(pve, abs=0.01)
    # GEMMA estimates the share again beside each variant, unless it is held to the null model's.
    vg, ve = (float(log.partition(f" {v} estimate in the null model =")[2].split()[0]) for v in ("vg", "ve"))
    held = ["-lmin", str(0.9999 * vg / ve), "-lmax", str(1.0001 * vg / ve)]
    subprocess.run([*command, *held], cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(tmp_path / "output/out.assoc.txt", sep="\t")
    np.testing.assert_allclose(ours.features["marginal_coef"], theirs["beta"], atol=0.002)
    np.testing.assert_allclose(
        ours.features["minus_log10_p"], -np.log10(theirs["p_wald"]), rtol=0.02, atol=0.02
    )


def test_switching_the_background_off_warns_first_among_relatives_and_only_there(cohort):
    with pytest.warns(UserWarning) as caught:
        ECAPRegressor(background="none", n_chains=1, max_size=2, random_state=0).fit(*cohort[:2])
    assert "related or structured" in str(caught[0].message)
    rng = np.random.default_rng(5)
    for frequency in (0.3, 0.004):
        X = rng.binomial(2, frequency, (500, 600))
        with warnings.catch_warnings(action="ignore"):
            fit = ECAPRegressor(background="none", n_chains=2, random_state=0).fit(X, rng.normal(size=500))
        assert not any("related" in warning for warning in fit.result_.warnings)


def test_two_classes_that_run_in_families_select_nothing_and_a_marker_is_still_found(cohort, tmp_path):
    X, _, family = cohort
    rng = np.random.default_rng(6)
    liability = 1.5 * rng.normal(size=25)[family] + rng.logistic(size=500)
    for kinship in (None, (family[:, None] == family).astype(float)):
        null = ECAPClassifier(n_chains=8, random_state=0).fit(X, liability > 0, kinship=kinship)
        assert len(null.selected_) == 0
        # X shows that siblings are more alike than their genes make them. The given kinship is the families.
        assert (null.result_.groups["share"] if kinship is None else null.result_.background) > 0.1
    labels = liability + 2 * (X[:, 7] - X[:, 7].mean()) > 0
    fit = ECAPClassifier(n_chains=8, random_state=0).fit(X, labels)
    assert list(fit.selected_) == [7] and 1 < fit.coef_[7] < 2.5
    fit.result_.save(tmp_path / "out")
    table = load_result(tmp_path / "out").predict(X)
    np.testing.assert_allclose(table["prediction"], fit.predict_proba(X)[:, 1])
    assert table.eval("0 < lower < prediction < upper < 1").all()


def test_a_rare_class_under_a_background_keeps_its_share_and_its_odds_ratio():
    rng = np.random.default_rng(8)
    (X, family), rare = sibships(rng, 50, 20, 200), rng.random(1000) < 0.03
    labels = rng.logistic(size=1000) < 1.2 * rng.normal(size=50)[family] + 3 * rare - 3.5
    X = np.column_stack([rare, X])
    fit = ECAPClassifier(n_chains=2, background=0.1, random_state=0).fit(X, labels)
    assert fit.predict_proba(X)[:, 1].mean() == pytest.approx(labels.mean(), rel=0.02)
    odds = [labels[own].mean() / (1 - labels[own].mean()) for own in (rare, ~rare)]
    assert fit.result_.features["marginal_coef"][0] == pytest.approx(np.log(odds[0] / odds[1]), rel=0.3)


CODINGS = {
    "centred": lambda X: X - 1.0,
    "scaled": lambda X: (X - X.mean(axis=0)) / X.std(axis=0),
    "tetraploid": lambda X: 2.0 * X,
    "partly imputed": lambda X: np.where(abs(np.arange(600) - 310) < 30, 0.4 * X + 0.4, X),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_relatives_are_seen_however_the_genotypes_are_coded(cohort, coding):
    X, y = CODINGS[coding](cohort[0]), cohort[1]
    quick = {"max_size": 1, "n_chains": 2, "random_state": 0}
    variants = pd.DataFrame({"chromosome": 1 + np.arange(600) // 100, "position": 1 + np.arange(600) % 100})
    places = {"variant_positions": variants.rename(index="x{}".format), "window": 30}
    places["positions"] = pd.DataFrame({"chromosome": [1], "position": 40}, ["t"])
    found = scan(X, pd.DataFrame({"t": y}), **places, **quick)
    assert any("other chromosomes" in notice for notice in found.notices)
    with pytest.warns(UserWarning, match="related or structured"):
        result = ECAPRegressor(background="none", **quick).fit(X, y).result_
    assert ("frequency" in result.features) == (coding == "partly imputed")


@pytest.mark.parametrize(("noise", "decimals", "warns"), [(0, 9, True), (0.1, 9, False), (1, 2, False)])
def test_samples_entered_twice_get_a_warning_and_clones_do_not(noise, decimals, warns):
    rng = np.random.default_rng(9)
    X, y = rng.binomial(2, 0.3, (200, 80)), rng.normal(size=200)
    X[-20:], y[-20:] = X[:20], y[:20] + noise * rng.normal(size=20)
    with warnings.catch_warnings(action="ignore"):
        result = ECAPRegressor(max_size=1, n_chains=2, random_state=0).fit(X, y.round(decimals)).result_
    assert any(text.startswith("20 samples may have been entered twice") for text in result.warnings) == warns
    assert any("entered twice" in text for text in result.warnings) == warns


def test_a_fragile_claim_is_no_part_of_the_heritability():
    rng = np.random.default_rng(10)
    X, y = rng.binomial(2, 0.3, (400, 600)), rng.normal(size=400)
    X[:, 0], y[0] = np.arange(400) == 0, 15
    with pytest.warns(UserWarning, match="Fragile"):
        result = ECAPRegressor(errors="normal", n_chains=4, random_state=0).fit(X, y).result_
    prepared = prepare(from_arrays(X, y), Settings(seed=0, errors="normal"), Runner())
    without = prepared.background.mixed(prepared.statistics.response, np.zeros((0, 400))).heritability()
    assert result.heritability == pytest.approx(without) and any("sway" in text for text in result.notices)


@pytest.mark.parametrize(("p", "warns"), [(45, True), (25, False)])
def test_relatives_are_seen_in_a_few_dozen_variants(cohort, p, warns):
    with warnings.catch_warnings(action="ignore"):
        result = (
            ECAPRegressor(max_size=1, n_chains=2, random_state=0).fit(cohort[0][:, :p], cohort[1]).result_
        )
    assert any("related" in text for text in result.warnings) == warns


def linked(rng, n, p, switch):
    """Genotypes from two haplotypes, whose allele is drawn afresh at each variant with this chance."""
    last = np.maximum.accumulate(np.arange(p) * (rng.random((2, n, p)) < switch), axis=2)
    return np.take_along_axis(rng.random((2, n, p)) < 0.3, last, axis=2).sum(axis=0)


@pytest.mark.parametrize(("switch", "expected"), [(0.01, True), (0.2, False), (1.0, False)])
def test_one_locus_is_told_from_a_genome_without_positions(switch, expected):
    matrix = from_arrays(linked(np.random.default_rng(0), 400, 600, switch), np.arange(400.0)).matrix
    assert relatedness.is_one_locus(matrix, np.arange(400), np.zeros((0, 400)), np.arange(600)) == expected


@pytest.mark.slow
def test_a_locus_own_effects_on_two_classes_seldom_pass_for_relatedness(monkeypatch):
    def backgrounds():
        rng, settings = np.random.default_rng(1), Settings(seed=0, family="binary")
        X = linked(rng, 500, 300, 0.02)
        for _ in range(20):
            odds = (X[:, rng.choice(300, 3, replace=False)] - 0.6) @ [1.2, -1.2, 1.2] - 2.8
            dataset = from_arrays(X, 1.0 * (rng.logistic(size=500) < odds))
            (statistics,) = first_pass([dataset], settings, Runner())
            yield choice.Backgrounds().of(statistics, settings, Runner())[1].h_grid.any()

    count = sum(backgrounds())
    monkeypatch.setattr(choice, "_IN_A_LOCUS", 0.0)
    assert count <= 2 and count < sum(backgrounds())


def test_a_rare_variant_in_a_rare_class_is_no_finding_under_a_background(cohort):
    X, _, family = cohort
    labels = (family < 2) & (np.arange(500) % 3 > 0) | (np.arange(500) % 167 == 100)
    lone = np.isin(np.arange(500), [100, 267])  # two carriers, both cases
    result = ECAPClassifier(n_chains=8, random_state=0).fit(np.column_stack([X, lone]), labels).result_
    assert result.background > 0 and result.features["pip"].iloc[-1] < 0.5


@pytest.mark.slow
def test_windows_get_a_background_from_the_other_chromosomes(cohort):
    X, _, family = cohort
    rng = np.random.default_rng(7)
    traits = pd.DataFrame(1.2 * rng.normal(size=(25, 8))[family] + rng.normal(size=(500, 8))).add_prefix("t")
    traits["t0"] += X[:, 20]
    variants = pd.DataFrame({"chromosome": 1 + np.arange(600) // 100, "position": 1 + np.arange(600) % 100})
    places = {"variant_positions": variants.rename(index="x{}".format), "window": 30}
    places["positions"] = pd.DataFrame({"chromosome": 1 + np.arange(8) // 4, "position": 40}, traits.columns)
    found = scan(X, traits, **places, n_chains=4, random_state=0)
    assert found.traits["sets"].tolist() == [1] + [0] * 7 and not found.warnings
    assert any("other chromosomes" in notice for notice in found.notices)
    off = scan(X, traits[["t1"]], **places, background="none", max_size=2, n_chains=2, random_state=0)
    assert "related or structured" in off.warnings[0]
    places["variant_positions"]["chromosome"], places["variant_positions"]["position"] = 1, np.arange(1, 601)
    short = scan(X, traits[["t1"]], **places, max_size=2, n_chains=2, random_state=0)
    assert "too few variants far from the window" in short.warnings[0]
