"""The paper's discretized problem, with a share of each bin.

docs/model.md gives the symbols, and docs/extending.md the components. Rules stand at the top level so that a model
can be pickled.
"""

from typing import Any

import pyomo.environ as pyo

from cranpos.formulation.circles import add_first_circles
from cranpos.formulation.data import add_data, add_labels, hold_whole, moment_of
from cranpos.formulation.points import squared_error_at
from cranpos.formulation.scaling import Scaling
from cranpos.formulation.state import freeze, load_allocation, read_cells, settle_bounds
from cranpos.links.spectra import LN2

# Small enough to leave the optimum alone when added constraints make sites compete.
TIE_BREAK = 1e-5


class Model(pyo.ConcreteModel):
    squared_error_at = squared_error_at


def charnes_cooper(model: Any, j: int, k: int) -> Any:
    return model.m[j, k] + model.n[j, k] == 1


def bits(model: Any, j: int, k: int) -> Any:
    return (pyo.log(1 + model.peak_snr[j, k] * model.m[j, k]) - pyo.log(model.n[j, k])) / LN2


def rate(model: Any, j: int) -> Any:
    return sum(model.share[j, k] * model.bits[j, k] for k in model.bins) / len(model.bins)


def rate_limit(model: Any, j: int) -> Any:
    return model.rate[j] / model.capacity[j] <= 1


def moment(model: Any, j: int, order: int) -> Any:
    return moment_of(model, j, order, [model.share[j, k] * model.m[j, k] for k in model.bins])


def centre_definition(model: Any, j: int) -> Any:
    return model.moment[j, 1] == model.centre[j] * model.moment[j, 0]


def information_definition(model: Any, j: int) -> Any:
    if -1 in model.orders:
        return model.information[j] * model.moment[j, -1] == 1
    off_centre = model.centre[j] * model.moment[j, 1] if j in model.asymmetric else 0
    return model.information[j] == model.moment[j, 2] - off_centre


def build(scaling: Scaling, spelt_out: bool = True) -> Model:
    """The model, unsolved, with its variables at the start.

    A `Subproblem` restates `rate` and `moment`, so a model that nothing else will see need not spell them out.
    """
    model = Model("cranpos")
    add_data(model, scaling)

    model.share = pyo.Var(model.cells, bounds=(0, 1), doc="a, the part of the bin that is forwarded")
    model.m = pyo.Var(model.cells, bounds=(0, None), doc="Sz m = Sz / (Sz + Sq)")
    model.n = pyo.Var(model.cells, bounds=(0, None), doc="n = Sq / (Sz + Sq)")
    model.centre = pyo.Var(model.asymmetric, doc="f0, the mean frequency of what is forwarded, scaled")
    model.information = pyo.Var(model.sites, bounds=(0, None), doc="I, in information_unit")
    model.t = pyo.Var(bounds=(0, None), doc="t, the squared cover bound, in error_unit")

    if spelt_out:
        add_labels(model)
        model.bits = pyo.Expression(model.cells, rule=bits, doc="bits for each sample forwarded")
    model.rate = pyo.Expression(model.sites, rule=rate if spelt_out else 0, doc="R, bit/s/Hz")
    model.moment = pyo.Expression(model.sites, model.orders, rule=moment if spelt_out else 0, doc="of the kept signal")
    model.squared_error = pyo.Expression(expr=model.error_unit * model.t, doc="the squared cover bound, m^2")

    model.charnes_cooper = pyo.Constraint(model.cells, rule=charnes_cooper)
    model.rate_limit = pyo.Constraint(model.sites, rule=rate_limit)
    model.centre_definition = pyo.Constraint(model.asymmetric, rule=centre_definition)
    model.information_definition = pyo.Constraint(model.sites, rule=information_definition)
    model.circle = pyo.Block(model.circles, doc="trace(inverse(Q)) <= t")
    add_first_circles(model)

    # Without the reward, a site that no worst circle depends on could leave capacity unused.
    model.tie_break = pyo.Param(initialize=TIE_BREAK, mutable=True)
    model.reward = pyo.Expression(expr=sum(pyo.log(1 + model.information[j]) for j in model.sites))
    model.objective = pyo.Objective(expr=model.t - model.tie_break * model.reward)
    model._objective = model.objective.expr  # To tell whether the user has changed it.

    if scaling.problem.convex:  # Whole bins are then best, and the model is the paper's own.
        hold_whole(model)
    load_allocation(model, scaling.start)
    freeze(model, read_cells(model), curves=spelt_out)
    if spelt_out:
        settle_bounds(model)
    return model
