"""Interpolate a frequency response between its samples, which may lie on any grid.

Fourier interpolation suits a sum of delayed paths, but it takes the samples to be evenly spaced
and periodic. Applied directly, it would ring at the two ends of the band, which is just where a
design spends its bits. So these steps are taken:

1. Choose an even grid, with a margin beyond each end of the band.
2. Predict the samples that the grid lacks from their neighbours, by a Wiener filter.
3. Taper the margins to zero, which makes the samples periodic.
4. Oversample by padding the impulse response with zeros, and interpolate linearly.
"""

import numpy as np

# Samples that are Δf apart tell delays apart within a window of 1 / Δf. This fraction of the
# window is taken to lie before the direct path.
_PRECURSOR_FRACTION = 0.1
# The grid has this many samples beyond each end. Their taper blurs a delay by about 1 / (24 Δf),
# which is well within the precursor.
_MARGIN_SAMPLES = 24
# A frequency that is within this fraction of a step of a grid point counts as that point.
_GRID_TOLERANCE = 1e-3
# The grid has at most this many steps for each sample. That keeps the work in proportion where a
# few frequencies lie far from the rest.
_MAX_STEPS_PER_SAMPLE = 8
# With this many points per sample, linear interpolation is within 0.4% even for the latest path.
_OVERSAMPLING = 32

# Missing samples are predicted in stretches of at most this many steps, so that the known samples
# that are used stay near to the predicted ones.
_STRETCH_STEPS = 24
# A stretch is predicted from this many known samples. The work grows as the cube of their number.
_NEIGHBOURS = 48
# Each pass sharpens the estimate of the power delay profile. More of them gain little.
_PROFILE_PASSES = 5
# A delay that is an alias of an earlier one starts with this weight in the profile.
_ALIAS_WEIGHT = 1e-3
# This is added to the covariance's diagonal. It is the rounding error of single precision.
_DIAGONAL_LOADING = 1e-7


def _initial_delay_profile(delays: np.ndarray, known_steps: np.ndarray) -> np.ndarray:
    """Return a flat profile over the window of delays that the known samples can tell apart.

    Where the samples are sparser than the grid, several delays fit them alike. The earliest one is
    then preferred.
    """
    delays_in_window = delays * np.median(np.diff(np.sort(known_steps)))
    from_window_centre = np.abs(delays_in_window + _PRECURSOR_FRACTION - 0.5)
    # The limit is just over a half, so that both ends of the window are inside.
    return np.where(from_window_centre < 0.51, 1.0, _ALIAS_WEIGHT)


def _wiener_predict(
    known_steps: np.ndarray, values: np.ndarray, wanted_steps: np.ndarray
) -> np.ndarray:
    """Return the Wiener estimate of the response at `wanted_steps`, from its known `values`.

    The response is modelled as A g, where g holds the complex gains of paths on a grid of delays,
    and A[k, d] = exp(-2 pi i frequency[k] delay[d]) is the steering matrix. With the power delay
    profile on the diagonal of P, the estimate is g = P A^H (A P A^H + loading)^-1 values. The
    profile is unknown, so each pass takes it from the |g|^2 of the pass before.

    Frequencies are in steps of the even grid, and delays in units of one over that step.
    """
    # There are about three delays per resolution cell. The precursor is a tenth of the window,
    # so a count that is a multiple of ten puts one delay at exactly 0.
    span_steps = np.ptp(np.append(known_steps, wanted_steps))
    delay_count = 10 * int(0.3 * span_steps + 1)
    delays = np.arange(delay_count) / delay_count - _PRECURSOR_FRACTION
    phase_slopes = -2j * np.pi * delays
    steering = np.exp(np.outer(known_steps, phase_slopes))  # (known samples, delays)
    steering_adjoint = steering.conj().T

    gains = np.zeros(delay_count, complex)
    if values.any():
        profile = _initial_delay_profile(delays, known_steps)
        loading = _DIAGONAL_LOADING * np.eye(len(known_steps))
        for _ in range(_PROFILE_PASSES):
            profile /= profile.sum()
            covariance = (steering * profile) @ steering_adjoint + loading
            gains = profile * (steering_adjoint @ np.linalg.solve(covariance, values))
            profile = np.abs(gains / np.abs(gains).max()) ** 2
            # A path may lie between two of the delays, so its neighbours get some of its power.
            profile += (np.roll(profile, 1) + np.roll(profile, -1)) / 2
    return np.exp(np.outer(wanted_steps, phase_slopes)) @ gains


def _fill_even_grid(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the response at every whole step, with both margins. `steps` ascend from 0."""
    grid = np.arange(-_MARGIN_SAMPLES, round(steps[-1]) + _MARGIN_SAMPLES + 1)
    is_on_grid = np.abs(steps - steps.round()) < _GRID_TOLERANCE
    known_indices = steps[is_on_grid].round().astype(int) + _MARGIN_SAMPLES
    filled = np.zeros(len(grid), complex)
    filled[known_indices] = values[is_on_grid]

    missing = np.setdiff1d(np.arange(len(grid)), known_indices)
    while len(missing):
        stretch = missing[missing < missing[0] + _STRETCH_STEPS]
        nearest = np.argsort(np.abs(steps - grid[stretch].mean()))[:_NEIGHBOURS]
        filled[stretch] = _wiener_predict(steps[nearest], values[nearest], grid[stretch])
        missing = missing[len(stretch) :]
    return filled


def _grid_spacing_hz(offsets_hz: np.ndarray) -> float:
    """Return a spacing that is near the median gap, and divides the band into whole steps."""
    gaps_hz = np.diff(offsets_hz)
    step_count = np.round(gaps_hz / np.median(gaps_hz)).sum()
    return np.ptp(offsets_hz) / min(step_count, _MAX_STEPS_PER_SAMPLE * len(gaps_hz))


def _oversample(periodic: np.ndarray) -> np.ndarray:
    """Return `_OVERSAMPLING` points for each sample of a periodic response."""
    taps = np.fft.ifft(periodic)
    # The last taps are the negative delays, so the zeros go in before them.
    precursor_taps = round(_PRECURSOR_FRACTION * len(taps))
    zeros = np.zeros((_OVERSAMPLING - 1) * len(taps))
    return np.fft.fft(np.concatenate([taps[:-precursor_taps], zeros, taps[-precursor_taps:]]))


def interpolate_response(
    offsets_hz: np.ndarray, values: np.ndarray, wanted_hz: np.ndarray
) -> np.ndarray:
    """Return the complex response at `wanted_hz`, from its `values` at the ascending `offsets_hz`.

    The delay of the direct path must have been removed from `values`.
    """
    spacing_hz = _grid_spacing_hz(offsets_hz)
    on_grid = _fill_even_grid((offsets_hz - offsets_hz[0]) / spacing_hz, values)

    taper = np.sin(np.pi / 2 * (np.arange(_MARGIN_SAMPLES) + 0.5) / _MARGIN_SAMPLES) ** 2
    on_grid[:_MARGIN_SAMPLES] *= taper
    on_grid[-_MARGIN_SAMPLES:] *= taper[::-1]

    dense = _oversample(on_grid)
    dense_steps = np.arange(len(dense)) / _OVERSAMPLING - _MARGIN_SAMPLES
    return np.interp(wanted_hz, offsets_hz[0] + spacing_hz * dense_steps, dense)
