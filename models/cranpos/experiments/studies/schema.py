"""The keys of a study file. docs/reference/keys.md describes each one."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cranpos import limits
from cranpos.scenario.schema import Integer, Number, Positive, Table, Text

PointCount = Annotated[Integer, Field(ge=1, le=limits.STUDY_POINTS)]
StrictBool = Annotated[bool, Field(strict=True)]

# Only `solve` has these arguments, so a plan takes none of them.
SOLVE_KEYS = {"method", "start", "spread", "presolve"}
# A point that has one of these settings is planned instead of solved.
PLAN_GOAL_KEYS = {"budget_bps_hz", "budget_mbps", "budget_cost", "target_m"}
# These further arguments of `plan` mean nothing without a goal.
_PLAN_OPTION_KEYS = {"most_sites", "outages", "coverage"}


class Interval(Table):
    """The interval from which a study's `sample` draws the values of one key."""

    start: Number
    stop: Number
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _require_positive_ends_if_log(self) -> Self:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise ValueError("a log range needs a start and a stop above 0")
        return self


class Range(Interval):
    """The evenly spaced values of one key in a study's `grid`. Both ends are included."""

    count: PointCount


class Sampling(Table):
    """The size and the seed of a study's Latin hypercube sample."""

    count: PointCount
    seed: Annotated[Integer, Field(ge=0)] = 0


class PointSettings(Table):
    """How one point is solved. Each setting can be fixed for the whole study, or varied.

    The names, the order and the defaults of these fields go into `Job.key`. If any of them changes,
    a saved study solves all its points again.
    """

    method: Literal["dc", "direct", "global", "even", "white"] = "dc"
    solver: Text | None = None
    solver_options: dict[str, Any] = Field(default_factory=dict)
    start: Literal["auto", "white", "global"] = "auto"
    spread: Number | None = None
    presolve: StrictBool = True
    time_limit_s: Positive | None = None
    budget_bps_hz: Number | None = None
    budget_mbps: Number | None = None
    budget_cost: Number | None = None
    target_m: Number | None = None
    most_sites: Integer | None = None
    outages: Integer | None = None
    coverage: Number | None = None
    rayleigh: StrictBool | Literal["paper"] = False

    @property
    def plan_goal(self) -> dict[str, Any]:
        """The budget or the target, as an argument of `plan`. It is empty if there is none."""
        return self.model_dump(include=PLAN_GOAL_KEYS, exclude_none=True)

    @property
    def plan_options(self) -> dict[str, Any]:
        """The other arguments of `plan` that are set."""
        return self.model_dump(include=_PLAN_OPTION_KEYS, exclude_none=True)

    @property
    def solver_name(self) -> str | None:
        """The solver that this point uses, or None if its method needs none."""
        if self.plan_goal:
            return self.solver or "highs"
        if self.method in ("dc", "direct"):
            return self.solver or "ipopt"
        return None


class Study(PointSettings):
    """A whole study file: the settings that all points share, the scenario, and what varies."""

    scenario: Any = None  # This is anything that `load_scenario` takes.
    set: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    sample: dict[str, Any] = Field(default_factory=dict)
    timeout_s: Positive = 1800.0
