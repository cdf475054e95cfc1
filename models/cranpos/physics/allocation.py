"""How the sites spend their bits."""

from typing import NamedTuple

import numpy as np

from cranpos.physics.numerics import logistic


class Allocation(NamedTuple):
    """How sites spend their bits. Both arrays are `(sites, bins)`.

    `log_noise_ratio` is ln(Sz / Sq), and minus infinity in a dropped bin. As a logarithm it stays exact at any rate.
    """

    share: np.ndarray
    log_noise_ratio: np.ndarray

    def rows(self, which: slice | np.ndarray) -> "Allocation":
        return Allocation(self.share[which], self.log_noise_ratio[which])

    @classmethod
    def silent(cls, shape: tuple[int, ...]) -> "Allocation":
        return cls(np.zeros(shape), np.full(shape, -np.inf))

    @property
    def kept(self) -> np.ndarray:
        """`(sites, bins)`: share Sz / (Sz + Sq), the part of each bin's SNR that is forwarded."""
        return self.share * logistic(self.log_noise_ratio)

    def assign(self, which: slice | np.ndarray, other: "Allocation") -> None:
        self.share[which], self.log_noise_ratio[which] = other
