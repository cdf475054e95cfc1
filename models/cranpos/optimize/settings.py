"""The keywords of `solve`, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cranpos.design.load import DesignLike
from cranpos.errors import InputError, require_count, warn
from cranpos.optimize.starts import check_start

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
