"""The keywords of `solve`, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.load import DesignLike, as_design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, require_count, suggest, warn
from cranpos.physics.allocations import fit_capacity, white
from cranpos.physics.links import Allocation

# Far more than any method needs, so that it ends only a loop that will not settle.
MAX_ROUNDS = 200


def check_spread(spread: Any) -> None:
    if spread is None:
        return
    if (
        isinstance(spread, bool)
        or not isinstance(spread, int | float | np.floating)
        or not 0 <= spread < 1
    ):
        raise InputError(
            f"spread is {spread!r}, but must be a fraction of the rate, from 0 to below 1"
        )


@dataclass(frozen=True)
class Settings:
    """docs/python.md describes them."""

    method: str
    solver: Any
    start: DesignLike
    # None is 0 but for an unknown waveform, where it keeps the penalty on sidelobes.
    spread: float | None
    solver_options: Mapping[str, Any] | None
    time_limit_s: float | None
    solver_log: bool
    max_rounds: int
    warm_start: bool
    presolve: bool

    def __post_init__(self) -> None:
        require_count("max_rounds", self.max_rounds, 1, 10**6)
        check_spread(self.spread)
        check_start(self.start)
        if not isinstance(self.presolve, bool | np.bool_):
            raise InputError(f"presolve is {self.presolve!r}, but must be true or false")

    def warn_of_unused_solver(self) -> None:
        if self.solver not in ("ipopt", None) or self.solver_options:
            warn(
                f"the method {self.method!r} needs no solver, so the solver and its options are not used"
            )


# Where the Pyomo methods begin.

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
