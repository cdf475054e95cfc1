"""The configuration of each site's encoder, as it follows from a design."""

from collections.abc import Iterator, Sequence

from cranpos.design.design import Design
from cranpos.dsp.codec.quantizer import Sender
from cranpos.physics.allocation import Allocation
from cranpos.physics.band import Band
from cranpos.physics.oran.radio import Grid, Sections
from cranpos.scenario.quantities import site_names


def senders(
    design: Design,
    band: Band,
    allocation: Allocation,
    grid: Grid | None = None,
    sections: Sequence[Sections] = (),
) -> Iterator[Sender]:
    """Yield the configuration of each site that has capacity.

    `allocation` is the design's own, or a baseline on the same links. `grid` and `sections` are for
    an O-RAN radio. `allocation` and `sections` have an entry for every site, even a silent one.
    """
    problem = design.problem
    names = site_names(design.scenario)
    for site in problem.active.tolist():
        row = slice(site, site + 1)
        yield Sender(
            name=names[site],
            number=site,
            band=band,
            links=problem.links.rows(row),
            allocation=allocation.rows(row),
            capacity=problem.capacity[site],
            grid=grid,
            sections=sections[site] if sections else (),
        )
