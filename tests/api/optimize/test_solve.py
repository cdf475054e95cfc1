import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest

import cranpos
from cranpos import InputError, SolveError, solve
from support import CAPACITY, JAMMER, LINE_OF_SIGHT, paper, paper_rates, random_scenario

# Signal, capacity, the cover bound for white and at best, and the true worst case for white and at best.
# They come from a separate NumPy prototype.
REFERENCE = [
    (-60, 0.1, 20.6012, 4.69019, 7.580, 1.7446),
    (-60, 1, 4.25656, 2.05641, 1.571, 0.7577),
    (-60, 5, 1.80320, 1.70902, 0.662, 0.6271),
    (-40, 1, 1.12662, 0.290684, 0.442, 0.1084),
    (-30, 0.1, None, 0.325933, 1.387, 0.1212),
]


@pytest.mark.parametrize(
    ("level", "capacity", "white_cover", "best_cover", "white_worst", "best_worst"), REFERENCE
)
def test_every_method_gives_the_reference_values(
    level, capacity, white_cover, best_cover, white_worst, best_worst
):
    scenario = paper(capacity, signal__psd_dbm_hz=level)
    white = solve(scenario, "white")
    # The prototype counts all of a site even where that loosens the bound, so at -30 dBm/Hz ours is a little lower.
    assert (
        white.cover_bound_m == pytest.approx(white_cover, rel=1e-4)
        if white_cover
        else white.cover_bound_m < 3.4809
    )
    assert white.worst_case_m == pytest.approx(white_worst, rel=0.01)
    for method in ("dc", "direct", "global"):
        design = solve(scenario, method)
        assert design.cover_bound_m == pytest.approx(best_cover, rel=1e-4)
        assert design.worst_case_m == pytest.approx(best_worst, rel=0.01)
        assert design.status == "optimal"


def test_dc_from_white_has_feasible_iterates_that_never_rise():
    design = solve(paper(signal__psd_dbm_hz=-30), start="white")
    assert (design.status, design.history[0].gap > 1) == ("optimal", True)
    assert all(
        later.cover_bound_m <= earlier.cover_bound_m for earlier, later in pairwise(design.history)
    )
    assert max(entry.most_load for entry in design.history) <= 1 + 1e-9


def test_warm_starts_take_under_half_the_iterations():
    warm, cold = (solve("paper", solver="ipopt_casadi", warm_start=warm) for warm in (True, False))
    assert warm.cover_bound_m == pytest.approx(cold.cover_bound_m, rel=1e-6)
    assert 0 < warm.iterations < cold.iterations / 2


@pytest.mark.parametrize(
    "case", [*range(50), "paper", "indoor-office", "factory-sparse", "factory-dense", "campus"]
)
def test_dc_closes_the_gap_from_white_within_12_rounds(case):
    design = solve(
        cranpos.load_scenario(case, LINE_OF_SIGHT)
        if isinstance(case, str)
        else random_scenario(case),
        start="white",
        max_rounds=12,
    )
    assert design.gap <= 1e-4


@pytest.mark.parametrize("method", ["dc", "direct"])
def test_the_model_reaches_a_asymmetric_optimum_from_white_without_help(method):
    more = {
        "channel__clock": "unknown",
        "channel__sync_error_ns": 3,
        "noise__interferers": [JAMMER],
    }
    assert solve(paper(0.5, 16, signal__psd_dbm_hz=-65, **more), method, start="white").gap <= 1e-4


@pytest.mark.parametrize("method", ["white", "dc", "direct", "global"])
@pytest.mark.parametrize("capacity", [1e-4, 0.7, 40])
def test_rates_from_the_saved_spectra_equal_the_capacities(method, capacity):
    design = solve(
        paper(capacity, 20, fronthaul__quantizer_loss_db=1.5 * (capacity == 0.7)), method
    )
    assert paper_rates(design.to_dict()) == pytest.approx(capacity, rel=1e-9)
    assert method == "white" or design.gap <= 1e-4


@pytest.mark.parametrize("shift", [-100, 120])
def test_moving_signal_and_noise_together_changes_nothing(shift):
    moved = solve(paper(bins=20, signal__psd_dbm_hz=-60 + shift, noise__psd_dbm_hz=-174 + shift))
    assert moved.cover_bound_m == pytest.approx(solve(paper(bins=20)).cover_bound_m, rel=1e-7)


@pytest.mark.parametrize("method", ["white", "dc", "global"])
def test_a_link_without_capacity_is_silent(method):
    design = solve(paper([0] + [0.1] * 15, 10), method)
    assert (design.sites[0].rate_bps_hz, design.share[0].any()) == (0, False)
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
    kept = failure.value.design
    assert (kept.status, "not a solution" in kept.message) == (status, True)
    assert (paper_rates(kept.to_dict()) <= 0.1 * (1 + 1e-9)).all()


def test_a_saved_design_can_be_the_start():
    solve(paper(bins=20), "global").save("d.json")
    design = solve(paper(0.11, 20), start="d.json")
    assert design.history[0].gap < 0.01
    with pytest.raises(InputError, match="the start has"):
        solve(paper(bins=10), start="d.json")


def test_a_large_cover_enters_the_model_only_as_needed():
    model = cranpos.build_model(paper(bins=8, cover__radius_m=8, cover__centers_m=None))
    design = solve(model)
    assert len(model.circles) < len(design.problem.circles.radius) / 5
    assert model.squared_error() ** 0.5 == pytest.approx(design.cover_bound_m, rel=1e-4)


def test_a_model_too_large_is_refused_with_what_to_use():
    with pytest.raises(InputError, match="--method global"):
        solve(paper(bins=20_000))


def test_spread_fills_the_band_and_reports_its_cost_as_a_gap():
    best, widened = (
        solve(cranpos.load_scenario("indoor-office", LINE_OF_SIGHT), "global", spread=spread)
        for spread in (0, 0.3)
    )
    assert (widened.share > 0).all()
    assert widened.gap == pytest.approx(
        np.sqrt(best.information / widened.information).max() - 1, rel=1e-6
    )
    assert widened.rates == pytest.approx(
        cranpos.load_scenario("indoor-office").fronthaul.capacity_bps_hz, rel=1e-9
    )


def test_global_imports_no_solver():
    code = (
        f"import sys, cranpos; cranpos.solve(cranpos.load_scenario('paper', {{'{CAPACITY}': 1}}), 'global').to_dict();"
        "print([name for name in ('pyomo', 'casadi') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
