"""Designs for O-RAN radios: a local search for each site's sections, and then a MILP that improves and bounds them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.gap import relative_gap
from cranpos.design.problem import Problem
from cranpos.design.records import Floor
from cranpos.errors import InputError, warn
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.oran.numerology import departure
from cranpos.physics.oran.radio import LEAST_PACKET, Grid, Sections
from cranpos.scenario.quantities import site_names
from cranpos.solvers.cutting_planes import CuttingPlanes

if TYPE_CHECKING:
    from cranpos.solvers.driver import Driver

# Effort is counted, not timed, so that a design is the same on every machine.
# Blocks times symbols: the MILP is solved to the end, or only relaxed, or not at all.
_SMALL, _LARGEST = 80, 1200
_ROUNDS, _NODES = 60, 2000
# Times the best cost. A tangent above that is scaled down to it, which keeps it valid and solvable.
_STEEPEST = 1e6


class _AtOneWidth(CuttingPlanes[Sections]):
    """Improves on `best`, and bounds the cost of all sections with mantissas of `width` bits."""

    tolerance = 1e-4  # The least gap that any design is held to.

    def __init__(self, allocator: PrbAllocator, best: Sections, width: int, driver: Driver) -> None:
        from cranpos.model.sections import SectionsModel

        self.allocator, self.best, self.width, self.driver = allocator, best, width, driver
        self.unit, self.seen, self.is_relaxed = (
            allocator.score(best),
            set[Sections](),
            _size(allocator) > _SMALL,
        )
        self.master = SectionsModel(allocator.grid, width, allocator.frame_bytes, self.is_relaxed)
        self._cut(best)

    @property
    def upper_bound(self) -> float:
        return self.allocator.score(self.best)

    def _cut(self, sections: Sections) -> None:
        """A tangent with a little of every block exists even where the sections have too few to find a range."""
        times = self.allocator.grid.sent(sections)
        for point in (times + 1e-6, times + 0.05 * times.mean() + 1e-3):
            cost, fall = self.allocator.cost(point, self.width)
            unit = max(self.unit, cost / _STEEPEST)
            self.master.add_cut(point, cost / unit, fall / unit)

    def solve_master(self) -> tuple[Sections | None, float]:
        with self.driver.session(self.master.model):
            outcome = self.driver.solve_with_retries(self.master.model, warm=False)[0]
        if outcome.status in ("solver_error", "infeasible"):  # Sending nothing is always feasible.
            warn(
                f"{self.driver.name} failed on the sections' MILP ({outcome.message}), so the gap may be wider"
            )
        found = self.master.sections() if outcome.loaded and not self.is_relaxed else None
        return found, self.unit * (outcome.bound or 0.0)

    def separate(self, sections: Sections) -> bool:
        if sections in self.seen:
            return False
        self.seen.add(sections)
        self.best = min(self.best, sections, key=self.allocator.score)
        self._cut(sections)
        return True


def _size(allocator: PrbAllocator) -> int:
    return allocator.grid.blocks * min(
        allocator.grid.symbols, allocator.frame_bytes // LEAST_PACKET
    )


def _improved(
    allocator: PrbAllocator, best: Sections, driver: Driver
) -> tuple[Sections, float | None]:
    """The best sections after the MILP, and their gap in range error. That is None where the MILP is not tried."""
    widths, bounds = allocator.grid.radio.widths, list[float]()
    # A relaxed MILP gives only a bound, and a bound would take one at every width.
    if _size(allocator) > (_LARGEST if len(widths) == 1 else _SMALL):
        return best, None
    for width in widths:
        search = _AtOneWidth(allocator, best, width, driver)
        search.run(_ROUNDS)
        best, bounds = search.best, [*bounds, search.lower_bound]
    cost = allocator.cost(allocator.grid.sent(best), best[0].mantissa_bits).value
    return best, relative_gap(cost**0.5, min(bounds) ** 0.5)


def _too_small(grid: Grid, name: str, frame_bytes: int) -> str:
    least, start = grid.least_bytes(), f"the capacity of site {name!r} is too small for one"
    if not grid.radio.limits.whole_band:
        return (
            f"{start} packet: it carries {frame_bytes} bytes a fix, and a packet of two blocks takes {least}. "
            "Raise it, or set it to 0."
        )
    return (
        f'{start} symbol: stack = "{grid.radio.stack}" can ask only for the whole band, which takes {least:,} bytes '
        f"with {grid.radio.widths[0]}-bit mantissas, and the link carries {frame_bytes:,} a fix. Raise it to "
        f'{math.ceil(8e3 * least / grid.samples) / 1e3:g} bit/s/Hz, or use stack = "xran", which can ask for less.'
    )


def choose_sections(
    problem: Problem, method: str, driver: Driver | None = None
) -> tuple[tuple[Sections, ...], list[float | None]]:
    """Each site's sections: "even" ones, or the best. With a `driver`, also the MILP's gaps for those that send."""
    grid, operating = problem.grid, problem.operating
    assert grid is not None
    frames = np.array([grid.frame_bytes(capacity) for capacity in problem.capacity])
    for site in problem.active[frames[problem.active] < grid.least_bytes()]:
        raise InputError(_too_small(grid, site_names(problem.scenario)[site], frames[site]))
    distinct, copies = operating.links.alike(operating.gain, frames)
    reach_m, chosen, gaps = problem.layout.region.envelope.length / 2, list[Sections](), []
    for site in distinct:
        allocator = PrbAllocator(grid, operating.rows(np.array([site])), int(frames[site]), reach_m)
        if not frames[site]:
            best: Sections = ()
        elif grid.radio.limits.whole_band:
            best = allocator.whole_symbols()
        elif method == "even":
            best = min(allocator.baselines(grid.radio.widths), key=allocator.score, default=())
        else:
            best = allocator.best((problem.ideal.share * operating.links.bits(problem.ideal))[site])
        if frames[site] and (fault := grid.fault(best)):
            raise InputError(
                f"the sections of site {site_names(problem.scenario)[site]!r} {fault}. Raise mtu_bytes."
            )
        if driver and best:
            best, gap = _improved(allocator, best, driver)
            gaps.append(gap)
        chosen.append(best)
    return tuple(chosen[kind] for kind in copies), gaps


def design_sections(
    problem: Problem, method: str, status: str, driver: Driver | None = None, **details: Any
) -> Design:
    """A design for a "bfp" radio. It names the `driver` as its solver only if that was run."""
    assert problem.grid is not None
    if how := departure(problem.grid.radio, problem.scenario.signal):
        warn(
            f"the radio's grid is not one of 5G's: {how}. Check fronthaul.bfp and signal.bandwidth_hz."
        )
    sections, gaps = choose_sections(problem, method, driver)
    known = [gap for gap in gaps if gap is not None]
    details |= {"sections": sections, "solver": driver.label if driver and known else None}
    if problem.grid.radio.limits.whole_band and "plan" not in details:
        known, gaps = [0.0], [0.0]  # Every choice was tried.
    allocation = problem.grid.allocation(problem.links, sections)
    design = make_design(problem, allocation, method, status, **details)
    if known and len(known) == len(gaps) and max(known) < design.gap:
        floor = Floor(objective="range error over its lower bound", value=1 + max(known), best=1.0)
        return make_design(problem, allocation, method, status, floor=floor, **details)
    return design


def solve_sections(
    problem: Problem, method: str, solver: Any, options: Any, time_limit_s: float | None, log: bool
) -> Design:
    """What `solve` does for a "bfp" radio. The design's message says what stood in for the method that was asked."""
    if method in ("direct", "white"):
        raise InputError(
            f'the method {method!r} gives shares of bins, and a "bfp" radio sends whole blocks. Leave it out for '
            'the mixed-integer model, or use "global" for a quick search or "even" for evenly spaced sections.'
        )
    if problem.grid and problem.grid.radio.limits.whole_band:
        message = (
            f'The stack "{problem.grid.radio.stack}" can ask only for the whole band, so the design is each site\'s '
            "number of symbols and mantissa width. Every choice was tried."
        )
        return design_sections(
            problem, "sections" if method == "dc" else method, "optimal", message=message
        )
    if method == "even":
        return design_sections(problem, method, "feasible")
    driver = None
    if method != "global":
        from cranpos.solvers.discovery import open_solver

        driver = open_solver(
            "highs" if solver in ("ipopt", None) else solver,
            options,
            time_limit_s,
            log,
            linear=True,
        )
        if not driver.takes_integers:
            raise InputError(
                f'{driver.name} has no integer variables, which a "bfp" design needs. Use highs or scip.'
            )
        driver = driver.with_effort(_AtOneWidth.tolerance / 10, _NODES)
    design = design_sections(problem, "sections" if driver else method, "feasible", driver)
    replaced = "water-filling" if method == "global" else f"the method {method!r}"
    return design.restated(
        status="optimal" if design.gap <= design.optimal_gap else "feasible",
        message=f'A "bfp" radio sends whole blocks, so {replaced} does not apply. The sections come from a local '
        f"search{', followed by a MILP' if design.solver else ''}.",
    )
