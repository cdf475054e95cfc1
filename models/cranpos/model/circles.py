"""The epigraph constraint of one circle: trace(inverse(Q)) <= t."""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.errors import SolveError
from cranpos.model import unknown_waveform as joint
from cranpos.model.multipath import curves_of, information_at
from cranpos.model.originals import built_constraints, remember
from cranpos.model.scaling import scaling_of
from cranpos.physics.geometry.circles import tighten
from cranpos.physics.geometry.sampling import spread_out

# A circle that exceeds t by less than this is within the solver's tolerance of it.
_VIOLATION = 1e-5
# Circles that are added in one round. Few are active at an optimum, and each adds a row for each site.
_AT_A_TIME = 8
# A cover whose squared bound rises by this factor without the silent sites is refined.
_USELESS_BOUND = 1e4


def epigraph(t: Any, trace: Any, difference: Any, cross: Any) -> Any:
    """trace(inverse(Q)) <= t and Q >= 0, for Q = [[a, b], [b, c]], as one convex constraint.

    The inverse's trace is (a + c) / (a c - b^2). The arguments are a + c, which is positive, a - c and 2 b.
    """
    return 4 / t + (difference**2 + cross**2) / trace <= trace


def _saturating(information: Any, timing: float) -> Any:
    """w = 1 / (1 / (G I) + sigma^2), over its value at an information of 1. `timing` is G I sigma^2 there."""
    return (
        information / (1 / (1 + timing) + timing / (1 + timing) * information)
        if timing
        else information
    )


def relative_weights(model: Any, sites: np.ndarray, gains: np.ndarray) -> list[Any]:
    """Each site's weight at its gain, over the even design's."""
    scaling = scaling_of(model)
    timing = scaling.unit_curves[sites].at(gains) * scaling.problem.layout.sync_error_m**2
    return list(map(_saturating, information_at(model, sites, gains), timing.tolist()))


def fisher_entries(
    parts: Sequence[Any],
    weight: np.ndarray,
    ex: np.ndarray,
    ey: np.ndarray,
    shrink: np.ndarray | float,
) -> tuple[list[Any], list[Any]]:
    """Sums over sites of weight * part: the entries a, b, c of [[a, b], [b, c]], and those of the clock's row."""

    def total(values: np.ndarray) -> Any:
        return pyo.quicksum(
            factor * part for factor, part in zip((weight * values).tolist(), parts, strict=True)
        )

    return [*map(total, (ex * ex - shrink, ex * ey, ey * ey - shrink))], [
        *map(total, (ex, ey, np.ones_like(ex)))
    ]


def _define(block: Any, name: str, expressions: dict[str, Any], positive: str) -> list[Any]:
    variable, definition = pyo.Var(list(expressions)), pyo.Constraint(list(expressions))
    block.add_component(name, variable)
    block.add_component(f"{name}_definition", definition)
    variable[positive].setlb(0)
    for key, expression in expressions.items():
        definition[key] = variable[key] == expression
    return list(variable.values())


def _fill(model: Any, index: int) -> None:
    scaling, block = scaling_of(model), model.circle[index]
    covered = scaling.covered
    layout, circle = covered.active_layout, covered.model_circles.rows([index])
    weight = circle.weight(layout, scaling.unit_curves[covered.active])
    # A very near site outweighs the rest by far more than a bound can use.
    counted = tighten(circle, weight, layout.unknown_clock, 20)[0][0]
    unit = np.minimum(weight[0], counted.sum())
    block._used = used = np.flatnonzero(weight[0] > 0)
    block._unit = unit[used]
    sites = covered.active[circle.site[0, used]]
    parts = relative_weights(model, sites, layout.gain(circle.farthest[0, used]))

    block.sites = pyo.Set(initialize=sites.tolist())
    block.counted = pyo.Var(
        block.sites, bounds=(0, None), doc="how much of a site's weight the bound uses"
    )
    block.count_limit = pyo.Constraint(block.sites)
    for j, scale, part in zip(
        block.sites, (unit[used] / weight[0, used]).tolist(), parts, strict=True
    ):
        block.count_limit[j] = scale * block.counted[j] <= part

    # With an unknown clock only differences of directions count, and from their mean the sums do not cancel.
    ex, ey = (
        e[0, used] - layout.unknown_clock * (counted @ e[0]) / counted.sum()
        for e in (circle.ex, circle.ey)
    )
    parts, shrink = list(block.counted.values()), circle.shrink[0, used]
    (a, b, c), clock = fisher_entries(parts, unit[used] * scaling.error_unit, ex, ey, shrink)
    trace, difference, cross = _define(
        block, "q", {"trace": a + c, "difference": a - c, "cross": 2 * b}, "trace"
    )
    # The Schur complement. As an equality of its own, it would hide the convexity.
    if layout.unknown_clock:
        x, y, w = _define(
            block, "total", dict(zip(("x", "y", "weight"), clock, strict=True)), "weight"
        )
        trace, difference, cross = (
            trace - (x**2 + y**2) / w,
            difference - (x**2 - y**2) / w,
            cross - 2 * x * y / w,
        )
        block.positive = pyo.Constraint(expr=trace >= 0)
    block.epigraph = pyo.Constraint(expr=epigraph(model.t, trace, difference, cross))
    remember(block)


def is_as_built(circle: Any) -> bool:
    """Whether a circle is active, with none of its constraints or variables edited."""
    rows = built_constraints(circle)
    variables = list(circle.component_data_objects(pyo.Var))
    return (
        circle.active
        and all(row.component.parent_block() is circle and row.unedited().all() for row in rows)
        and all(
            member.active and member.parent_component() is not None
            for row in rows
            for member in row.members
        )
        and all(
            not v.fixed and v.is_continuous() and v.ub is None and v.lb in (None, 0)
            for v in variables
        )
    )


def _fill_with_points(model: Any, indices: list[int]) -> None:
    """For an unknown waveform, each circle is a point."""
    points = scaling_of(model).covered.model_circles.centre[indices].tolist()
    for index, error in zip(
        indices, joint.errors_at(model, [(x, y) for x, y in points]), strict=True
    ):
        block = model.circle[index]
        block.sites, block._error = pyo.Set(), [error]
        block.epigraph = pyo.Constraint(expr=error <= model.t)
        remember(block)


def add_circles(model: Any, indices: list[int]) -> None:
    model.circles.update(indices)
    if scaling_of(model).joint:
        return _fill_with_points(model, indices)
    for index in indices:
        _fill(model, index)


def model_bounds(model: Any) -> np.ndarray:
    """m^2, in every circle that the model can hold, at the values of its variables."""
    scaling = scaling_of(model)
    return (
        joint.frozen_of(model).errors
        if scaling.joint
        else scaling.covered.circle_bounds(curves_of(model))
    )


def _apart(model: Any, indices: np.ndarray, most: int) -> list[int]:
    """The first `most`. For an unknown waveform a circle has a term for every cell, so close ones are passed over."""
    scaling = scaling_of(model)
    if not scaling.joint:
        return indices[:most].tolist()
    points, width = scaling.covered.model_circles.centre, scaling.problem.layout.region.area**0.5
    return indices[spread_out(points[indices], width / 6, most)].tolist()


def worst_circles(bounds: np.ndarray, count: int = _AT_A_TIME) -> list[int]:
    return np.argsort(-bounds, kind="stable")[:count].tolist()


def add_first_circles(model: Any) -> None:
    """All of a small cover, or else the circles that are worst for the even design."""
    scaling = scaling_of(model)
    bounds = (
        model_bounds(model) if scaling.joint else scaling.covered.circle_bounds(scaling.unit_curves)
    )
    most = len(bounds) if len(bounds) <= 2 * _AT_A_TIME else _AT_A_TIME
    add_circles(model, sorted(_apart(model, np.argsort(-bounds, kind="stable"), most)))


def follow_cover(model: Any, silent: np.ndarray) -> None:
    """Hold the scenario's circles or, where those bound nothing without the `silent` sites, `(sites,)`, finer ones."""
    scaling = scaling_of(model)
    covered = problem = scaling.problem
    if silent[problem.active].any() and not scaling.joint:
        without = problem.circle_bounds(
            scaling.unit_curves.at_level(scaling.information_unit * ~silent)
        ).max()
        if without > _USELESS_BOUND * scaling.error_unit:
            # Too few sites are left for any cover, as the solve will show.
            with suppress(SolveError):
                covered = problem.with_capacity(problem.capacity * ~silent)
    if not np.array_equal(covered.capacity, scaling.covered.capacity):
        model._scaling = replace(scaling, covered=covered)
        model.circle.clear()
        model.circles.clear()
        add_first_circles(model)


def settle_circles(model: Any, edited: Container[int]) -> float:
    """Give their best values to the variables of all circles but the `edited`. Returns the least t for those."""
    scaling, held = scaling_of(model), [index for index in model.circle if index not in edited]
    if scaling.joint:
        joint.settle_points(model)
        return max((pyo.value(model.circle[index]._error[0]) for index in held), default=0.0)
    if not held:
        return 0.0
    layout, circles = scaling.covered.active_layout, scaling.covered.model_circles.rows(held)
    weight = circles.weight(layout, curves_of(model)[scaling.covered.active])
    counted, bounds = tighten(circles, weight, layout.unknown_clock, 400)
    for index, row in zip(held, counted, strict=True):
        block = model.circle[index]
        for variable, value in zip(
            block.counted.values(), (row[block._used] / block._unit).tolist(), strict=True
        ):
            variable.set_value(value)
        for definition in [
            *getattr(block, "total_definition", {}).values(),
            *block.q_definition.values(),
        ]:
            variable, expression = definition.expr.args
            variable.set_value(pyo.value(expression) if row.any() else 1.0, skip_validation=True)
    return float(bounds.max()) / scaling.error_unit


def violated_circles(model: Any, bounds: np.ndarray) -> list[int]:
    """The worst circles outside the model whose squared bound, of `bounds`, m^2, is over t.

    There are none where the user has deactivated every circle that the model holds.
    """
    outside = bounds * any(circle.active for circle in model.circle.values())
    outside[list(model.circles)] = 0
    limit = scaling_of(model).error_unit * model.t.value * (1 + _VIOLATION)
    order = np.argsort(-outside, kind="stable")
    return _apart(model, order[outside[order] > limit], _AT_A_TIME)
