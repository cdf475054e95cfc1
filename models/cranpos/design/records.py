"""The small records that a design holds beside its spectra."""

from typing import Annotated

from pydantic import Field

from cranpos.scenario.schema import Number, Table, Text, Whole


class Round(Table):
    """One iterate. Round 0 is the start."""

    round: Whole
    cover_bound_m: Number | None
    gap: Number | None
    change: Number | None
    iterations: Whole
    most_load: Number  # The largest rate over capacity.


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
