"""The pages in a real browser."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import lpmdp
from lpmdp.base.outline import Outline, Section, Table
from lpmdp.report.page import render_page
from tests.support import BUNDLED, ROOT, bundled, solved

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")

ODD = ["</script><script>throw 1</script>", '"><img src=x onerror="throw 2">', "<!--", "a&amp;b"]
PHONE, PAPER, SCREEN = 360, 680, 1200
# Text that leaves the page or its figure, or that lies on other text of a figure.
FAULTS = """() => {
  const found = [], box = each => each.getBoundingClientRect(), root = document.documentElement;
  if (root.scrollWidth > root.clientWidth) found.push("the page scrolls sideways");
  for (const table of document.querySelectorAll(".table")) {
    const name = table.querySelector("th").textContent;
    if (table.scrollWidth > table.clientWidth + 1) found.push("too wide: " + name);
    if (matchMedia("print").matches && table.scrollHeight > table.clientHeight + 1) found.push("cut short: " + name);
  }
  for (const figure of document.querySelectorAll("svg")) {
    const edge = box(figure), texts = [...figure.querySelectorAll("text")];
    texts.forEach((text, at) => {
      const a = box(text);
      if (a.left < edge.left - 1 || a.right > edge.right + 1 || a.top < edge.top - 2 || a.bottom > edge.bottom + 2)
        found.push("clipped: " + text.textContent);
      for (const b of texts.slice(0, at).map(box))
        if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 4
            && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4) found.push("overlaps: " + text.textContent);
    });
  }
  return found;
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield chromium
        chromium.close()


@pytest.fixture
def opened(browser):
    """Opens a result's page, which may neither complain nor ask for anything."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))

    def show(result):
        result.save("page.html")
        page.goto(Path("page.html").resolve().as_uri())
        return page

    yield show
    page.close()
    assert not faults


def odd_fleet():
    assets = pd.DataFrame({"asset": ODD, "state": [5, 4, 6, 5], "size": [9, 2, 30, 1]})
    classes = [{"name": ODD[0], "model": lpmdp.load("deck-condition")}]
    calendar = {"periods": 3, "first_year": 2030, "objective": {"interest": 0.04}}
    return lpmdp.Fleet(name=ODD[1], classes=classes, inventory=assets, budget=1500, **calendar)


PAGES = {
    **{name: lambda name=name: bundled(name) for name in BUNDLED},
    "a mix": lambda: solved("forklift", {}, [lpmdp.Budget(600)]),
    "a frontier": lambda: lpmdp.frontier("forklift"),
    "a fit": lambda: lpmdp.fit("lifetimes", ROOT / "data/van/lifetimes.csv"),
    "a comparison": lambda: lpmdp.compare("forklift-diesel", "forklift-battery"),
    "named assets": lambda: lpmdp.solve(odd_fleet()),
}


@pytest.mark.parametrize("name", PAGES)
def test_nothing_is_cut_off(opened, name):
    page = opened(PAGES[name]())
    for width in (PHONE, SCREEN, PAPER):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media="print" if width == PAPER else "screen")
        assert page.evaluate(FAULTS) == [], width


def test_the_slider_shows_each_budgets_cost_and_policy(opened):
    page = opened(lpmdp.frontier("forklift"))
    shown, slider = page.locator(".stop:visible"), page.get_by_role("slider")
    slider.press("Home")
    assert "447.8 USD a year" in shown.inner_text() and "2,725 USD" in shown.inner_text()
    slider.press("End")
    assert "1,467 USD" in shown.inner_text() and "levels 7-9: major" in shown.inner_text()
    page.emulate_media(media="print")
    assert shown.count() == 1 and not slider.is_visible()


def test_a_fleets_slider_shows_its_work_and_condition(opened):
    page = opened(lpmdp.frontier(odd_fleet()))
    page.get_by_role("slider").press("End")
    text = page.locator(".stop:visible").inner_text()
    assert "Work in 2030" in text and "condition in 2032" in text and ODD[0] in text


def test_a_long_table_sorts_and_filters_and_its_text_stays_text(opened):
    page = opened(lpmdp.solve(odd_fleet()))
    table = page.locator(".sortable", has_text="Priorities")

    def column(header):
        return table.locator(f'td:is([data-header="{header}"], [data-header^="{header} ("]):visible').all_inner_texts()

    assert sorted(column("asset")) == sorted(ODD) and page.title() == ODD[1]
    for descending in (False, True):
        table.get_by_role("button", name="spend").click()
        spend = [float(text.replace(",", "")) for text in column("spend")]
        assert spend == sorted(set(spend), reverse=descending)
    table.get_by_role("searchbox").fill("ONERROR")
    assert column("asset") == [ODD[1]] and "1 of 4 rows" in table.inner_text()


@pytest.mark.parametrize("sortable", [False, True])
def test_no_number_of_columns_runs_off_the_page(browser, sortable):
    def section(count):
        columns = {"asset": ["W" * 60, ODD[1]], "an_unbroken_header" * 3: [1, 2]}
        columns |= {f"availability_{k}": [-123456789.0, 0.000001234] for k in range(count)}
        return Section("Part", table=Table("", columns), sortable=sortable)

    page = browser.new_page(offline=True)
    page.set_content(render_page(Outline("Title", [], [section(count) for count in (*range(9), 40)]), [], None))
    for width in (PHONE, SCREEN, PAPER):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media="print" if width == PAPER else "screen")
        assert page.evaluate(FAULTS) == [], width
    page.close()
