"""Opening a plan that was made with its costs rounded down.

Up to version 0.4.0, `plan` rounded down the costs in a table by name that had no entry "default".
Such a plan keeps to its budget only at the rounded costs. So it opens with those costs in its
scenario, and with a warning.
"""

import math

from cranpos.design.classes import make_problem
from cranpos.design.network import make_network
from cranpos.errors import warn
from cranpos.scenario.load import load_scenario
from cranpos.scenario.schema import Scenario

_COST_KEYS = ("cost_per_bps_hz", "cost_per_mbps", "cost_per_site")


def with_costs_as_planned(scenario: Scenario, stated_cost: float, label: str) -> Scenario:
    """Return a saved plan's scenario, with the costs that the plan was made for.

    `stated_cost` is the total cost in the file, which shows whether the costs were rounded. `label`
    is the name by which the warning calls the file.
    """
    rounded_tables = _rounded_cost_tables(scenario)
    if not rounded_tables or math.isclose(_total_cost(scenario), stated_cost):
        return scenario

    rounded_scenario = load_scenario(scenario, rounded_tables)
    if not math.isclose(_total_cost(rounded_scenario), stated_cost):
        return scenario  # The file was edited, which is for `verify_design` to judge.

    keys = " and ".join(rounded_tables)
    warn(
        f"{label} was planned with {keys} rounded down to whole numbers, by a fault in an earlier "
        "version. It opens with the rounded costs. Plan again to use the costs that you gave."
    )
    return rounded_scenario


def _rounded_cost_tables(scenario: Scenario) -> dict[str, dict[str, int]]:
    """Return the tables that the rounding would change, with their rounded costs, by key."""
    rounded_tables = {}
    for key in _COST_KEYS:
        table = getattr(scenario.plan, key)
        if not isinstance(table, dict) or "default" in table:
            continue
        rounded = {name: math.floor(cost) for name, cost in table.items()}
        if rounded != table:
            rounded_tables[f"plan.{key}"] = rounded
    return rounded_tables


def _total_cost(scenario: Scenario) -> float:
    """Return the cost of the scenario's links, and of the sites that they connect."""
    problem = make_problem(scenario)
    return make_network(scenario, problem.links).cost_of(problem.capacity)
