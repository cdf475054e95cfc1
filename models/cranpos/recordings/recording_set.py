"""Open all sites' recordings of one transmitter, and check that they share a band and a time.

A fault of one site need not stop the work. That site is set aside with its reason, and an error is
raised only when too few sites remain. The error then gives every reason. A `RecordingSet` thus
shrinks as it is used, and a site that has been set aside never returns.

A raw recording holds a receiver's samples, and an encoded one is a file that `encode` wrote. A
recording's `clock` says what its times count from: "gps" is the start of GPS time, "week" is the
start of an unknown GPS week, and "none" is its first sample, since it has no time stamps.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

from cranpos.design.design import Design
from cranpos.dsp.recording import (
    WEEK_S,
    Recording,
    UnusableRecording,
    shift_in_time,
    shift_spans,
    weeks_between,
)
from cranpos.errors import InputError, warn
from cranpos.output import format_frequency, format_list, format_significant
from cranpos.recordings.encoded_files import (
    EncodedRecording,
    is_encoded,
    open_encoded,
    site_name_in_header,
)
from cranpos.recordings.formats.opening import join_recordings, open_recording
from cranpos.recordings.schedule import Stretch, find_stretches
from cranpos.recordings.site_assignment import RecordingFiles, files_by_site
from cranpos.scenario.quantities import site_names
from cranpos.scenario.schema import Scenario

# Recordings whose stamps are closer than this started together.
_SAME_START_S = 1e-9


class WidthAndCentre(NamedTuple):
    """A band of frequencies."""

    width_hz: float
    centre_hz: float | None  # This is None if neither the scenario nor any file states it.


@dataclass
class RecordingSet:
    """A recording set holds the sites' recordings of one transmitter.

    Attributes
    ----------
    scenario
        The scenario that lists the sites. The dictionaries below are keyed by a site's index.
    min_sites
        The number of sites that must remain.
    in_use
        The raw or encoded recording of each site that is still in use.
    faults
        Why each other site was set aside, in words that follow "Site NAME" in a sentence.
    week_offsets
        The whole weeks to add to the frames of an encoded file that does not know its GPS week.
    """

    scenario: Scenario
    min_sites: int
    in_use: dict[int, Recording | EncodedRecording] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    week_offsets: dict[int, int] = field(default_factory=dict)

    @property
    def raw_in_use(self) -> dict[int, Recording]:
        """Return the recordings in use that hold samples, and are not encoded files."""
        return {
            site: recording
            for site, recording in self.in_use.items()
            if isinstance(recording, Recording)
        }

    @property
    def all_raw(self) -> bool:
        """Return whether no recording in use is an encoded file."""
        return len(self.raw_in_use) == len(self.in_use)

    def set_aside(self, faults: Mapping[int, str]) -> None:
        """Stop using these sites, for these reasons. Raise InputError if too few remain."""
        self.faults |= faults
        self.in_use = {
            site: recording for site, recording in self.in_use.items() if site not in faults
        }
        if len(self.in_use) >= self.min_sites:
            return
        remaining = "none"
        if self.in_use:
            remaining = "only " + " and ".join(self._quoted_names(self.in_use))
        summary = f"too few sites: it takes {self.min_sites}, and {remaining} can serve."
        raise InputError(" ".join([summary, *self.reasons()]))

    def reasons(self) -> list[str]:
        """Return a sentence for each site that was set aside, which says why."""
        names = site_names(self.scenario)
        return [f"Site {names[site]!r} {fault.rstrip('.')}." for site, fault in self.faults.items()]

    def restrict_to_common_band(self, stated: WidthAndCentre | None) -> WidthAndCentre:
        """Return the band to correlate in, and set aside the sites that are tuned outside it.

        The band is the `stated` one, if there is one, and else the part that all the remaining
        sites recorded. Encoded files are not tested, since `encode` has checked their band.
        InputError is raised if too few sites remain.
        """
        stated_centre_hz = None
        if stated is None:
            width_hz = median_high(
                float(recording.rate_hz) for recording in self.raw_in_use.values()
            )
        else:
            width_hz = stated.width_hz
            stated_centre_hz = stated.centre_hz

        # Below, a centre of 0 Hz stands for one that nothing states, as in `_median_tuning_hz`.
        if stated_centre_hz:
            centre_hz = stated_centre_hz
            expectation = "the scenario is for"
        else:
            centre_hz = _median_tuning_hz(self.raw_in_use.values())
            expectation = "most sites are at"

        faults = {}
        for site, recording in self.raw_in_use.items():
            if not _overlaps_band(recording, width_hz, centre_hz):
                faults[site] = (
                    "is tuned to another frequency, "
                    f"{format_frequency(_tuning_hz(recording, centre_hz))}, "
                    f"and {expectation} {format_frequency(centre_hz)}"
                )
        self.set_aside(faults)

        if stated is None:
            width_hz, centre_hz = _shared_band(list(self.raw_in_use.values()), width_hz, centre_hz)
        return WidthAndCentre(width_hz=width_hz, centre_hz=centre_hz if centre_hz else None)

    def restrict_to_common_times(self) -> list[Stretch]:
        """Return the stretches in which enough sites have samples, and set aside the other sites.

        InputError is raised if too few sites remain.
        """
        spans = {site: recording.spans for site, recording in self.in_use.items()}
        stretches = find_stretches(dict(spans), self.min_sites)
        overlapping: set[int] = set()
        for stretch in stretches:
            overlapping |= stretch.sites
        if not stretches:
            # `set_aside` will raise below, and this only chooses the sites that its message blames.
            # They are the sites outside the largest group that overlaps in pairs. If that group has
            # enough sites, but never enough at once, every site is blamed.
            groups = [stretch.sites for stretch in find_stretches(dict(spans), 2)]
            largest_group = max(groups, key=len, default=frozenset[int]())
            if len(largest_group) < self.min_sites:
                overlapping = set(largest_group)

        origin_s = min(self._start_s(site) for site in (overlapping if overlapping else spans))
        faults = {}
        for site in spans:
            if site not in overlapping:
                start = format_significant(float(self._start_s(site) - origin_s), 6)
                end = format_significant(float(self._end_s(site) - origin_s), 6)
                faults[site] = (
                    "does not overlap the others in time: "
                    f"its samples run from {start} to {end} s after their start"
                )
        self.set_aside(faults)
        return stretches

    def align_clocks(self) -> None:
        """Shift the recordings' times so that all count from the same instant.

        A site without time stamps is set aside if its start cannot be told from the other sites'.
        """
        stamped = [site for site, recording in self.in_use.items() if recording.clock != "none"]
        if stamped:
            self._align_weeks(stamped)
            self._align_unstamped(stamped)

    def _align_weeks(self, stamped: list[int]) -> None:
        """Put each recording that does not know its GPS week in the week of the others."""
        dated = [site for site in stamped if self.in_use[site].clock == "gps"]
        anchor_s = self._start_s(dated[0] if dated else stamped[0])
        for site in stamped:
            recording = self.in_use[site]
            weeks = 0
            if recording.clock == "week":
                weeks = weeks_between(self._start_s(site), anchor_s)
            if isinstance(recording, Recording):
                self.in_use[site] = shift_in_time(recording, weeks * WEEK_S)
            else:
                spans = shift_spans(recording.spans, weeks * WEEK_S)
                self.in_use[site] = recording._replace(spans=spans)
                self.week_offsets[site] = weeks

    def _align_unstamped(self, stamped: list[int]) -> None:
        """Give the unstamped recordings the common start of the stamped ones, or set them aside."""
        unstamped = [site for site in self.in_use if site not in stamped]
        if not unstamped:
            return
        starts_s = [self._start_s(site) for site in stamped]
        # An encoded file tells when its first frame starts, but not when its recording did.
        if not self.all_raw or max(starts_s) - min(starts_s) >= _SAME_START_S:
            fault = "has no time stamps, though others have. Its start is unknown"
            self.set_aside(dict.fromkeys(unstamped, fault))
            return
        warn(
            f"{format_list(self._quoted_names(unstamped))} gave no time stamps, "
            "so all sites are taken to start together."
        )
        for site in unstamped:
            self.in_use[site] = shift_in_time(self.raw_in_use[site], min(starts_s))

    def _start_s(self, site: int) -> Fraction:
        start_s, _ = self.in_use[site].spans[0]
        return start_s

    def _end_s(self, site: int) -> Fraction:
        _, end_s = self.in_use[site].spans[-1]
        return end_s

    def _quoted_names(self, sites: Iterable[int]) -> list[str]:
        names = site_names(self.scenario)
        return [repr(names[site]) for site in sites]


def _median_tuning_hz(recordings: Iterable[Recording]) -> float:
    """Return the median of the tunings that are stated, or 0, as for baseband, if none is."""
    tunings_hz = [recording.frequency_hz for recording in recordings if recording.frequency_hz]
    return median_high(tunings_hz) if tunings_hz else 0.0


def _tuning_hz(recording: Recording, centre_hz: float) -> float:
    """Return a recording's tuning. One that states none is taken to be at the band's centre."""
    return recording.frequency_hz if recording.frequency_hz else centre_hz


def _edges_hz(recording: Recording, centre_hz: float) -> tuple[float, float]:
    """Return the lowest and the highest frequency that a recording holds."""
    tuning_hz = _tuning_hz(recording, centre_hz)
    return tuning_hz - recording.rate_hz / 2, tuning_hz + recording.rate_hz / 2


def _overlaps_band(recording: Recording, width_hz: float, centre_hz: float) -> bool:
    """Return whether a recording and a band share over a third of the narrower of the two."""
    low_hz, high_hz = _edges_hz(recording, centre_hz)
    overlap_hz = min(high_hz, centre_hz + width_hz / 2) - max(low_hz, centre_hz - width_hz / 2)
    return overlap_hz > min(recording.rate_hz, width_hz) / 3


def _shared_band(
    recordings: list[Recording], median_width_hz: float, median_centre_hz: float
) -> tuple[float, float]:
    """Return the width and the centre of the band that all the recordings hold.

    If they share under a quarter of the narrowest recording, the median band is returned instead.
    """
    edges_hz = [_edges_hz(recording, median_centre_hz) for recording in recordings]
    low_hz = max(low for low, _ in edges_hz)
    high_hz = min(high for _, high in edges_hz)
    narrowest_hz = min(recording.rate_hz for recording in recordings)
    if high_hz - low_hz < narrowest_hz / 4:
        # Sites are tuned to both sides and share little, so the median band serves most of them.
        return median_width_hz, median_centre_hz
    # Rounding to a millihertz removes the floating-point error of subtracting radio frequencies.
    width_hz = round(float(high_hz - low_hz), 3)
    if not median_centre_hz:
        return width_hz, median_centre_hz
    return width_hz, float(low_hz + high_hz) / 2


def _open_site(
    paths: list[Path], design: Design | None, sample_rate_hz: float | None
) -> Recording | EncodedRecording:
    """Open one site's encoded file if there is a design to decode it, and else its raw files.

    Where a site has files of both kinds, those of the other kind are ignored.
    """
    encoded_paths = [path for path in paths if is_encoded(path)]
    if encoded_paths and design is not None:
        if len(encoded_paths) > 1:
            listing = format_list([str(path) for path in encoded_paths])
            raise InputError(f"{listing} are all of one site. Join them, as `cat` does.")
        return open_encoded(encoded_paths[0], design)

    raw_paths = [path for path in paths if path not in encoded_paths]
    if not raw_paths:
        raise InputError(
            f"{encoded_paths[0]} is encoded. "
            "Give `locate` the .design.json that it was made for, not the sites."
        )
    return join_recordings([open_recording(path, sample_rate_hz) for path in raw_paths])


def open_recording_set(
    files: RecordingFiles,
    scenario: Scenario,
    design: Design | None,
    sample_rate_hz: float | None,
    min_sites: int,
) -> RecordingSet:
    """Assign the files to the scenario's sites, open them, and put them on one clock.

    A site whose file is unusable, or whose start is unknown, is set aside in the result.

    Parameters
    ----------
    files
        The recordings, as the user gave them.
    scenario
        The scenario that lists the sites and their names.
    design
        The design that encoded files were made for. Without one, only raw files can be used.
    sample_rate_hz
        The sample rate of files that state none.
    min_sites
        The number of sites that must be usable. With fewer, InputError is raised.
    """
    recording_set = RecordingSet(scenario, min_sites)
    paths_by_site = files_by_site(files, site_names(scenario), read_site_name=site_name_in_header)
    faults = {}
    for site, paths in paths_by_site.items():
        try:
            recording_set.in_use[site] = _open_site(paths, design, sample_rate_hz)
        except UnusableRecording as error:
            faults[site] = f"has no usable file: {error}"
    recording_set.set_aside(faults)
    recording_set.align_clocks()
    return recording_set
