"""The squared error at one point, as an expression of the sites' information."""

from numbers import Real
from typing import Any

import numpy as np

from cranpos.errors import InputError
from cranpos.model.circles import fisher_entries, relative_weights
from cranpos.model.originals import note
from cranpos.model.scaling import scaling_of
from cranpos.model.unknown_waveform import errors_at


def _trace_of_inverse(model: Any, point: tuple[float, float]) -> Any:
    scaling, sites = scaling_of(model), np.array(list(model.sites))
    layout = scaling.problem.layout.only(sites)
    ex, ey, distance = layout.heard(np.array(point))
    weight = layout.weight(distance, scaling.unit_curves[sites]) * scaling.error_unit
    parts = relative_weights(model, sites, layout.gain(distance))
    (a, b, c), (sum_x, sum_y, total) = fisher_entries(parts, weight, ex, ey, 0.0)
    if layout.unknown_clock:
        a, b, c = a - sum_x**2 / total, b - sum_x * sum_y / total, c - sum_y**2 / total
    return (a + c) / (a * c - b**2)


def squared_error_at(model: Any, x: float, y: float) -> Any:
    """trace(inverse(J)) at (x, y), in m^2. It is convex in `model.information`."""
    if not all(isinstance(value, Real) and abs(float(value)) <= 1e8 for value in (x, y)):
        raise InputError(
            f"squared_error_at takes x and y in metres, within 1e8 of 0, not {x!r} and {y!r}"
        )
    point = (float(x), float(y))
    if point not in model.point_error:
        scaling = scaling_of(model)
        error = errors_at(model, [point])[0] if scaling.joint else _trace_of_inverse(model, point)
        model.point_error[point] = scaling.error_unit * error
        note(model, "point_error", model.point_error[point])
    return model.point_error[point]
