"""The model's sets and parameters."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

from cranpos.formulation.scaling import Scaling, scaling_of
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
    model._scaling = scaling
    model.sites = pyo.Set(initialize=list(scaling.cells_of), doc="j: sites with capacity, counted from 0")
    model.cells = pyo.Set(initialize=list(zip(scaling.site.tolist(), scaling.bin.tolist(), strict=True)), dimen=2)
    model.circles = pyo.Set(dimen=1, doc="the circles of the cover that the model holds so far")
    # A folded band has its mean at 0.
    model.asymmetric = pyo.Set(initialize=[] if scaling.folded or scaling.filtered else list(model.sites))
    model.orders = pyo.Set(initialize=[-1] if scaling.filtered else [2] if scaling.folded else [0, 1, 2])
    if scaling.filtered:
        model.filter_weight = pyo.Param(model.cells, initialize=0.0, mutable=True, doc="|w|^2, scaled")
        model.clutter = pyo.Param(model.sites, initialize=1.0, mutable=True, doc="w' R w, scaled")
    model.curve = pyo.Param(pyo.Any, mutable=True, doc="by site and gain: its curve there, over the best design's")
    model._curves = scaling.best_curves
    capacity, units = _picked(scaling.problem.capacity, model.sites), _picked(scaling.information_unit, model.sites)
    model.capacity = pyo.Param(model.sites, initialize=capacity, mutable=True, doc="C, bit/s/Hz")
    model.information_unit = pyo.Param(model.sites, initialize=units, doc="1/m^2")
    model.error_unit = pyo.Param(initialize=scaling.error_unit, doc="m^2")


def add_labels(model: Any) -> None:
    """What a user writes constraints with."""
    scaling = scaling_of(model)
    frequency, names = scaling.problem.links.frequency_hz, site_names(scaling.problem.scenario)
    model.bins = pyo.Set(initialize=range(len(frequency)), doc="k: bins, counted from the lowest frequency")
    model.frequency_hz = pyo.Param(model.bins, initialize=_picked(frequency, model.bins), doc="f")
    load = dict(zip(model.cells, scaling.load.tolist(), strict=True))
    model.peak_snr = pyo.Param(model.cells, initialize=load, doc="s = L (1 + G_peak Sx / Sz) - 1")
    model.site_name = pyo.Param(model.sites, initialize={j: names[j] for j in model.sites}, within=pyo.Any)
    uses = Counter(names)
    numbers = {names[j]: j for j in model.sites if uses[names[j]] == 1}
    model.site_named = pyo.Param(list(numbers), initialize=numbers, within=model.sites)
    model.point_error = pyo.Expression(pyo.Any, doc="what squared_error_at has made, by point")


def moment_of(model: Any, site: int, order: int, kept: Sequence[Any]) -> Any:
    """A moment in frequency of the signal that a site forwards. `kept` is share * m, for each of its cells.

    The moment of order -1 is the variance of the range that the frozen filter gives.
    """
    scaling = scaling_of(model)
    cells = scaling.cells_of[site]
    if order < 0:
        terms = zip(scaling.bin[cells].tolist(), kept, scaling.slack[cells].tolist(), strict=True)
        return model.clutter[site] + pyo.quicksum(model.filter_weight[site, k] / (x + slack) for k, x, slack in terms)
    weights = (scaling.strength[cells] * scaling.offset[cells] ** order).tolist()
    return pyo.quicksum(weight * part for weight, part in zip(weights, kept, strict=True))
