"""The planning model: the mixed-integer linear program (MILP) that chooses sites and capacities.

    maximize    precision, within a budget; or
    minimize    spent, for a target precision
    subject to  the limits of the network, which `_add_limits` states, and
                the cuts, which the search adds as it goes.

Precision is 1 / (worst error)^2. A site's information is concave in its capacity, and the
precision at a point is concave in the information. So every tangent of either is an upper bound,
or cut, and no real plan can beat the optimum of this model. The variable `information` is indexed
by *bases*: concave functions of one site's capacity, of which its information is a weighted sum
(optimize/planning/value_function.py).

Adding a constraint
-------------------
Add a rule to `_add_limits`, with a Param in `_add_parameters` for any data that it needs. Give a
capacity in the model's units, as `min_capacity` does. Sites are counted from 0, although unnamed
sites are shown to the user as "1", "2" and so on. This file is the only statement of the MILP:

- The user's solver, the independent check of its optimum and the LP and MPS exports all read the
  Pyomo model that `build_milp` returns.
- The search also proposes plans outside the MILP, by rounding and from equal links. It tests each
  with `MasterProblem.allows`, which evaluates the rules of this model. A rule may use `connected`,
  `capacity`, `spent`, and variables of its own, though those can leave a wider gap. It must not use
  `information` or `precision`, which are only upper bounds on those of a real plan.

The following code does not read the model. It cannot make a plan break a new rule, but it may
deserve an edit:

- `Network.clip_to_limits` and `Network.scale_to_budget` repair capacities for the ceilings, the
  groups and the budget only. With another rule that binds, the search takes more rounds.
- The report lists prices only for the budget, the groups and the ceilings
  (optimize/planning/report.py). The summary calls every site without a link "not worth connecting".
- Limits that leave no plan are explained before the search in optimize/planning/refusals.py.

A plan for an unknown waveform does not use this model. See optimize/planning/unknown_waveform.py.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from cranpos.design.network import Limit, Network

# Big-M is this multiple of a link's ceiling. If it were the ceiling itself, the big-M constraint
# could take the dual that belongs to the bound on `capacity`, which is the ceiling's price.
_BIG_M_MARGIN = 1.001


class Units(NamedTuple):
    """What a value of 1 in each variable stands for. They keep the variables near 1."""

    capacity: float  # bit/s/Hz
    information: np.ndarray  # (bases,), in the unit of each basis function
    precision: float  # 1/m^2
    spent: float  # in the unit of the budget


def build_milp(
    network: Network, spend: Limit, min_sites: int, max_information: np.ndarray, units: Units
) -> pyo.ConcreteModel:
    """Return the model without cuts, and with `connected` relaxed to the range from 0 to 1.

    Parameters
    ----------
    network
        The limits of the links and of the sites.
    spend
        What a plan pays for each bit/s/Hz and for each connected site. `set_goal` sets the budget.
    min_sites
        The number of sites that it takes to locate.
    max_information
        `(bases,)`: an upper bound on each basis function of the sites' information.
    """
    model = pyo.ConcreteModel("cranpos plan")
    model.sites = pyo.Set(initialize=range(len(network.ceiling)), doc="counted from 0")
    model.groups = pyo.Set(initialize=range(len(network.groups)), doc="sites that share a limit")
    model.bases = pyo.Set(
        initialize=range(len(max_information)), doc="the basis functions of all sites' information"
    )
    _add_parameters(model, network, spend, min_sites, max_information, units)
    _add_variables(model)
    _add_limits(model)
    _add_cut_lists(model)
    _add_objective(model)
    return model


def _add_parameters(
    model: pyo.ConcreteModel,
    network: Network,
    spend: Limit,
    min_sites: int,
    max_information: np.ndarray,
    units: Units,
) -> None:
    """Add the data, converted to the model's units."""

    def by_site(values: np.ndarray | float, doc: str) -> pyo.Param:
        site_values = np.broadcast_to(values, len(model.sites)).tolist()
        return pyo.Param(model.sites, initialize=dict(enumerate(site_values)), doc=doc)

    model.min_capacity = by_site(network.min_capacity / units.capacity, "the thinnest usable link")
    model.max_capacity = by_site(network.ceiling / units.capacity, "the link's ceiling")
    model.big_m = by_site(_BIG_M_MARGIN * network.ceiling / units.capacity, "above the ceiling")
    model.site_cost = by_site(spend.per_link / units.spent, "for connecting the site at all")
    model.capacity_cost = by_site(spend.weight * units.capacity / units.spent, "per unit capacity")

    model.min_sites = pyo.Param(initialize=min_sites)
    model.max_sites = pyo.Param(initialize=network.most_sites)

    groups = network.groups
    model.members = pyo.Set(
        model.groups, initialize=lambda _, g: np.flatnonzero(groups[g].weight).tolist()
    )
    model.group_capacity = pyo.Param(
        model.groups, initialize=lambda _, g: groups[g].maximum / units.capacity
    )

    scaled_information = (max_information / units.information).tolist()
    model.max_information = pyo.Param(model.bases, initialize=dict(enumerate(scaled_information)))


def _add_variables(model: pyo.ConcreteModel) -> None:
    model.connected = pyo.Var(
        model.sites, bounds=(0, 1), initialize=0.0, doc="1 if the site has a link; see `fix_sites`"
    )
    model.capacity = pyo.Var(
        model.sites, bounds=lambda m, j: (0, m.max_capacity[j]), initialize=0.0, doc="C"
    )
    model.information = pyo.Var(
        model.bases, bounds=lambda m, b: (0, m.max_information[b]), initialize=0.0
    )
    model.precision = pyo.Var(bounds=(0, None), initialize=0.0, doc="1 / (worst error)^2")
    model.spent = pyo.Var(bounds=(0, None), initialize=0.0, doc="its upper bound is the budget")


def _add_limits(model: pyo.ConcreteModel) -> None:
    """Add the constraints that every plan must keep to."""

    @model.Constraint(model.groups)
    def group_limit(model: Any, g: int) -> Any:
        return sum(model.capacity[j] for j in model.members[g]) <= model.group_capacity[g]

    @model.Constraint()
    def budget(model: Any) -> Any:
        # The budget itself is the upper bound of `spent`, since a target leaves it free.
        for_sites = sum(
            model.site_cost[j] * model.connected[j] for j in model.sites if model.site_cost[j]
        )
        for_links = sum(
            model.capacity_cost[j] * model.capacity[j]
            for j in model.sites
            if model.capacity_cost[j]
        )
        return for_sites + for_links - model.spent <= 0

    @model.Constraint()
    def site_limit(model: Any) -> Any:
        return sum(model.connected[j] for j in model.sites) <= model.max_sites

    @model.Constraint()
    def enough_sites(model: Any) -> Any:
        return sum(model.connected[j] for j in model.sites) >= model.min_sites

    # A link is either off, or between its minimum capacity and its ceiling.
    @model.Block(model.sites)
    def link(link: Any, j: int) -> None:
        link.minimum_link = pyo.Constraint(
            expr=model.capacity[j] >= model.min_capacity[j] * model.connected[j]
        )
        link.capacity_needs_connection = pyo.Constraint(
            expr=model.capacity[j] <= model.big_m[j] * model.connected[j]
        )


def _add_cut_lists(model: pyo.ConcreteModel) -> None:
    """Add the empty lists that the three `add_*_cut` functions fill."""
    model.cuts = pyo.Block()
    model.cuts.visibility_cut = pyo.ConstraintList(doc="enough connected sites see a point")
    model.cuts.information_cut = pyo.ConstraintList(doc="tangents of information in capacity")
    model.cuts.precision_cut = pyo.ConstraintList(doc="tangents of the precision at a point")


def _add_objective(model: pyo.ConcreteModel) -> None:
    # There is one objective with a switch, since replacing an objective makes HiGHS print to
    # standard output.
    model.has_target = pyo.Param(initialize=0, mutable=True, doc="1 for a target, 0 for a budget")
    model.objective = pyo.Objective(
        expr=model.has_target * model.spent - (1 - model.has_target) * model.precision
    )


def add_visibility_cut(model: pyo.ConcreteModel, seen_by: list[int], count: int) -> None:
    """Require that at least `count` of the sites `seen_by`, which see some point, are connected."""
    connected_sites = LinearExpression([model.connected[j] for j in seen_by])
    model.cuts.visibility_cut.add(connected_sites >= count)


def add_information_cut(
    model: pyo.ConcreteModel, basis: int, site: int, intercept: float, slope: float
) -> None:
    """Bound a basis function by a tangent in the capacity of its site.

    The intercept is multiplied by `connected`, so that a site that is off has no information. This
    is known as a perspective cut.
    """
    excess = model.information[basis]
    if intercept:
        excess = excess - intercept * model.connected[site]
    if slope:
        excess = excess - slope * model.capacity[site]
    model.cuts.information_cut.add(excess <= 0)


def add_precision_cut(
    model: pyo.ConcreteModel,
    intercept: float,
    by_connected: np.ndarray,
    by_capacity: np.ndarray,
    by_information: np.ndarray,
) -> ConstraintData:
    """Bound the precision by a tangent, and return the new constraint.

    The arrays are the tangent's slopes, `(sites,)`, `(sites,)` and `(bases,)`.
    """
    # A cut can have hundreds of terms. Pyomo reads one flat sum much faster than nested ones.
    minus_tangent = [
        *_products(-by_connected, model.connected),
        *_products(-by_capacity, model.capacity),
        *_products(-by_information, model.information),
    ]
    excess = LinearExpression([*minus_tangent, model.precision])
    return model.cuts.precision_cut.add(excess <= intercept)


def _products(coefficients: np.ndarray, variable: pyo.Var) -> list[MonomialTermExpression]:
    """Return each nonzero coefficient times its entry of an indexed variable."""
    indices = np.flatnonzero(coefficients)
    pairs = zip(coefficients[indices].tolist(), indices.tolist(), strict=True)
    return [MonomialTermExpression((coefficient, variable[i])) for coefficient, i in pairs]


def limit_constraints(model: pyo.ConcreteModel) -> list[ConstraintData]:
    """Return every active constraint that is not a cut."""
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    return [constraint for constraint in constraints if constraint.parent_block() is not model.cuts]


def set_goal(model: pyo.ConcreteModel, budget: float | None, precision: float | None) -> None:
    """Ask for the least spending that reaches `precision`, or else the most precision for `budget`.

    Both are in the model's units. A budget of None leaves the spending free.
    """
    model.spent.setub(budget)
    if precision is None:
        model.precision.setlb(0)
        model.has_target.value = 0
    else:
        model.precision.setlb(precision)
        model.has_target.value = 1


def fix_sites(
    model: pyo.ConcreteModel, must_connect: np.ndarray, may_connect: np.ndarray, binary: bool
) -> None:
    """Bound `connected` by two masks, `(sites,)`, and make it binary or continuous."""
    for j in model.sites:
        model.connected[j].domain = pyo.Binary if binary else pyo.Reals
        model.connected[j].bounds = (float(must_connect[j]), float(may_connect[j]))
