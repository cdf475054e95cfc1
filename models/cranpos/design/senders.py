"""What each site's codec is told of a design."""

from collections.abc import Iterator, Sequence

from cranpos.design.design import Design
from cranpos.dsp.codec.quantizer import Sender
from cranpos.physics.band import Band
from cranpos.physics.links import Allocation
from cranpos.physics.oran.radio import Grid, Sections
from cranpos.scenario.quantities import site_names


def senders(
    design: Design,
    band: Band,
    allocation: Allocation,
    grid: Grid | None = None,
    sections: Sequence[Sections] = (),
) -> Iterator[Sender]:
    """One for each site with capacity. `allocation` and `sections` are those of all sites."""
    problem, names = design.problem, site_names(design.scenario)
    for j in problem.active.tolist():
        own = problem.links.rows(slice(j, j + 1)), allocation.rows(slice(j, j + 1))
        yield Sender(
            names[j], j, band, *own, problem.capacity[j], grid, sections[j] if sections else ()
        )
