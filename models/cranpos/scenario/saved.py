"""The scenario within a design file, as the version that wrote it meant it."""

import re
from collections.abc import Mapping
from typing import Any

_KEYS = ("k_factor_db", "delay_spread_ns", "line_of_sight_m")
_PRESETS_BEFORE_0_4 = {"office": (7.0, 20.0, 90.0), "factory": (7.0, 60.0, 580.0), "street": (2.0, 100.0, 400.0)}


def is_before_0_4(design: Mapping[str, Any]) -> bool:
    """Whether a version before 0.4 wrote this design file."""
    version = re.match(r"(\d{1,9})\.(\d{1,9})", str(design.get("cranpos_version")))
    return version is not None and tuple(map(int, version.groups())) < (0, 4)


def saved_scenario(design: Mapping[str, Any]) -> dict[str, Any]:
    """From the contents of a design file. A preset that has changed since is overruled by the figures it had."""
    scenario, channel = design["scenario"], design["scenario"].get("channel")
    if not is_before_0_4(design) or not isinstance(channel, dict):
        return scenario
    figures = dict(zip(_KEYS, _PRESETS_BEFORE_0_4.get(str(channel.get("environment")), ()), strict=False))
    if scenario.get("obstacles"):  # They, and not the preset, decided which links are NLOS.
        figures.pop("line_of_sight_m", None)
    return scenario | {"channel": figures | channel}
