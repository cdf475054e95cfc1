"""Calibration of the sites' clocks, from recordings of transmitters at known places.

A reference's measured range, less its true distance from a site, is the offset of that site's clock
plus the unknown time of sending. Pooling those differences over the references gives one offset for
each site. A site's offset is taken to be the same in all recordings.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cranpos.dsp.arrivals.pooling import ExcessVariance, pool_measurements
from cranpos.errors import CranposError, InputError, SolveError, warn
from cranpos.output import PathLike
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress
from cranpos.recordings.arrival_times import ArrivalTimes, screen_sites_and_estimate_arrivals
from cranpos.recordings.recording_set import open_recording_set
from cranpos.recordings.site_assignment import RecordingFiles
from cranpos.recordings.site_setup import SiteSetup
from cranpos.scenario import coordinates

# The user gives each reference as the text FILES=X,Y, as an item of a dict, or as a pair.
References = (
    str
    | Mapping[PathLike, Sequence[float]]
    | Iterable[str | tuple[RecordingFiles, Sequence[float]]]
)

# Two sites that hear a reference tell the difference of their clocks.
_MIN_SITES_PER_REFERENCE = 2
# No place on Earth has a coordinate as large as this, in metres or in degrees.
_MAX_COORDINATE = 1e8
# A place is refused as latitude first if it is this many times as far from the sites as it would be
# with its coordinates swapped, and also this many times the network's radius away.
_SWAPPED_DISTANCE_RATIO = 10


class Reference(NamedTuple):
    """The recordings of a transmitter at a known place."""

    files: RecordingFiles
    position_m: np.ndarray  # (2,)


class Clocks(NamedTuple):
    """The clock of each of the scenario's sites. Times are multiplied by the speed of light."""

    offset_m: np.ndarray  # (sites,): how late each clock is. Only differences matter.
    variance: np.ndarray  # (sites,), m^2; infinite where the clock is unknown
    # The variance by which the references disagree, beyond their stated errors. It is added to the
    # transmitter's own ranges too.
    excess: ExcessVariance = ExcessVariance()


def parse_references(references: References, layout: Layout) -> list[Reference]:
    """Check the references that the user gave, and convert their places to metres."""
    entries: Iterable[object]
    if isinstance(references, str):
        entries = [references]
    elif isinstance(references, Mapping):
        entries = references.items()
    else:
        entries = references

    parsed = []
    for entry in entries:
        pair = entry.rsplit("=", 1) if isinstance(entry, str) else entry
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(
                f"the reference {entry!r} needs both its recordings and its place, as in FILES=X,Y"
            )
        files, place = pair
        position_m = _parse_place(place, f"the reference {files}", layout)
        parsed.append(Reference(files=files, position_m=position_m))
    return parsed


def _parse_place(place: str | Sequence[float], label: str, layout: Layout) -> np.ndarray:
    """Return a place in metres, `(2,)`. It is given in degrees if the sites are geographic."""
    form = "LONGITUDE,LATITUDE" if layout.origin else "X,Y"
    problem = f"{label} has the place {place!r}. Give it as FILES={form}."
    numbers = place.split(",") if isinstance(place, str) else place
    try:
        point = np.array([float(number) for number in numbers])
    except (TypeError, ValueError) as error:
        raise InputError(problem) from error
    if point.shape != (2,) or not (np.abs(point) < _MAX_COORDINATE).all():
        raise InputError(problem)
    if not layout.origin:
        return point

    advice = "Give the longitude first."
    max_distance_m = 2 * coordinates.GEODESIC_RANGE_M
    position_m = coordinates.to_metres(point[None], layout.origin, label, advice, max_distance_m)[0]
    swapped = point[None, ::-1]
    if coordinates.within_degree_range(swapped):
        swapped_m = coordinates.to_metres(swapped, layout.origin, label, advice, np.inf)[0]
        distance_m = np.hypot(*position_m)
        network_radius_m = np.hypot(*layout.sites[:, :2].T).max()
        if distance_m > _SWAPPED_DISTANCE_RATIO * max(np.hypot(*swapped_m), network_radius_m):
            raise InputError(f"{label} is {distance_m / 1e3:,.0f} km from the sites. {advice}")
    return position_m


def calibrate_clocks(
    references: list[Reference], setup: SiteSetup, layout: Layout, sample_rate_hz: float | None
) -> Clocks:
    """Measure the offset of each site's clock from the references.

    A reference that too few sites hear is left out, with a warning. If that leaves no reference,
    SolveError is raised. A fault in a reference's files raises InputError.
    """
    shape = (len(references), len(layout.sites))
    offset_m = np.zeros(shape)
    variance = np.full(shape, np.inf)
    unheard = []
    with progress("References", len(references)) as count_step:
        for row, reference in enumerate(references):
            label = f"the reference {reference.files}"
            # The offsets from the earlier references centre the search for this reference's lags.
            expected_offset_m = pool_measurements(offset_m, variance).values
            try:
                arrivals = _measure_reference(reference, setup, sample_rate_hz, expected_offset_m)
            except SolveError as error:
                unheard.append(f"{label}: {error}")
                count_step("")
                continue
            except CranposError as error:
                raise type(error)(f"{label}: {error}") from error
            toa = arrivals.toa
            distance_m = layout.sightlines(reference.position_m).distance_m
            offset_m[row, arrivals.sites] = toa.range_m - distance_m[arrivals.sites]
            variance[row, arrivals.sites] = toa.noise_variance + toa.distortion_variance
            count_step("")

    if len(unheard) == len(references):
        raise SolveError(unheard[0])
    for reason in unheard:
        warn(f"{reason} It is left out.")
    pooled = pool_measurements(offset_m, variance)
    if pooled.outliers:
        warn(
            f"{pooled.outliers} of the references' {np.isfinite(variance).sum()} ranges disagree "
            "with the rest, and are left out."
        )
    return Clocks(offset_m=pooled.values, variance=pooled.variance, excess=pooled.excess)


def _measure_reference(
    reference: Reference,
    setup: SiteSetup,
    sample_rate_hz: float | None,
    expected_offset_m: np.ndarray,
) -> ArrivalTimes:
    """Estimate a reference's times of arrival, and warn of the sites that cannot take part."""
    recordings = open_recording_set(
        reference.files, setup.scenario, setup.design, sample_rate_hz, _MIN_SITES_PER_REFERENCE
    )
    # Raw recordings of a reference can be in any band. Encoded ones are in that of the design.
    band = None if recordings.all_raw else setup.band
    arrivals = screen_sites_and_estimate_arrivals(recordings, band, expected_offset_m)
    for reason in recordings.reasons():
        warn(f"the reference {reference.files}: {reason}")
    return arrivals
