"""What a feature's tags say that it is, in the words of OpenStreetMap, Overture and the German cadastre."""

import re
from typing import Any

_PACKED_TAG = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')
_KIND_KEYS = ("building", "building:part", "man_made", "class", "type")
_BUILT = ("building", "building:part", "barrier", "man_made", "indoor", "wall", "bridge")
_OPEN_GROUND = ("highway", "railway", "waterway", "landuse", "leisure", "boundary", "route")
_YES, _NO = ("yes", "true", "t", "1", "1.0"), ("", "no", "false", "none")
_CANOPY_DEPTH_M = 0.5  # A roof with its beams.


def unpacked(properties: dict[str, Any]) -> dict[str, Any]:
    """The properties, with the tags that exports of OpenStreetMap nest in `tags` or pack into `other_tags`."""
    nested, packed = properties.get("tags"), properties.get("other_tags")
    tags = dict(nested) if isinstance(nested, dict) else {}
    if isinstance(packed, str):
        tags |= {key: value.replace('\\"', '"') for key, value in _PACKED_TAG.findall(packed)}
    return {
        str(key): value for key, value in (*tags.items(), *properties.items()) if value is not None
    }


class Structure:
    def __init__(self, properties: dict[str, Any]) -> None:
        told = (
            (key, value)
            for key, value in properties.items()
            if isinstance(value, str | int | float)
        )
        self._tags = {key.casefold(): str(value).strip().casefold() for key, value in told}
        self._kinds = {self._tags.get(key) for key in _KIND_KEYS}

    def _has(self, *keys: str) -> bool:
        return any(self._tags.get(key, "") not in _NO for key in keys)

    def is_underground(self, has_height: bool) -> bool:
        tag = self._tags.get
        if (
            tag("location") in ("underground", "underwater")
            or tag("lagezurerdoberflaeche") == "1200"
        ):
            return True
        if tag("is_underground", tag("is_undergr")) in _YES or self._kinds & {
            "underground",
            "basement",
        }:
            return True
        # These also describe buildings that stand on a car park or beside a bridge, so a height overrules them.
        return not has_height and (
            tag("layer", "").startswith("-")
            or (tag("level", "").startswith("-") and "has_parts" in self._tags)
            or tag("tunnel") in _YES
            or (tag("parking") == "underground" and tag("building", "parking") == "parking")
            or (tag("building:levels") == "0" and self._has("building:levels:underground"))
        )

    def is_open_ground(self, has_height: bool) -> bool:
        """A road, a park or a border, which an export of a whole area holds beside its buildings."""
        is_other = self._tags.get("building") == "no" or (
            "building" not in self._tags and self._has(*_OPEN_GROUND)
        )
        return is_other and not has_height and not self._has(*_BUILT)

    def depth_m(self, storey_m: float) -> float | None:
        """From the top of a canopy or a bridge to its underside. None for what stands on the ground."""
        if self._kinds & {"roof", "canopy", "carport"}:
            return _CANOPY_DEPTH_M
        return (
            storey_m
            if self._kinds & {"bridge", "skybridge", "skyway"} or self._has("bridge")
            else None
        )
