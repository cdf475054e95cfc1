"""What each site hears across frequency, and what a choice of quantization costs and yields."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from cranpos.physics.allocation import Allocation
from cranpos.physics.numerics import blocks, logistic
from cranpos.physics.rate import sample_nats
from cranpos.physics.signal_model import SignalModel
from cranpos.physics.spectral_densities import (
    bin_frequencies,  # noqa: F401  moved
    noise_density,  # noqa: F401  moved
    signal_density,  # noqa: F401  moved
)
from cranpos.physics.units import (
    LN2,
    SPEED_OF_LIGHT,
    from_db,  # noqa: F401  moved
)
from cranpos.scenario.environments import Environment


def moments(weight: np.ndarray, frequency_hz: np.ndarray) -> np.ndarray:
    """`(3, sites)`: the total of `weight`, `(sites, bins)`, its mean frequency, and its second moment about that."""
    total = weight.sum(axis=1)
    mean = (weight * frequency_hz).sum(axis=1) / np.where(total > 0, total, 1)
    return np.array([total, mean, (weight * (frequency_hz - mean[:, None]) ** 2).sum(axis=1)])


# A model of multipath takes long to build, and every subset of the links shares it.
@lru_cache(maxsize=4)
def _model(
    kind: type[SignalModel], frequency_hz: bytes, environment: Environment, reach_m: float
) -> SignalModel:
    return kind(np.frombuffer(frequency_hz), environment, reach_m)


@dataclass(frozen=True, eq=False)
class Links:
    """The sites' channels and quantizers, for one band. All that a design's rate and information depend on."""

    frequency_hz: np.ndarray  # (bins,)
    signal: np.ndarray  # (bins,), mW/Hz as sent
    noise: np.ndarray  # (sites, bins), mW/Hz
    peak_gain: np.ndarray  # (sites,), the most power gain that a link must carry
    quantizer_loss: float  # L of the rate formula, 1 for an ideal quantizer
    tones: float  # in each bin: its width times the signal's duration
    signal_kind: type[SignalModel]
    adaptive: bool = False  # whether a site scales its steps to the level that it hears
    environment: Environment = Environment()  # noqa: RUF009  It is immutable.
    reach_m: float = 0.0  # how far from the true range the estimator searches

    @property
    def is_linear(self) -> bool:
        """Whether information is in proportion to the gain, as in the paper. One design is then best at every gain."""
        return self.signal_kind.is_linear and not (self.adaptive or self.is_joint)

    @property
    def is_joint(self) -> bool:
        """Whether the sites have information only together, as for an unknown waveform."""
        return self.signal_kind.is_joint

    @property
    def nests_tones(self) -> bool:
        """Whether sites must send the same tones, as they must for an unknown waveform."""
        return self.signal_kind.needs_common_tones

    @property
    def has_multipath(self) -> bool:
        return self.environment.has_multipath

    @property
    def information_scale(self) -> float:
        return 8 * np.pi**2 * self.tones / SPEED_OF_LIGHT**2

    @cached_property
    def signal_model(self) -> SignalModel:
        return _model(self.signal_kind, self.frequency_hz.tobytes(), self.environment, self.reach_m)

    def rows(self, which: slice | np.ndarray) -> "Links":
        return replace(self, noise=self.noise[which], peak_gain=self.peak_gain[which])

    @property
    def blocks(self) -> list[slice]:
        return blocks(*self.noise.shape)

    @property
    def snr(self) -> np.ndarray:
        """`(sites, bins)`: Sx / Sz, at a gain of 1."""
        return self.signal / self.noise

    @property
    def load(self) -> np.ndarray:
        """`(sites, bins)`: s = L (1 + G_peak Sx / Sz) - 1. A bin's rate is convex in u only where s <= 1."""
        return self.quantizer_loss * self.peak_gain[:, None] * self.snr + (self.quantizer_loss - 1)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every spectrum is even, so that one half of the band stands for both."""
        spectra = [self.signal[None], *(self.noise[block] for block in self.blocks)]
        return all(np.allclose(s, s[:, ::-1], rtol=1e-11, atol=0) for s in spectra)

    def bits(self, allocation: Allocation) -> np.ndarray:
        """`(sites, bins)`: bits for each complex sample that is forwarded."""
        return sample_nats(self.load, allocation.log_noise_ratio) / LN2

    def rate(self, allocation: Allocation) -> np.ndarray:
        """`(sites,)`, bit/s/Hz, at the peak gain."""
        parts = ((self.rows(block), allocation.rows(block)) for block in self.blocks)
        return np.concatenate(
            [(part.share * links.bits(part)).mean(axis=1) for links, part in parts]
        )

    def kept_snr(self, allocation: Allocation) -> np.ndarray:
        """`(sites, bins)`: share Sx / (Sz + Sq), at a gain of 1."""
        return self.snr * allocation.kept

    def alike(self, *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of each set of sites with equal links and rows of `more`; and each site's set, `(sites,)`."""
        kinds: dict[bytes, int] = {}
        rows = np.column_stack([self.noise, self.peak_gain, *more])
        copies = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in rows])
        return np.unique(copies, return_index=True)[1], copies

    def sized_for(self, gain: np.ndarray) -> "Links":
        """These links as they quantize at `gain`, `(sites,)`. Only an adaptive quantizer follows it."""
        return replace(self, peak_gain=gain) if self.adaptive else self

    def carried_to(self, other: "Links", allocation: Allocation) -> Allocation:
        """The same quantizers, as they stand in `other`, which is these links sized for other gains."""
        if not self.adaptive:
            return allocation
        heard, there = (np.log1p(links.peak_gain[:, None] * self.snr) for links in (self, other))
        return Allocation(allocation.share, allocation.log_noise_ratio + heard - there)

    def energy(self, allocation: Allocation, gain: np.ndarray) -> np.ndarray:
        """`(sites, bins)`: the direct path's kept signal-to-noise ratio, at `gain`, `(sites,)`."""
        kept = self.kept_snr(self.carried_to(self.sized_for(gain), allocation))
        return self.signal_model.direct_share * self.tones * gain[:, None] * kept

    def energy_elasticity(self, allocation: Allocation, gain: np.ndarray) -> np.ndarray:
        """`(sites, bins)`: the slope of `energy` against the gain, on logarithmic axes."""
        lost = logistic(-self.carried_to(self.sized_for(gain), allocation).log_noise_ratio)
        snr = gain[:, None] * self.snr
        return 1 - self.adaptive * lost * snr / (1 + snr)

    def moments(self, kept_snr: np.ndarray) -> np.ndarray:
        """`(3, sites)`: the total of `kept_snr`, `(sites, bins)`, its mean frequency, Hz, and its second moment."""
        return moments(kept_snr, self.frequency_hz)

    def information(self, allocation: Allocation) -> np.ndarray:
        """`(sites,)`, 1/m^2: Fisher information about range at a gain of 1, under line of sight."""
        kept = (self.rows(block).kept_snr(allocation.rows(block)) for block in self.blocks)
        return self.information_scale * np.concatenate([self.moments(part)[2] for part in kept])

    def unquantized(self) -> Allocation:
        return Allocation(
            np.broadcast_to(1.0, self.noise.shape), np.broadcast_to(np.inf, self.noise.shape)
        )
