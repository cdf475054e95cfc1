"""Site lists: positions, names and capacities, and what is probably wrong with them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cranpos import limits
from cranpos.errors import require_within_limit, warn
from cranpos.scenario.readers.file_types import read_file
from cranpos.scenario.readers.places import Places, read_places
from cranpos.scenario.readers.points.listings import TITLE_ROWS, Listing
from cranpos.scenario.readers.tables.headings import is_ignored
from cranpos.scenario.readers.tables.numbers import is_blank
from cranpos.scenario.readers.tables.sheets import text_of, words
from cranpos.scenario.schema import SiteColumns, Sites

_CAPACITIES = ("capacity_bps_hz", "capacity_mbps")
_LIKE_A_CAPACITY = r"capacity|[kmg](bps|bits|bs$)|bitrate|datarate|throughput"
# Rows this close share a mast. Six decimals of a degree round a position by up to 0.11 m.
_ONE_MAST_M = 0.25
# Sites that all stand higher over the target are probably measured from sea level.
_TALLEST_MAST_M = 100.0


class SiteList(NamedTuple):
    places: Places
    names: list[str] | None
    capacity_key: str | None
    capacities: list[float | None]


def _warn_if_unused(table: Listing, stated: SiteColumns, pattern: str, fix: str) -> None:
    """Of the first heading that matches `pattern` but was not understood."""
    used = {column.position for column in table.columns.values()}
    unused = (
        text_of(h)
        for n, h in enumerate(table.header.cells)
        if n not in used and not is_ignored(h, stated)
    )
    if heading := next((h for h in unused if re.search(pattern, "".join(words(h)))), None):
        warn(f"{table.sheet.label}: the column {heading!r} is not used. {fix}")


def _capacities(places: Places, stated: SiteColumns) -> tuple[str | None, list[float | None]]:
    table = places.table
    found = [key for key in _CAPACITIES if getattr(stated, key) is not None]
    if not (found := found or [key for key in _CAPACITIES if key in table.columns]):
        fix = "If it is each link's capacity, name it in sites.columns.capacity_mbps or sites.columns.capacity_bps_hz."
        _warn_if_unused(table, stated, _LIKE_A_CAPACITY, fix)
        return None, [None] * len(table.rows)
    position, heading, _, _ = table.columns[found[0]]
    prefix = (
        re.search(r"(?<![a-z])([kg])(bps|bit|b/s)", heading, re.I)
        if found[0] == "capacity_mbps"
        else None
    )
    scale = {"k": 1e-3, "g": 1e3}[prefix[1].lower()] if prefix else 1.0
    cells = ((row.get(position), row.place) for row in table.rows)
    return found[0], [
        None if is_blank(cell) else scale * places.numbers.read(cell, place, heading)
        for cell, place in cells
    ]


def read_sites(path: Path, options: Sites, prefer_metres: bool) -> SiteList:
    most, stated = limits.SITES * 10 + TITLE_ROWS, options.columns or SiteColumns()
    places = read_places(
        read_file(path, options, most, "point"), path, options, "sites", most, prefer_metres
    )
    table, names = places.table, None
    if "height" not in table.columns:
        _warn_if_unused(table, stated, "height", "To use it, name it in sites.columns.height.")
    if "name" in table.columns:
        names = [text_of(table.cell(row, "name")) or str(n) for n, row in enumerate(table.rows, 1)]
    return SiteList(places, names, *_capacities(places, stated))


def settled_heights(
    heights: list[float | None], sites: Sites, target_m: float, path: Path
) -> list[float | None]:
    """None stands for `sites.height_m`. A user who has stated that key has thought about it, and is not warned."""
    stated = "height_m" in sites.model_fields_set
    given = [z for z in heights if z is not None]
    if given and not any(given):
        if sites.height_m or not stated:
            used = f"so sites.height_m, {sites.height_m:g} m, is used"
            fix = used if stated else "as maps often do. Give the real one in sites.height_m"
            warn(f"{path} gives every site a z of 0, {fix}.")
        return [None] * len(heights)
    if given and len(given) < len(heights) and not stated:
        warn(
            f"{path} gives a height for only {len(given)} of {len(heights)} sites, so the rest stand at 0 m. Give "
            "theirs, or set sites.height_m."
        )
    if given and (
        min(given) - target_m > _TALLEST_MAST_M or target_m - max(given) > _TALLEST_MAST_M
    ):
        least = min(abs(z - target_m) for z in given)
        warn(
            f"{path}: every site is at least {least:,.6g} m {'above' if min(given) > target_m else 'below'} the "
            "target. If these are altitudes, set region.height_m on the same datum."
        )
    return heights


def masts(points_m: np.ndarray, sites: Sites, path: Path) -> np.ndarray:
    """The rows to keep: all, or the first of each place."""
    from scipy.spatial import KDTree

    first = np.sort(np.unique(points_m, axis=0, return_index=True)[1])
    nearest = KDTree(points_m[first]).query(points_m[first], 8, distance_upper_bound=_ONE_MAST_M)[1]
    first = first[nearest.min(axis=1) == np.arange(len(first))]
    if len(first) < len(points_m) and sites.merge_colocated is None:
        warn(
            f"{path}: its {len(points_m):,} rows hold only {len(first):,} places. If they are the sectors of masts, "
            "set sites.merge_colocated = true: counted apart, they flatter the error. Set it to false if each is a "
            "radio with a clock of its own."
        )
    kept = first if sites.merge_colocated else np.arange(len(points_m))
    require_within_limit(
        len(kept), limits.SITES, f"{path} has {len(kept):,} sites", "Split the area into parts."
    )
    return kept
