"""The map of a fix as GeoJSON, for a GIS. The file holds the whole fix, so it can be reopened.

A *place* is a position that fits the recordings. The first is the fix, and any others are *rivals*.
"""

import shapely

from cranpos.output import PathLike
from cranpos.presentation.exports.geojson import Feature, write_features
from cranpos.presentation.fix_shapes import ellipse_outline, measured_hyperbolas
from cranpos.recordings.fix import Fix


def write_fix(fix: Fix, path: PathLike) -> None:
    """Write the places with their ellipses, the sites and the hyperbolas, each with its `kind`."""
    features = [*_place_features(fix), *_site_features(fix), *_hyperbola_features(fix)]
    write_features(path, features, fix.scenario.sites.origin_deg, {"fix": fix.to_saved_dict()})


def _place_features(fix: Fix) -> list[Feature]:
    features = []
    for rank, place in enumerate(fix.places, start=1):
        point_kind = "fix" if rank == 1 else "rival"
        ellipse_kind = "ellipse" if rank == 1 else "rival ellipse"
        figures = {"rank": rank, **place.to_dict()["ellipse"]}
        point = shapely.Point(place.position_m)
        ellipse = ellipse_outline(fix, place)
        features.append(Feature(shape=point, properties={"kind": point_kind, **figures}))
        features.append(Feature(shape=ellipse, properties={"kind": ellipse_kind, **figures}))
    return features


def _site_features(fix: Fix) -> list[Feature]:
    return [
        Feature(shape=shapely.Point(position_m), properties={"kind": "site", **figures})
        for figures, position_m in zip(fix.table_rows(), fix.layout.sites[:, :2], strict=True)
    ]


def _hyperbola_features(fix: Fix) -> list[Feature]:
    features = []
    for hyperbola in measured_hyperbolas(fix):
        first, second = hyperbola.sites
        properties = {
            "kind": "hyperbola",
            "site": fix.sites[first].name,
            "other_site": fix.sites[second].name,
            "range_difference_m": hyperbola.difference_m,
            "used": hyperbola.used,
        }
        features.append(Feature(shape=hyperbola.line, properties=properties))
    return features
