"""Starting points for an interior-point solver, and the points at which tangents are taken.

At a high SNR a cell's rate is not convex in m. Its convex envelope is a chord from 0 that touches
the rate at some m, called `envelope_m` here. A smaller m is never best if the share is free, since
a smaller share at `envelope_m` keeps as much signal for fewer bits, as in time sharing.

A *cell* is one frequency bin of one site, and its share is the fraction of its tones that are sent.
m is the fraction of a sent tone's SNR that the quantizer keeps, and n is 1 - m. A sent sample takes
h - ln n nats, where h = ln(1 + peak_snr * m).
"""

from functools import singledispatch

import numpy as np

from cranpos.model.cells import MIN_START_N, CellValues, store, values_of
from cranpos.model.epigraph import set_epigraph_variables
from cranpos.model.formulation import Formulation
from cranpos.model.multipath import MultipathFormulation
from cranpos.model.scaling import TINY
from cranpos.model.unknown_waveform import UnknownWaveformFormulation
from cranpos.model.unknown_waveform_tangent import ExpansionPoint
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.physics.rate import envelope_m_for, m_for_nats, nats_for_m

# A cell with less than this fraction of the even design's share is dropped, and its m is arbitrary.
_DROPPED_FRACTION = 1e-5
# A cold start spreads this fraction of each link over all cells, to be well inside their bounds.
_EVEN_FRACTION = 0.5
# A value that would lie on a constraint is scaled by this, since a barrier needs a start inside.
_INSIDE = 0.9
# For an unknown waveform, a starting share is this fraction of the design's share, and the rest is
# the site's mean share. So no share starts at 0.
_DESIGN_FRACTION = 0.9


class Interior:
    """Chooses points within the bounds of one model's cells. Arrays are `(cells,)`.

    Attributes
    ----------
    envelope_m
        Where the convex envelope touches the rate, within the bounds on m. It is 0 at a low SNR.
    has_free_share
        Whether the share can vary.
    stays_on_envelope
        Whether m is at least `envelope_m` at an optimum, since nothing asks for a larger share.
    even_nats, even_share
        The nats, and roughly the share, that a cell gets if its site's capacity is spread evenly.
        They serve as the cell's units.
    """

    def __init__(self, block: BlockAnalysis) -> None:
        self.block = block
        scaling = block.scaling
        bounds = block.bounds
        self.envelope_m = np.clip(envelope_m_for(scaling.peak_snr), bounds.min_m, bounds.max_m)
        self.has_free_share = (bounds.min_share < bounds.max_share) & ~bounds.is_off
        may_drop_share = (bounds.min_share == 0) & ~block.usage.more_share_helps
        self.stays_on_envelope = self.has_free_share & may_drop_share

        self._site_nats = scaling.problem.capacity / scaling.rate_per_nat
        open_cells = np.maximum(scaling.sum_by_site(~bounds.is_off), 1)
        self.even_nats = (self._site_nats / open_cells)[scaling.site]
        self.even_share = np.clip(self.even_nats / (1 + np.log1p(scaling.peak_snr)), TINY, 1)

    def adjust_first_iterate(self) -> None:
        """Change the model's values before round 0, if they cannot serve as they are."""

    def tangent_point(self, cells: CellValues, is_first_round: bool) -> np.ndarray:
        """Return the m at which to linearize h: the m of `cells`, raised to `envelope_m`.

        With the larger m, a smaller share keeps the same share * m at no higher a rate. Only cells
        that `stays_on_envelope` marks are raised. After the first round, a cell whose m is in a
        user's constraint keeps its own m too, so that the iterate stays feasible.
        """
        m = self._within_bounds(cells.m)
        is_sent = cells.share > _DROPPED_FRACTION * self.even_share
        on_envelope = np.maximum(m * is_sent, self.envelope_m)
        may_move = self.stays_on_envelope
        if not is_first_round:
            may_move = may_move & ~self.block.usage.needs_m_and_n
        return np.where(may_move, on_envelope, m)

    def start_near(self, cells: CellValues) -> CellValues:
        """Put the model at an interior point near `cells`, and return that point."""
        formulation = self.block.formulation
        start = self._interior_point(cells)
        formulation.store_cells(start)
        self._store_information(start)
        set_epigraph_variables(formulation, self.block.as_built.edited_circles)
        return start

    def _store_information(self, cells: CellValues) -> None:
        self.block.formulation.store_information(cells.kept)

    def _interior_point(self, cells: CellValues) -> CellValues:
        """Return a point well inside the bounds, which spends about as much on each cell."""
        scaling = self.block.scaling
        bounds = self.block.bounds
        nats = cells.share * nats_for_m(scaling.peak_snr, cells.m, cells.n)
        spent = np.maximum(scaling.sum_by_site(nats), TINY)
        nats *= np.minimum(self._site_nats / spent, 1)[scaling.site]
        nats = (1 - _EVEN_FRACTION) * nats + _EVEN_FRACTION * self.even_nats

        # Solve nats = share * (h(m) - ln n) for m at the largest share. Then move m within its
        # limits, and solve the same equation for the share.
        m = m_for_nats(scaling.peak_snr, nats / np.maximum(bounds.max_share, TINY))
        m = np.clip(m, 0, 1 - MIN_START_N)
        m = self._within_bounds(np.where(self.stays_on_envelope, np.maximum(m, self.envelope_m), m))
        n = np.maximum(1 - m, MIN_START_N)
        share = nats / np.maximum(nats_for_m(scaling.peak_snr, m, n), TINY)
        return CellValues(share=np.clip(share, bounds.min_share, bounds.max_share), m=m, n=n)

    def _within_bounds(self, m: np.ndarray) -> np.ndarray:
        return np.clip(m, self.block.bounds.min_m, self.block.bounds.max_m)


class MultipathInterior(Interior):
    """Starts the energy and the information below their definitions, which presolve relaxes."""

    def _store_information(self, cells: CellValues) -> None:
        super()._store_information(cells)
        for variable in (self.block.model.energy, self.block.model.information):
            store(variable.values(), _INSIDE * values_of(variable.values()))


class UnknownWaveformInterior(Interior):
    """The surrogate holds only near the design that it was fitted at, so points stay near that."""

    @property
    def _fitted_design(self) -> ExpansionPoint:
        formulation = self.block.formulation
        assert isinstance(formulation, UnknownWaveformFormulation)
        # This is the design with a few more tones in every bin, at which the surrogate's slopes are
        # taken (`model/unknown_waveform.py`).
        return formulation.surrogate.perturbed

    def adjust_first_iterate(self) -> None:
        """Move the start within the bounds and the capacities.

        The trust region allows only short steps, so the first round might not reach them.
        """
        scaling = self.block.scaling
        bounds = self.block.bounds
        cells = self.block.formulation.read_cells()
        m = self._within_bounds(cells.m)
        n = np.where(m == cells.m, cells.n, np.maximum(1 - m, MIN_START_N))
        spent = scaling.sum_by_site(cells.share * nats_for_m(scaling.peak_snr, m, n))
        is_over = self.block.as_built.rate_limit & (spent > self._site_nats)
        factor = np.where(is_over, self._site_nats / np.maximum(spent, TINY), 1)[scaling.site]
        share = np.clip(factor * cells.share * (m > 0), bounds.min_share, bounds.max_share)
        self.block.formulation.store_cells(CellValues(share=share, m=m, n=n))

    def tangent_point(self, cells: CellValues, is_first_round: bool) -> np.ndarray:
        """Return the fitted design's m, which in a dropped cell is its site's mean."""
        may_move = self.has_free_share & ~self.block.usage.needs_m_and_n
        fitted_m = self._within_bounds(self._fitted_design.m.ravel())
        return np.where(may_move, fitted_m, self._within_bounds(cells.m))

    def _interior_point(self, cells: CellValues) -> CellValues:
        bounds = self.block.bounds
        design = self._fitted_design
        mean_share = design.share.mean(axis=1, keepdims=True)
        share = _INSIDE * (_DESIGN_FRACTION * design.share + (1 - _DESIGN_FRACTION) * mean_share)
        m = self._within_bounds(design.m.ravel())
        n = np.where(m == design.m.ravel(), design.n.ravel(), 1 - m)
        return CellValues(
            share=np.clip(share.ravel(), bounds.min_share, bounds.max_share),
            m=m,
            n=np.maximum(n, MIN_START_N),
        )


def make_interior(block: BlockAnalysis) -> Interior:
    """Return the `Interior` that suits the block's problem class."""
    return _interior_class(block.formulation)(block)


@singledispatch
def _interior_class(formulation: Formulation) -> type[Interior]:
    return Interior


@_interior_class.register
def _(formulation: MultipathFormulation) -> type[Interior]:
    return MultipathInterior


@_interior_class.register
def _(formulation: UnknownWaveformFormulation) -> type[Interior]:
    return UnknownWaveformInterior
