"""Channels from a file: paths, measured responses, or Sionna's own arrays. docs/channels.md gives the forms."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cranpos.channels.arrays import read_arrays
from cranpos.channels.links import SILENCE, Link, Paths, Sampled
from cranpos.design.problem import Problem
from cranpos.errors import InputError, warn
from cranpos.geometry.layout import Layout
from cranpos.links.spectra import SPEED_OF_LIGHT
from cranpos.scenario import quantities

_SAME_PLACE_M, _SAME_HEIGHT_M = 0.1, 0.5  # Room for rounded coordinates, and for a handset's height.
_EARLY_M, _LATE_M = 1.0, 30_000.0  # A first path this far before or after the straight line is a mistake.


@dataclass(frozen=True)
class Replay:
    """For the design's sites that send. `identity`, the file's path and time, lets a worker keep its chain."""

    identity: tuple[str, int]
    targets_m: np.ndarray = field(compare=False)  # (targets, 2)
    values: np.ndarray = field(compare=False)  # (targets, sites, paths or offsets), complex
    ranges_m: np.ndarray = field(compare=False)  # of each path; or of each link, beside `offsets_hz`
    offsets_hz: np.ndarray | None = field(compare=False, default=None)

    def scene(self, layout: Layout, number: int, random: np.random.Generator) -> tuple[np.ndarray, list[Link]]:
        target = number % len(self.targets_m)
        return self.targets_m[target], list(map(self._link, self.values[target], self.ranges_m[target]))

    def _link(self, values: np.ndarray, ranges_m: np.ndarray) -> Link:
        if not (values.any() and np.isfinite(values).all()):
            return SILENCE
        if self.offsets_hz is None:
            return Paths(values[values != 0], ranges_m[values != 0])
        return Sampled(self.offsets_hz, values, float(ranges_m))


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.arrays = path, read_arrays(path)
        self.sites, self.targets = (self._places(name) for name in ("sites_m", "targets_m"))
        self.distance = np.linalg.norm(self.targets[:, None] - self.sites, axis=2)

    def fail(self, why: str) -> InputError:
        return InputError(f"{self.path}: {why}")

    def array(self, name: str, *shape: int | str, real: bool = False) -> np.ndarray:
        """A word in `shape` stands for any length."""
        if name not in self.arrays:
            raise self.fail(f"it has no array named {name}")
        array = self.arrays[name]
        fits = all(isinstance(n, str) or n == m for n, m in zip(shape, array.shape, strict=False))
        if array.ndim != len(shape) or not fits or not array.size:
            raise self.fail(f"{name} has the shape {array.shape}, but must have ({', '.join(map(str, shape))})")
        if real and np.iscomplexobj(array):
            raise self.fail(f"{name} is complex, but must be real")
        return array.astype(float if real else complex)

    def _places(self, name: str) -> np.ndarray:
        places = self.array(name, name.removesuffix("_m"), 3, real=True)
        if not (np.abs(places) <= 1e8).all():
            raise self.fail(f"{name} must be finite, in metres, and within 1e8 of 0")
        return places

    def matched(self, problem: Problem) -> np.ndarray:
        """For each site of the design that sends, the file's site at its position."""
        from scipy.optimize import linear_sum_assignment

        ours = quantities.site_positions(problem.scenario)[problem.active]
        apart = np.linalg.norm(ours[:, None] - self.sites, axis=2)
        if len(lost := np.flatnonzero(apart.min(axis=1) > _SAME_PLACE_M)):
            name, site = quantities.site_names(problem.scenario)[problem.active[lost[0]]], ours[lost[0]]
            nearest = self.sites[apart[lost[0]].argmin()]
            raise self.fail(
                f"it has other sites than the design. {len(lost)} of the design's {len(ours)} are not in sites_m, "
                f"such as {name!r} at {site.round(2).tolist()}; the nearest there is at {nearest.round(2).tolist()}"
            )
        rows, columns = linear_sum_assignment(apart)
        if len(rows) < len(ours) or apart[rows, columns].max() > _SAME_PLACE_M:
            raise self.fail("the design has several sites at a position where sites_m has fewer")
        return columns

    def sionna(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains and delays of the first antennas at the first instant, as `(targets, sites, paths)`."""
        a = self.array("a", "receivers", "antennas", "transmitters", "antennas", "paths", "times")
        per_antenna = np.ndim(self.arrays.get("tau", 0)) == 5
        tau = self.array("tau", *(a.shape[:5] if per_antenna else a.shape[0:5:2]), real=True)
        a, tau = a[:, 0, :, 0, :, 0], tau[:, 0, :, 0] if per_antenna else tau
        a = np.where(tau < 0, 0, a)
        ways = [(a, tau), (a.swapaxes(0, 1), tau.swapaxes(0, 1))]  # Either side may be the transmitter.
        if not (ways := [way for way in ways if way[0].shape[:2] == self.distance.shape]):
            raise self.fail(
                f"a has {a.shape[0]} receivers and {a.shape[1]} transmitters, which are not the "
                f"{len(self.sites)} of sites_m and the {len(self.targets)} of targets_m"
            )
        return min(ways, key=lambda way: np.abs(self.first_paths_late_m(*way)).sum())

    def first_paths_late_m(self, gains: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
        late = np.where(gains != 0, delays_s, np.inf).min(axis=2) * SPEED_OF_LIGHT - self.distance
        return late[gains.any(axis=2)]

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        if "gains" in self.arrays or "delays_s" in self.arrays:
            gains = self.array("gains", *self.distance.shape, "paths")
            delays_s = self.array("delays_s", *gains.shape, real=True)
        else:
            gains, delays_s = self.sionna()
        if not (np.isfinite(gains).all() and np.isfinite(delays_s[gains != 0]).all()):
            raise self.fail("a path has a gain or a delay that is not finite. Give padding a gain of 0")
        late = self.first_paths_late_m(gains, delays_s)
        if len(late) and np.mean(late < -_EARLY_M) > 0.25:
            raise self.fail(
                f"{np.mean(late < -_EARLY_M):.0%} of its links have a path that arrives sooner than light could. Its "
                "delays seem to be normalized, and no position can come from those. Make them absolute, in seconds: "
                "in Sionna, cir(normalize_delays=False)"
            )
        if len(late) and (typical := np.median(late)) > _LATE_M:
            raise self.fail(f"its first paths arrive {typical / SPEED_OF_LIGHT:.3g} s late. Give delays in seconds")
        return gains, np.where(gains != 0, delays_s, 0) * SPEED_OF_LIGHT

    def responses(self, bandwidth_hz: float) -> tuple[np.ndarray, np.ndarray]:
        offsets = self.array("offsets_hz", "offsets", real=True)
        response = self.array("response", *self.distance.shape, len(offsets))
        if len(offsets) < 8 or not np.isfinite(offsets).all() or len(np.unique(offsets)) < len(offsets):
            raise self.fail("offsets_hz must hold at least 8 finite frequencies, all different")
        order = np.argsort(offsets)
        order = order[np.isfinite(response).any(axis=(0, 1))[order]]  # Such as the null tones of a radio.
        if len(order) < 8:
            raise self.fail("response has fewer than 8 frequencies that are not NaN")
        offsets, slack = offsets[order], 1.001 * np.median(np.diff(offsets[order]))
        if min(-offsets[0], offsets[-1]) + slack < bandwidth_hz / 2:
            raise self.fail(
                f"its band is too narrow: offsets_hz runs from {offsets[0]:.4g} to {offsets[-1]:.4g} Hz, and the "
                f"design's band from {-bandwidth_hz / 2:.4g} to {bandwidth_hz / 2:.4g}. Give offsets from the centre "
                "frequency, or lower signal.bandwidth_hz"
            )
        return response[..., order], offsets


def _warn_of_mismatch(file: _File, problem: Problem) -> None:
    scenario, targets = problem.scenario, file.targets
    if np.abs(targets[:, 2] - scenario.region.height_m).max() > _SAME_HEIGHT_M:
        warn(
            f"{file.path}: its targets are {targets[:, 2].min():g} to {targets[:, 2].max():g} m high, and the "
            f"estimator takes them to be at region.height_m, {scenario.region.height_m:g} m"
        )
    outside = ~problem.layout.allows(targets[:, :2]) & ~problem.layout.kept_out(targets[:, None, :2])
    if outside.any():
        warn(f"{file.path}: {outside.sum()} of its {len(targets)} targets are outside the region, where no search goes")
    carrier, centre = file.arrays.get("carrier_hz", np.empty(0)), scenario.signal.center_frequency_hz
    if centre and carrier.size == 1 and abs(carrier.item() - centre) > scenario.signal.bandwidth_hz:
        warn(f"{file.path}: carrier_hz is {carrier.item():g}, but signal.center_frequency_hz is {centre:g}")


def read_channels(path: Path, problem: Problem) -> Replay:
    """Raises InputError for a file that does not fit the design, and warns of lesser differences."""
    file = _File(path)
    sites, offsets = file.matched(problem), None
    if file.arrays.keys() & {"gains", "delays_s", "a", "tau"}:
        values, ranges_m = file.paths()
    elif file.arrays.keys() & {"response", "offsets_hz"}:
        (values, offsets), ranges_m = file.responses(problem.scenario.signal.bandwidth_hz), file.distance
    else:
        raise file.fail("it has no channels. Give delays_s and gains, offsets_hz and response, or Sionna's a and tau")
    if not (np.isfinite(values[:, sites]).all(axis=2) & values[:, sites].any(axis=2)).any():
        raise file.fail("no link to a site of the design has any signal")
    _warn_of_mismatch(file, problem)
    identity = str(path), path.stat().st_mtime_ns
    return Replay(identity, file.targets[:, :2], values[:, sites], ranges_m[:, sites], offsets)
