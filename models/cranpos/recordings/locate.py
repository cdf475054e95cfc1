"""The work of `locate`: from the sites' recordings of one transmitter to a fix.

The public `cranpos.locate` is in `cranpos/api.py`. It calls `find_fix` here, and then writes any
maps and reports, which this package may not import. `_locate` below has the steps in order:

1. Open each site's files (`recording_set.py`).
2. Calibrate the sites' clocks, if there are reference transmitters (`references.py`).
3. Estimate each site's time of arrival, as a range (`arrival_times.py`).
4. Fit a position to the ranges, without the sites whose ranges are wrong (`exclusion.py`).
5. Find its confidence ellipse, and other positions that fit (`dsp/arrivals/confidence.py`).

When a site is left out
-----------------------
These are all the rules, in the order in which they apply. Each has the words of the warning that
the user sees, and the function that decides. The warnings say that the site is "set aside".

Rules 1 to 6 leave a site without a range. Each calls `RecordingSet.set_aside` with its reason.

1. "has no usable file": a reader in `formats` raised `UnusableRecording`. It does so for a file
   that is empty, too damaged, constant or not I/Q, and for a KiwiSDR's file without a GPS fix.
2. "has no time stamps, though others have". Such a site is kept only if every file is raw, and the
   files with stamps all start at the same instant. See `RecordingSet.align_clocks`.
3. "hears no reference, so its clock is unknown", where references are given. See
   `_calibrate_and_screen_clocks` below.
4. "is tuned to another frequency". See `RecordingSet.restrict_to_common_band`.
5. "does not overlap the others in time". See `RecordingSet.restrict_to_common_times`.
6. "hears only noise": in no batch of frames does the site's correlation with the others have a
   significant peak. `acquisition.acquire` in `dsp/arrivals` decides that, with the false-alarm
   threshold of `cross_ambiguity.py`. A batch in which the sites have no coherent band counts for
   none of them. `coherence._group_penalty` is the threshold for such a band.
   `arrival_times._set_aside_unheard` gives the warning.

Rules 7 and 8 reject a measured range as an outlier. Both warn that "its range is ... off the
others' fix". `exclusion.exclude_outliers` applies them.

7. The baseline test: the site's range differs from the others' by more than the distances between
   the sites allow. See `outliers.find_consistent_sites` in `dsp/arrivals`.
8. Fault detection and exclusion: the fit's chi-squared is too large, and leaving out this site
   lowers it far more than leaving out any other. This test needs five sites. See
   `outliers.find_faulty_site`.

A site that is left out stays in `Fix.sites`, with `used` false. A site that has no file is not
listed. If fewer than three sites remain, there is no fix, and the error says why. If the sites
disagree and no single one can be blamed, all are kept, and the ellipse is widened.

docs/explanation/locating.md describes the method.
"""

import warnings
from dataclasses import replace

import numpy as np
import shapely

from cranpos.dsp.arrivals.confidence import Candidate, find_candidates
from cranpos.dsp.arrivals.multilateration import MIN_SITES, Minimum, Multilateration
from cranpos.dsp.arrivals.toa import ToaEstimate
from cranpos.errors import CranposWarning, warn
from cranpos.output import PathLike, format_length
from cranpos.physics.geometry import geodesics
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.units import SPEED_OF_LIGHT
from cranpos.recordings.arrival_times import (
    ArrivalTimes,
    screen_sites_and_estimate_arrivals,
    warn_of_faults,
)
from cranpos.recordings.exclusion import exclude_outliers
from cranpos.recordings.fix import Ellipse, Fix, Place, Receiver, search_layout
from cranpos.recordings.recording_set import RecordingSet, open_recording_set
from cranpos.recordings.references import (
    Clocks,
    Reference,
    References,
    calibrate_clocks,
    parse_references,
)
from cranpos.recordings.site_assignment import RecordingFiles
from cranpos.recordings.site_setup import SiteSetup, SiteSetupLike, open_site_setup
from cranpos.scenario import coordinates, quantities
from cranpos.scenario.coordinates import format_position
from cranpos.scenario.schema import Scenario
from cranpos.threads import on_one_thread

# The network's radius is the distance from the sites' centre to the farthest site. The fit's
# starting points lie in a box that reaches this many radii from that centre.
_START_WITHIN_RADII = 3.0
# The fit may leave that box, up to this many radii from the centre. Further out, times of arrival
# tell little more than a bearing.
_MAX_DISTANCE_RADII = 50.0
# An ellipse is tested against the region as a polygon with this many corners.
_ELLIPSE_CORNERS = 32
# An SNR of 0 is raised to this, so that it has a value in dB.
_MIN_SNR = 1e-10


@on_one_thread
def find_fix(
    source: SiteSetupLike,
    files: RecordingFiles,
    reference: References,
    region: PathLike | None,
    sample_rate_hz: float | None,
) -> Fix:
    """Locate a transmitter. The public `locate`, in `cranpos/api.py`, describes the arguments.

    A file may be read twice, and would then give its warnings twice. So the warnings are held back
    until the work has ended or failed, and each is then issued once. The fix keeps their texts.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CranposWarning)
            fix = _locate(open_site_setup(source, region), files, reference, sample_rate_hz)
    finally:
        distinct = {str(warning.message): warning for warning in caught}
        for warning in distinct.values():
            warnings.warn(warning.message, stacklevel=2)
    messages = [
        text for text, warning in distinct.items() if issubclass(warning.category, CranposWarning)
    ]
    return replace(fix, warnings=tuple(messages))


def _locate(
    setup: SiteSetup,
    files: RecordingFiles,
    given_references: References,
    sample_rate_hz: float | None,
) -> Fix:
    scenario = setup.scenario
    layout = _make_search_layout(scenario)
    references = parse_references(given_references, layout)

    # Measure the ranges. Each step can set sites aside, which removes them from
    # `recordings.in_use`. Opening the files applies rules 1 and 2.
    recordings = open_recording_set(files, scenario, setup.design, sample_rate_hz, MIN_SITES)
    if references:
        # This applies rule 3.
        clocks = _calibrate_and_screen_clocks(recordings, references, setup, layout, sample_rate_hz)
    else:
        clocks = _assume_clocks(recordings, layout)
    # This applies rules 4, 5 and 6.
    arrivals = screen_sites_and_estimate_arrivals(recordings, setup.band, clocks.offset_m)
    warn_of_faults(recordings, "It is set aside.")

    # Fit a position to the ranges.
    fit = Multilateration(
        layout=layout.select_sites(np.array(arrivals.sites)),
        ranges_m=arrivals.toa.range_m - clocks.offset_m[arrivals.sites],
        variance=_range_variance(arrivals, clocks, scenario, has_references=bool(references)),
        ambiguities_m=arrivals.toa.ambiguities_m,
        max_distance_m=_max_distance_m(layout),
    )
    names = quantities.site_names(scenario)
    # This applies rules 7 and 8.
    fit, excess = exclude_outliers(fit, [names[site] for site in arrivals.sites])
    candidates = _prefer_region(find_candidates(fit, [excess, clocks.excess]), scenario)
    _warn_if_not_converged(candidates, scenario)

    # The candidates are in order of fit, so the first is the fix.
    receivers = _describe_receivers(recordings, arrivals, fit, candidates[0].minimum)
    return _make_fix(scenario, layout, candidates, receivers, arrivals.toa.duration_s)


def _stated_region(scenario: Scenario) -> shapely.Geometry | None:
    """Return the scenario's region, or None if it gives no outline."""
    if scenario.region.polygon_m or scenario.region.parts_m:
        return quantities.region_outline(scenario)
    return None


def _make_search_layout(scenario: Scenario) -> Layout:
    """Return a layout whose region is a box around the network and any stated region."""
    sites = quantities.site_positions(scenario)[:, :2]
    centre = sites.mean(axis=0)
    radius_m = np.hypot(*(sites - centre).T).max()
    half_side_m = min(_START_WITHIN_RADII * radius_m, coordinates.GEODESIC_RANGE_M)
    around_sites = shapely.box(*(centre - half_side_m), *(centre + half_side_m))
    box = shapely.envelope(shapely.union_all([around_sites, _stated_region(scenario)]))
    sync_error_m = scenario.channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT
    return search_layout(scenario, box, sync_error_m)


def _max_distance_m(layout: Layout) -> float:
    """Return how far from the sites' centre a fix can be.

    The limit is in proportion to the search box, so a large stated region extends it.
    """
    box_side_m = np.ptp(np.reshape(layout.region.bounds, (2, 2)), axis=0).max()
    max_distance_m = _MAX_DISTANCE_RADII / _START_WITHIN_RADII * box_side_m / 2
    if layout.origin:
        return min(max_distance_m, 2 * coordinates.GEODESIC_RANGE_M)
    return max_distance_m


def _calibrate_and_screen_clocks(
    recordings: RecordingSet,
    references: list[Reference],
    setup: SiteSetup,
    layout: Layout,
    sample_rate_hz: float | None,
) -> Clocks:
    """Measure the clocks from references, and set aside the sites that they miss (rule 3)."""
    clocks = calibrate_clocks(references, setup, layout, sample_rate_hz)
    uncalibrated = [site for site in recordings.in_use if np.isinf(clocks.variance[site])]
    recordings.set_aside(dict.fromkeys(uncalibrated, "hears no reference, so its clock is unknown"))
    return clocks


def _assume_clocks(recordings: RecordingSet, layout: Layout) -> Clocks:
    """Take the clocks to be right, to within the scenario's synchronization error.

    The user is warned if no recording has time stamps.
    """
    if all(recording.clock == "none" for recording in recordings.in_use.values()):
        warn(
            "the recordings have no time stamps, so they are taken to start together. "
            "If they did not, use --reference."
        )
    sites = len(layout.sites)
    return Clocks(offset_m=np.zeros(sites), variance=np.full(sites, layout.sync_error_m**2))


def _range_variance(
    arrivals: ArrivalTimes, clocks: Clocks, scenario: Scenario, has_references: bool
) -> np.ndarray:
    """Return the total variance of each range, in m^2. It is infinite if the site is not heard."""
    # Distortion is the error from group delay in the receivers and on the paths.
    # Encoded files have too few tones to show it, so `survey` states what it measured.
    # With references that figure is not added, since the clocks' offsets absorb the distortion.
    surveyed_error_m = 0.0
    if scenario.recordings and not has_references:
        surveyed_error_m = scenario.recordings.range_error_m or 0.0
    toa = arrivals.toa
    distortion_variance = np.maximum(toa.distortion_variance, surveyed_error_m**2)
    clock_variance = clocks.variance[arrivals.sites]
    return toa.noise_variance + distortion_variance + clock_variance + clocks.excess.variance


def _prefer_region(candidates: list[Candidate], scenario: Scenario) -> list[Candidate]:
    """Drop the candidates whose ellipses miss a stated region. If all do, warn and keep them."""
    region = _stated_region(scenario)
    if region is None:
        return candidates
    angles = 2 * np.pi * np.arange(_ELLIPSE_CORNERS) / _ELLIPSE_CORNERS
    unit_circle = np.column_stack([np.cos(angles), np.sin(angles)])
    inside = []
    for candidate in candidates:
        ellipse = shapely.Polygon(candidate.minimum.point + unit_circle @ candidate.semi_axes)
        if region.intersects(ellipse):
            inside.append(candidate)
    if inside:
        return inside
    distance_m = region.distance(shapely.Point(candidates[0].minimum.point))
    warn(f"the fix is {format_length(distance_m, 2)} outside the region.")
    return candidates


def _warn_if_not_converged(candidates: list[Candidate], scenario: Scenario) -> None:
    """Warn of each reported place whose descent ran out of steps. Other descents do not matter."""
    for candidate in candidates:
        if not candidate.minimum.converged:
            position = format_position(scenario, tuple(candidate.minimum.point.tolist()))
            warn(
                f"the fit of the place {position} did not converge, so it and its ellipse may be "
                "off. Another site, or a longer recording, would help."
            )


def _describe_receivers(
    recordings: RecordingSet, arrivals: ArrivalTimes, fit: Multilateration, minimum: Minimum
) -> dict[int, Receiver]:
    """Return the figures of every site that has a file, by its index in the scenario, in order."""
    names = quantities.site_names(recordings.scenario)
    toa = arrivals.toa
    snr_db = _mean_snr_db(toa)
    residual_m = fit.residuals_m(minimum)
    # The fit gives an excluded site an infinite variance, so its error is that of its noise alone.
    # A used site's error also counts distortion, its clock and any disagreement among the sites.
    error_m = np.sqrt(np.where(fit.is_used, fit.variance, toa.noise_variance))

    receivers = {}
    for row, site in enumerate(arrivals.sites):
        receivers[site] = Receiver(
            name=names[site],
            used=bool(fit.is_used[row]),
            snr_db=float(snr_db[row]),
            residual_m=float(residual_m[row]),
            error_m=float(error_m[row]),
            frequency_offset_hz=float(toa.frequency_offset_hz[row]),
        )
    # The sites that rules 1 to 6 left out have no figures.
    for site in recordings.faults:
        receivers[site] = Receiver(name=names[site], used=False)
    return dict(sorted(receivers.items()))


def _mean_snr_db(toa: ToaEstimate) -> np.ndarray:
    """Return each site's SNR in dB, as a weighted mean over the bands, `(sites,)`.

    A band's weight is the sum over the sites of SNR / (1 + SNR), so empty bands do not count.
    """
    band_weight = (toa.snr / (1 + toa.snr)).sum(axis=0)
    snr_db = 10 * np.log10(np.maximum(toa.snr, _MIN_SNR))
    return snr_db @ band_weight / band_weight.sum()


def _make_fix(
    scenario: Scenario,
    layout: Layout,
    candidates: list[Candidate],
    receivers: dict[int, Receiver],
    duration_s: float,
) -> Fix:
    """Return the fix at the first candidate, and warn if there are others."""
    best, *alternatives = [_make_place(candidate, layout) for candidate in candidates]
    if alternatives:
        labels = [format_position(scenario, place.position_m) for place in alternatives]
        # Positions in metres, "(x, y)", are separated by semicolons, and those in degrees by
        # commas. Both forms have a comma of their own.
        separator = ", " if layout.origin else "; "
        positions = separator.join(labels)
        warn(
            f"the times fit {positions} about as well. "
            "Another site, or a region, would tell the places apart."
        )

    map_layout = layout.select_sites(np.array(list(receivers)))
    region = _stated_region(scenario)
    if region:
        map_layout = replace(map_layout, region=region)
    return Fix(
        position_m=best.position_m,
        position_deg=best.position_deg,
        ellipse=best.ellipse,
        alternatives=tuple(alternatives),
        sites=tuple(receivers.values()),
        warnings=(),
        duration_s=duration_s,
        scenario=scenario,
        layout=map_layout,
    )


def _make_place(candidate: Candidate, layout: Layout) -> Place:
    """Express a candidate for the user: in degrees too, and with an ellipse on the ground."""
    point = candidate.minimum.point
    semi_axes = candidate.semi_axes
    position_deg = None
    if layout.origin:
        position_deg = tuple(coordinates.to_degrees(point[None], layout.origin)[0].tolist())
        # Away from its origin, the flat frame is stretched, and its y axis is not north. The
        # Jacobian from the frame to east and north on the ground is found by finite differences:
        # its columns are the ground vectors of a step of 1 m in x, and of one in y.
        step_starts = point - np.eye(2)
        jacobian = geodesics.offsets(step_starts, point, layout.origin, true_north=True)
        semi_axes = semi_axes @ jacobian.T

    # The mapped vectors need not be perpendicular. The SVD gives the principal axes, longest first.
    _, lengths_m, directions = np.linalg.svd(semi_axes)
    east, north = directions[0]
    ellipse = Ellipse(
        major_m=float(lengths_m[0]),
        minor_m=float(lengths_m[1]),
        bearing_deg=float(np.degrees(np.arctan2(east, north)) % 180),
    )
    return Place(position_m=tuple(point.tolist()), position_deg=position_deg, ellipse=ellipse)
