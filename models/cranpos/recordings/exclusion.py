"""Leaving out the sites whose ranges are wrong, and refusing a fix that the rest do not support.

These are rules 7 and 8 of the list in `locate.py`. The two statistical tests are in
`cranpos.dsp.arrivals.outliers`. This module applies them, and says to the user what they found.

A range is a site's time of arrival times the speed of light. A baseline is the distance between two
sites. A site that is left out keeps its index in the fit, with an infinite variance.
"""

from collections.abc import Sequence

import numpy as np

from cranpos.dsp.arrivals.confidence import estimate_range_excess
from cranpos.dsp.arrivals.multilateration import MIN_SITES, Multilateration
from cranpos.dsp.arrivals.outliers import (
    GROSS_ERROR_FRACTION,
    find_consistent_sites,
    find_faulty_site,
)
from cranpos.dsp.arrivals.pooling import ExcessVariance
from cranpos.errors import InputError, SolveError, warn
from cranpos.output import format_length, format_list, format_significant
from cranpos.physics.units import SPEED_OF_LIGHT

# Three ranges normally fit some position exactly, so any residual among three sites is suspect. The
# disagreement that is tolerated is therefore this many times smaller than for more sites.
_THREE_SITE_STRICTNESS = 10
_CLOCK_ADVICE = (
    "If a clock is wrong, calibrate it with --reference. Check the sites' positions too."
)


def exclude_outliers(
    fit: Multilateration, names: Sequence[str]
) -> tuple[Multilateration, ExcessVariance]:
    """Leave out the sites whose ranges are wrong, with a warning for each.

    Parameters
    ----------
    fit
        The ranges of all sites that were heard.
    names
        The name of each of the fit's sites, for messages.

    Returns
    -------
    fit
        The fit without the outliers, and with variances as large as the residuals show.
    excess
        The variance that was added to each range to explain the residuals. It is 0 if the sites
        agree.

    Raises
    ------
    SolveError
        If no position fits the sites that are left, or their ranges are too inaccurate.
    InputError
        If the sites that are left stand at fewer than three places.
    """
    # Rule 7, the baseline test. It comes first, since a gross error would wreck any fit.
    is_consistent = find_consistent_sites(fit)
    is_inconsistent = fit.is_used & ~is_consistent
    excluded = np.flatnonzero(is_inconsistent).tolist()
    if excluded:
        _require_consistent_majority(fit, is_consistent, names)
        fit = fit.without(is_inconsistent)

    longest_baseline_m = fit.baselines_m[np.ix_(is_consistent, is_consistent)].max()
    _require_useful_accuracy(fit, longest_baseline_m, names)
    _require_distinct_places(fit, names)

    # Rule 8, fault detection and exclusion. It leaves out one site at a time.
    while True:
        faulty_site = find_faulty_site(fit)
        if faulty_site is None:
            break
        excluded.append(faulty_site)
        fit = fit.without(faulty_site)

    # Any disagreement that is left cannot be blamed on one site, so every variance is raised.
    excess = estimate_range_excess(fit)
    if excess.variance:
        fit = fit.with_extra_variance(excess.variance)
        _require_tolerable_excess(fit, excess, longest_baseline_m, names)

    _warn_of_excluded_sites(fit, excluded, names)
    if excess.variance:
        _warn_of_disagreement(fit, names)
    return fit, excess


def _require_consistent_majority(
    fit: Multilateration, is_consistent: np.ndarray, names: Sequence[str]
) -> None:
    """Raise unless the consistent sites outnumber the others, and are enough for a fix."""
    consistent = is_consistent.sum()
    if 2 * consistent > fit.is_used.sum() and consistent >= MIN_SITES:
        return
    is_inconsistent = fit.is_used & ~is_consistent
    typical_range_m = np.median(fit.ranges_m[is_consistent])
    difference_m = np.abs(fit.ranges_m[is_inconsistent] - typical_range_m).max()
    microseconds = format_significant(difference_m / SPEED_OF_LIGHT * 1e6)
    raise SolveError(
        f"no place fits: the times of {_quote(names, is_inconsistent)} are up to {microseconds} "
        f"microseconds from those of {_quote(names, is_consistent)}. {_CLOCK_ADVICE}"
    )


def _require_useful_accuracy(
    fit: Multilateration, longest_baseline_m: float, names: Sequence[str]
) -> None:
    """Raise unless at least three ranges have errors smaller than the network."""
    third_best_error_m = np.sort(fit.variance)[MIN_SITES - 1] ** 0.5
    # A baseline of 0 gets the clearer error of `_require_distinct_places`.
    if third_best_error_m > longest_baseline_m > 0:
        raise SolveError(
            "the signal is too narrow or too weak to locate: the ranges of "
            f"{_quote(names, fit.is_used)} are good to {format_length(third_best_error_m, 2)}, "
            f"and those sites are within {format_length(longest_baseline_m, 2)} of each other. "
            "Record for longer."
        )


def _require_distinct_places(fit: Multilateration, names: Sequence[str]) -> None:
    places = np.unique(fit.layout.sites[fit.is_used, :2], axis=0)
    if len(places) < MIN_SITES:
        raise InputError(
            f"too few sites: {_quote(names, fit.is_used)} stand at fewer than {MIN_SITES} places"
        )


def _require_tolerable_excess(
    fit: Multilateration, excess: ExcessVariance, longest_baseline_m: float, names: Sequence[str]
) -> None:
    """Raise if the sites disagree by so much that their ranges tell nothing of the position."""
    tolerable_m = GROSS_ERROR_FRACTION * longest_baseline_m
    if fit.is_used.sum() == MIN_SITES:
        tolerable_m /= _THREE_SITE_STRICTNESS
    if excess.variance**0.5 > tolerable_m:
        raise SolveError(
            f"no place fits the times of {_quote(names, fit.is_used)}: they miss the best one, "
            f"{_describe_largest_residual(fit, names)}. {_CLOCK_ADVICE}"
        )


def _warn_of_excluded_sites(
    fit: Multilateration, excluded: Sequence[int], names: Sequence[str]
) -> None:
    miss_m = np.abs(fit.residuals_m(fit.best))
    for site in excluded:
        warn(
            f"site {names[site]!r} is set aside: its range is {format_length(miss_m[site], 2)} "
            f"off the others' fix. {_CLOCK_ADVICE}"
        )


def _warn_of_disagreement(fit: Multilateration, names: Sequence[str]) -> None:
    message = (
        "the sites disagree by more than their signals explain, "
        f"{_describe_largest_residual(fit, names)}. The ellipse is widened for that."
    )
    if fit.is_used.sum() <= MIN_SITES + 1:
        message += " It takes five sites to tell whether one of them is wrong."
    warn(message)


def _describe_largest_residual(fit: Multilateration, names: Sequence[str]) -> str:
    miss_m = np.where(fit.is_used, np.abs(fit.residuals_m(fit.best)), 0)
    worst = int(miss_m.argmax())
    return f"{names[worst]!r} by the most, {format_length(miss_m[worst], 2)}"


def _quote(names: Sequence[str], is_chosen: np.ndarray) -> str:
    """Return the names in a mask, in quotes and with commas between them."""
    return format_list([repr(names[site]) for site in np.flatnonzero(is_chosen).tolist()])
