"""Open the first argument of `survey` and `locate`, which tells where the sites are.

The argument can be a design, a scenario or a plain site list. Each is opened as a scenario.
"""

import os
from pathlib import Path
from typing import NamedTuple

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.load import is_design_file, load_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.recordings.recording_set import WidthAndCentre
from cranpos.scenario import bundled
from cranpos.scenario.load import ScenarioLike, as_scenario, load_scenario
from cranpos.scenario.quantities import site_names
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.schema import Scenario

SiteSetupLike = Design | ScenarioLike


class SiteSetup(NamedTuple):
    """What is known of the network before any recording is read."""

    scenario: Scenario
    design: Design | None  # Encoded files can be read only with a design.
    band: WidthAndCentre | None  # A site list has none, and leaves the band to the recordings.


def open_site_setup(source: SiteSetupLike, region: PathLike | None) -> SiteSetup:
    """Open a design, a scenario or a site list. The file `region` overrules a scenario's region."""
    overrides = {}
    if region:
        # The scenario's circles cover its own region, so they are dropped with that region.
        overrides = {"region.file": str(Path(region).absolute()), "cover": None}

    if isinstance(source, str | os.PathLike) and _is_site_list(source):
        setup = SiteSetup(
            scenario=_scenario_of_site_list(source, overrides), design=None, band=None
        )
    else:
        setup = _open_design_or_scenario(source, overrides)
    _require_distinct_names(setup.scenario)
    return setup


def _is_site_list(path: PathLike) -> bool:
    is_bundled_name = str(path) in bundled.bundled_names("scenario") and not Path(path).is_file()
    if is_bundled_name:
        return False
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        # A scenario and a design both have this key, and a GeoJSON site list does not.
        return '"signal"' not in read_text(Path(path), max_bytes=limits.DESIGN_BYTES)
    return suffix not in (".toml", ".yaml", ".yml")


def _scenario_of_site_list(path: PathLike, overrides: dict[str, str | None]) -> Scenario:
    # A scenario must have a signal and a channel. These values are placeholders, and go unused.
    document = {
        "sites": {"file": str(path)},
        "signal": {"bandwidth_hz": 1e6, "psd_dbm_hz": 0.0, "known": False},
        "channel": {"path_loss_exponent": 0},
    }
    return load_scenario(document, overrides)


def _open_design_or_scenario(source: SiteSetupLike, overrides: dict[str, str | None]) -> SiteSetup:
    if isinstance(source, str | os.PathLike) and is_design_file(source):
        source = load_design(source)
    if isinstance(source, Design):
        design = source
        scenario = source.scenario
    else:
        design = None
        scenario = as_scenario(source)
    if overrides:
        scenario = load_scenario(scenario, overrides)
    signal = scenario.signal
    band = WidthAndCentre(width_hz=signal.bandwidth_hz, centre_hz=signal.center_frequency_hz)
    return SiteSetup(scenario=scenario, design=design, band=band)


def _require_distinct_names(scenario: Scenario) -> None:
    names = site_names(scenario)
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"two sites are named {name!r}. "
                "Files are matched to sites by name, so give each its own."
            )
