"""The convex subproblem of the DC algorithm: the rate's concave term is replaced by its tangent."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation.state import values_of
from cranpos.links.spectra import LN2


@contextmanager
def linearized(model: Any) -> Iterator[None]:
    """Within the block `model.tangent.rate_limit` stands in for `model.rate_limit`."""
    limited = [j for j in model.sites if model.rate_limit[j].active]
    model.tangent = tangent = pyo.Block()
    tangent.slope = pyo.Param(model.sites, model.bins, mutable=True, initialize=0.0)
    tangent.intercept = pyo.Param(model.sites, mutable=True, initialize=0.0)
    weights = dict(zip(model.sites, _weights(model).tolist(), strict=True))

    @tangent.Constraint(limited)
    def rate_limit(tangent: Any, j: int) -> Any:
        rising = sum(tangent.slope[j, k] * model.m[j, k] for k in model.bins)
        falling = sum(weight * pyo.log(model.n[j, k]) for weight, k in zip(weights[j], model.bins, strict=True))
        return tangent.intercept[j] + rising - falling <= model.rate_limit[j].upper

    for j in limited:
        model.rate_limit[j].deactivate()
    try:
        yield
    finally:
        duals = model.component("dual")
        for j in limited:
            model.rate_limit[j].activate()
            if duals is not None and tangent.rate_limit[j] in duals:
                duals[model.rate_limit[j]] = duals.pop(tangent.rate_limit[j])
        model.del_component(tangent)


def _weights(model: Any) -> np.ndarray:
    """`(sites, bins)`: the part of a link's capacity that a nat in each bin takes."""
    scaling = model._scaling
    capacity = scaling.problem.capacity[scaling.problem.active, None]
    return scaling.bin_fraction * scaling.share / (LN2 * capacity)


def move_tangent(model: Any) -> None:
    """Take the tangent of log(1 + s m), the paper's h, at the current m."""
    load, weights = model._scaling.load, _weights(model)
    m = np.maximum(values_of(model, model.m), 0)
    slope = weights * load / (1 + load * m)
    intercept = (weights * np.log1p(load * m) - slope * m).sum(axis=1)
    for parameter, values in ((model.tangent.slope, slope), (model.tangent.intercept, intercept)):
        parameter.store_values(dict(zip(parameter.keys(), values.ravel().tolist(), strict=True)), check=False)
