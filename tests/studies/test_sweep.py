"""Sweeps in this process, on a pool, and on a real local Dask cluster."""

import io
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cases
import dask
import pandas
import pytest
from distributed import Client

from pyomo_fractional import SolveError, sweep

import problems

ORDERS = [0.9, 0.3, 0.6, 0.3]
CASES = [{"order": order} for order in ORDERS]


def pool(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def client():
    # Dask would give up a worker that is restarting 15 s after any death, and so might keep none.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        Client(n_workers=2, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as own,
    ):
        yield own


def check(executor):
    failing = [{"order": -1}, {"order": 0.5, "fate": "infeasible"}]
    table = sweep(cases.build, failing + CASES, measure=cases.measure, executor=executor)
    assert list(table) == ["order", "fate", "cost", "ok", "error", "swing", "process"]
    assert list(table["ok"]) == [False, False, True, True, True, True]
    assert list(table["cost"][2:]) == pytest.approx(list(map(cases.cost, ORDERS)))
    assert list(table["error"][2:]) == [None] * 4
    assert table["error"][0].startswith("ValueError: Dx: order is -1")
    assert table["error"][1].startswith("SolveError") and table["cost"][:2].isna().all()
    return set(table["process"][2:])


def test_in_this_process(warnings_logged, capsys):
    assert check(None) == {os.getpid()}
    [warning] = warnings_logged()
    assert warning.startswith("sweep: 2 of 6 cases are not ok") and capsys.readouterr().err == ""


def test_on_threads():
    with ThreadPoolExecutor(3) as executor:
        assert check(executor) == {os.getpid()}


def test_threads_take_turns_in_the_users_functions():
    inside = threading.Lock()

    def alone(function):
        def call(*arguments, **keywords):
            assert inside.acquire(blocking=False)
            time.sleep(0.02)
            result = function(*arguments, **keywords)
            inside.release()
            return result

        return call

    with ThreadPoolExecutor(4) as executor:
        table = sweep(alone(cases.build), CASES, measure=alone(cases.measure), executor=executor)
    assert list(table["error"]) == [None] * 4


@pytest.mark.slow
def test_on_processes():
    with pool() as executor:
        assert os.getpid() not in check(executor)
        table = sweep(lambda order: cases.build(order), CASES[:1], executor=executor)
    assert "in a module" in table["error"][0]


@pytest.mark.slow
def test_a_pool_that_breaks_keeps_what_it_finished():
    with pool(1) as executor:
        table = sweep(
            cases.build, [*CASES[:2], {"order": 1, "fate": "die"}, CASES[2]], executor=executor
        )
    assert list(table["ok"]) == [True, True, False, False]
    assert "new executor" in table["error"][3]


@pytest.mark.slow
def test_on_dask(client):
    assert os.getpid() not in check(client.get_executor())


@pytest.mark.slow
def test_a_dask_worker_that_dies_costs_one_row(client):
    table = sweep(
        cases.build, [{"order": 1, "fate": "die"}, *CASES], executor=client.get_executor()
    )
    assert list(table["error"][1:]) == [None] * 4
    assert "KilledWorker" in table["error"][0]
    assert list(table["cost"][1:]) == pytest.approx(list(map(cases.cost, ORDERS)))


def test_a_fault_is_not_ok_but_keeps_its_cost():
    table = sweep(problems.tracking, pandas.DataFrame({"nodes": [3, 17]}))
    assert list(table["ok"]) == [False, True] and table["cost"].notna().all()
    assert table["error"][0].startswith("[unresolved]")


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        (lambda m: 1 / 0, "ZeroDivision"),
        (lambda m: 3, "Return a dict"),
        (lambda m: {"order": 1}, "Rename"),
    ],
)
def test_a_measure_that_fails(measure, words):
    [row] = sweep(cases.build, CASES[:1], measure=measure).itertuples()
    assert not row.ok and words in row.error and row.cost == pytest.approx(cases.cost(0.9))


def test_a_component_is_measured_by_its_value():
    table = sweep(cases.build, iter(CASES[:1]), measure=lambda m: {"mean": m.cost})
    assert table["mean"][0] == table["cost"][0]


def test_progress_shows_at_a_terminal(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    sweep(cases.build, CASES[:2])
    assert "sweep:" in terminal.getvalue() and "/2" in terminal.getvalue()


def test_bad_input():
    assert list(sweep(cases.build, [])) == ["cost", "ok", "error"]
    for arguments, keywords, error, words in [
        ((cases.build(0.5), CASES), {}, TypeError, "build must be a function"),
        ((cases.build, {"order": ORDERS}), {}, TypeError, "a dict of arguments for each case"),
        ((cases.build, ORDERS), {}, TypeError, "cases has 0.9"),
        ((cases.build, [{"cost": 1}]), {}, ValueError, "Rename that argument"),
        ((cases.build, CASES), {"executor": 2}, TypeError, "get_executor"),
        ((cases.build, CASES), {"measure": "x"}, TypeError, "function of the model"),
        ((cases.build, CASES), {"solver": "no such"}, SolveError, "not installed"),
    ]:
        with pytest.raises(error, match=words):
            sweep(*arguments, **keywords)
