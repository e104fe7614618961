"""Fits and frequency responses, beside SciPy, impedance.py and NumPy. Name parts to run those."""

import sys
from functools import partial

import numpy as np
from scipy.optimize import least_squares

import harness

# isort: split
import identification
from identification import CIRCUIT

from pyomo_fractional import fit, fit_response, frequency_response

START = 0.9, 6.0, 1.0


def closed_form(times, order, tau, gain):
    from pymittagleffler import mittag_leffler

    return gain * (1 - mittag_leffler(-((times / tau) ** order), order, 1.0).real)


def step():
    print("\nOrder, time constant and gain from a step response")
    tables, found = {}, {}
    for rows in (5000, 50_000):
        times = np.linspace(0, 20, rows)
        tables[rows] = identification.noisy(times, closed_form(times, 0.7, 2, 3))

    def here(rows):
        m = identification.plant(*START)
        found[rows] = fit(m, [m.order, m.tau, m.gain], tables[rows]).values.to_numpy()

    def by_scipy(rows=5000):
        times, data = tables[rows].index.to_numpy(), tables[rows].y.to_numpy()
        bounds = 0, [1, np.inf, np.inf]
        return least_squares(lambda p: closed_form(times, *p) - data, START, bounds=bounds).x

    times = harness.race(3, few=partial(here, 5000), many=partial(here, 50_000), scipy=by_scipy)
    for rows in tables:
        np.testing.assert_allclose(found[rows], by_scipy(rows), rtol=5e-5)
    print("  " + ", ".join(f"{name}: {seconds:.2f} s" for name, seconds in times.items()))
    harness.verdict("  5,000 rows over SciPy", times["few"] / times["scipy"], most=5)
    harness.verdict("  50,000 rows over 5,000", times["many"] / times["few"], most=3)


def circuit():
    from impedance.models.circuits import CustomCircuit

    print("\nSix coefficients of a circuit, from 60 frequencies")
    (omega, measured), found = identification.spectrum(), {}
    start = {"r0": 60, "r1": 40, "q1": 1e-4, "a1": 0.6, "q2": 1e-3, "a2": 0.8}

    def here():
        m = identification.circuit(**start)
        unknowns = [m.component(name) for name in CIRCUIT]
        found["here"] = fit_response(m, unknowns, m.i, m.v, omega, measured).values.to_numpy()

    def peer():
        model = CustomCircuit("R0-p(R1,CPE1)-CPE2", initial_guess=list(start.values()))
        found["peer"] = model.fit(omega / (2 * np.pi), measured).parameters_

    times = harness.race(15, here=here, peer=peer)
    np.testing.assert_allclose(found["here"], found["peer"], rtol=5e-5)
    print(f"  here: {1e3 * times['here']:.0f} ms, impedance.py: {1e3 * times['peer']:.0f} ms")
    harness.verdict("  over impedance.py", times["here"] / times["peer"], most=1)


def response():
    print("\nA response at 1,000 frequencies, for 100 states")
    omega, found, (m, matrix) = np.geomspace(1e-4, 1, 1000), {}, identification.chain(100)

    def here():
        found["here"] = frequency_response(m, m.u, m.x[99, :], omega).values

    def dense():
        matrices = ((1j * w) ** 0.7 * np.eye(100) - matrix for w in omega)
        found["dense"] = [np.linalg.solve(a, np.eye(100)[0])[99] for a in matrices]

    times = harness.race(5, here=here, dense=dense)
    np.testing.assert_allclose(found["here"], found["dense"], rtol=1e-9)
    print(f"  here: {times['here']:.2f} s, NumPy: {times['dense']:.2f} s")
    harness.verdict("  over NumPy", times["here"] / times["dense"], most=3)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("step", "circuit", "response"):
        globals()[name]()
