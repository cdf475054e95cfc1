"""The numbers that the model is built from, scaled to about 1 by those of the even design."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.physics.curves import Curves
from cranpos.physics.links import LN2, Allocation
from cranpos.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Scaling:
    """A cell is one bin of one site. Arrays are `(cells,)`, site after site, unless they say otherwise."""

    scenario: Scenario  # as it was built
    problem: Problem  # with the capacities that the model holds now
    covered: Problem  # whose circles the model holds
    start: Allocation  # of all sites and bins
    folded: bool  # whether a cell stands for its mirror image too
    site: np.ndarray
    bin: np.ndarray
    load: np.ndarray
    even: Allocation  # the even design, of all sites and bins, at the operating gains
    offset: np.ndarray  # frequency, in units of the signal's spread
    strength: np.ndarray  # such that sum(strength * share * m * offset^2) is about 1
    information_unit: np.ndarray  # (sites,), 1/m^2. It is 0 for a site without capacity
    unit_curves: Curves  # of the even design, at a level of `information_unit`
    error_unit: float  # m^2

    def __deepcopy__(self, memo: dict[int, object]) -> "Scaling":
        return self  # Immutable, so a clone of the model shares it.

    @property
    def bin_width(self) -> float:
        """The part of the band that a cell stands for."""
        return (1 + self.folded) / len(self.problem.links.frequency_hz)

    @cached_property
    def even_kept(self) -> np.ndarray:
        """`(sites,)`: the mean of share * m in the even design."""
        return self.even.kept.mean(axis=1)

    @property
    def rate_of_a_nat(self) -> float:
        """bit/s/Hz, for a nat on every sample of a cell."""
        return self.bin_width / LN2

    @cached_property
    def cells_of(self) -> dict[int, slice]:
        sites, starts = np.unique(self.site, return_index=True)
        ends = pairwise([*starts.tolist(), len(self.site)])
        return {j: slice(*pair) for j, pair in zip(sites.tolist(), ends, strict=True)}

    def per_site(self, values: np.ndarray) -> np.ndarray:
        """`(sites,)`, of all sites: the sum over each one's cells."""
        return np.bincount(self.site, values, len(self.information_unit))

    @property
    def filtered(self) -> bool:
        """Whether information comes from a frozen filter, as under multipath, and not from the paper's moments."""
        return not self.problem.links.signal_kind.is_linear

    @property
    def joint(self) -> bool:
        """Whether the waveform is unknown. `information` is then what a site would have if it were known."""
        return self.problem.links.is_joint

    @property
    def curved(self) -> bool:
        """Whether a site's information at one gain leaves open what it is at another."""
        return not self.problem.links.is_linear

    def unfolded(self, values: np.ndarray, absent: float = 0.0) -> np.ndarray:
        """`(sites, bins)`"""
        whole = np.full(self.start.share.shape, absent)
        for bins in (self.bin, len(whole[0]) - 1 - self.bin)[: 1 + self.folded]:
            whole[self.site, bins] = values
        return whole

    def tangent(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information in its unit, `(sites,)`, and its gradient in what is `kept`."""
        if not self.filtered:
            centre, information = self._moments(kept)
            return information, self.strength * (self.offset - centre[self.site]) ** 2
        cost, unit = (
            self.problem.operating.cost_of(self.unfolded(kept)),
            self.information_unit * self.problem.operating.gain,
        )
        information = np.divide(1 / cost.total, unit, out=np.zeros(len(unit)), where=unit > 0)
        return information, (1 + self.folded) * cost.fall[self.site, self.bin] * (
            information**2 * unit
        )[self.site]

    def centres(self, kept: np.ndarray) -> np.ndarray:
        """`(sites,)`: the mean offset of what is `kept`."""
        return self._moments(kept)[0]

    def _moments(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.strength * kept
        centre = (
            self.per_site(weight * self.offset)
            / np.maximum(self.per_site(weight), 1e-300)
            * (not self.folded)
        )
        return centre, self.per_site(weight * (self.offset - centre[self.site]) ** 2)


def scaling_of(model: Any) -> Scaling:
    return model._scaling


def is_model(candidate: object) -> bool:
    """Whether it came from `build_model`."""
    return hasattr(candidate, "_scaling")


def models_in(top: Any) -> list[Any]:
    """The models from `build_model` among `top` and its active blocks."""
    return [block for block in top.block_data_objects(active=True) if is_model(block)]


def check_size(problem: Problem) -> None:
    sites, bins = len(problem.active), len(problem.links.frequency_hz)
    if sites * bins > limits.MODEL_SITE_BINS:
        raise InputError(
            f"{sites:,} sites by {bins:,} bins is past the Pyomo model's limit of {limits.MODEL_SITE_BINS:,}. "
            f"Use --method {'even' if problem.links.is_joint else 'global'}, which needs no model, or fewer grid.bins."
        )


def make_scaling(problem: Problem, start: Allocation, fold: bool) -> Scaling:
    """`fold` keeps only the upper half of a band that is symmetric. An added constraint could break the symmetry."""
    links, curves = problem.operating.links, problem.reference_curves
    # Folding leaves out a bin at 0 Hz, which is of no use without multipath.
    fold = (
        fold
        and not links.is_joint
        and (links.signal_kind.is_linear or len(links.frequency_hz) % 2 == 0)
    )
    folded = fold and links.symmetric and all(np.allclose(a, a[:, ::-1], rtol=1e-9) for a in start)
    even = problem.at_operating_gain(problem.reference)
    mass, mean, second = links.moments(links.kept_snr(even))
    site, bin_ = np.nonzero(
        (problem.capacity > 0)[:, None] & ((links.frequency_hz > 0) | (not folded))
    )
    spread = np.sqrt(second[site] / mass[site])
    return Scaling(
        scenario=problem.scenario,
        problem=problem,
        covered=problem,
        start=start,
        folded=folded,
        site=site,
        bin=bin_,
        load=links.load[site, bin_],
        even=even,
        offset=(links.frequency_hz[bin_] - (0 if folded else mean[site])) / spread,
        strength=(1 + folded)
        * links.information_scale
        * links.snr[site, bin_]
        * spread**2
        / curves.level[site],
        information_unit=curves.level,
        unit_curves=curves,
        error_unit=problem.reference_error,
    )
