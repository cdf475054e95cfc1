"""A file's sampled channels, in frequency or in delay, and what is probably wrong with them."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cranpos.experiments.channels.channel_file import ChannelFile
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.scenario.schema import Signal

_FEWEST = 8  # Frequencies.
_MOST_MISSING = 0.1  # Of the band, or of one link's samples. Less than this is interpolated.
# A prediction error this many times the usual one, in power, is a break in the response.
_JUMP = 10
# Tones at the centre that a receiver's DC offset or filter may spoil. A prediction steps over them.
_NOTCH = 3
# Of the taps' rate. Beyond it, a sinc that was cut short no longer gives the channel.
_TRUE_SHARE = 0.9


def _share_at(offsets_hz: np.ndarray, response: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
    """The share of each link's power that arrives from about its range, `(targets, sites)`. NaN for a missing link."""
    weight = np.sin(np.pi * (offsets_hz - offsets_hz.min()) / np.ptp(offsets_hz)) ** 2
    shares = np.empty(ranges_m.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for n, (links, ranges) in enumerate(zip(response, ranges_m, strict=True)):
            links = np.where(np.isfinite(links), links, 0)
            turned = links * np.exp(2j * np.pi * np.outer(ranges, offsets_hz) / SPEED_OF_LIGHT)
            shares[n] = np.abs(turned @ weight) ** 2 / (np.abs(links) ** 2 @ weight) / weight.sum()
    return shares


def _require_true_delays(file: ChannelFile, offsets_hz: np.ndarray, response: np.ndarray) -> None:
    """Refuse a file whose links have their power at a delay that a known mistake gives, and not at their own."""
    period_m = SPEED_OF_LIGHT / np.median(np.diff(offsets_hz))
    direct = _share_at(offsets_hz, response, file.distance)
    mistakes = {
        0: "start at a delay of 0, sooner than light could. Its delays seem to be normalized, and no position can "
        "come from those. Make them absolute: in Sionna, pass normalize_delays=False",
        -1: "arrive before they were sent. A delay must turn the phase by exp(-2πi f delay): conjugate the response, "
        "or check the order of its frequencies",
    }
    for sign, why in mistakes.items():
        apart_m = np.abs(((1 - sign) * file.distance + period_m / 2) % period_m - period_m / 2)
        # Off the main lobe.
        telling = (apart_m > 1.5 * SPEED_OF_LIGHT / np.ptp(offsets_hz)) & np.isfinite(direct)
        wrong = _share_at(offsets_hz, response, sign * file.distance)[telling]
        # An echo can fall there by chance on some links, but not on most.
        if len(wrong) >= 4 and np.mean(wrong > np.maximum(4 * direct[telling], 0.05)) > 0.6:
            raise file.fail(f"most of its links {why}")


def _breaks_in_the_middle(offsets_hz: np.ndarray, response: np.ndarray) -> bool:
    """Whether linear prediction, which follows any sum of paths, fails where two swapped halves would meet."""
    order, gaps = min(8, len(offsets_hz) // 6), np.diff(offsets_hz)
    reach = order + _NOTCH  # From a window's first sample to the one that is predicted.
    is_even = sliding_window_view(np.abs(gaps / np.median(gaps) - 1) < 0.01, reach).all(axis=1)
    centre = np.searchsorted(offsets_hz, offsets_hz[[0, -1]].mean() - 0.25 * np.median(gaps))
    past = np.arange(reach, len(offsets_hz))[is_even] - (centre + _NOTCH // 2 + 1)
    links = response[np.isfinite(response).all(axis=2) & response.any(axis=2)]
    # Windows that touch the middle are left out of the fit, which would otherwise bend to them.
    across, clear = past == 0, (past < -_NOTCH) | (past >= reach)
    if not (len(links) and across.any() and clear.sum() > 2 * order):
        return False
    ratios = []
    for link in links[:: len(links) // 50 + 1]:
        windows = sliding_window_view(link / np.abs(link).max(), reach + 1)[is_even]
        weights = np.linalg.lstsq(windows[clear, :order], windows[clear, -1], rcond=1e-4)[0]
        errors = np.abs(windows[:, :order] @ weights - windows[:, -1]) ** 2
        # A step under -20 dB does no harm.
        ratios.append(errors[across].item() / (errors[clear].mean() + 1e-3))
    return bool(np.median(ratios) > _JUMP)


def _by_link(
    file: ChannelFile, name: str, count: int | str, misfit: Callable[[np.ndarray], float]
) -> np.ndarray:
    """`(targets, sites, count)`. Of Sionna's arrays, the first antennas at the first instant."""
    size = np.abs(file.arrays.get(name, 0))
    if (np.isfinite(size) & (size > np.float64(1e100))).any():
        raise file.fail(f"{name} has values over 1e100, which no channel has")
    if np.ndim(size) < 6:
        return file.array(name, *file.distance.shape, count)
    values = file.sionna(name, "times", "samples")[:, :, 0, :, 0, 0].astype(complex)
    if isinstance(count, int) and values.shape[-1] != count:
        raise file.fail(
            f"{name} has {values.shape[-1]} frequencies on its last axis, and offsets_hz has {count}"
        )
    return file.by_link(name, [values], misfit)[0]


def _offsets(file: ChannelFile, signal: Signal) -> np.ndarray:
    offsets = file.array("offsets_hz", "offsets", real=True)
    if (
        len(offsets) < _FEWEST
        or not (np.abs(offsets) < 1e15).all()
        or len(np.unique(offsets)) < len(offsets)
    ):
        raise file.fail(
            f"offsets_hz must hold at least {_FEWEST} finite frequencies, all different"
        )
    if offsets.min() < signal.bandwidth_hz / 2:
        return offsets
    # These are radio frequencies, as a network analyser gives them.
    stated = signal.center_frequency_hz or (
        file.number("carrier_hz") if "carrier_hz" in file.arrays else None
    )
    return offsets - (stated or (offsets.min() + offsets.max()) / 2)


def _spans(offsets_hz: np.ndarray, bandwidth_hz: float) -> bool:
    """An FFT's grid stops one step short of the band's upper edge."""
    gaps = np.diff(offsets_hz)
    low, high = 1.001 * np.maximum(np.median(gaps), np.minimum(gaps[[0, -1]], gaps[[1, -2]]))
    return bool(min(low - offsets_hz[0], high + offsets_hz[-1]) >= bandwidth_hz / 2)


def _measured(
    file: ChannelFile, offsets: np.ndarray, response: np.ndarray, bandwidth_hz: float
) -> np.ndarray:
    """Which of the ascending `offsets` to keep. A radio's null tones are NaN or 0 on every link."""
    finite, heard = np.isfinite(response).any(axis=(0, 1)), (np.abs(response) > 0).any(axis=(0, 1))
    if finite.sum() < _FEWEST:
        raise file.fail(f"response has fewer than {_FEWEST} frequencies that are not NaN")
    if not _spans(offsets[finite], bandwidth_hz):
        raise file.fail(
            f"its band is too narrow: it runs from {offsets[finite][0]:.4g} to {offsets[finite][-1]:.4g} Hz about the "
            f"centre, and the design's band from {-bandwidth_hz / 2:.4g} to {bandwidth_hz / 2:.4g}. Give offsets_hz in "
            "Hz from the centre frequency, or lower signal.bandwidth_hz"
        )
    if heard.sum() < _FEWEST:
        raise file.fail(f"no link has any signal at {_FEWEST} frequencies or more")
    keep, (first, last) = finite & heard, offsets[heard][[0, -1]]
    if not _spans(offsets[keep], bandwidth_hz):
        file.warn(
            f"response is 0 outside {first:.4g} to {last:.4g} Hz, so what the design sends there is lost. If those "
            "are guard tones, lower signal.bandwidth_hz"
        )
        keep |= finite & ((offsets < first) | (offsets > last))
    gaps = np.diff(np.clip(offsets[keep], -bandwidth_hz / 2, bandwidth_hz / 2))
    if (
        unknown := gaps[gaps > 4.5 * np.median(np.diff(offsets[keep]))].sum() / bandwidth_hz
    ) > _MOST_MISSING:
        file.warn(
            f"response has no samples in {unknown:.0%} of the band, where it can only be predicted. Check that it is "
            "in the order of offsets_hz"
        )
    return keep


def read_responses(file: ChannelFile, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Responses, `(targets, sites, offsets)`, NaN where a sample is missing, and their ascending offsets in Hz."""
    given = _offsets(file, signal)
    response = _by_link(
        file, "response", len(given), lambda way: -np.nansum(_share_at(given, way, file.distance))
    )
    offsets, response = (
        np.sort(given),
        np.where(np.isfinite(response), response, np.nan)[..., np.argsort(given)],
    )
    keep = _measured(file, offsets, response, signal.bandwidth_hz)
    offsets, response = offsets[keep], response[..., keep]
    missing = np.isnan(response).mean(axis=2)
    if (patchy := (missing > _MOST_MISSING) & (missing < 1)).any():
        file.warn(
            f"{patchy.sum()} of its links are NaN at over {_MOST_MISSING:.0%} of the offsets, and are left out"
        )
        response[patchy] = np.nan
    _require_true_delays(file, offsets, response)
    if _breaks_in_the_middle(offsets, response):
        file.warn(
            "response jumps in the middle of the band, so its halves seem to be swapped and the errors will be far too "
            "large. If it is in an FFT's order and offsets_hz is not, or the reverse, apply fftshift to that one"
        )
    return response, offsets


def read_taps(file: ChannelFile, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """A sampled impulse response as paths: gains, and ranges in m, each `(targets, sites, taps)`."""
    rate_hz, first = file.number("sample_rate_hz"), file.number("l_min")
    if rate_hz < signal.bandwidth_hz * (1 - 1e-6):
        raise file.fail(
            f"its band is too narrow: sample_rate_hz is {rate_hz:g}, and signal.bandwidth_hz {signal.bandwidth_hz:g}"
        )
    if rate_hz * _TRUE_SHARE < signal.bandwidth_hz:
        file.warn(
            "taps that are sampled at about the design's bandwidth distort the band's edges, on which a position "
            "depends most. Sample them at least 1.2 times as fast, or give paths or a frequency response"
        )

    def transformed(taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cycles = np.fft.fftshift(np.fft.fftfreq(max(2 * taps.shape[2], _FEWEST)))
        response = np.fft.fftshift(
            np.fft.fft(np.where(np.isfinite(taps), taps, 0), len(cycles)), axes=2
        )
        return cycles * rate_hz, response * np.exp(-2j * np.pi * cycles * first)

    taps = _by_link(
        file, "taps", "taps", lambda way: -np.nansum(_share_at(*transformed(way), file.distance))
    )
    _require_true_delays(file, *transformed(taps))
    ranges_m = (first + np.arange(taps.shape[2])) / rate_hz * SPEED_OF_LIGHT
    if beyond := np.sum(file.distance > ranges_m[-1]):
        file.warn(
            f"its last tap is at {ranges_m[-1]:.4g} m, and {beyond} of its links are longer. Keep more taps"
        )
    return np.where(np.isfinite(taps), taps, 0), np.broadcast_to(ranges_m, taps.shape)
