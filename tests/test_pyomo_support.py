"""One test for each private attribute of Pyomo that the package relies on."""

import functools

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import PeriodicMean, PeriodicSet, get_solver
from pyomo_fractional.pyomo_support import _conditional, _patches, _private
from pyomo_fractional.pyomo_support._checkpoint import Checkpoint
from pyomo_fractional.pyomo_support._record import Record

from problems import printed


def test_set_units():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1])
    _private.set_units(m.x, pyo.units.m)
    assert str(m.x[1].get_units()) == "m"


def test_mark_scalar():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(1, 3)
    m.mean = PeriodicMean(m.t, rule=lambda m, t: t)
    assert m.mean.index() is None


def test_rerun_rule_and_stored_keys():
    m = pyo.ConcreteModel()
    m.k = pyo.Set(initialize=[1, 2])
    m.e = pyo.Expression(m.k, rule=lambda m, k: k * len(m.k))
    m.k.remove(2)
    m.bare = pyo.Constraint(m.k)
    assert _private.has_rule(m.e) and not _private.has_rule(m.bare)
    assert _private.rerun_rule(m.e, 1) == 1
    assert _private.stored_keys(m.e) == [1, 2]


def test_conditional_constraint_hides_from_writers(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=m.x)
    m.c = _conditional.ConditionalConstraint()
    m.c.put(1, m.x == 11, lambda: True)
    m.c.put(2, m.x == 22, lambda: False)
    m.write(str(tmp_path / "model.lp"))
    text = (tmp_path / "model.lp").read_text()
    assert "= 11" in text
    assert "= 22" not in text


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_an_option_reaches_highs_before_the_rows(name):
    m = pyo.ConcreteModel()
    m.x, m.large = pyo.Var(), pyo.Var(bounds=(1e9, 1e9))
    m.c = pyo.Constraint(expr=m.x == 5e-10 * m.large)
    m.objective = pyo.Objective(expr=m.x)
    solver = pyo.SolverFactory(name)
    with _private.set_before_rows(solver, "small_matrix_value", 1e-12):
        solver.solve(m)
    assert m.x.value == pytest.approx(0.5)
    assert "add_block" not in vars(solver)


def test_declared_settings():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=lambda m, i: (i, None), within=pyo.PositiveReals)
    m.x[2].setub(5)
    m.x[2].domain = pyo.Integers
    assert _private.declared_settings(m.x[2]) == {
        "domain": (pyo.Integers, pyo.PositiveReals),
        "lower": (2, 2),
        "upper": (5, None),
    }


def test_a_repeat_stays_inactive_beside_its_original():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.c, m.scalar = (
        pyo.Constraint([0, 1], rule=lambda m, i: m.x == 1),
        pyo.Constraint(expr=m.x == 1),
    )
    for repeat in (m.c[1], m.scalar):
        _patches.mark_repeat(repeat, functools.partial(getattr, m.c[0], "active"))
    m = m.clone()
    m.c.activate()
    assert list(m.component_data_objects(pyo.Constraint, active=True)) == [m.c[0]]
    m.c[0].deactivate()
    assert m.c[1].active
    assert m.scalar.active


def test_a_param_that_is_computed_when_read():
    m, source = pyo.ConcreteModel(), [2.0]
    param = _patches.param_read_from("p", lambda: source[0])
    m.listed = pyo.Param(pyo.Set(dimen=1), mutable=True, within=pyo.Any)
    _patches.adopt_param(m.listed, 0, param)
    assert type(param) is type(pyo.Param())
    assert (pyo.value(3 * param), m.listed[0].value) == (6, 2)
    source[0] = 5.0
    assert (pyo.value(3 * param), m.listed[0].value) == (15, 5)


def test_a_persistent_solver_forgets_its_options():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x)
    solver = pyo.SolverFactory("highs")
    solver.solve(m, options={"presolve": "off"})
    _private.reset_native_options(solver)
    assert solver._solver_model.getOptionValue("presolve")[1] == "choose"


def test_integral_rule_and_replace_rule():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.area = Integral(m.t, rule=lambda m, t: 3 * t)
    assert _private.integral_rule(m.area)(m, 2) == 6
    rule = functools.partial(lambda number, block, index: number, 5)
    _private.replace_rule(m.area, rule)
    assert _private.integral_rule(m.area) is rule and _private.rerun_rule(m.area, None) == 5


@pytest.mark.ipopt
def test_appsi_ipopt_files():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.objective = pyo.Objective(expr=pyo.exp(m.x) - 3 * m.x + m.x**4 / 7)
    solver = get_solver("appsi_ipopt")
    solver.options.clear()
    with _private.appsi_ipopt_files(solver, "max_iter 0\n"):
        assert not pyo.check_optimal_termination(solver.solve(m, load_solutions=False))
    with _private.appsi_ipopt_files(solver, "acceptable_tol 0.1\nacceptable_iter 1\n"):
        assert pyo.check_optimal_termination(solver.solve(m, load_solutions=False))
    solver.options.update(acceptable_tol=0.1, acceptable_iter=1)
    assert not pyo.check_optimal_termination(solver.solve(m, load_solutions=False))


def test_a_checkpoint_puts_back_components_members_and_attributes():
    m = pyo.ConcreteModel()
    m.s = pyo.Set(initialize=[1, 2])
    m.x = pyo.Var(m.s, initialize=3)
    m.b = pyo.Block(m.s, rule=lambda b, i: b.add_component("c", pyo.Constraint(expr=m.x[i] >= i)))
    m.factor = pyo.Suffix()
    before = printed(m)
    checkpoint, member = Checkpoint(m), m.x[1]
    for _ in range(2):
        m.s.add(5)
        m.x[5].fix(1)
        m.factor[m.x[2]] = 4
        m.b[2].c.deactivate()
        m.y = pyo.Var()
        m.del_component(m.b)
        del m.x[1]
        checkpoint.restore()
        assert printed(m) == before
        assert m.x[1] is member
        assert (member.name, hasattr(m, "y")) == ("x[1]", False)


def test_stored_rules_and_initial_values():
    m = pyo.ConcreteModel()
    m.p = pyo.Param([1, 2], initialize=lambda m, i: 2 * i)
    m.x = pyo.Var([1, 2], bounds=lambda m, i: (0, i), initialize=lambda m, i: i / 2)
    rules = [(m.p, "rule"), (m.x, "bounds"), (m.x, "initialize")]
    assert [_private.stored_rule(*rule)(m, 2) for rule in rules] == [4, (0, 2), 1]
    m.x[1].value = 0.1
    assert list(map(_private.has_initial_value, m.x.values())) == [False, True]


def test_a_record_can_change_but_no_solver_asks_it_for_a_number():
    m = pyo.ConcreteModel()
    m.x, m.record = pyo.Var(bounds=(1, 2)), Record()
    m.objective = pyo.Objective(expr=m.x)
    assert m.record.read() is None
    m.record.write({"a": [0.1]})
    assert m.clone().record.read() == {"format": 1, "a": [0.1]} and not m.record.mutable
    pyo.SolverFactory("appsi_highs").solve(m)
    assert m.x.value == 1
