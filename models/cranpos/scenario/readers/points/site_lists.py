"""Reading a site list: positions, names and link capacities, with warnings of likely mistakes."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cranpos import limits
from cranpos.errors import require_within_limit, warn
from cranpos.scenario.readers.file_types import read_tables_or_map
from cranpos.scenario.readers.points.point_lists import PointList, read_point_list
from cranpos.scenario.readers.points.point_tables import MAX_TITLE_ROWS, PointTable
from cranpos.scenario.readers.points.roles import is_ignored
from cranpos.scenario.readers.tables.numbers import is_blank
from cranpos.scenario.readers.tables.sheets import cell_text, joined_words
from cranpos.scenario.schema import SiteColumns, Sites

# A list may have a row for each sector and band of a mast, and those rows can be merged.
_MAX_ROWS_PER_SITE = 10
_CAPACITY_ROLES = ("capacity_bps_hz", "capacity_mbps")
_CAPACITY_LIKE_HEADING = re.compile(r"capacity|[kmg](bps|bits|bs$)|bitrate|datarate|throughput")
_HEIGHT_LIKE_HEADING = re.compile("height")
# A whole unit counts anywhere, as in "CapacityGbps". A bare "kbit" or "gbit" must start a word, or
# it would be found in "LinkBitrate".
_RATE_UNIT = re.compile(r"[kg](bps|b/s|bits?/s)|(?<![a-z])[kg]bit", re.IGNORECASE)
_MBPS_BY_PREFIX = {"k": 1e-3, "g": 1e3}
# Rows this close share a mast. Six decimals of a degree round a position by up to 0.11 m.
_SAME_MAST_DISTANCE_M = 0.25
# Each position is compared with this many of its nearest neighbours, itself included.
_NEIGHBOURS_COMPARED = 8
# If all sites are further than this above or below the target, their datums probably differ.
_TALLEST_MAST_M = 100.0


class SiteList(NamedTuple):
    """The content of a site list, with one entry for each of its rows."""

    point_list: PointList
    names: list[str] | None
    capacity_key: str | None  # This is the key of `fronthaul` whose unit the capacities have.
    capacities: list[float | None]


def read_sites(path: Path, options: Sites, prefer_metres: bool) -> SiteList:
    """Read a site list from a table or a map.

    `prefer_metres` decides for a table that has both x and y, and longitude and latitude.
    """
    max_rows = limits.SITES * _MAX_ROWS_PER_SITE + MAX_TITLE_ROWS
    content = read_tables_or_map(path, options, max_rows, purpose="sites")
    point_list = read_point_list(content, path, options, "sites", max_rows, prefer_metres)
    table = point_list.table
    user_columns = options.columns or SiteColumns()

    if "height" not in table.columns:
        fix = "To use it, name it in sites.columns.height."
        _warn_of_unused_column(table, user_columns, _HEIGHT_LIKE_HEADING, fix)

    capacity_role = _capacity_role(table, user_columns)
    capacities: list[float | None]
    if capacity_role is None:
        fix = (
            "If it is each link's capacity, name it in sites.columns.capacity_mbps or "
            "sites.columns.capacity_bps_hz."
        )
        _warn_of_unused_column(table, user_columns, _CAPACITY_LIKE_HEADING, fix)
        capacities = [None] * len(table.rows)
    else:
        capacities = _read_capacities(point_list, capacity_role)
    return SiteList(
        point_list=point_list,
        names=_read_names(table),
        capacity_key=capacity_role,
        capacities=capacities,
    )


def _read_names(table: PointTable) -> list[str] | None:
    """Return the names, if there is a column of them. A site without one gets its number."""
    if "name" not in table.columns:
        return None
    names = []
    for number, row in enumerate(table.rows, 1):
        name = cell_text(table.cell(row, "name"))
        names.append(name if name else str(number))
    return names


def _capacity_role(table: PointTable, user_columns: SiteColumns) -> str | None:
    """Return the kind of capacity whose column the user names, or else the one the table has."""
    for role in _CAPACITY_ROLES:
        if getattr(user_columns, role) is not None:
            return role
    for role in _CAPACITY_ROLES:
        if role in table.columns:
            return role
    return None


def _read_capacities(point_list: PointList, role: str) -> list[float | None]:
    column = point_list.table.columns[role]
    scale = 1.0
    rate_unit = _RATE_UNIT.search(column.heading)
    if role == "capacity_mbps" and rate_unit:
        prefix = rate_unit.group()[0].lower()
        scale = _MBPS_BY_PREFIX[prefix]

    capacities: list[float | None] = []
    for row in point_list.table.rows:
        cell = row.get(column.position)
        if is_blank(cell):
            capacities.append(None)
        else:
            capacities.append(scale * point_list.numbers.read(cell, row.location, column.heading))
    return capacities


def _warn_of_unused_column(
    table: PointTable, user_columns: SiteColumns, pattern: re.Pattern[str], fix: str
) -> None:
    """Warn of the first column without a role whose heading matches `pattern`."""
    used_positions = {column.position for column in table.columns.values()}
    for position, cell in enumerate(table.header.cells):
        if position in used_positions or is_ignored(cell, user_columns):
            continue
        if pattern.search(joined_words(cell)):
            warn(f"{table.label}: the column {cell_text(cell)!r} is not used. {fix}")
            return


def resolve_site_heights(
    heights_m: list[float | None], sites: Sites, target_height_m: float, path: Path
) -> list[float | None]:
    """Return the heights to use for a site list, and warn of those that are probably wrong.

    None stands for `sites.height_m`. Heights that are all 0 count as not given, since maps often
    write 0 for a height that they lack.
    """
    given_m = [height for height in heights_m if height is not None]
    if not given_m:
        return heights_m
    has_default_height = "height_m" in sites.model_fields_set

    if all(height == 0 for height in given_m):
        problem = f"{path} gives every site a z of 0"
        if not has_default_height:
            warn(f"{problem}, as maps often do. Give the real one in sites.height_m.")
        elif sites.height_m != 0:
            warn(f"{problem}, so sites.height_m, {sites.height_m:g} m, is used.")
        return [None] * len(heights_m)

    if len(given_m) < len(heights_m) and not has_default_height:
        warn(
            f"{path} gives a height for only {len(given_m)} of {len(heights_m)} sites, so the rest "
            "stand at 0 m. Give theirs, or set sites.height_m."
        )
    all_far_above = min(given_m) - target_height_m > _TALLEST_MAST_M
    all_far_below = target_height_m - max(given_m) > _TALLEST_MAST_M
    if all_far_above or all_far_below:
        smallest_gap_m = min(abs(height - target_height_m) for height in given_m)
        direction = "above" if all_far_above else "below"
        warn(
            f"{path}: every site is at least {smallest_gap_m:,.6g} m {direction} the target. "
            "If these are altitudes, set region.height_m on the same datum."
        )
    return heights_m


def site_rows_to_keep(points_m: np.ndarray, sites: Sites, path: Path) -> np.ndarray:
    """Return the indices of the rows to keep, given their `(rows, 2)` positions in metres.

    With `sites.merge_colocated` only the first row of each mast is kept, and otherwise all are.
    Warns if rows share a mast and that key is not set. Raises InputError for too many sites.
    """
    mast_rows = _first_row_of_each_mast(points_m)
    if len(mast_rows) < len(points_m) and sites.merge_colocated is None:
        warn(
            f"{path}: its {len(points_m):,} rows hold only {len(mast_rows):,} places. If they are "
            "the sectors of masts, set sites.merge_colocated = true: counted apart, they flatter "
            "the error. Set it to false if each is a radio with a clock of its own."
        )
    kept_rows = mast_rows if sites.merge_colocated else np.arange(len(points_m))
    require_within_limit(
        len(kept_rows),
        limits.SITES,
        f"{path} has {len(kept_rows):,} sites",
        "Split the area into parts.",
    )
    return kept_rows


def _first_row_of_each_mast(points_m: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that have no earlier row within `_SAME_MAST_DISTANCE_M`."""
    from scipy.spatial import KDTree

    _, distinct_rows = np.unique(points_m, axis=0, return_index=True)
    distinct_rows = np.sort(distinct_rows)
    distinct_m = points_m[distinct_rows]
    # KDTree marks a missing neighbour by an index past the end, which does not affect the minimum.
    _, neighbours = KDTree(distinct_m).query(
        distinct_m, _NEIGHBOURS_COMPARED, distance_upper_bound=_SAME_MAST_DISTANCE_M
    )
    has_no_earlier_neighbour = neighbours.min(axis=1) == np.arange(len(distinct_rows))
    return distinct_rows[has_no_earlier_neighbour]
