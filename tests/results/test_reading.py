"""What the report tells a reader, against the numbers that it is about."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from ecap_dask import ECAPRegressor, finemap, load_scan, scan
from ecap_dask.cli import main
from ecap_dask.results import answer, text
from ecap_dask.results.fields import CredibleSet, Evidence, FragileClaim
from ecap_dask.results.figures import associations, effects, locus
from ecap_dask.results.figures.layout import layout_of
from ecap_dask.results.figures.marks import Note, Points, Segments, coordinates
from ecap_dask.results.report import report_html
from ecap_dask.scans.report import own_position, write_report
from tests.results.cases import HTML, fitted, on_a_genome, study, validated

N, P = 200, 240


def words(html):
    return re.sub(r"\s+", " ", re.sub(r"<(style|script)>.*?</\1>|<[^>]*>", " ", html, flags=re.DOTALL))


def points(chart, colour=None):
    own = [m for m in chart.marks if isinstance(m, Points) and colour in (None, m.colour)]
    return np.vstack([coordinates(mark) for mark in own])


@cache
def genotypes():
    """Four chromosomes of linked variants, and a response with a signal on the first and the third."""
    rng = np.random.default_rng(1)
    latent = rng.normal(size=(N, P))
    for j in range(1, P):
        latent[:, j] = 0.95 * latent[:, j - 1] + 0.31 * latent[:, j]
    X = pd.DataFrame((latent > 0).astype(int) + (latent > 1)).add_prefix("rs").add_prefix("s", axis=0)
    places = pd.DataFrame({"chromosome": (np.arange(P) // 60 + 1).astype(str), "position": np.arange(P) % 60})
    places["position"] = 5_000_000 + 1000 * places["position"]
    return X, 1.5 * X["rs30"] - X["rs150"] + rng.normal(size=N), places


@cache
def mapped():
    X, y, places = genotypes()
    result = ECAPRegressor(random_state=0, n_chains=8, background="none").fit(X, y).result_
    features = result.features.join(places).assign(Symbol=[f"Gene{j}" for j in range(P)])
    return replace(result, features=features, annotations=["chromosome", "position", "Symbol"])


def test_sets_have_letters_and_p_values_have_no_floor():
    assert [text.set_label(k) for k in (0, 25, 26, 27, 701, 702)] == ["A", "Z", "AA", "AB", "ZZ", "AAA"]
    assert [text.p_value(-np.log10(p)) for p in (0.5, 0.0123, 3.14e-8, 9.99e-6)] == [
        "0.50",
        "0.012",
        "3.1e-8",
        "1.0e-5",
    ]
    assert text.p_value(1000.3) == "5.0e-1001"
    assert not re.search(r"\b[Ss]et \d", words(report_html(fitted(), None)))


def test_features_that_take_turns_are_not_called_nothing():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=60)
    X = pd.DataFrame(cause[:, None] + 1.2 * rng.normal(size=(60, 40))).add_prefix("g")
    with warnings.catch_warnings(action="ignore"):
        result = (
            ECAPRegressor(random_state=0, n_chains=4, background="none")
            .fit(X, 2 * cause + rng.normal(size=60))
            .result_
        )
    result = replace(result, features=result.features.assign(selected=False), credible_sets=[])
    assert "strong signal" in answer.headline(result) and "take turns" in answer.headline(result)
    passing = (result.features["p_value"] < 0.05 / 40).sum()
    assert f"{passing} features pass Bonferroni's" in " ".join(answer.explanation(result))
    one_set = replace(result, credible_sets=[CredibleSet(np.arange(10), 0.95, 0.5)])
    for pip, said in ((0.03, "has 1 signal"), (0.1, "take turns")):
        assert said in answer.headline(replace(one_set, features=result.features.assign(pip=pip)))


def test_a_sure_background_is_a_finding():
    result = replace(
        fitted("noise"),
        background_evidence=Evidence([0.0, 0.5], [0.9, 0.1], [0.001, 0.999], 9.0),
        variance_shares={"features": 0.0, "background": 0.5, "noise": 0.5},
        heritability={"estimate": 0.5, "lower": 0.38, "upper": 0.61},
    )
    page = words(report_html(result, None))
    assert "noise has a background of many small effects" in page and "can go unseen" not in page
    assert "Heritability is 0.50 (95% interval 0.38 to 0.61)" in page


def test_each_locus_is_coloured_by_ld_with_its_own_lead():
    X = genotypes()[0]
    found = {charts[0].x.label: charts for _, charts in locus.close_ups(mapped())}
    for lead, chromosome in ((30, 1), (150, 3)):
        upper, lower = found[f"Position on chromosome {chromosome} (Mb)"]
        assert upper.x == lower.x
        colours = {key.label[-7:].strip(": "): key.colour for key in upper.keys}
        for low in (0.2, 0.4, 0.6):
            drawn = points(upper, colours[f"{low:g}–{low + 0.2:g}"])
            columns = 60 * (chromosome - 1) + np.round((drawn[:, 0] - 5) * 1000).astype(int)
            r2 = X.iloc[:, columns].corrwith(X.iloc[:, lead]) ** 2
            assert len(r2) and r2.between(low, low + 0.2).all()
            np.testing.assert_allclose(drawn[:, 1], mapped().features["minus_log10_p"][columns])


def test_effects_and_responses_are_those_of_the_data():
    X, y, _ = genotypes()
    truth = np.linalg.lstsq(np.c_[np.ones(N), stats.zscore(X[["rs30", "rs150"]])], y, rcond=None)[0][1:]
    np.testing.assert_allclose(points(effects.standardised(mapped()))[:2, 0], truth, rtol=0.1)
    chart = effects.responses(mapped())[0]
    assert chart.title == "rs30 (Gene30)"
    np.testing.assert_allclose(points(chart)[-3:, 1], y.groupby(X["rs30"]).mean())
    assert "rs30 (Gene30) and rs150 (Gene150)" in words(report_html(mapped(), None))


@pytest.mark.slow
def test_a_million_p_values_keep_their_peaks_in_a_small_page():
    result = on_a_genome(fitted(), 1_000_000)
    chi2 = 1.2 * np.random.default_rng(0).chisquare(1, 1_000_000)
    heights = -(stats.norm.logsf(np.sqrt(chi2)) + np.log(2)) / np.log(10)
    heights[[1234, 987_654]] = 9.0, 12.0
    result = replace(result, features=result.features.assign(minus_log10_p=heights))
    assert {9.0, 12.0} <= set(points(associations.manhattan(result))[:, 1])
    (note,) = (mark for mark in associations.qq(result).marks if isinstance(mark, Note))
    assert note.text == "Inflation factor 1.20"
    assert len(report_html(result, None).encode()) < 1_000_000


def test_claims_that_need_their_weights_are_named():
    features = mapped().features.assign(prior_weight=1.0, pip_unweighted=lambda table: table["pip"])
    assert "No claim owes" in " ".join(answer.explanation(replace(mapped(), features=features)))
    features.loc[150, "pip_unweighted"] = 0.2
    said = answer.explanation(replace(mapped(), features=features))[-1]
    assert "rs150 (Gene150) (0.200)" in said and "rs30" not in said


def test_a_report_can_leave_the_samples_out(tmp_path):
    claim = FragileClaim(["gene5"], [5], None, ["mouse7"], 30.0, 2.0)
    warning = "It rests on mouse7 ('mouse7', 'lost one'). Fit again (add --drop-samples 7,12)."
    result = replace(fitted(), fragile=[claim], warnings=[warning], notices=["Dropped lost one."])
    result.save(tmp_path)
    validated().save(tmp_path)
    page = tmp_path / "report.html"
    assert all(name in page.read_text() for name in study()[0].index)
    assert CliRunner().invoke(main, ["report", str(tmp_path), "--hide-samples"]).exit_code == 0
    hidden = page.read_text()
    assert not re.search(r"mouse\d|lost one|7,12|Residual|Held-out predictions<|against each", hidden)
    assert "is fragile" in hidden and "Fit again" in hidden
    result.save(tmp_path, overwrite=True, hide_samples=True)
    assert page.read_text() == hidden


@pytest.mark.slow
@pytest.mark.parametrize("n", [N, None])
def test_a_report_of_summary_statistics_has_nothing_of_samples(n):
    X, y, _ = genotypes()
    table = pd.DataFrame({"variant": [HTML, *X.columns[1:60]], "z": X.corrwith(y).to_numpy()[:60] * N**0.5})
    with warnings.catch_warnings(action="ignore"):
        result = finemap(table, n=n, ld=np.corrcoef(X.to_numpy().T[:60]), ld_samples=400, random_state=0)
    html = report_html(result, None)
    page = words(html)
    assert "Observed against expected z" in page and result.from_statistics["ld_fit"] in page
    assert "reference panel of 400 samples" in page and "<img" not in html
    assert not re.search(r"Residual|Intercept|intercept|\b(nan|None|inf)\b", page)


def test_a_scan_shows_sets_only_for_significant_traits(tmp_path):
    X, y, places = genotypes()
    own = pd.DataFrame(
        {"trait": ["up", "down"], "chromosome": ["1", "3"], "position": [5_020_000, 5_040_000]}
    )
    options = {"positions": own, "variant_positions": places.assign(variant=X.columns), "window": "50kb"}
    scan(
        X,
        pd.DataFrame({"up": y, "down": y}),
        out=tmp_path,
        random_state=0,
        n_jobs=1,
        background="none",
        **options,
    )
    found = load_scan(tmp_path)
    assert found.traits["sets"].tolist() == [1, 1]
    assert own_position(found, found.traits["region"][0]) == (5_020_000, 5_020_000)
    variants = found.probabilities("up")
    upper, _ = locus.panels(variants, layout_of(variants, (5_020_000, 5_020_000)), [], None, None)
    assert any(isinstance(mark, Segments) and mark.dashed and mark.x0 == 5.02 for mark in upper.marks)

    enrichment = pd.DataFrame(
        {"annotation": [HTML], "enrichment": 8.0, "lower": 3.0, "upper": 21.0, "signals": 40}
    )
    traits = found.traits.assign(significant=[True, False], fragile=True)
    write_report(replace(found, traits=traits, warnings=["Related samples."], enrichment=enrichment))
    html = (tmp_path / "report.html").read_text()
    page = words(html)
    assert "<h2>up</h2>" in html and "<h2>down</h2>" not in html and "in 1 credible set." in page
    assert re.search(r"down \S+ \S+ rs150 – – ", page)
    assert page.index("Related samples.") < page.index("is fragile")
    assert "8.00 3.00 to 21.0 yes" in page and "<img" not in html
