"""Exact LD is believed, a panel is trusted as far as it fits, and no signal is lost in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from ecap_dask import EcapError, ECAPRegressor, finemap
from ecap_dask.data.gwas.ld import open_ld
from ecap_dask.data.gwas.locus import make_locus
from ecap_dask.data.gwas.summary import open_statistics
from ecap_dask.fine_mapping.evidence import weigh
from ecap_dask.fine_mapping.factor import factor_of
from tests.fine_mapping.loci import described, holds, named, people, sets, statistics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, PANEL = people(10_000, 120, 0), people(400, 120, 2)
NOISE = np.random.default_rng(1).normal(size=len(X))
TWO = described(X, 0.6 * X[:, 30] + 0.25 * X[:, 90] + NOISE)


def weighed(table, **ld):
    locus = make_locus(open_statistics(table).everything(), open_ld(**ld), "the study")
    return weigh(locus, np.zeros(len(table), bool))


def unit(G):
    return (G - G.mean(axis=0)) / G.std(axis=0) / np.sqrt(len(G))


@pytest.mark.parametrize("distinct", [80, 400], ids=["low rank", "full rank"])
@pytest.mark.parametrize("is_t", [True, False])
def test_exact_ld_is_believed_beside_many_strong_signals(distinct, is_t):
    rng, n, G = np.random.default_rng(3), 200_000, unit(PANEL[:distinct])
    for count in (1, 5, 12, 30):
        effects = rng.uniform(10, 200, count) * rng.choice([-1, 1], count)
        y = G[:, rng.choice(120, count, replace=False)] @ effects + rng.normal(size=distinct)
        r = y @ G / np.sqrt(y @ y + n - distinct)
        z = r * np.sqrt((n - 2) / (1 - r * r) if is_t else n)
        found = weighed(pd.DataFrame({"z": z, "n": n}), ld=(G.T @ G).round(6), ld_samples="study")
        assert found.ld == "study" and not found.warnings
        np.testing.assert_allclose(found.linear_z / np.sqrt(n), r, atol=2e-4)


@pytest.mark.parametrize(("error", "ld"), [(0.0, "study"), (0.03, "panel")])
def test_near_copies_with_opposite_effects_overrule_the_ld_only_if_it_has_errors(error, ld):
    rng, G = np.random.default_rng(5), unit(PANEL[:80])
    G[:, 31] = unit(G[:, 30] + 0.03 * unit(rng.normal(size=80)))
    z = (10 * G[:, 70] + 600 * (G[:, 30] - G[:, 31]) + rng.normal(size=80)) @ G
    table = pd.DataFrame({"z": z + error * rng.normal(size=120), "n": 10**8})
    result = finemap(table, ld=G.T @ G, ld_samples="study", random_state=0)
    assert (result.from_statistics["ld"] == "study") == (ld == "study")
    if ld == "study":
        assert len(found := sets(result)) == 3 and all(any(j in own for own in found) for j in (30, 31, 70))


@pytest.mark.parametrize("seed", range(3))
def test_a_panel_whose_copies_differ_in_the_study_is_worth_little(seed):
    X = people(3000, 120, seed, copying=0.8)
    y = 0.3 * X[:, 30] + np.random.default_rng(seed).normal(size=3000)
    right, wrong = (
        weighed(statistics(X, y), ld=np.corrcoef(people(500, 120, 9, copying).T), ld_samples=500)
        for copying in (0.8, 0.99)
    )
    assert right.stray < 0.04 and right.nu > 150
    assert wrong.ld == "none" or (wrong.stray > 0.04 and wrong.nu < 65)


@pytest.mark.parametrize(("people_", "flipped"), [(400, False), (80, False), (80, True)])
def test_ld_of_other_people_or_a_flipped_allele_is_not_exact(people_, flipped):
    G = unit(PANEL[:people_])
    z = (
        (40 * G[:, 30] + np.random.default_rng(4).normal(size=people_)) @ G
        if flipped
        else TWO["beta"] / TWO["se"]
    )
    z = z * np.where(flipped & (np.arange(120) == 32), -1, 1)
    assert weighed(pd.DataFrame({"z": z, "n": 10**6}), ld=G.T @ G, ld_samples="study").ld == "panel"


def test_five_strong_signals_and_a_weak_one_get_the_sets_of_the_samples():
    y = X[:3000, [5, 12, 30, 50, 56, 90]] @ [2.0, -1.5, 1.2, 1.0, 0.8, 0.25] + NOISE[:3000]
    result = finemap(statistics(X[:3000], y), reference=X[:3000], ld_samples="study", eta=0.0, random_state=0)
    own = ECAPRegressor(background="none", errors="normal", eta=0.0, random_state=0).fit(X[:3000], y).result_
    assert len(sets(own)) == 6 and not result.warnings
    np.testing.assert_allclose(result.features["pip"], own.features["pip"], atol=0.07)


def test_a_panels_posterior_averages_over_g():
    z, g = np.array([2.0, 2.5, 3.5, 0.1]), 5.0 * 4 ** np.arange(28) - 1
    weights = np.append(np.ones(5), 0.5 ** np.arange(1, 24))
    options = {"ld": np.eye(4), "ld_samples": 10**9, "max_size": 1, "alpha": 1.0, "random_state": 0}
    result = finemap(pd.DataFrame({"z": z}), **options)
    logs = special.logsumexp(0.5 * (np.outer(z * z, g / (1 + g)) - np.log1p(g)), 1, weights / weights.sum())
    assert result.log_bayes_factor == pytest.approx(special.logsumexp(logs) - np.log(4), abs=0.01)


@pytest.mark.parametrize(("people_", "least", "most"), [(None, 250, 400), (60, 25, 110)])
def test_a_panel_is_worth_less_if_the_study_differs_from_it(people_, least, most):
    """The errors of both add, so a study with the LD of 60 people leaves a panel of 400 worth 52."""
    G = unit(people(people_ or 20_000, 300, 5))
    noise, panel = np.random.default_rng(6).normal(size=len(G)), people(400, 300, 7)
    tables = (pd.DataFrame({"z": (35 * G[:, lead] + noise) @ G}) for lead in range(10, 300, 40))
    sizes = [weighed(table, reference=panel).nu / 1.3 for table in tables]  # a fit adds 1.3 Q / ν of noise
    assert least < np.median(sizes) <= most


@pytest.mark.parametrize("apart", [1000, 10**6], ids=["near", "far"])
def test_a_weak_signal_that_is_not_linked_to_a_strong_one_gets_its_set(apart):
    G, rng = unit(people(20_000, 300, 8)), np.random.default_rng(9)
    noise = rng.normal(size=len(G))
    noise -= G[:, [30, 250]] @ np.linalg.lstsq(G[:, [30, 250]], noise)[0]
    table = pd.DataFrame({"chromosome": 1, "position": apart * np.arange(1, 301), "n": 10**6})
    table = table.assign(variant=named(G).columns, z=(G[:, [30, 250]] @ [40, 8.5] + noise) @ G)
    result = finemap(table, reference=named(people(400, 300, 10)), random_state=0)
    assert holds(result, "v30", "v250") and result.from_statistics["ld_blocks"] == 2 and not result.warnings


def test_a_signal_that_the_panel_cannot_confirm_is_listed(tmp_path):
    R = 0.8 ** np.abs(np.subtract.outer(range(40), range(40)))
    z = 45 * R[10] + 7.5 * R[22]
    result = finemap(
        pd.DataFrame({"variant": named(R).columns, "z": z}), ld=R, ld_samples=300, random_state=0
    )
    assert holds(result, "v10") and "unexplained: v22" in result.warnings[0]
    result.save(tmp_path)
    listed = pd.read_csv(tmp_path / "unexplained.tsv", sep="\t").set_index("feature")
    conditional = (z - R[10] * z[10]) / np.sqrt(1.0001 - R[10] ** 2)
    assert listed["conditional_z"]["v22"] == pytest.approx(conditional[22], abs=0.1)
    assert 0 < listed["signal_probability"]["v22"] < 0.95 and "v11" not in listed.index
    own = finemap(pd.DataFrame({"z": z}), ld=R, ld_samples="study", random_state=0)
    assert sets(own) == [[10], [22]] and own.features["unexplained_lead"].isna().all()


@pytest.mark.parametrize(
    "lacking", [["v30"], ["v90"], ["v28", "v29", "v30", "v31", "v32"], ["v25", "v33", "v70"]]
)
def test_a_causal_variant_that_the_panel_lacks_keeps_its_signal_and_another_takes_none(lacking):
    result = finemap(
        TWO.drop(columns=["effect_allele"]), reference=named(PANEL).drop(columns=lacking), random_state=0
    )
    assert holds(result, "v30", "v90")
    assert any("The LD lacks" in warning for warning in result.warnings) == ("v70" not in lacking)
    assert result.features["position"].is_monotonic_increasing


@pytest.mark.parametrize("adjusted", [True, False])
def test_ancestry_is_taken_out_of_the_panel_if_the_study_was_adjusted_for_it(adjusted):
    rng = np.random.default_rng(11)
    frequencies = rng.uniform(0.1, 0.9, (2, 600))
    own, panel = (rng.binomial(2, frequencies[np.arange(n) % 2]) for n in (4000, 400))
    G = unit(own[:, :60] - adjusted * 2 * frequencies[np.arange(4000) % 2, :60])
    lead = np.abs(frequencies[0] - frequencies[1])[:60].argmax()
    table = pd.DataFrame({"variant": named(G).columns, "z": (30 * G[:, lead] + rng.normal(size=4000)) @ G})
    result = finemap(table, reference=named(panel), random_state=0)
    assert sets(result) == [[lead]] and result.from_statistics["ancestry_components"] == adjusted


def test_conditioning_equals_a_covariate_in_the_fit_of_the_samples():
    G = X[:500, 20:32]
    y = 0.9 * G[:, 2] + 0.5 * G[:, 9] + NOISE[:500]
    options = {"reference": G, "ld_samples": "study", "eta": 0.0, "random_state": 0}
    ours = finemap(statistics(G, y), condition="v2", **options).features
    model = ECAPRegressor(background="none", errors="normal", eta=0.0, random_state=0)
    theirs = model.fit(named(G), y, condition="v2").result_.features
    np.testing.assert_allclose(ours["pip"], theirs["pip"], atol=1e-4)
    np.testing.assert_allclose(ours["coef"], theirs["coef"], atol=2e-3)
    assert ours["status"][2] == "conditioned"
    with pytest.raises(EcapError, match="neither a variant"):
        finemap(statistics(G, y), condition="v99", **options)


def test_conditioning_on_the_lead_leaves_the_second_signal_under_a_panel():
    result = finemap(
        TWO.drop(columns="effect_allele"), reference=named(PANEL), condition="v30", random_state=0
    )
    assert holds(result, "v90") and result.features["coef_if_included"][90] == pytest.approx(0.25, abs=0.07)


def test_badly_imputed_variants_are_dropped_before_the_ld_is():
    poor = np.arange(120) % 4 == 1
    table = TWO.drop(columns=["p", "effect_allele"]).assign(info=np.where(poor, 0.5, 1.0))
    table["beta"] *= np.where(poor, -1, 1)
    result = finemap(table, reference=PANEL, random_state=0)
    assert holds(result, "v30", "v90") and "30 with INFO under 0.8" in result.warnings[0]
    assert (
        finemap(table.drop(columns="info"), reference=PANEL, random_state=0).from_statistics["ld"] == "none"
    )
    filtered = finemap(table, reference=PANEL, min_info=0.8, random_state=0)
    assert len(filtered.features) == 90 and holds(filtered, "v30", "v90") and not filtered.warnings
    clean = finemap(table.assign(beta=TWO["beta"]), reference=PANEL, random_state=0)
    assert clean.features["status"].eq("candidate").all()


@pytest.mark.parametrize("shown_by", ["direction", "errors"])
def test_uneven_samples_show_without_their_sizes(shown_by):
    y, half = 0.5 * X[:, 30] + NOISE, (np.arange(120) % 4 == 1)
    table = described(X, y).drop(columns="effect_allele")
    table[half] = described(X[:5000], y[:5000])[table.columns][half]
    unsized = table.drop(columns="n").assign(
        **{"direction": np.where(half, "+?", "++")} if shown_by == "direction" else {}
    )
    ours, theirs = (weighed(own, reference=PANEL) for own in (unsized, table))
    np.testing.assert_allclose(ours.z, theirs.z, atol=0.8)
    assert (
        "30 variants" in ours.notices[0]
        and not weighed(TWO.drop(columns=["n", "effect_allele"]), reference=PANEL).notices
    )


def test_variants_of_fewer_samples_are_no_sign_of_a_wrong_panel():
    rng, X = np.random.default_rng(6), people(3000, 120, 6, copying=0.99)
    y, some = 0.2 * X[:, 30] + rng.normal(size=3000), np.arange(120) % 3 == 0
    table = statistics(X, y).where(pd.Series(~some), statistics(X[:1800], y[:1800]), axis=0)
    found = weighed(table, ld=np.corrcoef(X[:500].T), ld_samples=500)
    assert table["n"].nunique() == 2 and (found.status == "candidate").all()
    assert found.stray < 0.04 and found.nu > 150


def test_without_ld_the_answer_is_that_of_one_signal_and_says_so():
    result = finemap(TWO, random_state=0)
    assert (
        sets(result) == [[30]]
        and "supposes one signal" in repr(result)
        and "No LD was given" in result.warnings[0]
    )
    far = finemap(TWO.assign(chromosome=1 + np.arange(120) // 60), random_state=0)
    assert far.features["unexplained_lead"][90] == "v90"


def test_a_matrix_keeps_to_the_memory_or_names_a_size_that_works():
    table, R = pd.DataFrame({"z": TWO["beta"] / TWO["se"]}), np.corrcoef(PANEL.T)
    for memory in ("100kB", "300kB"):  # too little for the matrix, and for its factor
        with pytest.raises(EcapError, match="Give --memory 1MB"):
            finemap(table, ld=R, memory=memory)
    assert len(finemap(table, ld=R, memory="1MB", random_state=0).credible_sets) == 2


@pytest.mark.parametrize("digits", [16, 6, 3])
def test_the_factor_gives_the_matrix_back(digits):
    R = np.corrcoef(people(300, 700, 12).T)
    factor = factor_of(
        make_locus(open_statistics(pd.DataFrame({"z": R[0]})).everything(), open_ld(ld=R.round(digits)), "")
    )
    np.testing.assert_allclose(
        factor @ factor.T, R, atol=max(10.0**-digits * 30, 1e-6) if digits != 6 else 1e-3
    )
    assert factor.shape[1] < 330
