"""The surrogate for an unknown waveform.

The true error needs the inverse of a matrix of sites by sites, which is no expression for a solver.
At each point p that it holds, the model has instead:

    share[j, k] <= common[k]
    precision[p] <= 1 / trace(inverse(Q)) + a linear correction
    error[p] = 1 / precision[p] + sum over sites of step_price[p, j] * step[j]

`common` is the fraction of a bin that any site sends, and the *precision* is 1 / squared error.
Q is the paper's matrix for a known waveform. Its weights and the correction are fitted at one
design, where they make the precision and its slopes exact: see unknown_waveform_tangent.py. `step`
is a proximal term. It is 0 at that design, and keeps a round from going where the fit is poor.

The paper's bound within a circle does not apply here, so each "circle" of the epigraph is a point.

For site j and bin k, which make one *cell*, `share` is the fraction of the tones that is sent. m is
the fraction of its SNR that such a tone keeps, and `kept` is share * m. The *even design* sends the
same share of every bin, and sets the units (scaling.py).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.model.cells import CellValues, store, values_of
from cranpos.model.formulation import formulation_of
from cranpos.model.line_of_sight import LineOfSightFormulation
from cranpos.model.scaling import TINY, Scaling
from cranpos.model.unknown_waveform_tangent import (
    ExpansionPoint,
    PrecisionExpansion,
    PrecisionTangent,
    known_waveform_precision,
    perturb,
)
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.sampling import choose_separated_points
from cranpos.physics.geometry.unknown_waveform_error import error_sensitivity
from cranpos.physics.unknown_waveform import ENERGY_PADDING

Point = tuple[float, float]

# The Params of the proximal term, which are indexed by cell.
_CELL_PARAMETERS = {
    "anchor_kept": "share * m of the design that the surrogate is fitted at",
    "anchor_m": "m of that design, after `perturb`",
    "kept_metric": "the weight of a change in share * m",
    "m_metric": "the weight of a change in m",
    "m_slack": "keeps the quotient of that term finite",
    "gap_metric": "the weight of a change that opens a gap in the spectrum",
    "gap_slack": "keeps the quotient of that term finite",
    "pattern": "the change in share * m if all of a bin's shares grow in proportion",
}
# The Params of the tangent, whose first index is the point. See `PrecisionTangent`.
_POINT_PARAMETERS = {
    "weight": "a site's information about range, for a unit of information",
    "variance": "of a site's range, from timing error and sidelobes",
    "by_kept": "the correction's slope in share * m",
    "by_share": "the correction's slope in share",
    "by_common": "the correction's cost of common",
    "constant": "the correction's constant",
    "step_price": "the weight of a site's proximal term in the error",
}

# The weight of a change in m is at least this fraction of the precision's slope. Without it, the
# linear correction would still promise some precision at m = 0.
_MIN_SATURATION = 0.1
# The weight of a change in m grows by this much for each unit of `damping`.
_M_DAMPING_FACTOR = 3
# The precision has a kink wherever two shares cross. Shares that all grow in proportion never
# cross, so such a move gets only this fraction of the damping.
_PROPORTIONAL_DAMPING = 0.02
# This fraction of share * m keeps a quotient finite in a bin that is dropped.
_SLACK_FRACTION = 1e-3
# A site's weight may fall this far below 0, so that a silent site's constraint has an interior.
# Much more would let Q become indefinite at the solver's iterates.
_MIN_WEIGHT = -1e-3
# Points that are added in one round are at least the region's width over this number apart.
_POINTS_ACROSS_REGION = 6
# A point that the design cannot locate has no precision to divide by. So a precision counts as at
# least this fraction of the median over the points.
_MIN_PRECISION_FRACTION = 1e-3
# In case the median is 0 too, that fraction of the even design's precision is divided by this
# number, which is 1000 but for rounding, and is added.
_EVEN_PRECISION_DIVISOR = 1e30**0.1
# The relative sensitivity of a precision to one site counts as at most this in `step_price`.
_MAX_SENSITIVITY = 2
# A floor on variables that are divided by, at a point that the design cannot locate.
_MIN_DIVISOR = 1 / 1e30
# The errors are computed for this many points at a time, which limits the memory.
_POINTS_PER_CHUNK = 32


@dataclass(eq=False)
class ErrorSurrogate:
    """The design that the model is exact at, and the tangent at the points that it holds."""

    scaling: Scaling
    design: ExpansionPoint
    penalizes_sidelobes: bool
    tangent: PrecisionTangent | None = None

    @cached_property
    def perturbed(self) -> ExpansionPoint:
        """The design with a few more tones in every bin, at which the slopes are taken."""
        return perturb(self.scaling, self.design)

    @property
    def layout(self) -> Layout:
        return self.scaling.problem.layout.select_sites(self.scaling.model_sites)

    @cached_property
    def errors(self) -> np.ndarray:
        """The design's squared error, in m^2, at each point that the epigraph can hold."""
        links = self.scaling.problem.operating.links.select_sites(self.scaling.model_sites)
        allocation = self.design.allocation
        points = self.scaling.cover_problem.model_circles.centre
        errors = [
            error_sensitivity(
                self.layout, links, allocation, chunk, self.penalizes_sidelobes
            ).squared_error
            for chunk in np.array_split(points, len(points) // _POINTS_PER_CHUNK + 1)
        ]
        return np.concatenate(errors)


def kept(model: BlockData, j: int, k: int) -> Any:
    return model.share[j, k] * model.m[j, k]


def nested(model: BlockData, j: int, k: int) -> Any:
    """share <= common, scaled to be about 1.

    All sites rank a bin's tones in one order, and each sends the first ones. So the tones that any
    site sends are those of the largest share.
    """
    usual_share = float(formulation_of(model).scaling.even.share[j].max())
    return (model.share[j, k] - model.common[k]) / usual_share <= 0


def step_definition(model: BlockData, j: int) -> Any:
    """The proximal term: how far a site has moved from the design that the surrogate is fitted at.

    `step` is at least the sum of three convex distances, each summed over the bins:

    - The squared change in share * m. A change that all sites make in proportion, which the
      variable `shift` measures, counts for little.
    - That squared change over share * m. It is large if a bin empties, which raises sidelobes.
    - The squared change in m, times the share squared, over share * m.
    """
    kept_terms = []
    gap_terms = []
    m_terms = []
    for k in model.bins:
        kept = model.kept[j, k]
        change = kept - model.anchor_kept[j, k]
        proportional = model.pattern[j, k] * model.shift[k]
        distance = (change - proportional) ** 2 + _PROPORTIONAL_DAMPING * proportional**2
        kept_terms.append(model.kept_metric[j, k] * distance)
        gap_terms.append(model.gap_metric[j, k] * change**2 / (kept + model.gap_slack[j, k]))
        m_change = kept - model.anchor_m[j, k] * model.share[j, k]  # Times the share.
        m_terms.append(model.m_metric[j, k] * m_change**2 / (kept + model.m_slack[j, k]))
    m_weight = 1 + model.damping * _M_DAMPING_FACTOR
    m_distance = m_weight * (pyo.quicksum(m_terms) - model.step_at_anchor[j])
    kept_distance = model.damping * pyo.quicksum(kept_terms)
    return kept_distance + pyo.quicksum(gap_terms) + m_distance <= model.step[j]


class UnknownWaveformFormulation(LineOfSightFormulation):
    """The model for an unknown waveform. Its `information` is that for a known one."""

    has_surrogate = True
    information_is_per_site = False
    surrogate_constraints = (
        "nested",
        "step_definition",
        "fisher_definition",
        "precision_definition",
    )

    surrogate: ErrorSurrogate

    def __init__(self, model: BlockData, scaling: Scaling) -> None:
        super().__init__(model, scaling)
        #: The number of each point at which the model holds the precision.
        self.point_numbers: dict[Point, int] = {}
        self._penalizes_sidelobes = True
        self._circle_errors: dict[int, Any] = {}

    @classmethod
    def can_fold(cls, problem: Problem) -> bool:
        return False

    def use_spread(self, spread: float | None) -> None:
        # Any given spread, even 0, replaces the penalty on sidelobes.
        self._penalizes_sidelobes = spread is None

    def add_surrogate(self) -> None:
        model = self.model
        for name, doc in _CELL_PARAMETERS.items():
            model.add_component(name, pyo.Param(model.cells, initialize=1.0, mutable=True, doc=doc))
        for name, doc in _POINT_PARAMETERS.items():
            model.add_component(name, pyo.Param(pyo.Any, mutable=True, doc=doc))
        model.step_at_anchor = pyo.Param(
            model.sites, initialize=0.0, mutable=True, doc="makes the proximal term 0 at the design"
        )
        model.damping = pyo.Param(
            initialize=0.0, mutable=True, doc="the weight of the proximal term"
        )
        model.margin = pyo.Param(
            initialize=1.0, mutable=True, doc="the part of each precision that is counted on"
        )
        # The upper bound is 2, so that `common` still has an interior where a share is 1.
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
        model.fisher_definition = pyo.Constraint(pyo.Any)
        model.precision_definition = pyo.Constraint(pyo.Any)

    # The epigraph, whose circles are points.

    def add_circle_constraints(self, indices: list[int]) -> None:
        model = self.model
        centres = self.scaling.cover_problem.model_circles.centre[indices].tolist()
        errors = self._errors_at([(x, y) for x, y in centres])
        for index, error in zip(indices, errors, strict=True):
            self._circle_errors[index] = error
            model.circle[index].sites = pyo.Set()
            model.circle[index].epigraph = pyo.Constraint(expr=error <= model.t)

    def set_circle_variables(self, indices: list[int]) -> float:
        self.set_point_variables()
        return max((pyo.value(self._circle_errors[index]) for index in indices), default=0.0)

    def circle_errors(self) -> np.ndarray:
        return self.surrogate.errors

    def first_circle_errors(self) -> np.ndarray:
        return self.circle_errors()

    def pick_circles(self, worst_first: np.ndarray, count: int) -> list[int]:
        """Pick points that lie apart, since each point costs a term for every cell."""
        points = self.scaling.cover_problem.model_circles.centre[worst_first]
        region_width_m = self.scaling.problem.layout.region.area**0.5
        min_distance_m = region_width_m / _POINTS_ACROSS_REGION
        return worst_first[choose_separated_points(points, min_distance_m, count)].tolist()

    def error_at(self, point: Point) -> Any:
        return self._errors_at([point])[0]

    def _errors_at(self, points: list[Point]) -> list[Any]:
        """Return expressions for the squared errors. The model holds these points from now on."""
        new_points = [point for point in dict.fromkeys(points) if point not in self.point_numbers]
        if new_points:
            for point in new_points:
                self.point_numbers[point] = len(self.point_numbers)
            self._set_parameters()
            for point in new_points:
                self._add_precision(point)
            self.set_point_variables()

        model = self.model
        errors = []
        for point in points:
            p = self.point_numbers[point]
            proximal = sum(model.step_price[p, j] * model.step[j] for j in model.sites)
            errors.append(1 / (model.margin * model.precision[p]) + proximal)
        return errors

    def _add_precision(self, point: Point) -> None:
        """Add the variable `precision` at one point, with the constraints that bound it."""
        model = self.model
        p = self.point_numbers[point]
        ex, ey, distance = self.surrogate.layout.obstructed_sightlines(np.array(point))
        is_heard = distance < np.inf
        sites = self.scaling.model_sites[is_heard].tolist()
        known_precision = self._add_known_waveform_precision(p, sites, ex[is_heard], ey[is_heard])

        cells = list(product(sites, model.bins))
        correction = pyo.quicksum(model.by_kept[p, j, k] * model.kept[j, k] for j, k in cells)
        correction += pyo.quicksum(model.by_share[p, j, k] * model.share[j, k] for j, k in cells)
        correction -= pyo.quicksum(model.by_common[p, k] * model.common[k] for k in model.bins)
        self._define("precision", p, known_precision + correction + model.constant[p], concave=True)

    def _add_known_waveform_precision(
        self, p: int, sites: list[int], ex: np.ndarray, ey: np.ndarray
    ) -> Any:
        """Return 1 / trace(inverse(Q)) for an unknown clock, after adding Q's entries."""
        model = self.model
        weights = []
        for j in sites:
            information = model.weight[p, j] * model.information[j]
            with_timing = information / (1 + information * model.variance[p, j])
            weight = self._define("fisher", (p, j), with_timing, concave=True)
            weight.setlb(_MIN_WEIGHT)
            weights.append(weight)

        def define_sum(name: str, factors: np.ndarray) -> VarData:
            terms = zip(factors.tolist(), weights, strict=True)
            total = pyo.quicksum(factor * weight for factor, weight in terms)
            return self._define("fisher", (p, name), total)

        # Only differences of directions count. Subtracting their mean reduces cancellation below.
        ex = ex - ex.sum() / max(len(ex), 1)
        ey = ey - ey.sum() / max(len(ey), 1)
        trace = define_sum("trace", ex**2 + ey**2)
        difference = define_sum("difference", ex**2 - ey**2)
        cross = define_sum("cross", 2 * ex * ey)
        x = define_sum("x", ex)
        y = define_sum("y", ey)
        total_weight = define_sum("w", np.ones_like(ex))
        total_weight.setlb(0)

        # The Schur complement eliminates the clock offset. For the last line, see circles.epigraph.
        trace = self._define("fisher", (p, "without_clock"), trace - (x**2 + y**2) / total_weight)
        trace.setlb(0)
        difference = difference - (x**2 - y**2) / total_weight
        cross = cross - 2 * x * y / total_weight
        return (trace - (difference**2 + cross**2) / trace) / 4

    def _define(self, name: str, key: Any, expression: Any, concave: bool = False) -> VarData:
        """Return a new variable `name[key]` that stands for `expression`.

        With `concave`, the constraint is variable <= expression, which is convex. Use it only where
        a larger value never hurts, so that the inequality binds at an optimum.
        """
        variable = self.model.component(name)[key]
        definitions = self.model.component(f"{name}_definition")
        if concave:
            definitions[key] = variable <= expression
        else:
            definitions[key] = variable == expression
        self.originals.add_member(definitions.local_name, definitions[key])
        return variable

    # The values of the Params.

    def fit_surrogate(self, cells: CellValues, at_every_gain: bool = True) -> None:
        shape = (len(self.scaling.cells_by_site), -1)
        design = ExpansionPoint(
            share=cells.share.reshape(shape), m=cells.m.reshape(shape), n=cells.n.reshape(shape)
        )
        self.surrogate = ErrorSurrogate(self.scaling, design, self._penalizes_sidelobes)
        self.set_damping(0.0, trusted_fraction=1.0)
        if self.point_numbers:
            self._set_parameters()

    def set_damping(self, damping: float, trusted_fraction: float) -> None:
        """Set the proximal term's weight, and the fraction of the precision that is counted on.

        `fit_surrogate` resets them to 0 and 1, so call this after it.
        """
        self.originals.set_surrogate_parameter("damping", [None], np.array([damping]))
        self.originals.set_surrogate_parameter("margin", [None], np.array([trusted_fraction]))

    def _set_parameters(self) -> None:
        surrogate = self.surrogate
        expansion = PrecisionExpansion(
            surrogate.scaling,
            self.information_and_gradient,
            surrogate.design,
            surrogate.perturbed,
            surrogate.penalizes_sidelobes,
        )
        tangent = expansion.tangent_at(np.array(list(self.point_numbers)))
        surrogate.tangent = tangent
        min_precision = _MIN_PRECISION_FRACTION * np.median(tangent.precision)
        min_precision += _MIN_PRECISION_FRACTION / self.scaling.error_unit / _EVEN_PRECISION_DIVISOR
        precision = np.maximum(tangent.precision, min_precision)
        self._set_point_parameters(tangent, precision)
        self._set_proximal_parameters(tangent, precision)

    def _set_point_parameters(self, tangent: PrecisionTangent, precision: np.ndarray) -> None:
        unit = self.scaling.error_unit
        points = range(len(self.point_numbers))
        sites = list(self.model.sites)
        bins = list(self.model.bins)
        by_site = list(product(points, sites))
        by_cell = list(product(points, sites, bins))
        # A site's proximal term counts as much as the precision depends on that site, up to a cap.
        sensitivity = (np.abs(tangent.slope) * self.surrogate.perturbed.kept).sum(axis=2)
        relative_sensitivity = np.minimum(sensitivity / precision[:, None], _MAX_SENSITIVITY)
        step_price = relative_sensitivity / (precision * unit)[:, None]

        set_parameter = self.originals.set_surrogate_parameter
        set_parameter("weight", by_site, (tangent.weight * unit).ravel())
        set_parameter("variance", by_site, (tangent.variance / unit).ravel())
        set_parameter("by_kept", by_cell, (tangent.by_kept * unit).ravel())
        set_parameter("by_share", by_cell, (tangent.by_share * unit).ravel())
        set_parameter("by_common", list(product(points, bins)), (tangent.by_common * unit).ravel())
        set_parameter("constant", list(points), tangent.constant * unit)
        set_parameter("step_price", by_site, step_price.ravel())

    def _set_proximal_parameters(self, tangent: PrecisionTangent, precision: np.ndarray) -> None:
        design = self.surrogate.design
        perturbed = self.surrogate.perturbed
        kept = perturbed.kept
        mean_kept = kept.mean(axis=1, keepdims=True)

        # All points share one proximal term, so their slopes are averaged. Dividing by the
        # precision makes a slope relative, and the empirical fourth power favours the worst points.
        point_weight = (precision.min() / precision) ** 4 / precision
        slope = np.tensordot(point_weight, np.abs(tangent.slope), 1)
        saturation = np.tensordot(point_weight, np.abs(tangent.saturation), 1)
        site_sensitivity = (slope * kept).sum(axis=1, keepdims=True) + TINY
        energy_fraction = np.tensordot(point_weight, tangent.energy_fraction, 1) + TINY
        energy_fraction /= (energy_fraction * kept).sum(axis=1, keepdims=True)

        m_metric = np.maximum(saturation, _MIN_SATURATION * slope) / site_sensitivity
        m_slack = _SLACK_FRACTION * (kept + mean_kept)
        common = perturbed.share.max(axis=0)
        # Let e = energy_fraction * kept be a bin's part of its site's energy. `kept_metric` makes
        # the penalty on a step the chi-squared distance (change in e)^2 / (e + 1 / bins).
        values = {
            "anchor_kept": design.kept,
            "anchor_m": perturbed.m,
            "kept_metric": energy_fraction**2 / (energy_fraction * kept + 1 / kept.shape[1]),
            "m_metric": m_metric,
            "m_slack": m_slack,
            "gap_metric": np.tensordot(point_weight, tangent.penalty_slope, 1) / site_sensitivity,
            "gap_slack": np.broadcast_to(ENERGY_PADDING * mean_kept, kept.shape),
            "pattern": kept * common.mean() / common,
        }
        set_parameter = self.originals.set_surrogate_parameter
        for name, array in values.items():
            set_parameter(name, self.scaling.cell_keys, array.ravel())
        # `anchor_m` is perturbed, so the term in m is not 0 at the design itself. `step_at_anchor`
        # is its value there, which the proximal term subtracts.
        m_change = design.kept - perturbed.m * design.share
        at_design = m_metric * m_change**2 / (design.kept + m_slack)
        set_parameter("step_at_anchor", list(self.model.sites), at_design.sum(axis=1))

    # The values of the variables.

    def set_point_variables(self) -> None:
        model = self.model
        design = self.surrogate.design
        share = np.clip(values_of(model.share.values()), 0, 1).reshape(design.share.shape)
        m = np.maximum(values_of(model.m.values()), 0).reshape(design.m.shape)
        has_moved = not (np.array_equal(share, design.share) and np.array_equal(m, design.m))

        store(model.common.values(), share.max(axis=0))
        store(model.shift.values(), np.zeros(len(model.shift)))
        steps = np.zeros(len(model.step))
        if has_moved:
            # The left side of each `step_definition` is the site's distance from the design.
            steps = np.array(
                [pyo.value(row.expr.args[0]) for row in model.step_definition.values()]
            )
        store(model.step.values(), steps)

        # Each definition depends only on those before it.
        for definition in model.fisher_definition.values():
            variable, expression = definition.expr.args
            floor = _MIN_DIVISOR if variable.lb == 0 else -np.inf
            if not variable.fixed:
                variable.set_value(max(pyo.value(expression), floor), skip_validation=True)

        tangent = self.surrogate.tangent
        if tangent is None:  # The model holds no point yet.
            return
        precision = self._precision_of(tangent, share, m) if has_moved else tangent.precision
        scaled = np.maximum(precision * self.scaling.error_unit, _MIN_DIVISOR)
        store(model.precision.values(), scaled[list(model.precision)])

    def _precision_of(
        self, tangent: PrecisionTangent, share: np.ndarray, m: np.ndarray
    ) -> np.ndarray:
        """Return the surrogate's precision away from its design, as a start for the solver."""
        information = values_of(self.model.information.values())
        points = np.array(list(self.point_numbers))
        known_precision, _ = known_waveform_precision(
            self.surrogate.layout, points, tangent.weight * information, tangent.variance
        )
        linear_terms = ((tangent.by_kept * m + tangent.by_share) * share).sum(axis=(1, 2))
        correction = linear_terms - tangent.by_common @ share.max(axis=0)
        # The correction can make the precision negative, and a start must be well above 0.
        floor = 0.1 * np.maximum(tangent.precision, known_precision)
        return np.maximum(known_precision + correction + tangent.constant, floor)

    # A user's edits.

    def surrogate_remedy(self) -> str:
        return "Change the scenario's channel instead."

    def refuse_unsupported_edits(self, active_ids: set[int]) -> None:
        definitions = [f"{name}_definition" for name in self.defined_variables]
        for name in ("moment", "kept", *definitions, *self.surrogate_constraints):
            original = self.originals[name]
            for member, is_unedited in zip(original.members, original.unedited(), strict=True):
                is_deactivated = member.ctype is pyo.Constraint and id(member) not in active_ids
                if is_deactivated or not is_unedited:
                    raise InputError(
                        f"{member.name} was edited or deactivated. With signal.known = false it is "
                        "part of the error's own formula, which solve freezes in every round, so "
                        "the edit would be lost. Change the scenario, or constrain share, m, bits, "
                        "rate, common or t."
                    )
