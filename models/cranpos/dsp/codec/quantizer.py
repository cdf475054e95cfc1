"""The quantizer: what a tone costs, the noise that it gains, and its codec. docs/architecture.md shows a new one."""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from cranpos.physics.band import Band, Decoded
from cranpos.physics.links import Allocation, Links
from cranpos.physics.oran.radio import Grid, Sections
from cranpos.scenario.schema import Scenario


class Sender(NamedTuple):
    """All that a codec knows of its site. `links` and `allocation` have one row."""

    name: str
    number: int
    band: Band
    links: Links
    allocation: Allocation
    capacity: float  # bit/s/Hz
    grid: Grid | None = None  # This and the next are for an O-RAN radio.
    sections: Sections = ()

    @property
    def kept(self) -> np.ndarray:
        """`(bins,)`: the tones that it forwards."""
        return self.band.kept_counts(self.allocation.share[0], nested=self.links.nests_tones)

    @property
    def whitening(self) -> np.ndarray:
        """`(tones,)`: the factor that gives each tone's noise a power of 1."""
        return self.band.per_tone(np.sqrt(self.links.noise[0].mean() / self.links.noise[0]))


class SiteCodec(Protocol):
    def encode(self, samples: np.ndarray) -> bytes:
        """One fix's bytes, from `(samples,)` in time, complex, scaled so that the mean noise power is 1."""

    def decode(self, frame: bytes) -> Decoded: ...


class Quantizer(NamedTuple):
    codec: Callable[[Sender], SiteCodec]
    # Whether its noise follows the level that is heard, or stays as it is at the peak gain.
    adaptive: bool
    # L of the rate
    loss_db: Callable[[Scenario], float] = attrgetter("fronthaul.quantizer_loss_db")
