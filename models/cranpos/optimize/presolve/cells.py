"""The presolve's change of variables in each cell: steps 1 and 2 of the package's docstring.

A *cell* is one frequency bin of one site, and its share is the fraction of its tones that are sent.
m is the fraction of a sent tone's SNR that the quantizer keeps. The constraint `charnes_cooper` is
m + n = 1. A sent sample takes h - ln n nats, where h = ln(1 + peak_snr * m).

`Interior.even_nats` and `even_share` (interior.py) are the nats, and roughly the share, that a cell
gets if its site's capacity is divided evenly among its cells.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from cranpos.model.cells import CellValues, store, values_of
from cranpos.model.scaling import TINY
from cranpos.optimize.analysis.block import BlockAnalysis
from cranpos.optimize.interior import Interior
from cranpos.optimize.tangent import Tangent

# Beyond this many nats a sample, 1 - m keeps too few digits of n for the solver's tolerance.
_MAX_NATS_TO_SUBSTITUTE = 10


class _KeptAndLost(NamedTuple):
    """The new variables of a cell: share * m = unit * kept, and share * n = unit * lost."""

    kept: VarData
    lost: VarData
    unit: float


class CellVariables:
    """The variables that the solver sees for each cell of one model.

    A cell whose m or n is in a nonlinear expression of the user's keeps its own variables.

    Parameters
    ----------
    block
        The Pyomo block that receives the new variables and their constraints.
    interior
        The model's `Interior`. It also gives the model's `BlockAnalysis`, as `interior.block`.
    tangent
        What stands in for h in the rates. Without one, h is exact.
    wants_duals
        If true, no `charnes_cooper` constraint is substituted out, so that each has a multiplier.

    Attributes
    ----------
    is_whole
        By cell, whether its share is to be fixed at 1, which is best where the rate is convex.
    changed_cells, substituted_cells
        The cells that get kept and lost, and those in which n becomes 1 - m.
    """

    def __init__(
        self, block: BlockData, interior: Interior, tangent: Tangent | None, wants_duals: bool
    ) -> None:
        self._block = block
        analysis = interior.block
        self._analysis = analysis
        self._tangent = tangent
        self._unit = interior.even_share
        self._m = analysis.formulation.originals["m"].members
        self._n = analysis.formulation.originals["n"].members
        bounds = analysis.bounds
        usage = analysis.usage

        # `envelope_m` is where the rate meets its convex envelope, so at 0 the rate is convex in m.
        is_convex = interior.stays_on_envelope & (interior.envelope_m == 0)
        is_unused = ~(usage.uses_share | usage.needs_m_and_n)
        self.is_whole = is_convex & (bounds.max_share == 1) & is_unused
        self.changed_cells = np.flatnonzero(
            interior.has_free_share & ~self.is_whole & ~usage.needs_m_and_n
        ).tolist()
        self.substituted_cells: list[int] = []
        if not wants_duals:
            self.substituted_cells = self._cells_to_substitute(interior)

        # These are lists, since a list is quicker than an array to read one cell at a time.
        self._share_terms = self._make_share_terms(interior)
        # The tangent overstates the rate, so it cannot stand in for h where more rate can help.
        more_helps = usage.more_rate_helps[analysis.scaling.site] | usage.more_cell_rate_helps
        self._needs_exact_h = more_helps.tolist()
        self._is_off = bounds.is_off.tolist()
        self._peak_snr = analysis.scaling.peak_snr.tolist()

        self._kept_and_lost = self._add_kept_and_lost()
        keys = [analysis.scaling.cell_keys[cell] for cell in self.substituted_cells]
        block.m = pyo.Var(keys, bounds=(0, 1), doc="m, where n is 1 - m")
        self._substituted_m = dict(zip(self.substituted_cells, block.m.values(), strict=True))
        self._kept_terms: dict[int, Any] = {}

    def _cells_to_substitute(self, interior: Interior) -> list[int]:
        """Return the cells with a fixed share in which n can safely become 1 - m."""
        analysis = self._analysis
        bounds = analysis.bounds
        has_fixed_share = self.is_whole | ~(interior.has_free_share | bounds.is_off)
        m_is_free = (bounds.min_m == 0) & (bounds.max_m == 1) & ~analysis.usage.needs_m_and_n
        m_is_free[list(bounds.constraints)] = False
        is_coarse = analysis.as_built.rate_limit[analysis.scaling.site] & (
            interior.even_nats < _MAX_NATS_TO_SUBSTITUTE
        )
        return np.flatnonzero(has_fixed_share & m_is_free & is_coarse).tolist()

    def _make_share_terms(self, interior: Interior) -> list[float | VarData]:
        """Return each share as the solver sees it: a number if it is known, or its variable."""
        terms = np.where(self.is_whole, 1.0, self._analysis.bounds.min_share).tolist()
        variables = self._analysis.formulation.originals["share"].members
        for cell in np.flatnonzero(interior.has_free_share & ~self.is_whole).tolist():
            terms[cell] = variables[cell]
        return terms

    def _add_kept_and_lost(self) -> dict[int, _KeptAndLost]:
        block = self._block
        bounds = self._analysis.bounds
        keys = [self._analysis.scaling.cell_keys[cell] for cell in self.changed_cells]
        block.kept = pyo.Var(keys, bounds=(0, None), doc="share * m, over the even design's share")
        block.lost = pyo.Var(keys, bounds=(0, None), doc="share * n, over the even design's share")
        block.charnes_cooper = pyo.Constraint(keys, doc="m + n = 1, times the share")
        block.m_bound = pyo.Constraint(pyo.Any, doc="a bound on m, times the share")

        variables = {}
        for cell, key in zip(self.changed_cells, keys, strict=True):
            kept = block.kept[key]
            lost = block.lost[key]
            unit = float(self._unit[cell])
            variables[cell] = _KeptAndLost(kept, lost, unit)
            block.charnes_cooper[key] = kept + lost - 1 / unit * self._share_terms[cell] == 0

            # m is kept / (kept + lost), so a bound on it is linear in the two.
            lower = float(bounds.min_m[cell])
            upper = float(bounds.max_m[cell])
            if lower == upper:
                block.m_bound[*key, "upper"] = (1 - upper) * kept - upper * lost == 0
                continue
            if upper < 1:
                block.m_bound[*key, "upper"] = (1 - upper) * kept - upper * lost <= 0
            if lower > 0:
                block.m_bound[*key, "lower"] = (1 - lower) * kept - lower * lost >= 0
        return variables

    def kept(self, cell: int) -> Any:
        """Return the expression for share * m in a cell."""
        if cell not in self._kept_terms:
            self._kept_terms[cell] = self._make_kept(cell)
        return self._kept_terms[cell]

    def _make_kept(self, cell: int) -> Any:
        if cell in self._kept_and_lost:
            variables = self._kept_and_lost[cell]
            return variables.unit * variables.kept
        if self._is_off[cell]:
            return 0
        return self._share_terms[cell] * self._substituted_m.get(cell, self._m[cell])

    def nats(self, cells: Iterable[int]) -> Any:
        """Return the expression for the sum of share * (h - ln n) over these cells."""
        tangent = self._tangent
        h_terms = []
        log_n_terms = []
        fixed_shares: dict[int, float] = {}
        for cell in cells:
            if self._is_off[cell]:
                continue
            share, m, n = self._share_m_and_n(cell)
            log_n_terms.append(share * pyo.log(n))
            if tangent is None or self._needs_exact_h[cell]:
                h_terms.append(share * pyo.log(1 + self._peak_snr[cell] * m))
                continue
            h_terms.append(tangent.slope(cell) * self.kept(cell))
            if type(share) is float:  # The share is known, so its term is a constant.
                fixed_shares[cell] = share
            else:
                h_terms.append(tangent.intercept([cell]) * share)
        if tangent is not None and fixed_shares:  # One Param holds all of their intercepts.
            h_terms.append(tangent.intercept(list(fixed_shares), list(fixed_shares.values())))
        return pyo.quicksum(h_terms) - pyo.quicksum(log_n_terms)

    def _share_m_and_n(self, cell: int) -> tuple[Any, Any, Any]:
        if cell in self._substituted_m:
            m = self._substituted_m[cell]
            return self._share_terms[cell], m, 1 - m
        if cell in self._kept_and_lost:
            kept, lost, unit = self._kept_and_lost[cell]
            total = kept + lost
            return unit * total, kept / total, lost / total
        return self._share_terms[cell], self._m[cell], self._n[cell]

    def start_at(self, cells: CellValues) -> None:
        """Give the new variables the values that stand for `cells`."""
        block = self._block
        store(block.kept.values(), (cells.kept / self._unit)[self.changed_cells])
        store(block.lost.values(), (cells.share * cells.n / self._unit)[self.changed_cells])
        store(block.m.values(), cells.m[self.substituted_cells])

    def postsolve(self) -> None:
        """Give m and n the values that the new variables stand for."""
        store_m_and_n(self._analysis, self._block, self.changed_cells, self.substituted_cells)

    def recover_duals(self, duals: pyo.Suffix) -> None:
        """Pass the multipliers of the new constraints to the ones that they stood in for.

        The multiplier of `charnes_cooper` is that of the restated constraint, and need not be the
        objective's slope in the original one. Where a share is strictly between 0 and 1, only the
        restated constraint holds that share, so the multiplier is about 0.
        """
        analysis = self._analysis
        originals = analysis.formulation.originals
        block = self._block
        # Each new constraint is the old one times the share, over its unit.
        scale = values_of(originals["share"].members) / self._unit
        for cell in self.changed_cells:
            key = analysis.scaling.cell_keys[cell]
            dual = duals.pop(block.charnes_cooper[key], 0.0) * scale[cell]
            duals[originals["charnes_cooper"].members[cell]] = dual
            for side in ("upper", "lower"):
                if (*key, side) not in block.m_bound:
                    continue
                dual = duals.pop(block.m_bound[*key, side], 0.0) * scale[cell]
                binding = analysis.bounds.binding.get((cell, side))
                if binding is not None:
                    duals[binding.constraint] = dual * binding.slope


def store_m_and_n(
    analysis: BlockAnalysis, block: BlockData, changed: list[int], substituted: list[int]
) -> None:
    """Set the model's m and n from the variables of a presolve's `block`.

    `changed` are the cells of the block's kept and lost, and `substituted` are those of its m.
    """
    kept = np.maximum(values_of(block.kept.values()), TINY)
    lost = np.maximum(values_of(block.lost.values()), TINY)
    raw_m = kept / (kept + lost)
    # In a cell that is all but dropped, the solver's tolerance can put the ratio past a bound.
    m = np.clip(raw_m, analysis.bounds.min_m[changed], analysis.bounds.max_m[changed])
    n = np.where(m == raw_m, lost / (kept + lost), 1 - m)
    substituted_m = values_of(block.m.values())

    cells = changed + substituted
    m_variables = analysis.formulation.originals["m"].members
    n_variables = analysis.formulation.originals["n"].members
    store([m_variables[cell] for cell in cells], np.append(m, substituted_m))
    store([n_variables[cell] for cell in cells], np.append(n, 1 - substituted_m))
