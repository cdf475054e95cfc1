"""A floor on the objective of a model with a user's additions, from a linear program that relaxes it.

A cell's rate gives way to tangents of its convex envelope, and the information and every error to tangents of their
own. Constraints that are not linear in these are left out. All of that can only lower the optimum. The floor rests on
HiGHS alone, whichever solver found the design.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from cranpos.formulation.circles import worst_circles
from cranpos.formulation.demands import UserDemands, span
from cranpos.formulation.filters import curves_of
from cranpos.formulation.terms import ONE, Linear, Quantity, T
from cranpos.geometry.circles import bound_tangent
from cranpos.geometry.error import precision_tangent
from cranpos.links.envelope import entry_precision, nats_at, slope_of_nats
from cranpos.links.spectra import LN2
from cranpos.methods.program import Program

_ROUNDS, _PATIENCE, _CLOSE = 40, 4, 1e-5
_FINEST = 1 - 1e-6  # A tangent nearer to m = 1 is too steep for a linear solver.
_STRIDES = (0.03, 0.999)  # From the design toward the program's solution: where new tangents are taken.


class _Relaxation:
    def __init__(self, model: Any, demands: UserDemands, share: np.ndarray, m: np.ndarray) -> None:
        self.model, self.demands, self.scaling, self.program = model, demands, demands.scaling, Program()
        d, scaling, program = demands, self.scaling, self.program
        capacity, site = scaling.problem.capacity, scaling.site
        # The user's limits may leave far less than the capacity to spend.
        spent = scaling.per_site(share * nats_at(scaling.load, m, np.maximum(1 - m, 1 - _FINEST)))
        spent = np.maximum(spent, 1e-3 * spent.max()) if spent.any() else np.ones_like(spent)
        unit = np.minimum(spent, 1)[site]
        self.share = program.add_columns(d.least_share, d.most_share, np.where(d.least_share > 0, 1, unit))
        self.kept = program.add_columns(0, d.most_m, unit)
        self.nats = program.add_columns(0, np.inf, unit)
        self.rate = program.add_columns(0, capacity, spent * scaling.rate_of_a_nat)
        known = [span(model.information[j]) if j in model.sites else (0, 0) for j in range(len(capacity))]
        lower, upper = np.transpose(known)
        self.information = program.add_columns(lower, np.where(d.silent, 0, upper), 1)
        self.others: dict[Quantity, int] = {}
        self.errors_at = self._real(scaling.tangent(share * m)[0])

        for bound, sign in ((d.most_m, 1), (d.least_m, -1)):
            cells = np.flatnonzero(bound)
            self._cell_rows([self.kept[cells], self.share[cells]], [sign + 0 * cells, -sign * bound[cells]])
        self._site_rows(self.nats, np.full(len(site), scaling.rate_of_a_nat), self.rate, 0, 0)
        for terms, least, most, _ in d.rows:
            if (row := self.translated(terms)) is not None:
                program.add_rows(0, *row[:2], least - row[2], most - row[2])
        # The envelope is a chord from the least m up to `bend`, and the rate itself beyond.
        low = np.minimum(d.least_m, _FINEST)
        bend = low + (1 - low) * entry_precision(scaling.load * (1 - low) / (1 + scaling.load * low))
        self.low, self.high = low, np.minimum(d.most_m, _FINEST)
        self.bend = np.minimum(bend, self.high)
        self.cut_rates(self.low)

    def _real(self, information: np.ndarray) -> np.ndarray:
        return information * self.scaling.information_unit

    def _cell_rows(self, columns: list[np.ndarray], values: list[np.ndarray]) -> None:
        self.program.add_rows(np.arange(len(columns[0])), np.array(columns), np.array(values), -np.inf, 0)

    def _site_rows(self, columns: np.ndarray, values: np.ndarray, totals: np.ndarray, least: Any, most: float) -> None:
        """least <= the sum over each site's cells, less its total, <= most"""
        rows = np.append(self.scaling.site, np.arange(len(totals)))
        self.program.add_rows(rows, np.append(columns, totals), np.append(values, -np.ones(len(totals))), least, most)

    def _column(self, quantity: Quantity) -> int:
        """That of an error, or of one of the user's variables."""
        if quantity not in self.others:
            if quantity.kind == "variable":
                variable = self.demands.reader.variables[quantity.number]
                column = self.program.add_columns(*span(variable), 1, variable.is_integer())
            else:
                unit = self._precision(quantity, self.errors_at, 1)[0].min(initial=1e30) ** -quantity.power
                low, high = span(self.model.t) if quantity == T else (0, np.inf)
                column = self.program.add_columns(low, high, unit)
            self.others[quantity] = int(column[0])
        return self.others[quantity]

    def translated(self, terms: Linear) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Columns, coefficients and a constant. None where a term is not linear in the columns."""
        columns, values, constant = [], [], terms.get(ONE, 0.0)
        direct = {"share": self.share, "kept": self.kept, "rate": self.rate, "information": self.information}
        for quantity, value in terms.items():
            kind, number, _ = quantity
            if kind in ("m", "n", "bits"):
                if not 0 < (share := self.demands.least_share[number]) == self.demands.most_share[number]:
                    return None
                constant += value * (kind == "n")
                kind, value = ("spent" if kind == "bits" else "kept"), value / share * (-1 if kind == "n" else 1)
            if kind == "spent":
                columns.append(self.nats[number])
                values.append(value / LN2)
            elif kind != "one":
                columns.append(direct[kind][number] if kind in direct else self._column(quantity))
                values.append(value)
        return np.array(columns, dtype=int), np.array(values), constant

    def cut_rates(self, m: np.ndarray, wanted: np.ndarray | bool = True) -> None:
        load, low, at = self.scaling.load, self.low, np.clip(m, self.bend, self.high)
        nats = nats_at(load, at, 1 - at)
        chord = (nats - nats_at(load, low, 1 - low)) / np.maximum(at - low, 1e-300)
        slope = np.where((at == self.bend) & (at > low), chord, slope_of_nats(load, at))
        c = np.flatnonzero(wanted & ~self.demands.shut)
        self._cell_rows([self.share[c], self.kept[c], self.nats[c]], [(nats - slope * at)[c], slope[c], -1.0 + 0 * c])

    def _precision(self, error: Quantity, information: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """Of a point, or of the worst circles: 1 / its squared error, and a linear ceiling on that."""
        curves = curves_of(self.model, information)
        if error.kind == "point":
            point = np.array([self.demands.reader.points[error.number]])
            precision, gradient = precision_tangent(self.scaling.problem.layout, curves, point)
            return precision, precision - gradient @ information, gradient
        covered = self.scaling.covered
        circles = covered.model_circles.rows(worst_circles(covered.circle_bounds(curves), count))
        precision, intercept, part = bound_tangent(covered.active_layout, circles, curves[covered.active])
        gradient = np.zeros((len(precision), len(information)))
        gradient[:, covered.active] = part
        return tuple(array * self.scaling.error_unit for array in (precision, intercept, gradient))

    def cut_errors(self, kept: np.ndarray, circles: int) -> None:
        scaling = self.scaling
        information, worth = scaling.tangent(kept)
        least = np.minimum(scaling.per_site(worth * kept) - information, 0) * scaling.filtered
        if scaling.filtered:  # A silent site has no tangent.
            least[information == 0] = -np.inf
        self._site_rows(self.kept, worth, self.information, least, np.inf)
        for error, column in self.others.items():
            if error.kind == "variable":
                continue
            found = self._precision(error, self._real(information), circles)
            precision, intercept, gradient = (array[found[0] > 0] for array in found)
            # error^power = precision^-power, which is convex, and so above its tangent.
            fall = error.power * precision ** (-error.power - 1)
            values = np.column_stack([fall[:, None] * self._real(gradient), np.ones(len(fall))])
            least = precision**-error.power + fall * (precision - intercept)
            self.program.add_rows(np.arange(len(fall))[:, None], [*self.information, column], values, least, np.inf)


class Relaxed(NamedTuple):
    floor: float  # No design within the model's constraints does better.
    choices: list[tuple[Any, int]]  # The user's integer variables, each with its value in the last program.


def relax(model: Any, demands: UserDemands, share: np.ndarray, m: np.ndarray, value: float, seconds: float) -> Relaxed:
    """`share` and `m` are those of a design that reaches `value`, which is infinite if it is not feasible."""
    choices: list[tuple[Any, int]] = []
    if demands.objective is None:
        return Relaxed(-np.inf, choices)
    kept = share * m
    relaxation = _Relaxation(model, demands, share, m)
    if (objective := relaxation.translated(demands.objective)) is None:
        return Relaxed(-np.inf, choices)
    cost = np.bincount(objective[0], objective[1], relaxation.program.columns.shape[1])
    relaxation.cut_rates(m, m > relaxation.bend)
    relaxation.cut_errors(kept, 64)
    floors, deadline = [-np.inf] * _PATIENCE, time.monotonic() + seconds
    for _ in range(_ROUNDS):
        least, x = relaxation.program.minimize(cost, max(deadline - time.monotonic(), 0))
        floors.append(max(floors[-1], least + objective[2]))
        if x is None:
            break
        own = ((demands.reader.variables[q.number], x[c]) for q, c in relaxation.others.items() if q.kind == "variable")
        choices = [(variable, round(found)) for variable, found in own if variable.is_integer()]
        left = value - floors[-1] if np.isfinite(value) else 0.01 * abs(floors[-1])
        if left <= _CLOSE * abs(floors[-1]) or floors[-1] - floors[-1 - _PATIENCE] < 0.05 * left:
            break
        found_share, found_kept, nats = (
            np.maximum(x[c], 0) for c in (relaxation.share, relaxation.kept, relaxation.nats)
        )
        found_m = np.minimum(found_kept / np.maximum(found_share, 1e-300), _FINEST)
        cheats = (found_m > relaxation.bend) & (
            found_share * nats_at(demands.scaling.load, found_m, 1 - found_m) > nats
        )
        for stride in _STRIDES:
            between = kept + stride * (found_kept - kept)
            relaxation.cut_rates(between / np.maximum(share + stride * (found_share - share), 1e-300), cheats)
            relaxation.cut_errors(between, 8)
    return Relaxed(floors[-1], choices)
