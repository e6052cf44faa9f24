import re
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from ecap_dask.results.report import report_html
from tests.results.cases import HTML, fitted, on_a_genome, validated


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(re.sub(r"<(style|script)>.*?</\1>", "", html, flags=re.DOTALL))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_leads_with_the_answer_and_any_warning():
    page = Page(report_html(replace(fitted(), warnings=["Run more chains."]), None))
    lead = page.text[: page.text.index("Samples")]
    assert "4 of 60 features are selected for weight, and 1 more signal is spread" in lead
    assert "each have an inclusion probability above 0.999" in lead
    assert re.search(r"do not say which of its features it is: same\d, same\d and same\d", lead)
    assert "Run more chains." in lead


def test_the_report_says_how_the_result_came_about():
    text = Page(report_html(fitted(), validated())).text
    assert all(notice in text for notice in fitted().notices)
    assert "gene9" in text  # the constant column
    for words in ("with seed 1", "80 samples and 59 candidate features", "an intercept and sex", "3 folds"):
        assert words in text
    for author in ("Liu", "Shin", "Barbieri"):
        assert re.search(rf"\({author} .*{author}, [A-Z]\.", text, re.DOTALL)
    assert fitted().versions["numpy"] in text


def test_the_methods_follow_the_settings():
    text = Page(report_html(fitted(lam=0.5, rule="fdr", screen=20, search="sss", n_chains=1), None)).text
    for words in ("λ was fixed at 0.50", "false discovery rate of 0.05", "kept from 60", "Hans, C."):
        assert words in text
    assert "Barbieri" not in text


def test_a_report_on_noise_says_what_that_means():
    assert fitted("noise").selected == []
    text = Page(report_html(fitted("noise"), None)).text
    assert "No feature is selected for noise." in text
    assert "does not prove there is no effect" in text
    assert not re.search(r"\b(nan|None|inf)\b", text)


@pytest.mark.parametrize("view", ["report", "cv report", "notebook", "cv notebook"])
def test_names_stay_text_and_nothing_is_fetched(view):
    result = replace(fitted(), response=HTML, notices=[HTML], warnings=[HTML], covariate_coef={HTML: 1.0})
    cv = replace(validated(), response=HTML)
    html = {
        "report": lambda: report_html(result, cv),
        "cv report": lambda: report_html(None, cv),
        "notebook": result._repr_html_,
        "cv notebook": cv._repr_html_,
    }[view]()
    page = Page(html)
    assert HTML in page.text
    assert "img" not in page.tags
    assert "table" in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)


@pytest.mark.slow
def test_the_report_stays_small_at_a_million_features():
    html = report_html(on_a_genome(fitted(), 1_000_000), None)
    assert "of 1,000,000 features" in html
    assert "Not shown:" in html
    assert len(html.encode()) < 400_000


def test_results_come_as_tables():
    result = fitted()
    assert result.feature_table(0.9)["feature"].sort_values().tolist() == sorted(result.selected)
    assert sorted(result.credible_set_table()["size"]) == [1, 1, 1, 1, 3]
    assert repr(result).startswith("<Result: 4 of 60 features")
