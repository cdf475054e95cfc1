"""The small records that a design holds beside its spectra.

Their fields are keys of the design file, and so are public. In each of them, None stands for a
figure that is not finite or does not apply.
"""

import math
from typing import Annotated

from pydantic import Field

from cranpos.design.gap import relative_gap
from cranpos.scenario.schema import Integer, Number, Table, Text


class Round(Table):
    """One iterate of an iterative method. Round 0 is its start."""

    round: Integer
    cover_bound_m: Number | None
    gap: Number | None
    change: Number | None
    iterations: Integer  # The solver's own iterations in this round.
    most_load: Number  # The largest ratio of a site's rate to its capacity.


class Floor(Table):
    """A proven bound on an objective, for a model that a user edited or for O-RAN sections."""

    objective: Text  # What the objective is, in words.
    value: Number | None  # The objective at this design.
    best: Number | None  # No design within the model's constraints does better than this.
    spectra: Text = ""  # The digest of the spectra that this was proven for.

    @property
    def gap(self) -> float:
        """The relative gap between `value` and `best`, or infinity if either is unknown."""
        if self.value is None or self.best is None:
            return math.inf
        # The objective may have been maximized. The code that made this record has checked that the
        # bound is on the correct side of the value.
        return relative_gap(max(self.value, self.best), min(self.value, self.best))


class Price(Table):
    """The shadow price of one of a plan's binding limits.

    `price` is what one more unit of the limit saves: metres under a budget, or cost under a target.
    """

    limit: Text  # The limit's name.
    value: Number  # The limit itself.
    price: Number
    unit: Text


class PlanReport(Table):
    """What `plan` was asked for, and what it found and proved.

    Attributes
    ----------
    budget_bps_hz, budget_cost, target_m
        The request: a budget of total capacity or of cost, or a target for the worst error.
    most_sites, outages, coverage
        Further conditions: a limit on the connected sites, the number of failed sites that the
        plan must survive, and the fraction of the region that it must cover.
    total_bps_hz, cost, unconnected
        The plan's total capacity, its cost, and the names of the sites that it leaves out.
    floor_m, floor_cost
        A lower bound on the error of any plan within the budget, or on the cost of any plan that
        meets the target.
    equal_worst_case_m, equal_cost, saving
        The error and the cost with equal links, and the fraction of that which the plan saves.
    proof_tolerance
        The relative tolerance to which the worst case is bounded.
    outage_worst_case_m
        The worst error after the failure of any one site.
    in_mbps
        Whether the user gave the budget, or else the links, in Mbit/s.
    """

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
    most_sites: Integer | None = None
    outages: Annotated[Integer, Field(ge=0, le=1)] = 0
    coverage: Annotated[Number, Field(gt=0, le=1)] | None = None
    outage_worst_case_m: Number | None = None
    in_mbps: Annotated[bool, Field(strict=True)] = False

    @property
    def asked_in_mbps(self) -> bool | None:
        """Whether the request was in Mbit/s or in bit/s/Hz. It is None if it named neither."""
        if self.in_mbps:
            return True
        if self.budget_bps_hz:
            return False
        return None
