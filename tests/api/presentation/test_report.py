"""Reports as a browser shows them, and results as a notebook does."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import nbclient
import nbformat
import pytest

import cranpos
from made_fixes import made_fix
from support import CAPACITY, LINE_OF_SIGHT, room

NAMES = ["</script><script>window.broken=1</script>", "<b>B</b> & co", "{{ 7*7 }}", "D", "E", "F"]
CHROMIUM = shutil.which("chromium")
needs_chromium = pytest.mark.skipif(
    not CHROMIUM, reason="no chromium on PATH. On Debian: apt-get install chromium"
)


@contextmanager
def open_in_browser(path):
    """Yield the page on a phone's screen. It must fit, fetch nothing, and raise no error."""
    from playwright.sync_api import sync_playwright

    address = path.absolute().as_uri()
    requested = []
    errors = []

    def record_console_error(message):
        if message.type == "error":
            errors.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": 390, "height": 844})
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", errors.append)
        page.on("console", record_console_error)
        page.goto(address)
        yield page
        assert page.evaluate("window.broken") is None  # The first of NAMES would set it, if run.
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert errors == []
        assert [url for url in requested if not url.startswith(("data:", "blob:"))] == [address]
        browser.close()


@pytest.mark.slow
@needs_chromium
def test_the_map_hovers_and_zooms_and_names_stay_text():
    walled = room(sites__names=NAMES, obstacles__shapes=[{"line_m": [[30, 5], [30, 20]]}])
    with open_in_browser(
        cranpos.report(cranpos.solve(walled, "global"), "r.html", trials=3)
    ) as page:
        assert "nine in ten within" in page.inner_text("#answer")
        assert page.locator("#site option").all_text_contents() == NAMES
        assert set(NAMES) <= set(page.locator("#map .textpoint text").all_text_contents())
        area = page.locator("#map .nsewdrag")
        area.scroll_into_view_if_needed()
        box = area.bounding_box()
        x = box["x"] + 0.3 * box["width"]
        y = box["y"] + 0.4 * box["height"]
        page.mouse.move(x, y)
        assert " m at (" in page.locator("#map .hovertext").text_content()
        width = (
            "(([low, high]) => high - low)(document.getElementById('map')._fullLayout.xaxis.range)"
        )
        before = page.evaluate(width)
        page.mouse.down()
        page.mouse.move(x + 50, y + 40, steps=5)
        page.mouse.up()
        page.wait_for_function(f"() => {width} < {0.7 * before}")


@pytest.mark.slow
@needs_chromium
def test_a_studys_table_sorts():
    table = cranpos.sweep(
        {"scenario": "paper", "method": "global", "grid": {CAPACITY: [0.1, 1, 0.5]}}, workers=1
    )
    with open_in_browser(cranpos.report(table, "s.html")) as page:
        page.click("th:text-is('worst_case_m')")
        assert page.locator("tbody td:first-child").all_text_contents() == ["2", "3", "1"]


def test_a_page_has_every_warning_and_the_command_that_makes_it_again(cli):
    cranpos.plan(cranpos.load_scenario(room(), LINE_OF_SIGHT), target_m=1).save("p.json")
    assert cli("report p.json").code == 0
    text = Path("p.html").read_text()
    assert "would fail under ordinary multipath" in text
    assert "cranpos plan p.json --target-m 1" in text


@pytest.mark.slow
def test_a_name_that_no_font_has_causes_one_warning():
    design = cranpos.solve(room(sites__names=["\U00012000a", "\U00012001b", *"CDEF"]), "even")
    with pytest.warns(cranpos.CranposWarning, match="no installed font") as caught:
        cranpos.plot(design, "d.png")
    assert len(caught) == 1


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_a_picture():
    notebook = nbformat.read(Path(__file__).parents[3] / "docs/tutorials/notebook.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = [cell.outputs[-1].data for cell in notebook.cells if cell.cell_type == "code"]
    assert "Library" in shown[0]["text/html"]
    assert "image/png" in shown[1]
    assert "predicted_m" in shown[2]["text/html"]


@pytest.mark.slow
@needs_chromium
def test_the_maps_of_a_fix_are_drawn_in_a_browser():
    with open_in_browser(cranpos.report(made_fix(), "fix.html")) as page:
        assert page.locator(".chart .cartesianlayer").count() == 2
        assert {"fix", "rival place", "site set aside"} <= set(
            page.locator("#map .legendtext").all_text_contents()
        )
