"""The components that an unknown waveform adds to the model. docs/unknown-waveforms.md describes them.

    share[j, k] <= common[k]                                        shares are nested
    precision[p] <= 1 / trace(inverse(Q)) + a linear correction      at each point that the model holds
    error[p] = 1 / precision[p] + a proximal term

Q is the paper's matrix. Its weights and the correction are frozen at the last iterate, where they make the precision
and its slopes exact. The proximal term is 0 there, and keeps a round from moving further than they hold.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.model.originals import note, set_frozen
from cranpos.model.scaling import Scaling, scaling_of
from cranpos.model.unknown_waveform_tangent import (
    Anchor,
    Plane,
    known_precision,
    plane_at,
    sites_of,
    trickled,
)
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.unknown_waveform_error import joint_error
from cranpos.physics.unknown_waveform import SLACK

JOINT_ROWS = ("nested", "step_definition", "fisher_definition", "precision_definition")
_OF_CELLS = (
    "anchor_kept",
    "anchor_m",
    "kept_metric",
    "m_metric",
    "m_slack",
    "gap_metric",
    "gap_slack",
    "pattern",
)
_OF_POINTS = ("weight", "variance", "by_kept", "by_share", "by_common", "constant", "step_price")
# Every cell's precision is held this firmly, since a tangent misses the end at m = 0.
_LEAST_SATURATION = 0.1
_FIRMER = 3  # For a unit of damping.
# A bin's shares meet no kink if they all grow in proportion, so such a move is damped this much less.
_TOGETHER = 0.02
# Of a cell's kept part and of the mean. It keeps a quotient finite in a bin that is dropped.
_SLACK = 1e-3
_ENDLESS = 1e30  # In error_unit, the error at a point that the design cannot locate.


@dataclass(eq=False)
class Frozen:
    """The design that the model is exact at."""

    scaling: Scaling
    anchor: Anchor
    guard: bool  # Whether errors include those from sidelobes.
    plane: Plane | None = None  # for the points that the model holds

    @cached_property
    def near(self) -> Anchor:
        return trickled(self.scaling, self.anchor)

    @property
    def layout(self) -> Layout:
        return self.scaling.problem.layout.only(sites_of(self.scaling))

    @cached_property
    def errors(self) -> np.ndarray:
        """m^2, at each point that the model can hold as a circle."""
        links, points = (
            self.scaling.problem.operating.links,
            self.scaling.covered.model_circles.centre,
        )
        links, allocation = links.rows(sites_of(self.scaling)), self.anchor.allocation
        chunks = np.array_split(points, len(points) // 32 + 1)  # The rest of a result is large.
        return np.concatenate(
            [joint_error(self.layout, links, allocation, p, self.guard).squared for p in chunks]
        )


def kept(model: Any, j: int, k: int) -> Any:
    return model.share[j, k] * model.m[j, k]


def nested(model: Any, j: int, k: int) -> Any:
    """All sites rank a bin's tones in one order, and each sends the first of them."""
    return (model.share[j, k] - model.common[k]) / float(scaling_of(model).even.share[j].max()) <= 0


def step_definition(model: Any, j: int) -> Any:
    """How far a site has moved from the frozen design: in what it keeps of each bin, and in its precision there."""
    moves, gaps, precisions = [], [], []
    for k in model.bins:
        kept, moved = model.kept[j, k], model.kept[j, k] - model.anchor_kept[j, k]
        together, finer = (
            model.pattern[j, k] * model.shift[k],
            kept - model.anchor_m[j, k] * model.share[j, k],
        )
        moves.append(model.kept_metric[j, k] * ((moved - together) ** 2 + _TOGETHER * together**2))
        gaps.append(model.gap_metric[j, k] * moved**2 / (kept + model.gap_slack[j, k]))
        precisions.append(model.m_metric[j, k] * finer**2 / (kept + model.m_slack[j, k]))
    held = (1 + model.damping * _FIRMER) * (pyo.quicksum(precisions) - model.step_at_anchor[j])
    return model.damping * pyo.quicksum(moves) + pyo.quicksum(gaps) + held <= model.step[j]


def add_joint(model: Any) -> None:
    model._points, model._guard = {}, True
    for name in _OF_CELLS:
        model.add_component(name, pyo.Param(model.cells, initialize=1.0, mutable=True))
    for name in _OF_POINTS:
        model.add_component(name, pyo.Param(pyo.Any, mutable=True))
    model.step_at_anchor = pyo.Param(model.sites, initialize=0.0, mutable=True)
    model.damping = pyo.Param(initialize=0.0, mutable=True, doc="the weight of the proximal term")
    model.margin = pyo.Param(
        initialize=1.0, mutable=True, doc="the part of each precision that is counted on"
    )
    # The upper bound leaves room inside it where a share is 1.
    model.common = pyo.Var(
        model.bins, bounds=(0, 2), doc="the part of the bin that any site forwards"
    )
    model.shift = pyo.Var(
        model.bins, doc="how far a bin's shares have moved in proportion, in the mean share"
    )
    model.step = pyo.Var(model.sites, doc="the proximal term")
    model.fisher = pyo.Var(pyo.Any, dense=False, doc="by point: the sums that Q is made of")
    model.precision = pyo.Var(
        pyo.Any, dense=False, bounds=(0, None), doc="by point: 1 / CRB, in 1 / error_unit"
    )
    model.kept = pyo.Expression(model.cells, rule=kept, doc="share * m")
    model.nested = pyo.Constraint(model.cells, rule=nested)
    model.step_definition = pyo.Constraint(model.sites, rule=step_definition)
    model.fisher_definition, model.precision_definition = (
        pyo.Constraint(pyo.Any),
        pyo.Constraint(pyo.Any),
    )


def _define(model: Any, name: str, key: Any, expression: Any, concave: bool = False) -> Any:
    """More of a `concave` one never hurts, so the variable need only be at most that, which is convex."""
    variable, rows = model.component(name)[key], model.component(f"{name}_definition")
    rows[key] = variable <= expression if concave else variable == expression
    note(model, rows.local_name, rows[key])
    return variable


def _add_point(model: Any, p: int, point: tuple[float, float]) -> None:
    ex, ey, distance = frozen_of(model).layout.heard(np.array(point))
    heard = distance < np.inf
    sites, ex, ey = sites_of(scaling_of(model))[heard].tolist(), ex[heard], ey[heard]
    # Only differences count, and the sums then cancel less.
    ex, ey = (e - e.sum() / max(len(e), 1) for e in (ex, ey))
    ranging = [model.weight[p, j] * model.information[j] for j in sites]
    each = zip(sites, ranging, strict=True)
    weights = [
        _define(model, "fisher", (p, j), own / (1 + own * model.variance[p, j]), True)
        for j, own in each
    ]
    # Q must stay positive definite on the way. The margin leaves room at a silent site.
    for weight in weights:
        weight.setlb(-_SLACK)
    sums = {
        "trace": ex**2 + ey**2,
        "difference": ex**2 - ey**2,
        "cross": 2 * ex * ey,
        "x": ex,
        "y": ey,
        "w": ex**0,
    }
    trace, difference, cross, x, y, w = (
        _define(
            model,
            "fisher",
            (p, key),
            pyo.quicksum(a * b for a, b in zip(factors.tolist(), weights, strict=True)),
        )
        for key, factors in sums.items()
    )
    w.setlb(0)
    # The Schur complement of the clock.
    trace = _define(model, "fisher", (p, "without_clock"), trace - (x**2 + y**2) / w)
    difference, cross = difference - (x**2 - y**2) / w, cross - 2 * x * y / w
    trace.setlb(0)
    cells = [(j, k) for j in sites for k in model.bins]
    correction = pyo.quicksum(model.by_kept[p, j, k] * model.kept[j, k] for j, k in cells)
    correction += pyo.quicksum(model.by_share[p, j, k] * model.share[j, k] for j, k in cells)
    correction -= pyo.quicksum(model.by_common[p, k] * model.common[k] for k in model.bins)
    known = (trace - (difference**2 + cross**2) / trace) / 4  # 1 / trace(inverse(Q))
    _define(model, "precision", p, known + correction + model.constant[p], True)


def errors_at(model: Any, points: list[tuple[float, float]]) -> list[Any]:
    """Expressions for the squared errors at `points`, in `error_unit`. The model holds those points from then on."""
    new = [point for point in dict.fromkeys(points) if point not in model._points]
    if new:
        model._points |= {point: len(model._points) + n for n, point in enumerate(new)}
        _freeze_points(model)
        for point in new:
            _add_point(model, model._points[point], point)
        settle_points(model)
    numbers = [model._points[point] for point in points]
    steps = (sum(model.step_price[p, j] * model.step[j] for j in model.sites) for p in numbers)
    return [
        1 / (model.margin * model.precision[p]) + step
        for p, step in zip(numbers, steps, strict=True)
    ]


def frozen_of(model: Any) -> Frozen:
    return model._frozen


def freeze_joint(model: Any, anchor: Anchor) -> None:
    model._frozen = Frozen(scaling_of(model), anchor, model._guard)
    damp(model, 0.0, 1.0)
    if model._points:
        _freeze_points(model)


def damp(model: Any, damping: float, margin: float) -> None:
    """Set the weight of the proximal term, and the part of each precision that is counted on."""
    for name, value in (("damping", damping), ("margin", margin)):
        set_frozen(model, name, [None], np.array([value]))


def _freeze_points(model: Any) -> None:
    frozen, unit, sites, bins = (
        frozen_of(model),
        scaling_of(model).error_unit,
        list(model.sites),
        list(model.bins),
    )
    anchor, near = frozen.anchor, frozen.near
    frozen.plane = plane = plane_at(
        frozen.scaling, anchor, near, np.array(list(model._points)), frozen.guard
    )
    points = range(len(model._points))
    precision = np.maximum(
        plane.precision, 1e-3 * np.median(plane.precision) + 1e-3 / unit / _ENDLESS**0.1
    )
    elasticity = (np.abs(plane.pull) * near.kept).sum(axis=2) / precision[:, None]
    values = {"weight": plane.weight * unit, "variance": plane.variance / unit}
    values |= {
        name: getattr(plane, name) * unit
        for name in ("by_kept", "by_share", "by_common", "constant")
    }
    values["step_price"] = np.minimum(elasticity, 2) / (precision * unit)[:, None]
    for name, array in values.items():
        if name in ("by_kept", "by_share"):
            keys: list[Any] = [(p, j, k) for p in points for j in sites for k in bins]
        else:
            keys = (
                list(points)
                if array.ndim == 1
                else [(p, n) for p in points for n in (bins if name == "by_common" else sites)]
            )
        set_frozen(model, name, keys, array.ravel())

    # The points with the largest errors count most in how firmly each cell is held.
    counts = (precision.min() / precision) ** 4 / precision
    pull, saturation = (
        np.tensordot(counts, np.abs(part), 1) for part in (plane.pull, plane.saturation)
    )
    m_metric = np.maximum(saturation, _LEAST_SATURATION * pull) / (
        (pull * near.kept).sum(axis=1, keepdims=True) + 1e-300
    )
    slack = _SLACK * (near.kept + near.kept.mean(axis=1, keepdims=True))
    gap_metric = np.tensordot(counts, plane.by_gap, 1) / (
        (pull * near.kept).sum(axis=1, keepdims=True) + 1e-300
    )
    gap_slack = np.broadcast_to(SLACK * near.kept.mean(axis=1, keepdims=True), slack.shape)
    pattern = near.kept * near.share.max(axis=0).mean() / near.share.max(axis=0)
    worth = np.tensordot(counts, plane.energy, 1) + 1e-300
    worth /= (worth * near.kept).sum(axis=1, keepdims=True)
    kept_metric = worth**2 / (worth * near.kept + 1 / len(bins))
    for name, array in zip(
        _OF_CELLS,
        (anchor.kept, near.m, kept_metric, m_metric, slack, gap_metric, gap_slack, pattern),
        strict=True,
    ):
        set_frozen(model, name, list(model.cells), array.ravel())
    at_anchor = m_metric * (anchor.kept - near.m * anchor.share) ** 2 / (anchor.kept + slack)
    set_frozen(model, "step_at_anchor", sites, at_anchor.sum(axis=1))


def _set(variable: Any, value: float) -> None:
    if not variable.fixed:
        variable.set_value(value, skip_validation=True)


def settle_points(model: Any) -> None:
    """Give their values to the variables of this module, from those of share, m and information."""
    frozen, unit = frozen_of(model), scaling_of(model).error_unit
    share, m = (
        np.reshape([v.value or 0.0 for v in part.values()], frozen.anchor.m.shape)
        for part in (model.share, model.m)
    )
    share, m = np.clip(share, 0, 1), np.maximum(m, 0)
    for variable, value in zip(model.common.values(), share.max(axis=0).tolist(), strict=True):
        _set(variable, value)
    for variable in model.shift.values():
        _set(variable, 0.0)
    moved = not (np.array_equal(share, frozen.anchor.share) and np.array_equal(m, frozen.anchor.m))
    for j, variable in model.step.items():
        _set(variable, pyo.value(model.step_definition[j].expr.args[0]) if moved else 0.0)
    for row in model.fisher_definition.values():
        variable, expression = row.expr.args
        _set(variable, max(pyo.value(expression), 1 / _ENDLESS if variable.lb == 0 else -np.inf))
    if (plane := frozen.plane) is None:
        return
    precision = plane.precision
    if moved:  # This is only a start for the solver, which must be above 0.
        information = np.array([variable.value for variable in model.information.values()])
        known = known_precision(
            frozen.layout, np.array(list(model._points)), plane.weight * information, plane.variance
        )
        correction = ((plane.by_kept * m + plane.by_share) * share).sum(
            axis=(1, 2)
        ) - plane.by_common @ share.max(axis=0)
        precision = np.maximum(
            known[0] + correction + plane.constant, 0.1 * np.maximum(precision, known[0])
        )
    for p, variable in model.precision.items():
        _set(variable, max(float(precision[p]) * unit, 1 / _ENDLESS))
