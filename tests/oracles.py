"""Independent calculations that the tests compare against."""

import math

import mpmath
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate


def symbol(omega, order, memory=math.inf):
    """The symbol from mpmath's incomplete gamma function, at 40 digits."""
    with mpmath.workdps(40):
        order, z = mpmath.mpf(float(order)), mpmath.mpc(0, float(omega))
        gap = mpmath.ceil(order) - order
        if gap == 0 or math.isinf(memory):
            return complex(z**order)
        return complex(z**order * mpmath.gammainc(gap, 0, z * float(memory), regularized=True))


def wave(times, period, order=0, memory=math.inf):
    """A derivative of 1 + sin(w t) + 0.3 cos(2 w t), or for order 0 the function itself."""
    omega, times = 2 * math.pi / period, np.asarray(times, dtype=float)
    first, second = (symbol(k * omega, order, memory) if order else 1 for k in (1, 2))
    total = -1j * first * np.exp(1j * omega * times) + 0.3 * second * np.exp(2j * omega * times)
    return total.real + (order == 0)


def mittag_leffler(z, order, second=1):
    """The series of E_(order, second)(z), with digits enough for what cancels in it."""
    with mpmath.workdps(30 + int(abs(z) ** (1 / order))):
        z, order, total, k = mpmath.mpf(float(z)), mpmath.mpf(order), 0, 0
        while True:
            term = z**k * mpmath.rgamma(order * k + second)
            total, k = total + term, k + 1
            if k > 5 and abs(term) < 1e-22:
                return float(total)


def pulse_response(t, order, rate, period, on, off):
    """The cycle of D x = -rate x + u, where u is 1 from `on` to `off`, for an order below 1.

    A step's response is a mixture of exponentials, and each sums over the past periods.
    """
    ages = [(t - edge) % period or period for edge in (on, off)]
    sine, cosine = math.sin(math.pi * order), math.cos(math.pi * order)

    def mixture(power):
        r = power ** (1 / order)
        memory = (mpmath.expm1(-r * ages[0]) - mpmath.expm1(-r * ages[1])) / -mpmath.expm1(
            -r * period
        )
        return memory * sine / (math.pi * order) / (power**2 + 2 * rate * power * cosine + rate**2)

    edges = sorted([0, rate, *(age**-order for age in (*ages, period)), mpmath.inf])
    return (ages[0] < ages[1]) / rate - float(mpmath.quad(mixture, edges))


def freedom_and_deficiency(model):
    """Return the degrees of freedom, and how far the Jacobian is from full row rank."""
    equalities = [
        c for c in model.component_data_objects(pyo.Constraint, active=True) if c.equality
    ]
    rows = [list(identify_variables(c.body, include_fixed=False)) for c in equalities]
    columns = {}
    for variable in (v for row in rows for v in row):
        columns.setdefault(id(variable), len(columns))
        if variable.value is None:
            variable.set_value(0.5)
    jacobian = np.zeros((len(rows), len(columns)))
    for place, (equality, row) in enumerate(zip(equalities, rows, strict=True)):
        slopes = differentiate(equality.body, wrt_list=row)
        jacobian[place, [columns[id(v)] for v in row]] = slopes
    for _ in range(5):
        jacobian /= np.sqrt(np.abs(jacobian).max(axis=1, keepdims=True) + 1e-300)
        jacobian /= np.sqrt(np.abs(jacobian).max(axis=0, keepdims=True) + 1e-300)
    return len(columns) - len(rows), len(rows) - np.linalg.matrix_rank(jacobian)


def worst_residual(block):
    """The largest violation of the block's equalities at the present values."""
    equalities = block.component_data_objects(pyo.Constraint, active=True)
    return max(abs(pyo.value(c.body) - c.ub) for c in equalities)


def printed(model):
    from io import StringIO

    stream = StringIO()
    model.pprint(ostream=stream)
    return stream.getvalue()
