"""The keys of a scenario. docs/scenario.md describes each one."""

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


class ByName(dict[str, float]):
    """Values by the name of a site. It can be hashed, as a scenario must."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


LONGEST_SPREAD_NS = 1e6

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0, le=1e15)]
NonNegative = Annotated[Number, Field(ge=0, le=1e15)]
# Wide enough for any radio, and narrow enough that products of levels stay within a float.
Level = Annotated[Number, Field(ge=-400, le=200)]
Coordinate = Annotated[Number, Field(ge=-1e8, le=1e8)]
Text = Annotated[str, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]
Point = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=2)]
Ring = Annotated[tuple[Point, ...], Field(min_length=3)]
SiteNames = Annotated[tuple[Text | Whole, ...], Field(min_length=1)]
PerSite = Annotated[
    Annotated[NonNegative, Tag("one")]
    | Annotated[tuple[NonNegative, ...], Tag("each")]
    | Annotated[dict[Text, NonNegative], AfterValidator(ByName), Tag("named")],
    Discriminator(
        lambda value: (
            "each"
            if isinstance(value, list | tuple)
            else "named"
            if isinstance(value, dict)
            else "one"
        )
    ),
]
# JSON has no infinity, so files spell it out.
Endless = Annotated[
    float,
    Field(strict=True, gt=0),
    BeforeValidator(lambda value: math.inf if value == "inf" else value),
    PlainSerializer(lambda value: "inf" if value == math.inf else value, when_used="json"),
]


class Table(BaseModel):
    """An immutable table that rejects unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    # Pairs of keys that say the same thing. An override of one removes the other.
    rivals: ClassVar[tuple[tuple[str, str], ...]] = ()
    needs_one_of: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="after")
    def _has_one_of_its_alternatives(self) -> Self:
        for first, second in self.rivals:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise ValueError(f"give {first} or {second}, not both")
        if (keys := self.needs_one_of) and all(getattr(self, key) is None for key in keys):
            raise ValueError(f"give {', '.join(keys[:-1])} or {keys[-1]}")
        return self


class FromFile(Table):
    file: Text | None = None
    encoding: Text | None = None


class FromTable(FromFile):
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None


class SiteColumns(Table):
    x: Text | Whole | None = None
    y: Text | Whole | None = None
    longitude: Text | Whole | None = None
    latitude: Text | Whole | None = None
    height: Text | Whole | None = None
    name: Text | Whole | None = None
    capacity_bps_hz: Text | Whole | None = None
    capacity_mbps: Text | Whole | None = None
    ignore: tuple[Text, ...] | None = None
    rivals = (("x", "longitude"), ("y", "latitude"), ("capacity_bps_hz", "capacity_mbps"))


class FromMap(FromTable):
    """A file of places: a map, or a table of coordinates."""

    columns: SiteColumns | None = None
    units: Text | None = None
    crs: Text | Whole | None = None
    layer: (
        Annotated[
            Annotated[Text, Tag("one")]
            | Annotated[tuple[Text, ...], Field(min_length=1), Tag("each")],
            Discriminator(lambda value: "each" if isinstance(value, list | tuple) else "one"),
        ]
        | None
    ) = None

    @property
    def layers(self) -> tuple[str, ...]:
        return (self.layer,) if isinstance(self.layer, str) else self.layer or ()

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.units is not None and not (is_degrees(self.units) or length_unit(self.units)):
            raise ValueError(
                f"units is {self.units!r}. Use degrees, m, km, cm, mm, ft, ftUS, in, yd or mi"
            )
        if self.file is None and (self.crs is not None or self.layer is not None):
            raise ValueError(
                "crs and layer describe a file, and none is given. Positions typed in are in metres"
            )
        return self


class Sites(FromMap):
    positions_m: (
        tuple[Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=3)], ...] | None
    ) = None
    names: tuple[Text, ...] | None = None
    height_m: Coordinate = 0.0
    merge_colocated: Annotated[bool, Field(strict=True)] | None = None
    origin_deg: (
        tuple[Annotated[Number, Field(ge=-180, le=180)], Annotated[Number, Field(ge=-90, le=90)]]
        | None
    ) = None
    rivals = (("positions_m", "file"),)
    needs_one_of = ("positions_m", "file")


class Region(FromMap):
    polygon_m: Ring | None = None
    parts_m: (
        Annotated[tuple[Annotated[tuple[Ring, ...], Field(min_length=1)], ...], Field(min_length=1)]
        | None
    ) = None
    height_m: Coordinate = 0.0
    keep_out_m: Annotated[Coordinate, Field(ge=1e-3)] = 1.0
    rivals = (("polygon_m", "file"), ("parts_m", "file"), ("polygon_m", "parts_m"))


class Obstacle(Table):
    """A footprint, as an outer ring and then its holes, or a wall."""

    rings_m: Annotated[tuple[Ring, ...], Field(min_length=1)] | None = None
    line_m: Annotated[tuple[Point, ...], Field(min_length=2)] | None = None
    height_m: Coordinate | None = None
    min_height_m: Coordinate | None = None
    rivals = (("rings_m", "line_m"),)
    needs_one_of = ("rings_m", "line_m")

    @model_validator(mode="after")
    def _has_depth(self) -> Self:
        if (
            self.min_height_m is not None
            and self.height_m is not None
            and self.min_height_m >= self.height_m
        ):
            raise ValueError("min_height_m is its underside, so it must be below height_m")
        return self


class HeightColumn(Table):
    column: Text
    unit: Text
    count: Whole


class ObstacleSource(Table):
    """How a file's obstacles were read. Loading writes it, and only `check` uses it."""

    layers: Annotated[dict[Text, Whole], AfterValidator(ByName)]
    heights: tuple[HeightColumn, ...]
    unused_columns: tuple[Text, ...]
    left_out: Annotated[dict[Text, Whole], AfterValidator(ByName)]


class Obstacles(FromMap):
    shapes: tuple[Obstacle, ...] | None = None
    height_m: Coordinate | None = None
    height_from: Text | None = None
    height_units: Text | None = None
    storey_m: Annotated[Number, Field(gt=0, le=100)] | None = None
    solid: Annotated[bool, Field(strict=True)] = True
    source: ObstacleSource | None = None
    rivals = (("shapes", "file"),)
    needs_one_of = ("file", "shapes")
    height_keys: ClassVar[tuple[str, ...]] = ("height_from", "height_units", "storey_m")

    @model_validator(mode="after")
    def _heights_are_readable(self) -> Self:
        if self.height_units is not None and not (
            length_unit(self.height_units) or is_storeys(self.height_units)
        ):
            raise ValueError(
                f"height_units is {self.height_units!r}. Use m, cm, mm, ft, ftUS, in, yd or storeys"
            )
        if self.file is None and (
            given := [key for key in self.height_keys if getattr(self, key) is not None]
        ):
            raise ValueError(
                f"{given[0]} describes a file, and none is given. Heights typed in are in metres"
            )
        return self


class Cover(Table):
    radius_m: Positive | None = None
    centers_m: (
        Annotated[tuple[Point, ...], Field(min_length=1, max_length=limits.CIRCLES)] | None
    ) = None


class Spectrum(Table):
    """A density that is constant between neighbouring edges. None is a gap."""

    edges_hz: tuple[Number, ...]
    psd_dbm_hz: Annotated[tuple[Level | None, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _stepped(self) -> Self:
        edges = self.edges_hz
        if len(edges) != len(self.psd_dbm_hz) + 1 or list(edges) != sorted(set(edges)):
            raise ValueError("edges_hz must ascend, and hold one more number than psd_dbm_hz")
        return self


class SpectrumColumns(Table):
    frequency: Text | Whole | None = None
    level: Text | Whole | None = None


class FromSpectrum(FromTable):
    spectrum: Spectrum | None = None
    columns: SpectrumColumns | None = None
    unit: Text | None = None
    frequency_unit: Text | None = None
    node: Text | Whole | None = None
    rbw_hz: Positive | None = None
    calibration_db: Level | None = None
    rivals: ClassVar[tuple[tuple[str, str], ...]] = (("file", "spectrum"),)


class Signal(FromSpectrum):
    bandwidth_hz: Annotated[Positive, Field(ge=1e-3)]
    psd_dbm_hz: Level | None = None
    power_dbm: Level | None = None
    duration_s: Annotated[Positive, Field(ge=1e-15)] = 1.0
    center_frequency_hz: NonNegative | None = None
    known: Annotated[bool, Field(strict=True)] = True
    rivals = (
        *FromSpectrum.rivals,
        *(("psd_dbm_hz", key) for key in ("power_dbm", "file", "spectrum")),
    )
    needs_one_of = ("psd_dbm_hz", "power_dbm", "file", "spectrum")


class Interferer(Table):
    offset_hz: Number
    bandwidth_hz: Positive
    psd_dbm_hz: Level
    sites: SiteNames | None = None


class Measured(FromSpectrum):
    sites: SiteNames | None = None
    needs_one_of = ("file", "spectrum")


class Noise(FromSpectrum):
    psd_dbm_hz: Level = -174.0
    figure_db: Annotated[Level, Field(ge=0)] = 0.0
    ar1_rho: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    interferers: tuple[Interferer, ...] = ()
    measured: tuple[Measured, ...] = ()


class Channel(Table):
    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)]
    loss_at_1m_db: Annotated[Number, Field(ge=-200, le=300)] = 0.0
    clock: Literal["known", "unknown"] = "known"
    sync_error_ns: NonNegative = 0.0
    environment: Literal["office", "mixed-office", "factory", "street", "urban", "rural"] | None = (
        None
    )
    k_factor_db: Annotated[Number, Field(ge=-30, le=100)] | None = None
    delay_spread_ns: Annotated[Number, Field(ge=1e-3, le=LONGEST_SPREAD_NS)] | None = None
    rms_delay_spread_ns: Annotated[Number, Field(ge=1e-3, le=LONGEST_SPREAD_NS)] | None = None
    line_of_sight_m: Endless | None = None
    rivals = (("delay_spread_ns", "rms_delay_spread_ns"),)

    @model_validator(mode="after")
    def _multipath_is_complete(self) -> Self:
        spread = self.delay_spread_ns or self.rms_delay_spread_ns
        if self.environment is None and (self.k_factor_db is None) != (spread is None):
            raise ValueError(
                "multipath needs both k_factor_db and delay_spread_ns (or rms_delay_spread_ns). "
                "Give the other, or an environment"
            )
        return self


class Radio(Table):
    """An O-RAN radio's grid and limits."""

    subcarrier_spacing_hz: Positive = 30e3
    resource_blocks: Annotated[Whole, Field(ge=2, le=1024)] | None = None
    mantissa_bits: Annotated[
        tuple[Annotated[Whole, Field(ge=1, le=16)], ...],
        Field(min_length=1),
        BeforeValidator(lambda value: [value] if isinstance(value, int) else value),
    ] = (9,)
    most_sections: Annotated[Whole, Field(ge=1, le=4095)] = 16
    mtu_bytes: Annotated[Whole, Field(ge=68, le=65_535)] = 1500
    stack: Literal["srsran", "xran", "oai"] | None = None
    vlan: StrictBool = False
    compression_header: StrictBool = False
    every_other_block: StrictBool = False
    shared_packets: StrictBool = False
    cyclic_prefix: StrictBool = True
    rounding: StrictBool = True

    @property
    def limits(self) -> Stack:
        return STACKS[self.stack] if self.stack else Stack()

    @property
    def widths(self) -> list[int]:
        """Those that the radio offers and the stack takes, ascending."""
        return sorted(set(self.mantissa_bits) & set(self.limits.widths))

    @model_validator(mode="after")
    def _suits_its_stack(self) -> Self:
        fixed = {
            "every_other_block": False,
            "shared_packets": False,
            "cyclic_prefix": True,
            "rounding": True,
        }
        for key, value in (
            fixed | ({} if self.limits.compression_header else {"compression_header": False})
        ).items():
            if self.stack and getattr(self, key) != value:
                raise ValueError(
                    f'stack = "{self.stack}" does not take {key} = {str(not value).lower()}. Remove one'
                )
        if not self.widths:
            raise ValueError(
                f'stack = "{self.stack}" takes mantissa_bits of {list(self.limits.widths)}, and the radio offers '
                f"only {list(self.mantissa_bits)}"
            )
        return self


class Fronthaul(Table):
    capacity_bps_hz: PerSite | None = None
    capacity_mbps: PerSite | None = None
    quantizer_loss_db: Annotated[Number, Field(ge=0, le=60)] = 0.0
    fixes_per_s: Positive | None = None
    quantizer: Literal["fixed", "adaptive", "bfp"] | None = None
    bfp: Radio | None = None
    rivals = (("capacity_bps_hz", "capacity_mbps"),)


class Grid(Table):
    bins: Annotated[Whole, Field(ge=2)] = 100
    rule: Literal["midpoint", "paper"] = "midpoint"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.bins > limits.BINS:
            raise ValueError(
                f"bins is {self.bins:,}, past the limit of {limits.BINS:,}. Use fewer, wider bins"
            )
        if self.rule == "paper" and self.bins % 2:
            raise ValueError(f'bins is {self.bins}, but rule = "paper" needs an even number')
        return self


class Group(Table):
    name: Text | None = None
    sites: SiteNames
    limit_bps_hz: NonNegative | None = None
    limit_mbps: NonNegative | None = None
    rivals = (("limit_bps_hz", "limit_mbps"),)
    needs_one_of = ("limit_bps_hz", "limit_mbps")


class Candidates(Table):
    spacing_m: Positive
    height_m: Coordinate | None = None


class Planning(Table):
    cost_per_site: PerSite | None = None
    required: tuple[Text | Whole, ...] | None = None
    candidates: Candidates | None = None
    cost_per_bps_hz: PerSite | None = None
    cost_per_mbps: PerSite | None = None
    ceiling_bps_hz: PerSite | None = None
    ceiling_mbps: PerSite | None = None
    groups: tuple[Group, ...] = ()
    rivals = (("cost_per_bps_hz", "cost_per_mbps"), ("ceiling_bps_hz", "ceiling_mbps"))


class Recordings(Table):
    """How real receivers' samples are cut into frames."""

    frame_s: Annotated[Number, Field(ge=1e-4, le=3600)] | None = None
    range_error_m: NonNegative | None = None
    frequency_offset_hz: (
        Annotated[dict[Text, Annotated[Number, Field(ge=-1e12, le=1e12)]], AfterValidator(ByName)]
        | None
    ) = None


class Scenario(Table):
    """A deployment. `load_scenario` returns one in which every file is replaced by its contents."""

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
    def _sites_may_all_be_candidates(cls, given: Any) -> Any:
        has_grid = (
            isinstance(given, dict)
            and isinstance(given.get("plan"), dict)
            and given["plan"].get("candidates")
        )
        sites = given.get("sites", {}) if has_grid else None
        if isinstance(sites, dict) and not sites.keys() & {"file", "positions_m"}:
            return given | {"sites": sites | {"positions_m": []}}
        return given

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain data, which `load_scenario` accepts."""
        return self.model_dump(mode="json", exclude_none=True)
