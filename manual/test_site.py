"""Open the built manual in Chromium, as files and with no network. Run `mkdocs build` first."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[1]
SITE = Path(os.environ.get("SITE", ROOT / "site")).resolve()
PAGES = sorted(
    str(path.relative_to(ROOT / "docs").with_suffix("")) for path in ROOT.glob("docs/**/*.md")
)
WIDTHS = {"desktop": 1280, "phone": 375}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def tab(browser):
    context, troubles = browser.new_context(offline=True), []
    tab = context.new_page()
    tab.on("pageerror", lambda error: troubles.append(error))
    tab.on("requestfailed", lambda request: troubles.append(request.url))
    yield tab
    context.close()
    assert not troubles


def visit(tab, page):
    tab.goto((SITE / f"{page}.html").as_uri())


@pytest.mark.parametrize("page", PAGES)
def test_no_page_scrolls_sideways_or_hides_a_column(tab, page):
    visit(tab, page)
    for width in WIDTHS.values():
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    tab.set_viewport_size({"width": WIDTHS["desktop"], "height": 800})
    overflow = "boxes => boxes.filter(box => box.scrollWidth > box.clientWidth + 1).length"
    assert tab.eval_on_selector_all(".output, .scrolls", overflow) == 0
    assert tab.eval_on_selector_all("img", "images => images.every(each => each.naturalWidth)")
    prose = tab.locator("article p, article td, article li").all_inner_texts()
    assert not [text for text in prose if "\\(" in text or "$$" in text]


def test_maths_is_typeset(tab):
    visit(tab, "method")
    assert tab.locator(".arithmatex").count() == 0
    assert not [text for text in tab.locator("math").all_text_contents() if "\\" in text]
    above, below = (part.bounding_box() for part in tab.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_examples_are_highlighted_and_show_their_outputs(tab):
    visit(tab, "index")
    colour = "element => getComputedStyle(element).color"
    assert tab.locator("code .kn").first.evaluate(colour) != tab.locator("code .n").first.evaluate(
        colour
    )
    assert "raises the mean of dbp" in tab.locator(".output").first.inner_text()
    # A plot shows its figure, and not its report.
    assert tab.locator(".output").count() == 2
    assert tab.locator(".output img").count() == 1


def test_search_works_from_files(tab):
    visit(tab, "guide/data")
    tab.locator(".md-search__input").press_sequentially("horizon")
    expect(tab.locator(".md-search-result__link[href*=incomplete-data]").first).to_be_visible(
        timeout=30_000
    )
