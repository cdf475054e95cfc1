"""A measured power spectral density, and its mean over each bin of a scenario's band.

The bins of a file may overlap or leave gaps. A `Trace` cuts them into "intervals", which adjoin
each other. Only `Trace.average_over_bins` deals with the bins of the scenario.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cranpos.errors import InputError, warn
from cranpos.scenario.quantities import average_over_bins

# Overlaps may cut a file's bins into this many pieces each, on average. The limit keeps the work
# linear in the size of the file.
_MAX_PIECES_PER_BIN = 20
# This many more pieces are allowed, so that the limit never refuses a small file.
_EXTRA_PIECES = 1e6
# Rounded frequencies leave slivers between bins. Below this share of a bin, they are closed.
_MAX_SLIVER_BINS = 0.05

# With fewer points than this, a trace is never taken to be evenly stepped.
_MIN_EVEN_POINTS = 8
# In an evenly stepped trace, more than this share of the steps equal the median step.
_MIN_EVEN_SHARE = 0.8
# A step equals the median step within this relative tolerance.
_STEP_TOLERANCE = 0.1
# In an evenly stepped trace, a step of more than this many median steps is a hole.
_MIN_HOLE_STEPS = 5

# Holes up to this share of the band are interpolated. A larger one could hide an interferer.
_MAX_MISSING_SHARE = 0.1
# A trace may fall short of the band by this share of it, which allows for rounding.
_BAND_TOLERANCE = 1e-6
# A scenario holds no lower density than this. Below it, a bin has no power.
_MIN_DENSITY_MW_HZ = 1e-40


@dataclass(frozen=True)
class Trace:
    """A power spectral density that is constant within each of its intervals.

    Attributes
    ----------
    label, key
        The file, and the scenario table that names it, for messages.
    edges_hz
        `(intervals + 1,)` increasing frequencies, either absolute or as offsets from the centre.
    density_mw_hz
        `(intervals,)` densities, which are NaN where nothing was measured.
    max_extrapolation_hz
        How far the first and the last density may be extended to reach the ends of a band.
    """

    label: str
    key: str
    edges_hz: np.ndarray
    density_mw_hz: np.ndarray
    max_extrapolation_hz: float = 0.0

    @classmethod
    def from_bins(
        cls,
        label: str,
        key: str,
        low_hz: np.ndarray,
        high_hz: np.ndarray,
        density_mw_hz: np.ndarray,
        max_gap_bins: float = _MAX_SLIVER_BINS,
    ) -> Self:
        """Make a trace from bins in any order, and average them as power where they overlap.

        A gap of up to `max_gap_bins` times the median bin joins the interval below it.
        """
        edges_hz = np.union1d(low_hz, high_hz)
        # Each bin covers the intervals from `start` up to, but not including, `stop`.
        start = np.searchsorted(edges_hz, low_hz)
        stop = np.searchsorted(edges_hz, high_hz)
        max_pieces = _MAX_PIECES_PER_BIN * len(low_hz) + _EXTRA_PIECES
        if (stop - start).sum() > max_pieces or len(edges_hz) < 2:
            raise InputError(
                f"{label} mixes bins of very different widths, or has none. "
                "Keep the rows of one sweep."
            )
        mean = _mean_by_interval(start, stop, density_mw_hz, len(edges_hz) - 1)

        is_wide = np.diff(edges_hz) > max_gap_bins * np.median(high_hz - low_hz)
        is_kept = ~np.isnan(mean) | is_wide
        is_kept[0] = True  # The first interval has none below it to join.
        kept_edges_hz = np.append(edges_hz[:-1][is_kept], edges_hz[-1])
        return cls(label=label, key=key, edges_hz=kept_edges_hz, density_mw_hz=mean[is_kept])

    @classmethod
    def from_points(
        cls, label: str, key: str, frequency_hz: np.ndarray, density_mw_hz: np.ndarray
    ) -> Self:
        """Make a trace in which each density holds up to half-way to its neighbours.

        Densities at the same frequency are averaged as power.
        """
        points_hz, point_of_row = np.unique(frequency_hz, return_inverse=True)
        if len(points_hz) < 2:
            raise InputError(f"{label} has only one frequency, so it spans no band")
        totals = np.bincount(point_of_row, weights=np.nan_to_num(density_mw_hz))
        counts = np.bincount(point_of_row, weights=~np.isnan(density_mw_hz))
        with np.errstate(invalid="ignore"):  # A point that was never measured stays NaN.
            mean = totals / counts

        midpoints_hz = (points_hz[1:] + points_hz[:-1]) / 2
        low_hz = np.append(points_hz[0], midpoints_hz)
        high_hz = np.append(midpoints_hz, points_hz[-1])

        # The points of an evenly stepped trace are the centres of bins. So it reaches half a step
        # past its ends, and it can have holes. Any other trace ends at its first and last points,
        # and a long step in it is not a hole.
        steps_hz = np.diff(points_hz)
        median_step_hz = np.median(steps_hz)
        is_usual_step = np.abs(steps_hz - median_step_hz) < _STEP_TOLERANCE * median_step_hz
        if len(points_hz) >= _MIN_EVEN_POINTS and is_usual_step.mean() > _MIN_EVEN_SHARE:
            is_hole = steps_hz > _MIN_HOLE_STEPS * median_step_hz
            starts_run = np.append(True, is_hole)
            ends_run = np.append(is_hole, True)
            low_hz = np.where(starts_run, points_hz - median_step_hz / 2, low_hz)
            high_hz = np.where(ends_run, points_hz + median_step_hz / 2, high_hz)
        return cls.from_bins(label, key, low_hz, high_hz, mean)

    def average_over_bins(
        self, bin_edges_hz: np.ndarray, center_hz: float | None
    ) -> dict[str, Any]:
        """Return the mean density in each bin of a band, as a scenario's `spectrum` table.

        `bin_edges_hz` holds `(bins + 1,)` offsets from the centre frequency, `center_hz`. Small
        holes are interpolated, with a warning. Raises InputError if the trace misses an end of the
        band, or much of it.
        """
        band_hz = self._band_on_own_axis(bin_edges_hz, center_hz)
        self._check_coverage(band_hz)

        is_missing = np.isnan(self.density_mw_hz)
        centres_hz = (self.edges_hz[1:] + self.edges_hz[:-1]) / 2
        interpolated = np.interp(
            centres_hz, centres_hz[~is_missing], self.density_mw_hz[~is_missing]
        )
        filled = np.where(is_missing, interpolated, self.density_mw_hz)
        psd_dbm_hz = [
            float(10 * np.log10(density)) if density > _MIN_DENSITY_MW_HZ else None
            for density in average_over_bins(self.edges_hz, filled, band_hz)
        ]
        return {"edges_hz": bin_edges_hz.tolist(), "psd_dbm_hz": psd_dbm_hz}

    def _describe_range(self) -> str:
        return f"{self.label} runs from {self.edges_hz[0]:.9g} to {self.edges_hz[-1]:.9g} Hz"

    def _band_on_own_axis(self, bin_edges_hz: np.ndarray, center_hz: float | None) -> np.ndarray:
        """Return a band's edges as offsets or as absolute frequencies, whichever the trace has."""
        # The band's lowest offset is negative. A trace that reaches half-way down to it holds
        # offsets, since absolute frequencies go at most half a step below 0 Hz.
        if self.edges_hz[0] < 0.5 * bin_edges_hz[0]:
            return bin_edges_hz
        if center_hz is None:
            raise InputError(
                f"{self._describe_range()}, which does not span a band around 0 Hz. "
                "Set signal.center_frequency_hz to say where the band lies."
            )
        return bin_edges_hz + center_hz

    def _check_coverage(self, band_hz: np.ndarray) -> None:
        """Refuse a trace that misses an end of the band or much of it, and warn of a small hole."""
        low_hz = band_hz[0]
        high_hz = band_hz[-1]
        tolerance_hz = _BAND_TOLERANCE * (high_hz - low_hz)
        shortfall_hz = max(self.edges_hz[0] - low_hz, high_hz - self.edges_hz[-1])
        if shortfall_hz > tolerance_hz + self.max_extrapolation_hz:
            raise InputError(
                f"{self._describe_range()}, and does not span the band, {low_hz:.9g} to "
                f"{high_hz:.9g} Hz. Check signal.center_frequency_hz, signal.bandwidth_hz "
                f"and {self.key}.frequency_unit."
            )

        is_missing = np.isnan(self.density_mw_hz)
        ends_above_low = self.edges_hz[1:] > low_hz + tolerance_hz
        starts_below_high = self.edges_hz[:-1] < high_hz - tolerance_hz
        is_hole = is_missing & ends_above_low & starts_below_high
        widths_in_band_hz = np.diff(np.clip(self.edges_hz, low_hz, high_hz))
        missing_hz = widths_in_band_hz[is_hole].sum()
        first_hole = is_hole.argmax()
        if missing_hz > _MAX_MISSING_SHARE * (high_hz - low_hz) or is_missing.all():
            raise InputError(
                f"{self.label} does not span the band: it has no levels from "
                f"{self.edges_hz[first_hole]:.9g} to {self.edges_hz[first_hole + 1]:.9g} Hz. "
                "Where there is no power, write -inf."
            )
        if is_hole.any():
            warn(
                f"{self.label} has no level near {self.edges_hz[first_hole]:.9g} Hz, "
                "so its neighbours' stand in there"
            )


def _mean_by_interval(
    start: np.ndarray, stop: np.ndarray, density: np.ndarray, interval_count: int
) -> np.ndarray:
    """Average the measured bins that cover each interval. An interval with none gets NaN."""
    totals = np.zeros(interval_count)
    counts = np.zeros(interval_count)
    # Each pass adds every bin to one more of its intervals, and drops the bins that are done.
    interval = start
    is_active = (interval < stop) & ~np.isnan(density)
    while is_active.any():
        interval = interval[is_active]
        stop = stop[is_active]
        density = density[is_active]
        np.add.at(totals, interval, density)
        np.add.at(counts, interval, 1)
        interval = interval + 1
        is_active = interval < stop
    return np.divide(totals, counts, out=np.full(interval_count, np.nan), where=counts > 0)
