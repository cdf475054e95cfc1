"""The linearization of Algorithm 1: the tangent of h = ln(1 + s m), held in mutable Params."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.formulation.changes import Changes, scratch_block
from cranpos.formulation.edits import built
from cranpos.formulation.interior import Interior
from cranpos.formulation.limits import Limits
from cranpos.formulation.state import Cells


class Tangent:
    """h is concave, so its tangent lies above it, and a rate that is limited with the tangent is limited without."""

    def __init__(self, limits: Limits, stack: ExitStack) -> None:
        self.limits, block = limits, scratch_block(limits.model, "tangent", stack)
        block.slope = pyo.Param(range(len(limits.linked)), mutable=True, initialize=0.0)
        block.intercept = pyo.Param(range(len(limits.linked)), mutable=True, initialize=0.0)
        self._interior, self._moved = Interior(limits), False
        self._block, self._slope, self._intercept = block, list(block.slope.values()), list(block.intercept.values())

    def move_to(self, cells: Cells) -> None:
        """Touch h at the m of `cells`, or at a cell's entry precision if that is more."""
        load, m = self.limits.scaling.load, self._interior.tangent_point(cells, first=not self._moved)
        self._moved = True
        slope = load / (1 + load * m)
        self._block.slope.store_values(dict(enumerate(slope.tolist())), check=False)
        self._block.intercept.store_values(dict(enumerate((np.log1p(load * m) - slope * m).tolist())), check=False)

    def times_share(self, cell: int, kept: Any, share: Any) -> Any:
        """share * the tangent, for kept = share * m."""
        return self._slope[cell] * kept + self._intercept[cell] * share

    def in_place_of_h(self, cells: np.ndarray) -> Changes:
        """Swap `model.h` for the tangent in `cells`, a mask.

        An h stays as it is if the user edited it, or if more of it can help, as under a lower limit on a rate.
        """
        limits, h, m = self.limits, built(self.limits.model, "h").members, built(self.limits.model, "m").members
        safe = cells & limits.plain_h & ~limits.bits_pay & ~limits.rate_pays[limits.scaling.site]
        return Changes(swapped=[(h[c], self.times_share(c, m[c], 1)) for c in np.flatnonzero(safe).tolist()])
