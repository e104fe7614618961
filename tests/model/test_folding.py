"""A folded program against Pyomo's own values, and against mpmath's derivatives."""

import math
import random

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_fractional.pyomo_support._folding import Folder
from pyomo_fractional.pyomo_support._program import NonlinearProgram

# Each keeps its arguments within its domain, and takes a library: pyomo.environ or mpmath.
OPERATIONS = [
    lambda lib, a, b: a + b,
    lambda lib, a, b: 1.5 * a - b / 3 + 0.25,
    lambda lib, a, b: a * b,
    lambda lib, a, b: a / (2 + b**2),
    lambda lib, a, b: -(a**3),
    lambda lib, a, b: (1 + a**2) ** lib.sin(b),
    lambda lib, a, b: lib.exp(-(a**2)) * b,
    lambda lib, a, b: lib.log(1 + a * a) + lib.sqrt(2 + lib.cos(b)),
    lambda lib, a, b: lib.tanh(a) - lib.atan(b),
    lambda lib, a, b: abs(a - 0.123) + lib.asinh(b),
]


def random_function(draws, depth):
    """Return a function of a library and five leaves."""
    if depth == 0:
        place = draws.randrange(5)
        return lambda lib, leaves: leaves[place]
    operation = draws.choice(OPERATIONS)
    left, right = (random_function(draws, draws.randrange(depth)) for _ in range(2))
    return lambda lib, leaves: operation(lib, left(lib, leaves), right(lib, leaves))


def dense(at, entries, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, at, entries)
    return matrix


def three_variables(start=(0.3, -0.7, 1.1)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(start)))
    m.all = pyo.Constraint(expr=sum(m.x.values()) == 0)  # so that the columns are in order
    return m


@pytest.mark.parametrize("seed", range(25))
def test_values_and_derivatives_of_random_expressions(seed):
    draws = random.Random(seed)
    row, cost = random_function(draws, 5), random_function(draws, 5)
    m = three_variables()
    m.p, m.held = pyo.Param(initialize=0.6, mutable=True), pyo.Var()
    m.held.fix(-0.4)
    leaves = [*m.x.values(), m.p, m.held]
    m.row = pyo.Constraint(expr=row(pyo, leaves) + m.x[0] == 2)
    m.cost = pyo.Objective(expr=cost(pyo, leaves), sense=pyo.maximize)
    program = NonlinearProgram([m.all, m.row], m.cost)
    x = program.point()

    def lagrangian(*free):
        return -cost(mpmath, [*free, 0.6, -0.4]) + 3 * (row(mpmath, [*free, 0.6, -0.4]) + free[0])

    units = np.eye(3, dtype=int)
    gradient = [mpmath.diff(lagrangian, x.tolist(), unit.tolist()) for unit in units]
    hessian = [
        [mpmath.diff(lagrangian, x.tolist(), (a + b).tolist()) for a in units] for b in units
    ]
    assert program.cost(x) == pytest.approx(-m.cost(), abs=1e-12)
    assert program.offsets(x)[1] == pytest.approx(pyo.value(m.row.body) - 2, abs=1e-12)
    jacobian = dense(program.jacobian_at, program.jacobian(x), (2, 3))
    assert program.gradient(x) + 3 * jacobian[1] == pytest.approx(
        np.array(gradient, float), abs=1e-9
    )
    ours = dense(program.hessian_at, program.hessian(x, np.array([0.0, 3.0])), (3, 3))
    assert ours == pytest.approx(np.array(hessian, float), abs=1e-8)


@pytest.mark.parametrize(
    ("build", "slope"),
    [
        (lambda x: pyo.Expr_if(x[1] >= 0, pyo.sqrt(x[1]), 2 * x[1]), 2),
        (lambda x: pyo.Expr_if(pyo.inequality(-1, x[1], 0), x[1] ** 2, 5), -1.4),
        (lambda x: MaxExpression((x[0], -3 * x[1], 1)), -3),
        (lambda x: MinExpression((x[0], 4 * x[1])), 4),
    ],
)
def test_only_the_branch_that_is_taken_counts(build, slope):
    m = three_variables()
    m.cost = pyo.Objective(expr=build(m.x))
    program = NonlinearProgram([m.all], m.cost)
    assert program.gradient(program.point()) == pytest.approx([0, slope, 0])


def test_a_dropped_factor_or_summand_leaves_the_form_as_it_is():
    x = three_variables().x
    forms = {Folder().fold(pyo.exp(a * x[0] + b)).forms for a, b in [(1, 0), (2, 0), (1, 3)]}
    assert len(forms) == 1


def test_a_term_that_a_param_switches_off_is_not_evaluated():
    m = three_variables()
    m.k = pyo.Param(initialize=0, mutable=True)
    m.row = pyo.Constraint(expr=m.x[0] + m.k * pyo.log(m.x[1]) == 1)
    program = NonlinearProgram([m.row])
    assert program.linear.all() and program.offsets(program.point()) == pytest.approx([-0.7])


def test_an_expression_may_be_deep_and_may_share_its_parts():
    """Written out, the shared one would have 2^60 terms."""
    m, number, slope = three_variables(), 0.3, 1.0
    m.level = pyo.Expression(range(61))
    m.level[0], deep = m.x[0], m.x[1]
    for k in range(60):
        m.level[k + 1] = pyo.sin(m.level[k]) * pyo.cos(m.level[k])
        number, slope = math.sin(2 * number) / 2, slope * math.cos(2 * number)
    for _ in range(3000):
        deep = abs(deep)
    m.cost = pyo.Objective(expr=m.level[60] + deep)
    program = NonlinearProgram([m.all], m.cost)
    assert program.cost(program.point()) == pytest.approx(number + 0.7)
    assert program.gradient(program.point()) == pytest.approx([slope, -1, 0])


def test_a_long_sum_times_a_variable():
    m = three_variables()
    m.cost = pyo.Objective(expr=m.x[2] * sum((m.x[0] - k) ** 2 for k in range(20)) / m.x[1])
    program, misses = NonlinearProgram([m.all], m.cost), 0.3 - np.arange(20)
    expected = [2.2 * misses.sum() / -0.7, -1.1 * misses @ misses / 0.49, misses @ misses / -0.7]
    assert program.gradient(program.point()) == pytest.approx(expected)
