"""One model from `build_model` as columns and rows of a linear program that every design satisfies.

Each cell has the columns share, kept = share * m, and nats = share * (h - ln n). Each site has its
rate and its information, and each error that the user names has a column too. Three families of
cuts tie them together, and each is valid for every design:

- A cell's nats are at least any tangent of the convex envelope of its rate.
- A site's information is concave in kept, so it is at most any of its tangents.
- The *precision* P = 1 / squared error is concave in the information, so P is at most its tangent.
  A power of the squared error, P^-power, is convex and falling in P, so it is at least its own
  tangent. Substituting the first tangent into the second gives a linear lower bound on the error.

A *cell* is one frequency bin of one site, and its share is the fraction of its tones that are sent.
m is the fraction of a sent tone's SNR that the quantizer keeps, n is 1 - m, and h is
ln(1 + peak_snr * m). t is the squared error bound in the worst circle of the region's cover. The
*even design* sends the same share of every bin. A model has a *surrogate* if it holds only a convex
approximation of the error, as under multipath. The cuts are tangents of the true error even then.
"""

from typing import NamedTuple

import numpy as np

from cranpos.model.cells import CellValues, to_allocation
from cranpos.model.epigraph import worst_first
from cranpos.model.scaling import TINY
from cranpos.optimize.analysis.block import BlockAnalysis, Interval, interval_of
from cranpos.optimize.analysis.terms import Quantity
from cranpos.optimize.lower_bound.program import LinearProgram
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.circles import bound_tangent
from cranpos.physics.geometry.error import precision_tangent
from cranpos.physics.rate import envelope_m_for, m_for_nats, nats_derivative, nats_for_m
from cranpos.physics.units import LN2

#: A tangent nearer than this to m = 1 is too steep for a linear solver.
MAX_TANGENT_M = 1 - 1e-6
# A silent site has no tangent, so this fraction of the even design is added where one is taken.
_PERTURBATION = 1e-6
# A site's unit of nats is at least this fraction of the largest, so that a silent site has a unit.
_MIN_UNIT_FRACTION = 1e-3
# The precision that sets an error's unit if the design locates nothing.
_FALLBACK_PRECISION = 1e30
# A cut is added only if the solution violates it by more than this fraction, which is rounding.
_CUT_TOLERANCE = 1e-9
# A floor on a share or an m that is divided by.
_MIN_DIVISOR = 1e-12


class RateTangent(NamedTuple):
    """The cut nats >= slope * kept + intercept * share."""

    slope: np.ndarray
    intercept: np.ndarray


class _LevelTangent(NamedTuple):
    """For each point or circle: the precision is at most intercept + gradient @ curves.level.

    A site's `level` is the factor that scales its whole curve of information against path gain.
    """

    precision: np.ndarray  # (rows,)
    intercept: np.ndarray  # (rows,)
    gradient: np.ndarray  # (rows, sites)
    gain: np.ndarray  # (rows, sites): the path gain at which each site's curve is read


class _PrecisionBound(NamedTuple):
    """For each row: the precision is at most intercept + gradient @ the program's `columns`."""

    precision: np.ndarray  # (rows,): where the bound was taken
    intercept: np.ndarray  # (rows,)
    gradient: np.ndarray  # (rows, columns)
    columns: np.ndarray


def envelope_tangent(
    peak_snr: np.ndarray,
    m: np.ndarray,
    min_m: np.ndarray | float = 0.0,
    max_m: np.ndarray | float = MAX_TANGENT_M,
) -> RateTangent:
    """Return the tangent at `m` of the rate's convex envelope between `min_m` and `max_m`.

    The envelope starts as a chord from `min_m`, which ends where it is tangent to the rate. Beyond
    that point, the envelope is the rate itself.
    """
    # Above `min_m`, the rate has the same form as above 0, with this peak SNR.
    shifted_snr = peak_snr * (1 - min_m) / (1 + peak_snr * min_m)
    chord_end = np.minimum(min_m + (1 - min_m) * envelope_m_for(shifted_snr), max_m)
    at = np.clip(m, chord_end, max_m)
    nats = nats_for_m(peak_snr, at, 1 - at)
    min_nats = nats_for_m(peak_snr, np.asarray(min_m), 1 - np.asarray(min_m))
    chord_slope = (nats - min_nats) / np.maximum(at - min_m, TINY)
    is_on_chord = (at == chord_end) & (at > min_m)
    slope = np.where(is_on_chord, chord_slope, nats_derivative(peak_snr, at))
    return RateTangent(slope=slope, intercept=nats - slope * at)


class BlockCuts:
    """The columns and the cuts of one model. `design` is a point that sets the columns' units.

    Attributes
    ----------
    columns
        The indices of the columns share, kept and nats, by cell, and rate and information, by site.
    """

    def __init__(self, program: LinearProgram, block: BlockAnalysis, design: CellValues) -> None:
        self._program = program
        self.block = block
        self.design = design
        self._scaling = block.scaling
        self._error_columns: dict[Quantity, int] = {}
        self.columns = self._add_columns()

        # min_m * share <= kept <= max_m * share
        bounds = block.bounds
        ones = np.ones(len(self._scaling.site))
        self._add_cell_rows(bounds.max_m != 0, kept=ones, share=-bounds.max_m)
        self._add_cell_rows(bounds.min_m != 0, kept=-ones, share=bounds.min_m)
        # rate = rate_per_nat * sum(nats)
        self._add_site_rows("nats", self._scaling.rate_per_nat * ones, "rate", Interval(0, 0))
        self.cut_rates(np.zeros(len(ones)))

    def _add_columns(self) -> dict[str, np.ndarray]:
        block = self.block
        scaling = self._scaling
        bounds = block.bounds
        design = self.design
        n = np.maximum(design.n, 1 - MAX_TANGENT_M)
        site_nats = scaling.sum_by_site(design.share * nats_for_m(scaling.peak_snr, design.m, n))
        if site_nats.any():
            site_nats = np.maximum(site_nats, _MIN_UNIT_FRACTION * site_nats.max())
        else:
            site_nats = np.ones_like(site_nats)
        cell_unit = np.minimum(site_nats, 1)[scaling.site]
        share_unit = np.where(bounds.min_share > 0, 1, cell_unit)
        max_rate = np.where(block.as_built.rate_limit, scaling.problem.capacity, np.inf)

        min_information = np.zeros(scaling.site_count)
        max_information = np.zeros(scaling.site_count)
        for j, variable in block.model.information.items():
            min_information[j], max_information[j] = interval_of(variable)
        max_information[block.is_silent] = 0

        add_columns = self._program.add_columns
        return {
            "share": add_columns(bounds.min_share, bounds.max_share, share_unit),
            "kept": add_columns(0, bounds.max_m, cell_unit),
            "nats": add_columns(0, np.where(bounds.is_off, 0, np.inf), cell_unit),
            "rate": add_columns(0, max_rate, site_nats * scaling.rate_per_nat),
            "information": add_columns(min_information, max_information, 1),
        }

    def _add_cell_rows(self, where: np.ndarray, **coefficients: np.ndarray) -> None:
        """Add sum(coefficient * the column of its name) <= 0, for each cell of a mask."""
        columns = np.array([self.columns[name][where] for name in coefficients])
        values = np.array([value[where] for value in coefficients.values()])
        self._program.add_rows(np.arange(where.sum()), columns, values, upper=0)

    def _add_site_rows(
        self, cell_name: str, coefficients: np.ndarray, site_name: str, limits: Interval
    ) -> None:
        """Hold the weighted sum of each site's cell columns, less its own column, within limits."""
        site_columns = self.columns[site_name]
        self._program.add_rows(
            row=np.append(self._scaling.site, np.arange(len(site_columns))),
            column=np.append(self.columns[cell_name], site_columns),
            value=np.append(coefficients, -np.ones(len(site_columns))),
            lower=limits.lower,
            upper=limits.upper,
        )

    def error_column(self, error: Quantity) -> int:
        """Return the column of a power of t, or of a power of the squared error at a point.

        The column is added on first use. `cut_errors` cuts only the columns that exist by then.
        """
        if error not in self._error_columns:
            precision = self._bound_precision(error, self.design, circle_count=1).precision
            unit = precision[precision > 0].min(initial=_FALLBACK_PRECISION) ** -error.power
            is_t_itself = error.kind == "t" and error.power == 1
            lower, upper = interval_of(self.block.model.t) if is_t_itself else (0, np.inf)
            self._error_columns[error] = int(self._program.add_columns(lower, upper, unit)[0])
        return self._error_columns[error]

    def cut_rates(self, m: np.ndarray, solution: np.ndarray | None = None) -> None:
        """Add the rates' tangents at `m`: in every cell, or where they cut off a `solution`."""
        bounds = self.block.bounds
        min_m = np.minimum(bounds.min_m, MAX_TANGENT_M)
        max_m = np.minimum(bounds.max_m, MAX_TANGENT_M)
        slope, intercept = envelope_tangent(self._scaling.peak_snr, m, min_m, max_m)
        where = ~bounds.is_off
        if solution is not None:
            share = solution[self.columns["share"]]
            kept = solution[self.columns["kept"]]
            nats = solution[self.columns["nats"]]
            where &= slope * kept + intercept * share > nats * (1 + _CUT_TOLERANCE)
        self._add_cell_rows(where, share=intercept, kept=slope, nats=-np.ones(len(m)))

    def cut_errors(self, cells: CellValues, circle_count: int) -> None:
        """Add the tangents at `cells` of the information, the points, and the worst circles."""
        formulation = self.block.formulation
        if formulation.information_is_concave:
            # The information is homogeneous of degree 1 in kept, so its tangent has no intercept.
            _, gradient = formulation.information_and_gradient(cells.kept)
            self._add_site_rows("kept", gradient, "information", Interval(0, np.inf))
        for error, column in self._error_columns.items():
            bound = self._bound_precision(error, cells, circle_count)
            is_located = bound.precision > 0
            precision = bound.precision[is_located]
            # With P0 for `precision`, the cut is column >= P0^-power - steepness * (P - P0), in
            # which P is replaced by its upper bound, intercept + gradient @ columns.
            steepness = error.power * precision ** (-error.power - 1)
            gradient = steepness[:, None] * bound.gradient[is_located]
            lower = precision**-error.power + steepness * (precision - bound.intercept[is_located])
            self._program.add_rows(
                row=np.arange(len(precision))[:, None],
                column=[*bound.columns, column],
                value=np.column_stack([gradient, np.ones(len(precision))]),
                lower=lower,
            )

    def _bound_precision(
        self, error: Quantity, cells: CellValues, circle_count: int
    ) -> _PrecisionBound:
        """Return linear upper bounds on the precision at a point, or in the worst circles."""
        scaling = self._scaling
        formulation = self.block.formulation
        if not formulation.has_surrogate:
            # A site's information at every gain follows from its column `information`.
            information, _ = formulation.information_and_gradient(cells.kept)
            curves = InformationCurves(information * scaling.information_unit)
            tangent = self._level_tangent(error, curves, circle_count)
            return _PrecisionBound(
                precision=tangent.precision,
                intercept=tangent.intercept,
                gradient=tangent.gradient * scaling.information_unit,
                columns=self.columns["information"],
            )

        allocation = self._perturbed_allocation(cells)
        curves = scaling.problem.curves(allocation)
        tangent = self._level_tangent(error, curves, circle_count)
        # Information is proportional to the level, so dP/dI = dP/dlevel * level / I.
        by_information = (
            tangent.gradient * curves.level / np.maximum(curves.information_at(tangent.gain), TINY)
        )
        return self._bound_in_cells(allocation, tangent, by_information)

    def _perturbed_allocation(self, cells: CellValues) -> Allocation:
        """Return the design of `cells`, with a few more tones, at m = 1/2, in each open cell."""
        scaling = self._scaling
        extra = _PERTURBATION * scaling.even_kept[scaling.site] * ~self.block.bounds.is_off
        share = cells.share + extra
        m = (cells.kept + (share - cells.share) / 2) / np.maximum(share, TINY)
        n = np.maximum(1 - m, 1 - MAX_TANGENT_M)
        return to_allocation(scaling, CellValues(share=share, m=m, n=n))

    def _level_tangent(
        self, error: Quantity, curves: InformationCurves, circle_count: int
    ) -> _LevelTangent:
        scaling = self._scaling
        if error.kind == "point":
            layout = scaling.problem.layout
            point = np.array([list(self.block.model.point_error)[error.number]])
            precision, gradient = precision_tangent(layout, curves, point)
            return _LevelTangent(
                precision=precision,
                intercept=precision - gradient @ curves.level,
                gradient=gradient,
                gain=layout.gain(layout.obstructed_sightlines(point).distance_m),
            )

        problem = scaling.cover_problem
        worst = worst_first(problem.circle_bounds(curves))[:circle_count].tolist()
        circles = problem.model_circles.select(worst)
        precision, intercept, active_gradient = bound_tangent(
            problem.active_layout, circles, curves[problem.active]
        )
        gradient = np.zeros((len(precision), len(curves)))
        gradient[:, problem.active] = active_gradient * scaling.error_unit
        gain = np.zeros(gradient.shape)
        farthest_gain = problem.layout.gain(circles.farthest_m)
        np.put_along_axis(gain, problem.active[circles.site], farthest_gain, axis=1)
        return _LevelTangent(
            precision=precision * scaling.error_unit,
            intercept=intercept * scaling.error_unit,
            gradient=gradient,
            gain=gain,
        )

    def _bound_in_cells(
        self, allocation: Allocation, tangent: _LevelTangent, by_information: np.ndarray
    ) -> _PrecisionBound:
        """Restate a tangent in the cells' columns, for a model with a surrogate.

        A site's information at one gain then does not determine its information at another, so the
        site's column `information` cannot be used.

        `by_information`, `(rows, sites)`, is the slope of the precision in each site's information
        at its gain. That information is concave in the energy of each bin, so its tangent is an
        upper bound too.
        """
        scaling = self._scaling
        links = scaling.problem.links
        cells = (scaling.site, scaling.bin)
        intercept = tangent.intercept.copy()
        rows = []
        for row, gain in enumerate(np.maximum(tangent.gain, TINY)):
            energy = links.energy(allocation, gain)
            by_energy = np.zeros(allocation.share.shape)
            for site in np.flatnonzero(by_information[row]):
                # The second result is the error from sidelobes, which is not asked for and is 0.
                information, slope = links.signal_model.range_accuracy(energy[site])[0]
                intercept[row] += by_information[row, site] * (information - slope @ energy[site])
                by_energy[site] = by_information[row, site] * slope
            gradient = (by_energy * links.energy(links.unquantized(), gain))[cells]
            if links.adaptive:
                gradient, constant = self._in_nats(allocation, gain, gradient)
                intercept[row] -= constant
            rows.append(gradient)
        return _PrecisionBound(
            precision=tangent.precision,
            intercept=intercept,
            gradient=np.array(rows),
            columns=self.columns["nats" if links.adaptive else "kept"],
        )

    def _in_nats(
        self, allocation: Allocation, gain: np.ndarray, by_kept: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the slopes in the nats, and a constant to subtract, that bound by_kept @ kept.

        What an adaptive quantizer keeps depends on the gain, but its nats do not. So the rate's
        tangent at `gain` is solved for kept: kept <= (nats - intercept * share) / slope. The share
        is taken at its largest, where that bound is weakest.
        """
        scaling = self._scaling
        links = scaling.problem.links
        bounds = self.block.bounds
        cells = (scaling.site, scaling.bin)
        nats = LN2 * (allocation.share * links.bits_per_sample(allocation))[cells]
        max_share = np.maximum(bounds.max_share, _MIN_DIVISOR)
        max_m = np.minimum(bounds.max_m, 1 - 1e-16)  # The rate is infinite at m = 1.
        max_nats = nats_for_m(scaling.peak_snr, max_m, 1 - max_m)

        snr_at_gain = links.at_gain(gain).peak_snr[cells]
        slope, intercept = envelope_tangent(
            snr_at_gain,
            m_for_nats(snr_at_gain, nats / max_share),
            max_m=np.minimum(m_for_nats(snr_at_gain, max_nats), MAX_TANGENT_M),
        )
        by_nats = by_kept / slope
        return by_nats, by_nats @ (np.minimum(intercept, 0) * max_share)

    def cells_at(self, solution: np.ndarray) -> CellValues:
        """Return the design that a solution of the program stands for."""
        peak_snr = self._scaling.peak_snr
        if self._scaling.problem.links.adaptive:  # The errors then depend on the nats alone.
            nats = np.maximum(solution[self.columns["nats"]], 0)
            min_m = np.maximum(envelope_m_for(peak_snr), _MIN_DIVISOR)
            m = np.clip(m_for_nats(peak_snr, nats), min_m, MAX_TANGENT_M)
            share = np.minimum(nats / nats_for_m(peak_snr, m, 1 - m), 1)
        else:
            share = np.maximum(solution[self.columns["share"]], 0)
            kept = np.maximum(solution[self.columns["kept"]], 0)
            m = np.minimum(kept / np.maximum(share, TINY), MAX_TANGENT_M)
        return CellValues(share=share, m=m, n=1 - m)
