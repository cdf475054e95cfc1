"""Every program in docs/extending.md, on every bundled scenario that has the model."""

import re
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos.scenario import bundled
from support import CAPACITY

MANUAL = (Path(__file__).parents[3] / "docs/how-to/change-the-model.md").read_text()
RECIPES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
SCENARIOS = {name: cranpos.load_scenario(name) for name in bundled.names("scenario")}
# An unknown waveform has no "global" design to judge by, and its solves are too slow to run for every recipe.
NAMES = [
    name
    for name, each in SCENARIOS.items()
    if each.fronthaul.quantizer != "bfp" and each.signal.known
]
pytestmark = pytest.mark.filterwarnings("ignore::cranpos.CranposWarning")


def small(name):
    """Few bins keep the test quick. A scenario without capacities gets some."""
    scenario = cranpos.load_scenario(name, {"grid.bins": 8})
    stated = (
        scenario.fronthaul.capacity_bps_hz is not None
        or scenario.fronthaul.capacity_mbps is not None
    )
    return scenario if stated else cranpos.load_scenario(scenario, {CAPACITY: 0.1})


def error_of(design):
    return float(np.sqrt(design.problem.circle_bounds(design.curves).max()))


def run(recipe, name, target=6):
    """The recipe as it is written, but for the scenario, and for what depends on that: a target, a name, places."""
    import pyomo.environ as pyo

    scenario = small(name)
    places = (
        cranpos.solve(scenario, "even").problem.layout.sample(2, np.random.default_rng(0)).tolist()
    )
    code = re.sub(r'build_model\("[\w-]+"\)', "build_model(scenario)", recipe).replace(
        "6**2", f"{target}**2"
    )
    code = code.replace('model.site_named["Gate"]', "model.sites.first()").replace(
        "[(0, 20), (30, -10)]", str(places)
    )
    exec(code, names := {"pyo": pyo, "cranpos": cranpos, "scenario": scenario})
    return names


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "recipe", [r for r in RECIPES if "thrift" not in r], ids=lambda r: str(RECIPES.index(r))
)
def test_a_recipe_gives_designs_that_meet_its_constraints(recipe, name):
    import pyomo.environ as pyo

    names = run(recipe, name)
    designs = names["designs"].values() if "designs" in names else [names["design"]]
    assert all(design.status in ("optimal", "local_optimum") for design in designs)
    added = names.get("top", names.get("model")).component_data_objects(pyo.Constraint, active=True)
    assert min(row.slack() for row in added if "circle[" not in row.name) > -1e-6


@pytest.mark.parametrize(
    ("name", "target"), [*((name, None) for name in NAMES), ("indoor-office", 5.4), ("campus", 30)]
)
def test_the_least_fronthaul_costs_no_more_than_equal_links(name, target):
    scenario = small(name)
    full = cranpos.solve(scenario, "global")
    target = target or 1.05 * error_of(full)
    design = run(next(recipe for recipe in RECIPES if "thrift" in recipe), name, target)["design"]
    assert error_of(design) <= target * (1 + 1e-6)
    # Equal links that cost 1% less miss the target, on the same cover.
    equal = cranpos.solve(
        cranpos.load_scenario(scenario, {CAPACITY: 0.99 * design.rates.mean()}), "global"
    )
    assert full.problem.circle_bounds(equal.curves).max() ** 0.5 > target
    assert (design.floor.best or 0) <= design.rates.sum()
