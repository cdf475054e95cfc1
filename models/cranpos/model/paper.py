"""The paper's discretized problem as a Pyomo model, with a share of each bin.

    minimize    t
    subject to  trace(inverse(Q)) <= t      in each circle of the cover: the epigraph, in circles.py
                rate <= capacity            at each site
                m + n = 1                   in each bin: the Charnes-Cooper step

docs/model.md gives the symbols, and docs/extending.md the components. Rules stand at the top level so that a model
can be pickled.
"""

from typing import Any

import pyomo.environ as pyo

from cranpos.model.cells import cells_from, derive, freeze, settle_epigraph, store_cells
from cranpos.model.circles import add_first_circles
from cranpos.model.epigraph import squared_error_at
from cranpos.model.formulation import add_data, hold_whole, moment_of
from cranpos.model.originals import remember
from cranpos.model.scaling import Scaling
from cranpos.model.unknown_waveform import add_joint
from cranpos.physics.links import LN2

# Small enough to leave the optimum alone when added constraints make sites compete.
TIE_BREAK = 1e-5


class Model(pyo.ConcreteModel):
    squared_error_at = squared_error_at


def charnes_cooper(model: Any, j: int, k: int) -> Any:
    """With m = Sz / (Sz + Sq) and n = Sq / (Sz + Sq) in place of Sq, the Fisher information is linear in m."""
    return model.m[j, k] + model.n[j, k] == 1


def h(model: Any, j: int, k: int) -> Any:
    """The concave part of the rate, which Algorithm 1 replaces by its tangent."""
    return pyo.log(1 + model.peak_snr[j, k] * model.m[j, k])


def bits(model: Any, j: int, k: int) -> Any:
    """A difference of convex functions: -log(n) less -h."""
    return (model.h[j, k] - pyo.log(model.n[j, k])) / LN2


def rate(model: Any, j: int) -> Any:
    return model.bin_width * sum(model.share[j, k] * model.bits[j, k] for k in model.bins)


def rate_limit(model: Any, j: int) -> Any:
    return model.rate[j] / model.capacity[j] <= 1


def moment(model: Any, j: int, order: int) -> Any:
    return moment_of(model, j, order, [model.share[j, k] * model.m[j, k] for k in model.bins])


def centre_definition(model: Any, j: int) -> Any:
    return model.moment[j, 1] == model.centre[j] * model.moment[j, 0]


def energy_definition(model: Any, j: int) -> Any:
    return model.energy[j] * model.moment[j, -1] == 1


def information_definition(model: Any, j: int) -> Any:
    """The second moment of the forwarded signal about its mean frequency or, under multipath, 1 / a variance."""
    if j in model.multipath:
        return model.information[j] == model.energy[j] / (1 + model.clutter[j] * model.energy[j])
    off_centre = model.centre[j] * model.moment[j, 1] if j in model.asymmetric else 0
    return model.information[j] == model.moment[j, 2] - off_centre


def build(scaling: Scaling) -> Model:
    """The model, unsolved, with its variables at `scaling.start`."""
    model = Model("cranpos")
    add_data(model, scaling)

    model.share = pyo.Var(
        model.cells, bounds=(0, 1), doc="a, the part of the bin that is forwarded"
    )
    model.m = pyo.Var(model.cells, bounds=(0, None), doc="Sz m = Sz / (Sz + Sq)")
    model.n = pyo.Var(model.cells, bounds=(0, None), doc="n = Sq / (Sz + Sq)")
    model.centre = pyo.Var(
        model.asymmetric, doc="f0, the mean frequency of what is forwarded, scaled"
    )
    model.energy = pyo.Var(
        model.multipath, bounds=(0, None), doc="1 / the variance that noise alone would leave"
    )
    model.information = pyo.Var(model.sites, bounds=(0, None), doc="I, in information_unit")
    model.t = pyo.Var(bounds=(0, None), doc="t, the squared cover bound, in error_unit")

    model.h = pyo.Expression(model.cells, rule=h, doc="h = ln(1 + s m)")
    model.bits = pyo.Expression(model.cells, rule=bits, doc="bits for each sample forwarded")
    model.rate = pyo.Expression(model.sites, rule=rate, doc="R, bit/s/Hz")
    model.moment = pyo.Expression(
        model.sites, model.orders, rule=moment, doc="of the forwarded signal, in frequency"
    )
    model.squared_error = pyo.Expression(
        expr=model.error_unit * model.t, doc="the squared cover bound, m^2"
    )

    model.charnes_cooper = pyo.Constraint(model.cells, rule=charnes_cooper)
    model.rate_limit = pyo.Constraint(model.sites, rule=rate_limit)
    model.centre_definition = pyo.Constraint(model.asymmetric, rule=centre_definition)
    if scaling.filtered:
        model.energy_definition = pyo.Constraint(model.multipath, rule=energy_definition)
    model.information_definition = pyo.Constraint(model.sites, rule=information_definition)
    model.circle = pyo.Block(model.circles, doc="the epigraph: trace(inverse(Q)) <= t")

    # Without the reward, a site that no worst circle depends on could leave capacity unused.
    model.tie_break = pyo.Param(initialize=TIE_BREAK, mutable=True)
    model.reward = pyo.Expression(expr=sum(pyo.log(1 + model.information[j]) for j in model.sites))
    model.objective = pyo.Objective(expr=model.t - model.tie_break * model.reward)

    if scaling.joint:
        add_joint(model)

    remember(model)
    if scaling.problem.convex:  # Whole bins are then best, and the model is the paper's own.
        hold_whole(model)
    start = cells_from(model, scaling.start)
    freeze(model, start)
    store_cells(model, start)
    derive(model, start.kept)
    add_first_circles(model)
    settle_epigraph(model)
    return model
