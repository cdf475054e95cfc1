"""Points to hand an interior-point solver, and to take tangents at, made from a start or from an iterate."""

import numpy as np

from cranpos.model.cells import LEAST_START_N, Cells
from cranpos.model.unknown_waveform import frozen_of
from cranpos.optimize.analysis.block import Limits
from cranpos.physics.rate import entry_precision, nats_at, precision_for

_DROPPED = 1e-5  # Of the share that an even design has. The m of a cell with less says nothing.
# The part of each link that a cold start spreads over all cells, to be well inside their bounds.
_EVEN = 0.5
_INSIDE = 0.9  # Of each share, for such a start that must stay close to an iterate.


class Interior:
    """Below its entry precision, a cell keeps as much for fewer bits with a smaller share at that precision."""

    def __init__(self, limits: Limits) -> None:
        self.limits, scaling = limits, limits.scaling
        self.entry = np.clip(entry_precision(scaling.load), limits.least_m, limits.most_m)
        self.free = (limits.least_share < limits.most_share) & ~limits.shut
        # The cells that are never below it at an optimum, since nothing asks for a larger share there.
        self.condensed = self.free & (limits.least_share == 0) & ~limits.share_pays
        self._nats = scaling.problem.capacity / scaling.rate_of_a_nat  # (sites,), over all cells
        self.even_nats = (self._nats / np.maximum(scaling.per_site(~limits.shut), 1))[scaling.site]
        self.even_share = np.clip(self.even_nats / (1 + np.log1p(scaling.load)), 1e-300, 1)

    def near(self, cells: Cells) -> Cells:
        """A point well inside the bounds, that spends about as much on each cell."""
        (share, m, n), limits, scaling = cells, self.limits, self.limits.scaling
        if scaling.joint:
            return self._beside_the_anchor()
        spent = share * nats_at(scaling.load, m, n)
        spent *= np.minimum(self._nats / np.maximum(scaling.per_site(spent), 1e-300), 1)[
            scaling.site
        ]
        spent = (1 - _EVEN) * spent + _EVEN * self.even_nats
        # Whole, the cell would have this precision.
        m = np.clip(
            precision_for(scaling.load, spent / np.maximum(limits.most_share, 1e-300)),
            0,
            1 - LEAST_START_N,
        )
        m = np.clip(
            np.where(self.condensed, np.maximum(m, self.entry), m), limits.least_m, limits.most_m
        )
        n = np.maximum(1 - m, LEAST_START_N)
        share = spent / np.maximum(nats_at(scaling.load, m, n), 1e-300)
        return Cells(np.clip(share, limits.least_share, limits.most_share), m, n)

    def within_limits(self, cells: Cells) -> Cells:
        """The nearest point within the cells' own bounds, with fewer tones where a site is over its capacity."""
        limits, scaling = self.limits, self.limits.scaling
        m = np.clip(cells.m, limits.least_m, limits.most_m)
        n = np.where(m == cells.m, cells.n, np.maximum(1 - m, LEAST_START_N))
        spent = scaling.per_site(cells.share * nats_at(scaling.load, m, n))
        room = np.where(
            limits.limited & (spent > self._nats), self._nats / np.maximum(spent, 1e-300), 1
        )[scaling.site]
        return Cells(
            np.clip(room * cells.share * (m > 0), limits.least_share, limits.most_share), m, n
        )

    def _beside_the_anchor(self) -> Cells:
        """For an unknown waveform, whose frozen error holds only near its design."""
        limits, near = self.limits, frozen_of(self.limits.model).near
        share = _INSIDE * (
            _INSIDE * near.share + (1 - _INSIDE) * near.share.mean(axis=1, keepdims=True)
        )
        m = np.clip(near.m.ravel(), limits.least_m, limits.most_m)
        n = np.where(m == near.m.ravel(), near.n.ravel(), 1 - m)
        return Cells(
            np.clip(share.ravel(), limits.least_share, limits.most_share),
            m,
            np.maximum(n, LEAST_START_N),
        )

    def tangent_point(self, cells: Cells, first: bool) -> np.ndarray:
        """The m of `cells`, or the entry precision where that is more. The rate for what is kept is then no higher.

        After the `first` round, a cell whose m the user constrains stays as it is, so that the iterate stays feasible.
        """
        m = np.clip(cells.m, self.limits.least_m, self.limits.most_m)
        if self.limits.scaling.joint:  # That of a dropped cell is its site's usual one.
            usual = np.clip(
                frozen_of(self.limits.model).near.m.ravel(), self.limits.least_m, self.limits.most_m
            )
            return np.where(self.free & ~self.limits.linked, usual, m)
        raised = np.maximum(m * (cells.share > _DROPPED * self.even_share), self.entry)
        return np.where(self.condensed & (~self.limits.linked | first), raised, m)
