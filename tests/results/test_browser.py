"""The report in a real Chromium."""

import shutil

import pytest

from tests.results.cases import AWKWARD, HTML, fitted, on_a_genome, validated

pytestmark = pytest.mark.slow

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (program := next(filter(None, programs), None)) is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a saved report offline, and fails on any error in the page or request from it."""
    context = browser.new_context(offline=True)
    context.set_default_timeout(120_000)
    page, problems = context.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.endswith("/report.html") or problems.append(request.url))

    def open_report(*outcomes, width=1280):
        for outcome in outcomes:
            outcome.save(tmp_path, overwrite=True)
        page.set_viewport_size({"width": width, "height": 900})
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    context.close()
    assert problems == []


def column(page, number):
    return page.locator(f"#feature-table tbody tr:visible td:nth-child({number})").all_text_contents()


def test_the_table_sorts_and_filters(visit):
    page = visit(fitted(), validated())
    assert page.title() == "weight · ECAP report"
    assert page.locator("svg").count() == 17
    assert page.locator("img").count() == 0
    everything = column(page, 1)

    heading = page.locator("#feature-table th", has_text="Coefficient").first
    heading.click()
    ascending = [float(cell) for cell in column(page, 6)]
    assert ascending == sorted(ascending)
    assert ascending[0] == pytest.approx(min(AWKWARD.values()), abs=0.2)
    heading.click()
    assert [float(cell) for cell in column(page, 6)] == ascending[::-1]

    page.fill("#filter", "<IMG")
    assert column(page, 1) == [HTML]
    assert page.text_content("#shown") == f"1 of {len(everything)} rows"
    page.fill("#filter", "")
    page.check("#selected-only")
    assert column(page, 3) == ["yes"] * 4


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("case", ["genome", "noise"])
def test_the_page_fits_the_screen(visit, case, width):
    outcomes = [fitted("noise")] if case == "noise" else [on_a_genome(fitted(), 2000), validated()]
    page = visit(*outcomes, width=width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("h1").bounding_box()["y"] < 200
    boxes = page.eval_on_selector_all(
        "svg text", "all => all.map(text => text.getBoundingClientRect().toJSON())"
    )
    assert boxes
    assert all(box["left"] >= 0 and box["right"] <= width for box in boxes)
