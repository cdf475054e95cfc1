"""Read channels that a file gives as samples of their frequency response or impulse response.

Most of this module looks for common mistakes, any of which would silently spoil the results:
delays that were normalized, the opposite sign convention, a band that is too narrow, and a response
in an FFT's order beside frequencies that are not. Its thresholds are empirical. Each trades a
missed mistake against a false alarm on a channel with strong multipath.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.scenario.schema import Signal

# A response needs at least this many frequencies.
_MIN_FREQUENCIES = 8
# A larger frequency is taken for damage to the file.
_MAX_FREQUENCY_HZ = 1e15
# A larger magnitude is taken for damage too. The limit is a float64, since a plain float would
# overflow when NumPy compares it with an array of float32.
_MAX_GAIN = np.float64(1e100)
# An array with this many axes is in Sionna's layout.
_SIONNA_NDIM = 6
# If more than this fraction of the band has no samples, there is a warning.
_MAX_MISSING_BAND_FRACTION = 0.1
# A link is left out if more than this fraction of its samples are missing.
_MAX_MISSING_LINK_FRACTION = 0.1
# A gap of more than this many median steps counts as a missing part of the band.
_MAX_GAP_STEPS = 4.5
# Beyond this fraction of the taps' sample rate, a truncated sinc no longer gives the channel.
_USABLE_TAP_BANDWIDTH = 0.9

# These are for `_peaks_at_wrong_range`.
# The main lobe of the correlation reaches this many resolution cells from its peak.
_MAIN_LOBE_CELLS = 1.5
# A link looks wrong only if the wrong range has this many times the power of the right one.
_WRONG_POWER_RATIO = 4
# The wrong range must also have this fraction of all the link's power.
_WRONG_POWER_FRACTION = 0.05
# An echo can fall at the wrong range by chance on some links, but not on this fraction of them.
_WRONG_LINK_FRACTION = 0.6
# With fewer links than this, nothing is concluded.
_MIN_LINKS_TO_JUDGE = 4

# These are for `_has_jump_at_centre`.
# A sample is predicted from at most this many earlier ones.
_MAX_PREDICTOR_ORDER = 8
# A receiver's DC offset or filter may spoil this many tones at the centre, so the predictor skips
# as many tones between its inputs and its output.
_NOTCH_TONES = 3
# A step that is within this fraction of the median one is even enough for the predictor.
_EVEN_STEP_TOLERANCE = 0.01
# About this many links are tested, which bounds the work.
_LINKS_TO_TEST = 50
# A prediction error of this many times the mean one, in power, is a jump in the response.
_JUMP_RATIO = 10
# This is added to the mean error, so that a harmless step of under -20 dB is never a jump.
_ERROR_FLOOR = 1e-3


def _power_fraction_at(
    offsets_hz: np.ndarray, response: np.ndarray, ranges_m: np.ndarray
) -> np.ndarray:
    """Return the fraction of each link's power that arrives from about its range in `ranges_m`.

    It is a normalized correlation with a single path, under a Hann window. `response` is
    `(targets, sites, offsets)`. The result is `(targets, sites)`, and NaN on a link with no signal.
    """
    window = np.sin(np.pi * (offsets_hz - offsets_hz.min()) / np.ptp(offsets_hz)) ** 2
    fractions = np.empty(ranges_m.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        # One target at a time keeps the temporary arrays small.
        for target, links in enumerate(response):
            links = np.where(np.isfinite(links), links, 0)
            phases = 2j * np.pi * np.outer(ranges_m[target], offsets_hz) / SPEED_OF_LIGHT
            undelayed = links * np.exp(phases)
            power_at_range = np.abs(undelayed @ window) ** 2
            total_power = np.abs(links) ** 2 @ window
            fractions[target] = power_at_range / total_power / window.sum()
    return fractions


def _direct_path_misfit(file: ChannelFile, offsets_hz: np.ndarray, response: np.ndarray) -> float:
    """Return a score that falls as more of the power arrives from the links' true distances."""
    return -np.nansum(_power_fraction_at(offsets_hz, response, file.distances_m))


def _peaks_at_wrong_range(
    file: ChannelFile,
    offsets_hz: np.ndarray,
    response: np.ndarray,
    direct_fraction: np.ndarray,
    wrong_ranges_m: np.ndarray,
) -> bool:
    """Return whether most links have far more power at `wrong_ranges_m` than at their distance."""
    # Samples give a range only modulo `ambiguity_m`. A link can be judged only if its right and its
    # wrong range, so wrapped, are further apart than the main lobe.
    ambiguity_m = SPEED_OF_LIGHT / np.median(np.diff(offsets_hz))
    difference_m = file.distances_m - wrong_ranges_m
    separation_m = np.abs((difference_m + ambiguity_m / 2) % ambiguity_m - ambiguity_m / 2)
    main_lobe_m = _MAIN_LOBE_CELLS * SPEED_OF_LIGHT / np.ptp(offsets_hz)
    can_judge = (separation_m > main_lobe_m) & np.isfinite(direct_fraction)
    if can_judge.sum() < _MIN_LINKS_TO_JUDGE:
        return False

    wrong_fraction = _power_fraction_at(offsets_hz, response, wrong_ranges_m)[can_judge]
    threshold = np.maximum(_WRONG_POWER_RATIO * direct_fraction[can_judge], _WRONG_POWER_FRACTION)
    return bool(np.mean(wrong_fraction > threshold) > _WRONG_LINK_FRACTION)


def _require_absolute_delays(
    file: ChannelFile, offsets_hz: np.ndarray, response: np.ndarray
) -> None:
    """Refuse a file whose links have their power at a delay that a known mistake would give."""
    direct_fraction = _power_fraction_at(offsets_hz, response, file.distances_m)
    zero_ranges_m = np.zeros_like(file.distances_m)
    if _peaks_at_wrong_range(file, offsets_hz, response, direct_fraction, zero_ranges_m):
        raise file.error(
            "most of its links start at a delay of 0, sooner than light could. Its delays seem to "
            "be normalized, and no position can come from those. Make them absolute: in Sionna, "
            "pass normalize_delays=False"
        )
    if _peaks_at_wrong_range(file, offsets_hz, response, direct_fraction, -file.distances_m):
        raise file.error(
            "most of its links arrive before they were sent. A delay must turn the phase by "
            "exp(-2πi f delay): conjugate the response, or check the order of its frequencies"
        )


def _has_jump_at_centre(offsets_hz: np.ndarray, response: np.ndarray) -> bool:
    """Return whether the responses jump in the middle of the band, where swapped halves would meet.

    A linear predictor can follow any sum of a few paths. So one is fitted to each link away from
    the centre, and its error across the centre is compared with its error elsewhere.
    """
    # A window has `order` inputs, then the tones that are skipped, and then the output to predict.
    # A short response gets a lower order, to leave enough windows for the fit.
    order = min(_MAX_PREDICTOR_ORDER, len(offsets_hz) // 6)
    window_steps = order + _NOTCH_TONES
    gaps_hz = np.diff(offsets_hz)
    is_even_step = np.abs(gaps_hz / np.median(gaps_hz) - 1) < _EVEN_STEP_TOLERANCE
    is_even_window = sliding_window_view(is_even_step, window_steps).all(axis=1)

    # The quarter step makes this the middle sample, or the upper of two, in spite of rounding.
    middle_hz = offsets_hz[[0, -1]].mean()
    centre = np.searchsorted(offsets_hz, middle_hz - 0.25 * np.median(gaps_hz))
    first_after_notch = centre + _NOTCH_TONES // 2 + 1
    output_indices = np.arange(window_steps, len(offsets_hz))[is_even_window]
    outputs_past_notch = output_indices - first_after_notch
    # One window has its inputs below the notch, and its output just above.
    is_across = outputs_past_notch == 0
    # Windows that touch the centre are left out of the fit, which would otherwise bend to them.
    is_fitted = (outputs_past_notch < -_NOTCH_TONES) | (outputs_past_notch >= window_steps)

    complete_links = response[np.isfinite(response).all(axis=2) & response.any(axis=2)]
    if len(complete_links) == 0 or not is_across.any() or is_fitted.sum() <= 2 * order:
        return False

    error_ratios = []
    stride = len(complete_links) // _LINKS_TO_TEST + 1
    for link in complete_links[::stride]:
        windows = sliding_window_view(link / np.abs(link).max(), window_steps + 1)[is_even_window]
        inputs = windows[:, :order]
        outputs = windows[:, -1]
        coefficients, *_ = np.linalg.lstsq(inputs[is_fitted], outputs[is_fitted], rcond=1e-4)
        errors = np.abs(inputs @ coefficients - outputs) ** 2
        error_ratios.append(errors[is_across].item() / (errors[is_fitted].mean() + _ERROR_FLOOR))
    return bool(np.median(error_ratios) > _JUMP_RATIO)


def _read_samples(
    file: ChannelFile, name: str, length: int | str, misfit: Callable[[np.ndarray], float]
) -> np.ndarray:
    """Return the array of this name as `(targets, sites, length)`, where a string is any length.

    An array in Sionna's layout is reduced to its first antennas and its first instant. `misfit` is
    as for `ChannelFile.by_target_and_site`.
    """
    # A missing array passes these two tests, and `complex_array` then reports it.
    magnitudes = np.abs(file.arrays.get(name, 0))
    if (np.isfinite(magnitudes) & (magnitudes > _MAX_GAIN)).any():
        raise file.error(f"{name} has values over 1e100, which no channel has")
    if np.ndim(magnitudes) < _SIONNA_NDIM:
        return file.complex_array(name, (*file.distances_m.shape, length))

    values = file.sionna_array(name, last_axes=("times", "samples"))
    values = values[:, :, 0, :, 0, 0].astype(complex)
    if isinstance(length, int) and values.shape[-1] != length:
        raise file.error(
            f"{name} has {values.shape[-1]} frequencies on its last axis, "
            f"and offsets_hz has {length}"
        )
    (values,) = file.by_target_and_site(name, [values], misfit)
    return values


def _read_offsets_hz(file: ChannelFile, signal: Signal) -> np.ndarray:
    """Return the frequencies of the samples, from the centre of the band, in the file's order."""
    frequencies_hz = file.real_array("offsets_hz", ("offsets",))
    are_finite = (np.abs(frequencies_hz) < _MAX_FREQUENCY_HZ).all()
    are_distinct = len(np.unique(frequencies_hz)) == len(frequencies_hz)
    if len(frequencies_hz) < _MIN_FREQUENCIES or not are_finite or not are_distinct:
        raise file.error(
            f"offsets_hz must hold at least {_MIN_FREQUENCIES} finite frequencies, all different"
        )
    if frequencies_hz.min() < signal.bandwidth_hz / 2:
        return frequencies_hz

    # All of them lie above the band, so they are radio frequencies, such as a network analyser's.
    centre_hz = signal.center_frequency_hz
    if not centre_hz and "carrier_hz" in file.arrays:
        centre_hz = file.number("carrier_hz")
    if not centre_hz:
        centre_hz = (frequencies_hz.min() + frequencies_hz.max()) / 2
    return frequencies_hz - centre_hz


def _covers_band(offsets_hz: np.ndarray, bandwidth_hz: float) -> bool:
    """Return whether ascending offsets come within one step of both edges of the band.

    One step is allowed because an FFT's grid stops that far short of the upper edge.
    """
    gaps_hz = np.diff(offsets_hz)
    median_gap_hz = np.median(gaps_hz)
    rounding_margin = 1.001
    low_step_hz = rounding_margin * max(median_gap_hz, gaps_hz[:2].min())
    high_step_hz = rounding_margin * max(median_gap_hz, gaps_hz[-2:].min())
    reaches_low_edge = offsets_hz[0] - low_step_hz <= -bandwidth_hz / 2
    reaches_high_edge = offsets_hz[-1] + high_step_hz >= bandwidth_hz / 2
    return bool(reaches_low_edge and reaches_high_edge)


def _usable_offsets(
    file: ChannelFile, offsets_hz: np.ndarray, response: np.ndarray, bandwidth_hz: float
) -> np.ndarray:
    """Return a mask of the ascending offsets to keep.

    A radio's null tones are NaN or 0 on every link. They are dropped, and so interpolated. An
    InputError is raised if too few samples are left, or if those that are not NaN do not cover the
    band. Zeros at the band's edges only get a warning.
    """
    is_finite = np.isfinite(response).any(axis=(0, 1))
    if is_finite.sum() < _MIN_FREQUENCIES:
        raise file.error(f"response has fewer than {_MIN_FREQUENCIES} frequencies that are not NaN")
    finite_hz = offsets_hz[is_finite]
    if not _covers_band(finite_hz, bandwidth_hz):
        raise file.error(
            f"its band is too narrow: it runs from {finite_hz[0]:.4g} to {finite_hz[-1]:.4g} Hz "
            f"about the centre, and the design's band from {-bandwidth_hz / 2:.4g} to "
            f"{bandwidth_hz / 2:.4g}. Give offsets_hz in Hz from the centre frequency, or lower "
            "signal.bandwidth_hz"
        )

    has_signal = (np.abs(response) > 0).any(axis=(0, 1))
    if has_signal.sum() < _MIN_FREQUENCIES:
        raise file.error(f"no link has any signal at {_MIN_FREQUENCIES} frequencies or more")
    keep = is_finite & has_signal
    if not _covers_band(offsets_hz[keep], bandwidth_hz):
        lowest_hz = offsets_hz[has_signal][0]
        highest_hz = offsets_hz[has_signal][-1]
        file.warn(
            f"response is 0 outside {lowest_hz:.4g} to {highest_hz:.4g} Hz, so what the design "
            "sends there is lost. If those are guard tones, lower signal.bandwidth_hz"
        )
        # Zeros at the edges cannot be interpolated, so they are kept as they are.
        keep |= is_finite & ((offsets_hz < lowest_hz) | (offsets_hz > highest_hz))
    return keep


def _warn_of_gaps(file: ChannelFile, offsets_hz: np.ndarray, bandwidth_hz: float) -> None:
    gaps_in_band_hz = np.diff(np.clip(offsets_hz, -bandwidth_hz / 2, bandwidth_hz / 2))
    is_wide = gaps_in_band_hz > _MAX_GAP_STEPS * np.median(np.diff(offsets_hz))
    missing_fraction = gaps_in_band_hz[is_wide].sum() / bandwidth_hz
    if missing_fraction > _MAX_MISSING_BAND_FRACTION:
        file.warn(
            f"response has no samples in {missing_fraction:.0%} of the band, where it can only be "
            "predicted. Check that it is in the order of offsets_hz"
        )


def _drop_patchy_links(file: ChannelFile, response: np.ndarray) -> None:
    """Warn of the links that lack too many samples, and set all their samples to NaN in place."""
    missing_fraction = np.isnan(response).mean(axis=2)
    is_patchy = (missing_fraction > _MAX_MISSING_LINK_FRACTION) & (missing_fraction < 1)
    if is_patchy.any():
        file.warn(
            f"{is_patchy.sum()} of its links are NaN at over {_MAX_MISSING_LINK_FRACTION:.0%} of "
            "the offsets, and are left out"
        )
        response[is_patchy] = np.nan


def read_frequency_responses(file: ChannelFile, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses, `(targets, sites, offsets)`, and their ascending offsets in Hz.

    A missing sample is NaN. A mistake that makes the responses unusable raises an InputError, and
    one that is only suspected gets a warning.
    """
    stored_offsets_hz = _read_offsets_hz(file, signal)
    response = _read_samples(
        file,
        "response",
        length=len(stored_offsets_hz),
        misfit=lambda candidate: _direct_path_misfit(file, stored_offsets_hz, candidate),
    )
    ascending = np.argsort(stored_offsets_hz)
    offsets_hz = stored_offsets_hz[ascending]
    response = np.where(np.isfinite(response), response, np.nan)[..., ascending]

    keep = _usable_offsets(file, offsets_hz, response, signal.bandwidth_hz)
    offsets_hz = offsets_hz[keep]
    response = response[..., keep]
    _warn_of_gaps(file, offsets_hz, signal.bandwidth_hz)
    _drop_patchy_links(file, response)
    _require_absolute_delays(file, offsets_hz, response)
    if _has_jump_at_centre(offsets_hz, response):
        file.warn(
            "response jumps in the middle of the band, so its halves seem to be swapped and the "
            "errors will be far too large. If it is in an FFT's order and offsets_hz is not, or "
            "the reverse, apply fftshift to that one"
        )
    return response, offsets_hz


def _transform_taps(
    taps: np.ndarray, rate_hz: float, first_tap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending offsets in Hz, and the frequency response of the taps at them."""
    # Padding to twice the length puts the aliases of the taps' delays well beyond the last tap.
    fft_size = max(2 * taps.shape[2], _MIN_FREQUENCIES)
    cycles_per_tap = np.fft.fftshift(np.fft.fftfreq(fft_size))
    finite_taps = np.where(np.isfinite(taps), taps, 0)
    response = np.fft.fftshift(np.fft.fft(finite_taps, fft_size), axes=2)
    return cycles_per_tap * rate_hz, response * np.exp(-2j * np.pi * cycles_per_tap * first_tap)


def read_taps(file: ChannelFile, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Return a sampled impulse response as paths, one for each tap.

    The results are the complex gains and the lengths in m, each `(targets, sites, taps)`.
    """
    rate_hz = file.number("sample_rate_hz")
    first_tap = file.number("l_min")  # The delay of the first tap, in samples.
    rounding_margin = 1 - 1e-6
    if rate_hz < signal.bandwidth_hz * rounding_margin:
        raise file.error(
            f"its band is too narrow: sample_rate_hz is {rate_hz:g}, "
            f"and signal.bandwidth_hz {signal.bandwidth_hz:g}"
        )
    if rate_hz * _USABLE_TAP_BANDWIDTH < signal.bandwidth_hz:
        file.warn(
            "taps that are sampled at about the design's bandwidth distort the band's edges, on "
            "which a position depends most. Sample them at least 1.2 times as fast, or give paths "
            "or a frequency response"
        )

    def misfit(candidate: np.ndarray) -> float:
        return _direct_path_misfit(file, *_transform_taps(candidate, rate_hz, first_tap))

    taps = _read_samples(file, "taps", length="taps", misfit=misfit)
    _require_absolute_delays(file, *_transform_taps(taps, rate_hz, first_tap))

    ranges_m = (first_tap + np.arange(taps.shape[2])) / rate_hz * SPEED_OF_LIGHT
    links_too_long = np.sum(file.distances_m > ranges_m[-1])
    if links_too_long:
        file.warn(
            f"its last tap is at {ranges_m[-1]:.4g} m, and {links_too_long} of its links are "
            "longer. Keep more taps"
        )
    return np.where(np.isfinite(taps), taps, 0), np.broadcast_to(ranges_m, taps.shape)
