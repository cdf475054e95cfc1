"""The two tests that find a site whose time of arrival is wrong, as it is with a wrong clock.

- `find_consistent_sites` is the baseline test. It needs no position, and finds gross errors.
- `find_faulty_site` is fault detection and exclusion (FDE) by chi-squared, as in the integrity
  monitoring of GNSS receivers. It finds smaller errors, but takes five sites.

`cranpos.recordings.exclusion` applies them, and tells the user.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from cranpos.dsp.arrivals.multilateration import Multilateration
from cranpos.dsp.arrivals.pooling import SIGNIFICANCE_LEVEL

# A range that is wrong by this fraction of the longest baseline tells nothing of the position.
GROSS_ERROR_FRACTION = 0.25
# The baseline test also allows for this many standard deviations of a range difference.
_BASELINE_SIGMAS = 5.0
# FDE judges a site by the scatter of the others, which have few residuals. So the stated variances
# count as this many more residuals, each of the expected size.
_PRIOR_DEGREES_OF_FREEDOM = 4
# Leaving out the faulty site must give a chi-squared lower by this than leaving out any other.
_ISOLATION_MARGIN = 6.0


def find_consistent_sites(fit: Multilateration) -> np.ndarray:
    """Return the mask, `(sites,)`, of the used sites that pass the baseline test together.

    Wherever the transmitter is, the ranges of two sites differ by no more than the baseline between
    them. A pair conflicts if its difference exceeds the baseline by more than a gross error plus
    the noise. The site with the most conflicts is dropped, until no conflict is left. The caller
    checks that a majority of the sites remains.
    """
    baseline_m = fit.baselines_m
    gross_error_m = GROSS_ERROR_FRACTION * baseline_m.max()
    sigma_m = np.sqrt(fit.variance[:, None] + fit.variance)
    allowed_m = baseline_m + gross_error_m + _BASELINE_SIGMAS * sigma_m
    is_compatible = np.abs(fit.ranges_m[:, None] - fit.ranges_m) <= allowed_m

    inliers = fit.is_used.copy()
    while True:
        conflicts = np.where(inliers, (~is_compatible & inliers).sum(axis=1), 0)
        if not conflicts.any():
            return inliers
        # Among sites with equally many conflicts, the noisiest is dropped.
        worst = np.lexsort([fit.variance, conflicts])[-1]
        inliers[worst] = False


def find_faulty_site(fit: Multilateration) -> int | None:
    """Return the one site without which the others agree far better, or None if there is none.

    The position is fitted again without each site in turn. The suspect is the site whose absence
    gives the lowest chi-squared. It is faulty if all three of these hold:

    1. Detection: the chi-squared of all sites is significantly large.
    2. Significance: leaving out the suspect lowers it by a significant amount, in an F-test.
    3. Isolation: leaving out any other site does clearly less well.

    Any three sites usually fit exactly. So four sites can detect a fault, but it takes five to
    tell which site has it.
    """
    if fit.degrees_of_freedom < 1:
        return None
    sites = np.flatnonzero(fit.is_used).tolist()
    # Any of the sites could be the suspect, so they share the level (Bonferroni's correction).
    level = SIGNIFICANCE_LEVEL / len(sites)
    is_detected = fit.best.chi_squared >= chdtri(fit.degrees_of_freedom, level)
    if not is_detected:
        return None

    # Each of these is the best of many descents, so it matters little if some did not converge.
    chi_squared_without = {site: fit.without(site).best.chi_squared for site in sites}
    suspect, runner_up = sorted(sites, key=lambda site: chi_squared_without[site])[:2]
    remaining = chi_squared_without[suspect]

    # If the other sites also scatter more than stated, both thresholds rise in proportion.
    freedom = fit.degrees_of_freedom - 1 + _PRIOR_DEGREES_OF_FREEDOM
    variance_factor = max((remaining + _PRIOR_DEGREES_OF_FREEDOM) / freedom, 1)
    f_quantile = fdtri(1, freedom, 1 - level)
    is_significant = fit.best.chi_squared - remaining > variance_factor * f_quantile
    is_isolated = chi_squared_without[runner_up] - remaining > variance_factor * _ISOLATION_MARGIN
    if is_significant and is_isolated:
        return suspect
    return None
