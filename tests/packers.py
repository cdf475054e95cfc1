"""The O-RAN codec of one site, for tests of its packets."""

from cranpos.design.encoder_configs import encoder_configs
from cranpos.dsp.codec.oran_packets import OranCodec
from cranpos.physics.band import make_band
from cranpos.physics.oran.radio import on_resource_grid


def first_packer(design, sections):
    """Return the first site's codec, for these sections."""
    band = make_band(on_resource_grid(design.scenario))
    return OranCodec(
        next(
            encoder_configs(
                design, band, design.allocation, design.problem.resource_grid, [sections]
            )
        )
    )
