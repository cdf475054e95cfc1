"""Where the Pyomo methods begin."""

from os import PathLike
from pathlib import Path

import numpy as np

from cranpos.design.design import Design
from cranpos.design.load import DesignLike, as_design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, suggest
from cranpos.physics.allocations import fit_capacity, white
from cranpos.physics.links import Allocation

STARTS = ("auto", "white", "global")


def check_start(start: DesignLike) -> None:
    if not isinstance(start, Design | str | PathLike):
        raise InputError(
            f"a start is a design, its file, or one of {', '.join(STARTS)}, not {type(start).__name__}"
        )
    if not (isinstance(start, Design) or start in STARTS or Path(start).is_file()):
        raise InputError(
            f"the start {str(start)!r} is neither a design file nor a known start. {suggest(start, STARTS)}"
        )


def starting_allocation(problem: Problem, start: DesignLike) -> Allocation:
    """A feasible start. Only "global" takes it from water-filling."""
    check_start(start)
    # Tones as coarse as white's say next to nothing of a waveform.
    if start == "auto" and problem.links.is_joint:
        return problem.even()
    if start in ("white", "auto"):
        return white(problem.links, problem.capacity)
    if start in STARTS:
        return problem.optimum.allocation
    design = as_design(start)
    if design.share.shape != problem.links.noise.shape:
        found, needed = (
            " sites by ".join(map(str, a.shape)) for a in (design.share, problem.links.noise)
        )
        raise InputError(f"the start has {found} bins, but the scenario has {needed}")
    allocation = fit_capacity(problem.links, design.allocation, problem.capacity)
    # A site that the start leaves silent, or all but silent, has no shape to begin from.
    useless = np.flatnonzero(
        problem.information(allocation) < 1e-12 * problem.reference_curves.level
    )
    allocation.assign(useless, white(problem.links.rows(useless), problem.capacity[useless]))
    return allocation
