"""The iterates of a model that the user may have extended. Nothing is kept unless their constraints hold for it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from cranpos.design.design import finite
from cranpos.design.records import Floor
from cranpos.formulation import extensions
from cranpos.formulation.circles import add_circles, violated_circles, worst_circles
from cranpos.formulation.demands import UserDemands
from cranpos.formulation.filters import MARGIN, curves_of, freeze_curves
from cranpos.formulation.paper import TIE_BREAK
from cranpos.formulation.scaling import scaling_of
from cranpos.formulation.state import Cells, allocation_from, cells_from, freeze, load_cells, read_cells, settle_bounds
from cranpos.links.spectra import Allocation
from cranpos.methods.iterates import Iterates
from cranpos.solvers.sos import sos_violation

_FEASIBLE = 1e-6  # Relative. Solvers promise about 1e-8.
_LEAST_SIZE = 1e-7  # An objective under this is taken to be 0, not small.
_NO_FLOOR = 1e-300


class UserIterates(Iterates):
    demands: UserDemands

    def __init__(self, model: Any) -> None:
        extensions.follow_capacities(model)
        demands = UserDemands(model)
        extensions.follow_cover(model, demands.silent)
        demands.scaling = scaling_of(model)
        super().__init__(model, demands)
        self.objective = extensions.active_objective(model)
        self.own_objective = extensions.has_own_objective(model)
        self.values: list[float] = []  # Of what is minimized, in each round.
        self.earlier = self.information  # Of the round before the last.
        self.variables: list[tuple[Any, float]] = []

    @property
    def tie_break(self) -> float:
        chosen = self.model.tie_break.value
        return 1.0 if chosen == TIE_BREAK and self.own_objective and self.demands.splits_by_site else chosen

    def objective_size(self) -> float:
        """The sum of its terms' sizes, so that terms which cancel do not make it look small."""
        if self.own_objective:
            return 1.0 if self.tie_break == 1 else max(self.model.t.value, _LEAST_SIZE)
        terms = self.objective.expr.args if isinstance(self.objective.expr, SumExpression) else [self.objective.expr]
        size = sum(abs(pyo.value(term, exception=False) or 0.0) for term in terms)
        return size if _LEAST_SIZE < size < np.inf else 1.0

    def begin(self) -> Cells:
        """The start is wherever the variables stand, and need not be feasible."""
        cells = read_cells(self.model)
        load_cells(self.model, *cells)
        settle_bounds(self.model)
        self.accept(cells, 0, None)
        return cells

    def _violation(self, allocation: Allocation, raw: Cells) -> tuple[float, str]:
        """Load `allocation`, which is `raw` but for trimming and dropping, and check it."""
        d, (share, m, n) = self.demands, cells_from(self.model, allocation, _NO_FLOOR)
        # A cell is dropped by its share, unless that must stay or its m is 0 already.
        stays = (share == 0) & ((d.least_share > 0) | (raw[1] == 0))
        idle = (share == 0) & ~stays
        m[idle] = np.where(d.linked, raw[1], d.least_m)[idle]
        n[idle] = np.where(d.linked, raw[2], np.maximum(1 - d.least_m, _NO_FLOOR))[idle]
        load_cells(self.model, np.where(stays, raw[0], share), m, n)
        if self.scaling.curved:
            freeze(self.model, (share, m, n), curves=True)
            settle_bounds(self.model)
        return max(extensions.worst_violation(self.model, d.constraints), sos_violation(self.model))

    def _value(self) -> float:
        """What is minimized: the cover bound, or the user's objective without the reward that breaks ties."""
        if self.own_objective:
            return float(np.sqrt(self.bounds.max()))
        value = extensions.value_of(self.objective)
        if value is None:
            return np.inf
        return int(self.objective.sense) * value - self.demands.reward_weight * pyo.value(self.model.reward)

    def accept(self, cells: Cells, iterations: int, change: float | None) -> bool:
        problem, allocation = self.problem, allocation_from(self.model, *cells)
        over = problem.links.rate(allocation) > problem.capacity * (1 + _FEASIBLE)
        if over.any():
            self.complaint = f"site {over.argmax()} is over its capacity. Raise model.capacity[{over.argmax()}]"
            return False
        allocation = self._within_capacity(allocation)
        size, name = self._violation(allocation, cells)
        self.satisfied = size <= _FEASIBLE
        if not self.satisfied:
            self.complaint = f"{name} is violated by {size:.3g}"
            return self.scaling.curved  # The curves have moved, and the next round allows for that.
        information = problem.information(allocation)
        self.bounds = self.scaling.covered.circle_bounds(curves_of(self.model, information))
        if self.demands.uses_t and violated_circles(self.model, self.bounds):
            return True  # But t is too low, and so is any limit on it.
        value, last = self._value(), self.values[-1] if self.values else np.inf
        if value > last + 100 * _FEASIBLE * abs(last):  # As when a global solver runs out of time.
            self.improvement = value / last - 1 if self.scaling.filtered and last > 0 else np.inf
            self.inertia = (1 + self.inertia) / 2
            return True
        self.improvement = abs(value - last) / max(abs(value), 1e-9) if np.isfinite(value) else np.inf
        if self.own_objective and self.tie_break == 1:  # Every site counts then, not only those of the worst circle.
            # A solver's tolerance can leave the loop swinging between two points.
            moved = np.abs(information - [self.information, self.earlier]) / np.maximum(information, _NO_FLOOR)
            self.improvement, self.earlier = float(moved.max(axis=1).min()), self.information
        self.values.append(value)
        self.variables = [(v, v.value) for v in self.model.component_data_objects(pyo.Var, active=True)]
        self._record(allocation, information, iterations, change)
        return True

    def refreeze(self, cells: Cells) -> None:
        super().refreeze(cells)
        if self.scaling.curved:
            freeze_curves(self.model, curves_of(self.model, self.scaling.information_unit), MARGIN)

    def is_proven(self, gap: float) -> bool:
        return self.own_objective and super().is_proven(gap)

    def finish(self) -> Allocation | None:
        """The last feasible allocation, left in the model too. It is tidied only where that breaks nothing."""
        if self.allocation is None:
            return None
        for variable, value in self.variables:
            variable.set_value(value, skip_validation=True)
        raw = read_cells(self.model)
        allowed = max(self._violation(self.allocation, raw)[0], 1e-8)
        candidates = [super().finish() if self.own_objective else None, self._without_dust(self.allocation)]
        # Whole tones lose a little information, and are worth it.
        whole = self.problem.buildable(candidates[0]) if candidates[0] and self.scaling.filtered else None
        for tidy in (whole, *candidates, self.allocation):
            if tidy is not None and self._violation(tidy, raw)[0] <= allowed and self._is_loaded(tidy, tidy is whole):
                break
        if tidy is whole and whole:
            self.bounds = self.scaling.covered.circle_bounds(curves_of(self.model, self.problem.information(whole)))
            self.values[-1] = self._value()
        if not self.demands.uses_t:  # The solver has not seen t.
            add_circles(self.model, set(worst_circles(self.bounds, 1)) - set(self.model.circles))
            settle_bounds(self.model)
        return tidy

    def _is_loaded(self, allocation: Allocation, may_lose: bool) -> bool:
        """False where a fixed variable has kept the model from it, or where it has lost information."""
        problem, sites = self.problem, list(self.model.sites)
        unit = self.scaling.information_unit[sites]
        wanted = problem.information(allocation)[sites] / unit
        held = problem.information(allocation_from(self.model, *read_cells(self.model)))[sites] / unit
        stated = [variable.value for variable in self.model.information.values()]
        enough = may_lose or (wanted >= self.information[sites] / unit - 1e-6).all()
        return bool(enough and np.allclose([held, stated], wanted, rtol=1e-7, atol=1e-12))

    def floor(self, seconds: float) -> Floor | None:
        """What no design within the user's constraints can beat. None where the scenario's own gap is as good."""
        from cranpos.methods.floor import relax

        value, least = self.values[-1], -np.inf
        if self.is_proven(_FEASIBLE):
            return None
        if extensions.is_intact(self.model) and np.isfinite(value):
            in_model = value**2 / self.scaling.error_unit if self.own_objective else value
            least = relax(self.model, self.demands, *read_cells(self.model)[:2], in_model, seconds).floor
        if self.own_objective:
            unconstrained = np.sqrt(
                self.scaling.covered.circle_bounds(curves_of(self.model, self.problem.optimum.upper_bound)).max()
            )
            least = max(float(np.sqrt(max(least, 0) * self.scaling.error_unit)), float(unconstrained))
        sign, name = int(self.objective.sense), "cover_bound_m" if self.own_objective else self.objective.name
        floors = [Floor(objective=name, value=finite(sign * v), best=finite(sign * min(least, v))) for v in self.values]
        self.history = [r.model_copy(update={"gap": finite(f.gap)}) for r, f in zip(self.history, floors, strict=True)]
        return floors[-1]
