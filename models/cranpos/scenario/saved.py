"""The scenario within a design file, as the version that wrote it meant it."""

import re
from collections.abc import Mapping
from typing import Any

_KEYS = ("k_factor_db", "delay_spread_ns", "line_of_sight_m")
_PRESETS_BEFORE_0_4 = {
    "office": (7.0, 20.0, 90.0),
    "factory": (7.0, 60.0, 580.0),
    "street": (2.0, 100.0, 400.0),
}
_RADIO_BEFORE_0_4 = {
    "every_other_block": True,
    "shared_packets": True,
    "cyclic_prefix": False,
    "rounding": False,
}


def is_before_0_4(design: Mapping[str, Any]) -> bool:
    """Whether a version before 0.4 wrote this design file."""
    version = re.match(r"(\d{1,9})\.(\d{1,9})", str(design.get("cranpos_version")))
    return version is not None and tuple(map(int, version.groups())) < (0, 4)


def _with_old_presets(scenario: dict[str, Any]) -> dict[str, Any]:
    """A preset that has changed since is overruled by the figures it had."""
    if not isinstance(channel := scenario.get("channel"), dict):
        return scenario
    figures = dict(
        zip(_KEYS, _PRESETS_BEFORE_0_4.get(str(channel.get("environment")), ()), strict=False)
    )
    if scenario.get("obstacles"):  # They, and not the preset, decided which links are NLOS.
        figures.pop("line_of_sight_m", None)
    return scenario | {"channel": figures | channel}


def _with_old_radio(scenario: dict[str, Any], frequency_hz: object) -> dict[str, Any]:
    """The grid and the packets that the sections were chosen for. The design's bins are the radio's blocks."""
    fronthaul = scenario.get("fronthaul")
    if not isinstance(fronthaul, dict) or fronthaul.get("quantizer") != "bfp":
        return scenario
    if not isinstance(radio := fronthaul.get("bfp") or {}, dict):
        return scenario
    blocks = {"resource_blocks": len(frequency_hz)} if isinstance(frequency_hz, list) else {}
    return scenario | {"fronthaul": fronthaul | {"bfp": _RADIO_BEFORE_0_4 | blocks | radio}}


def saved_scenario(design: Mapping[str, Any]) -> dict[str, Any]:
    """From the contents of a design file."""
    if not is_before_0_4(design):
        return design["scenario"]
    return _with_old_radio(_with_old_presets(design["scenario"]), design.get("frequency_hz"))
