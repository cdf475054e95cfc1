"""The warnings about a design, and the remedies that they name."""

import re

import pytest

from cranpos import load_scenario, simulate, solve
from cranpos.experiments.simulation.risks import design_warnings
from support import CAPACITY, LINE_OF_SIGHT, room


@pytest.fixture(autouse=True)
def _fewer_trials(monkeypatch):
    monkeypatch.setattr("cranpos.experiments.simulation.forecast._MAX_TRIALS", 40)


def warnings_of(scenario, changes):
    return list(design_warnings(solve(load_scenario(scenario, changes), "global")))


@pytest.mark.slow
def test_a_sound_design_gets_no_warning():
    assert warnings_of("indoor-office", {}) == []


@pytest.mark.slow
def test_the_capacity_that_is_named_comes_near_uncompressed_samples():
    # With less power, about a tenth of the uncompressed fixes would be outliers too, and 60 trials
    # could not settle the 90th percentile.
    thin = load_scenario(room(), {"signal.power_dbm": -43, CAPACITY: 0.03})
    (warning,) = warnings_of(thin, {})
    assert "links are too thin" in warning

    named_capacity = float(re.search(r"([\d.]+) bit/s/Hz a link", warning)[1])
    wider = solve(load_scenario(thin, {CAPACITY: named_capacity}), "global")
    result = simulate(wider, trials=60, baselines=["none"], workers=1)
    assert result.percentiles_m["90"] < 1.5 * result.baselines["none"].percentiles_m["90"]


@pytest.mark.slow
def test_blocked_links_are_not_put_down_to_fronthaul():
    changes = {"channel.line_of_sight_m": 2, "channel.environment": "factory", "grid.bins": 64}
    (warning,) = warnings_of(room(), changes)
    assert "Blocked links are the cause" in warning


def test_the_papers_design_is_said_to_alias_where_it_does():
    changes = LINE_OF_SIGHT | {"signal.power_dbm": -30, "fronthaul.quantizer": "fixed"}
    about_outliers, about_multipath = warnings_of("indoor-office", changes)
    assert "fixes are outliers" in about_outliers
    assert "with --spread 0.3" in about_outliers
    assert "channel.environment" in about_multipath


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"signal.power_dbm": -120}, "region's size"), ({CAPACITY: 0.002}, "too few bits")],
)
def test_a_hopeless_design_gets_one_warning(changes, words):
    (warning,) = warnings_of(room(), changes)
    assert words in warning
