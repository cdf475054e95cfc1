"""What some frames of all sites tell: who hears the signal, how well, and when."""

from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.acquisition import acquire, whitened
from cranpos.dsp.arrivals.coherence import levels
from cranpos.dsp.arrivals.cross_spectra import BANDS, make_cells
from cranpos.dsp.arrivals.delays import fit_delays, weighted
from cranpos.dsp.arrivals.lobes import best_lobes, rival_lobes
from cranpos.dsp.framing import Framing
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.quantities import average_over

# An SNR. In choosing a lobe no band counts for more, or one with a bent phase could outvote the rest.
_MODEST = 2.0
_MARGIN = 4  # Samples of lag beyond what geometry allows, so that a peak at the limit is whole.


class Measured(NamedTuple):
    """Arrays are `(sites,)` or `(sites, BANDS)`. A site that does not hear the signal has an infinite variance."""

    range_m: np.ndarray  # Its time of arrival. Only differences mean anything.
    variance: np.ndarray  # m^2, from noise
    # m^2, from a phase that is not straight across the band. It does not fall with time.
    bend: np.ndarray
    rivals_m: tuple[tuple[float, ...], ...]  # Other ranges that fit about as well, less `range_m`.
    offset_hz: np.ndarray
    snr: np.ndarray
    power: np.ndarray  # On the scale of the site's own samples.
    seconds: float


def _in_bands(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.array(
        [average_over(edges / edges[-1], row, np.linspace(0, 1, BANDS + 1)) for row in values]
    )


def measure(values: np.ndarray, framing: Framing, reach_m: float, clocks_m: np.ndarray) -> Measured:
    """`values`, `(sites, frames, tones)`, are overwritten. Ranges are expected within `reach_m` of `clocks_m`."""
    sample_m, sites, heard = SPEED_OF_LIGHT / framing.bandwidth_hz, len(values), whitened(values)
    peaks, weight = acquire(heard, reach := reach_m / sample_m + _MARGIN, clocks_m / sample_m)
    blank = (
        np.zeros(sites),
        np.full(sites, np.inf),
        np.zeros(sites),
        ((),) * sites,
        np.zeros(sites),
    )
    found = Measured(*blank, np.zeros((sites, BANDS)), _in_bands(heard.power, heard.edges), 0.0)
    if not peaks:
        return found
    cells, rows = make_cells(heard, peaks, reach), list(peaks)
    likely = (
        _in_bands(weight[None] / weight.max(), heard.edges)
        .reshape(cells.bands, -1)
        .mean(axis=1)[cells.band]
    )
    lags = np.array([peak.lag for peak in peaks.values()])
    phases = np.angle(np.linalg.eigh(np.tensordot(likely, cells.cross, (0, 1)))[1][..., -1])
    cells = cells.turned(np.zeros(len(rows)), phases)
    # The search had rough weights, and may have taken a sidelobe.
    if level := levels(cells, likely, aligned=False):
        moves, phases = best_lobes(
            weighted(level.cells, modest := np.minimum(level.snr, _MODEST)), reach
        )
        first = fit_delays(level.cells.turned(moves, phases), modest)
        cells, lags = (
            cells.turned(moves + first.lags, phases + first.phases),
            lags + moves + first.lags,
        )
    if (level := levels(cells, likely, aligned=True)) is None:
        return found
    delays = fit_delays(level.cells, level.snr)
    lobes = rival_lobes(
        weighted(level.cells, np.minimum(level.snr, _MODEST)).turned(*delays[:2]), reach
    )
    lags = lags + delays.lags
    found.range_m[rows], found.variance[rows] = lags * sample_m, delays.variance * sample_m**2
    found.bend[rows], found.snr[rows] = (
        delays.bend * sample_m**2,
        level.by_band.T.repeat(BANDS // cells.bands, axis=1),
    )
    found.offset_hz[rows] = [peak.offset / framing.length_s for peak in peaks.values()]
    rivals = tuple(
        tuple((lobes[rows.index(j)] * sample_m).tolist()) if j in peaks else ()
        for j in range(sites)
    )
    together = ((level.cells.power > 0).any(axis=1).sum(axis=1) > 1).sum()
    return found._replace(rivals_m=rivals, seconds=float(together * framing.length_s))
