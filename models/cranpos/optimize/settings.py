"""The keywords of `solve`, checked once, and the starting point that `start` names."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.design.load import DesignLike, as_design
from cranpos.design.problem import Problem
from cranpos.errors import InputError, require_count, suggest
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import fit_capacity, white_allocation

#: This is far more than any method needs, so that it ends only a loop that will not settle.
MAX_ROUNDS = 200

_NAMED_STARTS = ("auto", "white", "global")
# A site with less than this fraction of the even design's information has no shape to start from.
# The even design sends the same share of every bin, and `even_curves.level` is its information.
_USELESS_FRACTION = 1e-12


@dataclass(frozen=True)
class Settings:
    """The keywords of `solve`, whose docstring describes them."""

    method: str
    solver: Any
    start: DesignLike
    spread: float | None
    solver_options: Mapping[str, Any] | None
    time_limit_s: float | None
    solver_log: bool
    max_rounds: int
    warm_start: bool
    presolve: bool

    def __post_init__(self) -> None:
        require_count("max_rounds", self.max_rounds, 1, 10**6)
        _check_spread(self.spread)
        _check_start(self.start)
        if not isinstance(self.presolve, bool | np.bool_):
            raise InputError(f"presolve is {self.presolve!r}, but must be true or false")


def starting_allocation(problem: Problem, start: DesignLike) -> Allocation:
    """Return the allocation that `start` names, fitted to the capacities.

    A site that is silent in a given design starts from white quantization noise instead. Raises
    InputError for an unknown start, or for a design of another shape.
    """
    _check_start(start)
    if start == "auto":
        return problem.default_start()
    if start == "white":
        return white_allocation(problem.links, problem.capacity)
    if start == "global":
        return problem.optimum.allocation

    design = as_design(start)
    sites, bins = problem.links.noise.shape
    if design.share.shape != (sites, bins):
        start_sites, start_bins = design.share.shape
        raise InputError(
            f"the start has {start_sites} sites by {start_bins} bins, but the scenario has "
            f"{sites} sites by {bins}"
        )
    allocation = fit_capacity(problem.links, design.allocation, problem.capacity)
    min_information = _USELESS_FRACTION * problem.even_curves.level
    silent = np.flatnonzero(problem.information(allocation) < min_information)
    allocation.assign(
        silent, white_allocation(problem.links.select_sites(silent), problem.capacity[silent])
    )
    return allocation


def _check_spread(spread: Any) -> None:
    if spread is None:
        return
    is_number = isinstance(spread, int | float | np.floating) and not isinstance(spread, bool)
    if not (is_number and 0 <= spread < 1):
        raise InputError(
            f"spread is {spread!r}, but must be a fraction of the rate, from 0 to below 1"
        )


def _check_start(start: DesignLike) -> None:
    if isinstance(start, Design):
        return
    if not isinstance(start, str | PathLike):
        raise InputError(
            f"a start is a design, its file, or one of {', '.join(_NAMED_STARTS)}, "
            f"not {type(start).__name__}"
        )
    if start not in _NAMED_STARTS and not Path(start).is_file():
        raise InputError(
            f"the start {str(start)!r} is neither a design file nor a known start. "
            f"{suggest(start, _NAMED_STARTS)}"
        )
