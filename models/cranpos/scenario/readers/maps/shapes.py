"""A vector map as a list of points, lines and polygons, whatever the format of its file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cranpos.errors import InputError, suggest
from cranpos.output import format_list

# This is the kind of a shape whose feature has no geometry that can be read.
NO_GEOMETRY = "missing"
# A message lists up to this many layers. CAD drawings have dozens, and the user must pick one.
_MAX_LAYERS_LISTED = 40


class Shape(NamedTuple):
    """A single point, line or polygon, with the properties of the feature that it belongs to."""

    location: str  # This names the shape in messages, as in "feature 3".
    kind: str  # This is "point", "linestring", "polygon" or NO_GEOMETRY.
    coordinates: Any  # They are nested as in GeoJSON, and have not been checked.
    properties: dict[str, Any]
    layer: str = ""


class VectorMap(NamedTuple):
    """The shapes of a map file, and what the file says about them.

    Attributes
    ----------
    shapes
        The shapes of all layers, in the file's own coordinates.
    crs_by_layer
        The coordinate reference system (CRS) of each layer that declares one.
    file_format
        One of "geojson", "kml", "shp", "gpkg" and "dxf".
    units
        The unit of the coordinates, if the file names one.
    notes
        The names and values of the top-level members of a GeoJSON file.
    hidden_layers
        The layers that a CAD drawing does not show, in lower case.
    left_out
        The number of entities of a CAD drawing that are not among the shapes, by reason.
    """

    shapes: list[Shape]
    crs_by_layer: dict[str, str]
    file_format: str
    units: str | None = None
    notes: tuple[tuple[str, str], ...] = ()
    hidden_layers: frozenset[str] = frozenset()
    left_out: Mapping[str, int] = {}

    def select(
        self, kinds: tuple[str, ...], layer_names: tuple[str, ...], label: str, key: str
    ) -> list[Shape]:
        """Return the shapes of some kinds, from the named layers or the only layer that has any.

        All layers of a KML file count as one. Raises InputError if several layers could be meant,
        if a named layer is missing, or if the layers differ in their CRS. A feature without a
        geometry is an error too, unless `kinds` includes NO_GEOMETRY.

        In messages, `label` names the file, and `key` is the scenario's table that names the layer.
        """
        if NO_GEOMETRY not in kinds:
            self._require_geometries(label)
        candidates = [shape for shape in self.shapes if shape.kind in kinds]
        layer_of_each = [shape.layer for shape in candidates if shape.kind != NO_GEOMETRY]
        layers = list(dict.fromkeys(layer_of_each))

        if layer_names:
            layers = _named_layers(layers, layer_names, kinds, label, key)
        elif self.file_format != "kml":  # The layers of KML are only folders within one map.
            _require_one_layer(layers, label, key)
        if len({self.crs_by_layer.get(layer) for layer in layers}) > 1:
            raise InputError(
                f"{label}: the layers {format_list(layers)} differ in their coordinate systems. "
                "Export to one."
            )
        selected_layers = set(layers)
        return [shape for shape in candidates if shape.layer in selected_layers]

    def _require_geometries(self, label: str) -> None:
        for shape in self.shapes:
            if shape.kind == NO_GEOMETRY:
                raise InputError(
                    f"{label}, {shape.location}: it has no geometry. "
                    "Give it one, or remove the feature."
                )


def _named_layers(
    layers: list[str], names: tuple[str, ...], kinds: tuple[str, ...], label: str, key: str
) -> list[str]:
    """Return the layers that have one of these names, in any case. Each name must match one."""
    available = {layer.casefold() for layer in layers}
    wanted = {name.casefold(): name for name in names}
    for folded_name, name in wanted.items():
        # If no layer has such shapes at all, the caller says so in a better message.
        if available and folded_name not in available:
            content = f"{kinds[0]} or a line" if "linestring" in kinds else kinds[0]
            raise InputError(
                f"{label} has no layer {name!r} with a {content}, for {key}.layer. "
                f"{suggest(name, layers)}"
            )
    return [layer for layer in layers if layer.casefold() in wanted]


def _require_one_layer(layers: list[str], label: str, key: str) -> None:
    if len({layer.casefold() for layer in layers}) > 1:
        raise InputError(
            f"{label} has several layers that could be meant: "
            f"{format_list(layers, _MAX_LAYERS_LISTED)}. Choose one with {key}.layer, or a list of "
            "them."
        )
