"""Reading the top and the underside of each obstacle, and reporting what is in doubt.

An obstacle whose top the map does not give takes `obstacles.height_m`. Without that key it is
"endless": `scenario/obstacles.py` gives it an infinite height.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from cranpos.errors import warn
from cranpos.output import format_list
from cranpos.scenario.readers.areas.height_columns import (
    HeightColumn,
    Properties,
    choose_height_columns,
    height_if_readable_m,
    storey_height_m,
)
from cranpos.scenario.readers.areas.height_values import read_height_m
from cranpos.scenario.readers.areas.outlines import Drawing
from cranpos.scenario.schema import Obstacles

_MAX_QUOTED_LENGTH = 40


class VerticalExtent(NamedTuple):
    """The underside and the top of an obstacle. Each is None if the map does not give it."""

    base_m: float | None
    top_m: float | None
    top_column: HeightColumn | None


class HeightReader:
    """A reader of the heights in one map, which keeps count of the columns that gave them.

    Call `read_extent` for each feature, `record_obstacle` for each obstacle that is kept, and then
    `warn_of_doubts`.
    """

    def __init__(
        self, drawing: Drawing, features: Sequence[Properties], options: Obstacles
    ) -> None:
        self.storey_m = storey_height_m(options)
        self._path = drawing.path
        self._options = options
        self._columns = choose_height_columns(drawing, features, options)

        # This counts the obstacles that took their top from each column.
        self.top_counts: Counter[HeightColumn] = Counter()
        # These unused columns hold what could be a height, for some obstacle.
        self.unused_names: set[str] = set()
        # These unused columns could give the top of an obstacle that has none, or only storeys.
        self._overlooked_names: set[str] = set()
        # This gives the location and the text of each value that is not a height.
        self._unreadable_values: list[str] = []
        # This counts the obstacles without a top that have some value in a column of tops.
        self._marked_unknown_count = 0

    def read_extent(self, feature: Properties, location: str) -> VerticalExtent:
        """Read a feature's underside and top, each from the first column that gives it.

        Unreadable values are recorded for `warn_of_doubts`.
        """
        base_m, _ = self._first_height(feature, self._columns.bases, location)
        top_m, top_column = self._first_height(feature, self._columns.tops, location)
        # A top that is not above the base is measured from the base, as Overture Maps defines it.
        if base_m is not None and top_m is not None and top_m <= base_m:
            top_m += base_m
        return VerticalExtent(base_m=base_m, top_m=top_m, top_column=top_column)

    def _first_height(
        self, feature: Properties, columns: list[HeightColumn], location: str
    ) -> tuple[float | None, HeightColumn | None]:
        for column in columns:
            value = feature.get(column.name)
            try:
                height_m = read_height_m(value, column.unit_m, self.storey_m, self._options.decimal)
            except ValueError:
                quoted = str(value)[:_MAX_QUOTED_LENGTH]
                self._unreadable_values.append(f"{location}, where {column.name} is {quoted!r}")
                continue
            if height_m is not None:
                return height_m, column
        return None, None

    def record_obstacle(self, feature: Properties, top_column: HeightColumn | None) -> None:
        """Count an obstacle that is kept, whose top came from `top_column`."""
        unused_names = {
            column.name
            for column in self._columns.unused
            if height_if_readable_m(feature, column, self._options) is not None
        }
        self.unused_names |= unused_names
        if top_column is None or top_column.counts_storeys:
            self._overlooked_names |= unused_names - self._columns.explained

        if top_column is not None:
            self.top_counts[top_column] += 1
        elif any(feature.get(column.name) not in (None, "") for column in self._columns.tops):
            self._marked_unknown_count += 1

    def summary(self) -> list[dict[str, Any]]:
        """Return the columns that gave a top, in the form of `obstacles.source.heights`."""
        return [
            {"column": column.name, "unit": column.unit_name, "count": self.top_counts[column]}
            for column in self._columns.tops
            if self.top_counts[column]
        ]

    def warn_of_doubts(self) -> None:
        """Warn of heights that are unreadable or unknown, and of columns that might give them."""
        default_m = self._options.height_m
        fallback = "endless"
        if default_m is not None:
            fallback = f"{default_m:g} m high, by obstacles.height_m"

        if self._unreadable_values:
            warn(
                f"{self._path}: heights that cannot be read are taken as unknown "
                f"({len(self._unreadable_values):,}, the first in {self._unreadable_values[0]}). "
                f"An obstacle with no other height is {fallback}."
            )
        elif self._marked_unknown_count and default_m is None:
            warn(
                f"{self._path}: obstacles whose height is marked as unknown "
                f"({self._marked_unknown_count:,}) are endless. "
                "Give a usual height in obstacles.height_m."
            )
        if self._overlooked_names and not self._options.height_from:
            names = sorted(self._overlooked_names)
            quoted_names = format_list([repr(name) for name in names])
            verb = "is" if len(names) == 1 else "are"
            warn(
                f"{self._path}: {quoted_names} could hold heights, and {verb} not used. "
                f'To use one, name it, as in obstacles.height_from = "{names[0]}". '
                f"An obstacle with no height or storeys is {fallback}."
            )
