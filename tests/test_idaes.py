"""IDAES's and pyomo.dae's own tools on a fractional flowsheet."""

import gc
import itertools
import math
import runpy
from pathlib import Path

import idaes
import pyomo.environ as pyo
import pytest
from idaes.core.initialization import (
    BlockTriangularizationInitializer,
    InitializationStatus,
    SingleControlVolumeUnitInitializer,
)
from idaes.core.util import from_json, to_json
from idaes.core.util.initialization import initialize_by_time_element
from idaes.core.util.model_statistics import degrees_of_freedom, number_activated_equalities
from pyomo.dae import ContinuousSet, DAE_Error, DerivativeVar, Simulator
from pyomo.dae.flatten import flatten_dae_components

from pyomo_fractional import (
    CaputoDerivativeVar,
    SolveError,
    diagnose,
    get_solver,
    interpolate,
    plot,
    simulate,
    solve,
)
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative

import oracles
from problems import discretise

EXAMPLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "idaes_reactor.py"))
ETHANOL = {1: 63.60291, 0.8: 68.66260}
HOMES = {
    "model": lambda m: m,
    "flowsheet": lambda m: m.fs,
    "unit": lambda m: m.fs.tank,
    "volume": lambda m: m.fs.tank.control_volume,
    "aside": lambda m: m.aside,
}


MESH = {"nfe": 3, "ncp": 9}


def reactor(order=0.8, home="model", nodes=19):
    m = EXAMPLE["flowsheet"]()
    m.aside = pyo.Block()
    volume = m.fs.tank.control_volume
    for name in ("material", "energy") if order != 1 else ():
        state, rate = (volume.component(f"{name}_{part}") for part in ("holdup", "accumulation"))
        HOMES[home](m).add_component(f"{name}_memory", Derivative(state, order, replaces=rate))
    EXAMPLE["set_feed"](discretise(m, nodes))
    return m


def assert_solved(m, order, time=0):
    ethanol = m.fs.tank.outlet.conc_mol_comp[time, "Ethanol"].value
    assert ethanol == pytest.approx(ETHANOL[order], rel=1e-4)
    assert degrees_of_freedom(m) == 0


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [19, MESH], ids=["nodes", "mesh"])
@pytest.mark.parametrize("order", [1, 0.8])
def test_a_saved_solution_loads_and_no_tie_is_lost(order, nodes):
    solved, loaded, fresh = (reactor(order, nodes=nodes) for _ in range(3))
    solve(solved)
    from_json(loaded, s=to_json(solved, return_json_string=True))
    assert_solved(loaded, order)
    assert diagnose(loaded).ok
    for m in (loaded, fresh):
        m.fs.tank.inlet.temperature.unfix()
    assert number_activated_equalities(loaded) == number_activated_equalities(fresh)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "home"), [(1, "model"), *((0.8, home) for home in HOMES)])
def test_a_unit_initialises_to_its_fractional_cycle(order, home):
    m = reactor(order, home)
    m.fs.tank.initialize(solver=get_solver("pounce").name)
    assert_solved(m, order)
    pyo.assert_optimal_termination(get_solver("pounce").solve(m))
    assert_solved(m, order)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 0.8])
def test_a_unit_on_a_mesh_has_its_cycle_without_the_ties(order):
    m = reactor(order, nodes=MESH)
    assert degrees_of_freedom(m.fs.tank) == 0
    m.fs.tank.initialize(solver=get_solver("pounce").name)
    assert_solved(m, order, time=10)
    solve(m)
    assert_solved(m, order)


@pytest.mark.slow
def test_a_feed_that_switches(warnings_logged):
    """The sodium, as its hydroxide or its acetate, obeys a linear equation."""
    m = reactor(nodes={"nfe": 4, "ncp": 7, "breaks": [0, 4], "layers": 6})
    for t in m.fs.time:
        m.fs.tank.inlet.conc_mol_comp[t, "NaOH"].fix(50 + 100 * (0 < t <= 4))
    solve(m)
    outlet = m.fs.tank.outlet.conc_mol_comp
    sodium = sum(interpolate(outlet[:, name])(7) for name in ("NaOH", "SodiumAcetate"))
    expected = 50 + 100 / 1.5 * oracles.pulse_response(7, 0.8, 1 / 1.5, 10, 0, 4)
    assert sodium == pytest.approx(expected, rel=1e-5)
    assert warnings_logged() == []


@pytest.mark.slow
@pytest.mark.ipopt
@pytest.mark.parametrize("order", [1, 0.8])
@pytest.mark.parametrize(
    "kind", [BlockTriangularizationInitializer, SingleControlVolumeUnitInitializer]
)
def test_an_initializer_takes_the_unit(kind, order, monkeypatch):
    # IDAES asks for MA57, which only its own build of Ipopt has.
    monkeypatch.setitem(idaes.cfg.ipopt_v2.options, "linear_solver", "mumps")
    m = reactor(order)
    assert kind(constraint_tolerance=1e-3).initialize(m.fs.tank) == InitializationStatus.Ok
    assert_solved(m, order)


def plant():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block()
    unit = m.unit
    unit.t = ContinuousSet(bounds=(0, 2 * math.pi))
    unit.x = pyo.Var(unit.t, initialize=0)
    unit.dx = DerivativeVar(unit.x)
    unit.ode = pyo.Constraint(unit.t, rule=lag)
    m.memory = Derivative(unit.x, 0.5, replaces=unit.dx)
    return m


def lag(unit, t):
    return unit.dx[t] == pyo.cos(t) - unit.x[t]


def test_a_unit_has_a_derivative_only_while_it_is_in_the_model():
    m = discretise(plant(), 5).clone()
    solve(m.unit)
    assert m.unit.x[0].value == pytest.approx((1 / (1 + 1j**0.5)).real)
    m.memory.deactivate()
    from_json(m, sd=to_json(m, return_dict=True))
    assert degrees_of_freedom(m.unit) > 0
    m.memory.activate()
    assert degrees_of_freedom(m.unit) == 0
    m.del_component(m.memory)
    gc.collect()
    assert degrees_of_freedom(m.unit) > 0
    with pytest.raises(SolveError, match="deleted"):
        solve(m)


def test_a_unit_can_be_solved_at_rest_before_the_transformation():
    m = plant()
    m.unit.dx[:].fix(0)
    get_solver("pounce").solve(m.unit)
    assert m.unit.x[0].value == pytest.approx(1)


def test_pyomos_flattener_finds_each_trajectory():
    m = discretise(plant(), 5)
    scalars, timed = flatten_dae_components(m, m.unit.t, pyo.Constraint)
    assert {own[0].name for own in timed} == {
        "unit.ode[0]",
        "memory.disc_eq[0]",
        "memory.link_eq[0]",
    }
    assert all(".tie[" in own.name for own in scalars)


def test_tools_that_march_in_time_refuse_the_model():
    m = plant()
    with pytest.raises(DAE_Error):
        Simulator(m.unit)
    m = reactor()
    with pytest.raises(ValueError, match="discretization scheme"):
        initialize_by_time_element(m.fs, m.fs.time)


@pytest.mark.slow
def test_the_picture_shows_what_varies_without_overprinting():
    m = reactor()
    solve(m)
    figure = plot(m)
    figure.canvas.draw()
    rows = figure.axes[:-2]
    labels = [ax.get_ylabel().replace("\n", "") for ax in rows]
    assert {"outlet.temperature[K]", "inlet.conc_mol_comp[NaOH][mol/m**3]"} < set(labels)
    assert all(max(y) - min(y) > 1e-4 * max(y) for ax in rows for y in [ax.lines[0].get_ydata()])
    boxes = [ax.yaxis.label.get_window_extent() for ax in rows]
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))
    assert any("Constant, so not" in text.get_text().replace("\n", " ") for text in figure.texts)


def started(**mesh):
    m = EXAMPLE["flowsheet"]()
    volume = m.fs.tank.control_volume
    for name in ("material", "energy"):
        state, rate = (volume.component(f"{name}_{part}") for part in ("holdup", "accumulation"))
        m.add_component(f"{name}_memory", CaputoDerivativeVar(state, 0.8, replaces=rate))
    pyo.TransformationFactory("fractional.radau").apply_to(m, **mesh)
    EXAMPLE["set_feed"](m)
    return m


@pytest.mark.slow
def test_a_flowsheet_from_its_steady_state_is_saved_and_loaded(warnings_logged):
    """The water's balance gives the flow only through a derivative, so weakly on a tiny element."""
    m, loaded = (started(ncp=5) for _ in range(2))
    with pytest.raises(SolveError, match=r"material_holdup\[0\.0,Liq,NaOH\].*is missing"):
        simulate(m)
    m.fs.fix_initial_conditions("steady-state")
    assert degrees_of_freedom(m) == 0
    simulate(m)
    outlet = m.fs.tank.outlet.conc_mol_comp
    assert outlet[10, "EthylAcetate"].value + outlet[10, "Ethanol"].value == pytest.approx(100)
    from_json(loaded, sd=to_json(m, return_dict=True))
    assert diagnose(loaded).findings == warnings_logged() == []
