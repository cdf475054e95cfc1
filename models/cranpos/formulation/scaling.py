"""The numbers that the model is built from, scaled to about 1."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.links.curves import Curves
from cranpos.links.envelope import log_entry_price
from cranpos.links.spectra import LN2, Allocation, logistic

_SLACK = 1e-3  # Of the mean of share * m in the best design.
_WORTH_A_PLACE = 0.95  # Of the dual's price for a nat.


@dataclass(frozen=True, eq=False)
class Scaling:
    """A cell is one bin of one site. Arrays are `(cells,)`, site after site, unless they say otherwise."""

    problem: Problem
    covered: Problem  # whose circles the model holds
    start: Allocation  # of all sites and bins
    folded: bool  # whether a cell stands for its mirror image too
    site: np.ndarray
    bin: np.ndarray
    load: np.ndarray
    slack: np.ndarray  # added to share * m wherever a filter divides by that
    offset: np.ndarray  # frequency, in units of the signal's spread
    strength: np.ndarray  # such that sum(strength * share * m * offset^2) is about 1 at the most
    information_unit: np.ndarray  # (sites,), 1/m^2, also for silent sites
    best_curves: Curves  # at a level of `information_unit`
    error_unit: float  # m^2

    def __deepcopy__(self, memo: dict[int, object]) -> "Scaling":
        return self  # Immutable, so a clone of the model shares it.

    @property
    def rate_of_a_nat(self) -> float:
        """bit/s/Hz, for a nat on every sample of a cell."""
        return (1 + self.folded) / len(self.problem.links.frequency_hz) / LN2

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
        """Whether information comes from a frozen filter, as with echoes, and not from the paper's moments."""
        return self.problem.links.has_multipath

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
        return information, (1 + self.folded) * cost.fall[self.site, self.bin] * (information**2 * unit)[self.site]

    def centres(self, kept: np.ndarray) -> np.ndarray:
        """`(sites,)`: the mean offset of what is `kept`."""
        return self._moments(kept)[0]

    def _moments(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.strength * kept
        centre = self.per_site(weight * self.offset) / np.maximum(self.per_site(weight), 1e-300) * (not self.folded)
        return centre, self.per_site(weight * (self.offset - centre[self.site]) ** 2)


def scaling_of(model: Any) -> Scaling:
    return model._scaling


def is_model(candidate: object) -> bool:
    """Whether it came from `build_model`."""
    return hasattr(candidate, "_scaling")


def check_size(problem: Problem) -> None:
    sites, bins = len(problem.active), len(problem.links.frequency_hz)
    if sites * bins > limits.MODEL_SITE_BINS:
        raise InputError(
            f"{sites:,} sites by {bins:,} bins is past the Pyomo model's limit of {limits.MODEL_SITE_BINS:,}. "
            "Use --method global, which needs no model, or fewer grid.bins."
        )


def _promising(problem: Problem, mean_hz: np.ndarray) -> np.ndarray:
    """`(sites, bins)`: all but the bins that cannot repay a nat at the dual's price, whatever their precision."""
    links, best = problem.operating.links, problem.optimum
    load, price = links.load, best.slope / (links.information_scale * LN2 * len(links.frequency_hz))
    worth = links.snr * (links.frequency_hz - mean_hz[:, None]) ** 2 * np.exp(log_entry_price(load, np.log1p(load)))
    return (worth >= _WORTH_A_PLACE * price[:, None]) | (best.allocation.share > 0)


def make_scaling(problem: Problem, start: Allocation, fold: bool, presolve: bool) -> Scaling:
    """`fold` and `presolve` leave cells out, which is sound only where no constraint will be added."""
    links, unit = problem.operating.links, problem.optimum.upper_bound
    # The paper's information has no use for a bin at 0 Hz, which folding leaves out, nor for most others.
    fold, presolve = (
        fold and (not links.has_multipath or len(links.frequency_hz) % 2 == 0),
        presolve and not links.has_multipath,
    )
    folded = fold and links.symmetric and all(np.allclose(a, a[:, ::-1], rtol=1e-9) for a in start)
    best = problem.at_operating_gain(problem.optimum.allocation)
    mass, mean, second = links.moments(links.kept_snr(best))
    held = (problem.capacity > 0)[:, None] & (links.frequency_hz > 0 if folded else np.isfinite(links.frequency_hz))
    site, bin_ = np.nonzero(held & _promising(problem, mean) if presolve else held)
    spread = np.sqrt(second[site] / mass[site])
    return Scaling(
        problem=problem,
        covered=problem,
        start=start,
        folded=folded,
        site=site,
        bin=bin_,
        load=links.load[site, bin_],
        slack=_SLACK * (best.share * logistic(best.log_noise_ratio)).mean(axis=1)[site],
        offset=(links.frequency_hz[bin_] - (0 if folded else mean[site])) / spread,
        strength=(1 + folded) * links.information_scale * links.snr[site, bin_] * spread**2 / unit[site],
        information_unit=unit,
        best_curves=problem.best_curves,
        error_unit=float(problem.best_bounds.max()),
    )
