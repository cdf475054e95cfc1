"""Each site's Fisher information about range, as a function of its path gain.

In the paper's setting the information is proportional to the gain, so one number describes a
site. Under multipath, or with an adaptive quantizer, it is only concave in the gain. The signal
model is too slow to evaluate at every point of a region. So it is evaluated at a few gains, the
nodes, and a spline through the nodes fills a fine table.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.links import Links
from cranpos.physics.numerics import TINY

# Gains are handled as natural logarithms, and this is 1 dB in that unit.
_ONE_DB = np.log(10) / 10
# The table is interpolated linearly, so its steps must be fine.
_TABLE_STEP = 0.25 * _ONE_DB
# Each node costs an evaluation of the signal model for each site, so nodes are far apart.
_NODE_STEP = 4 * _ONE_DB
# These nodes extend a curve beyond the gains of the region, for fades and for points outside it.
_NODES_BELOW = np.array([-48, -36, -24, -14, -6]) * _ONE_DB
_NODES_ABOVE = np.array([6, 16]) * _ONE_DB
# A table must not overstate the information, so it is lowered by more than interpolation can add.
_SAFETY_FACTOR = 1 - 3e-4
# Sites whose ln(Sz / Sq) agree to this many decimals differ only by rounding, and share a curve.
_DECIMALS_COMPARED = 9


class ShapeTable(NamedTuple):
    """A table of concave functions of the gain, one in each row.

    Its gains are `_TABLE_STEP` apart in their logarithm. A function is linear in the gain between
    them, goes straight to the origin below the first, and is constant above the last.
    """

    first_log_gain: float
    values: np.ndarray  # (rows, gains)

    def at(self, row: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Evaluate the functions of the given rows at `gain`. The two arrays broadcast."""
        column_count = self.values.shape[1]
        position = (np.log(np.maximum(gain, TINY)) - self.first_log_gain) / _TABLE_STEP
        column = np.clip(position, 0, column_count - 2).astype(int)
        gain_over_column = np.exp(np.minimum(position - column, 1) * _TABLE_STEP)

        flat_index = row * column_count + column
        left = self.values.take(flat_index)
        right = self.values.take(flat_index + 1)
        below_table = left * gain_over_column * (gain > 0)
        in_table = left + (right - left) * (gain_over_column - 1) / np.expm1(_TABLE_STEP)
        return np.where(gain_over_column < 1, below_table, in_table)


@dataclass(frozen=True, eq=False)
class InformationCurves:
    """Each site's information about range, in 1/m^2, as its level times a shape of the gain.

    Indexing the curves is like indexing `level`.

    Attributes
    ----------
    level
        `(..., sites)`: the factor on each site's shape. It is 0 for a site that sends nothing.
    shapes
        The table of shapes. Without one the shape is the gain itself, as in the paper, and the
        level is the information at a gain of 1.
    shape_row
        `(..., sites)`: each site's row in the table, if there is a table.
    """

    level: np.ndarray
    shapes: ShapeTable | None = None
    shape_row: np.ndarray | None = None

    def __getitem__(self, which: Any) -> "InformationCurves":
        row = None if self.shape_row is None else self.shape_row[which]
        return InformationCurves(level=self.level[which], shapes=self.shapes, shape_row=row)

    def __len__(self) -> int:
        return len(self.level)

    def shape_at(self, gain: np.ndarray) -> np.ndarray:
        """Return the information that each site would have at a level of 1, `(..., sites)`."""
        if self.shapes is None or self.shape_row is None:
            return gain
        return self.shapes.at(self.shape_row, gain)

    def information_at(self, gain: np.ndarray) -> np.ndarray:
        """Return each site's information at `gain`, `(..., sites)`, in 1/m^2."""
        return self.level * self.shape_at(gain)

    def with_level(self, level: np.ndarray) -> "InformationCurves":
        """Return curves of the same shapes with other levels, and so with other information."""
        return replace(self, level=level)

    def renormalized(self, level: np.ndarray) -> "InformationCurves":
        """Return the same information, with the shapes rescaled so that the levels are `level`.

        `level` is `(sites,)`. Curves without a table have nothing to rescale, and stay as they are.
        """
        if self.shapes is None:
            return self
        scale = np.divide(self.level, level, out=np.zeros(len(level)), where=level > 0)
        shapes = self.shapes._replace(values=self.shapes.values[self.shape_row] * scale[:, None])
        return InformationCurves(level=level, shapes=shapes, shape_row=np.arange(len(level)))


def make_curves(
    links: Links, allocation: Allocation, min_gain: float, coarse: bool = False
) -> InformationCurves:
    """Return each site's information against its gain, for an allocation.

    `min_gain` is the least gain that any site has from a point of the region. `coarse` curves use
    about a third of the nodes, and are good to about 2%.
    """
    if links.signal_model_class.is_linear_in_energy and not links.adaptive:
        return InformationCurves(level=links.information(allocation))

    log_gains = log_gain_nodes(min_gain, links.peak_gain.max())
    if coarse:
        log_gains = log_gains[len(_NODES_BELOW) - 1 :: 3]

    # Adaptive quantizers that differ only in their peak gain are equal at one common gain.
    common_links = links.at_gain(np.full(len(links.peak_gain), min_gain))
    allocation = links.restate_allocation(common_links, allocation)
    distinct_sites, group_of_site = common_links.distinct_sites(
        allocation.share, allocation.log_noise_ratio.round(_DECIMALS_COMPARED)
    )
    information, elasticity = _evaluate_nodes(
        common_links.select_sites(distinct_sites),
        allocation.select_sites(distinct_sites),
        log_gains,
    )
    # A rising concave function through the origin has an elasticity from 0 to 1.
    distinct_curves = interpolate_curves(log_gains, information, np.clip(elasticity, 0, 1))
    return distinct_curves[group_of_site]


def log_gain_nodes(min_gain: float, max_gain: float) -> np.ndarray:
    """Return the logarithms of the nodes, for a region whose gains have this range."""
    log_min, log_max = np.log([min_gain, max_gain])
    count = np.ceil((log_max - log_min) / _NODE_STEP) + 1
    in_region = log_min + _NODE_STEP * np.arange(count)
    return np.concatenate([in_region[0] + _NODES_BELOW, in_region, in_region[-1] + _NODES_ABOVE])


def _evaluate_nodes(
    links: Links, allocation: Allocation, log_gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information and its elasticity in the gain. Both are `(sites, nodes)`."""
    site_count = len(links.peak_gain)
    information = np.zeros((site_count, len(log_gains)))
    elasticity = np.zeros((site_count, len(log_gains)))
    for node, gain in enumerate(np.exp(log_gains)):
        gains = np.full(site_count, gain)
        energy = links.energy(allocation, gains)
        energy_by_log_gain = energy * links.energy_elasticity(allocation, gains)
        for site in range(site_count):
            (value, gradient), _ = links.signal_model.range_accuracy(energy[site])
            information[site, node] = value
            if value:  # A site without information keeps an elasticity of 0.
                elasticity[site, node] = gradient @ energy_by_log_gain[site] / value
    return information, elasticity


def interpolate_curves(
    log_gains: np.ndarray, information: np.ndarray, elasticity: np.ndarray
) -> InformationCurves:
    """Return concave curves that interpolate the information at some nodes.

    Parameters
    ----------
    log_gains
        `(nodes,)`: the logarithms of the nodes' gains, ascending.
    information
        `(sites, nodes)`, 1/m^2. A site that has none at some node gets a level of 0.
    elasticity
        `(sites, nodes)`: d ln(information) / d ln(gain).
    """
    from scipy.interpolate import CubicHermiteSpline

    has_information = information.min(axis=1) > 0
    log_information = np.log(np.where(has_information[:, None], information, 1))
    spline = CubicHermiteSpline(
        log_gains, log_information, elasticity * has_information[:, None], axis=1
    )
    table_log_gains = np.arange(log_gains[0], log_gains[-1], _TABLE_STEP)
    values = _SAFETY_FACTOR * np.exp(spline(table_log_gains))

    # The proof of the worst case needs concave curves. The true curves are concave, but the spline
    # can ripple. So no slope may be negative, or steeper than the one before it.
    gain_steps = np.diff(np.exp(table_log_gains), prepend=0)
    slopes = np.maximum(np.diff(values, axis=1, prepend=0), 0) / gain_steps
    slopes = np.minimum.accumulate(slopes, axis=1)
    shapes = ShapeTable(
        first_log_gain=float(table_log_gains[0]), values=(slopes * gain_steps).cumsum(axis=1)
    )
    return InformationCurves(
        level=has_information.astype(float),
        shapes=shapes,
        shape_row=np.arange(len(has_information)),
    )
