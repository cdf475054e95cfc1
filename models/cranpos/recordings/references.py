"""The sites' clocks, from recordings of transmitters at known places."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cranpos.dsp.arrivals.pooling import Pooled, pooled
from cranpos.errors import CranposError, InputError, SolveError, warn
from cranpos.output import PathLike
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress
from cranpos.recordings.arrival_times import listen
from cranpos.recordings.recording_set import Files, gather
from cranpos.recordings.sources import Source
from cranpos.scenario import coordinates as frames

References = (
    str | Mapping[PathLike, Sequence[float]] | Iterable[str | tuple[Files, Sequence[float]]]
)
# A place that is this many times nearer the sites with its coordinates swapped was meant so.
_SWAPPED = 10


def _point(given: Any, files: Files, layout: Layout) -> np.ndarray:
    label, form = f"the reference {files}", "LONGITUDE,LATITUDE" if layout.origin else "X,Y"
    try:
        point = np.array(
            [float(part) for part in (given.split(",") if isinstance(given, str) else given)]
        )
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (2,) or not (np.abs(point) < 1e8).all():
        raise InputError(f"{label} has the place {given!r}. Give it as FILES={form}.")
    if not layout.origin:
        return point
    advice, reach_m = "Give the longitude first.", np.hypot(*layout.sites[:, :2].T).max()
    found = frames.to_metres(
        point[None], layout.origin, label, advice, 2 * frames.GEODESIC_RANGE_M
    )[0]
    if frames.within_degree_range(point[None, ::-1]):
        swapped = frames.to_metres(point[None, ::-1], layout.origin, label, advice, np.inf)[0]
        if np.hypot(*found) > _SWAPPED * max(np.hypot(*swapped), reach_m):
            raise InputError(
                f"{label} is {np.hypot(*found) / 1e3:,.0f} km from the sites. {advice}"
            )
    return found


def parsed(references: References, layout: Layout) -> list[tuple[Files, np.ndarray]]:
    """Each one's files, and its place in metres."""
    given: Any = [references] if isinstance(references, str) else references
    pairs = []
    for entry in given.items() if isinstance(given, Mapping) else given:
        pair = entry.rsplit("=", 1) if isinstance(entry, str) else entry
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(
                f"the reference {entry!r} needs both its recordings and its place, as in FILES=X,Y"
            )
        pairs.append((pair[0], _point(pair[1], pair[0], layout)))
    return pairs


def calibrate(
    references: list[tuple[Files, np.ndarray]],
    source: Source,
    layout: Layout,
    rate_hz: float | None,
) -> Pooled:
    """How late each of the scenario's sites is, in metres. A reference can be in any band, unless it is encoded."""
    late, variance = np.zeros(shape := (len(references), len(layout.sites))), np.full(shape, np.inf)
    unheard: list[str] = []
    with progress("References", len(references)) as step:
        for row, (files, point) in enumerate(references):
            try:
                gathering = gather(files, source.scenario, source.design, rate_hz, 2)
                band = source.band if len(gathering.raw) < len(gathering.sources) else None
                sites, found, _ = listen(gathering, band, pooled(late, variance).range_m)
            except SolveError as error:  # It was not heard, and others may have been.
                unheard.append(f"the reference {files}: {error}")
                continue
            except CranposError as error:
                raise type(error)(f"the reference {files}: {error}") from None
            for reason in gathering.reasons():
                warn(f"the reference {files}: {reason}")
            late[row, sites] = found.range_m - layout.sightlines(point).distance[sites]
            variance[row, sites] = found.variance + found.bend
            step("")
    if len(unheard) == len(references):
        raise SolveError(unheard[0])
    for reason in unheard:
        warn(f"{reason} It is left out.")
    clocks = pooled(late, variance)
    if clocks.gross:
        count = np.isfinite(variance).sum()
        warn(
            f"{clocks.gross} of the references' {count} ranges disagree with the rest, and are left out."
        )
    return clocks
