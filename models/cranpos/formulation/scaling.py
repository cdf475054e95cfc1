"""The numbers that the model is built from, scaled to about 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.geometry.circles import Circles
from cranpos.links.spectra import Allocation


@dataclass(frozen=True, eq=False)
class Scaling:
    """Arrays here have a row for each site with capacity, and a column for each bin of the model."""

    problem: Problem
    circles: Circles
    start: Allocation  # of all sites and bins
    folded: bool
    bins: np.ndarray  # which bins of the band the model has
    share: np.ndarray
    load: np.ndarray
    offset: np.ndarray  # frequency from the start's mean, over its spread
    strength: np.ndarray  # of a bin at m = 1, such that sum(strength * m * offset^2) is about 1
    information_unit: np.ndarray  # (sites,), 1/m^2, also for silent sites
    error_unit: float  # m^2
    first_circles: list[int]

    def __deepcopy__(self, memo: dict[int, object]) -> "Scaling":
        return self  # Immutable, so a clone of the model shares it.

    @property
    def bin_fraction(self) -> float:
        """The part of the band that a bin of the model stands for."""
        return (1 + self.folded) / len(self.problem.links.frequency_hz)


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


def worst_circles(bounds: np.ndarray, count: int = 8) -> list[int]:
    return np.argsort(-bounds, kind="stable")[:count].tolist()


def make_scaling(problem: Problem, start: Allocation, fold: bool) -> Scaling:
    links, first = problem.links.rows(problem.active), start.rows(problem.active)
    count = len(links.frequency_hz)
    folded = fold and problem.links.symmetric and all(np.allclose(a, a[:, ::-1], rtol=1e-9) for a in first)
    bins = np.arange(count - count // 2 if folded else 0, count)
    share = np.where(first.share > 0, first.share, 1.0)[:, bins]

    # The ceiling is the natural unit, unless the start is so far below it that it would look like zero.
    unit = np.minimum(problem.optimum.ceiling, 30 * problem.links.information(start))
    mass, mean, second = links.moments(links.kept_snr(first))
    spread = np.sqrt(second / mass)[:, None]
    offset = (links.frequency_hz[bins] - (0 if folded else mean[:, None])) / spread
    strength = (1 + folded) * links.information_scale * share * links.snr[:, bins] * spread**2
    bounds = problem.circle_bounds(unit)
    return Scaling(
        problem=problem,
        circles=problem.model_circles,
        start=start,
        folded=folded,
        bins=bins,
        share=share,
        load=links.load[:, bins],
        offset=offset,
        strength=strength / unit[problem.active, None],
        information_unit=unit,
        error_unit=float(bounds.max()),
        first_circles=sorted(worst_circles(bounds, 16 if len(bounds) <= 16 else 8)),
    )
