"""`evaluate`: a design's bound over the region, at chosen points, and under the paper's fading."""

from functools import partial
from typing import Any

import numpy as np
import shapely
from scipy.special import exp1

from cranpos.design.design import Design, finite
from cranpos.design.load import DesignLike, as_design
from cranpos.design.operating_point import hardest_points
from cranpos.errors import InputError, require_count, warn
from cranpos.experiments.simulation.forecast import PERCENTILES, forecast
from cranpos.experiments.simulation.records import AverageRate, Evaluation, PointError
from cranpos.physics.curves import Curves
from cranpos.physics.geometry.error import centred_directions, diagonalized, fisher, position_error
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import LN2, Allocation, Links, blocks, logistic
from cranpos.physics.pair_information import JointCurves
from cranpos.physics.rate import softplus
from cranpos.progress import progress
from cranpos.scenario import coordinates as frames
from cranpos.scenario.quantities import site_names
from cranpos.threads import on_one_thread

# Beyond the region's perimeter. A pair of degrees that lands further off was meant as metres.
_NEAR_M = 1000.0
_AREA_SAMPLES = 4000  # They leave 40 points beyond the 99th percentile.
# With fewer sites the squared error's variance, or even its mean, is all but infinite: two can fade at once.
_STEADY_SITES = 5
_STEADY_ERROR = 0.05  # A relative standard error past this spoils the second digit.
# For an unknown waveform a draw costs a term for each bin and pair of sites. So one draw in this many ranks the
# positions, and one position in this many gets all draws. The second figure limits those terms at one position.
_SCREENING, _MOST_TERMS = 16, 10**7


def as_points(points: Any) -> np.ndarray:
    """`(points, 2)`, from one point or several."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size and (
        array.ndim not in (1, 2) or array.shape[-1] != 2 or not (np.abs(array) <= 1e8).all()
    ):
        raise InputError(
            f"{points!r} is not a position. Give each as x and y in metres, within 1e8 of 0."
        )
    return array.reshape(-1, 2)


def in_metres(design: Design, points: np.ndarray) -> np.ndarray:
    """In a geographic scenario, a pair is a longitude and a latitude if that puts it near the region."""
    origin, region, points = (
        design.scenario.sites.origin_deg,
        design.problem.layout.region,
        points.copy(),
    )
    # A degree of longitude is shorter than these metres.
    near_deg = max(2.0, 3 * np.abs(region.bounds).max() / 111e3)
    for point in points if origin else ():
        if (
            origin
            and frames.within_degree_range(point)
            and np.hypot(*((point - origin + 180) % 360 - 180)) < near_deg
        ):
            moved = frames.to_metres(point[None], origin, "at", "", np.inf)[0]
            point[:] = (
                moved if region.dwithin(shapely.Point(moved), region.length + _NEAR_M) else point
            )
    return points


def _faded(layout: Layout, curves: Curves, point: np.ndarray, fading: np.ndarray) -> np.ndarray:
    """`(draws,)`, m^2: the squared error at `point`, with each site's gain times `fading`, `(draws, sites)`."""
    ex, ey, distance = layout.heard(point)
    gain = layout.gain(distance) * fading
    if not isinstance(curves, JointCurves):
        return fisher(
            layout.with_timing(curves.at(gain)), ex, ey, layout.unknown_clock
        ).squared_error()
    chunks = blocks(len(gain), curves.allocation.share.size * len(curves) // 4)
    information = np.concatenate(
        [curves.range_information(gain[c], layout.sync_error_m**2) for c in chunks]
    )
    return diagonalized(information, *centred_directions(information, ex, ey)).squared_error()


def _usual_draws(design: Design) -> int:
    """Many sites average the fading out between them, and need fewer draws."""
    sites, bins = len(design.problem.active), len(design.frequency_hz)
    affordable = _MOST_TERMS // (sites**2 * bins) if design.problem.links.is_joint else np.inf
    return int(np.clip(min(50_000 // sites, affordable), 100, 2000))


def rayleigh_worst(
    design: Design, positions: int = 400, draws: int = 2000, seed: int = 0, known: bool = True
) -> tuple[float, float]:
    """The root of the worst mean squared error, and its standard error.

    It is taken over seeded positions and, unlike in the paper, the `known` worst points without fading.
    """
    layout, curves = design.area.only(design.problem.active), design.curves[design.problem.active]
    random = np.random.default_rng(seed)
    points = layout.sample(positions, random)
    # One set of draws serves all positions. With a set each, the worst would be the unluckiest.
    fading = random.exponential(size=(draws, len(curves)))
    worst = found = spread = 0.0
    if known:
        points = np.vstack([points, hardest_points(layout, curves, design.proof.hot_points)])
        # Fading can only raise the mean, whatever the draws say.
        worst = design.proof.at_point_m**2
    if isinstance(curves, JointCurves):
        few, kept = fading[: max(draws // _SCREENING, 100)], positions // _SCREENING + 1
        with progress("Ranking positions under fading", positions) as step:
            rough = []
            # The mean of the root, which one deep fade does not rule.
            for point in points[:positions]:
                rough.append(np.sqrt(_faded(layout, curves, point, few)).mean())
                step("")
        points = np.vstack([points[np.argsort(rough)[-kept:]], points[positions:]])
    with progress("Averaging over fading", len(points)) as step:
        for point in points:
            squared = _faded(layout, curves, point, fading)
            if squared.mean() > found:
                found, spread = float(squared.mean()), float(squared.std())
            step("")
    worst = max(worst, found)
    return worst**0.5, spread / (4 * worst * draws) ** 0.5


def _average_rate(links: Links, allocation: Allocation) -> np.ndarray:
    """`(sites,)`, bit/s/Hz: the mean rate under fading at the peak gain, of which `Links.rate` is Jensen's bound."""
    if links.adaptive:  # It spends the same at any level.
        return links.rate(allocation)
    log_noise_ratio = allocation.log_noise_ratio + np.log(links.quantizer_loss)
    # A bin's rate is ln(1 + L Sz / Sq) + ln(1 + h / x) for exponential h, and the latter's mean is e^x E1(x).
    x = 1 / np.maximum(links.peak_gain[:, None] * links.snr * logistic(log_noise_ratio), 1e-100)
    near = np.minimum(x, 500)
    faded = np.where(x < 500, np.exp(near) * exp1(near), (x + 3) / (x * x + 4 * x + 2))
    return (allocation.share * (softplus(log_noise_ratio) + faded)).mean(axis=1) / LN2


def _fading_warnings(design: Design, error: float, standard_error: float) -> list[str]:
    sites, needed = len(design.problem.active), _STEADY_SITES + design.problem.layout.unknown_clock
    if sites < needed:
        return [
            f"with only {sites} sites the fading average is unreliable: rare deep fades dominate it, and it changes "
            f"with the seed. It takes {needed} sites to settle. Use worst_case_m and the percentiles instead."
        ]
    if standard_error > _STEADY_ERROR * error:
        return [
            f"the fading average is unreliable, at +-{standard_error / error:.0%}. Use more draws."
        ]
    return []


@progress("Evaluating")
@on_one_thread
def evaluate(
    design: DesignLike,
    at: Any = (),
    *,
    positions: int = 400,
    draws: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Figures for a design or its file. `at` is a point, or several, in the region or outside it."""
    chosen = as_points(at)
    design = as_design(design)
    problem, chosen = design.problem, in_metres(design, chosen)
    draws = _usual_draws(design) if draws is None else draws
    require_count("positions", positions, 1, 10**6)
    require_count("draws", draws, 2, 50_000_000 // len(problem.active))
    require_count("seed", seed, 0, 2**63)
    layout, curves = problem.active_layout, design.curves[problem.active]
    rayleigh, standard_error = rayleigh_worst(design, positions, draws, seed)
    over_area = position_error(
        layout, curves, layout.sample(_AREA_SAMPLES, np.random.default_rng(seed))
    )
    notes = _fading_warnings(design, rayleigh, standard_error)
    for note in notes:
        warn(note)
    names = np.array(site_names(design.scenario), dtype=object)
    seen = np.isfinite(problem.layout.heard(chosen).distance)
    enough = seen[:, problem.active].sum(axis=1) >= (layout.needed if layout.sight else 0)
    errors = np.where(enough, position_error(layout, curves, chosen), np.inf)
    found = zip(chosen.tolist(), errors, layout.allows(chosen), seen, strict=True)
    links = problem.links
    averages = np.concatenate(
        [_average_rate(links.rows(b), design.allocation.rows(b)) for b in links.blocks]
    )
    return Evaluation(
        worst_case_m=design.worst_case_m,
        worst_point_m=design.worst_point_m,
        rayleigh_worst_m=rayleigh,
        rayleigh_standard_error_m=standard_error,
        percentiles_m={str(p): float(np.percentile(over_area, p)) for p in PERCENTILES},
        outlier_risk=design.outlier_risk,
        points=tuple(
            PointError((x, y), finite(error), bool(inside), names[sees].tolist())
            for (x, y), error, inside, sees in found
        ),
        sites=tuple(
            AverageRate(site.name, site.capacity_bps_hz, site.rate_bps_hz, float(average))
            for site, average in zip(design.sites, averages, strict=True)
        ),
        positions=int(positions),
        draws=int(draws),
        seed=int(seed),
        warnings=tuple(notes),
        gap=finite(design.gap),
        covered_share=design.covered_share,
        outages=design.outages,
        worst_case_is_sampled=design.worst_case_is_sampled,
        forecaster=partial(forecast, design),
    )
