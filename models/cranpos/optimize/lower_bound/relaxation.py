"""A lower bound on the objective of a model that a user has edited, by outer approximation.

Constraints that are not linear in the quantities of terms.py are left out, which can only lower the optimum. The bound
rests on HiGHS alone, whichever solver found the design.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from cranpos.model.cells import Cells
from cranpos.optimize.analysis.block import span
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.analysis.terms import ONE, Linear, Quantity
from cranpos.optimize.lower_bound.cuts import FINEST, Cuts
from cranpos.optimize.lower_bound.program import Program
from cranpos.physics.links import LN2

# It stops after this many rounds, or where that many close under a twentieth of what is left.
_ROUNDS, _PATIENCE = 40, 4
_CLOSE, _CLOSE_WITH_CURVES = 1e-5, 5e-3  # A tenth of the gap that counts as optimal.
# New tangents are taken near the design, where they are tight, and near the program's solution, which they cut off.
_STRIDES = (0.03, 0.999)
# With curves, a circle's row has an entry for every cell, so a quarter as many.
_FIRST_CIRCLES, _MORE_CIRCLES = 64, 8


class Relaxed(NamedTuple):
    lower_bound: float  # Infinite where no design meets the constraints.
    # The user's integer variables, each with its value in the last program.
    choices: list[tuple[Any, int]]


class _Relaxation:
    def __init__(self, analysis: Analysis, near: list[Cells]) -> None:
        self.analysis, self.program, self.variables = analysis, Program(), dict[int, int]()
        self.blocks = [
            Cuts(self.program, *pair) for pair in zip(analysis.blocks, near, strict=True)
        ]
        for terms, least, most, _ in analysis.rows:
            if (row := self.translated(terms)) is not None:
                self.program.add_rows(0, *row[:2], least - row[2], most - row[2])

    def _column(self, quantity: Quantity) -> int:
        kind, number, block, _ = quantity
        if kind == "variable" and number not in self.variables:
            variable = self.analysis.reader.variables[number]
            self.variables[number] = int(
                self.program.add_columns(*span(variable), 1, variable.is_integer())[0]
            )
        if kind in ("t", "point"):
            return self.blocks[block].error_column(quantity)
        return (
            self.variables[number]
            if kind == "variable"
            else int(self.blocks[block].columns[kind][number])
        )

    def translated(self, terms: Linear) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Columns, coefficients and a constant. None where a term is not linear in the columns."""
        columns, values, constant = [], [], terms.get(ONE, 0.0)
        for quantity, value in terms.items():
            kind, number, limits = (
                quantity.kind,
                quantity.number,
                self.analysis.blocks[quantity.block],
            )
            if kind in ("m", "n", "bits"):
                if not 0 < (share := limits.least_share[number]) == limits.most_share[number]:
                    return None
                constant += value * (kind == "n")
                kind, value = (
                    ("spent" if kind == "bits" else "kept"),
                    value / share * (-1 if kind == "n" else 1),
                )
            if kind not in ("one", "reward"):
                columns.append(
                    self._column(quantity._replace(kind="nats" if kind == "spent" else kind))
                )
                values.append(value / LN2 if kind == "spent" else value)
        return np.array(columns, dtype=int), np.array(values), constant

    def cut(self, point: np.ndarray | None) -> None:
        """At the design or, given a `point` of the program, on the way from the design to that."""
        for cuts in self.blocks:
            near, fewer = cuts.near, 4 if cuts.scaling.curved else 1
            if point is None:
                cuts.cut_rates(near.m)
                cuts.cut_errors(near, _FIRST_CIRCLES // fewer)
                continue
            far = cuts.cells_at(point)
            for stride in _STRIDES:
                share = near.share + stride * (far.share - near.share)
                m = np.minimum(
                    (near.kept + stride * (far.kept - near.kept)) / np.maximum(share, 1e-300),
                    FINEST,
                )
                cuts.cut_rates(m, point)
                cuts.cut_errors(Cells(share, m, 1 - m), _MORE_CIRCLES // fewer)


def relax(analysis: Analysis, near: list[Cells], value: float, seconds: float) -> Relaxed:
    """`near` is a design, whose objective without the reward is `value`. That is infinite if it is not feasible."""
    choices: list[tuple[Any, int]] = []
    if not all(block.intact for block in analysis.blocks):
        return Relaxed(-np.inf, choices)
    relaxation = _Relaxation(analysis, near)
    objective = relaxation.translated(analysis.cost) if analysis.cost is not None else None
    if objective is None and np.isfinite(value):
        return Relaxed(-np.inf, choices)
    columns, values, constant = objective or (
        np.zeros(0, dtype=int),
        np.zeros(0),
        -np.inf,
    )  # Only feasibility is asked.
    cost = np.bincount(columns, values, relaxation.program.columns.shape[1])
    close = _CLOSE_WITH_CURVES if any(block.scaling.curved for block in analysis.blocks) else _CLOSE
    bounds, point, deadline = [-np.inf] * _PATIENCE, None, time.monotonic() + seconds
    for _ in range(_ROUNDS):
        relaxation.cut(point)
        found = relaxation.program.minimize(cost, max(deadline - time.monotonic(), 0))
        bounds.append(
            np.inf
            if found.status == "infeasible"
            else max(bounds[-1], found.lower_bound + constant)
        )
        if (point := found.x) is None:
            break
        own = (
            (analysis.reader.variables[number], point[column])
            for number, column in relaxation.variables.items()
        )
        choices = [(variable, round(chosen)) for variable, chosen in own if variable.is_integer()]
        if np.isfinite(bounds[-1]):
            left = value - bounds[-1] if np.isfinite(value) else 0.01 * abs(bounds[-1])
            if left <= close * abs(bounds[-1]) or bounds[-1] - bounds[-1 - _PATIENCE] < 0.05 * left:
                break
    return Relaxed(bounds[-1], choices)
