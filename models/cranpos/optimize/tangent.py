"""The linearization of Algorithm 1: the tangent of h = ln(1 + s m), equation (11) of the paper.

A *cell* is one frequency bin of one site. m is the fraction of its SNR that the quantizer keeps,
and s is its `peak_snr`. A sent sample takes h - ln(1 - m) nats, and h is the part that is concave.
"""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData

from cranpos.model.cells import CellValues
from cranpos.optimize.changes import Changes, ScratchBlocks
from cranpos.optimize.interior import Interior


class Tangent:
    """The tangent slope * m + intercept of each cell of one model, held in mutable Params.

    h is concave, so its tangent lies above it. A point that meets a rate limit with the tangent
    therefore meets the true one. Between rounds only the Params change, so that a solver's
    interface need not translate the model again.
    """

    def __init__(self, interior: Interior, scratch: ScratchBlocks) -> None:
        self._interior = interior
        self._block = interior.block
        self.parameters = scratch.add(self._block.model, "tangent")
        self.parameters.slope = pyo.Param(self._block.model.cells, mutable=True, initialize=0.0)
        self.parameters.intercept = pyo.Param(pyo.Any, mutable=True)
        self._slopes = list(self.parameters.slope.values())
        # Each member of the Param `intercept` is a weighted sum over some cells.
        self._intercept_sums: list[tuple[list[int], Sequence[float]]] = []
        self._is_first_round = True

    def move_to(self, cells: CellValues) -> None:
        """Make the tangent touch h at the iterate `cells`. See `Interior.tangent_point`."""
        scaling = self._block.scaling
        m = self._interior.tangent_point(cells, self._is_first_round)
        self._is_first_round = False
        slope = scaling.peak_snr / (1 + scaling.peak_snr * m)
        intercept = np.log1p(scaling.peak_snr * m) - slope * m

        slopes = dict(zip(scaling.cell_keys, slope.tolist(), strict=True))
        self.parameters.slope.store_values(slopes, check=False)
        intercepts = {
            number: float(np.dot(intercept[summed_cells], weights))
            for number, (summed_cells, weights) in enumerate(self._intercept_sums)
        }
        self.parameters.intercept.store_values(intercepts, check=False)

    def slope(self, cell: int) -> ParamData:
        return self._slopes[cell]

    def intercept(self, cells: list[int], weights: Sequence[float] = (1.0,)) -> ParamData:
        """Add a Param for the weighted sum of the intercepts of `cells`, and return it.

        The Param is 0 until the next call of `move_to`.
        """
        number = len(self._intercept_sums)
        self._intercept_sums.append((cells, weights))
        self.parameters.intercept[number] = 0.0
        return self.parameters.intercept[number]

    def replace_h(self, where: np.ndarray) -> Changes:
        """Return the changes that put the tangent in place of `model.h`, in a mask of cells.

        A cell keeps its exact h if the user has edited that h. It also does if more of its bits or
        of its site's rate can help, as under a lower limit, since the tangent overstates both. An
        edited h makes its site's rate limit a nonlinear constraint of the user's, in which either
        direction is taken to help. So every h of that site then stays exact.
        """
        block = self._block
        h = block.formulation.originals["h"].members
        m = block.formulation.originals["m"].members
        more_helps = block.usage.more_bits_help | block.usage.more_rate_helps[block.scaling.site]
        cells = np.flatnonzero(where & block.as_built.h & ~more_helps).tolist()
        return Changes(
            expressions=[(h[c], self.slope(c) * m[c] + self.intercept([c])) for c in cells]
        )
