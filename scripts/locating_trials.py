"""Run `locate` on invented recordings, and compare its errors with the bound and with its ellipse.

This makes the table of invented recordings in docs/explanation/accuracy.md. The bound for raw
samples is worked out here, independently of the package's own.
"""

import argparse
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pyproj import Geod

import cranpos
from invent_recordings import LIGHT_M_S, Scene, write

if TYPE_CHECKING:
    from cranpos.recordings.fix import Fix

# The trials are shared among this many networks. Each is surveyed and solved once, and then
# records its transmitter anew for each trial.
NETWORKS = 10
WGS84 = Geod(ellps="WGS84")


class FixError(NamedTuple):
    """How far a fix is from the true transmitter."""

    distance_m: float
    in_ellipses: float  # the same distance, where 1 is on the edge of the fix's 95% ellipse


class Score(NamedTuple):
    """The outcome of one fix."""

    error_over_bound: float
    is_in_ellipse: bool


class Trial(NamedTuple):
    """The outcomes of one set of recordings, located as they are and after encoding."""

    raw: Score
    encoded: Score


def draw_network(number: int) -> Scene:
    """Return a scene with 3 to 7 sites, 5 to 30 km from their centre, at SNRs of -5 to 25 dB.

    Each site has its own start and frequency offset, and a spike at 0 Hz.
    """
    random = np.random.default_rng([21, number])
    site_count = 3 + number % 5
    radius_m = random.uniform(5e3, 30e3)
    longitude, latitude = random.uniform([-170, -55], [170, 55])

    def from_centre(bearing_deg: float, distance_m: float) -> tuple[float, float]:
        return WGS84.fwd(longitude, latitude, bearing_deg, distance_m)[:2]

    jitter = random.uniform(-0.2, 0.2, site_count)
    bearings_deg = 360 * (np.arange(site_count) + jitter) / site_count
    sites = [from_centre(bearing, radius_m * random.uniform(0.8, 1.2)) for bearing in bearings_deg]
    # With three sites, two places can fit if the transmitter is far from their centre.
    max_radii = 0.3 if site_count == 3 else 1.2
    transmitter = from_centre(random.uniform(0, 360), radius_m * random.uniform(0, max_radii))
    return Scene(
        sites=sites,
        transmitter=transmitter,
        bandwidth_hz=random.uniform(20e3, 80e3),
        offset_hz=random.uniform(-5e3, 5e3),
        duration_s=1.5,
        snr_db=(random.uniform(0, 20) + random.uniform(-5, 5, site_count)).tolist(),
        start_s=random.uniform(0, 0.03, site_count).tolist(),
        frequency_offset_hz=random.uniform(-100, 100, site_count).tolist(),
        spike=0.3,
    )


def offsets_from_transmitter(scene: Scene, places: np.ndarray) -> np.ndarray:
    """Return how far east and north of the transmitter `places`, `(places, 2)`, are, in metres."""
    if not scene.degrees:
        return places - scene.transmitter
    transmitter = np.broadcast_to(scene.transmitter, places.shape)
    bearing_deg, _, distance_m = WGS84.inv(*transmitter.T, *places.T)
    bearing = np.radians(bearing_deg)
    return distance_m[:, None] * np.column_stack([np.sin(bearing), np.cos(bearing)])


def measure_error(scene: Scene, fix: "Fix") -> FixError:
    """Return how far a fix is from the scene's transmitter."""
    position = fix.position_deg if scene.degrees else fix.position_m
    east_m, north_m = offsets_from_transmitter(scene, np.array([position]))[0]
    distance_m = np.hypot(east_m, north_m)
    ellipse = fix.ellipse
    from_major_axis = np.arctan2(east_m, north_m) - np.radians(ellipse.bearing_deg)
    ellipses_per_m = np.hypot(
        np.cos(from_major_axis) / ellipse.major_m, np.sin(from_major_axis) / ellipse.minor_m
    )
    return FixError(distance_m=distance_m, in_ellipses=distance_m * ellipses_per_m)


def raw_bound_m(scene: Scene) -> float:
    """Return the root of the Cramér-Rao bound on the position, for a flat Gaussian signal.

    With bandwidth B, duration T and the vector s of the sites' SNRs, the Fisher matrix of the
    ranges is 2 B T (2 pi B / c)^2 / 12 * (sum(s) diag(s) - s s') / (1 + sum(s)).
    """
    snr_db = np.array([scene.of("snr_db", site) for site in range(len(scene.sites))])
    snr = 10 ** (snr_db / 10)
    tones = scene.bandwidth_hz * scene.duration_s
    mean_square_wavenumber = (2 * np.pi * scene.bandwidth_hz / LIGHT_M_S) ** 2 / 12
    laplacian = snr.sum() * np.diag(snr) - np.outer(snr, snr)
    range_information = 2 * tones * mean_square_wavenumber * laplacian / (1 + snr.sum())

    offsets_m = offsets_from_transmitter(scene, np.array(scene.sites))
    directions = offsets_m / np.hypot(*offsets_m.T)[:, None]
    position_information = directions.T @ range_information @ directions
    return float(np.trace(np.linalg.inv(position_information)) ** 0.5)


def score_fix(scene: Scene, fix: "Fix", bound_m: float) -> Score:
    """Compare a fix with the truth, and its error with `bound_m`."""
    error = measure_error(scene, fix)
    return Score(error_over_bound=error.distance_m / bound_m, is_in_ellipse=error.in_ellipses <= 1)


def run_trials(number: int, count: int, folder: Path, capacity_bps_hz: float) -> list[Trial]:
    """Survey and solve one network, and then locate its transmitter in `count` new recordings."""
    scene = draw_network(number)
    site_list = folder / "sites.csv"
    scenario = cranpos.survey(site_list, write(scene, folder), capacity_bps_hz=capacity_bps_hz)
    design = cranpos.solve(scenario)
    evaluation = cranpos.evaluate(design, at=[scene.transmitter], positions=1, draws=2)
    encoded_bound_m = evaluation.points[0].error_m
    if encoded_bound_m is None:  # The bound is not finite at the transmitter.
        encoded_bound_m = np.inf

    trials = []
    for seed in range(1, count + 1):
        raw_files = write(replace(scene, seed=1000 * number + seed), folder)
        encoded_files = [path.with_suffix(".cranpos") for path in raw_files]
        for raw_file, encoded_file in zip(raw_files, encoded_files, strict=True):
            cranpos.encode(design, raw_file, encoded_file)
        raw = score_fix(scene, cranpos.locate(site_list, raw_files), raw_bound_m(scene))
        encoded = score_fix(scene, cranpos.locate(design, encoded_files), encoded_bound_m)
        trials.append(Trial(raw=raw, encoded=encoded))
    return trials


def summarize_scores(scores: Sequence[Score]) -> str:
    """Return the RMS error over the bound, and how often the ellipse held the truth."""
    rms_ratio = np.sqrt(np.mean([score.error_over_bound**2 for score in scores]))
    coverage = np.mean([score.is_in_ellipse for score in scores])
    return f"{rms_ratio:.2f} times the bound, {coverage:.1%} inside"


def summarize_trials(trials: Sequence[Trial]) -> str:
    """Return one line on the raw and the encoded fixes."""
    raw = summarize_scores([trial.raw for trial in trials])
    encoded = summarize_scores([trial.encoded for trial in trials])
    return f"raw: {raw}; encoded: {encoded}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first network's seed")
    parser.add_argument("--capacity-bps-hz", type=float, default=0.05)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cranpos.CranposWarning)

    count = options.trials // NETWORKS
    all_trials = []
    for number in range(options.first, options.first + NETWORKS):
        with tempfile.TemporaryDirectory() as folder:
            trials = run_trials(number, count, Path(folder), options.capacity_bps_hz)
        print(f"{number}: {summarize_trials(trials)}", flush=True)
        all_trials += trials
    print(f"All: {summarize_trials(all_trials)}")


if __name__ == "__main__":
    main()
