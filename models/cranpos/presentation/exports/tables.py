"""A design as CSV tables: its spectra, its codec's steps, and an O-RAN radio's sections.

Rows are made one site at a time, since a large design has millions of them. The columns are
described in docs/reference/results.md.

The steps follow dsp/codec/transform_codec.py. There, the *level* is the SNR in the best bin,
rounded to one byte. The *back-off* scales all quantization noise, so that a frame fits its link.
Bins that share a quantizer form a *group*.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cranpos.design.design import Design, finite_or_none
from cranpos.errors import InputError
from cranpos.output import PathLike, write_table
from cranpos.physics.oran.radio import Section

if TYPE_CHECKING:
    from cranpos.dsp.codec.transform_codec import TransformCodec

_SPECTRA_HEADER = ("site", "frequency_hz", "share", "bits", "quantization_noise_dbm_hz")
_STEPS_HEADER = (
    "site",
    "frequency_hz",
    "tones",
    "tones_sent",
    "step_sigma",
    "step_sqrt_mw_hz",
    "bits",
    "group",
)


def write_spectra(design: Design, path: PathLike) -> None:
    """Write a row for each site and bin, with its share, its bits and its quantization noise."""
    write_table(path, _SPECTRA_HEADER, _spectrum_rows(design))


def _spectrum_rows(design: Design) -> Iterator[tuple[object, ...]]:
    allocation = design.allocation
    frequencies_hz = design.frequency_hz.tolist()
    for index, site in enumerate(design.sites):
        only_this_site = slice(index, index + 1)
        link = design.problem.links.select_sites(only_this_site)
        bits = link.bits_per_sample(allocation.select_sites(only_this_site))[0].tolist()
        noise_dbm_hz = [finite_or_none(level) for level in site.quantization_noise_dbm_hz.tolist()]
        for cells in zip(frequencies_hz, site.share.tolist(), bits, noise_dbm_hz, strict=True):
            yield (site.name, *cells)


def write_steps(design: Design, path: PathLike) -> None:
    """Write a row for each connected site and bin, with the step of the codec's quantizer.

    The steps are those for a target at the peak gain, which is the hardest case for the link.
    """
    from cranpos.design.encoder_configs import encoder_configs
    from cranpos.dsp.codec.transform_codec import TransformCodec
    from cranpos.physics.band import make_band

    if design.sections:
        raise InputError("an O-RAN radio has no table of steps. Use --format sections.")
    band = make_band(design.scenario)
    configs = encoder_configs(design, band, design.allocation)
    codecs = [TransformCodec(config) for config in configs]

    def rows() -> Iterator[tuple[object, ...]]:
        for site, codec in zip(design.problem.active.tolist(), codecs, strict=True):
            yield from _step_rows(design, site, codec)

    write_table(path, _STEPS_HEADER, rows())


def _step_rows(design: Design, site: int, codec: "TransformCodec") -> Iterator[tuple[object, ...]]:
    """Yield one site's row for each bin. A bin that is not sent has no step and no group."""
    from cranpos.dsp.codec.uniform_quantizers import DROPPED, STEPS, rate_and_noise

    link = design.problem.links.select_sites(slice(site, site + 1))
    level = codec.level_of(link.peak_gain[0] * link.snr.max())
    groups = codec.groups(level)
    group_quantizers = codec.quantizer_indices(level, codec.smallest_back_off(level))
    # This is an index into STEPS for each bin, or DROPPED, which is one past the last.
    quantizers = np.where(codec.kept_counts > 0, group_quantizers[groups.of_bin], DROPPED)

    tones_sent = np.where(quantizers != DROPPED, codec.kept_counts, 0)
    # This is the step in standard deviations of the bin's tones. It is infinite in a dropped bin,
    # which leaves its cell empty. The codec divides a bin's power by `stretch` before quantizing.
    step_sigma = np.append(STEPS, np.inf)[quantizers] * np.sqrt(groups.stretch)
    # The real and the imaginary part of a tone each have half of its power.
    sigma_sqrt_mw_hz = np.sqrt(codec.power_at_level(level) * link.noise[0] / 2)
    step_sqrt_mw_hz = step_sigma * sigma_sqrt_mw_hz
    bits = rate_and_noise().bits[quantizers]
    group_if_sent = groups.of_bin.astype(object)
    group_if_sent[bits == 0] = None

    columns = (
        design.frequency_hz.tolist(),
        codec.band.tones_per_bin.tolist(),
        tones_sent.tolist(),
        [finite_or_none(step) for step in step_sigma.tolist()],
        [finite_or_none(step) for step in step_sqrt_mw_hz.tolist()],
        bits.tolist(),
        group_if_sent.tolist(),
    )
    for cells in zip(*columns, strict=True):
        yield (codec.name, *cells)


def write_sections(design: Design, path: PathLike) -> None:
    """Write a row for each section that a distributed unit asks an O-RAN radio for."""
    if not design.sections:
        raise InputError('this design has no sections. Solve with fronthaul.quantizer = "bfp".')
    rows = (
        (site.name, *section)
        for site, sections in zip(design.sites, design.sections, strict=True)
        for section in sections
    )
    write_table(path, ("site", *Section._fields), rows)
