"""The epigraph constraint of one circle: trace(inverse(Q)) <= t."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation.scaling import Scaling, worst_circles
from cranpos.geometry.circles import Circles, tighten

# A circle that exceeds t by less than this is within the solver's tolerance of it.
_VIOLATION = 1e-5


def _units(scaling: Scaling, circle: Circles) -> tuple[np.ndarray, np.ndarray]:
    """Each site's weight at an information of 1, and the unit in which it is counted, both over 1/error_unit."""
    layout = scaling.problem.active_layout
    weight = circle.weight(layout, scaling.information_unit[scaling.problem.active])
    counted = tighten(circle, weight, layout.unknown_clock, 20)[0]
    # A very near site outweighs the rest by far more than a bound can use.
    return weight[0] * scaling.error_unit, np.minimum(weight[0], counted.sum()) * scaling.error_unit


def _fill(block: Any, model: Any, scaling: Scaling, circle: Circles) -> None:
    layout = scaling.problem.active_layout
    weight, unit = _units(scaling, circle)
    sites = scaling.problem.active[circle.site[0]]
    heard = layout.gain(circle.farthest[0]) * scaling.information_unit[sites]
    timing = heard * layout.sync_error_m**2  # Timing variance over noise variance, at an information of 1.
    column = {j: n for n, j in enumerate(sites.tolist()) if weight[n] > 0}
    ex, ey, shrink = circle.ex[0], circle.ey[0], circle.shrink[0]

    block._columns, block._unit = column, unit
    block.sites = pyo.Set(initialize=list(column))
    block.counted = pyo.Var(block.sites, bounds=(0, None), doc="how much of a site's weight the bound uses")

    @block.Constraint(block.sites)
    def count_limit(block: Any, j: int) -> Any:
        n, information = column[j], model.information[j]
        if layout.sync_error_m:  # The weight saturates: w = 1 / (1 / (G I) + sigma^2).
            saturation = float(timing[n] / (1 + timing[n]))
            information = information / (float(1 / (1 + timing[n])) + saturation * information)
        return float(unit[n] / weight[n]) * block.counted[j] <= information

    def total(values: np.ndarray) -> Any:
        return sum(float(unit[n] * values[n]) * block.counted[j] for j, n in column.items())

    a, b, c = total(ex * ex - shrink), total(ex * ey), total(ey * ey - shrink)
    if layout.unknown_clock:  # The Schur complement that removes the clock offset.
        sums = {"x": total(ex), "y": total(ey), "weight": total(np.ones_like(ex))}
        block.total = pyo.Var(list(sums), bounds=lambda _, key: (0 if key == "weight" else None, None))
        block.total_definition = pyo.Constraint(list(sums), rule=lambda block, key: block.total[key] == sums[key])
        x, y, w = block.total.values()
        a, b, c = a - x * x / w, b - x * y / w, c - y * y / w

    # Q = [[a, b], [b, c]]. With a positive trace, (a + c) / (ac - b^2) <= t and Q >= 0 are one convex constraint.
    entries = {"trace": a + c, "difference": a - c, "cross": 2 * b}
    block.q = pyo.Var(list(entries), bounds=lambda _, key: (0 if key == "trace" else None, None))
    block.q_definition = pyo.Constraint(list(entries), rule=lambda block, key: block.q[key] == entries[key])
    trace, difference, cross = block.q.values()
    block.epigraph = pyo.Constraint(expr=4 / model.t + (difference**2 + cross**2) / trace <= trace)


def add_circles(model: Any, indices: Iterable[int]) -> None:
    for index in indices:
        model.circles.add(index)
        _fill(model.circle[index], model, model._scaling, model._scaling.circles.rows([index]))


def settle_circle(model: Any, index: int, information: np.ndarray) -> float:
    """Give a circle's variables their best values for `information`, `(sites,)`. Returns the least t."""
    scaling, block = model._scaling, model.circle[index]
    circle, layout = scaling.circles.rows([index]), scaling.problem.active_layout
    weight = circle.weight(layout, information[scaling.problem.active])
    counted, bound = tighten(circle, weight, layout.unknown_clock, 20)
    for j, n in block._columns.items():
        block.counted[j].set_value(float(counted[0, n] * scaling.error_unit / block._unit[n]))
    for definition in [*getattr(block, "total_definition", {}).values(), *block.q_definition.values()]:
        variable, expression = definition.expr.args
        variable.set_value(pyo.value(expression), skip_validation=True)
    return float(bound[0]) / scaling.error_unit


def violated_circles(model: Any, bounds: np.ndarray) -> list[int]:
    """The worst circles outside the model whose squared bound, of `bounds`, is over t."""
    outside = bounds.copy()
    outside[list(model.circles)] = 0
    limit = max(pyo.value(model.squared_error), bounds[list(model.circles)].max()) * (1 + _VIOLATION)
    return [index for index in worst_circles(outside) if outside[index] > limit]
