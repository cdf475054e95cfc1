"""Areas and lines from a map or a table of corners, and their move into the sites' frame."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit, warn
from cranpos.scenario import coordinates as frames
from cranpos.scenario.readers.file_types import read_file
from cranpos.scenario.readers.maps.dxf import walls_only
from cranpos.scenario.readers.maps.geojson import MISSING, Map, Shape
from cranpos.scenario.readers.places import declared_system, read_places
from cranpos.scenario.schema import FromMap
from cranpos.scenario.units import is_degrees, length_unit

# A shape is astray if it is this far from the others, in degrees or in metres, and that many times their own spread.
_ASTRAY_DEG, _ASTRAY_M, _ASTRAY_SPREADS = 2.0, 2e5, 100


class Frame(NamedTuple):
    """The local frame in which the sites' positions are metres."""

    origin: frames.Origin | None = None
    system: Any = None  # That of their file, where they were converted from one.
    local: bool = True  # Whether they were given in metres.
    units: str | None = None  # As `sites.units` states them.
    range_m: float = frames.FLAT_RANGE_M


class Drawing(NamedTuple):
    """Shapes in the coordinates of their file."""

    path: Path
    key: str
    shapes: list[Shape]
    geometries: np.ndarray
    system: Any
    units: str | None
    form: str
    unusable: tuple[str, ...] = ()  # Each obstacle that is not among the shapes, and why.
    left_out: Mapping[str, int] = {}

    @property
    def centre(self) -> np.ndarray:
        return shapely.get_coordinates(self.geometries).mean(axis=0)

    def own_frame(self) -> Frame | None:
        """A frame centred on the drawing, or None unless it is geographic."""
        points = shapely.get_coordinates(self.geometries)
        if frames.is_on_earth(self.system):
            return Frame(
                frames.centre_of(frames.from_system(points, self.system, str(self.path))),
                self.system,
                False,
            )
        in_degrees = not self.units and frames.looks_like_degrees(points)
        return Frame(frames.centre_of(points), None, False) if in_degrees else None

    def in_frame(self, points: np.ndarray, frame: Frame) -> np.ndarray:
        """`(points, 2)` of this drawing, in the sites' metres."""
        system, label, key = self.system, str(self.path), self.key
        units = self.units or (frame.units if frame.local else None)
        scale = length_unit(units or "")
        if system is None and not scale and not frames.within_degree_range(points):
            system = (
                frame.system
                if frame.system is not None and not frame.system.is_geographic
                else None
            )
        if frames.is_on_earth(system):
            if not frame.origin and system.is_projected:  # The sites are on the same grid.
                return points * (scale if self.units and scale else frames.unit_of(system))
            own = (
                scale / frames.unit_of(system)
                if self.units and scale and system.is_projected
                else 1.0
            )
            points = frames.from_system(points * own, system, label)
        elif system is not None or (scale and (self.units or not frame.origin)):
            if not frame.local:
                raise InputError(
                    f"{label} is a drawing in {units or 'local units'}, but the sites are geographic. Name its "
                    f"system in {key}.crs."
                )
            return points * (scale or frames.unit_of(system))
        elif self.form == "dxf" and not is_degrees(units or ""):
            raise InputError(
                f'{label} does not say the unit of its drawing. Set {key}.units, such as "mm".'
            )
        elif frame.local and not (
            is_degrees(self.units or "") or frames.looks_like_degrees(points)
        ):
            return points * (scale or 1.0)
        if frame.origin is None:
            raise InputError(
                f"{label} is in degrees, but the sites are in metres. If those are on a map's grid, name it, as in "
                f'sites.crs = "{frames.utm_code(*points[0])}" for UTM there. Or set sites.origin_deg to the '
                f'[longitude, latitude] of their (0, 0). If the {key} is in metres, set {key}.units = "m".'
            )
        advice = (
            f'If it is on a map\'s grid, name that, as in {key}.crs = "{frames.utm_code(*frame.origin)}" for UTM at '
            "the sites. Otherwise it must be [longitude, latitude], and near them."
        )
        return frames.to_metres(points, frame.origin, label, advice, frame.range_m)


def _geometry(shape: Shape) -> shapely.Geometry | None:
    try:
        lines = shape.coordinates if shape.kind == "polygon" else [shape.coordinates]
        rings = [np.array([corner[:2] for corner in ring], dtype=float) for ring in lines]
        # With fewer corners it has no area.
        rings[1:] = [hole for hole in rings[1:] if len(hole) > 2]
        if all((np.abs(ring) < 1e12).all() and ring.shape[1] == 2 for ring in rings):
            return (
                shapely.Polygon(rings[0], rings[1:])
                if shape.kind == "polygon"
                else shapely.LineString(rings[0])
            )
    except (
        ValueError,
        TypeError,
        IndexError,
        KeyError,
        OverflowError,
        shapely.errors.ShapelyError,
    ):
        pass
    return None


def _astray(geometries: np.ndarray, unit_m: float) -> np.ndarray:
    """Which few shapes have a corner far from all the rest, as when a lost coordinate was written as 0."""
    boxes = shapely.bounds(geometries).reshape(-1, 2, 2)
    if np.isfinite(boxes[:, 0, 0]).sum() < 3:
        return np.zeros(len(boxes), dtype=bool)
    middle = np.nanmedian(boxes.mean(axis=1), axis=0)
    reach = np.abs(boxes - middle).max(axis=(1, 2))
    spread = np.nanmedian(reach)
    in_degrees = spread < 0.5 and frames.within_degree_range(middle)
    far = reach > max(_ASTRAY_SPREADS * spread, _ASTRAY_DEG if in_degrees else _ASTRAY_M / unit_m)
    return far & (far.sum() <= max(1, len(far) // 20))


def _usable(drawing: Drawing, may_lose: bool) -> Drawing:
    """The drawing without the shapes that have no geometry or lie astray. Unless it `may_lose` them, it is refused."""
    faults = {}
    for n in np.flatnonzero(shapely.is_missing(drawing.geometries)):
        kind = drawing.shapes[n].kind
        needs = f"a {kind} needs {'rings of three' if kind == 'polygon' else 'two'} or more [x, y] corners"
        faults[n] = (
            f"{drawing.shapes[n].place}: {'it has no geometry that can be read' if kind == MISSING else needs}"
        )
    if faults and (not may_lose or len(faults) == len(drawing.shapes)):
        raise InputError(f"{drawing.path}, {next(iter(faults.values()))}")
    if may_lose:
        astray = np.flatnonzero(
            _astray(drawing.geometries, length_unit(drawing.units or "") or 1.0)
        )
        faults |= {
            n: f"{drawing.shapes[n].place}: it has a corner far from all the others" for n in astray
        }
    kept = [n for n in range(len(drawing.shapes)) if n not in faults]
    shapes = [drawing.shapes[n] for n in kept]
    return drawing._replace(
        shapes=shapes, geometries=drawing.geometries[kept], unusable=tuple(faults.values())
    )


def read_drawing(path: Path, options: FromMap, key: str, as_obstacles: bool = False) -> Drawing:
    """The polygons of a map and, for obstacles, its lines; or the one polygon whose corners a table lists in order."""
    found, label = (
        read_file(path, options, limits.REGION_VERTICES, "obstacle" * as_obstacles),
        str(path),
    )
    if isinstance(found, Map):
        if as_obstacles and found.form == "dxf":
            found = walls_only(found, options.layers, label)
        # In a drawing, an outline is a closed line, or several that meet.
        kinds = ("polygon", "linestring") if as_obstacles or found.form == "dxf" else ("polygon",)
        shapes = found.chosen(kinds + (MISSING,) * as_obstacles, options.layer, label, key)
        if not shapes:
            raise InputError(
                f"{path} holds no Polygon or MultiPolygon{', and no line' * as_obstacles}. {key}.file needs one."
            )
        layers = {shape.layer for shape in shapes}
        lines = [
            shape.place
            for shape in found.shapes
            if shape.kind == "linestring" and shape.layer in layers
        ]
        if lines and "linestring" not in kinds:
            warn(f"{path}, {lines[0]}: a line has no area, so it is no part of the {key}")
        system, units = (
            declared_system(found, shapes[0].layer, options, label, key),
            options.units or found.units,
        )
        if units and not (length_unit(units) or is_degrees(units)):
            raise InputError(f"{path}: its units, {units[:40]!r}, are not known. Set {key}.units.")
        form = found.form
    else:
        places = read_places(found, path, options, key, limits.REGION_VERTICES)
        shapes, form = (
            [Shape("its corners, in the order of its rows", "polygon", [places.points], {})],
            "table",
        )
        system = frames.system_named("OGC:CRS84", label) if places.in_degrees else None
        units = "m" if places.has_unit and not places.in_degrees else None
    geometries = np.array([_geometry(shape) for shape in shapes], dtype=object)
    left_out = found.left_out if isinstance(found, Map) else {}
    drawing = _usable(
        Drawing(path, key, shapes, geometries, system, units, form, left_out=left_out), as_obstacles
    )
    # A ring repeats its first corner.
    corners = shapely.get_num_coordinates(drawing.geometries).sum() - len(
        shapely.get_rings(drawing.geometries)
    )
    most = limits.OBSTACLE_CORNERS if as_obstacles else limits.REGION_VERTICES
    require_within_limit(corners, most, f"{path} has {corners:,} corners", "Crop or simplify it.")
    return drawing


def moved(drawing: Drawing, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The drawing's geometries in the sites' metres, and which of them are polygons that are not valid."""
    found = shapely.transform(drawing.geometries, lambda points: drawing.in_frame(points, frame))
    # Projection can nudge rings that only touched into crossing, and mend one that spans the antimeridian.
    invalid = ~shapely.is_valid(drawing.geometries) & ~shapely.is_valid(found)
    return found, invalid & (shapely.get_type_id(found) == shapely.GeometryType.POLYGON)


def rings_of(polygon: shapely.Polygon) -> list[Any]:
    return [shapely.get_coordinates(ring)[:-1].tolist() for ring in shapely.get_rings(polygon)]


def region_parts(drawing: Drawing, frame: Frame) -> list[Any]:
    """Every area of the drawing, in metres: each an outer ring, then its holes."""
    geometries, invalid = moved(drawing, frame)
    for n in np.flatnonzero(invalid):
        place, reason = (
            f"{drawing.path}, {drawing.shapes[n].place}",
            shapely.is_valid_reason(drawing.geometries[n]),
        )
        raise InputError(f"{place}: not a valid polygon ({reason}). A ring must not cross itself.")
    parts = shapely.get_parts(
        shapely.make_valid(geometries, method="structure", keep_collapsed=False)
    )
    areas = parts[
        (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    ]
    if len(lines := parts[shapely.get_type_id(parts) == shapely.GeometryType.LINESTRING]):
        enclosed = shapely.get_parts(shapely.polygonize([shapely.union_all(lines, grid_size=1e-6)]))
        areas = np.append(
            areas, shapely.get_parts(shapely.union_all(enclosed)) if len(enclosed) else []
        )
    if not len(areas):
        raise InputError(f"{drawing.path} encloses no area. Close its outline.")
    return [rings_of(area) for area in areas]
