"""Reading the scenario in a design file as the version that wrote the file meant it.

Version 0.4 changed some presets and defaults. A scenario from an older file gets the earlier
values as explicit keys, so that it still describes the problem that its design was made for.
The scenario has not been validated at this point, so a malformed table is passed on unchanged, for
the validation to report.
"""

import re
from collections.abc import Mapping
from typing import Any

_PRESETS_BEFORE_0_4 = {
    "office": {"k_factor_db": 7.0, "delay_spread_ns": 20.0, "line_of_sight_m": 90.0},
    "factory": {"k_factor_db": 7.0, "delay_spread_ns": 60.0, "line_of_sight_m": 580.0},
    "street": {"k_factor_db": 2.0, "delay_spread_ns": 100.0, "line_of_sight_m": 400.0},
}
_RADIO_DEFAULTS_BEFORE_0_4 = {
    "every_other_block": True,
    "shared_packets": True,
    "cyclic_prefix": False,
    "rounding": False,
}


def saved_scenario(design: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scenario's document from the contents of a design file."""
    scenario = design["scenario"]
    if is_before_0_4(design):
        scenario = _with_old_preset(scenario)
        scenario = _with_old_radio_defaults(scenario, design.get("frequency_hz"))
    return scenario


def is_before_0_4(design: Mapping[str, Any]) -> bool:
    """Return whether a version before 0.4 wrote the contents of this design file."""
    version = re.match(r"(\d{1,9})\.(\d{1,9})", str(design.get("cranpos_version")))
    if version is None:
        return False
    major = int(version[1])
    minor = int(version[2])
    return (major, minor) < (0, 4)


def _with_old_preset(scenario: dict[str, Any]) -> dict[str, Any]:
    channel = scenario.get("channel")
    if not isinstance(channel, dict):
        return scenario

    old_values = dict(_PRESETS_BEFORE_0_4.get(str(channel.get("environment")), {}))
    if scenario.get("obstacles"):
        # The obstacles decided which links were blocked, and the preset did not.
        old_values.pop("line_of_sight_m", None)
    return {**scenario, "channel": {**old_values, **channel}}


def _with_old_radio_defaults(scenario: dict[str, Any], frequency_hz: object) -> dict[str, Any]:
    """State the O-RAN grid and the packet format that the design's sections were chosen for."""
    fronthaul = scenario.get("fronthaul")
    if not isinstance(fronthaul, dict) or fronthaul.get("quantizer") != "bfp":
        return scenario
    radio = fronthaul.get("bfp") or {}
    if not isinstance(radio, dict):
        return scenario

    old_values: dict[str, Any] = dict(_RADIO_DEFAULTS_BEFORE_0_4)
    if isinstance(frequency_hz, list):
        # The design has one bin for each of the radio's resource blocks.
        old_values["resource_blocks"] = len(frequency_hz)
    new_fronthaul = {**fronthaul, "bfp": {**old_values, **radio}}
    return {**scenario, "fronthaul": new_fronthaul}
