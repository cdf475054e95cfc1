"""The result of `locate`, and how it is read back from the GeoJSON map that holds it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from pydantic import BaseModel, ConfigDict

from cranpos import limits
from cranpos.errors import InputError
from cranpos.output import PathLike, format_length
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import format_position, within_degree_range
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import validate
from cranpos.tables import Tabular

FORMAT_VERSION = 1

_SITE_TABLE_HEADING = (
    "site",
    "used",
    "SNR (dB)",
    "residual (m)",
    "standard error (m)",
    "frequency offset (Hz)",
)
# A GeoJSON file that `locate` wrote names its type within this many characters of its start.
_GEOJSON_HEAD_CHARACTERS = 200
# No fix is this far from the origin, so a saved one that is has been changed.
_MAX_COORDINATE_M = 1e9


class Ellipse(NamedTuple):
    """The region that holds the transmitter with a chance of 95%, measured on the ground."""

    major_m: float  # the semi-major axis
    minor_m: float  # the semi-minor axis
    bearing_deg: float  # of the major axis, from 0 to 180, clockwise from north or from the y axis


class Place(NamedTuple):
    """A position that fits the sites' times, with its ellipse."""

    position_m: tuple[float, float]
    position_deg: tuple[float, float] | None  # longitude and latitude, for geographic sites
    ellipse: Ellipse

    def to_dict(self) -> dict[str, Any]:
        """Return the place as plain data for JSON."""
        return {
            "position_m": list(self.position_m),
            "position_deg": list(self.position_deg) if self.position_deg else None,
            "ellipse": _to_json_dict(self.ellipse),
        }


class Receiver(NamedTuple):
    """One site that has a file. Its figures are None if it has no measured range."""

    name: str
    used: bool  # whether its range went into the fix
    snr_db: float | None = None  # where the signal is, after any compression
    residual_m: float | None = None  # its measured range, less that of the fix
    # The standard error of that range. For a site that is not used, it counts only the noise.
    error_m: float | None = None
    frequency_offset_hz: float | None = None  # relative to the median site's


@dataclass(frozen=True, eq=False, repr=False)
class Fix(Tabular):
    """A transmitter's position, the uncertainty of that position, and what each site contributed.

    Attributes
    ----------
    position_m
        The transmitter's x and y, in the scenario's frame.
    position_deg
        Its longitude and latitude, or None if the sites are not geographic.
    ellipse
        Its 95% confidence ellipse.
    alternatives
        Other places that fit about as well.
    sites
        The figures of each site that has a file.
    warnings
        The text of each warning that `locate` gave.
    duration_s
        The time for which the sites heard the signal together.
    scenario, layout
        What a map needs. The layout has a row for each of `sites`. Its region is the stated one, or
        else the box in which the search started. In a fix from `load_fix`, it is always a box.
    """

    position_m: tuple[float, float]
    position_deg: tuple[float, float] | None
    ellipse: Ellipse
    alternatives: tuple[Place, ...]
    sites: tuple[Receiver, ...]
    warnings: tuple[str, ...]
    duration_s: float
    scenario: Scenario = field(kw_only=True)
    layout: Layout = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Fix: {self.headline()}>"

    @property
    def places(self) -> tuple[Place, ...]:
        """The fix itself, and then its alternatives."""
        best = Place(
            position_m=self.position_m, position_deg=self.position_deg, ellipse=self.ellipse
        )
        return (best, *self.alternatives)

    def headline(self) -> str:
        """Return the fix as one sentence, without its full stop."""
        position = format_position(self.scenario, self.position_m)
        axes = (
            f"{format_length(self.ellipse.major_m, 2)} by {format_length(self.ellipse.minor_m, 2)}"
        )
        sentence = f"The transmitter is at {position}, within {axes} at 95%"
        if len(self.alternatives) == 1:
            sentence += ", or at a rival place"
        elif self.alternatives:
            sentence += f", or at one of {len(self.alternatives)} rival places"
        return sentence

    def describe_ellipse(self, place: Place) -> str:
        """Return the ellipse of one of `places` in words."""
        ellipse = place.ellipse
        zero_bearing = "north" if self.position_deg else "the y axis"
        return (
            f"semi-axes of {format_length(ellipse.major_m, 2)} and "
            f"{format_length(ellipse.minor_m, 2)}, "
            f"the longer at {round(ellipse.bearing_deg) % 180}° from {zero_bearing}"
        )

    def site_table(self) -> list[list[Any]]:
        """Return a heading, and then a row for each site, rounded for a reader."""
        # Lengths get the decimals that give the ellipse's minor axis two significant figures.
        magnitude = math.floor(math.log10(self.ellipse.minor_m)) if self.ellipse.minor_m else 0
        length_decimals = max(1 - magnitude, 0)
        rows: list[list[Any]] = [list(_SITE_TABLE_HEADING)]
        for site in self.sites:
            row = [
                site.name,
                "yes" if site.used else "no",
                _round_figure(site.snr_db, 1),
                _round_figure(site.residual_m, length_decimals),
                _round_figure(site.error_m, length_decimals),
                _round_figure(site.frequency_offset_hz, 2),
            ]
            rows.append(row)
        return rows

    def table_rows(self) -> list[dict[str, Any]]:
        """Return each site's figures, unrounded, as plain data for JSON."""
        return [_to_json_dict(site) for site in self.sites]

    def to_dict(self) -> dict[str, Any]:
        """Return the fix as plain data for JSON."""
        return {
            **self.places[0].to_dict(),
            "alternatives": [place.to_dict() for place in self.alternatives],
            "sites": self.table_rows(),
            "duration_s": self.duration_s,
            "warnings": list(self.warnings),
        }

    def to_saved_dict(self) -> dict[str, Any]:
        """Return all that `load_fix` needs, as plain data for JSON."""
        return {
            "format_version": FORMAT_VERSION,
            **self.to_dict(),
            "searched_m": list(self.layout.region.bounds),
            "scenario": self.scenario.to_dict(),
        }


def _to_json_dict(record: Ellipse | Receiver) -> dict[str, Any]:
    """Return a record's fields by name. JSON has no infinity, so None stands for it."""
    fields = record._asdict()
    for name, value in fields.items():
        if isinstance(value, float) and not math.isfinite(value):
            fields[name] = None
    return fields


def _round_figure(value: float | None, decimals: int) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    return round(value, decimals) + 0.0  # The addition turns -0.0 into 0.0.


def search_layout(
    scenario: Scenario, region: shapely.Geometry, sync_error_m: float = 0.0
) -> Layout:
    """Return the scenario's sites and a search `region`, with no path loss and no obstacles.

    A fix rests on measured SNRs, so it needs only the geometry.
    """
    return Layout(
        # A layout measures the sites' heights from that of the transmitter.
        sites=quantities.site_positions(scenario) - (0, 0, scenario.region.height_m),
        region=region,
        keep_out_m=0.0,
        keep_out_discs=np.empty((0, 3)),
        path_loss_exponent=0.0,
        gain_at_1m=1.0,
        unknown_clock=True,
        sync_error_m=sync_error_m,
        origin=scenario.sites.origin_deg,
    )


class _SavedFix(BaseModel):
    """The schema of what `Fix.to_saved_dict` returns."""

    model_config = ConfigDict(allow_inf_nan=False)

    position_m: tuple[float, float]
    position_deg: tuple[float, float] | None
    ellipse: Ellipse
    alternatives: tuple[Place, ...]
    sites: tuple[Receiver, ...]
    warnings: tuple[str, ...]
    duration_s: float
    searched_m: tuple[float, float, float, float]
    scenario: dict[str, Any]


def is_geojson_file(path: PathLike) -> bool:
    """Return whether a file is GeoJSON, by its name or by its first characters."""
    if Path(path).suffix.lower() == ".geojson":
        return True
    if not Path(path).is_file():
        return False
    text = read_text(Path(path), max_bytes=limits.DESIGN_BYTES)
    return '"FeatureCollection"' in text[:_GEOJSON_HEAD_CHARACTERS]


def load_fix(path: PathLike) -> Fix:
    """Open the GeoJSON that `locate` wrote. Raise InputError if it holds no consistent fix."""
    saved = _read_saved_fix(path)
    scenario = ScenarioSource(saved.scenario, f"{path}, scenario").with_overrides({})
    names = quantities.site_names(scenario)
    rows = [names.index(site.name) for site in saved.sites if site.name in names]
    layout = search_layout(scenario, shapely.box(*saved.searched_m))
    fix = Fix(
        position_m=saved.position_m,
        position_deg=saved.position_deg,
        ellipse=saved.ellipse,
        alternatives=saved.alternatives,
        sites=saved.sites,
        warnings=saved.warnings,
        duration_s=saved.duration_s,
        scenario=scenario,
        layout=layout.select_sites(np.array(rows, dtype=int)),
    )

    all_sites_known = len(rows) == len(fix.sites)
    used_sites = [site for site in fix.sites if site.used and site.residual_m is not None]
    all_places_valid = all(_is_valid(place) for place in fix.places)
    if not all_sites_known or len(used_sites) < 3 or not all_places_valid:
        raise InputError(
            f"{path}: its sites or places do not fit its scenario. "
            "The file was changed after it was saved."
        )
    return fix


def _read_saved_fix(path: PathLike) -> _SavedFix:
    """Read and validate the member "fix" of a GeoJSON file."""
    document = parse_json(read_text(Path(path), max_bytes=limits.DESIGN_BYTES), Path(path))
    member = document.get("fix") if isinstance(document, dict) else None
    if not isinstance(member, dict):
        raise InputError(
            f"{path} is neither a design nor a fix. "
            "Make one with `cranpos solve` or `cranpos locate --out`."
        )
    version = member.get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}, and this cranpos reads {FORMAT_VERSION}. "
            "Upgrade cranpos."
        )
    return validate(_SavedFix, member, str(path))


def _is_valid(place: Place) -> bool:
    """Return whether `locate` could have given this place."""
    if not 0 <= place.ellipse.minor_m <= place.ellipse.major_m:
        return False
    if np.abs(place.position_m).max() >= _MAX_COORDINATE_M:
        return False
    return place.position_deg is None or bool(within_degree_range(np.array(place.position_deg)))
