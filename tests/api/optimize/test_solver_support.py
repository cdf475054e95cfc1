"""Pyomo components that a solver cannot take. Each is refused with advice that then works."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from cranpos import InputError, build_model, solve
from support import paper, slow_except

SOLVERS = ("ipopt_casadi", "pounce", "scip")


@pytest.fixture
def model():
    """A model whose block `mine` has variables x and y, each of which is best at 1.

    The design itself has only to be feasible, which makes a solve quick.
    """
    model = build_model(paper(bins=2))
    model.mine = pyo.Block()
    mine = model.mine
    mine.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    mine.y = pyo.Var(bounds=(0, 1), initialize=0.4)
    model.objective.deactivate()
    mine.objective = pyo.Objective(expr=2 * mine.x + mine.y, sense=pyo.maximize)
    return model


def assert_refused(model, message, solvers=SOLVERS):
    """Check that each of the solvers refuses the model with `message`."""
    for name in solvers:
        with pytest.raises(InputError, match=message):
            solve(model, solver=name)


def solution(model, solver, transformation=None):
    """Apply any transformation, solve, and return (x, y) as an approximate value."""
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    solve(model, "direct", solver)
    # The tolerance is wide because complementarity converges slowly.
    return pytest.approx((model.mine.x.value, model.mine.y.value), abs=1e-4)


def test_a_disjunction_needs_big_m(model):
    mine = model.mine
    mine.either = gdp.Disjunction(expr=[[mine.x <= 0.25], [mine.y <= 0.25]])
    assert_refused(model, r"Disjunction mine\.either.*gdp\.bigm.*scip")
    assert solution(model, "scip", "gdp.bigm") == (1, 0.25)


def test_a_disjunct_needs_a_disjunction(model):
    model.mine.case = gdp.Disjunct([1, 2])
    model.mine.case[1].deactivate()
    assert_refused(model, r"Disjunct mine\.case\[2\]")


def test_logic_needs_to_be_made_algebra(model):
    mine = model.mine
    mine.on = pyo.BooleanVar([0, 1])
    mine.binary = pyo.Var([0, 1], within=pyo.Binary)
    for index, variable in enumerate((mine.x, mine.y)):
        mine.on[index].associate_binary_var(mine.binary[index])
        mine.add_component(f"switch_{index}", pyo.Constraint(expr=variable <= mine.binary[index]))
    mine.rule = pyo.LogicalConstraint(expr=mine.on[0].implies(~mine.on[1]))
    assert_refused(
        model, r"LogicalConstraint mine\.rule.*contrib\.logical_to_disjunctive.*gdp\.bigm.*scip"
    )
    pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    assert solution(model, "scip", "gdp.bigm") == (1, 0)


@pytest.mark.parametrize("solver", slow_except(SOLVERS, "ipopt_casadi"))
def test_complementarity_needs_to_be_made_nonlinear(model, solver):
    model.mine.pair = mpec.Complementarity(
        expr=mpec.complements(model.mine.x >= 0, model.mine.y >= 0)
    )
    assert_refused(model, r"Complementarity mine\.pair.*mpec\.simple_nonlinear", [solver])
    # Each is a local optimum.
    assert solution(model, solver, "mpec.simple_nonlinear") in [(1, 0), (0, 1)]


def test_only_scip_takes_a_special_ordered_set(model):
    mine = model.mine
    mine.one = pyo.SOSConstraint(rule=lambda _: ([mine.x, mine.y], [1, 2]), sos=1)
    assert_refused(model, r"SOSConstraint mine\.one.*scip", SOLVERS[:2])
    assert solution(model, "scip") == (1, 0)
    assert min(mine.x.value, mine.y.value) == pytest.approx(0, abs=1e-7)


def test_a_derivative_and_an_integral_need_to_be_discretized(model):
    mine = model.mine
    model.time = dae.ContinuousSet(bounds=(0, 1))
    mine.level = pyo.Var(model.time, initialize=0)
    mine.slope = dae.DerivativeVar(mine.level, initialize=0)
    model.area = dae.Integral(model.time, wrt=model.time, rule=lambda _, at: mine.level[at])
    mine.growth = pyo.Constraint(model.time, rule=lambda mine, at: mine.slope[at] == mine.y)
    mine.small = pyo.Constraint(expr=model.area <= 0.25)
    mine.level[0].fix(0)
    assert_refused(model, r"DerivativeVar mine\.slope.*dae\.finite_difference")
    assert solution(model, "ipopt", "dae.finite_difference") == (1, 0.5)


def test_an_integral_that_the_transformation_missed_is_refused(model):
    mine = model.mine
    mine.time = dae.ContinuousSet(bounds=(0, 1))
    mine.area = dae.Integral(mine.time, wrt=mine.time, rule=lambda mine, at: mine.x * at**2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model)
    assert_refused(model, r"Integral mine\.area.*on the model itself")


def test_an_arc_needs_to_be_expanded(model):
    mine = model.mine
    mine.inlet = network.Port(initialize={"v": mine.x})
    mine.outlet = network.Port(initialize={"v": mine.y})
    mine.pipe = network.Arc(source=mine.inlet, destination=mine.outlet)
    mine.y.setub(0.5)
    assert_refused(model, r"Arc mine\.pipe.*network\.expand_arcs")
    assert solution(model, "ipopt", "network.expand_arcs") == (0.5, 0.5)


def test_an_unknown_component_is_refused_until_it_is_deactivated(model):
    class Treaty(ActiveComponent):
        def __init__(self):
            super().__init__(ctype=Treaty)

    model.mine.peace = Treaty()
    assert_refused(model, r"Treaty mine\.peace")
    model.mine.peace.deactivate()
    assert solution(model, "ipopt") == (1, 1)


def test_a_block_that_is_not_active_states_nothing(model):
    model.spare = pyo.Block()
    model.spare.on = pyo.Var(within=pyo.Binary)
    model.spare.either = gdp.Disjunction(expr=[[model.mine.x <= 0], [model.mine.y <= 0]])
    model.spare.deactivate()
    assert solution(model, "ipopt") == (1, 1)
    model.mine.switch = pyo.Constraint(expr=model.mine.x <= model.spare.on)
    assert_refused(model, r"integer variable spare\.on.*scip", SOLVERS[:2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x, y: pyo.Expr_if(x >= 0.5, x, y), "Expr_if in mine.limit.*Disjunction"),
        (lambda x, y: pyo.ceil(x), "ceil in mine.limit.*integer variable"),
        (lambda x, y: pyo.floor(x), "floor in mine.limit.*integer variable"),
        (lambda x, y: MaxExpression((x, y)), "max in mine.limit.*each of its arguments"),
        (lambda x, y: MinExpression((x, y)), "min in mine.limit.*each of its arguments"),
    ],
)
def test_a_jump_or_a_choice_is_refused_even_within_a_named_expression(model, build, message):
    model.mine.inner = pyo.Expression(expr=build(model.mine.x, model.mine.y))
    model.mine.limit = pyo.Constraint(expr=2 * model.mine.inner <= 1)
    assert_refused(model, message)


def test_an_integer_variable_stands_in_for_ceil(model):
    mine = model.mine
    mine.steps = pyo.Var(within=pyo.Integers)
    mine.near = pyo.Constraint(expr=(0, mine.steps - 4 * mine.x, 1))
    mine.limit = pyo.Constraint(expr=mine.steps <= 2.5)
    assert solution(model, "scip") == (0.5, 1)


def test_a_variable_stands_in_for_max(model):
    mine = model.mine
    mine.larger = pyo.Var(bounds=(None, 0.5), initialize=0.5)
    mine.above_x = pyo.Constraint(expr=mine.larger >= mine.x)
    mine.above_y = pyo.Constraint(expr=mine.larger >= mine.y)
    assert solution(model, "ipopt") == (0.5, 0.5)


def test_rounding_a_parameter_needs_the_ampl_route_or_its_value(model):
    mine = model.mine
    mine.size = pyo.Param(initialize=1.5, mutable=True)
    mine.limit = pyo.Constraint(expr=pyo.ceil(mine.size) * mine.x <= 1)
    assert_refused(model, r"ceil in mine\.limit.*pyo\.value", ("ipopt_casadi", "scip"))
    assert solution(model, "pounce") == (0.5, 1)


@pytest.mark.parametrize("solver", slow_except(SOLVERS, "ipopt_casadi"))
def test_every_solver_takes_abs(model, solver):
    model.mine.limit = pyo.Constraint(expr=abs(model.mine.x - 0.25) <= 0.5)
    assert solution(model, solver) == (0.75, 1)


def test_a_function_that_scip_lacks_is_sent_to_ipopt(model):
    model.mine.limit = pyo.Constraint(expr=pyo.atan(model.mine.x) <= pyo.atan(0.75))
    assert_refused(model, r"atan in mine\.limit.*ipopt", ["scip"])
    assert solution(model, "ipopt") == (0.75, 1)


def test_a_python_callback_is_refused_once_a_constraint_uses_it(model):
    model.mine.square = pyo.ExternalFunction(lambda x: x * x)
    assert solution(model, "ipopt") == (1, 1)
    model.mine.limit = pyo.Constraint(expr=model.mine.square(model.mine.x) <= 0.25)
    assert_refused(model, r"external function square in mine\.limit")
