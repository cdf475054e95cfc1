"""A fix's map, for a GIS."""

from typing import Any

import shapely

from cranpos.output import PathLike
from cranpos.presentation.exports.geojson import write_features
from cranpos.presentation.fix_shapes import hyperbolas, outline
from cranpos.recordings.fix import Fix


def write_fix(fix: Fix, path: PathLike) -> None:
    features: list[tuple[Any, dict[str, Any]]] = []
    for rank, place in enumerate(fix.places):
        own = {"rank": rank + 1, **place.to_dict()["ellipse"]}
        features.append(
            (shapely.Point(place.position_m), {"kind": "rival" if rank else "fix", **own})
        )
        features.append(
            (outline(fix, place), {"kind": "rival ellipse" if rank else "ellipse", **own})
        )
    for row, place_m in zip(fix.table_rows(), fix.layout.sites[:, :2], strict=True):
        features.append((shapely.Point(place_m), {"kind": "site", **row}))
    for curve in hyperbolas(fix):
        first, second = (fix.sites[site].name for site in curve.sites)
        own = {
            "site": first,
            "other_site": second,
            "range_difference_m": curve.difference_m,
            "used": curve.used,
        }
        features.append((curve.line, {"kind": "hyperbola", **own}))
    write_features(path, features, fix.scenario.sites.origin_deg, fix=fix.saved())
