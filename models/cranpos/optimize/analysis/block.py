"""What a model's bounds, constraints and objective imply for each of its cells and sites."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint

from cranpos.errors import InputError
from cranpos.model.circles import is_as_built
from cranpos.model.formulation import Whole
from cranpos.model.originals import built, built_constraints
from cranpos.model.scaling import Scaling, scaling_of
from cranpos.model.unknown_waveform import JOINT_ROWS
from cranpos.optimize.analysis.terms import OF_A_SITE, OF_PRECISION, WITH_SHARE, Quantity
from cranpos.physics.links import LN2
from cranpos.physics.rate import precision_for, slope_of_nats

DEFINITIONS = ("centre_definition", "energy_definition", "information_definition")


class Limiter(NamedTuple):
    """The constraint that sets a bound on a cell's m, and how far that moves for a unit of its right-hand side."""

    constraint: Any
    slope: float


def span(variable: Any) -> tuple[float, float]:
    low, high = (variable.value, variable.value) if variable.fixed else variable.bounds
    return -np.inf if low is None else low, np.inf if high is None else high


class Limits:
    """For one model from `build_model`. Arrays are `(cells,)`, or `(sites,)` of all the scenario's sites.

    A quantity "pays" where more of it can help to meet a constraint or to improve the objective.
    """

    def __init__(self, model: Any, active: set[int]) -> None:
        """`active` holds the id of every active constraint. Constraints that are not as built are noted afterwards."""
        self.model, cells, sites = model, len(model.cells), len(scaling_of(model).information_unit)
        self.linked = np.zeros(cells, dtype=bool)  # The solver must see m and n themselves.
        self.bits_pay = np.zeros(cells, dtype=bool)  # Anywhere.
        self.spent_pays = np.zeros(cells, dtype=bool)  # share * bits does, in a linear expression.
        # The share is in a constraint, or in the objective.
        self.share_counts = np.zeros(cells, dtype=bool)
        self.share_pays = np.zeros(cells, dtype=bool)
        # Shut by cranpos: it has no signal, and no other cause to be sent.
        self.empty = np.zeros(cells, dtype=bool)
        self.rate_pays = np.zeros(sites, dtype=bool)
        self.bounding: dict[int, list[Any]] = {}  # By cell, the constraints that only bound its m.
        # By cell, and whether the bound is the upper one.
        self.limiters: dict[tuple[int, bool], Limiter] = {}
        self.uses_t, self.t_pays = span(model.t) != (0, np.inf), span(model.t)[0] > 0
        self._find_edits(active)
        if self.scaling.joint:
            self._refuse_joint_edits(active)
            # A strong site does best to send all of its partners' tones, however coarsely.
            self.share_pays[:] = True
        # Less information can help, so its definition must stay an equality.
        self.information_costs = ~self.defined
        self._read_bounds()

    @property
    def scaling(self) -> Scaling:
        return scaling_of(self.model)

    @property
    def shut(self) -> np.ndarray:
        """Cells that can send nothing."""
        return (self.most_m <= 0) | (self.most_share <= 0)

    @property
    def silent(self) -> np.ndarray:
        return self.scaling.per_site(~self.shut) == 0

    @property
    def intact(self) -> bool:
        """Whether m, n, the information and t still mean what the manual says."""
        return bool(self.summed.all() and self.defined.all() and not self.edited_circles)

    def _find_edits(self, active: set[int]) -> None:
        model, sites = self.model, list(self.model.sites)

        def holds(name: str) -> np.ndarray:
            record = built(model, name)
            return record.unedited() & np.array(
                [id(member) in active for member in record.members], dtype=bool
            )

        def by_site(flags: np.ndarray) -> np.ndarray:
            found = np.ones(len(self.rate_pays), dtype=bool)
            found[sites] = flags.reshape(len(sites), -1).all(axis=1)
            return found

        self.plain_h, self.summed = built(model, "h").unedited(), holds("charnes_cooper")
        plain_bits = self.plain_h & built(model, "bits").unedited()
        self.plain_rate = by_site(plain_bits) & by_site(built(model, "rate").unedited())
        # The rate is held to the capacity.
        self.limited = self.plain_rate & by_site(holds("rate_limit"))
        for j in np.flatnonzero(
            ~by_site(holds("rate_limit")) & (self.scaling.problem.capacity == 0)
        ).tolist():
            raise InputError(
                f"{model.capacity[j].name} is 0, which takes the site out of the scenario, but its rate_limit was "
                "edited. Give it a capacity above 0."
            )
        self.defined = by_site(built(model, "moment").unedited())
        for name in DEFINITIONS:
            self.defined &= by_site(holds(name))
        self.linked |= ~self.summed
        self.edited_circles = {
            index for index, circle in model.circle.items() if not is_as_built(circle)
        }

    def _refuse_joint_edits(self, active: set[int]) -> None:
        for name in ("moment", "kept", *DEFINITIONS, *JOINT_ROWS):
            record = built(self.model, name)
            for member, unedited in zip(record.members, record.unedited(), strict=True):
                if not unedited or (member.ctype is Constraint and id(member) not in active):
                    raise InputError(
                        f"{member.name} was edited or deactivated. With signal.known = false it is part of the error's "
                        "own formula, which solve freezes in every round, so the edit would be lost. Change the "
                        "scenario, or constrain share, m, bits, rate, common or t."
                    )

    def rate_limits(self) -> list[tuple[int, Any]]:
        """Each site, with the rate_limit that it was built with."""
        return list(zip(self.model.sites, built(self.model, "rate_limit").members, strict=True))

    def own_constraints(self) -> set[int]:
        """The ids of the constraints that are as built, with everything that they stand on."""
        model, sites = self.model, list(self.model.sites)
        flags = {"charnes_cooper": self.summed, "rate_limit": self.limited[sites]}
        own = {
            id(member)
            for name in (*flags, *DEFINITIONS)
            for member, kept in zip(
                built(model, name).members, flags.get(name, self.defined[sites]), strict=False
            )
            if kept
        }
        own |= {id(member) for name in JOINT_ROWS for member in built(model, name).members}
        circles = (
            circle for index, circle in model.circle.items() if index not in self.edited_circles
        )
        return own | {
            id(member)
            for circle in circles
            for row in built_constraints(circle)
            for member in row.members
        }

    def _spans(self, name: str, most: float) -> np.ndarray:
        variables = built(self.model, name).members
        spans = np.array(list(map(span, variables)))
        for variable in (
            variables[c] for c in np.flatnonzero((spans[:, 0] < 0) | (spans[:, 1] > most))
        ):
            raise InputError(
                f"{variable.name} is a fraction, so its bounds cannot be widened, to {span(variable)}"
            )
        whole = np.array([not variable.is_continuous() for variable in variables])
        self.linked |= whole & (name != "share")
        self.share_counts |= whole & (name == "share")
        return spans

    def _read_bounds(self) -> None:
        model, m, n = self.model, self._spans("m", np.inf), self._spans("n", np.inf)
        self.least_m = np.maximum(m[:, 0], 1 - n[:, 1]) * self.summed
        self.most_m = np.where(self.summed, np.minimum(m[:, 1], 1 - n[:, 0]), 1)
        self.least_share, self.most_share = self._spans("share", 1).T
        for j in model.sites:
            most = span(model.information[j])[1]
            self.information_costs[j] |= most < np.inf
            self.information_costs[j] |= j in model.centre and span(model.centre[j]) != (
                -np.inf,
                np.inf,
            )
            self.information_costs[j] |= j in model.energy and span(model.energy[j]) != (0, np.inf)
            if (most <= 0 and self.defined[j]) or not self.scaling.problem.capacity[j]:
                self.shut_off(Quantity("rate", j))

    def finish(self, variables: list[Any]) -> None:
        """After all else is noted. `variables` are those that added constraints use, and that have no kind."""
        for variable in variables:
            component, block = variable.parent_component(), variable.parent_block()
            if component is self.model.centre or component is self.model.energy:
                self.information_costs[variable.index()] = True
            elif block is not None and block.parent_component() is self.model.circle:
                self.edited_circles.add(block.index())
                self.uses_t = self.t_pays = True
        # Shares that cranpos held whole are freed where the user has limited them, or used them.
        for c, share in enumerate(built(self.model, "share").members):
            if (
                type(share.value) is Whole
                and share.fixed
                and (self.share_counts[c] or share.bounds != (0, 1))
            ):
                share.unfix()
                share.set_value(1.0, skip_validation=True)
                self.least_share[c], self.most_share[c] = (
                    max(share.lb or 0, 0),
                    min(self.most_share[c], span(share)[1]),
                )
        # Bounds that contradict each other are left to the solver, which says so.
        clash = self.least_m > self.most_m + 1e-12
        self.linked |= clash
        self.least_m[clash], self.most_m[clash] = 0, 1
        self.least_m = np.minimum(self.least_m, self.most_m)
        if self.scaling.joint:  # The frozen error would credit a share of tones that carry nothing.
            optional = (self.least_share == 0) & ~self.share_counts
            self.empty = (
                np.tile(self.scaling.problem.links.signal <= 0, len(self.model.sites)) & optional
            )
            self.empty &= ~(self.linked | self.bits_pay | self.rate_pays[self.scaling.site])
            self.most_share[self.empty | ((self.most_m <= 0) & optional)] = 0

    def shut_off(self, quantity: Quantity) -> None:
        """Note that a quantity can only be 0."""
        if quantity.kind == "share":
            self.most_share[quantity.number] = 0
            self.share_counts[quantity.number] = True
            return
        cells = (
            self.scaling.cells_of[quantity.number]
            if quantity.kind in OF_A_SITE
            else quantity.number
        )
        self.most_m[cells] = 0

    def note(self, quantity: Quantity, pays: bool, costs: bool, linear: bool) -> None:
        """Note one use of a quantity. `linear` says that presolve can restate the expression that holds it."""
        kind, number = quantity[:2]
        if kind in ("bits", "spent"):
            self.bits_pay[number] |= pays
        if kind in WITH_SHARE and linear:
            self.spent_pays[number] |= pays and kind == "spent"
        elif kind in OF_PRECISION:
            self.linked[number] = True
            self.share_counts[number] |= kind in WITH_SHARE
        elif kind == "share":
            self.share_counts[number] = True
            self.share_pays[number] |= pays
        elif kind == "rate":
            self.rate_pays[number] |= pays
        elif kind == "t":
            self.uses_t, self.t_pays = True, self.t_pays or pays
        elif kind == "information":
            self.information_costs[number] |= costs
        elif kind in ("point", "reward"):
            self.information_costs |= pays if kind == "point" else costs

    def bound(
        self, constraint: Any, quantity: Quantity, factor: float, low: float, high: float
    ) -> None:
        """Note low <= factor * quantity <= high, for the m, n or bits of one cell."""
        cell, load = quantity.number, self.scaling.load[quantity.number]
        self.bounding.setdefault(cell, []).append(constraint)
        for limit, upper in ((low / factor, factor < 0), (high / factor, factor > 0)):
            if np.isinf(limit):
                continue
            m, slope = limit, 1.0
            if quantity.kind == "n":
                m, slope, upper = 1 - limit, -1.0, not upper
            elif quantity.kind == "bits" and limit >= 0:
                m = float(precision_for(load, LN2 * limit))
                slope = LN2 / float(slope_of_nats(load, min(m, 1 - 1e-16)))
            self.bits_pay[cell] |= quantity.kind == "bits" and not upper and limit > 0
            if m < self.most_m[cell] if upper else m > self.least_m[cell]:
                (self.most_m if upper else self.least_m)[cell] = m
                self.limiters[cell, upper] = Limiter(constraint, slope / factor)
