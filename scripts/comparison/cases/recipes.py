"""Models that a user has edited: the manual's recipes, and other uses of the components."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo

import cranpos
from comparison import networks
from comparison.catalogue import Case
from comparison.networks import line_of_sight, multipath

Model = Any  # Pyomo has no type annotations.
Edit = Callable[[Model], None]
Network = Callable[..., cranpos.Scenario]


def cap_bits(model: Model) -> None:
    @model.Constraint(model.sites, model.bins)
    def bit_cap(model: Model, site: int, bin_number: int) -> Any:
        return model.bits[site, bin_number] <= 1.5


def least_fronthaul(model: Model) -> None:
    """For a little more error than the model's start has."""
    model.objective.deactivate()
    target_m2 = 1.2 * pyo.value(model.squared_error)
    model.target = pyo.Constraint(expr=model.squared_error <= target_m2)
    model.total_rate = pyo.Objective(expr=sum(model.rate.values()))


def lower_a_capacity(model: Model) -> None:
    model.capacity[model.site_named["2"]] = 0.25


def least_mean_error(model: Model) -> None:
    model.objective.deactivate()
    total_m2 = model.squared_error_at(0, 20) + model.squared_error_at(15, -10)
    model.mean = pyo.Objective(expr=total_m2 / 2)


def add_packet_headers(model: Model) -> None:
    for site in model.sites:
        model.rate[site].set_value(1.25 * model.rate[site].expr)
    model.rate_limit[1].set_value(model.rate[1] <= model.capacity[1] / 2)


def share_a_link_with_duals(model: Model) -> None:
    model.shared_link = pyo.Constraint(expr=model.rate[0] + model.rate[1] <= 0.6)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


def ask_for_too_little_error(model: Model) -> None:
    model.target = pyo.Constraint(expr=model.squared_error <= 1e-6)


def leave_unchanged(model: Model) -> None:
    """`build_model` gives a model that `solve` does not fold, unlike the one that it builds."""


def bound_variables(model: Model) -> None:
    for site in model.sites:
        model.share[site, 0].setub(0.5)
        model.m[site, 1].fix(0)


def require_bits(model: Model) -> None:
    """More rate helps to meet this, so `dc` must not linearize it."""
    model.least_bits = pyo.Constraint(expr=model.bits[0, 5] >= 1)


def add_nonconvex_constraint(model: Model) -> None:
    model.product = pyo.Constraint(expr=model.rate[0] * model.rate[1] <= 0.1)


def silence_a_site(model: Model) -> None:
    model.silence = pyo.Constraint(expr=model.rate[2] <= 0)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


def maximize_information(model: Model) -> None:
    model.objective.deactivate()
    model.total = pyo.Objective(expr=sum(model.information.values()), sense=pyo.maximize)


def exceed_a_capacity(model: Model) -> None:
    model.rate_limit[0].set_value(model.rate[0] <= 2 * model.capacity[0])


def choose_links(model: Model) -> None:
    model.connected = pyo.Var(model.sites, domain=pyo.Binary)
    model.most_links = pyo.Constraint(expr=sum(model.connected.values()) <= 3)

    @model.Constraint(model.sites)
    def rate_needs_link(model: Model, site: int) -> Any:
        return model.rate[site] <= model.capacity[site] * model.connected[site]


def replace_a_variable(model: Model) -> None:
    model.del_component("t")
    model.t = pyo.Var()


def widen_a_bound(model: Model) -> None:
    model.share[0, 0].setub(2)


def deactivate_the_objective(model: Model) -> None:
    model.objective.deactivate()


def add_a_special_ordered_set(model: Model) -> None:
    model.weights = pyo.Var([1, 2], bounds=(0, 1))
    model.one_of = pyo.SOSConstraint(var=model.weights, sos=1)


def solution(model: Model) -> dict[str, Any]:
    """The values that a solve leaves in the documented components, and any duals."""
    values: dict[str, Any] = {}
    for name in ("t", "squared_error", "rate", "information", "share", "m", "n", "bits"):
        values[name] = [
            pyo.value(entry, exception=False) for entry in getattr(model, name).values()
        ]
    if hasattr(model, "dual"):
        values["dual"] = dict(sorted((row.name, dual) for row, dual in model.dual.items()))
    return values


def solve_edited(network: Network, edit: Edit, **options: Any) -> dict[str, Any]:
    model = cranpos.build_model(network())
    edit(model)
    return {"design": cranpos.solve(model, **options), "model": solution(model)}


def solve_twice(network: Network) -> list[cranpos.Design]:
    """A solved model is cloned, changed, and solved again."""
    model = cranpos.build_model(network())
    first = cranpos.solve(model)
    clone = model.clone()
    clone.capacity[0] = 1.0
    return [first, cranpos.solve(clone)]


def solve_blocks(**options: Any) -> dict[str, cranpos.Design]:
    """Two networks share a budget."""
    top = pyo.ConcreteModel()
    top.field = cranpos.build_model(line_of_sight(sites=4))
    top.yard = cranpos.build_model(multipath(sites=4))
    top.field.objective.deactivate()
    top.yard.objective.deactivate()
    total_rate = sum(top.field.rate.values()) + sum(top.yard.rate.values())
    top.budget = pyo.Constraint(expr=total_rate <= 2.5)
    top.objective = pyo.Objective(expr=top.field.squared_error + top.yard.squared_error)
    return cranpos.solve_blocks(top, **options)


RECIPES = (cap_bits, least_fronthaul, least_mean_error, add_packet_headers)
EDITS_FOR_EVERY_CLASS = (
    leave_unchanged,
    lower_a_capacity,
    share_a_link_with_duals,
    ask_for_too_little_error,
    bound_variables,
)
EDITS_FOR_LINE_OF_SIGHT = (
    require_bits,
    add_nonconvex_constraint,
    silence_a_site,
    maximize_information,
    exceed_a_capacity,
    choose_links,
    replace_a_variable,
    widen_a_bound,
    deactivate_the_objective,
    add_a_special_ordered_set,
)


def _cases() -> dict[str, Case]:
    cases: dict[str, Case] = {}
    for problem_class, whole_network in networks.BY_CLASS.items():
        network = partial(whole_network, {"grid.bins": 8}, sites=4)
        for recipe in RECIPES:
            name = f"{problem_class}/{recipe.__name__}"
            cases[name] = partial(solve_edited, network, recipe)
            cases[f"{name}/no-presolve"] = partial(solve_edited, network, recipe, presolve=False)
        for edit in EDITS_FOR_EVERY_CLASS:
            cases[f"{problem_class}/{edit.__name__}"] = partial(solve_edited, network, edit)
        cases[f"{problem_class}/cap_bits/direct"] = partial(
            solve_edited, network, cap_bits, method="direct"
        )
        cases[f"{problem_class}/solve_twice"] = partial(solve_twice, network)

    for edit in EDITS_FOR_LINE_OF_SIGHT:
        cases[f"line-of-sight/{edit.__name__}"] = partial(solve_edited, line_of_sight, edit)
    tiny_network = partial(line_of_sight, {"grid.bins": 2}, sites=4)  # SCIP is a global solver.
    cases["line-of-sight/choose_links/scip"] = partial(
        solve_edited, tiny_network, choose_links, solver="scip"
    )
    cases["blocks/dc"] = solve_blocks
    cases["blocks/no-presolve"] = partial(solve_blocks, presolve=False)
    cases["blocks/direct"] = partial(solve_blocks, method="direct")
    return cases


CASES = _cases()
