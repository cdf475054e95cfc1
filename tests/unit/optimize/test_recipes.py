"""Every program in docs/how-to/change-the-model.md, on every bundled scenario that suits it."""

import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import cranpos
from cranpos.scenario import bundled
from support import CAPACITY, slow_except

pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")

PAGE = (Path(__file__).parents[3] / "docs/how-to/change-the-model.md").read_text()
RECIPES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
(LEAST_FRONTHAUL,) = [recipe for recipe in RECIPES if "model.target" in recipe]
OTHER_RECIPES = [recipe for recipe in RECIPES if recipe != LEAST_FRONTHAUL]


def suitable_scenarios():
    """Return the names of the bundled scenarios to run the recipes on.

    An O-RAN radio has another model. An unknown waveform has no "global" design to judge by, and
    is too slow to solve for every recipe.
    """
    names = []
    for name in bundled.bundled_names("scenario"):
        scenario = cranpos.load_scenario(name)
        if scenario.fronthaul.quantizer != "bfp" and scenario.signal.known:
            names.append(name)
    return names


def small(name):
    """Return a bundled scenario with few bins, and with capacities if it has none."""
    scenario = cranpos.load_scenario(name, {"grid.bins": 8})
    if scenario.fronthaul.capacity_bps_hz is None and scenario.fronthaul.capacity_mbps is None:
        return cranpos.load_scenario(scenario, {CAPACITY: 0.1})
    return scenario


def cover_bound_m(design, problem):
    """Return the design's cover bound over the circles of `problem`."""
    return float(np.sqrt(problem.circle_bounds(design.curves).max()))


def run_recipe(recipe, scenario, target_m=6):
    """Run a recipe, and return its variables.

    Only the scenario is replaced, with the target, the site's name and the points that go with it.
    """
    layout = cranpos.solve(scenario, "even").problem.layout
    points = layout.random_points(2, np.random.default_rng(0)).tolist()
    code = re.sub(r'build_model\("[\w-]+"\)', "build_model(scenario)", recipe)
    code = code.replace("6**2", f"{target_m}**2")
    code = code.replace('model.site_named["Gate"]', "model.sites.first()")
    code = code.replace("[(0, 20), (30, -10)]", str(points))
    variables = {"pyo": pyo, "cranpos": cranpos, "scenario": scenario}
    exec(code, variables)
    return variables


@pytest.mark.parametrize("name", slow_except(suitable_scenarios(), "paper"))
@pytest.mark.parametrize("recipe", OTHER_RECIPES, ids=RECIPES.index)
def test_a_recipe_gives_designs_that_meet_its_constraints(recipe, name):
    variables = run_recipe(recipe, small(name))
    if "top" in variables:
        model = variables["top"]
        designs = variables["designs"].values()
    else:
        model = variables["model"]
        designs = [variables["design"]]

    for design in designs:
        assert design.status in ("optimal", "local_optimum")
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if "circle[" not in constraint.name:
            assert constraint.slack() > -1e-6, constraint.name


def assert_cheaper_than_equal_links(scenario, target_m):
    """Check the recipe for the least fronthaul against equal links and against its lower bound."""
    design = run_recipe(LEAST_FRONTHAUL, scenario, target_m)["design"]
    assert cover_bound_m(design, design.problem) <= target_m * (1 + 1e-6)

    # Equal links that cost 1% less miss the target, on the same cover.
    cheaper = cranpos.load_scenario(scenario, {CAPACITY: 0.99 * design.rates.mean()})
    problem = cranpos.solve(scenario, "global").problem
    assert cover_bound_m(cranpos.solve(cheaper, "global"), problem) > target_m

    assert design.floor.best is not None
    assert 0 < design.floor.best <= design.rates.sum()


@pytest.mark.parametrize("name", slow_except(suitable_scenarios(), "paper"))
def test_the_least_fronthaul_for_a_tight_target_costs_no_more_than_equal_links(name):
    scenario = small(name)
    best = cranpos.solve(scenario, "global")
    assert_cheaper_than_equal_links(scenario, 1.05 * cover_bound_m(best, best.problem))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target_m"), [("indoor-office", 5.4), ("campus", 30)])
def test_the_least_fronthaul_for_a_loose_target_costs_no_more_than_equal_links(name, target_m):
    assert_cheaper_than_equal_links(small(name), target_m)
