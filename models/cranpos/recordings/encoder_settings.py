"""How each site of a design encodes. Both ends work it out from the design alone, so a file need not say it."""

import hashlib
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design, digest
from cranpos.design.senders import senders
from cranpos.dsp.codec.recorded import RecordedCodec
from cranpos.dsp.codec.stream import END_BYTES, Format, Header
from cranpos.dsp.framing import framing_of, tuning_errors
from cranpos.errors import InputError
from cranpos.physics.band import LEAST_FRAME_BYTES, Band
from cranpos.scenario.quantities import site_names, site_positions

# A run outlasts a frequency offset of several tones, and many runs keep sidelobes low.
_LEAST_RUN, _RUNS = 16, 16
_FRAME_BYTES, _FILE_BYTES = 12, 28  # About what each spends on other things than tones.
_UNIFORM_LOSS_DB = 1.5  # Of an entropy-coded uniform quantizer, against an ideal one.
# Of a frame. A recording that is so much short of its last one sends it, and must pay for it.
_SHORT = 0.2
# The finest quantizer needs under this, so a larger frame would hold only padding.
_MOST_BYTES_A_TONE = 4
_SPARE_BYTES = 24  # In a frame of that size, for the overheads of the file and the codec.


class SiteEncoding(NamedTuple):
    format: Format  # For a recording with a clock.
    codec: RecordedCodec


class Encoding:
    def __init__(self, design: Design) -> None:
        scenario = design.scenario
        if scenario.fronthaul.quantizer == "bfp":
            raise InputError(
                'a design with fronthaul.quantizer = "bfp" is for O-RAN radios, and cannot encode recordings. '
                'Solve with "adaptive" or "fixed", and signal.known = false.'
            )
        if scenario.signal.known:
            raise InputError(
                "the design is for a known waveform, whose sites need share no tones, so it cannot encode recordings. "
                "Solve with signal.known = false."
            )
        self.design, self.names, self.framing = design, site_names(scenario), framing_of(scenario)
        band = Band(self.framing.tones, scenario.signal.bandwidth_hz, scenario.grid.bins)
        allocation = design.allocation._replace(share=design.share * self._affordable())
        kept = [
            band.kept_counts(share, nested=True).sum()
            for share in allocation.share[design.problem.active]
        ]
        band = replace(band, run=max(_LEAST_RUN, int(np.median(kept)) // _RUNS))
        self.senders = {sender.number: sender for sender in senders(design, band, allocation)}
        self.digest = self._digest()

    def _affordable(self) -> float:
        """The part of the design's tones that a usual site can send at the design's precision.

        Headers and a real quantizer take bits that the design does not count. Fewer tones lose less than coarser ones.
        """
        design, period_s = self.design, float(self.framing.period_s)
        sends = design.rates > 0
        rates, shares = design.rates[sends], design.share[sends].mean(axis=1)
        ideal = rates * self.framing.bandwidth_hz * period_s / 8
        overhead = _FRAME_BYTES + _FILE_BYTES * min(period_s / design.scenario.signal.duration_s, 1)
        extra_bits = max(_UNIFORM_LOSS_DB - design.scenario.fronthaul.quantizer_loss_db, 0) / 3
        part = np.median((1 - overhead / ideal) * rates / (rates + extra_bits * shares))
        # In steps, so that both ends agree in spite of rounding.
        return max(round(float(part) * 32) / 32, 0.5)

    def _digest(self) -> bytes:
        """Of all that the bytes depend on. Stated figures count exactly, and one from a library's function roughly."""
        design, signal, links = self.design, self.design.scenario.signal, self.design.problem.links
        stated = (signal.bandwidth_hz, signal.duration_s, signal.center_frequency_hz or 0)
        arrays = (
            stated,
            design.problem.capacity,
            tuning_errors(design.scenario),
            site_positions(design.scenario),
        )
        ratio = np.where(design.share > 0, design.allocation.log_noise_ratio, 0)
        # Pi avoids exact ties.
        levels = np.rint(np.pi * (np.log1p(links.peak_gain[:, None] * links.snr) + ratio))
        numbers = (
            np.concatenate([np.ravel(array) for array in (*arrays, levels)], dtype=float) + 0.0
        )
        words = [
            digest(design.share, design.quantization_noise_dbm_hz),
            str(self.framing.period_s),
            *self.names,
        ]
        words += [f"{own.band.run} {own.kept.tolist()}" for own in self.senders.values()]
        return hashlib.sha256(
            json.dumps(words).encode() + numbers.astype("<f8").tobytes()
        ).digest()[:4]

    def bytes_per_s(self, site: int) -> float:
        return float(self.design.problem.capacity[site]) * self.framing.bandwidth_hz / 8

    def of_site(self, site: int) -> SiteEncoding:
        name, period_s = self.names[site], float(self.framing.period_s)
        if site not in self.senders:
            raise InputError(
                f"site {name!r} has no capacity in this design, so it sends nothing. Give it some, and solve again."
            )
        sender, frames = (
            self.senders[site],
            max(self.design.scenario.signal.duration_s / period_s, 1),
        )
        once = len(Header(self.digest, site, name, "none").packed()) + END_BYTES
        paid_s = period_s * min(frames / int(frames + _SHORT), 1)
        size = int(
            (self.bytes_per_s(site) * paid_s - once / frames * paid_s / period_s) * (1 + 1e-12)
        )
        size = min(size, _MOST_BYTES_A_TONE * int(sender.kept.sum()) + _SPARE_BYTES)
        form = Format(self.digest, site, True, self.framing.per_week, size)
        if form.payload_bytes < LEAST_FRAME_BYTES:
            raise InputError(
                f"the capacity of site {name!r} is too small to encode: a frame of {period_s:.3g} s has "
                f"{max(size, 0)} bytes, and needs {size - form.payload_bytes + LEAST_FRAME_BYTES}. Raise its "
                "capacity, signal.duration_s or recordings.frame_s, and solve again."
            )
        return SiteEncoding(
            form,
            RecordedCodec(sender._replace(capacity=8 * form.payload_bytes / sender.band.samples)),
        )
