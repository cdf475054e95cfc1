"""A map as plain shapes, and GeoJSON as a map."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cranpos.errors import InputError, suggest
from cranpos.output import listed

_MULTI = {"multipoint": "point", "multipolygon": "polygon", "multilinestring": "linestring"}
MISSING = "missing"  # The kind of a feature that has no geometry.
_SINGLE = ("point", "polygon", "linestring")


class Shape(NamedTuple):
    place: str
    kind: str
    coordinates: Any
    properties: dict[str, Any]
    layer: str = ""


class Map(NamedTuple):
    shapes: list[Shape]
    systems: dict[str, str]  # By layer: the coordinate system that it declares.
    form: str = "geojson"
    units: str | None = None
    notes: tuple[tuple[str, str], ...] = ()
    hidden: frozenset[str] = frozenset()  # The layers that a drawing does not show, in lower case.
    # By reason: how many of a drawing's entities are not among the shapes.
    left_out: Mapping[str, int] = {}

    def chosen(
        self, kinds: tuple[str, ...], layer: str | tuple[str, ...] | None, label: str, key: str
    ) -> list[Shape]:
        """The shapes of these kinds, from the layers that are named or else from the only one that has any."""
        for shape in self.shapes:
            if shape.kind == MISSING and MISSING not in kinds:
                raise InputError(
                    f"{label}, {shape.place}: it has no geometry. Give it one, or remove the feature."
                )
        found = [shape for shape in self.shapes if shape.kind in kinds]
        layers = list(dict.fromkeys(shape.layer for shape in found if shape.kind != MISSING))
        if layer is not None:
            wanted = {
                name.casefold(): name for name in ([layer] if isinstance(layer, str) else layer)
            }
            for name in wanted.values():
                if layers and name.casefold() not in map(str.casefold, layers):
                    raise InputError(
                        f"{label} has no layer {name!r} with a {kinds[0]}{' or a line' * ('linestring' in kinds)}, "
                        f"for {key}.layer. {suggest(name, layers)}"
                    )
            layers = [name for name in layers if name.casefold() in wanted]
        elif (
            len({name.casefold() for name in layers}) > 1 and self.form != "kml"
        ):  # KML's folders only sort one map.
            raise InputError(
                f"{label} has several layers that could be meant: {listed(layers, 40)}. Choose one with {key}.layer, "
                "or a list of them."
            )
        if len({self.systems.get(name) for name in layers}) > 1:
            raise InputError(
                f"{label}: the layers {listed(layers)} differ in their coordinate systems. Export to one."
            )
        kept = set(layers)
        return [shape for shape in found if shape.layer in kept]


def _members(node: Any) -> tuple[str, dict[str, Any]]:
    members = (
        {str(key).lower(): value for key, value in node.items()} if isinstance(node, dict) else {}
    )
    return str(members.get("type")).lower(), members


def is_geojson(document: Any) -> bool:
    return _members(document)[0] in (
        "featurecollection",
        "feature",
        "geometrycollection",
        *_MULTI,
        *_SINGLE,
    )


def shapes(node: Any, place: str = "feature 1", properties: Any = None) -> Iterator[Shape]:
    """Every single point, line and polygon, with the properties of its feature."""
    kind, members = _members(node)
    properties = properties if isinstance(properties, dict) else {}
    content = members.get(
        {"featurecollection": "features", "geometrycollection": "geometries"}.get(
            kind, "coordinates"
        )
    )
    if kind == "feature":
        own = members.get("properties")
        own = {"feature id": members.get("id"), **(own if isinstance(own, dict) else {})}
        yield from shapes(members.get("geometry"), place, own)
    elif not is_geojson(node) or not isinstance(content, list | tuple):
        yield Shape(place, MISSING, None, properties)
    elif kind in _SINGLE:
        yield Shape(place, kind, content, properties)
    elif kind in _MULTI:
        yield from (Shape(place, _MULTI[kind], part, properties) for part in content)
    else:
        for number, child in enumerate(content, 1):
            yield from shapes(
                child, f"feature {number}" if kind == "featurecollection" else place, properties
            )


def read_geojson(document: dict[str, Any], label: str) -> Map:
    """GIS programs still write a `crs` member, and floor plans may have `units`."""
    members, systems = _members(document)[1], {}
    layer = str(members.get("name") or "")
    if declared := members.get("crs"):
        properties = (
            declared.get("properties") if isinstance(declared, dict) else {"name": declared}
        )
        name = (
            properties.get("name") or properties.get("code")
            if isinstance(properties, dict)
            else None
        )
        systems[layer] = str(name or declared)
    notes = tuple(
        (key, str(value))
        for key, value in members.items()
        if key != "crs" and isinstance(value, str | int | float)
    )
    try:
        found = [shape._replace(layer=layer) for shape in shapes(document)]
    except RecursionError:
        raise InputError(f"{label} nests its geometries too deeply") from None
    return Map(found, systems, units=dict(notes).get("units"), notes=notes)
