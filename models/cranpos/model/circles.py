"""The constraints that bound the squared error by t within one circle of the cover.

Within a circle, the Fisher matrix is at least a 2 by 2 matrix Q that is linear in the sites'
weights. The paper's epigraph constraint (9b) is trace(inverse(Q)) <= t. A site's *weight* is the
inverse variance of its range, in 1/m^2.

The functions here take each site's information as a Pyomo expression, relative to that of the even
design. So they serve every problem class in which a site has information of its own. The *even
design* is the baseline in which a site sends the same share of every bin. The *cover* is a set of
circles that together contain the region.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from cranpos.model.scaling import Scaling
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.circles import best_counted_weights

#: Maps sites and their path gains, both `(count,)`, to an expression for each one's information at
#: that gain, divided by the even design's.
RelativeInformation = Callable[[np.ndarray, np.ndarray], list[Any]]

# The steps of `best_counted_weights` when it only chooses units, which need no accuracy.
_STEPS_FOR_UNITS = 20
# Its steps when it sets t, which must be as tight as the solver's own value.
_STEPS_FOR_VALUES = 400


class CircleUnits(NamedTuple):
    """How the variables `counted` of one circle's block are scaled."""

    #: The positions, among the circle's sites, of those that have a variable.
    used: np.ndarray
    #: The weight, in 1/m^2, that a value of 1 stands for at each of them.
    weight: np.ndarray


class FisherSums(NamedTuple):
    """Weighted sums over the sites of their unit vectors (ex, ey), as Pyomo expressions."""

    xx: Any
    xy: Any
    yy: Any
    # The row of the clock offset, which counts only where the clock is unknown.
    x: Any
    y: Any
    weight: Any


def epigraph(t: Any, trace: Any, difference: Any, cross: Any) -> Any:
    """Return trace(inverse(Q)) <= t and Q >= 0, for Q = [[a, b], [b, c]], as one convex constraint.

    The arguments are a + c, a - c and 2 b. In closed form, the trace of the inverse is
    (a + c) / (a c - b^2) = 4 trace / (trace^2 - difference^2 - cross^2).
    """
    return 4 / t + (difference**2 + cross**2) / trace <= trace


def add_circle(
    block: BlockData, t: Any, scaling: Scaling, index: int, information: RelativeInformation
) -> CircleUnits:
    """Fill `block` with the variables and constraints of circle number `index` of the cover."""
    problem = scaling.cover_problem
    layout = problem.active_layout
    circle = problem.model_circles.select([index])
    even_weight = circle.weight(layout, scaling.unit_curves[problem.active])
    # `circle` is a selection of one, so each array has a first axis of length 1.
    counted, _ = best_counted_weights(circle, even_weight, layout.unknown_clock, _STEPS_FOR_UNITS)
    even_counted = counted[0]
    used = np.flatnonzero(even_weight[0] > 0)
    # A very near site outweighs the rest by far more than a bound can use, so its unit is capped.
    unit = np.minimum(even_weight[0], even_counted.sum())[used]
    sites = problem.active[circle.site[0, used]]
    weights = _relative_weights(
        scaling, sites, layout.gain(circle.farthest_m[0, used]), information
    )

    # A site adds weight * (e e' - shrink * I) to Q, for its direction e. That is indefinite, so all
    # of the weight can loosen the bound. The solver therefore chooses how much of it to count.
    block.sites = pyo.Set(initialize=sites.tolist())
    block.counted = pyo.Var(
        block.sites, bounds=(0, None), doc="how much of a site's weight the bound uses"
    )
    block.count_limit = pyo.Constraint(block.sites)
    scales = (unit / even_weight[0, used]).tolist()
    for j, scale, weight in zip(block.sites, scales, weights, strict=True):
        block.count_limit[j] = scale * block.counted[j] <= weight

    ex = circle.ex[0, used]
    ey = circle.ey[0, used]
    if layout.unknown_clock:
        # Only differences of directions count. Subtracting their mean avoids cancellation below.
        ex = ex - (even_counted @ circle.ex[0]) / even_counted.sum()
        ey = ey - (even_counted @ circle.ey[0]) / even_counted.sum()
    sums = _fisher_sums(
        list(block.counted.values()), unit * scaling.error_unit, ex, ey, circle.shrink[0, used]
    )
    entries = {"trace": sums.xx + sums.yy, "difference": sums.xx - sums.yy, "cross": 2 * sums.xy}
    trace, difference, cross = _define_variables(block, "q", entries, nonnegative="trace")

    if layout.unknown_clock:
        # Q is the Schur complement that eliminates the clock offset. It is substituted into the
        # epigraph, since defining variables by these nonlinear equalities would not be convex.
        clock_row = {"x": sums.x, "y": sums.y, "weight": sums.weight}
        x, y, total = _define_variables(block, "total", clock_row, nonnegative="weight")
        trace = trace - (x**2 + y**2) / total
        difference = difference - (x**2 - y**2) / total
        cross = cross - 2 * x * y / total
        block.positive = pyo.Constraint(expr=trace >= 0)
    block.epigraph = pyo.Constraint(expr=epigraph(t, trace, difference, cross))
    return CircleUnits(used=used, weight=unit)


def set_circle_variables(
    model: BlockData, scaling: Scaling, units: dict[int, CircleUnits], curves: InformationCurves
) -> float:
    """Give the variables of the circles in `units` their best values for a design with `curves`.

    Returns the least t that those circles allow.
    """
    if not units:
        return 0.0
    problem = scaling.cover_problem
    layout = problem.active_layout
    circles = problem.model_circles.select(list(units))
    weight = circles.weight(layout, curves[problem.active])
    counted, bounds = best_counted_weights(circles, weight, layout.unknown_clock, _STEPS_FOR_VALUES)
    for (index, unit), counted_weight in zip(units.items(), counted, strict=True):
        block = model.circle[index]
        values = (counted_weight[unit.used] / unit.weight).tolist()
        for variable, value in zip(block.counted.values(), values, strict=True):
            variable.set_value(value)
        clock_definitions = getattr(block, "total_definition", {})
        for definition in [*clock_definitions.values(), *block.q_definition.values()]:
            variable, expression = definition.expr.args
            # Where no site counts, any positive value keeps the quotients of the epigraph finite.
            value = pyo.value(expression) if counted_weight.any() else 1.0
            variable.set_value(value, skip_validation=True)
    return float(bounds.max()) / scaling.error_unit


def squared_error_at_point(
    scaling: Scaling, point: tuple[float, float], information: RelativeInformation
) -> Any:
    """Return an expression for trace(inverse(J)) at `point`, in units of `error_unit`."""
    sites = scaling.model_sites
    layout = scaling.problem.layout.select_sites(sites)
    ex, ey, distance = layout.obstructed_sightlines(np.array(point))
    unit = layout.weight(distance, scaling.unit_curves[sites]) * scaling.error_unit
    weights = _relative_weights(scaling, sites, layout.gain(distance), information)
    sums = _fisher_sums(weights, unit, ex, ey, shrink=0.0)
    a = sums.xx
    b = sums.xy
    c = sums.yy
    if layout.unknown_clock:
        a = a - sums.x**2 / sums.weight
        b = b - sums.x * sums.y / sums.weight
        c = c - sums.y**2 / sums.weight
    return (a + c) / (a * c - b**2)


def _relative_weights(
    scaling: Scaling, sites: np.ndarray, gains: np.ndarray, information: RelativeInformation
) -> list[Any]:
    """Return each site's weight at its gain, divided by the even design's.

    The weight is 1 / (1 / I + sigma^2), for information I and a timing error sigma. With I0 for the
    even design's information, `relative` is I / I0 and `ratio` is I0 sigma^2. The result is then
    relative * (1 + ratio) / (1 + ratio * relative).
    """
    # The timing variance over the noise variance, in the even design.
    timing_ratios = (
        scaling.unit_curves[sites].information_at(gains) * scaling.problem.layout.sync_error_m**2
    )
    weights = []
    for relative, ratio in zip(information(sites, gains), timing_ratios.tolist(), strict=True):
        if ratio:
            weights.append(relative / (1 / (1 + ratio) + ratio / (1 + ratio) * relative))
        else:
            weights.append(relative)
    return weights


def _fisher_sums(
    weights: Sequence[Any],
    unit: np.ndarray,
    ex: np.ndarray,
    ey: np.ndarray,
    shrink: np.ndarray | float,
) -> FisherSums:
    """Return the sums for the weights `unit * weights`.

    `shrink` is subtracted from the diagonal of each site's term. It allows for the change in the
    site's direction across a circle.
    """

    def weighted_sum(factors: np.ndarray) -> Any:
        terms = zip((unit * factors).tolist(), weights, strict=True)
        return pyo.quicksum(coefficient * weight for coefficient, weight in terms)

    return FisherSums(
        xx=weighted_sum(ex * ex - shrink),
        xy=weighted_sum(ex * ey),
        yy=weighted_sum(ey * ey - shrink),
        x=weighted_sum(ex),
        y=weighted_sum(ey),
        weight=weighted_sum(np.ones_like(ex)),
    )


def _define_variables(
    block: BlockData, name: str, expressions: dict[str, Any], nonnegative: str
) -> list[Any]:
    """Add a variable `name[key]` equal to each expression, and return those variables."""
    variable = pyo.Var(list(expressions))
    definition = pyo.Constraint(list(expressions))
    block.add_component(name, variable)
    block.add_component(f"{name}_definition", definition)
    variable[nonnegative].setlb(0)
    for key, expression in expressions.items():
        definition[key] = variable[key] == expression
    return list(variable.values())
