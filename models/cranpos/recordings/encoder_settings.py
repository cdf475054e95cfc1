"""Derive from a design how each site encodes: its tones, its frame size and its codec.

An encoded file does not state these settings, since a thin link has no bytes to spare. The site
that encodes and the centre that decodes each recompute them from the design. The file carries only
a 4-byte digest of them, and a file whose digest differs is refused.

**The smallest numerical change here can make every saved file unreadable.** One tone more or less
changes the digest, and one byte more or less changes where each frame lies. So the constants, the
rounding, the order of floating-point operations and the text that is hashed are all part of the
file format. The same holds for what they are computed from: `dsp.framing`, the tone counts of
`physics.band`, `design.encoder_configs`, and the links' peak gain and SNR. A deliberate change
needs a new format version in `dsp.codec.file_format`, with the present one still readable. The
tests open saved files to guard this.
"""

import hashlib
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design, spectra_digest
from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.file_format import END_MARK_BYTES, FrameFormat, Header
from cranpos.dsp.codec.recorded_codec import RecordedCodec
from cranpos.dsp.framing import scenario_framing, tuning_errors_hz
from cranpos.errors import InputError
from cranpos.physics.band import MIN_FRAME_BYTES, Band
from cranpos.scenario.quantities import site_names, site_positions
from cranpos.scenario.schema import Scenario

# Tones are sent in runs of neighbours. Two sites' runs of this length still overlap if the sites
# differ in frequency by several tones.
_MIN_RUN_TONES = 16
# A typical site sends about this many runs, which keeps the sidelobes of the correlation low.
_TARGET_RUN_COUNT = 16

# Each frame spends about this much on things other than tones.
_FRAME_OVERHEAD_BYTES = 12
# Each file spends about this much on its header and its end mark.
_FILE_OVERHEAD_BYTES = 28
# An entropy-coded uniform quantizer has this much more noise than an ideal one of the same rate.
_UNIFORM_QUANTIZER_LOSS_DB = 1.5
# One more bit for a complex value lowers its quantization noise by this much.
_DB_PER_BIT = 3

# The fraction of tones that is sent is rounded to a multiple of 1 / _TONE_FRACTION_STEPS, so that
# both ends agree even if their floating-point results differ a little.
_TONE_FRACTION_STEPS = 32
# However large the overheads are, at least this fraction of the design's tones is sent.
_MIN_TONE_FRACTION = 0.5

# A recording that lacks up to this fraction of its last frame still sends it, and must pay for it.
_MAX_FRAME_SHORTFALL = 0.2
# The finest quantizer needs less than this, so a larger frame would hold only padding.
_MAX_BYTES_PER_TONE = 4
# A frame of that largest size has this much more, for the overheads of the file and the codec.
_SPARE_BYTES = 24

_DIGEST_BYTES = 4

# This factor keeps a whole number of bytes from being rounded down to the one below it.
BYTE_ROUNDING_MARGIN = 1 + 1e-12


class SiteSettings(NamedTuple):
    """One site's settings are the layout of its file, and the codec of its frames."""

    format: FrameFormat
    codec: RecordedCodec

    def with_stamps(self, is_stamped: bool) -> "SiteSettings":
        """Return the settings for a recording that has time stamps, or for one that has none."""
        return self._replace(format=replace(self.format, has_clock=is_stamped))


class EncoderSettings:
    """These are the encoder settings of every site of a design.

    The constructor raises InputError for a design that cannot encode recordings.

    Attributes
    ----------
    design
        The design, which must be for an unknown waveform.
    names
        The names of all its sites.
    framing
        The grid of frames and tones.
    senders
        The tones and the quantizer of each site that has capacity, by the site's index.
    digest
        Four bytes that identify these settings in a file's header.
    """

    def __init__(self, design: Design) -> None:
        scenario = design.scenario
        _require_encodable(scenario)
        self.design = design
        self.names = site_names(scenario)
        self.framing = scenario_framing(scenario)

        band = Band(self.framing.tone_count, scenario.signal.bandwidth_hz, scenario.grid.bins)
        allocation = design.allocation._replace(share=design.share * self._affordable_fraction())
        tone_counts = [
            band.kept_counts(share, nested=True).sum()
            for share in allocation.share[design.problem.active]
        ]
        run_tones = max(_MIN_RUN_TONES, int(np.median(tone_counts)) // _TARGET_RUN_COUNT)
        band = replace(band, run_length=run_tones)
        self.senders = {
            sender.site_index: sender for sender in encoder_configs(design, band, allocation)
        }
        self.digest = self._compute_digest()

    def bytes_per_s(self, site: int) -> float:
        """Return the capacity of a site's link, in bytes a second."""
        return float(self.design.problem.capacity[site]) * self.framing.bandwidth_hz / 8

    def for_site(self, site: int) -> SiteSettings:
        """Return one site's settings, for a recording that has time stamps.

        InputError is raised if the site has too little capacity to send a frame.
        """
        name = self.names[site]
        if site not in self.senders:
            raise InputError(
                f"site {name!r} has no capacity in this design, so it sends nothing. "
                "Give it some, and solve again."
            )
        frame_bytes = self._frame_bytes(site)
        file_format = FrameFormat(
            digest=self.digest,
            site=site,
            has_clock=True,
            frames_per_week=self.framing.frames_per_week,
            frame_bytes=frame_bytes,
        )
        if file_format.payload_bytes < MIN_FRAME_BYTES:
            needed_bytes = frame_bytes - file_format.payload_bytes + MIN_FRAME_BYTES
            raise InputError(
                f"the capacity of site {name!r} is too small to encode: a frame of "
                f"{float(self.framing.period_s):.3g} s has {max(frame_bytes, 0)} bytes, and needs "
                f"{needed_bytes}. Raise its capacity, signal.duration_s or recordings.frame_s, "
                "and solve again."
            )
        sender = self.senders[site]
        # The codec's capacity counts only the payload, and is per tone of the band, sent or not.
        payload_bits_per_tone = 8 * file_format.payload_bytes / sender.band.samples
        codec = RecordedCodec(sender._replace(capacity=payload_bits_per_tone))
        return SiteSettings(format=file_format, codec=codec)

    def _affordable_fraction(self) -> float:
        """Return the fraction of the design's tones that the median site can really send.

        Headers and a real quantizer take bits that the design does not count. They are paid for
        with fewer tones, which loses less information than coarser quantization would.
        """
        scenario = self.design.scenario
        period_s = float(self.framing.period_s)
        is_sending = self.design.rates > 0
        rates = self.design.rates[is_sending]  # (sending sites,), bit/s/Hz
        mean_shares = self.design.share[is_sending].mean(axis=1)

        ideal_frame_bytes = rates * self.framing.bandwidth_hz * period_s / 8
        share_of_file = min(period_s / scenario.signal.duration_s, 1)
        overhead_bytes = _FRAME_OVERHEAD_BYTES + _FILE_OVERHEAD_BYTES * share_of_file
        available_rates = (1 - overhead_bytes / ideal_frame_bytes) * rates

        uncounted_loss_db = _UNIFORM_QUANTIZER_LOSS_DB - scenario.fronthaul.quantizer_loss_db
        extra_bits_per_tone = max(uncounted_loss_db, 0) / _DB_PER_BIT
        needed_rates = rates + extra_bits_per_tone * mean_shares

        fraction = float(np.median(available_rates / needed_rates))
        rounded = round(fraction * _TONE_FRACTION_STEPS) / _TONE_FRACTION_STEPS
        return max(rounded, _MIN_TONE_FRACTION)

    def _frame_bytes(self, site: int) -> int:
        """Return the largest frame that keeps a recording of the design's duration in capacity."""
        period_s = float(self.framing.period_s)
        periods = max(self.design.scenario.signal.duration_s / period_s, 1)
        frames_sent = int(periods + _MAX_FRAME_SHORTFALL)
        # If the last frame is short of samples, each frame has less than a period to pay for it.
        paid_s = period_s * min(periods / frames_sent, 1)

        header = Header(digest=self.digest, site=site, name=self.names[site], clock="none")
        file_overhead_bytes = len(header.to_bytes()) + END_MARK_BYTES
        overhead_per_frame = file_overhead_bytes / periods * paid_s / period_s
        affordable_bytes = self.bytes_per_s(site) * paid_s - overhead_per_frame

        tone_count = int(self.senders[site].kept_counts.sum())
        useful_bytes = _MAX_BYTES_PER_TONE * tone_count + _SPARE_BYTES
        return min(int(affordable_bytes * BYTE_ROUNDING_MARGIN), useful_bytes)

    def _compute_digest(self) -> bytes:
        """Return a hash of everything that the encoded bytes depend on."""
        design = self.design
        texts = [
            spectra_digest(design.share, design.quantization_noise_dbm_hz),
            str(self.framing.period_s),
            *self.names,
        ]
        for sender in self.senders.values():
            texts.append(f"{sender.band.run_length} {sender.kept_counts.tolist()}")

        signal = design.scenario.signal
        centre_hz = signal.center_frequency_hz if signal.center_frequency_hz else 0
        arrays = (
            (signal.bandwidth_hz, signal.duration_s, centre_hz),
            design.problem.capacity,
            tuning_errors_hz(design.scenario),
            site_positions(design.scenario),
            _rounded_levels(design),
        )
        numbers = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
        numbers += 0.0  # This turns -0.0 into 0.0, whose bytes differ.

        content = json.dumps(texts).encode() + numbers.astype("<f8").tobytes()
        return hashlib.sha256(content).digest()[:_DIGEST_BYTES]


def _rounded_levels(design: Design) -> np.ndarray:
    """Return the logarithmic levels that set each quantizer, `(sites, bins)`, coarsely rounded.

    A level is the logarithm of the quantizer's peak input power over its quantization noise.

    The figures that a design states are hashed exactly. These levels cannot be, since they come
    from library functions whose last bits may differ between machines.
    """
    links = design.problem.links
    log_peak_power = np.log1p(links.peak_gain[:, None] * links.snr)
    log_noise_ratio = np.where(design.share > 0, design.allocation.log_noise_ratio, 0)
    # The factor is irrational so that no round level lies exactly between two integers.
    return np.rint(np.pi * (log_peak_power + log_noise_ratio))


def _require_encodable(scenario: Scenario) -> None:
    if scenario.fronthaul.quantizer == "bfp":
        raise InputError(
            'a design with fronthaul.quantizer = "bfp" is for O-RAN radios, and cannot encode '
            'recordings. Solve with "adaptive" or "fixed", and signal.known = false.'
        )
    if scenario.signal.known:
        raise InputError(
            "the design is for a known waveform, whose sites need share no tones, so it cannot "
            "encode recordings. Solve with signal.known = false."
        )
