"""The units and the coordinates that summaries and pages show."""

import re

import pytest

import cranpos
from support import paper


def number_after(label, text):
    digits = re.search(label + r" +([\d.,]+)", text)[1]
    return float(digits.replace(",", ""))


def test_a_price_is_in_the_unit_of_the_budget(cli):
    plan = "plan paper --set grid.bins=4 --set signal.bandwidth_hz=2e6"
    in_mbps = cli(f"{plan} --budget-mbps 4").out
    in_bps_hz = cli(f"{plan} --budget-bps-hz 2").out
    assert "m per Mbit/s" in in_mbps
    assert "m per bit/s/Hz" in in_bps_hz
    assert "Lower bound" in in_mbps
    price_per_mbps = number_after("Price of budget", in_mbps)
    price_per_bps_hz = number_after("Price of budget", in_bps_hz)
    # Each is printed to three figures.
    assert 2 * price_per_mbps == pytest.approx(price_per_bps_hz, rel=0.01)


def test_geographic_sites_get_degrees(cli):
    ran = cli("solve paper --method global --set grid.bins=4 --set sites.origin_deg=[-70.5,-33.25]")
    assert "at 33.25000° S, 70.50000° W" in ran.out


def test_a_plan_for_a_target_keeps_the_unit_of_the_scenarios_links(cli):
    plan = "plan paper --set grid.bins=4 --set fronthaul.capacity_mbps=1"
    assert re.search(r"less fronthaul than [\d.]+ Mbit/s", cli(f"{plan} --target-m 3").out)
    assert "the budget of 0.000001 Mbit/s is too small" in cli(f"{plan} --budget-mbps 1e-6").err
    assert "the budget of 0.000001 bit/s/Hz is too small" in cli(f"{plan} --budget-bps-hz 1e-6").err


def test_a_report_of_geographic_sites_is_in_degrees():
    scenario = cranpos.load_scenario(paper(bins=4), {"sites.origin_deg": [-70.5, -33.25]})
    page = cranpos.report(cranpos.solve(scenario, "even"), "page.html").read_text()
    assert "-70.500000" in page
    assert '"ticktext": ["-70.50' in page
