"""What a search for a mesh leaves of the user's model, before, between and after solves."""

import json
import math
import pickle
from pathlib import Path

import adaptive
import horizons
import numpy as np
import pyomo.environ as pyo
import pytest
from adaptive import TIMES, decayed, largest
from idaes.core.util import from_json, to_json
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    CaputoDerivativeVar,
    SolveError,
    diagnose,
    get_solver,
    interpolate,
    simulate,
    solve,
)

from problems import printed


def law(m, t):
    return m.Dx[t] == m.k**0.6 * (m.u[t] + m.feed[t] - m.x[t])


def lag(*points):
    """It follows its input at a rate that can change, and is solved."""
    m = adaptive.horizon(4, *points)
    adaptive.state(m, "x", 0.6, 0)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.feed = pyo.Param(m.t, default=0, mutable=True)
    m.u = pyo.Var(m.t)
    m.u.fix(1)
    m.ode = pyo.Constraint(m.t, rule=law)
    simulate(m, rtol=1e-3)
    return m


def error(m, jumps):
    def exact(time):
        return sum(size * (1 - decayed(0.6, m.k() * (time - t))) for t, size in jumps.items())

    return largest(m.x, exact, 4 * TIMES)


def test_an_unchanged_model_keeps_its_mesh_and_its_members():
    m = lag(0.3)
    members = list(m.x.values())
    for run in (simulate, solve):
        run(m, rtol=1e-3)
        assert all(old is new for old, new in zip(members, m.x.values(), strict=True))
    assert 0.3 in m.t


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_change_adapts_the_mesh_that_is_there(copy):
    m = copy(lag(0.3))
    edges, kept = set(diagnose(m).mesh["end"]), m.x[0.3]
    m.k = 300
    simulate(m)
    assert edges < set(diagnose(m).mesh["end"])
    assert m.x[0.3] is kept
    assert error(m, {0: 1}) < 1e-6


def test_what_was_set_throughout_or_in_steps_holds_at_the_new_nodes():
    m = lag(1.0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for t in m.t:
        m.u[t].fix(2 if t <= 1 else -1)
        m.feed[t] = 0.5
        m.x[t].setub(7)
        m.scaling_factor[m.x[t]] = 3
    before = len(m.t)
    simulate(m)
    assert len(m.t) > before
    assert error(m, {0: 2.5, 1: -3}) < 1e-6
    assert {(x.ub, m.scaling_factor[x]) for x in m.x.values()} == {(7, 3)}
    assert len(m.scaling_factor) == len(m.t)


def test_smooth_values_that_were_set_node_by_node_are_interpolated():
    m = lag()
    for t in m.t:
        m.u[t].fix(1 + t / 4)
    m.k = 50
    simulate(m)
    assert diagnose(m).ok
    assert [m.u[t].value for t in m.t] == pytest.approx([1 + t / 4 for t in m.t], rel=1e-6)
    assert all(u.fixed for u in m.u.values())


def rough(m):
    for place, u in enumerate(m.u.values()):
        u.fix(place % 3)


def listed(m):
    m.limits = pyo.ConstraintList()
    for x in m.x.values():
        m.limits.add(x <= 5)


def derived(m):
    m.later = pyo.Constraint(m.t - {0}, rule=lambda m, t: m.x[t] <= -1)
    for row in m.later.values():
        row.deactivate()


def edited(m):
    for t in m.t:
        m.ode[t] = m.Dx[t] == 9 - 9 * m.x[t]


@pytest.mark.parametrize("change", [rough, listed, edited, derived])
def test_a_model_that_rests_on_its_nodes_keeps_them_and_says_so(change):
    m = lag()
    change(m)
    points, names = list(m.t), [c.name for c in m.component_objects()]
    simulate(m, rtol=1e-9)
    [found] = diagnose(m).findings
    assert found.kind == "unresolved"
    assert "cannot change" in found.message
    assert (list(m.t), [c.name for c in m.component_objects()]) == (points, names)


def test_a_node_that_the_user_singled_out_stays():
    m = lag()
    first, second = m.t.at(4), m.t.at(7)
    m.reading = pyo.Expression(expr=2 * m.x[first])
    m.x[second].setlb(-3)
    simulate(m, rtol=1e-9)
    assert m.reading() == pytest.approx(2 * (1 - decayed(0.6, first)), rel=1e-8)
    assert [t for t in m.t if m.x[t].lb is not None] == [second]


def test_a_simulation_becomes_an_optimisation_and_back():
    m = horizons.script(0.8)
    m.u[:].set_value(0)
    simulate(m, inputs=[m.u], rtol=1e-3)
    assert not any(u.fixed for u in m.u.values())
    assert m.objective.active
    m.spare = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0)
    m.spare.deactivate()
    solve(m)
    assert m.cost() == pytest.approx(horizons.AGRAWAL_COSTS[0.8], rel=1e-6)
    assert not any(row.active for row in m.spare.values())
    for u in m.u.values():
        u.value = 1
    m.x[0].fix(-50)
    simulate(m, inputs=m.u, rtol=1e-9)
    assert largest(m.x, lambda t: 1 - 51 * decayed(0.8, t), TIMES) < 1e-9
    assert not any(u.fixed for u in m.u.values())


def test_an_input_is_held_at_its_initial_rule():
    m = adaptive.horizon(math.pi)
    adaptive.state(m, "x", 1, 0)
    m.u = pyo.Var(m.t, initialize=lambda m, t: math.sin(t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    for rtol in (1e-2, 1e-10):
        simulate(m, inputs=[m.u], rtol=rtol)
        assert m.x[math.pi].value == pytest.approx(2, rel=rtol)


def test_a_jump_that_a_param_moves_is_found_again():
    m = lag()
    m.on = pyo.Param(initialize=1, mutable=True)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == pyo.Expr_if(t > m.on, 1, 0) - m.x[t])
    for on in (1, 2.345):
        m.on = on
        simulate(m)
        assert error(m, {on: 1}) < 1e-6
        assert on in m.t


@pytest.mark.slow
def test_a_cycle_leaves_its_fourier_nodes_once_a_bound_makes_corners():
    m, _ = adaptive.tracking()
    m.w = pyo.Var(m.t)
    m.dw = DerivativeVar(m.w)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.dw[t] == m.x[t] - m.w[t])
    solve(m)
    assert diagnose(m).mesh is None
    m.u.setlb(-1)
    m.u.setub(1)
    solve(m, rtol=1e-4)
    assert diagnose(m).ok
    assert diagnose(m).mesh is not None
    assert m.cost() == pytest.approx(1.47347e-02, rel=1e-4)


def test_mixed_partials_follow_a_new_mesh():
    m = adaptive.horizon(3)
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.ct, m.ctz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.t, m.z))
    m.law = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] == -3 * m.c[t, z])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2, wrt=m.z)
    for z in m.z:
        m.c[0, z].fix(z)
    for rtol in (1e-2, 1e-8):
        solve(m, rtol=rtol)
    assert interpolate(m.ctz[:, 1])(1) == pytest.approx(-3 * math.exp(-3), rel=1e-6)


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("calls", [1, 3, 40, 90])
def test_an_interruption_leaves_the_model_as_it_was(solved, calls):
    left = [math.inf]

    def rule(m, t):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return m.x[t] <= 5

    m = lag() if solved else adaptive.decay(0.6, 100)[0]
    m.limit = pyo.Constraint(m.t, rule=rule)
    before, members = printed(m), list(m.x.values())
    left[0] = calls
    with pytest.raises(KeyboardInterrupt):
        simulate(m, rtol=1e-9)
    assert printed(m) == before
    assert all(old is new for old, new in zip(members, m.x.values(), strict=True))
    left[0] = math.inf
    simulate(m)
    assert diagnose(m).ok


def test_a_failure_leaves_the_model_as_it_was():
    m, _ = adaptive.least_energy(bounds=(0, 0.1))
    before = printed(m)
    with pytest.raises(SolveError, match="infeasible"):
        solve(m)
    assert printed(m) == before
    m.u.setub(None)
    solve(m, rtol=1e-3)
    assert diagnose(m).ok


def test_a_warning_is_given_once_however_many_meshes_are_tried(caplog):
    m = horizons.script(0.5)
    m.spare = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0)
    for row in m.spare.values():
        row.deactivate()
    solve(m, rtol=1e-8)
    assert len(caplog.records) == 1


@pytest.mark.parametrize("name", ["agrawal", "pulse", "square wave"])
def test_the_table_carries_a_mesh_to_a_plain_solver_and_to_saved_values(name):
    make = (adaptive.SIMULATIONS | adaptive.OPTIMISATIONS | adaptive.CYCLES)[name]
    m, _ = make()
    solve(m)
    table = json.loads(json.dumps(diagnose(m).mesh.to_dict("list")))
    (plain, error), (loaded, _) = make(), make()
    for again in (plain, loaded):
        horizons.mesh(again, mesh=table)
        assert list(again.t) == list(m.t)
    get_solver().solve(plain)
    assert error() < 1e-6
    from_json(loaded, sd=to_json(m, return_dict=True))
    assert [x.value for x in loaded.x.values()] == [x.value for x in m.x.values()]
    assert diagnose(loaded).ok


@pytest.mark.slow
def test_an_idaes_flowsheet(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples")
    from reactor_start_up import build

    m, fine = build(0.8), horizons.mesh(build(0.8), nfe=4, ncp=10, layers=8)
    simulate(fine)
    for rtol in (1e-3, 1e-6):
        simulate(m, rtol=rtol)
        assert diagnose(m).ok
        found, right = (
            interpolate(n.fs.tank.outlet.conc_mol_comp[:, "Ethanol"]) for n in (m, fine)
        )
        assert np.abs(found(10 * TIMES) - right(10 * TIMES)).max() < rtol * right(10)


def test_a_growing_solution_is_corrected_where_it_is_still_small():
    m, error = adaptive.growth()
    for rtol in (1e-2, 1e-9):
        simulate(m, rtol=rtol)
        assert error() < rtol
    assert interpolate(m.x[0, :])(1) == pytest.approx(math.e, rel=1e-4)


def test_a_rescaled_copy_keeps_its_mesh():
    m = horizons.script(0.8)
    solve(m)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    solve(copy := pyo.TransformationFactory("core.scale_model").create_using(m))
    assert diagnose(copy).mesh.equals(diagnose(m).mesh)
    assert diagnose(copy, tol=1e-3).ok


def test_a_block_of_a_model_leaves_the_set_as_it_is():
    m = adaptive.horizon(1)
    m.unit = pyo.Block()
    m.unit.x = pyo.Var(m.t)
    m.unit.D = CaputoDerivativeVar(m.unit.x, 0.5)
    with pytest.raises(SolveError, match="never discretised"):
        solve(m.unit)
