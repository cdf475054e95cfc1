"""The allocation, which says how each site quantizes each bin. It is what a design decides."""

from typing import NamedTuple

import numpy as np

from cranpos.physics.numerics import logistic


class Allocation(NamedTuple):
    """How the sites spend their bits.

    Attributes
    ----------
    share
        `(sites, bins)`: the fraction of each bin's tones that the site forwards.
    log_noise_ratio
        `(sites, bins)`: ln(Sz / Sq), where Sz is the density of the receiver's noise and Sq that
        of the quantization noise. It is minus infinity in a bin that is dropped. The logarithm
        stays accurate at any rate, whereas m = Sz / (Sz + Sq) rounds to 1 at a high one.
    """

    share: np.ndarray
    log_noise_ratio: np.ndarray

    @classmethod
    def silent(cls, shape: tuple[int, ...]) -> "Allocation":
        """Return an allocation of this shape in which nothing is sent."""
        return cls(share=np.zeros(shape), log_noise_ratio=np.full(shape, -np.inf))

    @property
    def kept_fraction(self) -> np.ndarray:
        """The fraction of each bin's SNR that survives quantization, share * m, `(sites, bins)`."""
        return self.share * logistic(self.log_noise_ratio)

    def select_sites(self, which: slice | np.ndarray) -> "Allocation":
        """Return the allocation of the sites that a slice, a mask or indices select."""
        return Allocation(share=self.share[which], log_noise_ratio=self.log_noise_ratio[which])

    def assign(self, which: slice | np.ndarray, other: "Allocation") -> None:
        """Overwrite the entries that `which` selects with those of `other`, in place."""
        self.share[which] = other.share
        self.log_noise_ratio[which] = other.log_noise_ratio
