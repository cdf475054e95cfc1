"""What `locate` finds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cranpos.geometry.layout import Layout
from cranpos.output import length
from cranpos.scenario.positions import located
from cranpos.scenario.schema import Scenario
from cranpos.tables import Tabular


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
        return {"position_m": list(self.position_m), "position_deg": degrees, "ellipse": self.ellipse._asdict()}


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

    def headline(self) -> str:
        axes = f"{length(self.ellipse.major_m, 2)} by {length(self.ellipse.minor_m, 2)}"
        return f"The transmitter is at {located(self.scenario, self.position_m)}, within {axes} at 95%"

    def table_rows(self) -> list[dict[str, Any]]:
        return [site._asdict() for site in self.sites]

    def to_dict(self) -> dict[str, Any]:
        return Place(self.position_m, self.position_deg, self.ellipse).to_dict() | {
            "alternatives": [place.to_dict() for place in self.alternatives],
            "sites": self.table_rows(),
            "duration_s": self.duration_s,
            "warnings": list(self.warnings),
        }
