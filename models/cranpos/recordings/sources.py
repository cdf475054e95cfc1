"""What tells `survey` and `locate` where the sites are: a design, a scenario, or a site list."""

from os import PathLike as OsPath
from pathlib import Path
from typing import Any, NamedTuple

from cranpos import limits
from cranpos.design.design import Design
from cranpos.design.load import is_design_file, load_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.recordings.recording_set import Band
from cranpos.scenario import bundled
from cranpos.scenario.load import ScenarioLike, as_scenario, load_scenario
from cranpos.scenario.quantities import site_names
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.schema import Scenario

SourceLike = Design | ScenarioLike


class Source(NamedTuple):
    scenario: Scenario
    design: Design | None
    band: Band | None  # None for a site list, which leaves it to the recordings.


def _is_site_list(source: Any) -> bool:
    if not isinstance(source, str | OsPath) or (
        str(source) in bundled.names("scenario") and not Path(source).is_file()
    ):
        return False
    if (suffix := Path(source).suffix.lower()) == ".json":  # It may be GeoJSON.
        return '"signal"' not in read_text(Path(source), most=limits.DESIGN_BYTES)
    return suffix not in (".toml", ".yaml", ".yml")


def open_source(source: SourceLike, region: PathLike | None) -> Source:
    """`region` is a file that overrules a scenario's own."""
    changes = {"region.file": str(Path(region).absolute()), "cover": None} if region else {}
    if _is_site_list(source):
        # It only makes a whole scenario.
        signal = {"bandwidth_hz": 1e6, "psd_dbm_hz": 0.0, "known": False}
        document = {
            "sites": {"file": str(source)},
            "signal": signal,
            "channel": {"path_loss_exponent": 0},
        }
        found = Source(load_scenario(document, changes), None, None)
    else:
        is_saved = isinstance(source, str | OsPath) and is_design_file(source)
        design = load_design(source) if is_saved else source if isinstance(source, Design) else None  # type: ignore[arg-type]
        scenario = design.scenario if design else as_scenario(source)  # type: ignore[arg-type]
        scenario = load_scenario(scenario, changes) if changes else scenario
        found = Source(
            scenario, design, (scenario.signal.bandwidth_hz, scenario.signal.center_frequency_hz)
        )
    names = site_names(found.scenario)
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(
            f"two sites are named {name!r}. Files are matched to sites by name, so give each its own."
        )
    return found
