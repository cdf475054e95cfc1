"""The choice of one O-RAN site's resource blocks, as a mixed-integer linear program (MILP).

The model is for one mantissa width. It chooses which blocks each symbol sends, within the link's
bytes and the radio's limits on sections. A section is a run of blocks in one symbol, taken either
one after another (a step of 1) or alternately (a step of 2), and each section costs a header.

A site's *cost* is the variance of its range plus a penalty for sidelobes. It is convex in how often
each block is sent, so each of its tangents is a lower bound.
The model starts without any tangent. `optimize.oran.milp` adds them as cuts, and solves it.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cranpos.physics.oran.block_float import block_bytes
from cranpos.physics.oran.numerology import SYMBOLS_PER_SLOT
from cranpos.physics.oran.radio import MIN_PACKET_BYTES, ResourceGrid, Section, Sections

# Solvers drop a coefficient under 1e-9, which would make its cut too strong. So smaller slopes are
# raised to this, which only weakens the cut.
_MIN_SLOPE = 1e-8


class SectionsModel:
    """The MILP for mantissas of `width` bits, on a link that carries `frame_bytes` for each fix.

    `model` is the Pyomo model. If `relaxed` is true, its binary variables are continuous.
    """

    def __init__(self, grid: ResourceGrid, width: int, frame_bytes: int, relaxed: bool) -> None:
        self.width = width
        self.model = _build_model(grid, width, frame_bytes)
        if relaxed:
            self.model.sent.domain = pyo.UnitInterval
            self.model.symbol_used.domain = pyo.UnitInterval

    def add_cut(self, times_sent: np.ndarray, cost: float, negative_gradient: np.ndarray) -> None:
        """Add the tangent of the cost at `times_sent`. Both arrays are `(blocks,)`."""
        model = self.model
        intercept = cost + float(negative_gradient @ times_sent)
        # Capping the slopes at the intercept is coefficient tightening. A block is sent a whole
        # number of times, so at that slope one block already satisfies the cut.
        slopes = np.maximum(np.minimum(negative_gradient, intercept), _MIN_SLOPE).tolist()
        reduction = sum(slope * model.times_sent[k] for k, slope in enumerate(slopes))
        model.cuts.add(model.cost + reduction >= intercept)

    def sections(self) -> Sections:
        """Return the sections of the solution that the model holds."""
        model = self.model
        sections = []
        for symbol, step in model.symbols * model.steps:
            sent = {k for k in model.blocks if _is_one(model.sent[symbol, step, k])}
            starts = [k for k in sent if k - step not in sent]
            for start in starts:
                length = 1
                while start + length * step in sent:
                    length += 1
                section = Section(
                    symbol=symbol, start_prb=start, prbs=length, step=step, mantissa_bits=self.width
                )
                sections.append(section)
        return tuple(sorted(sections))


def _is_one(binary: pyo.Var) -> bool:
    return binary.value is not None and binary.value > 0.5


def _build_model(grid: ResourceGrid, width: int, frame_bytes: int) -> pyo.ConcreteModel:
    """Return the model without cuts.

    It leaves out the extra headers that a small MTU causes. That can only lower its optimum, which
    therefore stays a lower bound.
    """
    model = pyo.ConcreteModel("cranpos sections")
    # Each symbol that is sent takes at least one packet.
    symbol_count = min(grid.symbols, frame_bytes // MIN_PACKET_BYTES)
    model.symbols = pyo.RangeSet(0, symbol_count - 1)
    model.blocks = pyo.RangeSet(0, grid.blocks - 1)
    model.steps = pyo.Set(initialize=grid.steps)
    model.slots = pyo.RangeSet(0, (symbol_count - 1) // SYMBOLS_PER_SLOT)

    # In the rules, s is a symbol and k is a block.
    cells = (model.symbols, model.steps, model.blocks)
    model.sent = pyo.Var(*cells, domain=pyo.Binary, doc="the block is in a section of this step")
    model.starts = pyo.Var(*cells, bounds=(0, 1), doc="a section begins at this block")
    model.symbol_used = pyo.Var(model.symbols, domain=pyo.Binary, doc="the symbol has a packet")
    model.times_sent = pyo.Var(
        model.blocks, bounds=(0, symbol_count), doc="the number of symbols that send the block"
    )
    model.cost = pyo.Var(
        bounds=(0, None), doc="the variance of the range with its sidelobe penalty, scaled"
    )

    @model.Constraint(*cells)
    def section_start(model: pyo.ConcreteModel, s: int, step: int, k: int) -> Any:
        previous_is_sent = model.sent[s, step, k - step] if k >= step else 0
        return model.starts[s, step, k] >= model.sent[s, step, k] - previous_is_sent

    @model.Constraint(model.symbols, model.blocks)
    def no_overlap(model: pyo.ConcreteModel, s: int, k: int) -> Any:
        return sum(model.sent[s, step, k] for step in model.steps) <= model.symbol_used[s]

    @model.Constraint(model.symbols)
    def sections_per_symbol(model: pyo.ConcreteModel, s: int) -> Any:
        return sum(model.starts[s, :, :]) <= grid.radio.most_sections * model.symbol_used[s]

    @model.Constraint(model.slots)
    def sections_per_slot(model: pyo.ConcreteModel, slot: int) -> Any:
        symbols = [s for s in model.symbols if s // SYMBOLS_PER_SLOT == slot]
        sections = sum(sum(model.starts[s, :, :]) for s in symbols)
        return sections <= grid.radio.limits.max_sections_per_slot

    @model.Constraint(model.blocks)
    def times_sent_definition(model: pyo.ConcreteModel, k: int) -> Any:
        times = sum(model.sent[s, step, k] for s in model.symbols for step in model.steps)
        return model.times_sent[k] == times

    overhead_bytes = grid.header_bytes(sum(model.symbol_used.values()), sum(model.starts.values()))
    if not grid.radio.shared_packets:
        _add_padding(model, grid, width)
        overhead_bytes += sum(model.padding.values())
    payload_bytes = block_bytes(width) * sum(model.times_sent.values())
    model.byte_limit = pyo.Constraint(expr=overhead_bytes + payload_bytes <= frame_bytes)

    model.cuts = pyo.ConstraintList()
    model.objective = pyo.Objective(expr=model.cost)
    return model


def _add_padding(model: pyo.ConcreteModel, grid: ResourceGrid, width: int) -> None:
    """Add the bytes that bring a short section's own packet up to Ethernet's minimum size."""
    min_payload_bytes = MIN_PACKET_BYTES - grid.header_bytes(1, 1)
    bytes_per_block = block_bytes(width)
    cells = (model.symbols, model.steps, model.blocks)
    model.padding = pyo.Var(*cells, bounds=(0, None), doc="bytes, for the section that begins here")
    model.short_lengths = pyo.Set(
        initialize=range(1, math.ceil(min_payload_bytes / bytes_per_block)),
        doc="the lengths of a section, in blocks, that need padding",
    )

    @model.Constraint(*cells, model.short_lengths)
    def min_packet_size(model: pyo.ConcreteModel, s: int, step: int, k: int, length: int) -> Any:
        next_block = k + length * step
        next_is_sent = model.sent[s, step, next_block] if next_block in model.blocks else 0
        # This is 1 if a section begins at block k, and has ended within `length` blocks.
        is_short = model.starts[s, step, k] - next_is_sent
        missing_bytes = min_payload_bytes - length * bytes_per_block
        return model.padding[s, step, k] >= missing_bytes * is_short
