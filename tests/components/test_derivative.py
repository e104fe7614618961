import math
import pickle
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from pyomo.dae.flatten import flatten_dae_components
from pyomo.repn import generate_standard_repn

from pyomo_fractional import GegenbauerRule, PeriodicMean, PeriodicSet, interpolate, solve
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional.spectral import derivative_matrix

import oracles
from problems import TRACKING_COSTS, tracking


def wave_model(nodes=7):
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(3, nodes)
    m.x = pyo.Var(m.t, initialize=dict(zip(m.t, oracles.wave(list(m.t), 3).tolist(), strict=True)))
    return m


def values(component):
    return [pyo.value(member) for member in component]


def test_rows_are_the_derivative_matrix():
    m = wave_model(6)
    m.D = Derivative(m.x, 0.6, 5)
    for t, expected in zip(m.t, derivative_matrix(6, 3, 0.6, 5), strict=True):
        row = generate_standard_repn(m.D.disc_eq[t].body)
        found = dict(zip(map(id, row.linear_vars), row.linear_coefs, strict=True))
        assert found[id(m.D[t])] == 1
        assert [-found[id(x)] for x in m.x.values()] == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("formulation", ["dense", "compressed"])
@pytest.mark.parametrize("nodes", [7, 151])
def test_starts_consistent_with_the_state(formulation, nodes):
    m = wave_model(nodes)
    m.D = Derivative(m.x, 0.6, 5, formulation=formulation)
    assert values(m.D[:]) == pytest.approx(oracles.wave(list(m.t), 3, 0.6, 5), abs=1e-12)
    assert oracles.worst_residual(m.D) < 1e-9


def test_auto_compresses_only_large_grids():
    small, large = wave_model(33), wave_model(600)
    small.D, large.D = Derivative(small.x, 0.5), Derivative(large.x, 0.5)
    assert small.D.component("aux") is None
    assert len(large.D.aux) > 0


def test_bounds_and_initialize_rules_see_the_users_block():
    m = wave_model()
    m.limit = pyo.Param(initialize=4)
    m.D = Derivative(m.x, 0.5, bounds=lambda m, t: (-m.limit, t), initialize=lambda m, t: -t)
    last = m.t.last()
    assert (m.D[last].bounds, m.D[last].value) == ((-4, last), -last)


@pytest.mark.parametrize("position", [0, 1, 2])
def test_time_in_any_position_beside_a_two_dimensional_set(position):
    m = wave_model()
    m.pairs = pyo.Set(initialize=[("a", 1), ("b", 2)])
    m.k = pyo.RangeSet(2)
    sets = [m.pairs, m.k]
    sets.insert(position, m.t)
    flat = [0, 2, 3][position]
    m.y = pyo.Var(*sets, initialize=lambda m, *i: i[3 if position < 2 else 2] * m.x[i[flat]].value)
    m.D = Derivative(m.y, 0.4)
    assert len(m.D.disc_eq) == len(m.y)
    for index in m.y:
        expected = index[3 if position < 2 else 2] * oracles.wave(index[flat], 3, 0.4)
        assert m.D[index].value == pytest.approx(expected, abs=1e-12)
    assert oracles.worst_residual(m.D) < 1e-12


def test_in_indexed_blocks_and_of_a_reference():
    m = wave_model()

    @m.Block([1, 2])
    def unit(b, k):
        b.inner = pyo.Block()
        b.inner.D = Derivative(m.x, 0.4 * k)

    m.stage = pyo.Block(
        m.t, rule=lambda b, t: b.add_component("y", pyo.Var(initialize=m.x[t].value))
    )
    m.D = Derivative(pyo.Reference(m.stage[:].y), 0.8)
    expected = oracles.wave(list(m.t), 3, 0.8)
    assert values(m.unit[2].inner.D[:]) == pytest.approx(expected, abs=1e-12)
    assert values(m.clone().D[:]) == pytest.approx(expected, abs=1e-12)
    assert len(pyo.Reference(m.unit[:].inner.D[:])) == 14


def test_derivative_of_a_derivative():
    m = wave_model()
    m.half = Derivative(m.x, 0.5)
    m.whole = Derivative(m.half.var, 0.5)
    m.x.fix()
    m.whole.var.set_values(dict.fromkeys(m.t, 0))
    solve(m)
    assert values(m.whole[:]) == pytest.approx(oracles.wave(list(m.t), 3, 1), abs=1e-9)


@pytest.mark.parametrize(
    ("labels", "start"), [(range(6), 0), (np.arange(1, 4, 0.5).tolist(), 1), (list("uvwxyz"), 0)]
)
def test_plain_set(labels, start):
    m = pyo.ConcreteModel()
    m.k = pyo.Set(initialize=labels)
    times = start + np.arange(6) / 2
    m.x = pyo.Var(m.k, initialize=dict(zip(labels, oracles.wave(times, 3).tolist(), strict=True)))
    m.D = Derivative(m.x, 0.5, period=3)
    assert interpolate(m.D)(0.2) == pytest.approx(oracles.wave(0.2, 3, 0.5), abs=1e-12)


def test_abstract_model_with_params_as_arguments():
    m = pyo.AbstractModel()
    m.period, m.nodes, m.order = pyo.Param(), pyo.Param(), pyo.Param()
    m.t = PeriodicSet(m.period, m.nodes)
    m.k = pyo.Set(initialize=[1, 2])
    m.x = pyo.Var(m.t, m.k, initialize=lambda m, t, k: float(oracles.wave(t, 3)))
    m.D = Derivative(m.x, m.order)
    m.DD = Derivative(m.D.var, 1)
    m.mean = PeriodicMean(m.t, m.k, rule=lambda m, t, k: k * m.x[t, k])
    for order in (0.3, 0.6):
        data = {"period": {None: 3}, "nodes": {None: 5}, "order": {None: order}}
        instance = m.create_instance({None: data})
        assert instance.DD[0, 2].value == pytest.approx(oracles.wave(0, 3, 1 + order))
        assert instance.mean[2]() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_clone_and_pickle_are_independent(formulation):
    m = wave_model(70)
    m.D = Derivative(m.x, 0.5, formulation=formulation)
    m.mean = PeriodicMean(m.t, rule=m.x)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.x.fix(2)
        solve(copy)
        assert values(copy.D[:]) == pytest.approx([0] * 70, abs=1e-8)
        assert (copy.mean(), m.mean()) == pytest.approx((2, 1))
        assert m.D[0].value == pytest.approx(oracles.wave(0, 3, 0.5))


def test_pprint_flatten_and_deactivate():
    m = wave_model()
    m.D = Derivative(m.x, 0.5)
    assert "disc_eq : Size=7" in oracles.printed(m)
    assert len(flatten_dae_components(m, m.t, pyo.Var)[1]) == 2
    m.D.deactivate()
    assert not list(m.component_data_objects(pyo.Constraint, active=True))


def test_plain_solver_factory_duals_and_scaling(solver):
    m = tracking()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.Dx1.var] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    pyo.SolverFactory(solver).solve(m)
    assert m.cost() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-7)
    assert abs(m.dual[m.Dx2.disc_eq[0]]) == pytest.approx(abs(0.02 * m.u[0].value / 17), rel=1e-5)
    solve(scaled, solver)
    assert scaled.scaled_objective() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)
    assert scaled.Dx1[0].value == pytest.approx(10 * m.Dx1[0].value, rel=1e-6)


def test_idaes_json_round_trip():
    from idaes.core.util import from_json, to_json

    solved, fresh = tracking(9), tracking(9)
    solve(solved)
    from_json(fresh, sd=to_json(solved, return_dict=True))
    assert values(fresh.Dx1[:]) == values(solved.Dx1[:])


def test_numpy_scalars_fractions_and_whole_floats_are_ordinary():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(Fraction(3), np.float32(5.0))
    m.x = pyo.Var(m.t, initialize=lambda m, t: float(oracles.wave(t, 3)))
    m.D = Derivative(m.x, Fraction(1, 2), np.int64(4))
    assert m.D[0].value == pytest.approx(oracles.wave(0, 3, 0.5, 4))


def test_a_poor_rule_warns_once_with_its_error(warnings_logged):
    m = wave_model()
    m.y = pyo.Var(m.t, [1, 2, 3])
    m.good = Derivative(m.y, 0.5, 1, quadrature=GegenbauerRule(40))
    assert warnings_logged() == []
    m.poor = Derivative(m.y, 0.9, 30, quadrature=GegenbauerRule(10))
    [message] = warnings_logged()
    assert message.startswith("poor: the 10-point rule misses harmonic")
    assert "e-01" in message


BAD = [
    (lambda m: Derivative(m.x, 0), ValueError, "order is 0"),
    (lambda m: Derivative(m.x, math.nan), ValueError, "order is nan"),
    (lambda m: Derivative(m.x, math.inf), ValueError, "order is inf"),
    (lambda m: Derivative(m.x, "0.5"), TypeError, "order must be a real number"),
    (lambda m: Derivative(m.x, m.x), TypeError, "single Param or Var"),
    (lambda m: Derivative(m.x, 2 * m.scalar), TypeError, "Declare a Var"),
    (lambda m: Derivative(m.x, 0.5, -1), ValueError, "memory is -1"),
    (lambda m: Derivative(m.hourly, 0.5, period=0), ValueError, "period is 0"),
    (lambda m: Derivative(m.x, 0.5, period=5), ValueError, "period 5 contradicts"),
    (lambda m: Derivative(m.t, 0.5), TypeError, "not a Var"),
    (lambda m: Derivative(m.x[0], 0.5), TypeError, "not a Var"),
    (lambda m: Derivative(m.first, 0.5), TypeError, "Pass first.var"),
    (lambda m: Derivative(m.scalar, 0.5), ValueError, "no time index"),
    (lambda m: Derivative(m.hourly, 0.5), ValueError, "pass period="),
    (lambda m: Derivative(m.twice, 0.5), ValueError, "ambiguous.*t, s"),
    (lambda m: Derivative(m.x, 0.5, wrt=m.s), ValueError, "does not index"),
    (lambda m: Derivative(m.uneven, 0.5, period=9), ValueError, "from 2 to 4"),
    (lambda m: Derivative(m.hourly, 0.5, period=24), ValueError, r"\(24\) is one period after"),
    (lambda m: Derivative(m.hourly, 0.5, period=26), ValueError, "differs from the period 25"),
    (lambda m: Derivative(m.x, 0.5, quadrature=40), TypeError, "GegenbauerRule"),
    (lambda m: Derivative(m.x, 0.5, quadrature=GegenbauerRule(4)), ValueError, "infinite memory"),
    (lambda m: Derivative(m.x, 0.5, formulation="fast"), ValueError, "'fast'"),
    (lambda m: Derivative(m.x, 0.5, time_scale=2), ValueError, "without replaces"),
    (lambda m: Derivative(m.x, 0.5, replaces=m.x), ValueError, "first-order DerivativeVar"),
    (lambda m: Derivative(m.long, 0.5, formulation="dense"), ValueError, "limit of 20,000,000"),
    (lambda m: Derivative(m.long, m.scalar), ValueError, "limit of 20,000,000.*constants"),
    (lambda m: Derivative(m.x, m.scalar, formulation="compressed"), ValueError, "needs constants"),
    (lambda m: PeriodicSet(1, 1), ValueError, "nodes is 1"),
    (lambda m: PeriodicSet(1, 4.5), ValueError, "nodes is 4.5"),
    (lambda m: PeriodicSet(1, 10**9), ValueError, "limit of 100,000"),
    (lambda m: PeriodicSet(1, m.scalar), TypeError, "can change"),
    (lambda m: PeriodicSet(-1, 4), ValueError, "period is -1"),
    (lambda m: PeriodicMean(m.t, rule=lambda m, t: None), ValueError, "no value at time 0"),
]


@pytest.fixture(scope="module")
def cluttered():
    m = wave_model()
    m.s, m.many = PeriodicSet(1, 3), PeriodicSet(1, 5000)
    m.scalar = pyo.Var(initialize=0.5)
    m.twice, m.long = pyo.Var(m.t, m.s), pyo.Var(m.many, dense=False)
    m.hourly, m.uneven = pyo.Var(pyo.RangeSet(0, 24)), pyo.Var([0, 1, 2, 4, 5])
    m.first = Derivative(m.hourly, 1, period=25)
    return m


@pytest.mark.parametrize(("make", "error", "words"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_is_named_and_leaves_the_model_alone(cluttered, make, error, words):
    before = list(cluttered.component_map())
    with pytest.raises(error, match=f"^bad: .*{words}"):
        cluttered.bad = make(cluttered)
    assert list(cluttered.component_map()) == before


def test_unknown_keywords():
    m = wave_model()
    for make in (lambda: Derivative(m.x, 0.5, memmory=3), lambda: PeriodicSet(1, 3, memmory=3)):
        with pytest.raises(TypeError, match="memmory"):
            make()


def test_mean_is_exact_below_the_number_of_nodes_and_takes_other_indices():
    m = wave_model()
    m.k = pyo.Set(initialize=[1, 2])

    @m.PeriodicMean(m.k, m.t)
    def moment(m, k, t):
        return m.x[t] ** k

    assert (m.moment[1](), m.moment[2]()) == pytest.approx((1, 1 + 0.5 + 0.045))
    m.c = ContinuousSet(bounds=(0, 1))
    m.later = PeriodicMean(m.c, rule=lambda m, t: t)
    with pytest.raises(RuntimeError, match="later: the ContinuousSet 'c' was never discretised"):
        m.later()
