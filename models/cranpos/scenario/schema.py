"""The tables and keys of a scenario, as Pydantic models.

`Scenario`, at the end, is the whole document. docs/reference/keys.md describes each key. The
validators here check one table at a time, and `checks.py` checks the tables against each other.
Lists are stored as tuples, so that a scenario is immutable and can be the key of a cache.
"""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    StrictBool,
    Tag,
    model_validator,
)

from cranpos import limits
from cranpos.scenario.stacks import STACKS, Stack
from cranpos.scenario.units import is_degrees, is_storeys, length_unit

# The longest delay spread is a millisecond, which is a detour of 300 km.
LONGEST_SPREAD_NS = 1e6


# The types of values


class ByName(dict[str, float]):
    """A table of values by name, which can be hashed like the rest of a scenario."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _form_of_per_site(value: object) -> str:
    """Return the tag of the branch of `PerSite`, below, that a value is validated against."""
    if isinstance(value, list | tuple):
        return "each"
    if isinstance(value, dict):
        return "named"
    return "one"


def _form_of_layers(value: object) -> str:
    """Return the tag of the branch of `Layers`, below, that a value is validated against."""
    return "each" if isinstance(value, list | tuple) else "one"


def _read_infinity(value: object) -> object:
    return math.inf if value == "inf" else value


def _write_infinity(value: float) -> Any:
    return "inf" if value == math.inf else value


def _integer_as_list(value: object) -> object:
    return [value] if isinstance(value, int) else value


# Strict types refuse what Pydantic would otherwise convert, such as "3" or true for a number.
Text = Annotated[str, Field(strict=True)]
Integer = Annotated[int, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]

# These ranges are wide enough for any radio, and keep products of values from overflowing.
Positive = Annotated[Number, Field(gt=0, le=1e15)]
NonNegative = Annotated[Number, Field(ge=0, le=1e15)]
Decibels = Annotated[Number, Field(ge=-400, le=200)]
Coordinate = Annotated[Number, Field(ge=-1e8, le=1e8)]
DelaySpread = Annotated[Number, Field(ge=1e-3, le=LONGEST_SPREAD_NS)]
FrequencyOffset = Annotated[Number, Field(ge=-1e12, le=1e12)]

# JSON has no infinity, so files spell it as "inf".
PositiveOrInfinite = Annotated[
    float,
    Field(strict=True, gt=0),
    BeforeValidator(_read_infinity),
    PlainSerializer(_write_infinity, when_used="json"),
]

Longitude = Annotated[Number, Field(ge=-180, le=180)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Point = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=2)]
PointWithOptionalHeight = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=3)]
Line = Annotated[tuple[Point, ...], Field(min_length=2)]
Ring = Annotated[tuple[Point, ...], Field(min_length=3)]
# A polygon is its outer ring, followed by the rings of its holes.
Polygon = Annotated[tuple[Ring, ...], Field(min_length=1)]

# Sites and the columns of a file are referred to by a name or by a number.
NameOrNumber = Text | Integer
SiteNames = Annotated[tuple[NameOrNumber, ...], Field(min_length=1)]
Counts = Annotated[dict[Text, Integer], AfterValidator(ByName)]

# The next two types have several forms. The discriminator picks the form that the user meant, so
# that a bad value gets one error, and not one for each form.
PerSite = Annotated[
    Annotated[NonNegative, Tag("one")]
    | Annotated[tuple[NonNegative, ...], Tag("each")]
    | Annotated[dict[Text, NonNegative], AfterValidator(ByName), Tag("named")],
    Discriminator(_form_of_per_site),
]
Layers = Annotated[
    Annotated[Text, Tag("one")] | Annotated[tuple[Text, ...], Field(min_length=1), Tag("each")],
    Discriminator(_form_of_layers),
]

MantissaWidth = Annotated[Integer, Field(ge=1, le=16)]
MantissaWidths = Annotated[
    tuple[MantissaWidth, ...], Field(min_length=1), BeforeValidator(_integer_as_list)
]
EnvironmentName = Literal["office", "mixed-office", "factory", "street", "urban", "rural"]


# The base classes of tables


class Table(BaseModel):
    """An immutable table that rejects unknown keys.

    A subclass can declare two kinds of rule. `exclusive_pairs` lists pairs of keys that say the
    same thing in different ways, so that only one may be given, and an override of one removes the
    other. `needs_one_of` lists keys of which at least one must be given.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    exclusive_pairs: ClassVar[tuple[tuple[str, str], ...]] = ()
    needs_one_of: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        for first, second in self.exclusive_pairs:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise ValueError(f"give {first} or {second}, not both")

        keys = self.needs_one_of
        if keys and all(getattr(self, key) is None for key in keys):
            raise ValueError(f"give {', '.join(keys[:-1])} or {keys[-1]}")
        return self


class FromFile(Table):
    """A table whose contents can come from a file."""

    file: Text | None = None
    encoding: Text | None = None


class FromTable(FromFile):
    """A table whose contents can come from a CSV file or a spreadsheet."""

    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None


class SiteColumns(Table):
    """The columns of a file of positions, for headings that are not recognized."""

    x: NameOrNumber | None = None
    y: NameOrNumber | None = None
    longitude: NameOrNumber | None = None
    latitude: NameOrNumber | None = None
    height: NameOrNumber | None = None
    name: NameOrNumber | None = None
    capacity_bps_hz: NameOrNumber | None = None
    capacity_mbps: NameOrNumber | None = None
    ignore: tuple[Text, ...] | None = None

    exclusive_pairs = (("x", "longitude"), ("y", "latitude"), ("capacity_bps_hz", "capacity_mbps"))


class FromMap(FromTable):
    """A table whose positions can come from a map, or from a list of coordinates in a file."""

    columns: SiteColumns | None = None
    units: Text | None = None
    crs: NameOrNumber | None = None
    layer: Layers | None = None

    @property
    def layers(self) -> tuple[str, ...]:
        """The names that `layer` gives, whether that is none, one or a list."""
        if self.layer is None:
            return ()
        if isinstance(self.layer, str):
            return (self.layer,)
        return self.layer

    @model_validator(mode="after")
    def _check_reading_keys(self) -> Self:
        if self.units is not None and not (is_degrees(self.units) or length_unit(self.units)):
            raise ValueError(
                f"units is {self.units!r}. Use degrees, m, km, cm, mm, ft, ftUS, in, yd or mi"
            )
        if self.file is None and (self.crs is not None or self.layer is not None):
            raise ValueError(
                "crs and layer describe a file, and none is given. Positions typed in are in metres"
            )
        return self


# Geometry


class Sites(FromMap):
    """The table `sites`: where the receivers are."""

    positions_m: tuple[PointWithOptionalHeight, ...] | None = None
    names: tuple[Text, ...] | None = None
    height_m: Coordinate = 0.0
    merge_colocated: StrictBool | None = None
    origin_deg: tuple[Longitude, Latitude] | None = None

    exclusive_pairs = (("positions_m", "file"),)
    needs_one_of = ("positions_m", "file")


class Region(FromMap):
    """The table `region`: where the target can be."""

    polygon_m: Ring | None = None
    parts_m: Annotated[tuple[Polygon, ...], Field(min_length=1)] | None = None
    height_m: Coordinate = 0.0
    keep_out_m: Annotated[Coordinate, Field(ge=1e-3)] = 1.0

    exclusive_pairs = (("polygon_m", "file"), ("parts_m", "file"), ("polygon_m", "parts_m"))


class Obstacle(Table):
    """One entry of `obstacles.shapes`: a footprint or a wall."""

    rings_m: Polygon | None = None
    line_m: Line | None = None
    height_m: Coordinate | None = None
    min_height_m: Coordinate | None = None

    exclusive_pairs = (("rings_m", "line_m"),)
    needs_one_of = ("rings_m", "line_m")

    @model_validator(mode="after")
    def _check_base_is_below_top(self) -> Self:
        if self.min_height_m is None or self.height_m is None:
            return self
        if self.min_height_m >= self.height_m:
            raise ValueError("min_height_m is its underside, so it must be below height_m")
        return self


class HeightColumn(Table):
    """A column of an obstacle file, and the number of obstacles whose height it gave."""

    column: Text
    unit: Text
    count: Integer


class ObstacleSource(Table):
    """A record of how an obstacle file was read. Loading writes it, for `cranpos check` to show."""

    layers: Counts
    heights: tuple[HeightColumn, ...]
    unused_columns: tuple[Text, ...]
    left_out: Counts


class Obstacles(FromMap):
    """The table `obstacles`: the buildings and walls that block links."""

    shapes: tuple[Obstacle, ...] | None = None
    height_m: Coordinate | None = None
    height_from: Text | None = None
    height_units: Text | None = None
    storey_m: Annotated[Number, Field(gt=0, le=100)] | None = None
    solid: StrictBool = True
    source: ObstacleSource | None = None

    exclusive_pairs = (("shapes", "file"),)
    needs_one_of = ("file", "shapes")
    # The keys that say how to read a file's heights.
    height_keys: ClassVar[tuple[str, ...]] = ("height_from", "height_units", "storey_m")

    @model_validator(mode="after")
    def _check_height_keys(self) -> Self:
        units = self.height_units
        if units is not None and not (length_unit(units) or is_storeys(units)):
            raise ValueError(
                f"height_units is {units!r}. Use m, cm, mm, ft, ftUS, in, yd or storeys"
            )
        given_keys = [key for key in self.height_keys if getattr(self, key) is not None]
        if self.file is None and given_keys:
            raise ValueError(
                f"{given_keys[0]} describes a file, and none is given. "
                "Heights typed in are in metres"
            )
        return self


class Cover(Table):
    """The table `cover`: the circles that cover the region, over which the error is bounded."""

    radius_m: Positive | None = None
    centers_m: (
        Annotated[tuple[Point, ...], Field(min_length=1, max_length=limits.CIRCLES)] | None
    ) = None


# The signal, the noise and the channel


class Spectrum(Table):
    """A power spectral density that is constant between neighbouring edges.

    The edges are offsets from the centre frequency. A level of None means no power.
    """

    edges_hz: tuple[Number, ...]
    psd_dbm_hz: Annotated[tuple[Decibels | None, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_edges(self) -> Self:
        has_one_more_edge = len(self.edges_hz) == len(self.psd_dbm_hz) + 1
        is_strictly_ascending = list(self.edges_hz) == sorted(set(self.edges_hz))
        if not (has_one_more_edge and is_strictly_ascending):
            raise ValueError("edges_hz must ascend, and hold one more number than psd_dbm_hz")
        return self


class SpectrumColumns(Table):
    """The columns of a spectrum file, for headings that are not recognized."""

    frequency: NameOrNumber | None = None
    level: NameOrNumber | None = None


class FromSpectrum(FromTable):
    """A table that can hold a spectrum, or name a file of one."""

    spectrum: Spectrum | None = None
    columns: SpectrumColumns | None = None
    unit: Text | None = None
    frequency_unit: Text | None = None
    node: NameOrNumber | None = None
    rbw_hz: Positive | None = None
    calibration_db: Decibels | None = None

    exclusive_pairs: ClassVar[tuple[tuple[str, str], ...]] = (("file", "spectrum"),)


class Signal(FromSpectrum):
    """The table `signal`: what the target transmits."""

    bandwidth_hz: Annotated[Positive, Field(ge=1e-3)]
    psd_dbm_hz: Decibels | None = None
    power_dbm: Decibels | None = None
    duration_s: Annotated[Positive, Field(ge=1e-15)] = 1.0
    center_frequency_hz: NonNegative | None = None
    known: StrictBool = True

    exclusive_pairs = (
        ("file", "spectrum"),
        ("psd_dbm_hz", "power_dbm"),
        ("psd_dbm_hz", "file"),
        ("psd_dbm_hz", "spectrum"),
    )
    needs_one_of = ("psd_dbm_hz", "power_dbm", "file", "spectrum")


class Interferer(Table):
    """One entry of `noise.interferers`: a band of flat interference at some or all sites."""

    offset_hz: Number
    bandwidth_hz: Positive
    psd_dbm_hz: Decibels
    sites: SiteNames | None = None


class Measured(FromSpectrum):
    """One entry of `noise.measured`: a measured noise spectrum for some or all sites."""

    sites: SiteNames | None = None

    needs_one_of = ("file", "spectrum")


class Noise(FromSpectrum):
    """The table `noise`: the receivers' noise and interference."""

    psd_dbm_hz: Decibels = -174.0  # The thermal noise at room temperature.
    figure_db: Annotated[Decibels, Field(ge=0)] = 0.0
    ar1_rho: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    interferers: tuple[Interferer, ...] = ()
    measured: tuple[Measured, ...] = ()


class Channel(Table):
    """The table `channel`: the path loss, the clocks and the multipath."""

    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)]
    loss_at_1m_db: Annotated[Number, Field(ge=-200, le=300)] = 0.0
    clock: Literal["known", "unknown"] = "known"
    sync_error_ns: NonNegative = 0.0
    environment: EnvironmentName | None = None
    k_factor_db: Annotated[Number, Field(ge=-30, le=100)] | None = None
    delay_spread_ns: DelaySpread | None = None
    rms_delay_spread_ns: DelaySpread | None = None
    line_of_sight_m: PositiveOrInfinite | None = None

    exclusive_pairs = (("delay_spread_ns", "rms_delay_spread_ns"),)

    @model_validator(mode="after")
    def _check_multipath_is_complete(self) -> Self:
        has_k_factor = self.k_factor_db is not None
        has_spread = self.delay_spread_ns is not None or self.rms_delay_spread_ns is not None
        if self.environment is None and has_k_factor != has_spread:
            raise ValueError(
                "multipath needs both k_factor_db and delay_spread_ns (or rms_delay_spread_ns). "
                "Give the other, or an environment"
            )
        return self


# The fronthaul, the bins, plans and recordings


class Radio(Table):
    """The table `fronthaul.bfp`: the resource grid and the limits of an O-RAN radio."""

    subcarrier_spacing_hz: Positive = 30e3
    resource_blocks: Annotated[Integer, Field(ge=2, le=1024)] | None = None
    mantissa_bits: MantissaWidths = (9,)
    most_sections: Annotated[Integer, Field(ge=1, le=4095)] = 16
    mtu_bytes: Annotated[Integer, Field(ge=68, le=65_535)] = 1500
    stack: Literal["srsran", "xran", "oai"] | None = None
    vlan: StrictBool = False
    compression_header: StrictBool = False
    every_other_block: StrictBool = False
    shared_packets: StrictBool = False
    cyclic_prefix: StrictBool = True
    rounding: StrictBool = True

    @property
    def limits(self) -> Stack:
        """The limits of the named stack or, without one, those of the O-RAN format."""
        return STACKS[self.stack] if self.stack else Stack()

    @property
    def widths(self) -> list[int]:
        """The mantissa widths that the radio offers and the stack accepts, in ascending order."""
        return sorted(set(self.mantissa_bits) & set(self.limits.widths))

    @model_validator(mode="after")
    def _check_suits_its_stack(self) -> Self:
        if self.stack is None:
            return self

        required_values = {
            "every_other_block": False,
            "shared_packets": False,
            "cyclic_prefix": True,
            "rounding": True,
        }
        if not self.limits.compression_header:
            required_values["compression_header"] = False
        for key, required in required_values.items():
            given = getattr(self, key)
            if given != required:
                raise ValueError(
                    f'stack = "{self.stack}" does not take {key} = {str(given).lower()}. Remove one'
                )

        if not self.widths:
            raise ValueError(
                f'stack = "{self.stack}" takes mantissa_bits of {list(self.limits.widths)}, '
                f"and the radio offers only {list(self.mantissa_bits)}"
            )
        return self


class Fronthaul(Table):
    """The table `fronthaul`: the links' capacities, and the kind of quantizer."""

    capacity_bps_hz: PerSite | None = None
    capacity_mbps: PerSite | None = None
    quantizer_loss_db: Annotated[Number, Field(ge=0, le=60)] = 0.0
    fixes_per_s: Positive | None = None
    quantizer: Literal["fixed", "adaptive", "bfp"] | None = None
    bfp: Radio | None = None

    exclusive_pairs = (("capacity_bps_hz", "capacity_mbps"),)


class Grid(Table):
    """The table `grid`: the frequency bins that the band is divided into."""

    bins: Annotated[Integer, Field(ge=2)] = 100
    rule: Literal["midpoint", "paper"] = "midpoint"

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        if self.bins > limits.BINS:
            raise ValueError(
                f"bins is {self.bins:,}, past the limit of {limits.BINS:,}. Use fewer, wider bins"
            )
        if self.rule == "paper" and self.bins % 2 != 0:
            raise ValueError(f'bins is {self.bins}, but rule = "paper" needs an even number')
        return self


class Group(Table):
    """One entry of `plan.groups`: sites whose capacities together have a limit."""

    name: Text | None = None
    sites: SiteNames
    limit_bps_hz: NonNegative | None = None
    limit_mbps: NonNegative | None = None

    exclusive_pairs = (("limit_bps_hz", "limit_mbps"),)
    needs_one_of = ("limit_bps_hz", "limit_mbps")


class Candidates(Table):
    """The table `plan.candidates`: a grid of places where a plan may put new sites."""

    spacing_m: Positive
    height_m: Coordinate | None = None


class Planning(Table):
    """The table `plan`: the costs and the limits under which a plan chooses sites and links."""

    cost_per_site: PerSite | None = None
    required: tuple[NameOrNumber, ...] | None = None
    candidates: Candidates | None = None
    cost_per_bps_hz: PerSite | None = None
    cost_per_mbps: PerSite | None = None
    ceiling_bps_hz: PerSite | None = None
    ceiling_mbps: PerSite | None = None
    groups: tuple[Group, ...] = ()

    exclusive_pairs = (("cost_per_bps_hz", "cost_per_mbps"), ("ceiling_bps_hz", "ceiling_mbps"))


class Recordings(Table):
    """The table `recordings`: the frame length for real receivers, and their measured errors."""

    frame_s: Annotated[Number, Field(ge=1e-4, le=3600)] | None = None
    range_error_m: NonNegative | None = None
    frequency_offset_hz: Annotated[dict[Text, FrequencyOffset], AfterValidator(ByName)] | None = (
        None
    )


class Scenario(Table):
    """A deployment: the sites, the region, the signal, the channel and the fronthaul.

    `load_scenario` returns one in which every data file is replaced by its contents.
    """

    sites: Sites
    region: Region = Region()
    obstacles: Obstacles | None = None
    cover: Cover = Cover()
    signal: Signal
    noise: Noise = Noise()
    channel: Channel
    fronthaul: Fronthaul = Fronthaul()
    grid: Grid = Grid()
    plan: Planning = Planning()
    recordings: Recordings | None = None

    @model_validator(mode="before")
    @classmethod
    def _allow_only_candidates(cls, document: Any) -> Any:
        """Give a document with candidates, but with no sites, an empty list of sites."""
        if not isinstance(document, dict):
            return document
        plan = document.get("plan")
        if not isinstance(plan, dict) or not plan.get("candidates"):
            return document
        sites = document.get("sites", {})
        if not isinstance(sites, dict) or "file" in sites or "positions_m" in sites:
            return document
        return {**document, "sites": {**sites, "positions_m": []}}

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario as plain data, with its defaults, which `load_scenario` accepts."""
        return self.model_dump(mode="json", exclude_none=True)
