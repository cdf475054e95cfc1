"""Outer approximation that improves one site's sections, and proves a lower bound on their cost.

The master problem is the mixed-integer linear program (MILP) of `model.sections`, and its cuts are
tangents of the site's cost. It is solved once for each mantissa width. On a grid of medium size
only its linear relaxation is solved, which gives a bound but no sections. A large grid is skipped.

A section is a run of resource blocks in one OFDM symbol. The cost is a squared range error
(range_cost.py). Sections are ranked by `PrbAllocator.score`, which is the cost plus a penalty on
any variance above that of evenly spaced sections. The cuts and the bound leave that penalty out.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from cranpos.design.gap import relative_gap
from cranpos.errors import warn
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.oran.radio import MIN_PACKET_BYTES, Sections
from cranpos.solvers.cutting_planes import CuttingPlanes

if TYPE_CHECKING:
    from cranpos.solvers.driver import Driver

# The search stops at this relative gap, which is the smallest that any design is held to.
TOLERANCE = 1e-4
# The limit on the branch-and-bound nodes of one solve. Effort is counted and not timed, so that a
# design is the same on every machine.
MAX_NODES = 2000
# The limit on the solves for one mantissa width.
_MAX_ROUNDS = 60
# A model's size is its blocks times its symbols. Up to this size, it is solved as a MILP.
_MAX_INTEGER_SIZE = 80
# Up to this size, its linear relaxation is solved instead.
_MAX_RELAXED_SIZE = 1200
# A tangent at more than this many times the starting cost is scaled down to that. It then stays
# valid, and its coefficients stay within what a solver can handle.
_MAX_SCALED_COST = 1e6


class MilpResult(NamedTuple):
    """One site's best sections after the MILP."""

    sections: Sections
    gap: float | None  # In range error. It is None if the grid is too large for the MILP.


class _SearchAtOneWidth(CuttingPlanes[Sections]):
    """Improves on `best`, and bounds the cost of all sections with mantissas of `width` bits."""

    tolerance = TOLERANCE

    def __init__(self, allocator: PrbAllocator, best: Sections, width: int, driver: Driver) -> None:
        from cranpos.model.sections import SectionsModel  # The method "global" loads no Pyomo.

        self.best = best
        self._allocator = allocator
        self._width = width
        self._driver = driver
        self._cost_unit = allocator.score(best)
        self._visited: set[Sections] = set()
        self._is_relaxed = _model_size(allocator) > _MAX_INTEGER_SIZE
        self._master = SectionsModel(allocator.grid, width, allocator.frame_bytes, self._is_relaxed)
        self._add_cuts(best)

    @property
    def upper_bound(self) -> float:
        return self._allocator.score(self.best)

    def solve_master(self) -> tuple[Sections | None, float]:
        driver = self._driver
        with driver.session(self._master.model):
            outcome = driver.solve_with_retries(self._master.model, warm=False)[0]
        # Sending nothing is always feasible, so "infeasible" is a failure of the solver too.
        if outcome.status in ("solver_error", "infeasible"):
            warn(
                f"{driver.name} failed on the sections' MILP ({outcome.message}), "
                "so the gap may be wider"
            )
        bound = 0.0 if outcome.bound is None else self._cost_unit * outcome.bound
        if self._is_relaxed or not outcome.loaded:
            return None, bound
        return self._master.sections(), bound

    def separate(self, sections: Sections) -> bool:
        if sections in self._visited:
            return False
        self._visited.add(sections)
        self.best = min(self.best, sections, key=self._allocator.score)
        self._add_cuts(sections)
        return True

    def _add_cuts(self, sections: Sections) -> None:
        """Add two tangents of the cost near `sections`.

        Both are at points that send a little of every block, where the cost is finite even if the
        sections have too few blocks to measure a range. The first point is practically the sections
        themselves. The second is further off, so its tangent is less steep in the unsent blocks.
        """
        times_sent = self._allocator.grid.times_sent(sections)
        very_near = times_sent + 1e-6
        further_off = times_sent + 0.05 * times_sent.mean() + 1e-3
        for point in (very_near, further_off):
            tangent = self._allocator.cost.tangent(point, self._width)
            unit = max(self._cost_unit, tangent.value / _MAX_SCALED_COST)
            self._master.add_cut(point, tangent.value / unit, tangent.negative_gradient / unit)


def improve_by_milp(allocator: PrbAllocator, start: Sections, driver: Driver) -> MilpResult:
    """Return the best sections that the MILP finds from `start`, and their gap."""
    widths = allocator.grid.radio.widths
    # A relaxation gives only a bound. With several widths, that is not worth a model for each.
    max_size = _MAX_RELAXED_SIZE if len(widths) == 1 else _MAX_INTEGER_SIZE
    if _model_size(allocator) > max_size:
        return MilpResult(sections=start, gap=None)

    best = start
    lower_bounds = []
    for width in widths:
        search = _SearchAtOneWidth(allocator, best, width, driver)
        # If the rounds run out, the lower bound is still valid, and the gap shows what is left.
        search.run(_MAX_ROUNDS)
        best = search.best
        lower_bounds.append(search.lower_bound)
    # The bounds are on the cost, so the gap uses the cost too, without the penalty in `score`.
    # All sections of a site have the same mantissa width.
    cost = allocator.cost.tangent(allocator.grid.times_sent(best), best[0].mantissa_bits).value
    return MilpResult(sections=best, gap=relative_gap(cost**0.5, min(lower_bounds) ** 0.5))


def _model_size(allocator: PrbAllocator) -> int:
    """Return the number of blocks, times the number of symbols that the link has packets for."""
    symbols = min(allocator.grid.symbols, allocator.frame_bytes // MIN_PACKET_BYTES)
    return allocator.grid.blocks * symbols
