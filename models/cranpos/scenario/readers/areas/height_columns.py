"""Choosing which columns of a map give the heights of its obstacles, and in which unit.

A column is a property that some feature has. The columns are ranked once for the whole map, by
their names, so that neither the order of the features nor that of their properties can change a
height. docs/reference/obstacles.md gives the ranking.
"""

import re
import statistics
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from cranpos.errors import InputError, suggest, warn
from cranpos.scenario import coordinates
from cranpos.scenario.readers.areas.height_values import read_height_m
from cranpos.scenario.readers.areas.outlines import Drawing
from cranpos.scenario.readers.tables.headings import first_length_unit_m, heading_words
from cranpos.scenario.schema import Obstacles
from cranpos.scenario.units import METRES_PER_UNIT, is_storeys, length_unit

Properties = dict[str, Any]

# The z of a shape's highest corner is offered under this name, as if it were a column.
Z_COLUMN = "z"
_DEFAULT_STOREY_M = 3.0

# These are names as `_stem` leaves them. Where a feature has several, the earliest is used.
_HEIGHT_STEMS = (
    "height", "measuredheight", "renderheight", "heightroof", "heightaboveground", "hgt", "ht",
    "hoehe", "hohe", "hauteur", "hoogte", "altura", "altezza",
    "relhmax", "relativeheightmaximum", "maxheight", "heightmax", "estheight", "roofheight",
)  # fmt: skip
_STOREY_STEMS = (
    "levels", "numfloors", "floors", "storeys", "stories", "storeysaboveground", "floorcount",
    "numberoffloors", "numstoreys", "numstories", "nofloors", "nostories",
    "geschosse", "anzahlgeschosse", "etages", "nbetages", "nombredetages", "bouwlagen", "plantas",
    "floor",
)  # fmt: skip
_BASE_HEIGHT_STEMS = ("minheight", "renderminheight")
_BASE_STOREY_STEMS = ("minlevel", "minfloor")
# In a map with one of these columns, min_height is the roof's lowest point, and not the underside.
_ROOF_STATISTIC_STEMS = {"avgheight", "meanheight", "maxheight"}
# A map with one of these columns is New York City's, which gives height_roof in feet.
_NEW_YORK_STEMS = {"groundelev", "groundelevation", "doittid"}
# In OpenStreetMap these keys give the height of the roof alone, and the headroom of a passage.
_OTHER_HEIGHT_KEYS = ("roof:height", "building:roof:height", "maxheight")

_FILLER_WORDS = {"building", "bldg", "bld", "wall", "obstacle", "total", "agl", "in"}
_FILLER_PREFIX = re.compile(r"^(building|bldg|geb(ae|a)ude|geb)")
# This matches the words for height, elevation and storey in many languages.
_HEIGHT_LIKE_NAME = re.compile(
    r"heig|hgt|hght|hoe?he|haut|hoog|altu|altez|hoe?jd|wysok|vysk|korkeus|elev|altitude"
    r"|storey|stories|floors|etage|geschoss|bouwla"
    r"|\b(abs|rel)? ?h ?(max|min|mean|\d*)\b|\b(ht|z|zmax|top|alt)\b"
    r"|\u9ad8|\u0432\u044b\u0441\u043e\u0442"
)
# A name that matches this is about the ground, or about the origin and quality of a height.
_NOT_A_TOP_NAME = re.compile(
    r"(?<!above)(?<!above )ground|grnd|base|maaiveld|conf|accura|precis|date|source|elevator"
)
# If the median storey is higher than this, the heights were probably not measured in metres.
_MAX_TYPICAL_STOREY_M = 8.0
# This relative tolerance lets the foot and the US survey foot both count as feet.
_FOOT_TOLERANCE = 1e-3
# Within this relative tolerance, a unit is shown by the name of a known one.
_UNIT_NAME_TOLERANCE = 1e-5


class HeightColumn(NamedTuple):
    """A column of heights. `unit_m` is the unit of its bare numbers, which are those with none."""

    name: str
    unit_m: float
    counts_storeys: bool = False

    @property
    def unit_name(self) -> str:
        if self.counts_storeys:
            return f"storeys of {self.unit_m:g} m"
        for name, size_m in METRES_PER_UNIT.items():
            if abs(size_m / self.unit_m - 1) < _UNIT_NAME_TOLERANCE:
                return name
        return f"{self.unit_m:g} m"


class HeightColumns(NamedTuple):
    """The columns of a map that bear on height.

    Attributes
    ----------
    tops, bases
        The columns for the top and for the underside of an obstacle, in the order to try them.
    unused
        Other columns whose names suggest a height.
    explained
        The names of the unused columns that are known to hold something else.
    """

    tops: list[HeightColumn]
    bases: list[HeightColumn]
    unused: list[HeightColumn]
    explained: set[str]


def storey_height_m(options: Obstacles) -> float:
    """Return the height of a storey that the scenario states, or else the default."""
    return _DEFAULT_STOREY_M if options.storey_m is None else options.storey_m


def height_if_readable_m(
    feature: Properties, column: HeightColumn, options: Obstacles
) -> float | None:
    """Return a feature's height in one column, or None if the value is missing or unreadable."""
    value = feature.get(column.name)
    try:
        return read_height_m(value, column.unit_m, storey_height_m(options), options.decimal)
    except ValueError:
        return None


def choose_height_columns(
    drawing: Drawing, features: Sequence[Properties], options: Obstacles
) -> HeightColumns:
    """Rank the columns of a map, given the properties of each of its shapes.

    Warns if the unit of the heights is in doubt. Raises InputError if `obstacles.height_from` names
    a column that the map lacks.
    """
    distinct_names = {name for feature in features for name in feature}
    # Among columns with the same stem, this order prefers the shortest name.
    names = sorted(distinct_names, key=lambda name: (len(name), name))
    stems = {name: _stem(name) for name in names if name not in _OTHER_HEIGHT_KEYS}

    usual_lengths, usual_storeys = _usual_top_names(drawing, stems, options)
    if options.height_from:
        length_names, storey_names = _user_top_names(drawing, names, options.height_from, options)
    else:
        length_names = usual_lengths
        storey_names = usual_storeys
    if is_storeys(options.height_units or ""):
        storey_names = length_names + storey_names
        length_names = []

    bare_unit_m = _stated_unit_m(drawing, options)
    if bare_unit_m is None:
        bare_unit_m = _infer_unit_m(drawing, features, length_names, usual_storeys, stems, options)
    storey_m = storey_height_m(options)

    tops = _length_columns(length_names, bare_unit_m)
    if drawing.file_format == "kml" and Z_COLUMN in names and not options.height_from:
        tops.append(HeightColumn(name=Z_COLUMN, unit_m=1.0))  # KML's altitudes are in metres.
    tops += _storey_columns(storey_names, storey_m)

    bases = []
    if _ROOF_STATISTIC_STEMS.isdisjoint(stems.values()):
        bases += _length_columns(_names_with(_BASE_HEIGHT_STEMS, stems), bare_unit_m)
    bases += _storey_columns(_names_with(_BASE_STOREY_STEMS, stems), storey_m)

    used_names = {column.name for column in tops + bases}
    unused_names = [name for name in names if name not in used_names and _suggests_height(name)]
    explained: set[str] = set()
    if tops:
        explained.update(name for name in unused_names if name in _OTHER_HEIGHT_KEYS)
    if length_names:
        explained.update(name for name in unused_names if _stem(name) == "roofheight")
    unused = [HeightColumn(name=name, unit_m=1.0) for name in unused_names]
    return HeightColumns(tops=tops, bases=bases, unused=unused, explained=explained)


def _name_words(name: str) -> list[str]:
    """Split the name of a column into words, without their accents."""
    decomposed = unicodedata.normalize("NFKD", name)
    return heading_words("".join(char for char in decomposed if not unicodedata.combining(char)))


def _stem(name: str) -> str:
    """Return a name without its unit and its filler words: "Building Height (ft)" is "height"."""
    kept = [
        word
        for word in _name_words(name)
        if word not in _FILLER_WORDS and word not in METRES_PER_UNIT
    ]
    return _FILLER_PREFIX.sub("", "".join(kept))


def _unit_in_name_m(name: str) -> float | None:
    name_words = _name_words(name)
    if name_words and name_words[-1] == "in":
        return METRES_PER_UNIT["inch"]
    return first_length_unit_m(name_words[1:])


def _suggests_height(name: str) -> bool:
    text = " ".join(_name_words(name))
    return bool(_HEIGHT_LIKE_NAME.search(text)) and not _NOT_A_TOP_NAME.search(text)


def _names_with(wanted_stems: tuple[str, ...], stems: dict[str, str]) -> list[str]:
    """Return the names that have a wanted stem, in the order of `wanted_stems`.

    `stems` maps each column's name to its stem.
    """
    return [name for wanted in wanted_stems for name, stem in stems.items() if stem == wanted]


def _length_columns(names: list[str], bare_unit_m: float) -> list[HeightColumn]:
    columns = []
    for name in names:
        unit_m = _unit_in_name_m(name)
        columns.append(HeightColumn(name=name, unit_m=bare_unit_m if unit_m is None else unit_m))
    return columns


def _storey_columns(names: list[str], storey_m: float) -> list[HeightColumn]:
    return [HeightColumn(name=name, unit_m=storey_m, counts_storeys=True) for name in names]


def _usual_top_names(
    drawing: Drawing, stems: dict[str, str], options: Obstacles
) -> tuple[list[str], list[str]]:
    """Return the columns of heights and the columns of storeys that have a known name."""
    storey_names = _names_with(_STOREY_STEMS, stems)
    has_polygons = any(shape.kind == "polygon" for shape in drawing.shapes)
    is_floor_plan = not options.solid or "indoor" in stems or not has_polygons
    if is_floor_plan:  # On a plan, "floor" is the number of a floor, and not a count of floors.
        storey_names = [name for name in storey_names if stems[name] != "floor"]

    length_names = _names_with(_HEIGHT_STEMS, stems)
    # Beside another column, roof_height is the height of the roof alone, as in Overture Maps.
    if len(length_names) + len(storey_names) > 1:
        length_names = [name for name in length_names if stems[name] != "roofheight"]
    return length_names, storey_names


def _user_top_names(
    drawing: Drawing, names: list[str], wanted: str, options: Obstacles
) -> tuple[list[str], list[str]]:
    """Return the columns of heights and of storeys. One list is the user's column, one is empty."""
    matches = [name for name in names if name.casefold() == wanted.casefold()]
    if not matches:
        hint = suggest(wanted, names) if names else "It has no columns."
        raise InputError(
            f"{drawing.path} has no column {wanted!r}, for obstacles.height_from. {hint}"
        )
    name = wanted if wanted in matches else matches[0]
    if _stem(name) in _STOREY_STEMS and not options.height_units:
        return [], [name]
    return [name], []


def _stated_unit_m(drawing: Drawing, options: Obstacles) -> float | None:
    """Return the metres in `obstacles.height_units`, or else in the map's unit, or else None."""
    unit_m = length_unit(options.height_units or "")
    if unit_m is None:
        return length_unit(drawing.units or "")
    return unit_m


def _infer_unit_m(
    drawing: Drawing,
    features: Sequence[Properties],
    length_names: list[str],
    storey_names: list[str],
    stems: dict[str, str],
    options: Obstacles,
) -> float:
    """Choose metres or feet for heights whose unit is stated nowhere, and warn if in doubt."""
    bare_names = [name for name in length_names if _unit_in_name_m(name) is None]
    if not bare_names:
        return 1.0
    name = bare_names[0]
    if not any(re.fullmatch(r"[\d.,]+", str(feature.get(name))) for feature in features):
        return 1.0  # Every value has a unit of its own.

    grid_unit_m = 1.0
    if drawing.crs is not None and drawing.crs.is_projected:
        grid_unit_m = coordinates.metres_per_unit(drawing.crs)
    grid_is_in_feet = abs(grid_unit_m / METRES_PER_UNIT["ft"] - 1) < _FOOT_TOLERANCE
    has_new_york_name = stems.get(name) == "heightroof"
    is_new_york = has_new_york_name and not _NEW_YORK_STEMS.isdisjoint(stems.values())

    assumption = f"{drawing.path}: {name!r} has no unit, and is taken as"
    fix = 'Set obstacles.height_units to "ft" or "m".'
    if grid_is_in_feet or is_new_york:
        reason = "like the map's grid" if grid_unit_m != 1 else "as New York City publishes it"
        warn(f"{assumption} feet, {reason}. {fix}")
        return METRES_PER_UNIT["ft"]

    typical_storey_m = None
    if storey_names:
        typical_storey_m = _median_storey_height(features, name, storey_names[0], options)
    if typical_storey_m is not None and typical_storey_m > _MAX_TYPICAL_STOREY_M:
        warn(f"{assumption} metres, so a typical storey is {typical_storey_m:.3g} m. {fix}")
    elif has_new_york_name:
        warn(f"{assumption} metres. New York City gives it in feet. {fix}")
    return 1.0


def _median_storey_height(
    features: Sequence[Properties], height_name: str, storeys_name: str, options: Obstacles
) -> float | None:
    """Return the median height of a storey, over the features that give both numbers."""
    height_column = HeightColumn(name=height_name, unit_m=1.0)
    storeys_column = HeightColumn(name=storeys_name, unit_m=1.0)
    ratios = []
    for feature in features:
        height = height_if_readable_m(feature, height_column, options)
        storeys = height_if_readable_m(feature, storeys_column, options)
        if height is not None and storeys is not None:
            ratios.append(height / storeys)
    return statistics.median(ratios) if ratios else None
