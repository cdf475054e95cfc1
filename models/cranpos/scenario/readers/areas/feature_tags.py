"""Telling from a map feature's tags whether it is underground, open ground, or a raised structure.

The tags are those of OpenStreetMap, of Overture Maps, and of the German cadastre (ALKIS).
"""

import re
from typing import Any

# GDAL packs the rarer tags of OpenStreetMap into one text, as in "height"=>"7","layer"=>"1".
_PACKED_TAG = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')
# The values under these keys say what kind of structure a feature is.
_KIND_KEYS = ("building", "building:part", "man_made", "class", "type")
_BUILT_KEYS = ("building", "building:part", "barrier", "man_made", "indoor", "wall", "bridge")
_OPEN_GROUND_KEYS = ("highway", "railway", "waterway", "landuse", "leisure", "boundary", "route")
_TRUE_VALUES = ("yes", "true", "t", "1", "1.0")
_FALSE_VALUES = ("", "no", "false", "none")
_ALKIS_UNDERGROUND_CODE = "1200"
_CANOPY_THICKNESS_M = 0.5  # This allows for a roof with its beams.


def flatten_tags(properties: dict[str, Any]) -> dict[str, Any]:
    """Return the properties that have a value, and the tags nested in `tags` and `other_tags`."""
    tags = {}
    if isinstance(properties.get("tags"), dict):
        tags.update(properties["tags"])
    if isinstance(properties.get("other_tags"), str):
        for key, value in _PACKED_TAG.findall(properties["other_tags"]):
            tags[key] = value.replace('\\"', '"')
    items = (*tags.items(), *properties.items())
    return {str(key): value for key, value in items if value is not None}


class FeatureTags:
    """The tags of one feature, compared in lower case."""

    def __init__(self, properties: dict[str, Any]) -> None:
        self._tags = {
            key.casefold(): str(value).strip().casefold()
            for key, value in properties.items()
            if isinstance(value, str | int | float)
        }
        self._kinds = {self._tags.get(key) for key in _KIND_KEYS}

    def _has_any(self, *keys: str) -> bool:
        """Tell whether any of these tags is present, with a value that does not mean "no"."""
        return any(self._tags.get(key, "") not in _FALSE_VALUES for key in keys)

    def is_underground(self, has_height: bool) -> bool:
        """Tell whether the feature lies below the ground, where it blocks nothing."""
        tags = self._tags
        # A shapefile cuts the names of its fields to ten letters.
        underground_flag = tags.get("is_underground", tags.get("is_undergr"))
        if (
            tags.get("location") in ("underground", "underwater")
            or tags.get("lagezurerdoberflaeche") == _ALKIS_UNDERGROUND_CODE
            or underground_flag in _TRUE_VALUES
            or self._kinds & {"underground", "basement"}
        ):
            return True
        # The remaining tags also describe buildings that stand on a car park or beside a bridge,
        # so a height overrules them.
        if has_height:
            return False
        is_overture_basement = tags.get("level", "").startswith("-") and "has_parts" in tags
        is_underground_car_park = (
            tags.get("parking") == "underground" and tags.get("building", "parking") == "parking"
        )
        has_only_basements = tags.get("building:levels") == "0" and self._has_any(
            "building:levels:underground"
        )
        return (
            tags.get("layer", "").startswith("-")
            or tags.get("tunnel") in _TRUE_VALUES
            or is_overture_basement
            or is_underground_car_park
            or has_only_basements
        )

    def is_open_ground(self, has_height: bool) -> bool:
        """Tell whether the feature is a road, a park, a border or other open ground."""
        if has_height or self._has_any(*_BUILT_KEYS):
            return False
        if "building" in self._tags:
            return self._tags["building"] == "no"
        return self._has_any(*_OPEN_GROUND_KEYS)

    def raised_thickness_m(self, storey_m: float) -> float | None:
        """Return the thickness of a canopy or a bridge, or None for what stands on the ground."""
        if self._kinds & {"roof", "canopy", "carport"}:
            return _CANOPY_THICKNESS_M
        if self._kinds & {"bridge", "skybridge", "skyway"} or self._has_any("bridge"):
            return storey_m
        return None
