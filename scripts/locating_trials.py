"""`locate` on invented recordings: how often the ellipse holds the truth, and the error against the bound.

It makes the table of docs/locating.md. The bound for raw samples is worked out here, apart from the package's own.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyproj import Geod

import cranpos
from cranpos.recordings.fix import Fix
from invent_recordings import LIGHT_M_S, Scene, write

# Each network is surveyed and solved once, and then records its transmitter again and again.
SCENES = 10


def drawn(number: int) -> Scene:
    """3 to 7 sites, 5 to 30 km out, at -5 to 25 dB, with their own starts, frequency offsets and spikes."""
    random = np.random.default_rng([21, number])
    count, radius_m, middle = (
        3 + number % 5,
        random.uniform(5e3, 30e3),
        random.uniform([-170, -55], [170, 55]),
    )

    def place(bearing: float, distance_m: float) -> tuple[float, float]:
        return Geod(ellps="WGS84").fwd(middle[0], middle[1], bearing, distance_m)[:2]

    bearings = 360 * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count
    return Scene(
        sites=[place(bearing, radius_m * random.uniform(0.8, 1.2)) for bearing in bearings],
        transmitter=place(
            random.uniform(0, 360), radius_m * random.uniform(0, 0.3 if count == 3 else 1.2)
        ),
        bandwidth_hz=random.uniform(20e3, 80e3),
        offset_hz=random.uniform(-5e3, 5e3),
        duration_s=1.5,
        snr_db=(random.uniform(0, 20) + random.uniform(-5, 5, count)).tolist(),
        start_s=random.uniform(0, 0.03, count).tolist(),
        frequency_offset_hz=random.uniform(-100, 100, count).tolist(),
        spike=0.3,
    )


def from_the_truth(scene: Scene, places: np.ndarray) -> np.ndarray:
    """`(places, 2)`, m: east and north of the transmitter."""
    if not scene.degrees:
        return places - scene.transmitter
    bearing, _, distance = Geod(ellps="WGS84").inv(
        *np.broadcast_to(scene.transmitter, places.shape).T, *places.T
    )
    return distance[:, None] * np.column_stack(
        [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]
    )


def judged(scene: Scene, fix: Fix) -> tuple[float, float]:
    """The error in metres, and in units of the ellipse."""
    east, north = from_the_truth(scene, np.array([fix.position_deg or fix.position_m]))[0]
    error, (major, minor, bearing) = np.hypot(east, north), fix.ellipse
    angle = np.arctan2(east, north) - np.radians(bearing)
    return error, error * np.hypot(np.cos(angle) / major, np.sin(angle) / minor)


def raw_bound_m(scene: Scene) -> float:
    """The root of the CRB for a flat Gaussian signal, over the whole duration."""
    x = 10 ** (np.array([scene.of("snr_db", site) for site in range(len(scene.sites))]) / 10)
    tones, spread = (
        scene.bandwidth_hz * scene.duration_s,
        (2 * np.pi * scene.bandwidth_hz / LIGHT_M_S) ** 2 / 12,
    )
    ranges = 2 * tones * spread * (x.sum() * np.diag(x) - np.outer(x, x)) / (1 + x.sum())
    towards = from_the_truth(scene, np.array(scene.sites))
    towards /= np.hypot(*towards.T)[:, None]
    return float(np.trace(np.linalg.inv(towards.T @ ranges @ towards)) ** 0.5)


def trials(number: int, count: int, folder: Path, capacity: float) -> np.ndarray:
    """`(count, 2, 2)`: raw and encoded, the error over the bound and in units of the ellipse."""
    scene, rows = drawn(number), []
    scenario = cranpos.survey(folder / "sites.csv", write(scene, folder), capacity_bps_hz=capacity)
    design = cranpos.solve(scenario)
    bounds = (
        raw_bound_m(scene),
        cranpos.evaluate(design, at=[scene.transmitter], positions=1, draws=2).points[0].error_m
        or np.inf,
    )
    for seed in range(1, count + 1):
        paths = write(replace(scene, seed=1000 * number + seed), folder)
        coded = [path.with_suffix(".cranpos") for path in paths]
        for path, out in zip(paths, coded, strict=True):
            cranpos.encode(design, path, out)
        fixes = cranpos.locate(folder / "sites.csv", paths), cranpos.locate(design, coded)
        rows.append(
            [
                np.divide(judged(scene, fix), (bound, 1))
                for fix, bound in zip(fixes, bounds, strict=True)
            ]
        )
    return np.array(rows)


def described(rows: np.ndarray) -> str:
    parts = zip(
        ("raw", "encoded"),
        np.sqrt(np.mean(rows[..., 0] ** 2, 0)),
        np.mean(rows[..., 1] <= 1, 0),
        strict=True,
    )
    return "; ".join(
        f"{name}: {ratio:.2f} times the bound, {inside:.1%} inside" for name, ratio, inside in parts
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first network's seed")
    parser.add_argument("--capacity-bps-hz", type=float, default=0.05)
    given, found = parser.parse_args(), []
    warnings.simplefilter("ignore", cranpos.CranposWarning)
    for number in range(given.first, given.first + SCENES):
        with tempfile.TemporaryDirectory() as folder:
            found.append(
                trials(number, given.trials // SCENES, Path(folder), given.capacity_bps_hz)
            )
        print(f"{number}: {described(found[-1])}", flush=True)
    print(f"All: {described(np.concatenate(found))}")


if __name__ == "__main__":
    main()
