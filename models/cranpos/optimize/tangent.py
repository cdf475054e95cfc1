"""The linearization of Algorithm 1: the tangent of h = ln(1 + s m), held in mutable Params."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.model.cells import Cells
from cranpos.model.originals import built
from cranpos.optimize.analysis.block import Limits
from cranpos.optimize.changes import Changes, scratch_block
from cranpos.optimize.interior import Interior


class Tangent:
    """h is concave, so its tangent lies above it, and a rate that is limited with the tangent is limited without."""

    def __init__(self, limits: Limits, stack: ExitStack) -> None:
        self.limits, self._block = limits, scratch_block(limits.model, "tangent", stack)
        self._block.slope = pyo.Param(range(len(limits.linked)), mutable=True, initialize=0.0)
        self._block.intercept = pyo.Param(pyo.Any, mutable=True)
        self._slope, self._sums = list(self._block.slope.values()), list[tuple[list[int], Any]]()
        self._interior, self._moved = Interior(limits), False

    def move_to(self, cells: Cells) -> None:
        """Touch h at the m of `cells`, or at a cell's entry precision if that is more."""
        load, m = (
            self.limits.scaling.load,
            self._interior.tangent_point(cells, first=not self._moved),
        )
        slope, self._moved = load / (1 + load * m), True
        intercept = np.log1p(load * m) - slope * m
        self._block.slope.store_values(dict(enumerate(slope.tolist())), check=False)
        sums = {
            number: float(np.dot(intercept[summed], shares))
            for number, (summed, shares) in enumerate(self._sums)
        }
        self._block.intercept.store_values(sums, check=False)

    def slope(self, cell: int) -> Any:
        return self._slope[cell]

    def intercept(self, cells: list[int], shares: Any = (1.0,)) -> Any:
        """One Param for the sum of the intercepts of `cells`, each times its fixed share."""
        self._block.intercept[len(self._sums)] = 0.0
        self._sums.append((cells, shares))
        return self._block.intercept[len(self._sums) - 1]

    def in_place_of_h(self, cells: np.ndarray) -> Changes:
        """Swap `model.h` for the tangent in `cells`, a mask.

        An h stays as it is if the user edited it, or if more of it can help, as under a lower limit on a rate.
        """
        limits, h, m = (
            self.limits,
            built(self.limits.model, "h").members,
            built(self.limits.model, "m").members,
        )
        safe = cells & limits.plain_h & ~limits.bits_pay & ~limits.rate_pays[limits.scaling.site]
        return Changes(
            swapped=[
                (h[c], self.slope(c) * m[c] + self.intercept([c]))
                for c in np.flatnonzero(safe).tolist()
            ]
        )
