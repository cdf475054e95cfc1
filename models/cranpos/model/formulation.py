"""The model's sets and parameters."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

from cranpos.model.scaling import Scaling, scaling_of
from cranpos.scenario.quantities import site_names


class Whole(float):
    """The 1 at which `hold_whole` fixes a share. Its type tells it from a 1 that the user has fixed."""


RegisterNumericType(Whole)


def hold_whole(model: Any) -> None:
    whole = Whole(1)
    for share in model.share.values():
        share.fix(whole, skip_validation=True)


def _picked(values: np.ndarray, indices: Any) -> dict[int, float]:
    return {index: float(values[index]) for index in indices}


def add_data(model: Any, scaling: Scaling) -> None:
    model._scaling, problem = scaling, scaling.problem
    cells = list(zip(scaling.site.tolist(), scaling.bin.tolist(), strict=True))
    model.sites = pyo.Set(
        initialize=list(scaling.cells_of), doc="j: sites with capacity, counted from 0"
    )
    model.bins = pyo.Set(
        initialize=np.unique(scaling.bin).tolist(), doc="k: bins, counted from the lowest frequency"
    )
    model.cells = pyo.Set(initialize=cells, dimen=2, doc="(j, k): one bin of one site")
    model.circles = pyo.Set(dimen=1, doc="the circles of the cover that the model holds so far")
    # A folded band has its mean at 0.
    model.asymmetric = pyo.Set(
        initialize=[] if scaling.folded or scaling.filtered else list(model.sites)
    )
    model.multipath = pyo.Set(initialize=list(model.sites) if scaling.filtered else [])
    model.orders = pyo.Set(
        initialize=[-1] if scaling.filtered else [2] if scaling.folded else [0, 1, 2]
    )

    capacity, units = (
        _picked(problem.capacity, model.sites),
        _picked(scaling.information_unit, model.sites),
    )
    load = dict(zip(cells, scaling.load.tolist(), strict=True))
    model.capacity = pyo.Param(model.sites, initialize=capacity, mutable=True, doc="C, bit/s/Hz")
    model.frequency_hz = pyo.Param(
        model.bins, initialize=_picked(problem.links.frequency_hz, model.bins), doc="f"
    )
    model.bin_width = pyo.Param(
        initialize=scaling.bin_width, doc="the part of the band that one bin stands for"
    )
    model.peak_snr = pyo.Param(model.cells, initialize=load, doc="s = L (1 + G_peak Sx / Sz) - 1")
    model.information_unit = pyo.Param(model.sites, initialize=units, doc="1/m^2")
    model.error_unit = pyo.Param(initialize=scaling.error_unit, doc="m^2")
    model.point_error = pyo.Expression(pyo.Any, doc="what squared_error_at has made, by point")

    # What filters.py freezes at a design.
    if scaling.filtered:
        model.filter_weight = pyo.Param(
            model.cells, initialize=0.0, mutable=True, doc="|w|^2, scaled"
        )
        model.clutter = pyo.Param(model.sites, initialize=1.0, mutable=True, doc="w' R w, scaled")
        model.slack = pyo.Param(
            model.sites, initialize=1.0, mutable=True, doc="keeps 1 / (share * m) finite"
        )
    model.curve = pyo.Param(
        pyo.Any, mutable=True, doc="by site and gain: how its information there starts to grow"
    )
    model.saturation = pyo.Param(
        pyo.Any, mutable=True, doc="by site and gain: how soon multipath stops that growth"
    )

    names = site_names(problem.scenario)
    model.site_name = pyo.Param(
        model.sites, initialize={j: names[j] for j in model.sites}, within=pyo.Any
    )
    uses = Counter(names)
    numbers = {names[j]: j for j in model.sites if uses[names[j]] == 1}
    model.site_named = pyo.Param(list(numbers), initialize=numbers, within=model.sites)


def moment_of(model: Any, site: int, order: int, kept: Sequence[Any]) -> Any:
    """A moment in frequency of the signal that a site forwards. `kept` is share * m, for each of its cells.

    The moment of order -1 is the variance that noise gives to the range from the frozen filter.
    """
    scaling = scaling_of(model)
    cells = scaling.cells_of[site]
    if order < 0:
        terms, slack = zip(model.bins, kept, strict=True), model.slack[site]
        return pyo.quicksum(model.filter_weight[site, k] / (x + slack) for k, x in terms)
    weights = (scaling.strength[cells] * scaling.offset[cells] ** order).tolist()
    return pyo.quicksum(weight * part for weight, part in zip(weights, kept, strict=True))
