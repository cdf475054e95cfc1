"""The Pyomo transformation "cranpos.presolve", which shows what the solver is handed.

It makes the changes that `solve` makes for each call of the solver, through the same `Subproblem`,
and leaves them in place. Importing this module registers it, and `build_model` does so.

m, n and h are the terms of a bin's rate, h(m) - ln(n), which dc.py defines.
"""

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData

from cranpos.errors import InputError
from cranpos.model.formulation import formulation_of, models_in
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.changes import ScratchBlocks
from cranpos.optimize.iterates import evaluate_iterate
from cranpos.optimize.presolve.cells import store_m_and_n
from cranpos.optimize.safeguards.guard import make_step_rules
from cranpos.optimize.subproblem import Subproblem


@TransformationFactory.register(
    "cranpos.presolve", doc="Restate a model from cranpos.build_model as cranpos.solve poses it."
)
class PresolveTransformation(Transformation):
    """Turn a model into the problem that the solver gets in the first round of `direct`.

    With `linearize=True` it is the first round of `dc` instead, in which the tangent at the model's
    present values stands for h. The variables are left at the solver's starting point.

    Examples
    --------
    >>> presolve = pyo.TransformationFactory("cranpos.presolve")
    >>> presolved = presolve.create_using(model)
    >>> pyo.SolverFactory("ipopt").solve(presolved)
    >>> presolve.propagate_solution(presolved, model)
    """

    CONFIG = ConfigDict("cranpos.presolve")
    CONFIG.declare(
        "linearize",
        ConfigValue(default=False, domain=bool, description="Put the tangent in place of h."),
    )

    def _apply_to(self, model: BlockData, **options: object) -> None:
        linearize = self.CONFIG(options).linearize
        if not models_in(model):
            raise InputError(
                "cranpos.presolve takes a model from build_model, or a Pyomo model that holds "
                "such models as blocks"
            )
        analysis = Analysis(model)
        subproblem = Subproblem(analysis, ScratchBlocks(), linearize=linearize, presolve=True)
        start = evaluate_iterate(analysis)
        subproblem.linearize_at(start)
        for rule in make_step_rules(analysis):
            rule.prepare_surrogate()
        subproblem.start_near(start)
        for changes in subproblem.changes():
            changes.apply()
        for tangent in subproblem.tangents:
            tangent.parameters.activate()

        assert subproblem.presolve is not None
        for block, presolve in zip(analysis.blocks, subproblem.presolve.blocks, strict=True):
            block.formulation.presolve_block = presolve.block

    def propagate_solution(self, presolved_model: BlockData, original_model: BlockData) -> None:
        """Copy a solution of `presolved_model` into the model that `create_using` made it from.

        The original's m and n, which presolve has replaced, get the values that they stand for. So
        do the information and t. `cranpos.solve` then starts from that point.
        """
        analysis = Analysis(original_model)
        formulations = [formulation_of(model) for model in models_in(presolved_model)]
        is_presolved = all(formulation.presolve_block is not None for formulation in formulations)
        if len(formulations) != len(analysis.blocks) or not is_presolved:
            raise InputError(
                "propagate_solution takes the result of create_using, and then the model that it "
                "was made from"
            )

        for variable in original_model.component_data_objects(pyo.Var, active=True):
            identifier = pyo.ComponentUID(variable, context=original_model)
            solved = identifier.find_component_on(presolved_model)
            if solved is not None and not variable.fixed:
                variable.set_value(solved.value, skip_validation=True)

        for block, formulation in zip(analysis.blocks, formulations, strict=True):
            presolve = formulation.presolve_block
            assert presolve is not None
            position = {key: cell for cell, key in enumerate(block.scaling.cell_keys)}
            changed = [position[key] for key in presolve.kept]
            substituted = [position[key] for key in presolve.m]
            store_m_and_n(block, presolve, changed, substituted)
        evaluate_iterate(analysis, is_final=True)
