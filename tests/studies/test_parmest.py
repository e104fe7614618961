"""Pyomo's own estimation, which replaces each unknown Param by a Var."""

import pyomo.environ as pyo
import pytest
from horizons import mesh
from identification import fixed, param, plant, step
from pyomo.contrib.parmest import experiment, parmest
from pyomo.contrib.parmest.utils import convert_params_to_vars

from pyomo_fractional import solve


class Experiment(experiment.Experiment):
    def __init__(self, kind):
        self.kind = kind

    def get_labeled_model(self):
        m = mesh(plant(0.9, kind=self.kind), nfe=4, ncp=6, stretch=3)
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs.update((m.y[t], float(step(t, 0.7, 2, 3))) for t in (5, 10, 15, 20))
        m.unknown_parameters.update((p, pyo.ComponentUID(p)) for p in (m.order, m.gain))
        return m


@pytest.mark.ipopt
@pytest.mark.slow
def test_parmest_fits_a_var_and_is_told_of_a_param():
    _, found = parmest.Estimator([Experiment(fixed)], obj_function="SSE").theta_est()
    assert [found["order"], found["gain"]] == pytest.approx([0.7, 3], abs=2e-3)
    with pytest.raises(RuntimeError, match=r"D: the Param 'order' .* replaced, as parmest does"):
        parmest.Estimator([Experiment(param)], obj_function="SSE").theta_est()


def test_a_param_that_was_replaced_stops_any_solver():
    m = mesh(plant(), nfe=2, ncp=4, layers=0)
    solve(convert_params_to_vars(m, ["tau"], fix_vars=True))
    with pytest.raises(RuntimeError, match=r"D: the Param 'order' .* replaced"):
        pyo.SolverFactory("pounce").solve(convert_params_to_vars(m, ["order"]))
