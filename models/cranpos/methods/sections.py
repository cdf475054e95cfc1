"""Designs for O-RAN radios: sections for each site, improved and bounded by the mixed-integer model."""

from typing import Any

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.design.records import Floor
from cranpos.errors import InputError
from cranpos.links.radio import LEAST_PACKET, PACKET, SECTION, Sections, block_bytes
from cranpos.methods.prb_allocation import PrbAllocator
from cranpos.scenario.quantities import site_names

# Effort is counted, not timed, so that a design is the same on every machine.
_SMALL, _LARGEST = 80, 1200  # Blocks times symbols: the model is solved to the end, or only relaxed, or not at all.
_ROUNDS, _CLOSE, _NODES = 60, 1e-4, 2000


def _improved(allocator: PrbAllocator, best: Sections, driver: Any) -> tuple[Sections, float]:
    """The best sections known after the model's own, and a floor on the cost of any."""
    from cranpos.formulation import sections as formulation

    grid = allocator.grid
    symbols = min(grid.symbols, allocator.frame_bytes // LEAST_PACKET)
    is_small, widths = grid.blocks * symbols <= _SMALL, set(grid.radio.mantissa_bits)
    if grid.blocks * symbols > _LARGEST:
        return best, 0.0
    unit, floors = allocator.score(best), dict.fromkeys(widths, 0.0)
    for width in sorted(widths) if is_small else [best[0].mantissa_bits]:
        model, seen = formulation.build(grid, width, allocator.frame_bytes, symbols), set()
        times = grid.sent(best) * 1.0
        if not is_small:
            formulation.relax(model)
        for _ in range(_ROUNDS):
            # A tangent with a little of every block exists even where a choice has too few blocks to find a range.
            for point in (times + 1e-6, times + 0.05 * times.mean() + 1e-3):
                cost, fall = allocator.rate(point, width)
                formulation.add_cut(model, point, min(cost / unit, 1e6), fall / max(unit, cost / 1e6))
            with driver.session(model):
                outcome = driver.solve(model)
            floors[width] = max(
                floors[width], np.inf if outcome.status == "infeasible" else unit * (outcome.bound or 0)
            )
            if not (outcome.loaded and is_small) or (found := formulation.sections_in(model, width)) in seen:
                break
            seen.add(found)
            best, times = min(best, found, key=allocator.score), grid.sent(found) * 1.0
            if floors[width] >= allocator.score(best) * (1 - _CLOSE):
                break
    return best, min(floors.values())


def choose_sections(problem: Problem, method: str, driver: Any = None) -> tuple[tuple[Sections, ...], Floor | None]:
    """Each site's sections: "even" ones, or the best. With a `driver`, also what the model proves of those."""
    grid, operating = problem.grid, problem.operating
    assert grid is not None
    frames = np.array([grid.frame_bytes(capacity) for capacity in problem.capacity])
    least = max(PACKET + SECTION + 2 * block_bytes(min(grid.radio.mantissa_bits)), LEAST_PACKET)
    for site in problem.active[frames[problem.active] < least]:
        raise InputError(
            f"the capacity of site {site_names(problem.scenario)[site]!r} is too small for one packet: it carries "
            f"{frames[site]} bytes a fix, and a packet of two blocks takes {least}. Raise it, or set it to 0."
        )
    distinct, copies = operating.links.alike(operating.gain, frames)
    reach_m, chosen, ratios = problem.layout.region.envelope.length / 2, list[Sections](), [1.0]
    for site in distinct:
        allocator = PrbAllocator(grid, operating.rows(np.array([site])), int(frames[site]), reach_m)
        if not frames[site]:
            chosen.append(())
        elif method == "even":
            chosen.append(
                min(
                    (make(w) for make in (allocator.evenly, allocator.one_range) for w in grid.radio.mantissa_bits),
                    key=allocator.score,
                )
            )
        else:
            chosen.append(allocator.best((problem.ideal.share * operating.links.bits(problem.ideal))[site]))
            if driver and chosen[-1]:
                chosen[-1], floor = _improved(allocator, chosen[-1], driver)
                cost = allocator.rate(grid.sent(chosen[-1]), chosen[-1][0].mantissa_bits).cost
                ratios.append((cost / floor) ** 0.5 if floor > 0 else np.inf)
    proven = driver is not None and max(ratios) < np.inf
    return tuple(chosen[kind] for kind in copies), Floor(
        objective="range error over its floor", value=max(ratios), best=1.0
    ) if proven else None


def design_sections(problem: Problem, method: str, status: str, driver: Any = None, **details: Any) -> Design:
    assert problem.grid is not None
    sections, floor = choose_sections(problem, method, driver)
    allocation = problem.grid.allocation(problem.links, sections)
    design = make_design(problem, allocation, method, status, sections=sections, **details)
    if floor and floor.gap < design.gap:
        return make_design(problem, allocation, method, status, sections=sections, floor=floor, **details)
    return design


def solve_sections(
    problem: Problem, method: str, solver: Any, options: Any, time_limit_s: float | None, log: bool
) -> Design:
    if method in ("direct", "white"):
        raise InputError(
            f'the method {method!r} gives shares of bins, and a "bfp" radio sends whole blocks. Leave it out for '
            'the mixed-integer model, or use "global" for a quick search or "even" for evenly spaced sections.'
        )
    if method == "even":
        return design_sections(problem, method, "feasible")
    driver = None
    if method != "global":
        from cranpos.solvers.discovery import open_solver

        driver = open_solver("highs" if solver in ("ipopt", None) else solver, options, time_limit_s, log, linear=True)
        if not driver.takes_integers:
            raise InputError(f'{driver.name} has no whole variables, which a "bfp" design needs. Use highs or scip.')
        if "highs" in driver.name:
            driver.options = {"mip_rel_gap": _CLOSE / 10, "mip_max_nodes": _NODES, **driver.options}
    design = design_sections(
        problem, "sections" if driver else method, "feasible", driver, solver=driver and driver.label
    )
    return design.restated(status="optimal") if design.gap <= design.optimal_gap else design
