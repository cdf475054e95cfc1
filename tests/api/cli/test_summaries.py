import re

import pytest

import cranpos
from support import paper


def figure(label, text):
    return float(re.search(label + r" +([\d.,]+)", text)[1].replace(",", ""))


def test_a_price_is_in_the_unit_of_the_budget(cli):
    plan = "plan paper --set grid.bins=4 --set signal.bandwidth_hz=2e6"
    in_mbps, in_bps_hz = cli(f"{plan} --budget-mbps 4").out, cli(f"{plan} --budget-bps-hz 2").out
    assert ("m per Mbit/s" in in_mbps, "m per bit/s/Hz" in in_bps_hz, "Lower bound" in in_mbps) == (
        True,
        True,
        True,
    )
    # Each is printed to three figures.
    assert 2 * figure("Price of budget", in_mbps) == pytest.approx(
        figure("Price of budget", in_bps_hz), rel=0.01
    )


def test_geographic_sites_get_degrees(cli):
    out = cli(
        "solve paper --method global --set grid.bins=4 --set sites.origin_deg=[-70.5,-33.25]"
    ).out
    assert "at 33.25000° S, 70.50000° W" in out


def test_a_plan_for_a_target_keeps_the_unit_of_the_scenarios_links(cli):
    plan = "plan paper --set grid.bins=4 --set fronthaul.capacity_mbps=1"
    assert re.search(r"less fronthaul than [\d.]+ Mbit/s", cli(f"{plan} --target-m 3").out)
    assert "the budget of 0.000001 Mbit/s is too small" in cli(f"{plan} --budget-mbps 1e-6").err
    assert "the budget of 0.000001 bit/s/Hz is too small" in cli(f"{plan} --budget-bps-hz 1e-6").err


def test_a_report_of_geographic_sites_is_in_degrees():
    scenario = cranpos.load_scenario(paper(bins=4), {"sites.origin_deg": [-70.5, -33.25]})
    page = cranpos.report(cranpos.solve(scenario, "even"), "page.html").read_text()
    assert ("-70.500000" in page, '"ticktext": ["-70.50' in page) == (True, True)
