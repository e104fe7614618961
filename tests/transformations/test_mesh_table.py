"""The options `stretch` and `mesh` of 'fractional.radau'."""

import adaptive
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from horizons import AGRAWAL_COSTS, bang_bang, mesh, relaxation, script

from pyomo_fractional import diagnose, interpolate, plot, simulate, solve


def table(**changes):
    columns = {"start": [0, 0.5], "end": [0.5, 1], "points": [8, 8], "stretch": [3, -3]}
    return pandas.DataFrame(columns | changes)


def test_sixteen_points_give_agrawals_cost():
    solve(m := mesh(script(0.8), mesh=table()[::-1]))
    assert len(m.t) == 17
    assert m.cost() == pytest.approx(AGRAWAL_COSTS[0.8], rel=1e-7)
    assert diagnose(m).mesh.to_dict("list") == table().to_dict("list")


def test_a_stretch_follows_the_start_and_each_break_in_place_of_layers():
    m = mesh(relaxation(0.5), nfe=4, ncp=8, stretch=2, breaks=[0.5])
    simulate(m)
    assert diagnose(m).mesh["stretch"].tolist() == [2, 1, 2, 1]
    assert diagnose(m).ok
    assert interpolate(m.x)(1e-5) == pytest.approx(adaptive.decayed(0.5, 1e-5), abs=1e-8)


def test_a_switch_at_a_stretched_break():
    problem = bang_bang(nfe=2, ncp=8, stretch=2, breaks=[1 - 1e-5])
    solve(problem.m)
    assert problem.answer() == pytest.approx(problem.expected, rel=1e-6)


@pytest.mark.parametrize("scheme", ["dae.collocation", "fractional.radau"])
def test_any_mesh_has_a_table_and_a_picture(scheme):
    simulate(m := mesh(relaxation(0.5), scheme, nfe=3, ncp=2))
    elements = diagnose(m).mesh
    assert elements["end"].tolist() == pytest.approx(m.t.get_finite_elements()[1:])
    [ax] = plot(m, panels="elements").axes
    assert [bar.get_x() for bar in ax.patches] == pytest.approx(elements["start"])
    assert {bar.get_height() for bar in ax.patches} == {2}
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mesh": table(start=[0, 0.6])}, "breaks off at 0.5"),
        ({"mesh": table(end=[0.5, 2])}, "breaks off at 2"),
        ({"mesh": table(end=[0.5, np.nan])}, "NaN"),
        ({"mesh": table(points=[8, 21])}, "points"),
        ({"mesh": table(points=[8, 2.5])}, "whole number"),
        ({"mesh": table(stretch=[0, 1])}, "stretch"),
        ({"mesh": table(points=["8", "x"])}, "points"),
        ({"mesh": table().drop(columns="stretch")}, "columns"),
        ({"mesh": table()[:0]}, "no rows"),
        ({"mesh": [0, 0.5, 1]}, "table"),
        ({"mesh": table(), "ncp": 12}, "leave out ncp"),
        ({"stretch": 1.5}, "whole number"),
        ({"stretch": -2}, "at least 1"),
        ({"stretch": 9}, "limit of 8"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, words):
    m = relaxation(0.5)
    with pytest.raises((TypeError, ValueError), match=f"^t: .*{words}"):
        mesh(m, **options)
    assert list(m.t) == [0, 1]


def test_a_point_of_the_set_must_end_an_element():
    m = adaptive.horizon(1, 0.3)
    with pytest.raises(ValueError, match=r"0\.3 end no element"):
        mesh(m, mesh=table())
