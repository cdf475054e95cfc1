"""One model from `build_model` as columns and rows of a linear program that every design of it satisfies.

A cell's rate is at least any tangent of its convex envelope. The information is concave in what is kept, and so is the
reciprocal of a squared error, so each is at most any of its tangents.
"""

from typing import Any

import numpy as np

from cranpos.model.cells import Cells, allocation_from
from cranpos.model.circles import worst_circles
from cranpos.optimize.analysis.block import Limits, span
from cranpos.optimize.analysis.terms import Quantity
from cranpos.optimize.lower_bound.program import Program
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.circles import bound_tangent
from cranpos.physics.geometry.error import precision_tangent
from cranpos.physics.links import LN2, Allocation
from cranpos.physics.rate import entry_precision, nats_at, precision_for, slope_of_nats

FINEST = 1 - 1e-6  # A tangent nearer to m = 1 is too steep for a linear solver.
# Of the even design. It is added where a tangent is taken, since a silent site has none.
_TRICKLE = 1e-6


def envelope_tangent(
    load: np.ndarray, m: np.ndarray, low: Any = 0.0, high: Any = FINEST
) -> tuple[np.ndarray, ...]:
    """nats >= slope * kept + intercept * share, for any m from `low` to `high`. Returns the slope and the intercept.

    The envelope is a chord from `low` to where that touches the rate, and the rate itself beyond.
    """
    bend = np.minimum(low + (1 - low) * entry_precision(load * (1 - low) / (1 + load * low)), high)
    at = np.clip(m, bend, high)
    nats = nats_at(load, at, 1 - at)
    chord = (nats - nats_at(load, low, 1 - low)) / np.maximum(at - low, 1e-300)
    slope = np.where((at == bend) & (at > low), chord, slope_of_nats(load, at))
    return slope, nats - slope * at


class Cuts:
    def __init__(self, program: Program, limits: Limits, near: Cells) -> None:
        """`near` is a design, which sets the units of the columns."""
        self.program, self.limits, self.scaling, self.near = program, limits, limits.scaling, near
        scaling, model, site = self.scaling, limits.model, self.scaling.site
        spent = scaling.per_site(
            near.share * nats_at(scaling.load, near.m, np.maximum(near.n, 1 - FINEST))
        )
        spent = np.maximum(spent, 1e-3 * spent.max()) if spent.any() else np.ones_like(spent)
        unit, least_share = np.minimum(spent, 1)[site], limits.least_share
        most_rate = np.where(limits.limited, scaling.problem.capacity, np.inf)
        lower, upper = np.transpose(
            [span(model.information[j]) if j in model.sites else (0, 0) for j in range(len(spent))]
        )
        self.columns = {
            "share": program.add_columns(
                least_share, limits.most_share, np.where(least_share > 0, 1, unit)
            ),
            "kept": program.add_columns(0, limits.most_m, unit),
            "nats": program.add_columns(0, np.where(limits.shut, 0, np.inf), unit),
            "rate": program.add_columns(0, most_rate, spent * scaling.rate_of_a_nat),
            "information": program.add_columns(lower, np.where(limits.silent, 0, upper), 1),
        }
        self.errors: dict[Quantity, int] = {}  # Their columns.
        for bound, sign in ((limits.most_m, 1), (limits.least_m, -1)):
            self._cell_rows(bound != 0, kept=np.full(len(site), sign), share=-sign * bound)
        self._site_rows("nats", np.full(len(site), scaling.rate_of_a_nat), "rate", 0, 0)
        self.cut_rates(np.zeros(len(site)))

    def _cell_rows(self, cells: np.ndarray, **values: np.ndarray) -> None:
        """For each of `cells`, a mask: the sum of the values times their columns is at most 0."""
        columns, factors = (
            [each[name][cells] for name in values] for each in (self.columns, values)
        )
        self.program.add_rows(
            np.arange(cells.sum()), np.array(columns), np.array(factors), -np.inf, 0
        )

    def _site_rows(
        self, name: str, values: np.ndarray, total: str, least: float, most: float
    ) -> None:
        """least <= the sum over each site's cells, less its total, <= most"""
        totals = self.columns[total]
        rows, columns = (
            np.append(self.scaling.site, np.arange(len(totals))),
            np.append(self.columns[name], totals),
        )
        self.program.add_rows(rows, columns, np.append(values, -np.ones(len(totals))), least, most)

    def error_column(self, error: Quantity) -> int:
        """For a power of t, or of the squared error at a point."""
        if error not in self.errors:
            precision = self._tangents(error, self.near, 1)[0]
            unit = precision[precision > 0].min(initial=1e30) ** -error.power
            low, high = (
                span(self.limits.model.t) if (error.kind, error.power) == ("t", 1) else (0, np.inf)
            )
            self.errors[error] = int(self.program.add_columns(low, high, unit)[0])
        return self.errors[error]

    def cut_rates(self, m: np.ndarray, point: np.ndarray | None = None) -> None:
        """At `m`, in every cell or, given a `point` of the program, only where the tangent cuts that off."""
        low, high = (
            np.minimum(bound, FINEST) for bound in (self.limits.least_m, self.limits.most_m)
        )
        (slope, intercept), cells = (
            envelope_tangent(self.scaling.load, m, low, high),
            ~self.limits.shut,
        )
        if point is not None:
            share, kept, nats = (point[self.columns[name]] for name in ("share", "kept", "nats"))
            cells &= slope * kept + intercept * share > nats * (1 + 1e-9)
        self._cell_rows(cells, share=intercept, kept=slope, nats=-np.ones(len(m)))

    def cut_errors(self, cells: Cells, circles: int) -> None:
        """At `cells`, for every point and for that many of the worst circles."""
        # With its penalty on sidelobes, the information need not be concave.
        if not self.scaling.filtered:
            self._site_rows("kept", self.scaling.tangent(cells.kept)[1], "information", 0, np.inf)
        for error, column in self.errors.items():
            *found, columns = self._tangents(error, cells, circles)
            precision, intercept, gradient = (array[found[0] > 0] for array in found)
            # error^power = precision^-power, which is convex, and so above its tangent.
            fall = error.power * precision ** (-error.power - 1)
            values = np.column_stack([fall[:, None] * gradient, np.ones(len(fall))])
            least = precision**-error.power + fall * (precision - intercept)
            self.program.add_rows(
                np.arange(len(fall))[:, None], [*columns, column], values, least, np.inf
            )

    def _tangents(self, error: Quantity, cells: Cells, count: int) -> tuple[np.ndarray, ...]:
        """Of a point, or of the worst circles: 1 / its squared error, and the intercept, gradient and columns of an
        upper bound on that."""
        scaling, covered, allocation = self.scaling, self.scaling.covered, None
        if scaling.curved:
            share = cells.share + _TRICKLE * scaling.even_kept[scaling.site] * ~self.limits.shut
            m = (cells.kept + (share - cells.share) / 2) / np.maximum(share, 1e-300)
            allocation = allocation_from(
                self.limits.model, Cells(share, m, np.maximum(1 - m, 1 - FINEST))
            )
        level = (
            scaling.tangent(cells.kept)[0] * scaling.information_unit
            if allocation is None
            else None
        )
        curves = Curves(level) if allocation is None else scaling.problem.curves(allocation)  # type: ignore[arg-type]
        if error.kind == "point":
            layout, point = (
                scaling.problem.layout,
                np.array([list(self.limits.model.point_error)[error.number]]),
            )
            precision, gradient = precision_tangent(layout, curves, point)
            intercept, gains = (
                precision - gradient @ curves.level,
                layout.gain(layout.heard(point).distance),
            )
        else:
            circles = covered.model_circles.rows(
                worst_circles(covered.circle_bounds(curves), count)
            )
            found = bound_tangent(covered.active_layout, circles, curves[covered.active])
            precision, intercept, part = (array * scaling.error_unit for array in found)
            gradient, gains = np.zeros((2, len(precision), len(curves)))
            gradient[:, covered.active] = part
            np.put_along_axis(
                gains, covered.active[circles.site], covered.layout.gain(circles.farthest), axis=1
            )
        if allocation is None:
            return (
                precision,
                intercept,
                gradient * scaling.information_unit,
                self.columns["information"],
            )
        worth = gradient * curves.level / np.maximum(curves.at(gains), 1e-300)
        return precision, *self._in_cells(allocation, intercept, worth, gains)

    def _in_cells(
        self, allocation: Allocation, intercept: np.ndarray, worth: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Bound intercept + the sum of `worth` times each site's information at its gain, by the cells' columns.

        `worth` and `gains` are `(rows, sites)`. The information at a gain is concave in each bin's energy there.
        """
        links, cells, rows = self.scaling.problem.links, (self.scaling.site, self.scaling.bin), []
        spent = LN2 * (allocation.share * links.bits(allocation))[cells]
        most_m, most_share = (
            np.minimum(self.limits.most_m, 1 - 1e-16),
            np.maximum(self.limits.most_share, 1e-12),
        )
        most_nats = nats_at(self.scaling.load, most_m, 1 - most_m)
        for row, gain in enumerate(np.maximum(gains, 1e-300)):
            energy, slopes = links.energy(allocation, gain), np.zeros(allocation.share.shape)
            for site in np.flatnonzero(worth[row]):
                value, slope = links.signal_model.assess(energy[site])[0]
                intercept[row] += worth[row, site] * (value - slope @ energy[site])
                slopes[site] = worth[row, site] * slope
            kept = (slopes * links.energy(links.unquantized(), gain))[cells]
            # What is kept depends on the gain, but the bits are the same at every gain.
            if links.adaptive:
                load = links.sized_for(gain).load[cells]
                high = np.minimum(precision_for(load, most_nats), FINEST)
                slope, offset = envelope_tangent(
                    load, precision_for(load, spent / most_share), high=high
                )
                kept /= slope
                intercept[row] -= kept @ (np.minimum(offset, 0) * most_share)
            rows.append(kept)
        return intercept, np.array(rows), self.columns["nats" if links.adaptive else "kept"]

    def cells_at(self, point: np.ndarray) -> Cells:
        """The design that a point of the program stands for."""
        share, kept, nats = (
            np.maximum(point[self.columns[name]], 0) for name in ("share", "kept", "nats")
        )
        m, load = np.minimum(kept / np.maximum(share, 1e-300), FINEST), self.scaling.load
        if self.scaling.problem.links.adaptive:  # Its errors depend on the nats alone.
            m = np.clip(precision_for(load, nats), np.maximum(entry_precision(load), 1e-12), FINEST)
            share = np.minimum(nats / nats_at(load, m, 1 - m), 1)
        return Cells(share, m, 1 - m)
