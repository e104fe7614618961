"""Continuation beside repeated solves, and a sweep on two workers beside one. About three minutes.

python tests/benchmarks/studies.py
"""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from pyomo_fractional import continuation, solve, sweep

import harness

import cycles  # isort: skip
import problems  # isort: skip
import response_curve  # isort: skip


def following():
    """The peer solves for each row from the row before, without stability."""
    m = response_curve.build()
    solve(m)
    branch = continuation(m, m.frequency, 3.0)
    for found, expected in zip(branch.folds, cycles.DUFFING_FOLDS, strict=True):
        harness.check(found, expected, 1e-9)
    table = branch.table
    # Beside a fold a solver can take long or fail, which is not held against it.
    rows = [n for n in table.index[1:] if not table["event"][max(n - 2, 0) : n + 2].any()]

    def follow():
        branch.load(0)
        continuation(m, m.frequency, 3.0)

    def solves(check):
        for row in rows:
            branch.load(row - 1)
            m.frequency.fix(table["frequency"][row])
            solve(m, check=check)
            harness.check(m.period.value, table["period"][row], 1e-8)

    times = harness.race(5, follow=follow, solve=partial(solves, True), bare=partial(solves, False))
    point, peer = times["follow"] / len(table), times["solve"] / len(rows)
    print(
        f"{len(table)} points: {1e3 * point:.1f} ms each; solve {1e3 * peer:.1f} ms, or "
        f"{1e3 * times['bare'] / len(rows):.1f} ms with check=False"
    )
    harness.verdict("a point with stability / a warm solve", point / peer, most=1)


def sweeping():
    cases = [{"nodes": 161, "order": 0.8, "memory": math.inf, "limit": 1}] * 12

    def run(workers):
        with ProcessPoolExecutor(workers) as executor:
            table = sweep(problems.tracking, cases, executor=executor)
        for cost in table["cost"]:
            harness.check(cost, problems.SATURATED_COST, 1e-5)

    times = harness.race(3, one=partial(run, 1), two=partial(run, 2))
    print(f"{len(cases)} cases: {times['one']:.1f} s on one worker, {times['two']:.1f} s on two")
    harness.verdict("times faster on two", times["one"] / times["two"], least=1.6)


if __name__ == "__main__":
    following()
    sweeping()
