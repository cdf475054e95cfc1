"""What `locate` finds, and how it is kept in a map's file."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from pydantic import BaseModel, ConfigDict

from cranpos import limits
from cranpos.errors import InputError
from cranpos.output import PathLike, length
from cranpos.physics.geometry.layout import Layout
from cranpos.scenario import quantities
from cranpos.scenario.coordinates import within_degree_range
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.positions import located
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import validate
from cranpos.tables import Tabular

FORMAT_VERSION = 1


def _strict(record: Any) -> dict[str, Any]:
    """A named tuple as a dict for JSON, which has no infinity."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v
        for k, v in record._asdict().items()
    }


class Ellipse(NamedTuple):
    """It holds the transmitter with a chance of 95%. Its axes are measured from its centre, on the ground."""

    major_m: float
    minor_m: float
    bearing_deg: float  # of the major axis, from 0 to 180, clockwise from north or from the y axis


class Place(NamedTuple):
    position_m: tuple[float, float]
    position_deg: tuple[float, float] | None  # longitude and latitude, for geographic sites
    ellipse: Ellipse

    def to_dict(self) -> dict[str, Any]:
        degrees = self.position_deg and list(self.position_deg)
        return {
            "position_m": list(self.position_m),
            "position_deg": degrees,
            "ellipse": _strict(self.ellipse),
        }


class Receiver(NamedTuple):
    """One site that has a file. Its figures are None where it was not heard to have the signal."""

    name: str
    used: bool
    snr_db: float | None = None  # where the signal is, after any compression
    residual_m: float | None = None  # its measured range, less that of the fix
    error_m: float | None = None  # the standard error of that range
    frequency_offset_hz: float | None = None  # above the median site's


@dataclass(frozen=True, eq=False, repr=False)
class Fix(Tabular):
    position_m: tuple[float, float]
    position_deg: tuple[float, float] | None
    ellipse: Ellipse
    alternatives: tuple[Place, ...]  # Other places that fit about as well.
    sites: tuple[Receiver, ...]
    warnings: tuple[str, ...]
    duration_s: float  # in which the sites heard the signal together
    # For maps. The layout has a row for each of `sites`, and its region is where the search looked.
    scenario: Scenario = field(kw_only=True)
    layout: Layout = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Fix: {self.headline()}>"

    @property
    def places(self) -> tuple[Place, ...]:
        """The fix, and then its alternatives."""
        return (Place(self.position_m, self.position_deg, self.ellipse), *self.alternatives)

    def described(self, place: Place) -> str:
        """Its ellipse, in words."""
        (major, minor, bearing), up = place.ellipse, "north" if self.position_deg else "the y axis"
        return f"semi-axes of {length(major, 2)} and {length(minor, 2)}, the longer at {round(bearing) % 180}° from {up}"

    def site_table(self) -> list[list[Any]]:
        """A heading, and then a row for each site, rounded for a reader."""
        rows: list[list[Any]] = [
            [
                "site",
                "used",
                "SNR (dB)",
                "residual (m)",
                "standard error (m)",
                "frequency offset (Hz)",
            ]
        ]
        for name, used, *figures in (row.values() for row in self.table_rows()):
            # Decimals, to two figures of that.
            metres = max(1 - math.floor(math.log10(self.ellipse.minor_m or 1)), 0)
            rounded = (
                own and round(own, n) + 0.0
                for own, n in zip(figures, (1, metres, metres, 2), strict=True)
            )
            rows.append([name, "yes" if used else "no", *rounded])
        return rows

    def headline(self) -> str:
        axes = f"{length(self.ellipse.major_m, 2)} by {length(self.ellipse.minor_m, 2)}"
        count = len(self.alternatives)
        rivals = (
            f", or at {'a rival place' if count == 1 else f'one of {count} rival places'}"
            * bool(count)
        )
        return f"The transmitter is at {located(self.scenario, self.position_m)}, within {axes} at 95%{rivals}"

    def table_rows(self) -> list[dict[str, Any]]:
        return [_strict(site) for site in self.sites]

    def to_dict(self) -> dict[str, Any]:
        return self.places[0].to_dict() | {
            "alternatives": [place.to_dict() for place in self.alternatives],
            "sites": self.table_rows(),
            "duration_s": self.duration_s,
            "warnings": list(self.warnings),
        }

    def saved(self) -> dict[str, Any]:
        """All that `load_fix` needs."""
        where = {"searched_m": list(self.layout.region.bounds), "scenario": self.scenario.to_dict()}
        return {"format_version": FORMAT_VERSION, **self.to_dict(), **where}


class _Saved(BaseModel):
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


def is_map_file(path: PathLike) -> bool:
    if Path(path).suffix.lower() == ".geojson":
        return True
    return (
        Path(path).is_file()
        and '"FeatureCollection"' in read_text(Path(path), most=limits.DESIGN_BYTES)[:200]
    )


def load_fix(path: PathLike) -> Fix:
    """Open the GeoJSON that `locate` wrote."""
    document = parse_json(read_text(Path(path), most=limits.DESIGN_BYTES), Path(path))
    if not isinstance(document, dict) or not isinstance(kept := document.get("fix"), dict):
        raise InputError(
            f"{path} is neither a design nor a fix. Make one with `cranpos solve` or `cranpos locate --out`."
        )
    if (version := kept.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}, and this cranpos reads {FORMAT_VERSION}. Upgrade cranpos."
        )
    fields = dict(saved := validate(_Saved, kept, str(path)))
    scenario = fields["scenario"] = ScenarioSource(saved.scenario, f"{path}, scenario").vary({})
    names, origin = quantities.site_names(scenario), scenario.sites.origin_deg
    rows = [names.index(site.name) for site in saved.sites if site.name in names]
    sites = quantities.site_positions(scenario)[rows] - (0, 0, scenario.region.height_m)
    fix = Fix(
        layout=Layout(
            sites,
            shapely.box(*fields.pop("searched_m")),
            0.0,
            np.empty((0, 3)),
            0.0,
            1.0,
            True,
            0.0,
            origin=origin,
        ),
        **fields,
    )
    used = sum(site.used and site.residual_m is not None for site in fix.sites)
    is_placed = all(
        0 <= own.ellipse.minor_m <= own.ellipse.major_m
        and np.abs(own.position_m).max() < 1e9
        and (not own.position_deg or within_degree_range(np.array(own.position_deg)))
        for own in fix.places
    )
    if len(rows) < len(fix.sites) or used < 3 or not is_placed:
        raise InputError(
            f"{path}: its sites or places do not fit its scenario. The file was changed after it was saved."
        )
    return fix
