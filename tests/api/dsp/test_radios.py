"""Designs for O-RAN radios, and the limits of the open stacks."""

import pytest

import cranpos
from cranpos import InputError, solve
from rooms import radio
from support import room

STREET = {"channel.environment": "street"}


def narrow_radio(capacity=1.5, **keys):
    """Return the same in 20 MHz. That is 51 blocks, which are quick to solve."""
    return room(
        fronthaul__quantizer="bfp",
        fronthaul__capacity_bps_hz=capacity,
        fronthaul__bfp=keys,
        signal__bandwidth_hz=20e6,
        signal__duration_s=143e-6,
    )


@pytest.mark.parametrize(
    ("capacity", "most_sections", "shared_packets"),
    [
        pytest.param(0.35, 1, False, marks=pytest.mark.slow),
        pytest.param(0.35, 8, False, marks=pytest.mark.slow),
        (1, 1, False),
        pytest.param(1, 2, True, marks=pytest.mark.slow),
        pytest.param(1, 8, False, marks=pytest.mark.slow),
    ],
)
def test_a_plain_radios_bound_is_no_worse_than_with_even_sections(
    capacity, most_sections, shared_packets
):
    plain = radio(
        capacity, mantissa_bits=[9], most_sections=most_sections, shared_packets=shared_packets
    )
    scenario = cranpos.load_scenario(plain, STREET)
    best = solve(scenario, "global")
    even = solve(scenario, "even")
    # The proof of a worst case moves in steps of 0.2%.
    assert best.worst_case_m <= even.worst_case_m * 1.002


@pytest.mark.slow
def test_two_sections_at_the_bands_edges_alias_and_the_design_does_not():
    scenario = cranpos.load_scenario(radio(0.35, mantissa_bits=[9], most_sections=2), STREET)
    result = cranpos.simulate(solve(scenario, "global"), trials=40, baselines=["even"], workers=1)
    assert result.percentiles_m["80"] < result.baselines["even"].percentiles_m["80"] / 2


def test_a_whole_band_stack_gets_the_best_symbols_and_width():
    design = solve(narrow_radio(6, stack="oai", mantissa_bits=[2, 3, 4, 6, 9]))
    at_one_width_m = [
        solve(narrow_radio(6, stack="oai", mantissa_bits=[width])).worst_case_m
        for width in (2, 4, 9)
    ]
    # A worst case is proven to 1%.
    assert design.worst_case_m <= min(at_one_width_m) * 1.01 < max(at_one_width_m)
    assert design.gap == 0
    assert design.solver is None
    design.save("d.json")
    assert cranpos.load_design("d.json").status == "optimal"


def test_a_plan_gives_a_whole_band_stack_whole_symbols():
    plan = cranpos.plan(narrow_radio(stack="srsran"), budget_bps_hz=30)
    assert {section.prbs for sections in plan.sections for section in sections} == {51}
    assert plan.rates.sum() <= 30


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve(radio(0.02)), "too small for one packet"),
        (lambda: solve(radio(resource_blocks=300)), "does not fit the band"),
        (
            lambda: solve(cranpos.load_scenario(radio(), {"signal.duration_s": 1e-5})),
            "does not fit the duration",
        ),
        (lambda: radio(mantissa_bits=[17]), "mantissa_bits"),
        (lambda: solve(radio(), "direct"), "whole blocks"),
        (lambda: solve(radio(), solver="ipopt_casadi"), "no integer variables"),
    ],
)
def test_what_a_radio_cannot_do_is_said(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"stack": "srsran"},
            r"only for the whole band, which takes 1,462 bytes .* Raise it to 4\.09 ",
        ),
        ({"stack": "srsran", "mantissa_bits": [3, 4]}, "takes mantissa_bits of"),
        ({"stack": "oai", "compression_header": True}, "does not take compression_header = true"),
        ({"stack": "xran", "every_other_block": True}, "does not take every_other_block = true"),
        ({"stack": "xran", "shared_packets": True}, "does not take shared_packets = true"),
        ({"stack": "flexran"}, "stack"),
    ],
)
def test_what_a_stack_cannot_do_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        solve(narrow_radio(**keys))
