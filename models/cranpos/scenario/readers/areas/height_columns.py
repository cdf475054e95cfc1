"""Which of a map's columns give the heights of its obstacles, and in which unit."""

import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from cranpos.errors import InputError, suggest, warn
from cranpos.output import listed
from cranpos.scenario import coordinates as frames
from cranpos.scenario.readers.areas.height_values import read_height_m
from cranpos.scenario.readers.maps.geojson import Shape
from cranpos.scenario.readers.outlines import Drawing
from cranpos.scenario.readers.tables.headings import parts
from cranpos.scenario.schema import Obstacles
from cranpos.scenario.units import METRES, is_storeys, length_unit

STOREY_M = 3.0
Z = "z"  # The highest corner of a shape, as if it were a column.

# Names as `_stem` leaves them, the most telling first. docs/obstacles.md gives this order.
_HEIGHTS = (
    *("height", "measuredheight", "renderheight", "heightroof", "heightaboveground", "hgt", "ht"),
    *("hoehe", "hohe", "hauteur", "hoogte", "altura", "altezza"),
    *("relhmax", "relativeheightmaximum", "maxheight", "heightmax", "estheight", "roofheight"),
)
_STOREYS = (
    *(
        "levels",
        "numfloors",
        "floors",
        "storeys",
        "stories",
        "storeysaboveground",
        "floorcount",
        "numberoffloors",
    ),
    *(
        "numstoreys",
        "numstories",
        "nofloors",
        "nostories",
        "geschosse",
        "anzahlgeschosse",
        "etages",
        "nbetages",
    ),
    *("nombredetages", "bouwlagen", "plantas", "floor"),
)
_BASES, _BASE_STOREYS = ("minheight", "renderminheight"), ("minlevel", "minfloor")
# Beside these, min_height is the roof's lowest point.
_STATISTICS = {"avgheight", "meanheight", "maxheight"}
_FILLER = {"building", "bldg", "bld", "wall", "obstacle", "total", "agl", "in"}
_JOINED_FILLER = re.compile(r"^(building|bldg|geb(ae|a)ude|geb)")
_LOOKS_LIKE_HEIGHT = re.compile(
    r"heig|hgt|hght|hoe?he|haut|hoog|altu|altez|hoe?jd|wysok|vysk|korkeus|elev|altitude|storey|stories|floors|etage"
    r"|geschoss|bouwla|\b(abs|rel)? ?h ?(max|min|mean|\d*)\b|\b(ht|z|zmax|top|alt)\b"
    r"|\u9ad8|\u0432\u044b\u0441\u043e\u0442"
)
_NO_TOP = re.compile(
    r"(?<!above)(?<!above )ground|grnd|base|maaiveld|conf|accura|precis|date|source|elevator"
)
# In OpenStreetMap these are the roof's own height, and the headroom of a passage.
_OTHER_HEIGHTS = ("roof:height", "building:roof:height", "maxheight")
# Beside these, height_roof is the city's, in feet.
_NEW_YORK = {"groundelev", "groundelevation", "doittid"}
_FEET_A_STOREY = 8.0  # A typical storey that is higher than this was not measured in metres.


def _words(key: str) -> list[str]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", key) if not unicodedata.combining(c))
    return parts(plain)


def _stem(key: str) -> str:
    words = [word for word in _words(key) if word not in _FILLER and word not in METRES]
    return _JOINED_FILLER.sub("", "".join(words))


def _unit_in(key: str) -> float | None:
    words = _words(key)
    return (
        METRES["inch"]
        if words[-1:] == ["in"]
        else next((METRES[w] for w in words[1:] if w in METRES), None)
    )


def highest_corner(shape: Shape) -> float | None:
    with suppress(TypeError, ValueError):
        corners = shape.coordinates[0] if shape.kind == "polygon" else shape.coordinates
        return max(float(corner[2]) for corner in corners if len(corner) > 2)
    return None


class Column(NamedTuple):
    key: str
    unit_m: float
    counts_storeys: bool = False

    @property
    def unit(self) -> str:
        if self.counts_storeys:
            return f"storeys of {self.unit_m:g} m"
        return next(
            (name for name, size in METRES.items() if abs(size / self.unit_m - 1) < 1e-5),
            f"{self.unit_m:g} m",
        )


class Heights:
    """Reads the top and the underside of each obstacle, from the first column in which it has one."""

    def __init__(
        self, drawing: Drawing, rows: Sequence[dict[str, Any]], options: Obstacles
    ) -> None:
        self._drawing, self._options, self.storey_m = drawing, options, options.storey_m or STOREY_M
        # Sorted, so that neither the order of the features nor that of their keys can change a height.
        keys = sorted({key for row in rows for key in row}, key=lambda key: (len(key), key))
        self._stems = {key: _stem(key) for key in keys if key not in _OTHER_HEIGHTS}
        storeys = self._named(_STOREYS)
        if (
            not options.solid
            or "indoor" in keys
            or all(shape.kind != "polygon" for shape in drawing.shapes)
        ):
            # On a plan, it says which floor.
            storeys = [key for key in storeys if self._stems[key] != "floor"]
        lengths = self._named(_HEIGHTS)
        if len(lengths) + len(storeys) > 1:  # Then roof_height is the roof's own, as in Overture.
            lengths = [key for key in lengths if self._stems[key] != "roofheight"]
        extruded = [Z] * (drawing.form == "kml" and Z in keys)
        counted = storeys
        if wanted := options.height_from:
            key = next(
                (
                    key
                    for key in (wanted, *keys)
                    if key in keys and key.casefold() == wanted.casefold()
                ),
                None,
            )
            if key is None:
                hint = suggest(wanted, keys) if keys else "It has no columns."
                raise InputError(
                    f"{drawing.path} has no column {wanted!r}, for obstacles.height_from. {hint}"
                )
            is_count = _stem(key) in _STOREYS and not options.height_units
            lengths, extruded, storeys = [key] * (not is_count), [], [key] * is_count
        if is_storeys(options.height_units or ""):
            lengths, storeys = [], lengths + storeys
        unit_m = self._bare_unit_m(rows, [key for key in lengths if not _unit_in(key)], counted)
        self._tops = self._columns(lengths, unit_m, storeys, extruded)
        bases = [] if _STATISTICS & {*self._stems.values()} else self._named(_BASES)
        self._bases = self._columns(bases, unit_m, self._named(_BASE_STOREYS), [])
        taken = {column.key for column in (*self._tops, *self._bases)}
        spelt = {key: " ".join(_words(key)) for key in keys if key not in taken}
        alike = [
            key
            for key, text in spelt.items()
            if _LOOKS_LIKE_HEIGHT.search(text) and not _NO_TOP.search(text)
        ]
        self._alike = [Column(key, 1.0) for key in alike]
        # Beside a column of heights, these are no reason to doubt it.
        self._explained = {key for key in alike if key in _OTHER_HEIGHTS and self._tops}
        self._explained |= {key for key in alike if _stem(key) == "roofheight" and lengths}
        self.used, self._unreadable, self._marked = Counter[Column](), list[str](), 0
        self.unused, self._missed = set[str](), set[str]()

    def _named(self, stems: tuple[str, ...]) -> list[str]:
        return [key for stem in stems for key, own in self._stems.items() if own == stem]

    def _columns(
        self, lengths: list[str], unit_m: float, storeys: list[str], metres: list[str]
    ) -> list[Column]:
        return [
            *(Column(key, _unit_in(key) or unit_m) for key in lengths),
            *(Column(key, 1.0) for key in metres),
            *(Column(key, self.storey_m, True) for key in storeys),
        ]

    def _value(self, row: dict[str, Any], column: Column) -> float | None:
        with suppress(ValueError):
            return read_height_m(
                row.get(column.key), column.unit_m, self.storey_m, self._options.decimal
            )
        return None

    def _bare_unit_m(
        self, rows: Sequence[dict[str, Any]], keys: list[str], storeys: list[str]
    ) -> float:
        """The unit of a height that has none in its cell or its heading."""
        drawing, foot = self._drawing, METRES["ft"]
        if stated := length_unit(self._options.height_units or "") or length_unit(
            drawing.units or ""
        ):
            return stated
        if not keys or not any(re.fullmatch(r"[\d.,]+", str(row.get(keys[0]))) for row in rows):
            return 1.0
        pairs = (
            [self._value(row, Column(key, 1.0)) for key in (keys[0], *storeys[:1])]
            for row in rows
            if storeys
        )
        ratios = [height / count for height, count in pairs if height and count]
        grid_m = (
            frames.unit_of(drawing.system)
            if drawing.system is not None and drawing.system.is_projected
            else 1.0
        )
        is_roof = self._stems.get(keys[0]) == "heightroof"
        taken = f"{drawing.path}: {keys[0]!r} has no unit, and is taken as"
        if abs(grid_m / foot - 1) < 1e-3 or (is_roof and _NEW_YORK & {*self._stems.values()}):
            why = "like the map's grid" if grid_m != 1 else "as New York City publishes it"
            warn(f'{taken} feet, {why}. Set obstacles.height_units to "ft" or "m".')
            return foot
        if ratios and (storey := statistics.median(ratios)) > _FEET_A_STOREY:
            warn(
                f'{taken} metres, so a typical storey is {storey:.3g} m. Set obstacles.height_units to "ft" or "m".'
            )
        elif is_roof:
            warn(
                f'{taken} metres. New York City gives it in feet. Set obstacles.height_units to "ft" or "m".'
            )
        return 1.0

    def _first(
        self, row: dict[str, Any], columns: list[Column], place: str
    ) -> tuple[float | None, Column | None]:
        for column in columns:
            try:
                if found := read_height_m(
                    row.get(column.key), column.unit_m, self.storey_m, self._options.decimal
                ):
                    return found, column
            except ValueError:
                self._unreadable.append(
                    f"{place}, where {column.key} is {str(row[column.key])[:40]!r}"
                )
        return None, None

    def span(
        self, row: dict[str, Any], place: str
    ) -> tuple[float | None, float | None, Column | None]:
        """The underside and the top in metres, each None if it is not given, and the column that gave the top."""
        base, (top, column) = (
            self._first(row, self._bases, place)[0],
            self._first(row, self._tops, place),
        )
        # Then it is the part's own height, as Overture defines it.
        if base and top and top <= base:
            top += base
        return base, top, column

    def count(self, row: dict[str, Any], column: Column | None) -> None:
        """Note that an obstacle is kept, with its top from `column`."""
        others = {other.key for other in self._alike if self._value(row, other)}
        self.unused |= others
        if column is None or column.counts_storeys:
            self._missed |= others - self._explained
        if column:
            self.used[column] += 1
        else:
            self._marked += any(row.get(top.key) not in (None, "") for top in self._tops)

    def sources(self) -> list[dict[str, Any]]:
        return [
            {"column": c.key, "unit": c.unit, "count": self.used[c]}
            for c in self._tops
            if self.used[c]
        ]

    def warn_of_doubts(self) -> None:
        path, usual = self._drawing.path, self._options.height_m
        otherwise = "endless" if usual is None else f"{usual:g} m high, by obstacles.height_m"
        if self._unreadable:
            warn(
                f"{path}: heights that cannot be read are taken as unknown ({len(self._unreadable):,}, the first in "
                f"{self._unreadable[0]}). An obstacle with no other height is {otherwise}."
            )
        elif self._marked and usual is None:
            warn(
                f"{path}: obstacles whose height is marked as unknown ({self._marked:,}) are endless. Give a usual "
                "height in obstacles.height_m."
            )
        if self._missed and not self._options.height_from:
            names = sorted(self._missed)
            warn(
                f"{path}: {listed([repr(name) for name in names])} could hold heights, and "
                f"{'is' if len(names) == 1 else 'are'} not used. To use one, name it, as in obstacles.height_from = "
                f'"{names[0]}". An obstacle with no height or storeys is {otherwise}.'
            )
