"""The model for an unknown waveform, on the towns of scripts/unknown_search.py."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, build_model, load_design, load_scenario, solve, solve_blocks
from cranpos.model.cells import CellValues
from cranpos.model.epigraph import set_epigraph_variables
from cranpos.model.formulation import formulation_of
from cranpos.model.unknown_waveform_tangent import ExpansionPoint
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from support import CAPACITY, assert_constraints_hold, slow, slow_except, under_one_budget
from unknown_search import compare, town

# The problem is not convex, so a design need only be this close to the best one.
CLOSE = 0.02


def small(seed, overrides=None):
    """Return a town of 4 sites and 8 bins."""
    return load_scenario(town(seed, sites=4, bins=8), overrides)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_design_is_as_good_as_an_independent_searchs_and_beats_the_others(seed):
    figures = compare(town(seed, sites=4, bins=8), starts=1)
    assert figures["dc"] <= (1 + CLOSE) * figures["search"]
    assert figures["direct"] <= (1 + CLOSE) * figures["search"]
    assert figures["dc"] < min(figures["even"], figures["known"])
    assert figures["dc"] / (1 + figures["gap"]) <= figures["search"]

    design = solve(small(seed), spread=0)
    assert design.method == "dc"
    assert design.message is None


def surrogate_and_true_error(model, point, share, m):
    """Put a design into the model, and return the two squared errors at `point`, in m^2."""
    formulation = formulation_of(model)
    cells = CellValues(share, m, 1 - m)
    formulation.store_cells(cells)
    formulation.store_information(cells.kept)
    set_epigraph_variables(formulation)
    definition = model.precision_definition[formulation.point_numbers[point]]
    precision, expression = definition.expr.args
    precision.set_value(pyo.value(expression))

    problem = formulation.scaling.problem
    allocation = ExpansionPoint(*(values.reshape(4, 8) for values in cells)).allocation
    points = np.array([point])
    true = error_sensitivity(
        problem.layout, problem.operating.links, allocation, points, penalize_sidelobes=True
    )
    return pyo.value(model.squared_error_at(*point)), true.squared_error[0]


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_the_surrogate_has_the_errors_own_value_and_slope(seed):
    model = build_model(small(seed))
    formulation = formulation_of(model)
    random = np.random.default_rng(seed)
    m = formulation.read_cells().m * random.uniform(0.7, 1, 32)
    # No two shares of a bin are equal, so the design is not on a kink.
    shares_by_bin = [random.permutation([0.1, 0.2, 0.4, 0.8]) for _ in range(8)]
    share = np.transpose(shares_by_bin).ravel()
    point = (700, -900)
    model.squared_error_at(*point)  # The surrogate is fitted at the points that the model holds.
    formulation.fit_surrogate(CellValues(share, m, 1 - m))

    surrogate, true = surrogate_and_true_error(model, point, share, m)
    assert surrogate == pytest.approx(true, rel=1e-9)

    share_step, m_step = random.normal(0, 1e-4, (2, 32))
    moved_share = share * (1 + share_step)
    moved_m = m * (1 + (1 - m) * m_step)
    moved_surrogate, moved_true = surrogate_and_true_error(model, point, moved_share, moved_m)
    # The surrogate's slopes are taken a small distance from the design, so they are not exact.
    assert moved_surrogate - surrogate == pytest.approx(moved_true - true, rel=0.03)


def highest_sidelobe(design):
    """Return the peak sidelobe ratio of the tones that three or more sites send, for 24 bins."""
    common_share = np.sort(design.share, axis=0)[-3]
    correlation = np.abs(np.fft.fft(common_share, 16 * 24))
    outside_main_lobe = correlation[10 : 8 * 24]
    return outside_main_lobe.max() / correlation[0]


def test_the_default_design_has_lower_sidelobes_than_the_bounds_optimum_and_still_beats_even():
    scenario = load_scenario(town(3, sites=4, bins=24), {CAPACITY: 0.1})
    penalized = solve(scenario)
    unpenalized = solve(scenario, spread=0)
    even = solve(scenario, "even")

    for design in (penalized, unpenalized):
        assert design.method == "dc"
        assert design.message is None
    assert highest_sidelobe(penalized) < 0.85
    assert highest_sidelobe(unpenalized) > 0.95
    assert unpenalized.worst_case_m < penalized.worst_case_m < even.worst_case_m / 1.2
    penalized.save("design.json")
    assert load_design("design.json").gap == pytest.approx(penalized.gap)


@pytest.mark.parametrize(
    ("method", "presolve"), [("dc", True), slow("direct", True), slow("dc", False)]
)
def test_an_edited_rate_gives_the_design_for_the_capacities_that_it_leaves(method, presolve):
    model = build_model(small(2, {CAPACITY: 0.5}))
    for j in model.sites:
        model.rate[j].set_value(1.25 * model.rate[j].expr)
    model.rate_limit[0].set_value(model.rate[0] <= 0.25)
    design = solve(model, method, spread=0, presolve=presolve)

    capacities = np.array([0.2, 0.4, 0.4, 0.4])
    best = solve(small(2, {CAPACITY: capacities}), spread=0)
    assert (design.rates <= capacities * (1 + 1e-6)).all()
    assert design.worst_case_m == pytest.approx(best.worst_case_m, rel=CLOSE)
    assert design.floor.best <= best.worst_case_m
    assert_constraints_hold(model)


def make_three_random_edits(model, random):
    """Make three of many kinds of edit, at a random pair of sites and a random bin."""
    j, other = random.choice(4, 2, replace=False).tolist()
    k = int(random.integers(8))
    fraction = random.uniform(0.3, 0.9)
    model.added = pyo.ConstraintList()
    add = model.added.add
    edits = [
        lambda: model.capacity[j].set_value(fraction * model.capacity[j].value),
        lambda: model.m[j, :].setub(fraction),
        lambda: model.m[other, 0].fix(0),
        lambda: model.share[j, k].fix(fraction / 50),
        lambda: model.common[7].setub(fraction / 20),
        lambda: add(model.rate[j] + model.rate[other] <= fraction * model.capacity[j]),
        lambda: [add(model.share[j, i] == model.share[other, i]) for i in range(1, 8)],
        lambda: model.circle[model.circles.first()].deactivate(),
    ]
    for number in random.choice(len(edits), 3, replace=False):
        edits[number]()


@pytest.mark.parametrize("seed", slow_except(range(6), 0))
def test_random_edits_are_honoured(seed):
    method = ["dc", "direct"][seed % 2]
    spread = 0 if seed < 3 else None
    model = build_model(small(seed))
    make_three_random_edits(model, np.random.default_rng(seed))
    design = solve(model, method, spread=spread)

    assert_constraints_hold(model)
    assert model.common[7].value <= model.common[7].ub + 1e-7
    kept_in_model = [model.share[cell].value * model.m[cell].value for cell in model.cells]
    kept = design.problem.at_operating_gain(design.allocation).kept_fraction
    assert kept.ravel() == pytest.approx(kept_in_model, abs=1e-7, rel=0.3)


@pytest.mark.slow
def test_the_least_fronthaul_for_a_target_meets_it_with_less_than_the_scenario_has():
    scenario = small(2, {CAPACITY: 0.5})
    target_m = 2 * solve(scenario, spread=0).worst_case_m
    model = build_model(scenario)
    model.target = pyo.Constraint(expr=model.squared_error <= target_m**2)
    model.objective.set_value(sum(model.rate.values()))
    design = solve(model, spread=0)
    assert design.worst_case_m == pytest.approx(target_m, rel=CLOSE)
    # Twice the error takes at most about a quarter of the scenario's 2 bit/s/Hz.
    assert design.floor.best <= design.rates.sum() < 2 / 3.9


@pytest.mark.slow
def test_a_known_and_an_unknown_waveform_share_one_budget():
    top = under_one_budget(small(2), small(2, {"signal.known": True}), 0.2)
    designs = solve_blocks(top)
    assert sum(design.rates.sum() for design in designs.values()) == pytest.approx(0.2, rel=1e-4)
    assert designs["a"].worst_case_is_sampled
    assert not designs["b"].worst_case_is_sampled


def double_a_moment(model):
    model.moment[1, 2].set_value(2 * model.moment[1, 2].expr)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda model: model.nested[1, 2].deactivate(), r"nested\[1,2\] was edited"),
        (double_a_moment, r"moment\[1,2\] was edited"),
        (lambda model: model.by_common[0, 1].set_value(3), r"by_common\[0,1\] was changed"),
    ],
)
def test_an_edit_to_the_errors_own_formula_is_refused_by_name(edit, message):
    model = build_model(small(0))
    edit(model)
    with pytest.raises(InputError, match=message):
        solve(model)


@pytest.mark.slow
def test_a_site_whose_link_is_taken_away_is_as_good_as_absent():
    document = town(3, sites=5, bins=8)
    model = build_model(document)
    model.capacity[1] = 0
    design = solve(model, spread=0)

    document["fronthaul"]["capacity_bps_hz"][1] = 0
    without_the_site = solve(document, spread=0)
    assert design.rates[1] == 0
    assert design.worst_case_m == pytest.approx(without_the_site.worst_case_m, rel=CLOSE)
