"""Each site's information about range as a function of its gain: all that geometry knows of a design."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cranpos.physics.links import Allocation, Links

_DB = np.log(10) / 10
_STEP, _NODE_STEP = 0.25 * _DB, 4 * _DB
# Beyond the region's own gains: for fades, and for points outside it.
_BELOW, _ABOVE = np.array([-48, -36, -24, -14, -6]) * _DB, np.array([6, 16]) * _DB
_SAFETY = 1 - 3e-4  # More than interpolation can add.


class Shapes(NamedTuple):
    """Concave functions through 0, straight between gains that are `_STEP` apart in their logarithm."""

    log_start: float
    values: np.ndarray  # (rows, gains)

    def at(self, row: np.ndarray, gain: np.ndarray) -> np.ndarray:
        count = self.values.shape[1]
        place = (np.log(np.maximum(gain, 1e-300)) - self.log_start) / _STEP
        whole = np.clip(place, 0, count - 2).astype(int)
        ratio = np.exp(np.minimum(place - whole, 1) * _STEP)
        low, high = (self.values.take(row * count + whole + n) for n in (0, 1))
        return np.where(
            ratio < 1, low * ratio * (gain > 0), low + (high - low) * (ratio - 1) / np.expm1(_STEP)
        )


@dataclass(frozen=True, eq=False)
class Curves:
    """Information, 1/m^2, is `level` times a shape of the gain. Without shapes that is the gain itself.

    It is indexed like `level`, whose last axis runs over sites.
    """

    level: np.ndarray
    shapes: Shapes | None = None
    row: np.ndarray | None = None

    def __getitem__(self, which: Any) -> "Curves":
        return Curves(self.level[which], self.shapes, None if self.row is None else self.row[which])

    def __len__(self) -> int:
        return len(self.level)

    def shape_at(self, gain: np.ndarray) -> np.ndarray:
        return gain if self.shapes is None or self.row is None else self.shapes.at(self.row, gain)

    def at(self, gain: np.ndarray) -> np.ndarray:
        return self.level * self.shape_at(gain)

    def at_level(self, level: np.ndarray) -> "Curves":
        """Curves of the same shapes, raised or lowered."""
        return replace(self, level=level)

    def counted_as(self, level: np.ndarray) -> "Curves":
        """The same curves, `(sites,)`, with their shapes scaled so that `level` is theirs."""
        if self.shapes is None:
            return self
        scale = np.divide(self.level, level, out=np.zeros(len(level)), where=level > 0)
        values = self.shapes.values[self.row] * scale[:, None]
        return Curves(level, self.shapes._replace(values=values), np.arange(len(level)))


def gain_nodes(least: float, most: float) -> np.ndarray:
    """ln of the gains at which a curve is worked out, for a region whose own run from `least` to `most`."""
    low, high = np.log([least, most])
    core = low + _NODE_STEP * np.arange(np.ceil((high - low) / _NODE_STEP) + 1)
    return np.concatenate([core[0] + _BELOW, core, core[-1] + _ABOVE])


def through(nodes: np.ndarray, information: np.ndarray, elasticity: np.ndarray) -> Curves:
    """Curves through `information`, `(sites, nodes)`, with these slopes on logarithmic axes."""
    from scipy.interpolate import CubicHermiteSpline

    heard = information.min(axis=1) > 0
    fine = np.arange(nodes[0], nodes[-1], _STEP)
    logs = np.log(np.where(heard[:, None], information, 1))
    values = _SAFETY * np.exp(
        CubicHermiteSpline(nodes, logs, elasticity * heard[:, None], axis=1)(fine)
    )
    # The proof of the worst case needs concave curves. The true ones are, and this takes out any ripple.
    widths = np.diff(np.exp(fine), prepend=0)
    slopes = np.minimum.accumulate(
        np.maximum(np.diff(values, axis=1, prepend=0), 0) / widths, axis=1
    )
    shapes = Shapes(float(fine[0]), (slopes * widths).cumsum(axis=1))
    return Curves(heard.astype(float), shapes, np.arange(len(heard)))


def make_curves(
    links: Links, allocation: Allocation, least_gain: float, rough: bool = False
) -> Curves:
    """`least_gain` is the least that any site has for a point of the region. Rough curves are good to about 2%."""
    if links.signal_kind.is_linear and not links.adaptive:
        return Curves(links.information(allocation))
    nodes = gain_nodes(least_gain, links.peak_gain.max())
    nodes = nodes[len(_BELOW) - 1 :: 3] if rough else nodes
    plain = links.sized_for(np.full(len(links.peak_gain), least_gain))
    links, allocation = plain, links.carried_to(plain, allocation)
    distinct, copies = links.alike(allocation.share, allocation.log_noise_ratio.round(9))
    links, allocation = links.rows(distinct), allocation.rows(distinct)
    information, elasticity = np.zeros((2, len(distinct), len(nodes)))
    for n, gain in enumerate(np.exp(nodes)):
        energy = links.energy(allocation, np.full(len(information), gain))
        growth = energy * links.energy_elasticity(allocation, np.full(len(information), gain))
        for site, row in enumerate(energy):
            value, gradient = links.signal_model.assess(row)[0]
            information[site, n], elasticity[site, n] = (
                value,
                gradient @ growth[site] / (value or 1),
            )
    return through(nodes, information, np.clip(elasticity, 0, 1))[copies]
