"""The numbers that a model is built from, scaled so that each is about 1.

No solver copes with SI units here, since a spectral density is about 1e-18 and a frequency about
1e7. Information and errors are therefore counted in units of those of the even design, which is
known before any solve. In the *even design*, a site sends the same share of every bin.

A *cell* is one frequency bin of one site. The model's variables share, m and n are indexed by cell.
`share` is the fraction of its tones that is sent, m is the fraction of its SNR that such a tone
keeps, and n is 1 - m. A site's *operating gain* is the path gain that it designs for.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cranpos.design.problem import Problem
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.units import LN2
from cranpos.scenario.schema import Scenario

#: A floor for denominators that are exactly 0 at a silent site or in a dropped bin.
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Scaling:
    """The data of one model. Arrays are `(cells,)`, site after site, unless they say otherwise."""

    #: The scenario as it was when the model was built.
    built_for: Scenario
    #: The problem with the capacities that the model holds now.
    problem: Problem
    #: The problem whose cover the model's circles come from. It differs from `problem` only where
    #: the user's constraints silence some sites.
    cover_problem: Problem
    #: The starting point, with arrays `(sites, bins)`.
    start: Allocation
    #: Whether the model holds only the upper half of a symmetric band. Each cell then stands for
    #: its mirror image too.
    folded: bool
    #: The index of each cell's site, and of its bin.
    site: np.ndarray
    bin: np.ndarray
    #: The effective peak SNR, which is s in the rate formula of paper.py.
    peak_snr: np.ndarray
    #: The even design at the operating gains, with arrays `(sites, bins)`.
    even: Allocation
    #: Each cell's frequency, in units of the RMS bandwidth of its site's even design.
    offset: np.ndarray
    #: Each cell's SNR, scaled so that sum(strength * share * m * offset^2) is about 1 at each site.
    strength: np.ndarray
    #: `(sites,)`, in 1/m^2. It is 0 for a site without capacity.
    information_unit: np.ndarray
    #: Each site's information against path gain in the even design. Its level is the unit above.
    unit_curves: InformationCurves
    #: The even design's squared error bound, in m^2.
    error_unit: float

    def __deepcopy__(self, memo: dict[int, object]) -> "Scaling":
        return self  # It is immutable, so a clone of the model can share it.

    @property
    def bins_per_cell(self) -> int:
        return 2 if self.folded else 1

    @property
    def bin_width(self) -> float:
        """The fraction of the band that one cell stands for."""
        return self.bins_per_cell / len(self.problem.links.frequency_hz)

    @property
    def rate_per_nat(self) -> float:
        """The rate, in bit/s/Hz, of spending one nat on every sample of one cell."""
        return self.bin_width / LN2

    @property
    def site_count(self) -> int:
        """The number of sites in the scenario, with or without capacity."""
        return len(self.information_unit)

    @cached_property
    def cells_by_site(self) -> dict[int, slice]:
        """The cells of each site that the model holds."""
        sites, starts = np.unique(self.site, return_index=True)
        ranges = pairwise([*starts.tolist(), len(self.site)])
        return {j: slice(*ends) for j, ends in zip(sites.tolist(), ranges, strict=True)}

    @property
    def model_sites(self) -> np.ndarray:
        """The indices of the sites that the model holds, which had capacity when it was built."""
        return np.array(list(self.cells_by_site))

    @cached_property
    def cell_keys(self) -> list[tuple[int, int]]:
        """Each cell's index in the model: its site and its bin."""
        return list(zip(self.site.tolist(), self.bin.tolist(), strict=True))

    @cached_property
    def even_kept(self) -> np.ndarray:
        """The mean of share * m in the even design, `(sites,)`."""
        return self.even.kept_fraction.mean(axis=1)

    def sum_by_site(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values`, `(cells,)`, over each site's cells, as `(sites,)`."""
        return np.bincount(self.site, values, self.site_count)

    def unfolded(self, values: np.ndarray, absent: float = 0.0) -> np.ndarray:
        """Return `values`, `(cells,)`, as `(sites, bins)`, with `absent` where there is no cell."""
        table = np.full(self.start.share.shape, absent)
        table[self.site, self.bin] = values
        if self.folded:
            table[self.site, -1 - self.bin] = values
        return table


def make_scaling(problem: Problem, start: Allocation, fold: bool) -> Scaling:
    """Return the data of a model of `problem`.

    With `fold`, only the upper half of the band is kept, if the spectra and `start` are symmetric.
    """
    links = problem.operating.links
    curves = problem.even_curves
    folded = fold and links.is_symmetric and _is_symmetric(start)

    is_held = links.frequency_hz > 0 if folded else np.ones(len(links.frequency_hz), dtype=bool)
    site, bin_ = np.nonzero((problem.capacity > 0)[:, None] & is_held)

    even = problem.at_operating_gain(problem.unrounded_even)
    total, mean_hz, second_moment = links.spectral_moments(links.kept_snr(even))
    rms_bandwidth_hz = np.sqrt(second_moment[site] / total[site])
    # A folded band has its mean at 0 Hz, and each of its cells counts for two bins.
    centre_hz = 0 if folded else mean_hz[site]
    information_scale = (2 if folded else 1) * links.information_scale
    strength = information_scale * links.snr[site, bin_] * rms_bandwidth_hz**2 / curves.level[site]
    return Scaling(
        built_for=problem.scenario,
        problem=problem,
        cover_problem=problem,
        start=start,
        folded=folded,
        site=site,
        bin=bin_,
        peak_snr=links.peak_snr[site, bin_],
        even=even,
        offset=(links.frequency_hz[bin_] - centre_hz) / rms_bandwidth_hz,
        strength=strength,
        information_unit=curves.level,
        unit_curves=curves,
        error_unit=problem.even_squared_error,
    )


def _is_symmetric(allocation: Allocation) -> bool:
    arrays = (allocation.share, allocation.log_noise_ratio)
    return all(np.allclose(array, array[:, ::-1], rtol=1e-9) for array in arrays)
