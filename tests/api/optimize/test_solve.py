"""`solve` on a scenario, by each method."""

import subprocess
import sys
from itertools import pairwise
from typing import NamedTuple

import pytest

from cranpos import InputError, SolveError, build_model, load_scenario, solve
from support import (
    JAMMER,
    LINE_OF_SIGHT,
    paper,
    paper_rates,
    random_scenario,
    room,
    slow,
    slow_except,
)


class Bounds(NamedTuple):
    """The cover bound of a design and its true worst case."""

    cover_m: float
    worst_m: float


# The bounds of the white design and of the optimum, for a signal in dBm/Hz and a capacity. They
# come from a separate NumPy prototype.
REFERENCE = {
    (-60, 0.1): {"white": Bounds(20.6012, 7.580), "best": Bounds(4.69019, 1.7446)},
    (-60, 1): {"white": Bounds(4.25656, 1.571), "best": Bounds(2.05641, 0.7577)},
    (-60, 5): {"white": Bounds(1.80320, 0.662), "best": Bounds(1.70902, 0.6271)},
    (-40, 1): {"white": Bounds(1.12662, 0.442), "best": Bounds(0.290684, 0.1084)},
    (-30, 0.1): {"white": Bounds(3.4809, 1.387), "best": Bounds(0.325933, 0.1212)},
}
SCENARIOS = {
    "paper": lambda: paper(bins=10),
    "paper at a high SNR": lambda: paper(1, 10, signal__psd_dbm_hz=-30),
    "impaired": lambda: random_scenario(5),
    "multipath": lambda: room(grid__bins=10),
    "adaptive quantizer": lambda: room(grid__bins=6, channel__environment=None),
}


@pytest.mark.parametrize(("signal_dbm_hz", "capacity"), REFERENCE)
def test_the_white_design_has_the_reference_values(signal_dbm_hz, capacity):
    expected = REFERENCE[signal_dbm_hz, capacity]["white"]
    design = solve(paper(capacity, signal__psd_dbm_hz=signal_dbm_hz), "white")
    assert design.worst_case_m == pytest.approx(expected.worst_m, rel=0.01)
    if signal_dbm_hz == -30:
        # The prototype counts all of a site's weight, even where that loosens the bound.
        assert design.cover_bound_m < expected.cover_m
    else:
        assert design.cover_bound_m == pytest.approx(expected.cover_m, rel=1e-4)


@pytest.mark.parametrize("method", ["dc", "direct", "global"])
@pytest.mark.parametrize(
    ("signal_dbm_hz", "capacity"),
    [(-60, 0.1), slow(-60, 1), slow(-60, 5), slow(-40, 1), slow(-30, 0.1)],
)
def test_every_method_reaches_the_reference_optimum(signal_dbm_hz, capacity, method):
    expected = REFERENCE[signal_dbm_hz, capacity]["best"]
    design = solve(paper(capacity, signal__psd_dbm_hz=signal_dbm_hz), method)
    assert design.cover_bound_m == pytest.approx(expected.cover_m, rel=1e-4)
    assert design.worst_case_m == pytest.approx(expected.worst_m, rel=0.01)
    assert design.status == "optimal"


def test_dc_from_white_has_feasible_iterates_that_never_rise():
    design = solve(paper(signal__psd_dbm_hz=-30), start="white")
    assert design.status == "optimal"
    assert design.history[0].gap > 1
    for earlier, later in pairwise(design.history):
        assert later.cover_bound_m <= earlier.cover_bound_m
    assert max(entry["most_load"] for entry in design.to_dict()["history"]) <= 1 + 1e-9


@pytest.mark.parametrize(
    "name", ["paper", slow("impaired"), "multipath", slow("adaptive quantizer")]
)
def test_the_default_start_is_white(name):
    scenario = SCENARIOS[name]()
    start = solve(scenario).history[0]
    assert start.cover_bound_m == pytest.approx(solve(scenario, "white").cover_bound_m, rel=1e-5)


@pytest.mark.parametrize("method", ["dc", slow("direct")])
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("paper", 1e-4),
        slow("paper at a high SNR", 1e-4),
        slow("impaired", 1e-4),
        # The rounds stop sooner where each of them fits a surrogate.
        slow("multipath", 5e-3),
        slow("adaptive quantizer", 5e-3),
    ],
)
def test_presolve_and_folding_leave_the_optimum_as_it_is(name, tolerance, method):
    scenario = SCENARIOS[name]()
    # For a scenario, `solve` models only half of a symmetric band. `build_model` holds all of it.
    folded = solve(scenario, method)
    unfolded = solve(build_model(scenario), method)
    as_written = solve(scenario, method, presolve=False)
    assert unfolded.cover_bound_m == pytest.approx(folded.cover_bound_m, rel=tolerance)
    assert as_written.cover_bound_m == pytest.approx(folded.cover_bound_m, rel=tolerance)
    assert as_written.status == "optimal"
    # The three would also agree if each had fallen back to the even design.
    assert [folded.method, unfolded.method, as_written.method] == [method] * 3


@pytest.mark.slow
def test_warm_starts_take_under_half_the_iterations():
    warm = solve("paper", solver="ipopt_casadi", warm_start=True)
    cold = solve("paper", solver="ipopt_casadi", warm_start=False)
    assert warm.cover_bound_m == pytest.approx(cold.cover_bound_m, rel=1e-6)
    assert 0 < warm.iterations < cold.iterations / 2


@pytest.mark.parametrize("seed", slow_except(range(50), 1, 2, 3))
def test_dc_closes_the_gap_of_a_random_scenario_within_12_rounds(seed):
    assert solve(random_scenario(seed), start="white", max_rounds=12).gap <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["paper", "indoor-office", "factory-sparse", "factory-dense", "campus"]
)
def test_dc_closes_the_gap_of_a_bundled_scenario_within_12_rounds(name):
    assert solve(load_scenario(name, LINE_OF_SIGHT), start="white", max_rounds=12).gap <= 1e-4


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_the_model_reaches_an_asymmetric_optimum_from_white(method):
    scenario = paper(
        capacity=0.5,
        bins=16,
        signal__psd_dbm_hz=-65,
        channel__clock="unknown",
        channel__sync_error_ns=3,
        noise__interferers=[JAMMER],
    )
    assert solve(scenario, method, start="white").gap <= 1e-4


@pytest.mark.parametrize("method", ["white", "dc", slow("direct"), "global"])
@pytest.mark.parametrize(("capacity", "loss_db"), [(1e-4, 0.0), (0.7, 1.5), (40, 0.0)])
def test_rates_from_the_saved_spectra_equal_the_capacities(method, capacity, loss_db):
    design = solve(paper(capacity, 20, fronthaul__quantizer_loss_db=loss_db), method)
    assert paper_rates(design.to_dict()) == pytest.approx(capacity, rel=1e-9)
    if method != "white":
        assert design.gap <= 1e-4


@pytest.mark.parametrize("shift_db", [-100, slow(120)])
def test_moving_signal_and_noise_together_changes_nothing(shift_db):
    shifted = paper(bins=20, signal__psd_dbm_hz=-60 + shift_db, noise__psd_dbm_hz=-174 + shift_db)
    expected_m = solve(paper(bins=20)).cover_bound_m
    assert solve(shifted).cover_bound_m == pytest.approx(expected_m, rel=1e-7)


@pytest.mark.parametrize("method", ["white", "dc", "global"])
def test_a_link_without_capacity_is_silent(method):
    design = solve(paper([0] + [0.1] * 15, 10), method)
    assert design.sites[0].rate_bps_hz == 0
    assert not design.share[0].any()
    assert design.worst_case_m > solve(paper(0.1, 10), method).worst_case_m


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"solver_options": {"max_iter": 1}}, "iteration_limit"),
        ({"max_rounds": 1}, "iteration_limit"),
        ({"time_limit_s": 1e-6}, "time_limit"),
    ],
)
def test_a_failed_solve_keeps_the_last_feasible_design_and_says_so(settings, status):
    with pytest.raises(SolveError, match=status) as failure:
        solve(paper(bins=20), **settings)
    design = failure.value.design
    assert design.status == status
    assert "not a solution" in design.message
    assert (paper_rates(design.to_dict()) <= 0.1 * (1 + 1e-9)).all()


def test_a_saved_design_can_be_the_start():
    solve(paper(bins=20), "global").save("start.json")
    design = solve(paper(0.11, 20), start="start.json")
    assert design.history[0].gap < 0.01
    with pytest.raises(InputError, match="the start has"):
        solve(paper(bins=10), start="start.json")


def test_a_model_too_large_is_refused_with_what_to_use():
    with pytest.raises(InputError, match="--method global"):
        solve(paper(bins=20_000))


def test_global_imports_no_solver():
    program = """
import sys
import cranpos
scenario = cranpos.load_scenario("paper", {"fronthaul.capacity_bps_hz": 1})
cranpos.solve(scenario, "global").to_dict()
print([name for name in ("pyomo", "casadi") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
