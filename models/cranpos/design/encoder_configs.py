"""The configuration of each site's encoder, as it follows from a design."""

from collections.abc import Iterator, Sequence

from cranpos.design.design import Design
from cranpos.dsp.codec.interface import EncoderConfig
from cranpos.physics.allocation import Allocation
from cranpos.physics.band import Band
from cranpos.physics.oran.radio import ResourceGrid, Sections
from cranpos.scenario.quantities import site_names


def encoder_configs(
    design: Design,
    band: Band,
    allocation: Allocation,
    grid: ResourceGrid | None = None,
    sections: Sequence[Sections] = (),
) -> Iterator[EncoderConfig]:
    """Yield the configuration of each site that has capacity.

    `allocation` is the design's own, or a baseline on the same links. `grid` and `sections` are for
    an O-RAN radio. `allocation` and `sections` have an entry for every site, even a silent one.
    """
    problem = design.problem
    names = site_names(design.scenario)
    for site in problem.active.tolist():
        row = slice(site, site + 1)
        yield EncoderConfig(
            name=names[site],
            site_index=site,
            band=band,
            links=problem.links.select_sites(row),
            allocation=allocation.select_sites(row),
            capacity=problem.capacity[site],
            grid=grid,
            sections=sections[site] if sections else (),
        )
