"""The sites' files, opened, and checked to be of one band and one time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from cranpos.design.design import Design
from cranpos.dsp.recording import WEEK_S, Chunk, Recording, Unusable
from cranpos.errors import InputError, warn
from cranpos.output import PathLike, figure, hertz, listed
from cranpos.recordings.encoded_files import Encoded, is_encoded, open_encoded, stated_site
from cranpos.recordings.formats.opening import joined, open_recording
from cranpos.recordings.schedule import Stretch, stretches
from cranpos.recordings.site_assignment import files_by_site
from cranpos.scenario.quantities import site_names
from cranpos.scenario.schema import Scenario

Files = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Band = tuple[float, float | None]  # Its width and its centre, Hz.


def later(recording: Recording, seconds: Fraction) -> Recording:
    def chunks() -> Iterator[Chunk]:
        return (chunk._replace(time_s=chunk.time_s + seconds) for chunk in recording.chunks())

    spans = tuple((start + seconds, end + seconds) for start, end in recording.spans)
    return recording._replace(spans=spans, chunks=chunks) if seconds else recording


@dataclass
class Gathering:
    """The recordings of one transmitter. A site that cannot take part moves to `faults`, with the reason."""

    scenario: Scenario
    least: int  # sites that must be left
    sources: dict[int, Recording | Encoded] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    weeks: dict[int, int] = field(default_factory=dict)  # to add to the stamps of encoded files

    def set_aside(self, faults: Mapping[int, str]) -> None:
        """Each reason follows the site's name in a sentence."""
        self.faults |= faults
        self.sources = {site: source for site, source in self.sources.items() if site not in faults}
        if len(self.sources) < self.least:
            names = site_names(self.scenario)
            left = (
                f"only {' and '.join(repr(names[site]) for site in self.sources)}"
                if self.sources
                else "none"
            )
            raise InputError(
                " ".join(
                    [
                        f"too few sites: it takes {self.least}, and {left} can serve.",
                        *self.reasons(),
                    ]
                )
            )

    def reasons(self) -> list[str]:
        return [
            f"Site {site_names(self.scenario)[j]!r} {reason.rstrip('.')}."
            for j, reason in self.faults.items()
        ]

    @property
    def raw(self) -> dict[int, Recording]:
        return {
            site: source for site, source in self.sources.items() if isinstance(source, Recording)
        }

    def common_band(self, stated: Band | None) -> Band:
        """The `stated` one, or else the band that most of the sites have."""
        rates = np.array([source.rate_hz for source in self.raw.values()])
        tunings = np.array([source.frequency_hz or np.nan for source in self.raw.values()])
        known = tunings[np.isfinite(tunings)]
        usual = float(np.sort(known)[len(known) // 2]) if len(known) else 0.0
        width, centre = (
            stated[0] if stated else float(np.sort(rates)[len(rates) // 2]),
            (stated and stated[1]) or usual,
        )
        tunings = np.where(np.isfinite(tunings), tunings, centre)
        low, high = tunings - rates / 2, tunings + rates / 2
        shares = (
            np.minimum(high, centre + width / 2) - np.maximum(low, centre - width / 2)
            > np.minimum(rates, width) / 3
        )
        whose = "the scenario is for" if stated and stated[1] else "most sites are at"
        self.set_aside(
            {
                site: f"is tuned to another frequency, {hertz(tuning)}, and {whose} {hertz(centre)}"
                for site, tuning, fits in zip(self.raw, tunings, shares, strict=True)
                if not fits
            }
        )
        if stated:
            return width, centre or None
        low, high = low[shares].max(), high[shares].min()
        # Sites are tuned to both sides, so the usual band serves most.
        if high - low < rates[shares].min() / 4:
            return width, centre or None
        return round(float(high - low), 3), float(low + high) / 2 if centre else None

    def on_one_clock(self) -> None:
        """Stamps that lack their week take the others'. Recordings that lack stamps start with the others."""
        names, stamped = (
            site_names(self.scenario),
            {j: s for j, s in self.sources.items() if s.clock != "none"},
        )
        if not stamped:
            return
        anchor = max(stamped.values(), key=lambda source: source.clock == "gps").spans[0][0]
        for site, source in stamped.items():
            weeks = round((anchor - source.spans[0][0]) / WEEK_S) * (source.clock == "week")
            if isinstance(source, Recording):
                self.sources[site] = later(source, Fraction(weeks * WEEK_S))
            else:
                spans = tuple(
                    (start + weeks * WEEK_S, end + weeks * WEEK_S) for start, end in source.spans
                )
                self.sources[site], self.weeks[site] = source._replace(spans=spans), weeks
        starts = {self.sources[site].spans[0][0] for site in stamped}
        together = len(self.raw) == len(self.sources) and max(starts) - min(starts) < 1e-9
        bare = [site for site in self.sources if site not in stamped]
        if not together:
            self.set_aside(
                dict.fromkeys(bare, "has no time stamps, though others have. Its start is unknown")
            )
        elif bare:
            unstamped = listed([repr(names[site]) for site in bare])
            warn(f"{unstamped} gave no time stamps, so all sites are taken to start together.")
            self.sources |= {site: later(self.raw[site], min(starts)) for site in bare}

    def common_times(self) -> list[Stretch]:
        spans = {site: source.spans for site, source in self.sources.items()}
        times = stretches(dict(spans), self.least)
        present = frozenset().union(*(stretch.sites for stretch in times))
        if not times and (pairs := stretches(dict(spans), 2)):
            present = max((stretch.sites for stretch in pairs), key=len)
            present = present if len(present) < self.least else frozenset()
        origin = min(spans[site][0][0] for site in present or spans)
        ends = {
            j: [figure(float(t - origin), 6) for t in (own[0][0], own[-1][1])]
            for j, own in spans.items()
        }
        fault = (
            "does not overlap the others in time: its samples run from {} to {} s after their start"
        )
        self.set_aside({site: fault.format(*ends[site]) for site in spans if site not in present})
        return times


def _opened(
    paths: list[Path], design: Design | None, sample_rate_hz: float | None
) -> Recording | Encoded:
    """Where a site has files of both kinds, a design takes the encoded one, and anything else the others."""
    encoded = [path for path in paths if is_encoded(path)]
    if encoded and design:
        if len(encoded) > 1:
            raise InputError(
                f"{listed(list(map(str, encoded)))} are all of one site. Join them, as `cat` does."
            )
        return open_encoded(encoded[0], design)
    if len(encoded) == len(paths):
        raise InputError(
            f"{encoded[0]} is encoded. Give `locate` the .design.json that it was made for, not the sites."
        )
    return joined([open_recording(path, sample_rate_hz) for path in paths if path not in encoded])


def gather(
    files: Files,
    scenario: Scenario,
    design: Design | None,
    sample_rate_hz: float | None,
    least: int,
) -> Gathering:
    given: Any = [files] if isinstance(files, str | os.PathLike) else files
    found, faults = Gathering(scenario, least), {}
    for site, paths in sorted(
        files_by_site(given, site_names(scenario), named=stated_site).items()
    ):
        try:
            found.sources[site] = _opened(paths, design, sample_rate_hz)
        except Unusable as error:
            faults[site] = f"has no usable file: {error}"
    found.set_aside(faults)
    found.on_one_clock()
    return found
