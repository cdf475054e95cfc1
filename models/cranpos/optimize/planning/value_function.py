"""Each site's value function: the most information that a capacity can buy, in a form that a linear program can hold.

Each site has some basis functions, or bases, which are concave in its capacity. Its Fisher weight at any point is at
most a sum of them, with coefficients that are not negative.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.design.filter_iteration import OperatingPoint
from cranpos.design.network import Network
from cranpos.design.problem import Problem
from cranpos.design.waterfilling.optimum import waterfill
from cranpos.physics.curves import Curves, Shapes, gain_nodes, through
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Links, from_db
from cranpos.progress import progress

# Capacities this ratio apart are solved, which is slow, and a spline cuts each span into this many steps.
_RATIO, _BETWEEN = 2.25, 3
# The knots about a capacity that a cut keeps: two on each side, so that it stays sparse.
_WINDOW = np.arange(-1, 3)
# Of a point's precision. A site with less gets one tangent and no knots, for the same reason.
_MATTERS = 0.01
_PEAK_STEP_DB = 2.0  # Sites whose peak gains round down to the same step share a table.


class LinearBounds(NamedTuple):
    """Each row is a linear function of the sites' being connected, their capacities, and the bases."""

    connected: np.ndarray  # (rows, sites)
    capacity: np.ndarray  # (rows, sites)
    bases: np.ndarray  # (rows, bases)


class ValueFunction(Protocol):
    site: np.ndarray  # (bases,): the site that each belongs to
    # What interpolation may hide, as ratios: in an error, and in a cost.
    slack: tuple[float, float]

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the slope of each basis, `(bases,)`, at `capacity`, `(sites,)`, in bit/s/Hz."""

    def curves(self, capacity: np.ndarray) -> Curves:
        """Information against gain. No design within `capacity` has more at any gain."""

    def terms(
        self, layout: Layout, distance: np.ndarray, capacity: np.ndarray, leverage: np.ndarray
    ) -> LinearBounds:
        """Upper bounds, exact at `capacity`, on the sum over sites of `leverage` times the weight at `distance`."""


class WaterFillingValue:
    """For linear links, where one base does: the information that water-filling gives."""

    slack = (1.0, 1.0)

    def __init__(self, links: Links) -> None:
        self.links, self.site = links, np.arange(len(links.peak_gain))
        self._last = (np.full(1, np.nan),) * 3

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(capacity, self._last[0]):
            self._last = (capacity.copy(), *waterfill(self.links, capacity)[1:])
        return self._last[1:]

    def curves(self, capacity: np.ndarray) -> Curves:
        return Curves(self.tangents(capacity)[0])

    def terms(
        self, layout: Layout, distance: np.ndarray, capacity: np.ndarray, leverage: np.ndarray
    ) -> LinearBounds:
        curves = self.curves(capacity)
        slope = layout.weight_slope(distance, curves)
        intercept = np.maximum(layout.weight(distance, curves) - slope * curves.level, 0)
        return LinearBounds(leverage * intercept, np.zeros_like(leverage), leverage * slope)


def _most_information(
    problem: Problem, links: Links, gain: np.ndarray, capacity: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each row of `links`: the most at `gain` alone, and its slopes on logarithmic axes, in gain and capacity."""
    operating = OperatingPoint(links.sized_for(gain), gain, penalizes_sidelobes=False)
    best, most, slope = problem.optimize_sites(operating, capacity)
    energy = operating.links.energy(best, gain)
    growth = energy * operating.links.energy_elasticity(best, gain)
    found = zip((links.signal_model.assess(row)[0] for row in energy), growth, strict=True)
    return (
        most * gain,
        np.array([gradient @ row / value for (value, gradient), row in found]),
        slope * capacity / most,
    )


class TabulatedValue:
    """For other links: the best at each gain and capacity, from a table. Its bases are min(capacity, a knot)."""

    slack = (1.002, 1.02)

    @progress("Tabulating information against capacity")
    def __init__(self, problem: Problem, network: Network) -> None:
        from scipy.interpolate import CubicHermiteSpline

        links, nodes = (
            problem.links,
            gain_nodes(problem.layout.least_gain, problem.links.peak_gain.max()),
        )
        nodes = np.append(nodes[3:-2:2], nodes[-2])
        # A lower peak gain only helps, and lets sites share a table.
        peak = from_db(_PEAK_STEP_DB * np.floor(10 * np.log10(links.peak_gain) / _PEAK_STEP_DB))
        links = replace(links, peak_gain=np.ones_like(peak) if links.adaptive else peak)
        distinct, self.kind = links.alike()
        spans = max(
            int(
                np.ceil(
                    np.log(max(network.ceiling.max() / network.least.min(), 1)) / np.log(_RATIO)
                )
            ),
            2,
        )
        self.knots = network.least.min() * _RATIO ** (np.arange(spans * _BETWEEN + 1) / _BETWEEN)
        solved, tables = np.log(self.knots[::_BETWEEN]), []
        capacity, gain = (
            np.exp(grid).ravel() for grid in np.meshgrid(solved, nodes, indexing="ij")
        )
        for site in distinct:
            found = _most_information(
                problem, links.rows(np.full(len(gain), site)), gain, capacity * problem.rate_scale
            )
            value, by_gain, by_capacity = (part.reshape(len(solved), -1) for part in found)
            value = np.exp(
                CubicHermiteSpline(solved, np.log(value), by_capacity)(np.log(self.knots))
            )
            by_gain = np.array(
                [np.interp(np.log(self.knots), solved, column) for column in by_gain.T]
            ).T
            shapes = through(nodes, np.maximum.accumulate(value), by_gain.clip(0, 1)).shapes
            assert shapes is not None
            tables.append(shapes.values)
        self.shapes = Shapes(float(nodes[0]), np.vstack(tables))
        self.site = np.repeat(np.arange(len(peak)), len(self.knots))

    def tangents(self, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(capacity[:, None], self.knots).ravel(), (
            capacity[:, None] < self.knots
        ).ravel() * 1.0

    def _below(self, capacity: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self.knots, capacity, "right") - 1, 0, len(self.knots) - 2)

    def curves(self, capacity: np.ndarray) -> Curves:
        below = self._below(capacity)
        along = np.clip((capacity - self.knots[below]) / np.diff(self.knots)[below], 0, 1)[:, None]
        low, high = (self.shapes.values[self.kind * len(self.knots) + below + n] for n in (0, 1))
        shapes = self.shapes._replace(values=low + along * (high - low))
        return Curves(np.minimum(capacity / self.knots[0], 1), shapes, np.arange(len(capacity)))

    def terms(
        self, layout: Layout, distance: np.ndarray, capacity: np.ndarray, leverage: np.ndarray
    ) -> LinearBounds:
        count, sites = len(self.knots), np.arange(len(capacity))
        # The knots of the window, and one more at each end for the slopes that lead to it.
        knot = np.clip(
            self._below(capacity)[:, None] + np.arange(_WINDOW[0] - 1, _WINDOW[-1] + 2), -1, count
        )
        at = np.concatenate([[0], self.knots, [2 * self.knots[-1]]])[knot + 1]
        information = self.shapes.at(
            self.kind[:, None] * count + knot.clip(0, count - 1), layout.gain(distance)[..., None]
        )
        value = leverage[..., None] * layout.with_timing(information) * (knot >= 0)
        width = np.diff(at)
        slope = np.maximum(np.diff(value), 0) / np.where(width > 0, width, np.inf)
        # Concave, whatever ripple the table has.
        slope = np.maximum.accumulate(slope[..., ::-1], axis=2)[..., ::-1]
        here = 1 - _WINDOW[0]
        small = value[..., here] < _MATTERS * value[..., here].sum(axis=1, keepdims=True)
        slope = np.where(small[..., None], slope[..., here, None], slope)
        bases = np.zeros((len(leverage), len(sites), count))
        for n in range(1, knot.shape[1] - 1):
            bases[:, sites, knot[:, n].clip(0, count - 1)] += slope[..., n - 1] - slope[..., n]
        reached = slope[..., -1] * at[:, here] + (
            bases * np.minimum(at[:, here, None], self.knots)
        ).sum(axis=2)
        return LinearBounds(
            np.maximum(value[..., here] - reached, 0),
            slope[..., -1],
            bases.reshape(len(leverage), -1),
        )


def make_value_function(problem: Problem, network: Network) -> ValueFunction:
    return (
        WaterFillingValue(problem.links)
        if problem.links.is_linear
        else TabulatedValue(problem, network)
    )
