"""The keys of a study. docs/studies.md describes each one."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cranpos import limits
from cranpos.scenario.schema import Number, Positive, Table, Text, Whole

Count = Annotated[Whole, Field(ge=1, le=limits.STUDY_POINTS)]
SOLVE_KEYS = {"method", "start", "spread", "presolve"}  # A plan takes none of these.
PLAN_KEYS = ("budget_bps_hz", "budget_mbps", "budget_cost", "target_m")


class Span(Table):
    start: Number
    stop: Number
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _positive_if_log(self) -> Self:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise ValueError("a log range needs a start and a stop above 0")
        return self


class Range(Span):
    count: Count


class Sampling(Table):
    count: Count
    seed: Annotated[Whole, Field(ge=0)] = 0


class Settings(Table):
    """How one point is solved. Each can be fixed for the study, or varied."""

    method: Literal["dc", "direct", "global", "even", "white"] = "dc"
    solver: Text | None = None
    solver_options: dict[str, Any] = Field(default_factory=dict)
    start: Literal["auto", "white", "global"] = "auto"
    spread: Number | None = None
    presolve: Annotated[bool, Field(strict=True)] = True
    time_limit_s: Positive | None = None
    budget_bps_hz: Number | None = None
    budget_mbps: Number | None = None
    budget_cost: Number | None = None
    target_m: Number | None = None
    most_sites: Whole | None = None
    outages: Whole | None = None
    coverage: Number | None = None
    rayleigh: Annotated[bool, Field(strict=True)] | Literal["paper"] = False

    @property
    def question(self) -> dict[str, Any]:
        """What `plan` is asked. It is empty for a point that is only solved."""
        return self.model_dump(include=set(PLAN_KEYS), exclude_none=True)

    @property
    def choices(self) -> dict[str, Any]:
        return self.model_dump(include={"most_sites", "outages", "coverage"}, exclude_none=True)

    @property
    def solver_name(self) -> str | None:
        """None where the method needs no solver."""
        if self.question:
            return self.solver or "highs"
        return (self.solver or "ipopt") if self.method in ("dc", "direct") else None


class Study(Settings):
    scenario: Any = None
    set: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    sample: dict[str, Any] = Field(default_factory=dict)
    timeout_s: Positive = 1800.0
