"""What the constraints and the objective imply for each cell and site of one model.

Two things are collected, as in the presolve of a MIP solver. `CellBounds` are the implied bounds on
m and on the shares. `Usage` is the monotonicity: in which direction each quantity can help to meet
a constraint or to improve the objective. A reformulation may err only in a direction that cannot
help. For example, a tangent may overstate a rate only where more rate cannot help.

"By cell" means an array with an entry for each pair (site, bin), in the order of `model.cells`.
A cell's share is the fraction of its tones that are sent, and m is the fraction of a sent tone's
SNR that the quantizer keeps. The constraint `charnes_cooper` is m + n = 1. t is the largest squared
error bound in the circles that cover the region. A component is *as built* if the user has not
edited it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from cranpos.errors import InputError
from cranpos.model.formulation import Formulation
from cranpos.model.originals import DefaultShare
from cranpos.model.scaling import Scaling
from cranpos.optimize.analysis.edits import find_as_built
from cranpos.optimize.analysis.terms import QUANTIZER_KINDS, SHARE_PRODUCTS, SITE_KINDS, Quantity
from cranpos.physics.rate import m_for_nats, nats_derivative
from cranpos.physics.units import LN2

# Bounds on m that cross by less than this are equal but for rounding.
_BOUND_ROUNDING = 1e-12


class Interval(NamedTuple):
    lower: float
    upper: float


def interval_of(variable: VarData) -> Interval:
    """Return the values that a variable can take, with infinity for a bound that it lacks."""
    if variable.fixed:
        lower = upper = variable.value
    else:
        lower, upper = variable.bounds
    return Interval(-np.inf if lower is None else lower, np.inf if upper is None else upper)


class BindingBound(NamedTuple):
    """The user's constraint that sets one bound on a cell's m."""

    constraint: ConstraintData
    #: The change in the bound for a unit change in the constraint's right-hand side.
    slope: float


@dataclass
class CellBounds:
    """The implied bounds on m and on the share. Arrays are `(cells,)`."""

    min_m: np.ndarray
    max_m: np.ndarray
    min_share: np.ndarray
    max_share: np.ndarray
    #: By cell, the user's constraints that do nothing but bound its m.
    constraints: dict[int, list[ConstraintData]] = field(default_factory=dict)
    #: By cell and by side, "lower" or "upper", the tightest of those.
    binding: dict[tuple[int, str], BindingBound] = field(default_factory=dict)

    @property
    def is_off(self) -> np.ndarray:
        """Whether each cell can send nothing."""
        return (self.max_m <= 0) | (self.max_share <= 0)


@dataclass
class Usage:
    """How the constraints and the objective use the model's quantities."""

    #: By cell: the solver must see m and n themselves, so presolve cannot substitute them.
    needs_m_and_n: np.ndarray
    #: By cell: the share is in some constraint, or in the objective.
    uses_share: np.ndarray
    #: By cell: a larger share can help.
    more_share_helps: np.ndarray
    #: By cell: more bits can help, alone or in share * bits.
    more_bits_help: np.ndarray
    #: By cell: more of share * bits can help, in a linear expression that presolve restates.
    more_cell_rate_helps: np.ndarray
    #: By site: a higher rate can help.
    more_rate_helps: np.ndarray
    #: By site: less information can help, so its definition must stay an equality.
    less_information_helps: np.ndarray
    #: t is in the objective or in a user's constraint, or has a user's bound.
    uses_t: bool
    #: A larger t can help, as under a lower limit. t then need not equal the worst circle's error.
    more_t_helps: bool


class BlockAnalysis:
    """The analysis of one model from `build_model`.

    The constructor reads the model's own components. The caller then reports each constraint that
    is not as built, through the `note_` methods, and calls `finish`. `bounds` and `usage` are
    complete only after that.
    """

    def __init__(self, formulation: Formulation, active_ids: set[int]) -> None:
        """`active_ids` holds the id of every active constraint."""
        self.formulation = formulation
        self.model = formulation.model
        self.as_built = find_as_built(formulation, active_ids)
        formulation.refuse_unsupported_edits(active_ids)

        cell_count = len(self.scaling.site)
        t_interval = interval_of(self.model.t)
        self.usage = Usage(
            needs_m_and_n=~self.as_built.charnes_cooper,
            uses_share=np.zeros(cell_count, dtype=bool),
            # Where sites share tones, a strong site does best to send all of its partners' tones,
            # however coarsely.
            more_share_helps=np.full(cell_count, not formulation.information_is_per_site),
            more_bits_help=np.zeros(cell_count, dtype=bool),
            more_cell_rate_helps=np.zeros(cell_count, dtype=bool),
            more_rate_helps=np.zeros(self.scaling.site_count, dtype=bool),
            less_information_helps=~self.as_built.information,
            uses_t=t_interval != (0, np.inf),
            more_t_helps=t_interval.lower > 0,
        )
        self.bounds = self._read_cell_bounds()
        self._read_site_bounds()
        #: By cell: cranpos has switched it off, since it has no signal and no reason to be sent.
        self.is_empty = np.zeros(cell_count, dtype=bool)

    @property
    def scaling(self) -> Scaling:
        return self.formulation.scaling

    @property
    def is_silent(self) -> np.ndarray:
        """Whether each site can send nothing, `(sites,)`."""
        return self.scaling.sum_by_site(~self.bounds.is_off) == 0

    def rate_limits(self) -> dict[int, ConstraintData]:
        """Return, by site, the constraint `rate_limit` that the model was built with."""
        members = self.formulation.originals["rate_limit"].members
        return dict(zip(self.model.sites, members, strict=True))

    def unedited_circles(self) -> list[BlockData]:
        edited = self.as_built.edited_circles
        return [circle for index, circle in self.model.circle.items() if index not in edited]

    def _read_cell_bounds(self) -> CellBounds:
        usage = self.usage
        min_m, max_m = self._read_variable_bounds("m", np.inf, usage.needs_m_and_n)
        min_n, max_n = self._read_variable_bounds("n", np.inf, usage.needs_m_and_n)
        min_share, max_share = self._read_variable_bounds("share", 1, usage.uses_share)
        sums_to_one = self.as_built.charnes_cooper
        return CellBounds(
            min_m=np.where(sums_to_one, np.maximum(min_m, 1 - max_n), 0.0),
            max_m=np.where(sums_to_one, np.minimum(max_m, 1 - min_n), 1.0),
            min_share=min_share,
            max_share=max_share,
        )

    def _read_variable_bounds(
        self, name: str, built_upper: float, mark_if_integer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds of a cell variable. Raise InputError if they are wider.

        The mask `mark_if_integer` is changed in place: it is set wherever a member is an integer.
        """
        variables = self.formulation.originals[name].members
        lower, upper = np.array([interval_of(variable) for variable in variables], dtype=float).T
        widened = np.flatnonzero((lower < 0) | (upper > built_upper))
        if len(widened):
            variable = variables[widened[0]]
            raise InputError(
                f"{variable.name} is a fraction, so its bounds cannot be widened, to "
                f"{tuple(interval_of(variable))}"
            )
        mark_if_integer |= np.array([not variable.is_continuous() for variable in variables])
        return lower, upper

    def _read_site_bounds(self) -> None:
        """Note what the capacities, and the bounds on each site's variables, imply."""
        model = self.model
        for j in model.sites:
            max_information = interval_of(model.information[j]).upper
            if max_information < np.inf:
                self.usage.less_information_helps[j] = True
            for name, built_bounds in self.formulation.auxiliary_variables.items():
                variable = model.component(name)
                if j in variable and interval_of(variable[j]) != built_bounds:
                    self.usage.less_information_helps[j] = True
            can_have_no_information = max_information <= 0 and self.as_built.information[j]
            if can_have_no_information or not self.scaling.problem.capacity[j]:
                self.note_zero(Quantity("rate", j))

    def note_zero(self, quantity: Quantity) -> None:
        """Note that a quantity of a cell or of a site can only be 0."""
        if quantity.kind == "share":
            self.bounds.max_share[quantity.number] = 0
            self.usage.uses_share[quantity.number] = True
        elif quantity.kind in SITE_KINDS:
            self.bounds.max_m[self.scaling.cells_by_site[quantity.number]] = 0
        else:
            self.bounds.max_m[quantity.number] = 0

    def note_use(
        self, quantity: Quantity, more_helps: bool, less_helps: bool, is_linear: bool
    ) -> None:
        """Note one use of a quantity. `is_linear` says that presolve can restate the expression."""
        usage = self.usage
        kind = quantity.kind
        number = quantity.number
        if kind in ("bits", "cell_rate"):
            usage.more_bits_help[number] |= more_helps

        if kind in SHARE_PRODUCTS and is_linear:
            usage.more_cell_rate_helps[number] |= more_helps and kind == "cell_rate"
        elif kind in SHARE_PRODUCTS:
            usage.needs_m_and_n[number] = True
            usage.uses_share[number] = True
        elif kind in QUANTIZER_KINDS:
            usage.needs_m_and_n[number] = True
        elif kind == "share":
            usage.uses_share[number] = True
            usage.more_share_helps[number] |= more_helps
        elif kind == "rate":
            usage.more_rate_helps[number] |= more_helps
        elif kind == "t":
            usage.uses_t = True
            usage.more_t_helps |= more_helps
        elif kind == "information":
            usage.less_information_helps[number] |= less_helps
        elif kind == "point":  # The error at a point grows as any site's information falls.
            usage.less_information_helps |= more_helps
        elif kind == "reward":
            usage.less_information_helps |= less_helps

    def note_bound(
        self, constraint: ConstraintData, quantity: Quantity, coefficient: float, limits: Interval
    ) -> None:
        """Note that `coefficient` times the m, n or bits of one cell lies within `limits`."""
        cell = quantity.number
        self.bounds.constraints.setdefault(cell, []).append(constraint)
        sides = ((limits.lower, coefficient < 0), (limits.upper, coefficient > 0))
        for right_side, is_upper in sides:
            limit = right_side / coefficient
            if np.isinf(limit):
                continue
            if quantity.kind == "bits" and not is_upper and limit > 0:
                self.usage.more_bits_help[cell] = True
            m, slope = self._as_bound_on_m(quantity, limit)
            binding = BindingBound(constraint, slope / coefficient)
            limits_m_from_above = not is_upper if quantity.kind == "n" else is_upper
            if limits_m_from_above and m < self.bounds.max_m[cell]:
                self.bounds.max_m[cell] = m
                self.bounds.binding[cell, "upper"] = binding
            elif not limits_m_from_above and m > self.bounds.min_m[cell]:
                self.bounds.min_m[cell] = m
                self.bounds.binding[cell, "lower"] = binding

    def _as_bound_on_m(self, quantity: Quantity, limit: float) -> tuple[float, float]:
        """Return the m at which the quantity equals `limit`, and the derivative dm / dlimit."""
        if quantity.kind == "n":
            return 1 - limit, -1.0
        if quantity.kind == "bits" and limit >= 0:
            peak_snr = self.scaling.peak_snr[quantity.number]
            m = float(m_for_nats(peak_snr, LN2 * limit))
            # The rate's derivative is infinite at m = 1.
            return m, LN2 / float(nats_derivative(peak_snr, min(m, 1 - 1e-16)))
        # A negative limit on the bits serves as one on m too, since both are 0 or more.
        return limit, 1.0

    def finish(self, other_variables: list[VarData]) -> None:
        """Complete the analysis, and unfix the default shares that the user has used.

        `other_variables` is `ExpressionReader.variables`: the variables in the user's expressions
        other than share, m, n, the information and t.
        """
        self._note_internal_variables(other_variables)
        self._free_default_shares()

        # Bounds that contradict each other are left to the solver, which reports them.
        bounds = self.bounds
        contradicts = bounds.min_m > bounds.max_m + _BOUND_ROUNDING
        self.usage.needs_m_and_n |= contradicts
        bounds.min_m[contradicts] = 0
        bounds.max_m[contradicts] = 1
        bounds.min_m = np.minimum(bounds.min_m, bounds.max_m)

        if not self.formulation.information_is_per_site:
            self._drop_useless_shares()

    def _note_internal_variables(self, variables: list[VarData]) -> None:
        """Assume the worst where a user's constraint holds an auxiliary or a circle's variable."""
        auxiliary = [self.model.component(name) for name in self.formulation.auxiliary_variables]
        for variable in variables:
            block = variable.parent_block()
            if any(variable.parent_component() is component for component in auxiliary):
                self.usage.less_information_helps[variable.index()] = True
            elif block is not None and block.parent_component() is self.model.circle:
                self.as_built.edited_circles.add(block.index())
                self.usage.uses_t = True
                self.usage.more_t_helps = True

    def _free_default_shares(self) -> None:
        """Free each share that `build_model` fixed at 1, if the user has bounded it or used it."""
        bounds = self.bounds
        for cell, share in enumerate(self.formulation.originals["share"].members):
            is_default = share.fixed and type(share.value) is DefaultShare
            if is_default and (self.usage.uses_share[cell] or share.bounds != (0, 1)):
                share.unfix()
                share.set_value(1.0, skip_validation=True)
                bounds.min_share[cell] = max(share.lb or 0, 0)
                bounds.max_share[cell] = min(bounds.max_share[cell], interval_of(share).upper)

    def _drop_useless_shares(self) -> None:
        """Set to 0 the shares of cells that carry nothing, which a surrogate would still credit."""
        usage = self.usage
        scaling = self.scaling
        may_be_zero = (self.bounds.min_share == 0) & ~usage.uses_share
        has_no_signal = scaling.problem.links.signal[scaling.bin] <= 0
        is_wanted = usage.needs_m_and_n | usage.more_bits_help | usage.more_rate_helps[scaling.site]
        self.is_empty = has_no_signal & may_be_zero & ~is_wanted
        self.bounds.max_share[self.is_empty | ((self.bounds.max_m <= 0) & may_be_zero)] = 0
