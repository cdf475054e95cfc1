"""Relaxing the definition of each site's information to a convex inequality.

The information is concave in share * m, so "information <= its definition" is a convex constraint,
and the equality is not. Where more information never hurts, the inequality binds at an optimum.

share * m is the fraction of a bin's SNR that a site forwards. Under line of sight, the information
is the second moment in frequency of the forwarded SNR, about its mean frequency `centre`.
`model/line_of_sight.py` defines it as moment[2] - centre * moment[1], where centre is
moment[1] / moment[0].
"""

from functools import singledispatch

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from cranpos.model.formulation import Formulation
from cranpos.model.line_of_sight import LineOfSightFormulation
from cranpos.model.multipath import MultipathFormulation


class RelaxedDefinitions:
    """The inequalities of one model, which are added to the presolve's `block`.

    `may_relax`, `(sites,)`, marks the sites at which less information can never help. This base
    class relaxes nothing, which is always valid.

    Attributes
    ----------
    sites
        The sites whose definitions the inequalities replace.
    """

    #: The variables, indexed by site, that are 0 at a site that sends nothing.
    zero_when_silent: tuple[str, ...] = ("information",)

    def __init__(self, formulation: Formulation, block: BlockData, may_relax: np.ndarray) -> None:
        self._formulation = formulation
        self._block = block
        self.sites = self._add_inequalities(formulation.model, may_relax)

    def _add_inequalities(self, model: BlockData, may_relax: np.ndarray) -> list[int]:
        """Add the inequalities to the block, and return the sites that got one."""
        return []

    def start_at(self, kept: np.ndarray) -> None:
        """Give any new variables their values for share * m, `(cells,)`."""

    def recover_duals(self, duals: pyo.Suffix) -> None:
        """Pass the multipliers of the inequalities to the definitions that they stood in for."""
        model = self._formulation.model
        for j in self.sites:
            duals[model.information_definition[j]] = duals.pop(
                self._block.information_limit[j], 0.0
            )


class RelaxedMoments(RelaxedDefinitions):
    """information + moment[1]^2 / moment[0] <= moment[2], which needs no variable `centre`."""

    def _add_inequalities(self, model: BlockData, may_relax: np.ndarray) -> list[int]:
        block = self._block
        # The definition of a symmetric site is linear already.
        sites = [j for j in model.asymmetric if may_relax[j]]
        keys = [(j, order) for j in sites for order in (0, 1)]
        # With variables for the two moments, the quotient has a small Hessian and not a dense one.
        block.moment = pyo.Var(keys, doc="the moments of order 0 and 1")
        block.moment_definition = pyo.Constraint(keys)
        block.information_limit = pyo.Constraint(pyo.Any)
        for key in keys:
            block.moment_definition[key] = block.moment[key] == model.moment[key]
        for j in sites:
            block.moment[j, 0].setlb(0)
            off_centre = block.moment[j, 1] ** 2 / block.moment[j, 0]
            block.information_limit[j] = model.information[j] + off_centre - model.moment[j, 2] <= 0
        return sites

    def start_at(self, kept: np.ndarray) -> None:
        scaling = self._formulation.scaling
        for order in (0, 1):
            moment = scaling.sum_by_site(scaling.strength * kept * scaling.offset**order)
            for j in self.sites:
                self._block.moment[j, order].set_value(float(moment[j]))

    def recover_duals(self, duals: pyo.Suffix) -> None:
        super().recover_duals(duals)
        for constraint in self._block.moment_definition.values():
            duals.pop(constraint, None)


class RelaxedFilter(RelaxedDefinitions):
    """energy <= 1 / moment[-1], and information <= 1 / (clutter + 1 / energy).

    Here `moment[j, -1]` is not a moment of frequency. It is the variance from noise, which is the
    sum over bins of filter_weight / (share * m + slack). See `model/multipath.py`.
    `clutter` is the variance from echoes, which no rate removes. The filter is the linear one with
    which the site estimates its range, and is held fixed during a solve.
    """

    zero_when_silent = ("information", "energy")

    def _add_inequalities(self, model: BlockData, may_relax: np.ndarray) -> list[int]:
        block = self._block
        sites = [j for j in model.sites if may_relax[j]]
        block.energy_limit = pyo.Constraint(pyo.Any)
        block.information_limit = pyo.Constraint(pyo.Any)
        for j in sites:
            # This is energy * moment <= 1, times the energy. Each bin then adds a multiple of
            # energy^2 / (share * m + slack), which is convex in the energy and in share * m.
            energy = model.energy[j]
            block.energy_limit[j] = energy**2 * model.moment[j, -1] - energy <= 0
            _, defined_information = model.information_definition[j].expr.args
            block.information_limit[j] = model.information[j] - defined_information <= 0
        return sites

    def recover_duals(self, duals: pyo.Suffix) -> None:
        super().recover_duals(duals)
        model = self._formulation.model
        for j in self.sites:
            dual = duals.pop(self._block.energy_limit[j], 0.0)
            # `energy_limit` is the definition times the energy, which scales the multiplier.
            duals[model.energy_definition[j]] = dual * model.energy[j].value


@singledispatch
def relaxation_for(formulation: Formulation) -> type[RelaxedDefinitions]:
    """Return the relaxation that suits a formulation's definitions."""
    return RelaxedDefinitions


@relaxation_for.register
def _(formulation: LineOfSightFormulation) -> type[RelaxedDefinitions]:
    return RelaxedMoments


@relaxation_for.register
def _(formulation: MultipathFormulation) -> type[RelaxedDefinitions]:
    return RelaxedFilter
