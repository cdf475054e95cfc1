"""The design of a network of O-RAN radios: each site's sections, and what is proven of them.

The methods of `solve` have other meanings here. "even" takes evenly spaced sections, "global" runs
the local search, and "dc" follows the search with the MILP, and is reported as "sections".

A section is a run of resource blocks in one OFDM symbol. A "bfp" radio compresses it by block
floating point. A stack is the software at the central unit, and may accept less than O-RAN allows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.design.records import Floor
from cranpos.errors import InputError, warn
from cranpos.optimize.oran import milp
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.oran.numerology import describe_nonstandard_grid
from cranpos.physics.oran.radio import ResourceGrid, Sections
from cranpos.scenario.quantities import site_names

if TYPE_CHECKING:
    from cranpos.solvers.driver import Driver


class ChosenSections(NamedTuple):
    """The sections of every site, and the gaps that the MILP proved."""

    sections: tuple[Sections, ...]
    # There is a gap for each distinct site that sends, or None if its grid was too large for the
    # MILP. The list is empty if no solver was given.
    gaps: list[float | None]


def solve_sections(
    problem: Problem,
    method: str,
    solver: Any,
    options: Mapping[str, Any] | None,
    time_limit_s: float | None,
    log: bool,
) -> Design:
    """Do the work of `solve` for a "bfp" radio. The message says what stood in for `method`."""
    if method in ("direct", "white"):
        raise InputError(
            f'the method {method!r} gives shares of bins, and a "bfp" radio sends whole blocks. '
            'Leave it out for the mixed-integer model, or use "global" for a quick search or '
            '"even" for evenly spaced sections.'
        )
    radio = _grid_of(problem).radio
    if radio.limits.whole_band:
        message = (
            f'The stack "{radio.stack}" can ask only for the whole band, so the design is each '
            "site's number of symbols and mantissa width. Every choice was tried."
        )
        reported_method = "sections" if method == "dc" else method
        return design_sections(problem, reported_method, "optimal", message=message)
    if method == "even":
        return design_sections(problem, method, "feasible")

    if method == "global":
        design = design_sections(problem, method, "feasible")
        replaced = "water-filling"
    else:
        driver = _open_milp_solver(solver, options, time_limit_s, log)
        design = design_sections(problem, "sections", "feasible", driver)
        replaced = f"the method {method!r}"
    source = "a local search, followed by a MILP" if design.solver else "a local search"
    return design.with_changes(
        status="optimal" if design.gap <= design.optimal_gap else "feasible",
        message=(
            f'A "bfp" radio sends whole blocks, so {replaced} does not apply. '
            f"The sections come from {source}."
        ),
    )


def design_sections(
    problem: Problem, method: str, status: str, driver: Driver | None = None, **details: Any
) -> Design:
    """Return a design with the sections of `choose_sections`, and `details` as further fields.

    The design names `driver` as its solver only if the MILP was run. A warning is issued if the
    radio's grid is not a standard one.
    """
    grid = _grid_of(problem)
    difference = describe_nonstandard_grid(grid.radio, problem.scenario.signal)
    if difference:
        warn(
            f"the radio's grid is not one of 5G's: {difference}. "
            "Check fronthaul.bfp and signal.bandwidth_hz."
        )
    sections, gaps = choose_sections(problem, method, driver)
    proven_gaps = [gap for gap in gaps if gap is not None]
    details["sections"] = sections
    details["solver"] = driver.label if driver and proven_gaps else None
    allocation = grid.allocation(problem.links, sections)
    design = make_design(problem, allocation, method, status, **details)

    if grid.radio.limits.whole_band and "plan" not in details:
        gap = 0.0  # Every choice was tried.
    elif proven_gaps and len(proven_gaps) == len(gaps):
        gap = max(proven_gaps)
    else:
        return design
    # The design's own gap is against an ideal quantizer. The smaller of the two is kept.
    if gap < design.gap:
        # A `Floor` stores a value and its lower bound. Only their ratio is kept here.
        bound = Floor(objective="range error over its lower bound", value=1 + gap, best=1.0)
        return make_design(problem, allocation, method, status, floor=bound, **details)
    return design


def choose_sections(problem: Problem, method: str, driver: Driver | None = None) -> ChosenSections:
    """Choose each site's sections: evenly spaced ones for the method "even", and else the best.

    With a `driver`, the MILP then improves and bounds them. Raises InputError if a link is too thin
    for one packet, or if the radio cannot send a site's sections.
    """
    grid = _grid_of(problem)
    operating = problem.operating
    frame_bytes = np.array([grid.frame_bytes(capacity) for capacity in problem.capacity])
    for site in problem.active:
        if frame_bytes[site] < grid.min_wire_bytes():
            name = site_names(problem.scenario)[site]
            raise InputError(_describe_thin_link(grid, name, frame_bytes[site]))

    # Sites with equal links and equal bytes share one search.
    distinct_sites, group_of_site = operating.links.distinct_sites(operating.gain, frame_bytes)
    # Half of the bounding box's perimeter is its width plus its height, which exceeds any distance
    # within the region.
    max_lag_m = problem.layout.region.envelope.length / 2
    group_sections: list[Sections] = []
    gaps = []
    for site in distinct_sites:
        if frame_bytes[site] == 0:
            group_sections.append(())
            continue
        site_operating = operating.select_sites(np.array([site]))
        allocator = PrbAllocator(grid, site_operating, int(frame_bytes[site]), max_lag_m)
        sections = _choose_without_solver(problem, site, allocator, method)
        if driver and sections:
            sections, gap = milp.improve_by_milp(allocator, sections, driver)
            gaps.append(gap)
        group_sections.append(sections)
    site_sections = tuple(group_sections[group] for group in group_of_site)
    return ChosenSections(sections=site_sections, gaps=gaps)


def _choose_without_solver(
    problem: Problem, site: int, allocator: PrbAllocator, method: str
) -> Sections:
    if allocator.grid.radio.limits.whole_band:
        sections = allocator.best_whole_band()
    elif method == "even":
        sections = allocator.best_baseline()
    else:
        ideal_bits = (
            problem.optimum_at_operating_gain.share
            * problem.operating.links.bits_per_sample(problem.optimum_at_operating_gain)
        )
        sections = allocator.best(ideal_bits[site])

    fault = allocator.grid.why_unsendable(sections)
    if fault:
        name = site_names(problem.scenario)[site]
        raise InputError(f"the sections of site {name!r} {fault}. Raise mtu_bytes.")
    return sections


def _grid_of(problem: Problem) -> ResourceGrid:
    assert problem.resource_grid is not None, "only a scenario with an O-RAN radio has sections"
    return problem.resource_grid


def _open_milp_solver(
    solver: Any, options: Mapping[str, Any] | None, time_limit_s: float | None, log: bool
) -> Driver:
    from cranpos.solvers.discovery import open_solver  # The method "global" loads no Pyomo.

    if solver in ("ipopt", None):  # The default of `solve` has no integer variables.
        solver = "highs"
    driver = open_solver(solver, options, time_limit_s, log, linear=True)
    if not driver.takes_integers:
        raise InputError(
            f'{driver.name} has no integer variables, which a "bfp" design needs. '
            "Use highs or scip."
        )
    # Each master problem is solved more closely than the gap that the whole search must reach.
    return driver.with_search_limits(milp.TOLERANCE / 10, milp.MAX_NODES)


def _describe_thin_link(grid: ResourceGrid, name: str, frame_bytes: int) -> str:
    """Return the message for a link that cannot carry the least that the radio can send."""
    min_bytes = grid.min_wire_bytes()
    if not grid.radio.limits.whole_band:
        return (
            f"the capacity of site {name!r} is too small for one packet: it carries {frame_bytes} "
            f"bytes a fix, and a packet of two blocks takes {min_bytes}. Raise it, or set it to 0."
        )
    # The capacity is rounded up to three decimals.
    min_capacity = math.ceil(8e3 * min_bytes / grid.samples) / 1e3
    return (
        f"the capacity of site {name!r} is too small for one symbol: "
        f'stack = "{grid.radio.stack}" can ask only for the whole band, which takes '
        f"{min_bytes:,} bytes with {grid.radio.widths[0]}-bit mantissas, and the link carries "
        f"{frame_bytes:,} a fix. Raise it to {min_capacity:g} bit/s/Hz, or use "
        'stack = "xran", which can ask for less.'
    )
