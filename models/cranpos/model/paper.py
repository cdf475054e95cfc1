"""The paper's problem (9), discretized in frequency, as a Pyomo model.

    minimize    t - tie_break * reward                                             (9a)
    subject to  trace(inverse(Q)) <= t    in each circle of the cover: circles.py  (9b)
                rate <= capacity          at each site                             (9c)
                m + n = 1                 in each bin of each site                 (9d)

m and n are the Charnes-Cooper variables, with the paper's m multiplied by Sz to be free of units.
Q is linear in each site's `information`, which the problem's `Formulation` defines. The paper sends
every bin whole. Here a site may send only a `share` of a bin, which is better at a high SNR.

The paper minimizes t alone. The `reward` is the sum of ln(1 + information) over the sites. With its
small weight, it only makes a site use its capacity where t does not depend on that site.

A bin that is sent takes log2((1 + s m) / n) bits a sample, where s = L (1 + G_peak Sx / Sz) - 1.
Sx and Sz are the spectra of the signal and the noise, and G_peak is the site's largest path gain.
L is the quantizer's loss, which is 1 for the paper's ideal one. It is not the paper's set L.

The rules stand at the top level of their modules, so that a model can be pickled.
"""

from collections import Counter
from functools import singledispatch
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from cranpos.design.classes.line_of_sight import LineOfSightProblem
from cranpos.design.classes.unknown_waveform import UnknownWaveformProblem
from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.model.epigraph import add_first_circles, set_epigraph_variables
from cranpos.model.formulation import Formulation, formulation_of
from cranpos.model.line_of_sight import LineOfSightFormulation
from cranpos.model.multipath import MultipathFormulation
from cranpos.model.originals import DefaultShare, Originals
from cranpos.model.scaling import Scaling, make_scaling
from cranpos.model.unknown_waveform import UnknownWaveformFormulation
from cranpos.physics.allocation import Allocation
from cranpos.physics.units import LN2
from cranpos.scenario.quantities import site_names

#: The weight of the reward for information. It is small enough to leave the optimum alone when a
#: user's constraints make the sites compete.
TIE_BREAK = 1e-5

# No point on Earth is this far from the origin, so a larger coordinate is a mistake.
_MAX_COORDINATE_M = 1e8


class Model(pyo.ConcreteModel):
    """What `build_model` returns: a Pyomo model with one more method."""

    _formulation: Formulation

    def squared_error_at(self, x: float, y: float) -> Any:
        """Return an expression for the squared error bound at (x, y), in m^2.

        The first call for a point adds the expression to the model, as a member of `point_error`.
        Raises InputError unless x and y are coordinates in metres.
        """
        for value in (x, y):
            if not (isinstance(value, Real) and abs(float(value)) <= _MAX_COORDINATE_M):
                raise InputError(
                    "squared_error_at takes x and y in metres, within 1e8 of 0, "
                    f"not {x!r} and {y!r}"
                )
        point = (float(x), float(y))
        if point not in self.point_error:
            formulation = formulation_of(self)
            self.point_error[point] = formulation.scaling.error_unit * formulation.error_at(point)
            formulation.originals.add_member("point_error", self.point_error[point])
        return self.point_error[point]


def h(model: BlockData, j: int, k: int) -> Any:
    """The concave part of the rate, in nats. Algorithm 1 replaces it by its tangent."""
    return pyo.log(1 + model.peak_snr[j, k] * model.m[j, k])


def bits(model: BlockData, j: int, k: int) -> Any:
    """The bits for each sample that is sent: the concave h plus the convex -ln(n), over ln(2)."""
    return (model.h[j, k] - pyo.log(model.n[j, k])) / LN2


def rate(model: BlockData, j: int) -> Any:
    return model.bin_width * sum(model.share[j, k] * model.bits[j, k] for k in model.bins)


def rate_limit(model: BlockData, j: int) -> Any:
    """Equation (9c), divided by the capacity so that it is about 1 on any link."""
    return model.rate[j] / model.capacity[j] <= 1


def charnes_cooper(model: BlockData, j: int, k: int) -> Any:
    """Equation (9d). With m and n in place of Sq, the Fisher information is linear in m."""
    return model.m[j, k] + model.n[j, k] == 1


def build(problem: Problem, start: Allocation, fold: bool) -> Model:
    """Return the model of `problem`, unsolved, with its variables at `start`.

    With `fold`, the model holds only half of a symmetric band. That is not for a model that a user
    may edit, since a constraint could break the symmetry.
    """
    formulation_class = formulation_for(problem)
    scaling = make_scaling(problem, start, fold and formulation_class.can_fold(problem))
    model = Model("cranpos")
    _add_sets_and_parameters(model, scaling)
    formulation = formulation_class(model, scaling)
    model._formulation = formulation

    # The quantizers, and their rates.
    model.share = pyo.Var(
        model.cells, bounds=(0, 1), doc="a, the part of the bin that is forwarded"
    )
    model.m = pyo.Var(model.cells, bounds=(0, None), doc="Sz m = Sz / (Sz + Sq)")
    model.n = pyo.Var(model.cells, bounds=(0, None), doc="n = Sq / (Sz + Sq)")
    model.h = pyo.Expression(model.cells, rule=h, doc="h = ln(1 + s m)")
    model.bits = pyo.Expression(model.cells, rule=bits, doc="bits for each sample forwarded")
    model.rate = pyo.Expression(model.sites, rule=rate, doc="R, bit/s/Hz")
    model.charnes_cooper = pyo.Constraint(model.cells, rule=charnes_cooper)
    model.rate_limit = pyo.Constraint(model.sites, rule=rate_limit)

    # The information that they keep, and the error that it leaves.
    formulation.add_information()
    model.t = pyo.Var(bounds=(0, None), doc="t, the squared cover bound, in error_unit")
    model.squared_error = pyo.Expression(
        expr=model.error_unit * model.t, doc="the squared cover bound, m^2"
    )
    model.circle = pyo.Block(model.circles, doc="the epigraph: trace(inverse(Q)) <= t")

    # Without the reward, a site that no binding circle depends on could leave capacity unused.
    model.tie_break = pyo.Param(initialize=TIE_BREAK, mutable=True)
    model.reward = pyo.Expression(expr=sum(pyo.log(1 + model.information[j]) for j in model.sites))
    model.objective = pyo.Objective(expr=model.t - model.tie_break * model.reward)

    # Outside the paper's setting, a convex approximation stands in for the error: the surrogate.
    formulation.add_surrogate()
    _add_unused_components(model)
    formulation.originals = Originals(model)  # Any change from here on counts as a user's edit.
    _initialize(formulation)
    return model


@singledispatch
def formulation_for(problem: Problem) -> type[Formulation]:
    """Return the formulation of a problem's class. The default suits any numerical signal model."""
    return MultipathFormulation


@formulation_for.register
def _(problem: LineOfSightProblem) -> type[Formulation]:
    return LineOfSightFormulation


@formulation_for.register
def _(problem: UnknownWaveformProblem) -> type[Formulation]:
    return UnknownWaveformFormulation


def _add_sets_and_parameters(model: Model, scaling: Scaling) -> None:
    problem = scaling.problem
    sites = list(scaling.cells_by_site)
    bins = np.unique(scaling.bin).tolist()
    model.sites = pyo.Set(initialize=sites, doc="j: sites with capacity, counted from 0")
    model.bins = pyo.Set(initialize=bins, doc="k: bins, counted from the lowest frequency")
    model.cells = pyo.Set(initialize=scaling.cell_keys, dimen=2, doc="(j, k): one bin of one site")
    model.circles = pyo.Set(dimen=1, doc="the circles of the cover that the model holds so far")

    capacity = {j: float(problem.capacity[j]) for j in sites}
    frequency_hz = {k: float(problem.links.frequency_hz[k]) for k in bins}
    peak_snr = dict(zip(scaling.cell_keys, scaling.peak_snr.tolist(), strict=True))
    information_unit = {j: float(scaling.information_unit[j]) for j in sites}
    model.capacity = pyo.Param(model.sites, initialize=capacity, mutable=True, doc="C, bit/s/Hz")
    model.frequency_hz = pyo.Param(model.bins, initialize=frequency_hz, doc="f")
    model.bin_width = pyo.Param(
        initialize=scaling.bin_width, doc="the part of the band that one bin stands for"
    )
    model.peak_snr = pyo.Param(
        model.cells, initialize=peak_snr, doc="s = L (1 + G_peak Sx / Sz) - 1"
    )
    model.information_unit = pyo.Param(model.sites, initialize=information_unit, doc="1/m^2")
    model.error_unit = pyo.Param(initialize=scaling.error_unit, doc="m^2")
    model.point_error = pyo.Expression(pyo.Any, doc="what squared_error_at has made, by point")

    names = site_names(problem.scenario)
    name_counts = Counter(names)
    unique_names = {names[j]: j for j in sites if name_counts[names[j]] == 1}
    model.site_name = pyo.Param(
        model.sites, initialize={j: names[j] for j in sites}, within=pyo.Any
    )
    model.site_named = pyo.Param(list(unique_names), initialize=unique_names, within=model.sites)


def _add_unused_components(model: Model) -> None:
    """Add empty components for those of multipath, so that one script can read every model."""
    if model.component("energy") is None:
        model.energy = pyo.Var([], doc="empty without multipath")
    for name in ("curve", "saturation"):
        if model.component(name) is None:
            empty = pyo.Param(pyo.Any, mutable=True, doc="empty without multipath")
            model.add_component(name, empty)


def _initialize(formulation: Formulation) -> None:
    """Give every variable its starting value, and add the first circles."""
    if formulation.scaling.problem.convex:
        # Whole bins are then best, and the model is the paper's own. The type marks this 1 as ours
        # and not the user's, so that `solve` may free the share.
        whole = DefaultShare(1)
        for share in formulation.model.share.values():
            share.fix(whole, skip_validation=True)
    start = formulation.cells_from(formulation.scaling.start)
    formulation.fit_surrogate(start)
    formulation.store_cells(start)
    formulation.store_information(start.kept)
    add_first_circles(formulation)
    set_epigraph_variables(formulation)
