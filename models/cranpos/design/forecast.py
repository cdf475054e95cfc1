"""The errors to expect, as against the bound: blocked links count, and so do the bits that a real codec loses."""

from collections.abc import Sequence

import numpy as np

from cranpos.design.design import Design
from cranpos.geometry.error import fisher
from cranpos.links.spectra import SPEED_OF_LIGHT, blocks
from cranpos.locator.ambiguity import as_coded

# The 99th percentile then rests on 80 draws. With over 50 sites there are fewer, to limit the time.
_DRAWS, _MOST_LINKS, _LEAST_DRAWS = 8000, 400_000, 1000


def forecast(design: Design, percentiles: Sequence[int], points: np.ndarray | None = None) -> dict[str, float]:
    """Percentiles of the error, in metres, over the region or over `points`, `(points, 2)`.

    Each draw blocks links by chance, and takes a Gaussian error from the bound that is left. A blocked link's range is
    off by about its excess path.
    """
    problem, random = design.problem, np.random.default_rng(0)
    layout, place, sites = problem.active_layout, problem.links.environment, len(problem.active)
    draws = int(np.clip(_MOST_LINKS // sites, _LEAST_DRAWS, _DRAWS))
    targets = layout.sample(draws, random) if points is None else points[random.integers(len(points), size=draws)]
    coded = as_coded(design.scenario.signal, problem.links, design.allocation, design.codec_capacity)
    curves = problem.curves(coded)[problem.active]
    lobe_m = SPEED_OF_LIGHT / design.scenario.signal.bandwidth_hz
    astray_m = np.hypot(place.blocked_excess_ns * 1e-9 * SPEED_OF_LIGHT, lobe_m / 3)
    errors = np.empty(draws)
    for block in blocks(draws, sites):
        ex, ey, distance = layout.sightlines(targets[block])
        weight = layout.weight(distance, curves)
        blocked = random.random(distance.shape) > place.clear_chance(distance)
        blocked |= np.isinf(layout.heard(targets[block]).distance)
        matrix = fisher(weight / (1 + weight * blocked * astray_m**2), ex, ey, layout.unknown_clock)
        precision = np.maximum([matrix.major, matrix.minor], 1e-100)
        errors[block] = np.sqrt((random.standard_normal(precision.shape) ** 2 / precision).sum(axis=0))
    return {str(p): float(np.percentile(errors, p)) for p in percentiles}
