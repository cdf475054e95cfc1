"""The interfaces of a codec and of a kind of quantizer. docs/architecture.md shows a new one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.band import Band, DecodedTones
from cranpos.physics.links import Links
from cranpos.physics.oran.radio import ResourceGrid, Sections
from cranpos.scenario.schema import Scenario


class EncoderConfig(NamedTuple):
    """The configuration of one site's codec, which both ends of its link know.

    Attributes
    ----------
    name, site_index
        The site's name, and its index in the scenario.
    band
        The tones of one observation.
    links, allocation
        The site's own row of the design's links and of its allocation.
    capacity
        The capacity of the site's link, in bit/s/Hz.
    grid, sections
        For an O-RAN radio only: its resource grid, and the sections that it sends.
    """

    name: str
    site_index: int
    band: Band
    links: Links
    allocation: Allocation
    capacity: float
    grid: ResourceGrid | None = None
    sections: Sections = ()

    @property
    def kept_counts(self) -> np.ndarray:
        """The number of tones that the site forwards in each bin, `(bins,)`."""
        return self.band.kept_counts(self.allocation.share[0], nested=self.links.nests_tones)

    @property
    def whitening(self) -> np.ndarray:
        """The factor, `(tones,)`, that turns noise with a mean power of 1 into white noise."""
        noise = self.links.noise[0]
        return self.band.per_tone(np.sqrt(noise.mean() / noise))


class SiteCodec(Protocol):
    """Both ends of one site's link."""

    def encode(self, samples: np.ndarray) -> bytes:
        """Return the frame of one observation.

        `samples` is `(samples,)`, complex and in time, scaled so that the noise has a power of 1.
        """

    def decode(self, frame: bytes) -> DecodedTones:
        """Return the tones that a frame carries, and their noise."""


def _stated_loss_db(scenario: Scenario) -> float:
    return scenario.fronthaul.quantizer_loss_db


class QuantizerKind(NamedTuple):
    """A kind of quantizer, which a scenario names in `fronthaul.quantizer`.

    Attributes
    ----------
    codec
        A function that makes one site's codec.
    adaptive
        Whether the quantization noise follows the received power. If not, the noise keeps the value
        that it has at the peak gain.
    loss_db
        A function that returns the loss against an ideal quantizer, which is L of the rate formula.
    """

    codec: Callable[[EncoderConfig], SiteCodec]
    adaptive: bool
    loss_db: Callable[[Scenario], float] = _stated_loss_db
