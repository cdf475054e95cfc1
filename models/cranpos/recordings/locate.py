"""`locate`: from the sites' recordings to a fix."""

import warnings
from dataclasses import replace

import numpy as np
import shapely

from cranpos.dsp.arrivals import outliers as consensus
from cranpos.dsp.arrivals.multilateration import Multilateration
from cranpos.dsp.arrivals.outliers import GROSS, NEEDED, Candidate
from cranpos.dsp.arrivals.pooling import Scatter
from cranpos.dsp.arrivals.toa import Measured
from cranpos.errors import CranposWarning, InputError, SolveError, warn
from cranpos.output import PathLike, figure, length, listed
from cranpos.physics.geometry import geodesics
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.recordings.arrival_times import listen
from cranpos.recordings.fix import Ellipse, Fix, Place, Receiver
from cranpos.recordings.recording_set import Files, Gathering, gather
from cranpos.recordings.references import References, calibrate, parsed
from cranpos.recordings.sources import Source, SourceLike, open_source
from cranpos.scenario import coordinates as frames
from cranpos.scenario import quantities
from cranpos.scenario.positions import located
from cranpos.scenario.schema import Scenario
from cranpos.threads import on_one_thread

# In radii of the network: where the search starts, and how far it can go.
_AROUND, _FARTHEST = 3.0, 50.0
# Three hyperbolas that miss each other at all are suspect, so they may miss by this much less.
_UNCHECKED = 10
_CLOCKS = "If a clock is wrong, calibrate it with --reference. Check the sites' positions too."


def _region(scenario: Scenario) -> shapely.Geometry | None:
    return (
        quantities.outline(scenario)
        if scenario.region.polygon_m or scenario.region.parts_m
        else None
    )


def _layout(scenario: Scenario) -> Layout:
    """Its region is a box about the sites and the scenario's own region."""
    sites = quantities.site_positions(scenario) - (0, 0, scenario.region.height_m)
    centre = sites[:, :2].mean(axis=0)
    half = min(_AROUND * np.hypot(*(sites[:, :2] - centre).T).max(), frames.GEODESIC_RANGE_M)
    box = shapely.envelope(
        shapely.union_all([shapely.box(*centre - half, *centre + half), _region(scenario)])
    )
    timing_m = scenario.channel.sync_error_ns * 1e-9 * SPEED_OF_LIGHT
    return Layout(
        sites,
        box,
        0.0,
        np.empty((0, 3)),
        0.0,
        1.0,
        True,
        timing_m,
        origin=scenario.sites.origin_deg,
    )


def _agreed(fit: Multilateration, names: list[str]) -> tuple[Multilateration, Scatter]:
    """Without the sites that disagree, and with errors as large as the residuals show. Raises where nothing fits."""

    def quoted(which: np.ndarray) -> str:
        return listed([repr(names[site]) for site in np.flatnonzero(which)])

    used, (party, is_majority), aside = fit.weight > 0, consensus.largest_party(fit), []
    if (rest := used & ~party).any():
        apart_m = np.abs(fit.ranges[rest] - np.median(fit.ranges[party])).max()
        found = f"up to {figure(apart_m / SPEED_OF_LIGHT * 1e6)} microseconds from those of {quoted(party)}"
        if not is_majority or party.sum() < NEEDED:
            raise SolveError(f"no place fits: the times of {quoted(rest)} are {found}. {_CLOCKS}")
        fit, aside = consensus.without(fit, rest), np.flatnonzero(rest).tolist()
    error_m, longest_m = (
        np.sort(fit.variance)[NEEDED - 1] ** 0.5,
        consensus.baselines(fit)[party][:, party].max(),
    )
    if error_m > longest_m > 0:
        raise SolveError(
            f"the signal is too narrow or too weak to locate: the ranges of {quoted(party)} are good to "
            f"{length(error_m, 2)}, and those sites are within {length(longest_m, 2)} of each other. Record for longer."
        )
    if len(np.unique(fit.layout.sites[fit.weight > 0, :2], axis=0)) < NEEDED:
        raise InputError(
            f"too few sites: {quoted(fit.weight > 0)} stand at fewer than {NEEDED} places"
        )
    while (site := consensus.dissenter(fit)) is not None:
        fit, aside = consensus.without(fit, site), [*aside, site]
    (fit, scatter), used = consensus.widened(fit), fit.weight > 0
    off = np.abs(fit.residuals(*fit.minima[0][:2]))
    worst = f"{names[(off * used).argmax()]!r} by the most, {length(off[used].max(), 2)}"
    if scatter.variance**0.5 > GROSS * longest_m / (_UNCHECKED if used.sum() == NEEDED else 1):
        raise SolveError(
            f"no place fits the times of {quoted(used)}: they miss the best one, {worst}. {_CLOCKS}"
        )
    for site in aside:
        warn(
            f"site {names[site]!r} is set aside: its range is {length(off[site], 2)} off the others' fix. {_CLOCKS}"
        )
    if scatter.variance:
        more = " It takes five sites to tell whether one of them is wrong." * (
            int(used.sum()) <= NEEDED + 1
        )
        warn(
            f"the sites disagree by more than their signals explain, {worst}. The ellipse is widened for that.{more}"
        )
    return fit, scatter


def _ranked(found: list[Candidate], scenario: Scenario) -> list[Candidate]:
    """A stated region rules out the places beyond it, unless they are all that fits."""
    if (region := _region(scenario)) is None:
        return found
    circle = np.exp(2j * np.pi * np.arange(32) / 32).view(float).reshape(-1, 2)
    inside = [
        own
        for own in found
        if region.intersects(shapely.Polygon(own.minimum.point + circle @ own.axes))
    ]
    if not inside:
        warn(
            f"the fix is {length(region.distance(shapely.Point(found[0].minimum.point)), 2)} outside the region."
        )
    return inside or found


def _place(candidate: Candidate, layout: Layout) -> Place:
    point, axes, degrees = candidate.minimum.point, candidate.axes, None
    if layout.origin:  # The flat frame is stretched and turned, away from its origin.
        degrees = tuple(frames.to_degrees(point[None], layout.origin)[0].tolist())
        axes = axes @ geodesics.offsets(point - np.eye(2), point, layout.origin, true_north=True).T
    _, sizes, directions = np.linalg.svd(axes)
    ellipse = Ellipse(*sizes.tolist(), float(np.degrees(np.arctan2(*directions[0])) % 180))  # type: ignore[call-arg]
    return Place(tuple(point.tolist()), degrees, ellipse)


def _snr_db(found: Measured) -> np.ndarray:
    """`(sites,)`: the mean over the bands, each counted by how much of it is signal at the sites."""
    weight = (found.snr / (1 + found.snr)).sum(axis=0)
    return 10 * np.log10(np.maximum(found.snr, 1e-10)) @ weight / weight.sum()


def _receivers(
    gathering: Gathering, sites: list[int], found: Measured, fit: Multilateration, best: Candidate
) -> dict[int, Receiver]:
    names, error_m = (
        quantities.site_names(gathering.scenario),
        np.sqrt(np.where(fit.weight, fit.variance, found.variance)),
    )
    figures = np.column_stack(
        [_snr_db(found), fit.residuals(*best.minimum[:2]), error_m, found.offset_hz]
    ).tolist()
    rows = {
        j: Receiver(names[j], bool(used), *own)
        for j, used, own in zip(sites, fit.weight, figures, strict=True)
    }
    return dict(
        sorted((rows | {site: Receiver(names[site], False) for site in gathering.faults}).items())
    )


def _locate(
    source: Source, files: Files, references: References, sample_rate_hz: float | None
) -> Fix:
    scenario, layout = source.scenario, _layout(source.scenario)
    known, gathering = (
        parsed(references, layout),
        gather(files, scenario, source.design, sample_rate_hz, NEEDED),
    )
    late_m, timing, scatter = (
        np.zeros(len(layout.sites)),
        np.full(len(layout.sites), layout.sync_error_m**2),
        Scatter(),
    )
    if known:
        late_m, timing, scatter, _ = calibrate(known, source, layout, sample_rate_hz)
        unknown = [site for site in gathering.sources if np.isinf(timing[site])]
        gathering.set_aside(dict.fromkeys(unknown, "hears no reference, so its clock is unknown"))
    elif all(own.clock == "none" for own in gathering.sources.values()):
        warn(
            "the recordings have no time stamps, so they are taken to start together. If they did not, use --reference."
        )
    sites, found, _ = listen(gathering, source.band, late_m)
    for reason in gathering.reasons():
        warn(f"{reason[0].lower()}{reason[1:]} It is set aside.")
    bend_m = (scenario.recordings and not known and scenario.recordings.range_error_m) or 0.0
    variance = found.variance + np.maximum(found.bend, bend_m**2) + timing[sites] + scatter.variance
    farthest_m = (
        _FARTHEST / _AROUND * np.ptp(np.reshape(layout.region.bounds, (2, 2)), axis=0).max() / 2
    )
    farthest_m = min(farthest_m, 2 * frames.GEODESIC_RANGE_M) if layout.origin else farthest_m
    fit = Multilateration(
        layout.only(np.array(sites)),
        found.range_m - late_m[sites],
        variance,
        found.rivals_m,
        farthest_m,
    )
    fit, own = _agreed(fit, [quantities.site_names(scenario)[site] for site in sites])
    places = _ranked(consensus.candidates(fit, own, scatter), scenario)
    best, *others = (_place(candidate, layout) for candidate in places)
    if others:
        rivals = listed([located(scenario, place.position_m) for place in others]).replace(
            "), (", "); ("
        )
        warn(
            f"the times fit {rivals} about as well. Another site, or a region, would tell the places apart."
        )
    receivers = _receivers(gathering, sites, found, fit, places[0])
    searched = replace(
        layout.only(np.array(list(receivers))), region=_region(scenario) or layout.region
    )
    return Fix(
        *best,
        tuple(others),
        tuple(receivers.values()),
        (),
        found.seconds,
        scenario=scenario,
        layout=searched,
    )


@on_one_thread
def find_fix(
    source: SourceLike,
    files: Files,
    reference: References,
    region: PathLike | None,
    sample_rate_hz: float | None,
) -> Fix:
    """The work of the public `locate`, which states the arguments. docs/locating.md describes the method."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CranposWarning)
            fix = _locate(open_source(source, region), files, reference, sample_rate_hz)
    finally:  # A file may be read twice, and a fix carries its warnings with it.
        said = {str(entry.message): entry for entry in caught}
        for entry in said.values():
            warnings.warn(entry.message, stacklevel=2)
    return replace(
        fix,
        warnings=tuple(text for text, entry in said.items() if entry.category is CranposWarning),
    )
