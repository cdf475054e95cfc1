"""One site's choice of resource blocks at one mantissa width, as a mixed-integer linear program (MILP).

A site's cost is convex in how often each block is sent, so every tangent of it is a lower bound.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.physics.oran.block_float import block_bytes
from cranpos.physics.oran.numerology import SYMBOLS_A_SLOT
from cranpos.physics.oran.radio import LEAST_PACKET, Grid, Section, Sections

_LEAST_SLOPE = 1e-8  # Solvers drop a coefficient under 1e-9, which would make its cut too strong.


def _padding(model: Any, room: int, block: int) -> Any:
    """The bytes that fill short packets up. The shortest has `room` for blocks of `block` bytes."""
    model.padding = pyo.Var(
        model.symbols, model.steps, model.blocks, bounds=(0, None), doc="of the section from here"
    )
    model.short = pyo.Set(
        initialize=range(1, -(-room // block)), doc="lengths of a section that need padding"
    )

    @model.Constraint(model.symbols, model.steps, model.blocks, model.short)
    def least_packet(model: Any, s: int, step: int, k: int, length: int) -> Any:
        goes_on = model.sent[s, step, k + length * step] if k + length * step in model.blocks else 0
        return model.padding[s, step, k] >= (room - length * block) * (
            model.starts[s, step, k] - goes_on
        )

    return sum(model.padding.values())


def _build(grid: Grid, width: int, frame_bytes: int) -> Any:
    """The model without cuts. It leaves out the headers that a small MTU adds, which can only lower its optimum."""
    model = pyo.ConcreteModel("cranpos sections")
    symbols = min(grid.symbols, frame_bytes // LEAST_PACKET)
    model.symbols, model.blocks = pyo.RangeSet(0, symbols - 1), pyo.RangeSet(0, grid.blocks - 1)
    model.steps = pyo.Set(initialize=grid.steps)
    model.slots = pyo.RangeSet(0, (symbols - 1) // SYMBOLS_A_SLOT)
    model.sent = pyo.Var(
        model.symbols, model.steps, model.blocks, domain=pyo.Binary, doc="in a section of this step"
    )
    model.starts = pyo.Var(
        model.symbols, model.steps, model.blocks, bounds=(0, 1), doc="a section begins here"
    )
    model.used = pyo.Var(model.symbols, domain=pyo.Binary, doc="the symbol has a packet")
    model.times = pyo.Var(
        model.blocks, bounds=(0, symbols), doc="in how many symbols a block is sent"
    )
    model.cost = pyo.Var(
        bounds=(0, None), doc="the variance of the range with its sidelobe penalty, scaled"
    )

    @model.Constraint(model.symbols, model.steps, model.blocks)
    def section_start(model: Any, s: int, step: int, k: int) -> Any:
        return model.starts[s, step, k] >= model.sent[s, step, k] - (
            model.sent[s, step, k - step] if k >= step else 0
        )

    @model.Constraint(model.symbols, model.blocks)
    def once_a_symbol(model: Any, s: int, k: int) -> Any:
        return sum(model.sent[s, step, k] for step in model.steps) <= model.used[s]

    @model.Constraint(model.symbols)
    def section_limit(model: Any, s: int) -> Any:
        return sum(model.starts[s, :, :]) <= grid.radio.most_sections * model.used[s]

    @model.Constraint(model.slots)
    def slot_limit(model: Any, slot: int) -> Any:
        own = (s for s in model.symbols if s // SYMBOLS_A_SLOT == slot)
        return sum(sum(model.starts[s, :, :]) for s in own) <= grid.radio.limits.sections_a_slot

    @model.Constraint(model.blocks)
    def times_definition(model: Any, k: int) -> Any:
        return model.times[k] == sum(
            model.sent[s, step, k] for s in model.symbols for step in model.steps
        )

    headers = grid.header_bytes(sum(model.used.values()), sum(model.starts.values()))
    if not grid.radio.shared_packets:
        headers += _padding(model, LEAST_PACKET - grid.header_bytes(1, 1), block_bytes(width))
    model.byte_limit = pyo.Constraint(
        expr=headers + block_bytes(width) * sum(model.times.values()) <= frame_bytes
    )
    model.cuts = pyo.ConstraintList()
    model.objective = pyo.Objective(expr=model.cost)
    return model


class SectionsModel:
    """`model` is the MILP for mantissas of `width` bits and `frame_bytes` a fix or, if `relaxed`, its LP relaxation."""

    def __init__(self, grid: Grid, width: int, frame_bytes: int, relaxed: bool) -> None:
        self.model, self.width = _build(grid, width, frame_bytes), width
        if relaxed:
            self.model.sent.domain = self.model.used.domain = pyo.UnitInterval

    def add_cut(self, times: np.ndarray, cost: float, fall: np.ndarray) -> None:
        """The tangent of `cost` at `times`, `(blocks,)`. `fall`, `(blocks,)`, is minus its gradient."""
        model, level = self.model, cost + float(fall @ times)
        # Coefficient tightening: `times` is an integer, so a slope of `level` already meets the cut with one block.
        slopes = np.maximum(np.minimum(fall, level), _LEAST_SLOPE).tolist()
        model.cuts.add(
            model.cost + sum(slope * model.times[k] for k, slope in enumerate(slopes)) >= level
        )

    def sections(self) -> Sections:
        """Those of the solution that the model holds."""
        model, found = self.model, []
        for s, step in model.symbols * model.steps:
            on = {k for k in model.blocks if (model.sent[s, step, k].value or 0) > 0.5}
            for start in sorted(k for k in on if k - step not in on):
                count = next(n for n in range(len(on) + 1) if start + n * step not in on)
                found.append(Section(s, start, count, step, self.width))
        return tuple(sorted(found))
