"""A measured density, and its mean over the bins of a band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cranpos.errors import InputError, warn
from cranpos.scenario.quantities import average_over

# The mean number of pieces that overlaps may cut a cell into. It keeps the work linear.
_MOST_OVERLAP = 20
# Of the band. Smaller gaps are interpolated, and a larger one could hide an interferer.
_MOST_MISSING = 0.1
_FAINTEST = 1e-40  # mW/Hz: the least level that a scenario holds.


@dataclass(frozen=True)
class Trace:
    """`density`, mW/Hz, is constant between `edges_hz`, and NaN where nothing was measured."""

    label: str
    key: str
    edges_hz: np.ndarray
    density: np.ndarray
    reach_hz: float = 0.0  # How far its end levels may be extended.

    @classmethod
    def from_cells(
        cls,
        label: str,
        key: str,
        low: np.ndarray,
        high: np.ndarray,
        density: np.ndarray,
        slivers: float = 0.05,
    ) -> "Trace":
        """Cells in any order, averaged as power where they overlap. A hole under `slivers` of a cell is closed."""
        edges = np.union1d(low, high)
        first, stop = np.searchsorted(edges, low), np.searchsorted(edges, high)
        total, count = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
        if (stop - first).sum() > _MOST_OVERLAP * len(low) + 1e6 or len(edges) < 2:
            raise InputError(
                f"{label} mixes bins of very different widths, or has none. Keep the rows of one sweep."
            )
        stop = np.where(np.isnan(density), first, stop)
        while (left := first < stop).any():
            first, stop, density = first[left], stop[left], density[left]
            np.add.at(total, first, density)
            np.add.at(count, first, 1)
            first = first + 1
        # Rounded frequencies leave slivers between rows, which are no holes.
        keep = (count > 0) | (np.diff(edges) > slivers * np.median(high - low))
        keep[0] = True
        mean = np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0)
        return cls(label, key, np.append(edges[:-1][keep], edges[-1]), mean[keep])

    @classmethod
    def from_points(
        cls, label: str, key: str, frequency: np.ndarray, density: np.ndarray
    ) -> "Trace":
        """Each level holds up to half-way to its neighbours."""
        points, owner = np.unique(frequency, return_inverse=True)
        if len(points) < 2:
            raise InputError(f"{label} has only one frequency, so it spans no band")
        with np.errstate(invalid="ignore"):
            mean = np.bincount(owner, np.nan_to_num(density)) / np.bincount(
                owner, ~np.isnan(density)
            )
        steps = np.diff(points)
        usual = np.median(steps)
        middles = (points[1:] + points[:-1]) / 2
        low, high = np.append(points[0], middles), np.append(middles, points[-1])
        # Only an evenly stepped trace stands for cells: it reaches half a step past its ends, and can have holes.
        if len(points) >= 8 and np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.8:
            hole = steps > 5 * usual
            low = np.where(np.append(True, hole), points - usual / 2, low)
            high = np.where(np.append(hole, True), points + usual / 2, high)
        return cls.from_cells(label, key, low, high, mean)

    def binned(self, bin_edges: np.ndarray, center_hz: float | None) -> dict[str, Any]:
        """The mean power in each bin, as a scenario's `spectrum` table."""
        first, last = self.edges_hz[[0, -1]]
        # Only a file of offsets from the centre reaches well below 0 Hz.
        is_offsets = first < 0.5 * bin_edges[0]
        if center_hz is None and not is_offsets:
            raise InputError(
                f"{self.label} runs from {first:.9g} to {last:.9g} Hz, which does not span a band around 0 Hz. "
                "Set signal.center_frequency_hz to say where the band lies."
            )
        band = bin_edges + (0.0 if is_offsets or center_hz is None else center_hz)
        slack = 1e-6 * (band[-1] - band[0])
        if max(first - band[0], band[-1] - last) > slack + self.reach_hz:
            raise InputError(
                f"{self.label} runs from {first:.9g} to {last:.9g} Hz, and does not span the band, {band[0]:.9g} to "
                f"{band[-1]:.9g} Hz. Check signal.center_frequency_hz, signal.bandwidth_hz "
                f"and {self.key}.frequency_unit."
            )
        missing = np.isnan(self.density)
        holes = (
            missing
            & (self.edges_hz[1:] > band[0] + slack)
            & (self.edges_hz[:-1] < band[-1] - slack)
        )
        missing_hz = np.diff(np.clip(self.edges_hz, band[0], band[-1]))[holes].sum()
        if missing_hz > _MOST_MISSING * (band[-1] - band[0]) or missing.all():
            start, end = self.edges_hz[holes.argmax() :][:2]
            raise InputError(
                f"{self.label} does not span the band: it has no levels from {start:.9g} to {end:.9g} Hz. "
                "Where there is no power, write -inf."
            )
        if holes.any():
            near_hz = self.edges_hz[holes.argmax()]
            warn(
                f"{self.label} has no level near {near_hz:.9g} Hz, so its neighbours' stand in there"
            )
        middles = (self.edges_hz[1:] + self.edges_hz[:-1]) / 2
        bridged = np.where(
            missing, np.interp(middles, middles[~missing], self.density[~missing]), self.density
        )
        mean = average_over(self.edges_hz, bridged, band)
        levels = [float(10 * np.log10(value)) if value > _FAINTEST else None for value in mean]
        return {"edges_hz": bin_edges.tolist(), "psd_dbm_hz": levels}
