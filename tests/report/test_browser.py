"""The report in a real browser. It opens a local file, and nothing else."""

import importlib.util
import os
import shutil

import pytest

import bayesms as ms
from tests.report.reading import HOSTILE, quick_fit, stays, study

FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]

# Each text of a panel that is cut off by its edge or covers another.
MISPLACED_TEXT = """() => [...document.querySelectorAll("svg")].flatMap(svg => {
    const edge = svg.getBoundingClientRect();
    const texts = [...svg.querySelectorAll("text")]
        .map(t => [t.textContent, t.getBoundingClientRect()]);
    const common = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
    const cut = r => common(r, edge, "left", "right") < r.width - 1
        || common(r, edge, "top", "bottom") < r.height - 1;
    const covers = (a, b) => common(a, b, "left", "right") > 2 && common(a, b, "top", "bottom") > 3;
    return texts
        .filter(([, r], n) => cut(r) || texts.slice(0, n).some(([, other]) => covers(r, other)))
        .map(([text]) => `${svg.ariaLabel}: ${text}`);
})"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None or importlib.util.find_spec("playwright") is None:
        give_up = pytest.fail if os.environ.get("BAYESMS_BROWSER") else pytest.skip
        give_up("This test needs Chromium on the PATH, and playwright.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def report(browser, tmp_path_factory):
    table = stays(states=("well", HOSTILE, "W" * 40)).rename(columns={"arm": "$a$<i>"})
    fit = quick_fit(ms.Model(study(table), "`$a$<i>`", cuts=2))
    p = fit.state_probabilities(range(0, 20, 2), by={"$a$<i>": ["A", "B"]}).sel(state=HOSTILE)
    path = tmp_path_factory.mktemp("browser") / "report.html"
    checks = fit.check(["posterior_predictive", "support"], draws=39)
    words = {"labels": {"centre": HOSTILE}, "figures": "svg"}
    return fit.report(path, title=HOSTILE, results={HOSTILE: p}, checks=checks, **words)


@pytest.mark.parametrize("width", [1280, 360])
def test_it_is_self_contained_and_fits_the_screen(browser, report, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(report.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")

    assert requests == [report.as_uri()]
    assert complaints == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(MISPLACED_TEXT) == []
    ids = page.evaluate("[...document.querySelectorAll('[id]')].map(e => e.id)")
    assert len(ids) == len(set(ids))

    assert page.locator("script, b").count() == 0
    assert page.title() == page.inner_text("h1") == HOSTILE
    assert f"for “{HOSTILE}”" in page.inner_text("#summary")
    assert HOSTILE in page.locator("#summary .legend span").all_inner_texts()
    in_figures = page.locator("svg text").all_text_contents()
    assert f"In “{HOSTILE}”," in in_figures
    assert "$a$<i>: B vs A" in in_figures
    page.close()


@pytest.mark.parametrize(("width", "figures"), [(1280, 2), (390, 1)])
def test_the_first_screen_has_the_verdict_and_a_figure(browser, report, width, figures):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    page.goto(report.as_uri())
    boxes = [own.bounding_box() for own in page.locator("#summary svg").all()]
    assert sum(box["y"] + box["height"] <= 800 for box in boxes) >= figures
    assert page.locator("#summary aside").first.bounding_box()["y"] < boxes[0]["y"]
    assert 1 <= page.locator("#summary > ul > li").count() <= 5
    assert "=" not in page.inner_text("#summary").replace(" = ", "")
    page.close()


def test_figures_fill_the_page_and_a_table_copies_as_cells(browser, report):
    page = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True)
    page.goto(report.as_uri())
    for panels in page.locator("#results .panels, #checks .panels").all():
        widths = [own.bounding_box()["width"] for own in panels.locator("svg:visible").all()]
        assert sum(widths) > 0.95 * page.locator("main").bounding_box()["width"]
    copy = "t => (getSelection().selectAllChildren(t), getSelection().toString())"
    caption, *rows = page.locator("#results table").first.evaluate(copy).strip().split("\n")
    assert caption.startswith("Table 3. ")
    assert {row.count("\t") for row in rows} == {rows[0].count("\t")} != {0}
    page.close()


def test_each_figure_is_a_file_that_shows_the_same_text(browser, report):
    page = browser.new_page(offline=True)
    page.goto(report.as_uri())
    assert page.locator("figure").count() == len([*report.parent.glob("report-*.svg")])
    texts = page.locator("figure").nth(1).locator("svg text, .legend span").all_text_contents()
    page.goto(report.with_name("report-state-probabilities.svg").as_uri())
    assert page.locator("parsererror, script").count() == 0
    assert page.locator("text").all_text_contents() == texts
    page.close()
