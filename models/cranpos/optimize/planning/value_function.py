"""Each site's value function: the most information about range that a capacity can buy.

It must have a form that a linear program can hold. So each site has some basis functions, or
bases, which are concave in its capacity. The site's Fisher weight at any point is at most a sum of
them, with coefficients that are not negative.

In the paper's case water-filling gives the value function exactly, and one basis a site is enough.
Otherwise it is interpolated from a table over gain and capacity.

The paper's case has a known waveform, a fixed quantizer and no multipath. A gain is the path gain
from the target to a site. A curve is a site's information against that gain, stored as a factor,
the level, times a shape (physics/curves.py). A site's Fisher weight is that information, reduced by
its timing error. The precision at a point is 1 / error^2.
"""

from dataclasses import replace
from functools import singledispatch
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.design.classes.line_of_sight import LineOfSightProblem
from cranpos.design.network import Network
from cranpos.design.operating_point import OperatingPoint
from cranpos.design.problem import Problem
from cranpos.design.waterfilling.optimum import Optimum, waterfill
from cranpos.optimize.planning.criterion import PrecisionTangents
from cranpos.physics.curves import InformationCurves, ShapeTable, interpolate_curves, log_gain_nodes
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Links
from cranpos.physics.units import from_db
from cranpos.progress import progress

# The table is solved at capacities that are this ratio apart. A smaller ratio is more accurate,
# and slower.
_SOLVED_CAPACITY_RATIO = 2.25
# A spline divides each span between two solved capacities into this many, whose ends are the knots.
_KNOTS_PER_SPAN = 3
# Sites whose peak gains round down to the same multiple of this step share a table.
_PEAK_GAIN_STEP_DB = 2.0
# A cut bends only at the two knots on each side of a site's capacity, so that it stays sparse. One
# more knot at each end gives the outer slopes. These are the offsets of all six knots from the knot
# below the capacity.
_WINDOW = np.arange(-2, 4)
_KNOT_BELOW = 2  # The place in `_WINDOW` of the knot below the capacity.
# A site with less than this share of a point's precision gets no bends, which is sparser still.
_MINOR_SHARE = 0.01


class LinearBounds(NamedTuple):
    """Upper bounds on the precision. Each row holds the coefficients of one linear function."""

    connected: np.ndarray  # (rows, sites)
    capacity: np.ndarray  # (rows, sites)
    bases: np.ndarray  # (rows, bases)


class ValueFunction(Protocol):
    """What the planner needs to know of how capacity becomes information.

    Attributes
    ----------
    site
        `(bases,)`: the site that each basis function belongs to.
    is_exact
        Whether a real design has just the information that `curves` gives.
    error_slack, cost_slack
        A lower bound on the error, or on the cost, is divided by this before it is reported.
    """

    site: np.ndarray
    is_exact: bool
    error_slack: float
    cost_slack: float

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the slope of each basis at `capacity`, `(sites,)` in bit/s/Hz."""

    def curves(self, capacity: np.ndarray) -> InformationCurves:
        """Return information against gain. No design within `capacity` has more at any gain."""

    def linear_bounds(
        self, layout: Layout, tangents: PrecisionTangents, capacity: np.ndarray
    ) -> LinearBounds:
        """Return the `tangents` in the master problem's variables. They are exact at `capacity`."""


class WaterFillingValue:
    """The value function of the paper's case. A site's one basis is its optimal information."""

    is_exact = True
    error_slack = 1.0
    cost_slack = 1.0

    def __init__(self, links: Links) -> None:
        self.site = np.arange(len(links.peak_gain))
        self._links = links
        # The search asks for the same capacities several times in a row.
        self._cached_capacity = np.empty(0)
        self._cached_optimum: Optimum | None = None

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._cached_optimum is None or not np.array_equal(capacity, self._cached_capacity):
            self._cached_optimum = waterfill(self._links, capacity)
            self._cached_capacity = capacity.copy()
        return self._cached_optimum.upper_bound, self._cached_optimum.slope

    def curves(self, capacity: np.ndarray) -> InformationCurves:
        information, _ = self.tangents(capacity)
        return InformationCurves(information)

    def linear_bounds(
        self, layout: Layout, tangents: PrecisionTangents, capacity: np.ndarray
    ) -> LinearBounds:
        # Timing error makes a site's weight concave in its information, so it takes a tangent too.
        curves = self.curves(capacity)
        weight = layout.weight(tangents.distance_m, curves)
        slope = layout.weight_slope(tangents.distance_m, curves)
        intercept = np.maximum(weight - slope * curves.level, 0)
        return LinearBounds(
            connected=tangents.leverage * intercept,
            capacity=np.zeros_like(tangents.leverage),
            bases=tangents.leverage * slope,
        )


class TabulatedValue:
    """The value function of any other case: the best information at each gain and capacity.

    It is piecewise linear in the capacity. Its bases are min(capacity, knot), for each knot.
    """

    is_exact = False
    # The true function is concave, so between the knots it is a little above the table. The master
    # problem's optimum is then not quite a lower bound. These two allowances make up for that. They
    # are empirical: no bound on the error of the interpolation is proven. The cost needs the
    # larger allowance, since a small change in error takes a large change in capacity.
    error_slack = 1.002
    cost_slack = 1.02

    @progress("Tabulating information against capacity")
    def __init__(self, problem: Problem, network: Network) -> None:
        log_gains = _table_log_gains(problem)
        links = _with_rounded_peak_gains(problem.links)
        distinct_sites, self._table_of_site = links.distinct_sites()
        self._knots = _capacity_knots(network)

        tables = [
            _tabulate(problem, links, site, log_gains, self._knots) for site in distinct_sites
        ]
        # There is one row for each table and knot.
        self._shapes = ShapeTable(float(log_gains[0]), np.vstack(tables))
        self.site = np.repeat(np.arange(len(links.peak_gain)), len(self._knots))

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = np.minimum(capacity[:, None], self._knots)
        slope = np.where(capacity[:, None] < self._knots, 1.0, 0.0)
        return value.ravel(), slope.ravel()

    def curves(self, capacity: np.ndarray) -> InformationCurves:
        below = self._knot_below(capacity)
        fraction = (capacity - self._knots[below]) / np.diff(self._knots)[below]
        fraction = np.clip(fraction, 0, 1)[:, None]

        row = self._table_of_site * len(self._knots) + below
        lower = self._shapes.values[row]
        upper = self._shapes.values[row + 1]
        shapes = self._shapes._replace(values=lower + fraction * (upper - lower))
        # Under the first knot, the information falls in a straight line to 0.
        level = np.minimum(capacity / self._knots[0], 1)
        return InformationCurves(level, shapes, np.arange(len(capacity)))

    def linear_bounds(
        self, layout: Layout, tangents: PrecisionTangents, capacity: np.ndarray
    ) -> LinearBounds:
        knot_count = len(self._knots)
        sites = np.arange(len(capacity))

        # The knots of each site's window, `(sites, window)`. Knot -1 stands for a capacity of 0.
        # Knot `knot_count` stands for twice the last knot's capacity, with the same information.
        knot = np.clip(self._knot_below(capacity)[:, None] + _WINDOW, -1, knot_count)
        knot_capacity = np.concatenate([[0], self._knots, [2 * self._knots[-1]]])[knot + 1]
        table_knot = knot.clip(0, knot_count - 1)

        # What each site adds to the precision at those knots, `(rows, sites, window)`.
        table_row = self._table_of_site[:, None] * knot_count + table_knot
        information = self._shapes.at(table_row, layout.gain(tangents.distance_m)[..., None])
        precision = (
            tangents.leverage[..., None] * layout.add_timing_error(information) * (knot >= 0)
        )
        slope = _concave_slopes(precision, knot_capacity)

        # A concave, piecewise linear function is its last slope times the capacity, plus the fall
        # in slope at each knot times min(capacity, knot), plus a constant.
        last_slope = slope[..., -1]
        by_basis = np.zeros((len(precision), len(sites), knot_count))
        for place in range(1, len(_WINDOW) - 1):
            by_basis[:, sites, table_knot[:, place]] += slope[..., place - 1] - slope[..., place]

        # The constant makes the function exact at the knot below the capacity.
        capacity_below = knot_capacity[:, _KNOT_BELOW]
        bases_below = np.minimum(capacity_below[:, None], self._knots)
        without_constant = last_slope * capacity_below + (by_basis * bases_below).sum(axis=2)
        return LinearBounds(
            connected=np.maximum(precision[..., _KNOT_BELOW] - without_constant, 0),
            capacity=last_slope,
            bases=by_basis.reshape(len(precision), -1),
        )

    def _knot_below(self, capacity: np.ndarray) -> np.ndarray:
        """Return the index of the knot that starts each capacity's segment, `(sites,)`."""
        below = np.searchsorted(self._knots, capacity, "right") - 1
        return np.clip(below, 0, len(self._knots) - 2)


def _concave_slopes(precision: np.ndarray, knot_capacity: np.ndarray) -> np.ndarray:
    """Return the slopes between the knots of each window, `(rows, sites, window - 1)`."""
    width = np.diff(knot_capacity)
    slope = np.maximum(np.diff(precision), 0) / np.where(width > 0, width, np.inf)
    # The slopes must not rise with the capacity, whatever ripple the table has.
    slope = np.maximum.accumulate(slope[..., ::-1], axis=2)[..., ::-1]

    precision_below = precision[..., _KNOT_BELOW]
    is_minor = precision_below < _MINOR_SHARE * precision_below.sum(axis=1, keepdims=True)
    return np.where(is_minor[..., None], slope[..., _KNOT_BELOW, None], slope)


def _table_log_gains(problem: Problem) -> np.ndarray:
    """Return the logarithms of the gains to tabulate.

    They are every second node of a design's curves. The first three nodes and the last one are far
    outside the region's gains, and are left out.
    """
    nodes = log_gain_nodes(problem.layout.min_gain, problem.links.peak_gain.max())
    return np.append(nodes[3:-2:2], nodes[-2])


def _with_rounded_peak_gains(links: Links) -> Links:
    """Return links whose peak gains are rounded down, so that more sites can share a table.

    A lower peak gain only adds information, so the table is still an upper bound.
    """
    if links.adaptive:  # An adaptive quantizer follows the real gain, so the peak plays no part.
        return replace(links, peak_gain=np.ones_like(links.peak_gain))
    steps = np.floor(10 * np.log10(links.peak_gain) / _PEAK_GAIN_STEP_DB)
    return replace(links, peak_gain=from_db(_PEAK_GAIN_STEP_DB * steps))


def _capacity_knots(network: Network) -> np.ndarray:
    """Return capacities in geometric steps, from the thinnest link to the highest ceiling."""
    thinnest = network.min_capacity.min()
    range_ratio = max(network.ceiling.max() / thinnest, 1)
    spans = int(np.ceil(np.log(range_ratio) / np.log(_SOLVED_CAPACITY_RATIO)))
    spans = max(spans, 2)
    exponents = np.arange(spans * _KNOTS_PER_SPAN + 1) / _KNOTS_PER_SPAN
    return thinnest * _SOLVED_CAPACITY_RATIO**exponents


class _BestInformation(NamedTuple):
    """The most information at some gains and capacities, and its slopes on logarithmic axes."""

    information: np.ndarray  # 1/m^2
    gain_elasticity: np.ndarray
    capacity_elasticity: np.ndarray


def _best_information(
    problem: Problem, links: Links, gain: np.ndarray, capacity: np.ndarray
) -> _BestInformation:
    """Optimize each row of `links` for its own gain and capacity alone, with any sidelobes."""
    operating = OperatingPoint(links.at_gain(gain), gain, penalizes_sidelobes=False)
    optimum = problem.optimize_sites(operating, capacity)
    energy = operating.links.energy(optimum.allocation, gain)
    energy_growth = energy * operating.links.energy_elasticity(optimum.allocation, gain)

    gain_elasticity = np.empty(len(gain))
    for row in range(len(gain)):
        # The second result is the error from sidelobes, which the table leaves out.
        information, gradient = links.signal_model.range_accuracy(energy[row])[0]
        gain_elasticity[row] = gradient @ energy_growth[row] / information

    return _BestInformation(
        information=optimum.upper_bound * gain,
        gain_elasticity=gain_elasticity,
        capacity_elasticity=optimum.slope * capacity / optimum.upper_bound,
    )


def _tabulate(
    problem: Problem, links: Links, site: int, log_gains: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """Return one site's best information at each knot, as the rows of a `ShapeTable`."""
    from scipy.interpolate import CubicHermiteSpline

    log_knots = np.log(knots)
    log_solved = np.log(knots[::_KNOTS_PER_SPAN])
    log_capacity_grid, log_gain_grid = np.meshgrid(log_solved, log_gains, indexing="ij")
    capacity = np.exp(log_capacity_grid).ravel()
    gain = np.exp(log_gain_grid).ravel()

    copies_of_link = links.select_sites(np.full(len(gain), site))
    # `rate_scale` turns bit/s/Hz into bits for each tone. It is 1 except for an O-RAN radio.
    best = _best_information(problem, copies_of_link, gain, capacity * problem.rate_scale)

    # From the solved capacities to all knots, on logarithmic axes.
    grid_shape = log_gain_grid.shape
    log_information = np.log(best.information.reshape(grid_shape))
    spline = CubicHermiteSpline(
        log_solved, log_information, best.capacity_elasticity.reshape(grid_shape)
    )
    information = np.maximum.accumulate(np.exp(spline(log_knots)))
    columns = best.gain_elasticity.reshape(grid_shape).T
    gain_elasticity = np.array([np.interp(log_knots, log_solved, column) for column in columns]).T

    # From the tabulated gains to the fine steps of a curve.
    shapes = interpolate_curves(log_gains, information, gain_elasticity.clip(0, 1)).shapes
    assert shapes is not None
    return shapes.values


@singledispatch
def make_value_function(problem: Problem, network: Network) -> ValueFunction:
    """Return the value function for the problem's class. A table suits any class."""
    return TabulatedValue(problem, network)


@make_value_function.register
def _line_of_sight_value(problem: LineOfSightProblem, network: Network) -> ValueFunction:
    return WaterFillingValue(problem.links)
