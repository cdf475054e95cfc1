import re

import pytest

from cranpos import load_scenario, simulate, solve
from cranpos.experiments.simulation.risks import risks
from support import LINE_OF_SIGHT, room


@pytest.fixture(autouse=True)
def _fewer_trials(whole_forecast, monkeypatch):
    monkeypatch.setattr("cranpos.experiments.simulation.forecast._MOST_TRIALS", 40)


def warnings_of(scenario, changes):
    return list(risks(solve(load_scenario(scenario, changes), "global")))


def test_a_sound_design_gets_no_warning():
    assert warnings_of("indoor-office", {}) == []


def test_the_capacity_that_is_named_comes_near_uncompressed_samples():
    # With less power about a tenth of uncompressed fixes are outliers too, and 60 trials cannot settle that percentile.
    thin = load_scenario(room(), {"signal.power_dbm": -43, "fronthaul.capacity_bps_hz": 0.03})
    (warning,) = warnings_of(thin, {})
    assert "links are too thin" in warning
    named = float(re.search(r"([\d.]+) bit/s/Hz a link", warning)[1])
    wider = solve(load_scenario(thin, {"fronthaul.capacity_bps_hz": named}), "global")
    found = simulate(wider, trials=60, baselines=["none"], workers=1)
    assert found.percentiles_m["90"] < 1.5 * found.baselines["none"].percentiles_m["90"]


def test_blocked_links_are_not_put_down_to_fronthaul():
    (warning,) = warnings_of(
        room(), {"channel.line_of_sight_m": 2, "channel.environment": "factory", "grid.bins": 64}
    )
    assert "Blocked links are the cause" in warning


def test_the_papers_design_is_said_to_alias_where_it_does():
    changes = LINE_OF_SIGHT | {"signal.power_dbm": -30, "fronthaul.quantizer": "fixed"}
    aliased, fragile = warnings_of("indoor-office", changes)
    assert ("fixes are outliers" in aliased, "with --spread 0.3" in aliased) == (True, True)
    assert "channel.environment" in fragile


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signal.power_dbm": -120}, "region's size"),
        ({"fronthaul.capacity_bps_hz": 0.002}, "too few bits"),
    ],
)
def test_a_hopeless_design_gets_one_warning(changes, words):
    (warning,) = warnings_of(room(), changes)
    assert words in warning
