"""The surrogate for a known waveform under multipath, or through an adaptive quantizer.

The variance of a site's range is that of its best linear filter, and the filter depends on the
spectrum. With the filter of one design held fixed, the variance is convex in share * m:

    moment[j, -1] = sum over bins of filter_weight / (share * m + slack)
    energy[j] = 1 / moment[j, -1]
    information[j] = 1 / (clutter[j] + 1 / energy[j])

Here 1 / energy is the variance from noise, and `clutter` is the variance from echoes, which no rate
removes. These hold at the site's operating gain. At another path gain g, its information is

    curve[j, g] * energy[j] / (1 + saturation[j, g] * energy[j])

The five Params are fitted so that the values and the slopes are exact at the design.

A *surrogate* is such a convex approximation of the true error. share * m, or `kept`, is the
fraction of a bin's SNR that is forwarded. The *operating gain* is the path gain that a site designs
for. The *even design* sends the same share of every bin, and sets the units (scaling.py).
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from cranpos.design.problem import Problem
from cranpos.model.cells import CellValues, to_allocation, values_of
from cranpos.model.formulation import Formulation
from cranpos.model.line_of_sight import moment
from cranpos.model.scaling import TINY, Scaling
from cranpos.physics.curves import InformationCurves

# `slack` is this fraction of a site's mean of share * m. It keeps the reciprocal finite in a bin
# that is dropped.
_SLACK_FRACTION = 1e-3
# In `slack`, the mean counts as at least this fraction of the even design's mean, since a solver
# could not resolve a smaller slack.
_MIN_MEAN_KEPT = 1e-4
# `saturation` comes from a second design, whose shares are scaled by this. A smaller change would
# be lost in the error of the tabulated curves.
_THINNING = 0.8
# A floor on the elasticity, d ln(information) / d ln(energy). At 0, `curve` and `saturation` would
# be infinite.
_MIN_ELASTICITY = 1e-3
# A floor on divisors, which keeps the variance and the energy of a silent site finite.
_MIN_DIVISOR = 1 / 1e30


class FilterSurrogate(NamedTuple):
    """Each site's filter and curve, fitted at one design."""

    #: share * m of that design, `(cells,)`.
    kept: np.ndarray
    #: The Param `filter_weight`, `(cells,)`.
    weight: np.ndarray
    #: The Params `clutter` and `slack`, each `(sites,)`.
    clutter: np.ndarray
    slack: np.ndarray
    #: The design's information in 1/m^2, `(sites, gains)`, at the gains of the curves' table.
    information: np.ndarray
    #: The same, with every share scaled by `_THINNING`.
    thinned_information: np.ndarray

    def energy(self, scaling: Scaling, kept: np.ndarray) -> np.ndarray:
        """Return the variable `energy`, `(sites,)`, for share * m, `(cells,)`."""
        noise_variance = scaling.sum_by_site(self.weight / (kept + self.slack[scaling.site]))
        return 1 / np.maximum(noise_variance, _MIN_DIVISOR)


def energy_definition(model: BlockData, j: int) -> Any:
    return model.energy[j] * model.moment[j, -1] == 1


def information_definition(model: BlockData, j: int) -> Any:
    return model.information[j] == model.energy[j] / (1 + model.clutter[j] * model.energy[j])


class MultipathFormulation(Formulation):
    """The model with each site's filter held fixed. `surrogate` is what its Params hold now."""

    has_surrogate = True
    information_is_concave = False  # It includes the penalty on sidelobes.
    auxiliary_variables: ClassVar = {"energy": (0, np.inf)}

    surrogate: FilterSurrogate

    @classmethod
    def can_fold(cls, problem: Problem) -> bool:
        # Folding would leave out a bin at 0 Hz, which helps to tell the echoes apart.
        return len(problem.links.frequency_hz) % 2 == 0

    def add_information(self) -> None:
        model = self.model
        model.orders = pyo.Set(initialize=[-1], doc="of the moments")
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
        model.energy = pyo.Var(
            model.sites, bounds=(0, None), doc="1 / the variance that noise alone would leave"
        )
        model.information = pyo.Var(model.sites, bounds=(0, None), doc="I, in information_unit")
        model.moment = pyo.Expression(
            model.sites, model.orders, rule=moment, doc="the variance that noise alone would leave"
        )
        model.energy_definition = pyo.Constraint(model.sites, rule=energy_definition)
        model.information_definition = pyo.Constraint(model.sites, rule=information_definition)

    def moment(self, site: int, order: int, kept: Sequence[Any]) -> Any:
        model = self.model
        slack = model.slack[site]
        terms = zip(model.bins, kept, strict=True)
        return pyo.quicksum(model.filter_weight[site, k] / (term + slack) for k, term in terms)

    def information_and_gradient(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaling = self.scaling
        operating = scaling.problem.operating
        cost = operating.cost_of_kept(scaling.unfolded(kept))
        unit = scaling.information_unit * operating.gain
        information = np.divide(1 / cost.total, unit, out=np.zeros(len(unit)), where=unit > 0)
        # The information is 1 / (unit * cost), so its gradient is -information^2 * unit * dcost.
        cost_reduction = scaling.bins_per_cell * cost.negative_gradient[scaling.site, scaling.bin]
        return information, cost_reduction * (information**2 * unit)[scaling.site]

    def defined_values(self, kept: np.ndarray) -> dict[str, np.ndarray]:
        energy = self.surrogate.energy(self.scaling, kept)
        return {"energy": energy, "information": energy / (1 + self.surrogate.clutter * energy)}

    def information_at(self, sites: np.ndarray, gains: np.ndarray) -> list[Any]:
        model = self.model
        keys = list(zip(sites.tolist(), gains.tolist(), strict=True))
        self._set_curve_parameters([key for key in keys if key not in model.curve])
        return [
            model.curve[j, g] * model.energy[j] / (1 + model.saturation[j, g] * model.energy[j])
            for j, g in keys
        ]

    def curves(self) -> InformationCurves:
        """Return the surrogate's curves, scaled by each site's change in energy since the fit."""
        scaling = self.scaling
        energy = np.zeros(scaling.site_count)
        energy[scaling.model_sites] = values_of(self.model.energy.values())
        fitted_energy = np.maximum(self.surrogate.energy(scaling, self.surrogate.kept), TINY)
        return self._table_as_curves(self.surrogate.information).with_level(energy / fitted_energy)

    def fit_surrogate(self, cells: CellValues, at_every_gain: bool = True) -> None:
        scaling = self.scaling
        site = scaling.site
        kept = cells.kept

        allocation = to_allocation(scaling, cells)
        table = _curves_as_table(scaling.problem.curves(allocation))
        if at_every_gain:  # This doubles the work.
            thinned = allocation._replace(share=_THINNING * allocation.share)
            thinned_table = _curves_as_table(scaling.problem.curves(thinned))
        else:
            # This takes the information as proportional to the shares, so `saturation` is 0.
            thinned_table = _THINNING * table

        mean_kept = scaling.sum_by_site(kept) * scaling.bin_width
        slack = _SLACK_FRACTION * np.maximum(mean_kept, _MIN_MEAN_KEPT * scaling.even_kept)
        padded_kept = kept + slack[site]

        # The weights are those for which sum(weight / padded_kept) has the variance's gradient.
        information, gradient = self.information_and_gradient(kept)
        variance = 1 / np.maximum(information, _MIN_DIVISOR)
        weight = gradient * (variance[site] * padded_kept) ** 2
        weight = np.where(information[site] > 0, weight, 1.0)  # A silent site gets a flat filter.
        # The sidelobe penalty can fall faster than 1 / kept. The weights are then scaled down, so
        # that the clutter is not negative.
        noise_variance = scaling.sum_by_site(weight / padded_kept)
        weight *= (variance / np.maximum(noise_variance, variance))[site]

        self.set_surrogate(
            FilterSurrogate(
                kept=kept,
                weight=weight,
                clutter=np.maximum(variance - noise_variance, 0),
                slack=slack,
                information=table,
                thinned_information=thinned_table,
            )
        )

    def set_surrogate(self, surrogate: FilterSurrogate, trusted_fraction: float = 1.0) -> None:
        """Set the Params from `surrogate`, with its curves scaled by `trusted_fraction`.

        A fraction under 1 understates the information, as a safety factor on the surrogate's error.
        """
        self.surrogate = surrogate._replace(
            information=trusted_fraction * surrogate.information,
            thinned_information=trusted_fraction * surrogate.thinned_information,
        )
        sites = list(self.scaling.cells_by_site)
        set_parameter = self.originals.set_surrogate_parameter
        set_parameter("filter_weight", self.scaling.cell_keys, surrogate.weight)
        set_parameter("clutter", sites, surrogate.clutter[sites])
        set_parameter("slack", sites, surrogate.slack[sites])
        self._set_curve_parameters(list(self.model.curve))

    def _set_curve_parameters(self, keys: list[tuple[int, float]]) -> None:
        """Set `curve` and `saturation` for these pairs of a site and a gain."""
        if not keys:
            return
        scaling = self.scaling
        surrogate = self.surrogate
        site = np.array([j for j, _ in keys])
        gain = np.array([g for _, g in keys])
        information = self._table_as_curves(surrogate.information)[site].information_at(gain)
        thinned = self._table_as_curves(surrogate.thinned_information)[site].information_at(gain)

        # The variance has the form a + b / energy. Its values for the two designs give the
        # elasticity of the information in the energy, which is b / (a * energy + b).
        elasticity = (information / np.maximum(thinned, TINY) - 1) / (1 / _THINNING - 1)
        elasticity = np.clip(elasticity, _MIN_ELASTICITY, 1)
        energy = np.maximum(surrogate.energy(scaling, surrogate.kept)[site], _MIN_DIVISOR)
        scale = elasticity * energy
        even_information = np.maximum(scaling.unit_curves[site].information_at(gain), TINY)

        set_parameter = self.originals.set_surrogate_parameter
        set_parameter("curve", keys, information / even_information / scale)
        set_parameter("saturation", keys, (1 - elasticity) / scale * (information > 0))

    def _table_as_curves(self, table: np.ndarray) -> InformationCurves:
        shapes = self.scaling.unit_curves.shapes
        assert shapes is not None, "these problem classes tabulate their curves"
        return InformationCurves(
            np.ones(len(table)), shapes._replace(values=table), np.arange(len(table))
        )


def _curves_as_table(curves: InformationCurves) -> np.ndarray:
    assert curves.shapes is not None, "these problem classes tabulate their curves"
    return curves.level[:, None] * curves.shapes.values[curves.shape_row]
