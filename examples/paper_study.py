"""Redo the study of Elgindy (arXiv:2304.04454): its figures, and the numbers behind its claims.

python examples/paper_study.py [folder]
"""

import logging
import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmark import PERIOD, build
from scipy.special import gammaln, logsumexp

from pyomo_fractional import GegenbauerRule, diagnose, interpolate, multistart, plot
from pyomo_fractional.spectral import derivative_matrix, fourier_nodes, fractional_symbol

ORDERS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
RULE = GegenbauerRule(1001)  # the paper's N_G = 1000


def exact(times, order, memory):
    return (fractional_symbol(1, order, memory) * np.exp(1j * times)).imag


def sine_error(nodes, order, memory, rule=RULE):
    """The largest error of the FGPSFIM on sin t."""
    times = fourier_nodes(2 * math.pi, nodes)
    found = derivative_matrix(nodes, 2 * math.pi, order, memory, rule) @ np.sin(times)
    return max(np.abs(found - exact(times, order, memory)).max(), 1e-17)


def derivative_of_sine():
    figure, (curves, errors) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    times, smooth = fourier_nodes(2 * math.pi, 20), np.linspace(0, 2 * math.pi, 300)
    for colour, order in enumerate(ORDERS):
        found = derivative_matrix(20, 2 * math.pi, order, 30, RULE) @ np.sin(times)
        curves.plot(smooth, exact(smooth, order, 30), f"C{colour}", label=f"order {order}")
        curves.plot(times, found, f"C{colour}o", ms=3)
    curves.set(xlabel="t", title="D sin t: exact (lines) and on 20 nodes (dots)")
    curves.legend(fontsize="small", ncols=2)
    for nodes, memory in [(4, 30), (20, 30), (40, 30), (100, 30), (20, 100), (100, 1.52)]:
        found = [sine_error(nodes, order, memory) for order in ORDERS]
        errors.semilogy(ORDERS, found, "o-", label=f"{nodes} nodes, memory {memory}")
        print(f"sin t, {nodes} nodes, memory {memory}:", *(f"{error:.1e}" for error in found))
    errors.set(xlabel="order", title="Largest error, with 1001 points")
    errors.legend(fontsize="small")
    return figure


def error_surfaces():
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained", sharey=True)
    memories, orders = np.arange(10, 101, 10), np.linspace(1e-6, 0.99999, 100)
    for ax, nodes in zip(axes, (20, 100), strict=True):
        errors = np.log10([[sine_error(nodes, a, m) for a in orders] for m in memories])
        mesh = ax.pcolormesh(orders, memories, errors, vmin=-15, vmax=-1)
        ax.set(xlabel="order", ylabel="memory", title=f"{nodes} nodes, 1001 points")
        print(f"surface, {nodes} nodes: from {10 ** errors.min():.1e} to {10 ** errors.max():.1e}")
    figure.colorbar(mesh, ax=axes, label="log10 of the largest error on sin t")
    return figure


def log_gamma_factor(order, degree):
    """The logarithm of gamma: the sum of |falling factorials| of order / (1 - order)."""
    with np.errstate(divide="ignore"):
        steps = np.log(np.abs(order / (1 - order) - np.arange(degree + 1)))
    return logsumexp(np.r_[0, np.cumsum(steps)])


def gamma_factor():
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    orders = np.arange(1, 1000) / 1000
    for degree in (50, 100):
        logs = [log_gamma_factor(order, degree) / math.log(10) for order in orders]
        ax.plot(orders, logs, lw=1, label=f"$N_G$ = {degree}")
        print(f"gamma, N_G = {degree}: least {10 ** min(logs):.3g}, at {orders[np.argmin(logs)]}")
    ax.set(xlabel="order", ylabel=r"$\log_{10}\gamma$")
    ax.legend()
    return figure


def log_bound(nodes, order, memory, degree):
    """The logarithm of the a priori bound for index 0, with its constants and zeta set to 1."""
    middle = gammaln(degree + 2) - gammaln(degree // 2 + 1) - gammaln(degree - degree // 2 + 2)
    size = (degree + 1) * math.log(nodes * memory / (1 - order))
    decay = degree - (2 * degree + 1) * math.log(2) - (degree + 1.5) * math.log(degree)
    return size + log_gamma_factor(order, degree) + middle + decay


def error_and_bound():
    figure, (measured, bound) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    degrees = np.unique(np.geomspace(4, 1000, 40).astype(int))
    rules = [GegenbauerRule(degree + 1) for degree in degrees]
    for order in (0.1, 0.3, 0.5, 0.9):
        errors = np.array([sine_error(20, order, 30, rule) for rule in rules])
        logs = [log_bound(20, order, 30, degree) / math.log(10) for degree in degrees]
        measured.semilogx(degrees, np.log10(errors), label=f"order {order}")
        bound.semilogx(degrees, logs)
        late = degrees > 100
        slope = np.polyfit(np.log(degrees[late]), np.log(errors[late]), 1)[0]
        print(f"order {order}: error ~ points^{slope:.1f}; bound 1e{logs[-1]:.0f} at N_G = 1000")
    measured.set(
        xlabel="$N_G$", ylabel="log10", title="Measured error on sin t (20 nodes, memory 30)"
    )
    bound.set(xlabel="$N_G$", ylabel="log10", title="A priori bound, constants set to 1")
    measured.legend()
    return figure


def benchmark_solution(order, points, solver):
    m = build(order, quadrature=GegenbauerRule(points))
    multistart(m, solver, harmonics=1)
    print(f"order {order}: cost {m.cost():.8e}, feasibility {diagnose(m).feasibility_error:.0e}")
    figure = plot(m)
    figure.suptitle(f"Order {order}, {points} points: cost {m.cost():.8e}")
    return figure


def order_sweep(solver):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    times = np.linspace(0, PERIOD, 600)
    for order in (0.1, 0.2, 0.4, 0.5, 0.7, 0.8, 0.9, 0.99):
        coarse, fine = build(order, 12), build(order, 33)
        for m in (coarse, fine):
            multistart(m, solver)
        print(f"order {order}: best cost {coarse.cost():.4e} on 12 nodes, {fine.cost():.4e} on 33")
        for ax, variable in zip(axes, (fine.x1, fine.x2, fine.u), strict=True):
            ax.plot(times, interpolate(variable)(times), lw=1, label=f"{order}")
            ax.set(xlabel="t", title=variable.name)
    figure.legend(*axes[0].get_legend_handles_labels(), title="order", loc="outside right")
    return figure


def main(folder="figures", solver=None):
    Path(folder).mkdir(parents=True, exist_ok=True)
    figures = {
        "sine": derivative_of_sine(),
        "surfaces": error_surfaces(),
        "gamma": gamma_factor(),
        "bound": error_and_bound(),
        "benchmark_099": benchmark_solution(0.99, 40, solver),
        "benchmark_050": benchmark_solution(0.5, 1001, solver),
        "sweep": order_sweep(solver),
    }
    for name, figure in figures.items():
        figure.savefig(Path(folder, f"{name}.png"), dpi=90)
        plt.close(figure)
    print(f"wrote {len(figures)} figures to {folder}")


if __name__ == "__main__":
    logging.getLogger("pyomo_fractional").setLevel(logging.ERROR)  # coarse rules are the point here
    main(*sys.argv[1:])
