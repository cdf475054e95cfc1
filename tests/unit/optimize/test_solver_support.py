"""Each refusal, and then its advice, followed to a design."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from cranpos import InputError, build_model, solve
from cranpos.optimize.analysis.structure import Analysis
from cranpos.optimize.feasibility import worst_violation
from cranpos.optimize.solver_support import require_supported
from cranpos.solvers.discovery import open_solver
from support import paper

SOLVERS = ("ipopt_casadi", "pounce", "scip")


@pytest.fixture
def model():
    """On a sub-block, x and y would each like to be 1. The design has only to be feasible, which is quick."""
    model = build_model(paper(bins=2))
    model.mine = mine = pyo.Block()
    mine.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    mine.y = pyo.Var(bounds=(0, 1), initialize=0.4)
    model.objective.deactivate()
    mine.wish = pyo.Objective(expr=2 * mine.x + mine.y, sense=pyo.maximize)
    return model


def refused(model, message, solvers=SOLVERS):
    for name in solvers:
        with pytest.raises(InputError, match=message):
            solve(model, solver=name)


def answer(model, solver, transformation=None):
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    solve(model, "direct", solver)
    # Complementarity converges slowly.
    return pytest.approx((model.mine.x.value, model.mine.y.value), abs=1e-4)


def test_a_disjunction_needs_big_m(model):
    mine = model.mine
    mine.either = gdp.Disjunction(expr=[[mine.x <= 0.25], [mine.y <= 0.25]])
    refused(model, r"Disjunction mine\.either.*gdp\.bigm.*scip")
    assert answer(model, "scip", "gdp.bigm") == (1, 0.25)


def test_a_disjunct_needs_a_disjunction(model):
    model.mine.case = gdp.Disjunct([1, 2])
    model.mine.case[1].deactivate()
    refused(model, r"Disjunct mine\.case\[2\]")


def test_logic_needs_to_be_made_algebra(model):
    mine = model.mine
    mine.on = pyo.BooleanVar([0, 1])
    mine.binary = pyo.Var([0, 1], within=pyo.Binary)
    for index, variable in enumerate((mine.x, mine.y)):
        mine.on[index].associate_binary_var(mine.binary[index])
        mine.add_component(f"switch_{index}", pyo.Constraint(expr=variable <= mine.binary[index]))
    mine.rule = pyo.LogicalConstraint(expr=mine.on[0].implies(~mine.on[1]))
    refused(
        model, r"LogicalConstraint mine\.rule.*contrib\.logical_to_disjunctive.*gdp\.bigm.*scip"
    )
    pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    assert answer(model, "scip", "gdp.bigm") == (1, 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_complementarity_needs_to_be_made_nonlinear(model, solver):
    model.mine.pair = mpec.Complementarity(
        expr=mpec.complements(model.mine.x >= 0, model.mine.y >= 0)
    )
    refused(model, r"Complementarity mine\.pair.*mpec\.simple_nonlinear", [solver])
    # Each is a local optimum.
    assert answer(model, solver, "mpec.simple_nonlinear") in [(1, 0), (0, 1)]


def test_only_scip_takes_a_special_ordered_set(model):
    mine = model.mine
    mine.one = pyo.SOSConstraint(rule=lambda _: ([mine.x, mine.y], [1, 2]), sos=1)
    refused(model, r"SOSConstraint mine\.one.*scip", SOLVERS[:2])
    assert worst_violation(
        [], [], model.component_data_objects(pyo.SOSConstraint, active=True)
    ) == (0.4, "mine.one")
    assert answer(model, "scip") == (1, 0)
    assert (
        worst_violation([], [], model.component_data_objects(pyo.SOSConstraint, active=True))[0]
        <= 1e-7
    )


@pytest.mark.parametrize(("values", "size"), [((0, 3, 2), 0), ((3, 0, 2), 2), ((1, 2, -3), 1)])
def test_a_set_of_the_second_kind_allows_two_neighbours(values, size):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize=dict(enumerate(values)))
    model.two = pyo.SOSConstraint(var=model.x, sos=2)
    assert worst_violation(
        [], [], model.component_data_objects(pyo.SOSConstraint, active=True)
    ) == (size, "two")


def test_a_derivative_and_an_integral_need_to_be_discretized(model):
    mine = model.mine
    model.time = dae.ContinuousSet(bounds=(0, 1))
    mine.level = pyo.Var(model.time, initialize=0)
    mine.slope = dae.DerivativeVar(mine.level, initialize=0)
    model.area = dae.Integral(model.time, wrt=model.time, rule=lambda _, at: mine.level[at])
    mine.growth = pyo.Constraint(model.time, rule=lambda mine, at: mine.slope[at] == mine.y)
    mine.small = pyo.Constraint(expr=model.area <= 0.25)
    mine.level[0].fix(0)
    refused(model, r"DerivativeVar mine\.slope.*dae\.finite_difference")
    assert answer(model, "ipopt", "dae.finite_difference") == (1, 0.5)


def test_an_integral_that_the_transformation_missed_is_refused(model):
    mine = model.mine
    mine.time = dae.ContinuousSet(bounds=(0, 1))
    mine.area = dae.Integral(mine.time, wrt=mine.time, rule=lambda mine, at: mine.x * at**2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model)
    refused(model, r"Integral mine\.area.*on the model itself")


def test_an_arc_needs_to_be_expanded(model):
    mine = model.mine
    mine.inlet, mine.outlet = (
        network.Port(initialize={"v": mine.x}),
        network.Port(initialize={"v": mine.y}),
    )
    mine.pipe = network.Arc(source=mine.inlet, destination=mine.outlet)
    mine.y.setub(0.5)
    refused(model, r"Arc mine\.pipe.*network\.expand_arcs")
    assert answer(model, "ipopt", "network.expand_arcs") == (0.5, 0.5)


def test_an_unknown_component_is_refused_until_it_is_deactivated(model):
    class Treaty(ActiveComponent):
        def __init__(self):
            super().__init__(ctype=Treaty)

    model.mine.peace = Treaty()
    refused(model, r"Treaty mine\.peace")
    model.mine.peace.deactivate()
    assert answer(model, "ipopt") == (1, 1)


def test_a_block_that_is_not_active_states_nothing(model):
    model.spare = pyo.Block()
    model.spare.on = pyo.Var(within=pyo.Binary)
    model.spare.either = gdp.Disjunction(expr=[[model.mine.x <= 0], [model.mine.y <= 0]])
    model.spare.deactivate()
    assert answer(model, "ipopt") == (1, 1)
    model.mine.switch = pyo.Constraint(expr=model.mine.x <= model.spare.on)
    refused(model, r"integer variable spare\.on.*scip", SOLVERS[:2])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x, y: pyo.Expr_if(x >= 0.5, x, y), "Expr_if in mine.limit.*Disjunction"),
        (lambda x, y: pyo.ceil(x), "ceil in mine.limit.*integer variable"),
        (lambda x, y: pyo.floor(x), "floor in mine.limit.*integer variable"),
        (lambda x, y: MaxExpression((x, y)), "max in mine.limit.*each of its arguments"),
        (lambda x, y: MinExpression((x, y)), "min in mine.limit.*each of its arguments"),
    ],
)
def test_a_jump_or_a_choice_is_refused_even_within_a_named_expression(model, make, message):
    model.mine.inner = pyo.Expression(expr=make(model.mine.x, model.mine.y))
    model.mine.limit = pyo.Constraint(expr=2 * model.mine.inner <= 1)
    refused(model, message)


def test_an_integer_variable_stands_in_for_ceil(model):
    mine = model.mine
    mine.steps = pyo.Var(within=pyo.Integers)
    mine.near = pyo.Constraint(expr=(0, mine.steps - 4 * mine.x, 1))
    mine.limit = pyo.Constraint(expr=mine.steps <= 2.5)
    assert answer(model, "scip") == (0.5, 1)


def test_a_variable_stands_in_for_max(model):
    mine = model.mine
    mine.most = pyo.Var(bounds=(None, 0.5), initialize=0.5)
    mine.above = pyo.Constraint(
        [0, 1], rule=lambda mine, index: mine.most >= (mine.x, mine.y)[index]
    )
    assert answer(model, "ipopt") == (0.5, 0.5)


def test_rounding_a_parameter_needs_the_ampl_route_or_its_value(model):
    mine = model.mine
    mine.size = pyo.Param(initialize=1.5, mutable=True)
    mine.limit = pyo.Constraint(expr=pyo.ceil(mine.size) * mine.x <= 1)
    refused(model, r"ceil in mine\.limit.*pyo\.value", ("ipopt_casadi", "scip"))
    assert answer(model, "pounce") == (0.5, 1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_abs(model, solver):
    model.mine.limit = pyo.Constraint(expr=abs(model.mine.x - 0.25) <= 0.5)
    assert answer(model, solver) == (0.75, 1)


def test_a_function_that_scip_lacks_is_sent_to_ipopt(model):
    model.mine.limit = pyo.Constraint(expr=pyo.atan(model.mine.x) <= pyo.atan(0.75))
    refused(model, r"atan in mine\.limit.*ipopt", ["scip"])
    assert answer(model, "ipopt") == (0.75, 1)


def test_a_python_callback_is_refused(model):
    model.mine.square = pyo.ExternalFunction(lambda x: x * x)
    require_supported(Analysis(model), open_solver("ipopt"))
    model.mine.limit = pyo.Constraint(expr=model.mine.square(model.mine.x) <= 0.25)
    refused(model, r"external function square in mine\.limit")
