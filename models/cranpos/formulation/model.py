"""The paper's discretized problem. docs/model.md gives the symbols, and docs/extending.md the component names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation.circles import add_circles
from cranpos.formulation.scaling import Scaling
from cranpos.formulation.state import load_allocation, settle_bounds, table
from cranpos.links.spectra import LN2

# Small enough to leave the optimum alone when added constraints make sites compete.
TIE_BREAK = 1e-5


def build(scaling: Scaling) -> pyo.ConcreteModel:
    """The model, unsolved, with its variables at the start."""
    model = pyo.ConcreteModel("cranpos")
    model._scaling = scaling
    _add_data(model, scaling)

    model.m = pyo.Var(model.sites, model.bins, bounds=(0, None), doc="Sz m = Sz / (Sz + Sq)")
    model.n = pyo.Var(model.sites, model.bins, bounds=(0, None), doc="n = Sq / (Sz + Sq)")
    model.information = pyo.Var(model.sites, bounds=(0, None), doc="I, in information_unit")
    model.t = pyo.Var(bounds=(0, None), doc="t, the squared cover bound, in error_unit")

    @model.Constraint(model.sites, model.bins)
    def charnes_cooper(model: Any, j: int, k: int) -> Any:
        return model.m[j, k] + model.n[j, k] == 1

    @model.Expression(model.sites, model.bins, doc="bits for each sample forwarded")
    def bits(model: Any, j: int, k: int) -> Any:
        return (pyo.log(1 + model.peak_snr[j, k] * model.m[j, k]) - pyo.log(model.n[j, k])) / LN2

    @model.Expression(model.sites, doc="R, bit/s/Hz")
    def rate(model: Any, j: int) -> Any:
        return scaling.bin_fraction * sum(model.share[j, k] * model.bits[j, k] for k in model.bins)

    @model.Constraint(model.sites)
    def rate_limit(model: Any, j: int) -> Any:
        return model.rate[j] / model.capacity[j] <= 1

    _add_information(model, scaling)
    model.circles = pyo.Set(dimen=1, doc="the circles of the cover that the model holds so far")
    model.circle = pyo.Block(model.circles)
    add_circles(model, scaling.first_circles)

    # Without the second term, a site that no worst circle depends on could leave capacity unused.
    model.tie_break = pyo.Param(initialize=TIE_BREAK, mutable=True)
    reward = sum(pyo.log(1 + model.information[j]) for j in model.sites)
    model.objective = pyo.Objective(expr=model.t - model.tie_break * reward)
    model._objective = model.objective.expr  # To tell whether the user has changed it.
    model.squared_error = pyo.Expression(expr=model.error_unit * model.t, doc="the squared cover bound, m^2")

    load_allocation(model, scaling.start)
    settle_bounds(model)
    return model


def _add_data(model: Any, scaling: Scaling) -> None:
    problem = scaling.problem
    model.sites = pyo.Set(initialize=problem.active.tolist(), doc="j: sites with capacity, counted from 0")
    model.bins = pyo.Set(initialize=scaling.bins.tolist(), doc="bins, counted from the lowest frequency")
    model.frequency_hz = pyo.Param(model.bins, initialize=_picked(problem.links.frequency_hz, model.bins), doc="f")
    model.capacity = pyo.Param(model.sites, initialize=_picked(problem.capacity, model.sites), doc="C, bit/s/Hz")
    model.share = pyo.Param(model.sites, model.bins, initialize=table(model, scaling.share))
    model.peak_snr = pyo.Param(
        model.sites, model.bins, initialize=table(model, scaling.load), doc="s = L (1 + G_peak Sx / Sz) - 1"
    )
    units = _picked(scaling.information_unit, model.sites)
    model.information_unit = pyo.Param(model.sites, initialize=units, doc="1/m^2")
    model.error_unit = pyo.Param(initialize=scaling.error_unit, doc="m^2")


def _picked(values: np.ndarray, indices: Iterable[int]) -> dict[int, float]:
    return {index: float(values[index]) for index in indices}


def _add_information(model: Any, scaling: Scaling) -> None:
    """Information is the second moment of the forwarded signal about its mean frequency."""
    rows = {j: row for row, j in enumerate(model.sites)}

    def moment(j: int, order: int) -> Any:
        weights = (scaling.strength[rows[j]] * scaling.offset[rows[j]] ** order).tolist()
        return sum(weight * model.m[j, k] for weight, k in zip(weights, model.bins, strict=True))

    # A folded band has its mean at 0. Otherwise these two variables keep the Hessian sparse.
    model.orders = pyo.Set(initialize=[] if scaling.folded else [0, 1])
    model.moment = pyo.Var(model.sites, model.orders, bounds=lambda _, j, order: (None if order else 0, None))

    @model.Constraint(model.sites, model.orders)
    def moment_definition(model: Any, j: int, order: int) -> Any:
        return model.moment[j, order] == moment(j, order)

    @model.Constraint(model.sites)
    def information_definition(model: Any, j: int) -> Any:
        off_centre = 0 if scaling.folded else model.moment[j, 1] ** 2 / (model.moment[j, 0] + 1e-12)
        return model.information[j] == moment(j, 2) - off_centre
