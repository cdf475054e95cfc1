import re

import pytest

import cranpos
from support import paper


def figure(label, text):
    return float(re.search(label + r" +([\d.,]+)", text)[1].replace(",", ""))


def test_a_price_is_in_the_unit_of_the_budget(cli):
    plan = "plan paper --set grid.bins=4 --set signal.bandwidth_hz=2e6"
    in_mbps, in_bps_hz = cli(f"{plan} --budget-mbps 4").out, cli(f"{plan} --budget-bps-hz 2").out
    assert ("m per Mbit/s" in in_mbps, "m per bit/s/Hz" in in_bps_hz, "Lower bound" in in_mbps) == (True, True, True)
    # Each is printed to three figures.
    assert 2 * figure("Price of budget", in_mbps) == pytest.approx(figure("Price of budget", in_bps_hz), rel=0.01)


def test_geographic_sites_get_degrees(cli):
    out = cli("solve paper --method global --set grid.bins=4 --set sites.origin_deg=[-70.5,-33.25]").out
    assert "at 33.25000° S, 70.50000° W" in out


def test_only_a_design_that_is_no_solution_is_warned_of(cli):
    design = cranpos.solve(paper(bins=4), "even")
    design.restated(message="A remark.").save("noted.json")
    design.restated(status="time_limit", message="Time ran out.").save("stopped.json")
    assert cli("evaluate noted.json --positions 2").err == ""
    assert "not a solution: Time ran out." in cli("evaluate stopped.json --positions 2").err
