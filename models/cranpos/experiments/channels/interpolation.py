"""A frequency response between its samples, which may be of any count and on any grid.

Fourier interpolation takes the samples to be even and periodic. So those that an even grid lacks are predicted from
their neighbours, and so is a margin beyond each end, which is then tapered to zero. Without that margin the two ends
would ring, just where a design spends its bits.
"""

import numpy as np

# Samples Δf apart tell apart delays within 1 / Δf. This share of that lies before the direct path.
_EARLY = 0.1
# Samples beyond each end. Its taper blurs a delay by about 1 / (24 Δf), well within _EARLY.
_MARGIN = 24
_NEIGHBOURS = 48  # The samples from which one stretch is predicted. The work grows as their cube.
_ROUNDS = 5  # Each sharpens the delay profile. More of them gain little.
_ON_GRID = 1e-3  # Of the spacing: room for frequencies that were rounded.
_FINE = 32  # Points a sample, between which a straight line is within 0.4% of the latest path.


def _predict(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The Wiener estimate at `wanted`, under a power delay profile that is itself estimated from the `values`.

    Frequencies are in steps of the even grid.
    """
    # Three a resolution cell, and one of them at 0.
    count = 10 * int(0.3 * np.ptp(np.append(known, wanted)) + 1)
    delays = np.arange(count) / count - _EARLY
    turns, local = -2j * np.pi * delays, delays * np.median(np.diff(np.sort(known)))
    # Where the samples are sparser than the grid, several delays fit them alike. The earliest is meant.
    steering, profile = (
        np.exp(np.outer(known, turns)),
        np.where(np.abs(local + _EARLY - 0.5) < 0.51, 1.0, 1e-3),
    )
    adjoint, gains = steering.conj().T, np.zeros(count, complex)
    for _ in range(_ROUNDS if values.any() else 0):
        profile /= profile.sum()
        # Single precision's rounding.
        covariance = (steering * profile) @ adjoint + 1e-7 * np.eye(len(known))
        gains = profile * (adjoint @ np.linalg.solve(covariance, values))
        profile = np.abs(gains / np.abs(gains).max()) ** 2
        # A path may lie between two of the delays.
        profile += (np.roll(profile, 1) + np.roll(profile, -1)) / 2
    return np.exp(np.outer(wanted, turns)) @ gains


def _on_even_grid(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values at every whole step, from `_MARGIN` before the first of `steps`, 0, to as many after the last."""
    grid = np.arange(-_MARGIN, round(steps[-1]) + _MARGIN + 1)
    even, on_grid = np.full(len(grid), np.nan, complex), np.abs(steps - steps.round()) < _ON_GRID
    even[steps[on_grid].round().astype(int) + _MARGIN] = values[on_grid]
    while len(missing := np.flatnonzero(np.isnan(even))):
        stretch = missing[missing < missing[0] + _MARGIN]
        near = np.argsort(np.abs(steps - grid[stretch].mean()))[:_NEIGHBOURS]
        even[stretch] = _predict(steps[near], values[near], grid[stretch])
    return even


def interpolate(offsets_hz: np.ndarray, values: np.ndarray, wanted_hz: np.ndarray) -> np.ndarray:
    """`offsets_hz` ascend, and the direct path of `values` has a delay of 0."""
    gaps = np.diff(offsets_hz)
    # The limit keeps the work in proportion where a few frequencies lie far from the rest.
    spacing = np.ptp(offsets_hz) / min(np.round(gaps / np.median(gaps)).sum(), 8 * len(gaps))
    even = _on_even_grid((offsets_hz - offsets_hz[0]) / spacing, values)
    taper = np.sin(np.pi / 2 * (np.arange(_MARGIN) + 0.5) / _MARGIN) ** 2
    even[:_MARGIN] *= taper
    even[-_MARGIN:] *= taper[::-1]
    taps, early = np.fft.ifft(even), round(_EARLY * len(even))
    dense = np.fft.fft(
        np.concatenate([taps[:-early], np.zeros((_FINE - 1) * len(taps)), taps[-early:]])
    )
    return np.interp(
        wanted_hz, offsets_hz[0] + spacing * (np.arange(len(dense)) / _FINE - _MARGIN), dense
    )
