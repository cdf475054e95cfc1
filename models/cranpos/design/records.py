"""The small records that a design holds beside its spectra."""

import math
from typing import Annotated

from pydantic import Field

from cranpos.design.gap import relative_gap
from cranpos.scenario.schema import Number, Table, Text, Whole


class Round(Table):
    """One iterate. Round 0 is the start."""

    round: Whole
    cover_bound_m: Number | None
    gap: Number | None
    change: Number | None
    iterations: Whole
    most_load: Number  # The largest rate over capacity.


class Floor(Table):
    """What was proven of a model with a user's additions. None stands for a figure that is not finite."""

    objective: Text
    value: Number | None
    best: Number | None  # No design within the model's constraints does better.
    spectra: Text = ""  # The digest of those that it was proven of.

    @property
    def gap(self) -> float:
        if self.value is None or self.best is None:
            return math.inf
        # The objective may have been maximized. Whoever makes this record has checked the side that the bound is on.
        return relative_gap(max(self.value, self.best), min(self.value, self.best))


class Price(Table):
    """What one unit more of a binding limit saves: metres under a budget, cost under a target."""

    limit: Text
    value: Number
    price: Number
    unit: Text


class PlanReport(Table):
    """What `plan` was asked, and what it proved."""

    budget_bps_hz: Number | None
    budget_cost: Number | None
    target_m: Number | None
    total_bps_hz: Number
    cost: Number
    floor_m: Number | None
    floor_cost: Number | None
    equal_worst_case_m: Number | None
    equal_cost: Number | None
    saving: Number | None
    unconnected: tuple[Text, ...]
    prices: tuple[Price, ...]
    proof_tolerance: Annotated[Number, Field(gt=0, le=0.01)]
    most_sites: Whole | None = None
    outages: Annotated[Whole, Field(ge=0, le=1)] = 0
    coverage: Annotated[Number, Field(gt=0, le=1)] | None = None
    outage_worst_case_m: Number | None = None
    # Whether rates were given so: the budget, or else the links.
    in_mbps: Annotated[bool, Field(strict=True)] = False

    @property
    def asked_in_mbps(self) -> bool | None:
        """None where the question names no unit."""
        return self.in_mbps or (False if self.budget_bps_hz else None)
