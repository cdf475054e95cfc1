"""A design as tidy tables, with a row for each site and bin."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cranpos.design.design import Design, finite
from cranpos.errors import InputError
from cranpos.output import PathLike, write_table
from cranpos.physics.oran.radio import Section


def write_spectra(design: Design, path: PathLike) -> None:
    links, allocation, frequency = (
        design.problem.links,
        design.allocation,
        design.frequency_hz.tolist(),
    )

    def rows() -> Iterator[tuple[Any, ...]]:
        for index, site in enumerate(design.sites):
            row = slice(index, index + 1)
            bits = links.rows(row).bits(allocation.rows(row))[0].tolist()
            noise = map(finite, site.quantization_noise_dbm_hz.tolist())
            yield from (
                (site.name, *cells)
                for cells in zip(frequency, site.share.tolist(), bits, noise, strict=True)
            )

    write_table(
        path, ("site", "frequency_hz", "share", "bits", "quantization_noise_dbm_hz"), rows()
    )


def write_steps(design: Design, path: PathLike) -> None:
    """The codec's steps for a target at the peak gain, the hardest case for the link."""
    from cranpos.design.senders import senders
    from cranpos.dsp.codec.frames import Codec
    from cranpos.dsp.codec.uniform import DROPPED, STEPS, performance
    from cranpos.physics.band import make_band

    problem, frequency = design.problem, design.frequency_hz
    if design.sections:
        raise InputError("an O-RAN radio has no table of steps. Use --format sections.")
    codecs = list(map(Codec, senders(design, make_band(design.scenario), design.allocation)))

    def rows() -> Iterator[tuple[Any, ...]]:
        for site, codec in zip(problem.active, codecs, strict=True):
            links = problem.links.rows(slice(site, site + 1))
            level = codec.level_of(links.peak_gain[0] * links.snr.max())
            groups = codec.groups(level)
            rungs = np.where(
                codec.kept > 0,
                codec.rungs(level, codec.least_back_off(level))[groups.of_bin],
                DROPPED,
            )
            sent, relative = (
                rungs != DROPPED,
                np.append(STEPS, np.inf)[rungs] * np.sqrt(groups.stretch),
            )
            step, bits = (
                relative * np.sqrt(codec.power(level) * links.noise[0] / 2),
                performance()[0][rungs],
            )
            columns = (
                frequency,
                codec.band.counts,
                codec.kept * sent,
                relative,
                step,
                bits,
                groups.of_bin,
            )
            for *start, sigmas, absolute, cost, group in zip(
                *(column.tolist() for column in columns), strict=True
            ):
                yield (
                    codec.name,
                    *start,
                    finite(sigmas),
                    finite(absolute),
                    cost,
                    group if cost else None,
                )

    header = (
        "site",
        "frequency_hz",
        "tones",
        "tones_sent",
        "step_sigma",
        "step_sqrt_mw_hz",
        "bits",
        "group",
    )
    write_table(path, header, rows())


def write_sections(design: Design, path: PathLike) -> None:
    """What a distributed unit asks of each radio."""
    if not design.sections:
        raise InputError('this design has no sections. Solve with fronthaul.quantizer = "bfp".')
    rows = (
        (site.name, *section)
        for site, own in zip(design.sites, design.sections, strict=True)
        for section in own
    )
    write_table(path, ("site", *Section._fields), rows)
