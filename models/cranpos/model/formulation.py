"""The state of a model, and the interface between it and the problem classes.

Every model from `build_model` has one `Formulation`, and keeps no other state. Its subclasses, one
for each problem class, say how the information and the error follow from the variables.

In the paper's setting the Pyomo model is exact. In the other classes the true error has no
algebraic form, and the model holds a *surrogate*: a convex approximation whose mutable Params are
fitted at one design, where it is exact. `dc` and `direct` fit it anew in every round.

The variables are indexed by *cell*, which is one frequency bin of one site. `share` is the fraction
of its tones that is sent, m is the fraction of its SNR that such a tone keeps, and n is 1 - m.
`kept` is share * m. Information and errors are in units of those of the *even design*, in which a
site sends the same share of every bin (scaling.py).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyomo.core.base.block import BlockData

from cranpos.design.problem import Problem
from cranpos.errors import InputError
from cranpos.model import circles
from cranpos.model.cells import MIN_START_N, CellValues, from_allocation, store, values_of
from cranpos.model.originals import Originals, full_name
from cranpos.model.scaling import TINY, Scaling
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves


class Formulation(ABC):
    """What cranpos knows about one Pyomo model. `formulation_of` returns it.

    Attributes
    ----------
    scaling
        The numbers that the model was built from.
    originals, circle_originals
        The components of the model, and of each of its circles, as they were built.
    presolve_block
        The block that the transformation "cranpos.presolve" has added, if it was applied.
    """

    #: Whether the model holds a surrogate, and so is exact at one design only.
    has_surrogate: ClassVar[bool] = False
    #: Whether each site has information of its own, which depends on its own spectrum alone. If
    #: not, the sites share tones, and a larger share can help even at no more rate.
    information_is_per_site: ClassVar[bool] = True
    #: Whether `information` is concave in share * m, so that its tangents are upper bounds.
    information_is_concave: ClassVar[bool] = True
    #: The variables, indexed by site, that `information` is defined through, with their bounds.
    #: Each has a constraint whose name is its own followed by "_definition".
    auxiliary_variables: ClassVar[dict[str, tuple[float, float]]] = {}
    #: The names of the constraints that make up the surrogate.
    surrogate_constraints: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: BlockData, scaling: Scaling) -> None:
        self.scaling = scaling
        self.originals = Originals(model)  # `paper.build` records them again once all are added.
        self.circle_originals: dict[int, Originals] = {}
        self.presolve_block: BlockData | None = None
        self._circle_units: dict[int, circles.CircleUnits] = {}
        # A component refers to its model weakly. Reaching the model through one avoids a reference
        # cycle, and stays right in a clone.
        self._sites = model.sites

    @property
    def model(self) -> BlockData:
        return self._sites.parent_block()

    # The information of each site.

    @classmethod
    def can_fold(cls, problem: Problem) -> bool:
        """Return whether the upper half of a symmetric band may stand for all of it."""
        return True

    @abstractmethod
    def add_information(self) -> None:
        """Add the variable `information`, the expression `moment`, and their definitions."""

    @abstractmethod
    def moment(self, site: int, order: int, kept: Sequence[Any]) -> Any:
        """Return the expression `moment[site, order]`, given share * m for each bin of the site."""

    @abstractmethod
    def information_and_gradient(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the true `information`, `(sites,)`, and its gradient in `kept`, `(cells,)`."""

    @abstractmethod
    def defined_values(self, kept: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values, `(sites,)`, of `information` and the auxiliary variables, by name."""

    @abstractmethod
    def information_at(self, sites: np.ndarray, gains: np.ndarray) -> list[Any]:
        """Return an expression for each site's information at its gain, over the even design's."""

    @abstractmethod
    def curves(self) -> InformationCurves:
        """Return the sites' information against their gain, at the values of the variables."""

    # The surrogate. The paper's model has none.

    def add_surrogate(self) -> None:  # noqa: B027
        """Add the surrogate's components that come after the objective."""

    def fit_surrogate(self, cells: CellValues, at_every_gain: bool = True) -> None:  # noqa: B027
        """Make the model exact at `cells`.

        Without `at_every_gain`, the slopes need only be right at each site's operating gain.
        """

    def use_spread(self, spread: float | None) -> None:  # noqa: B027
        """Record the `spread` of the coming solve, for a surrogate that depends on it.

        The spread is the fraction of each link that is spread over the band. It takes effect at the
        next `fit_surrogate`.
        """

    # The epigraph. By default it is the paper's bound within each circle of a cover.

    def add_circle_constraints(self, indices: list[int]) -> None:
        """Fill the blocks `circle[index]` with constraints that bound the error there by t."""
        model = self.model
        for index in indices:
            self._circle_units[index] = circles.add_circle(
                model.circle[index], model.t, self.scaling, index, self.information_at
            )

    def set_circle_variables(self, indices: list[int]) -> float:
        """Give these circles' variables their best values, and return the least t for them."""
        units = {index: self._circle_units[index] for index in indices}
        return circles.set_circle_variables(self.model, self.scaling, units, self.curves())

    def set_point_variables(self) -> None:  # noqa: B027
        """Set the values of any auxiliary variables in the expressions of `error_at`."""

    def circle_errors(self) -> np.ndarray:
        """Return the squared error bound, in m^2, in every circle that the model can hold."""
        return self.scaling.cover_problem.circle_bounds(self.curves())

    def first_circle_errors(self) -> np.ndarray:
        """Return the `circle_errors` that decide which circles a new model holds."""
        return self.scaling.cover_problem.circle_bounds(self.scaling.unit_curves)

    def pick_circles(self, worst_first: np.ndarray, count: int) -> list[int]:
        """Return at most `count` of these circles, to be added in one round."""
        return worst_first[:count].tolist()

    def error_at(self, point: tuple[float, float]) -> Any:
        """Return an expression for the squared error at `point`, in units of `error_unit`."""
        return circles.squared_error_at_point(self.scaling, point, self.information_at)

    # The values of the variables.

    @property
    def defined_variables(self) -> tuple[str, ...]:
        """The names of the variables that have a definition, in order of dependence."""
        return (*self.auxiliary_variables, "information")

    def read_cells(self) -> CellValues:
        """Return the values of share, m and n, moved inside their bounds if a solver left them."""
        return CellValues(
            share=np.clip(values_of(self.originals["share"].members), 0, 1),
            m=np.maximum(values_of(self.originals["m"].members), 0),
            n=np.maximum(values_of(self.originals["n"].members), TINY),
        )

    def store_cells(self, cells: CellValues) -> None:
        """Set the values of share, m and n, where they are not fixed."""
        store(self.originals["share"].members, cells.share)
        store(self.originals["m"].members, cells.m)
        store(self.originals["n"].members, cells.n)

    def cells_from(self, allocation: Allocation, min_n: float = MIN_START_N) -> CellValues:
        """Return the values of share, m and n that stand for `allocation`."""
        shares = self.originals["share"].members
        is_whole = np.array([share.fixed and share.value == 1 for share in shares])
        return from_allocation(self.scaling, allocation, is_whole, min_n)

    def store_information(self, kept: np.ndarray, where: np.ndarray | None = None) -> None:
        """Set the `defined_variables` from share * m, at all sites or at those of a mask."""
        for name, values in self.defined_values(kept).items():
            variable = self.model.component(name)
            sites = [j for j in variable if where is None or where[j]]
            store([variable[j] for j in sites], values[sites])

    # A user's edits.

    def refuse_lost_edits(self) -> None:
        """Raise InputError for an edit that the solver would never see."""
        self.originals.refuse_replaced_components(self.model)
        self.originals.refuse_changed_surrogate(self.model, self.surrogate_remedy())

    def surrogate_remedy(self) -> str:
        """Return the advice for a user who has set a Param of the surrogate."""
        return "Change the scenario's channel instead, or information_definition."

    def refuse_unsupported_edits(self, active_ids: set[int]) -> None:  # noqa: B027
        """Raise InputError for an edit that this class cannot honour.

        `active_ids` holds the id of every active constraint.
        """

    def update_capacities(self) -> None:
        """Bring `scaling.problem` up to date with the values of the Param `capacity`."""
        problem = self.scaling.problem
        capacity = problem.capacity.copy()
        for j, parameter in self.model.capacity.items():
            value = parameter.value
            if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
                name = full_name(self.model, f"capacity[{j}]")
                raise InputError(f"{name} is {value!r}, but must be 0 or more, in bit/s/Hz")
            capacity[j] = value
        if not np.array_equal(capacity, problem.capacity):
            changed = problem.with_capacity_at_same_gains(capacity)
            self.scaling = replace(self.scaling, problem=changed)


def formulation_of(model: BlockData) -> Formulation:
    """Return the state of a model from `build_model`."""
    return model._formulation


def is_model(candidate: object) -> bool:
    """Return whether `candidate` came from `build_model`."""
    return isinstance(getattr(candidate, "_formulation", None), Formulation)


def models_in(top: BlockData) -> list[BlockData]:
    """Return the models from `build_model` among `top` and its active blocks."""
    return [block for block in top.block_data_objects(active=True) if is_model(block)]
