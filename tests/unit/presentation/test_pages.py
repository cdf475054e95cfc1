"""What the pages of designs and fixes say, in cases that need the internals to set up."""

import warnings
from pathlib import Path

import pytest

import cranpos
from cranpos.presentation.exports.fix import write_fix
from made_fixes import made_fix
from support import room


@pytest.fixture(scope="module")
def even_design():
    return cranpos.solve(room(grid__bins=8), "even")


@pytest.mark.usefixtures("brief_forecast")
def test_a_page_shows_a_warning_of_any_of_our_classes(even_design, monkeypatch):
    class SpecialWarning(cranpos.CranposWarning):
        pass

    def warn_and_find_no_risk(design):
        warnings.warn("a special case", SpecialWarning, stacklevel=1)
        return []

    monkeypatch.setattr(
        "cranpos.presentation.reports.design_page.design_warnings", warn_and_find_no_risk
    )
    with pytest.warns(cranpos.CranposWarning, match="a special case"):
        page = cranpos.report(even_design, "r.html")
    assert "Warning: a special case" in page.read_text()


@pytest.mark.parametrize("gap", [None, float("inf")])
@pytest.mark.usefixtures("brief_forecast")
def test_a_page_says_that_a_gap_is_unknown_and_repeats_the_method_that_made_the_design(
    even_design, gap, monkeypatch
):
    design = even_design.with_changes(message="even did better than dc")
    monkeypatch.setattr(cranpos.Design, "gap", gap)
    text = cranpos.report(design, "r.html").read_text()
    assert "with an unknown gap" in text
    assert "even did better than dc" in text
    assert "cranpos solve design.json --method even --out again.json" in text


def test_the_page_of_a_fix_comes_from_its_geojson_too(cli):
    write_fix(made_fix(origin=(5.0, 52.0)), "fix.geojson")
    assert cli("report fix.geojson").code == 0
    page = Path("fix.html").read_text().partition("<script>")[0]
    for words in (
        "52.00898° N, 5.02913° E",
        "20 m and 5 m, the longer at 30°",
        "also be at",
        "mind the gap",
        "&lt;b&gt;Air",
    ):
        assert words in page
    assert cli("report fix.geojson --simulate").code == 2


@pytest.mark.usefixtures("brief_forecast")
def test_a_page_warns_of_a_baseline_that_failed(even_design, monkeypatch):
    def fail(*_):
        raise cranpos.SolveError("the proof gave up")

    monkeypatch.setattr("cranpos.presentation.reports.design_page.solve", fail)
    with pytest.warns(cranpos.CranposWarning, match="the baseline .* failed: the proof gave up"):
        page = cranpos.report(even_design, "r.html")
    assert "failed: the proof gave up" in page.read_text()
