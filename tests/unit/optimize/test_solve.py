"""Results of `solve` that are judged by the design's private attributes."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from cranpos import InputError, build_model, load_design, load_scenario, solve
from cranpos.design.classes.multipath import MultipathProblem
from cranpos.scenario.environments import PRESETS
from support import LINE_OF_SIGHT, paper, ring, room, slow

# The peak SNRs are about -4 and 56 dB.
at_low_and_high_snr = pytest.mark.parametrize("signal_dbm_hz", [slow(-140), -80])
CLOSE = 5e-3


def information_by_linear_program(scenario, max_bits=30.0, max_edge_rate=1e3):
    """Return the most information that the first site can keep, in 1/m^2.

    Each bin may mix 600 quantizers of up to `max_bits` a sample, which makes the problem linear.
    `max_edge_rate` limits the rate of the two outermost bins together, in bit/s/Hz.
    """
    links = solve(scenario, "white").problem.links
    bin_count = len(links.frequency_hz)
    bits = np.linspace(0, max_bits, 601)[1:]
    kept = (2**bits - 1) / (2**bits + links.peak_snr[0, :, None])
    information = (links.snr[0] * links.frequency_hz**2)[:, None] * kept

    # The variables are the fraction of each bin that each quantizer gets.
    bin_totals = np.kron(np.eye(bin_count), np.ones(len(bits)))
    rate = np.tile(bits, bin_count) / bin_count
    is_edge = np.repeat(np.isin(np.arange(bin_count), [0, bin_count - 1]), len(bits))
    rows = [*bin_totals, rate, rate * is_edge]
    limits = [*np.ones(bin_count), scenario.fronthaul.capacity_bps_hz, max_edge_rate]
    unit = information.max()
    result = linprog(-information.ravel() / unit, rows, limits)
    return -result.fun * unit * links.information_scale


@pytest.mark.parametrize("method", ["dc", slow("direct")])
@at_low_and_high_snr
def test_a_cap_on_bits_matches_a_linear_program(signal_dbm_hz, method):
    scenario = ring(4, signal__psd_dbm_hz=signal_dbm_hz)
    model = build_model(scenario)
    model.cap = pyo.Constraint(model.sites, model.bins, rule=lambda m, j, k: m.bits[j, k] <= 2)
    design = solve(model, method)
    expected = information_by_linear_program(scenario, max_bits=2)
    assert design.information == pytest.approx(expected, rel=CLOSE)
    assert design.status == "optimal"


@at_low_and_high_snr
def test_a_limit_on_part_of_the_band_matches_a_linear_program(signal_dbm_hz):
    scenario = ring(4, signal__psd_dbm_hz=signal_dbm_hz)
    model = build_model(scenario)

    @model.Constraint(model.sites)
    def edge_rate(model, j):
        return sum(model.share[j, k] * model.bits[j, k] for k in (0, 11)) / 12 <= 0.1

    expected = information_by_linear_program(scenario, max_edge_rate=0.1)
    assert solve(model).information == pytest.approx(expected, rel=CLOSE)


def test_a_large_cover_enters_the_model_only_as_needed():
    model = build_model(paper(bins=8, cover__radius_m=8, cover__centers_m=None))
    design = solve(model)
    assert len(model.circles) < len(design.problem.circles.radius) / 5
    assert model.squared_error() ** 0.5 == pytest.approx(design.cover_bound_m, rel=1e-4)


def test_spread_fills_the_band_and_reports_its_cost_as_a_gap():
    scenario = load_scenario("indoor-office", LINE_OF_SIGHT)
    best = solve(scenario, "global", spread=0)
    widened = solve(scenario, "global", spread=0.3)
    error_ratio = np.sqrt(best.information / widened.information).max()
    assert (widened.share > 0).all()
    assert widened.gap == pytest.approx(error_ratio - 1, rel=1e-6)
    assert widened.rates == pytest.approx(scenario.fronthaul.capacity_bps_hz, rel=1e-9)


def test_a_design_says_when_it_is_the_even_one(monkeypatch):
    monkeypatch.setattr(MultipathProblem, "buildable", lambda problem, _: problem.even())
    design = solve(room(grid__bins=10))
    assert design.method == "even"
    assert design.message == "dc found nothing better than the even design."
    assert np.array_equal(design.share, solve(design.scenario, "even").share)


def test_the_environments_figures_can_be_overruled_and_must_be_complete():
    scenario = room(channel__line_of_sight_m=math.inf, channel__k_factor_db=20)
    solve(scenario, "even").save("design.json")
    environment = load_design("design.json").problem.links.environment
    assert environment.k_factor_db == 20
    assert environment.delay_spread_ns == PRESETS["office"].delay_spread_ns
    assert environment.line_of_sight_m == math.inf
    with pytest.raises(InputError, match="both k_factor_db and delay_spread_ns"):
        room(channel__environment=None, channel__k_factor_db=7)
