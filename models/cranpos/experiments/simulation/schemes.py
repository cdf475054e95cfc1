"""The schemes that a simulation compares: the design itself, and the baselines.

A scheme is a way for the sites to use their links. The baselines are:

- `white`: white quantization noise, which is the paper's baseline;
- `even`: the same share of every bin;
- `none`: uncompressed samples, whatever the capacity;
- `bfp`: the whole band in O-RAN's block floating point, whatever the capacity;
- `two-step`: each site estimates its own time of arrival, and sends only that;
- `burst` and `slice`: a part of the samples, for an unknown waveform.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cranpos.design.design import Design
from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.baselines import Uncompressed
from cranpos.dsp.codec.interface import SiteCodec
from cranpos.dsp.codec.oran_packets import OranCodec, whole_band_sections
from cranpos.errors import InputError
from cranpos.experiments.simulation.sample_baselines import SAMPLE_BASELINES
from cranpos.optimize.oran.network_design import choose_sections
from cranpos.physics.allocation import Allocation
from cranpos.physics.allocation_rules import white_allocation
from cranpos.physics.band import Band
from cranpos.physics.curves import InformationCurves
from cranpos.physics.oran.radio import Sections

BASELINES = (*SAMPLE_BASELINES, "white", "even", "none", "bfp", "two-step")


class Scheme(NamedTuple):
    """One way for the sites to use their links.

    Attributes
    ----------
    codecs
        The codec of each site that has capacity.
    make_curves
        A function that returns the information of all sites, for the scheme's bound. Curves can be
        slow to compute, and the workers that run the trials never need them.
    """

    name: str
    codecs: list[SiteCodec]
    make_curves: Callable[[], InformationCurves]


def make_scheme(name: str, design: Design, band: Band) -> Scheme:
    """Return the scheme "design", or a baseline on the same links, for the tones of `band`."""
    problem = design.problem
    if name in SAMPLE_BASELINES:
        baseline = SAMPLE_BASELINES[name](problem, band)
        codecs = [
            baseline.codec(config) for config in encoder_configs(design, band, design.allocation)
        ]
        return Scheme(name=name, codecs=codecs, make_curves=lambda: baseline.curves)

    make_codec = problem.quantizer.codec
    grid = problem.resource_grid
    sections: Sequence[Sections] = design.sections or ()
    allocation: Allocation
    if name == "design":
        allocation = design.allocation
    elif name in ("none", "two-step"):
        # In the two-step scheme a site works on its own samples, before anything is quantized.
        allocation = problem.links.unquantized()
        make_codec = Uncompressed
    elif name == "bfp":
        allocation = problem.links.unquantized()
        make_codec = OranCodec
        grid, site_sections = whole_band_sections(band, grid)
        sections = (site_sections,) * len(problem.capacity)
    elif name == "white":
        allocation = white_allocation(problem.links, problem.capacity)
    elif name == "even" and grid:
        # An O-RAN radio sends sections, which are ranges of resource blocks. The result's other
        # item has the gaps that a solver proved, and no solver is used here.
        sections = choose_sections(problem, "even")[0]
        allocation = grid.allocation(problem.links, sections)
    elif name == "even":
        allocation = problem.even()
    else:
        raise ValueError(f"there is no scheme {name!r}")

    codecs = [
        make_codec(config) for config in encoder_configs(design, band, allocation, grid, sections)
    ]
    if name == "design":
        return Scheme(name=name, codecs=codecs, make_curves=lambda: design.curves)
    return Scheme(name=name, codecs=codecs, make_curves=partial(problem.curves, allocation))


def choose_baselines(design: Design, requested: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the baselines to simulate, or raise an InputError for one that does not suit.

    `requested` may hold "all". If it is None, the default is `burst` and `slice` where they suit.
    """
    objections = _unsuitable_baselines(design)
    suitable = tuple(name for name in BASELINES if name not in objections)
    if requested is None:
        return tuple(name for name in suitable if name in SAMPLE_BASELINES)
    for name in requested:
        if name in objections:
            alternatives = "even" if design.sections else ", ".join(suitable)
            raise InputError(f"{objections[name]}. Use {alternatives}.")
    return suitable if "all" in requested else requested


def _unsuitable_baselines(design: Design) -> dict[str, str]:
    """Return the baselines that make no sense for this design, each with the reason."""
    if not design.scenario.signal.known:
        return {
            "two-step": (
                "a site cannot time the arrival of an unknown waveform, "
                "so there is no two-step baseline"
            ),
            "bfp": (
                "an O-RAN radio is not modelled for an unknown waveform, "
                "so there is no bfp baseline"
            ),
        }
    reasons = {
        name: f"the {name} baseline is for an unknown waveform, with signal.known = false"
        for name in SAMPLE_BASELINES
    }
    if design.sections:
        reasons["white"] = 'a "bfp" radio sends whole blocks, so it has no white baseline'
    return reasons
