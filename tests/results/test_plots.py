import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mesolve as ms
from mesolve._results import plots

POLYMER = ms.Polymer(growth=1, hydrolysis=1.5)


def test_a_long_marginal_is_thinned_but_true():
    steady = ms.steady_state(ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5))
    ax = Figure().subplots()
    assert steady.plot(ax) is ax
    x, y = ax.lines[0].get_data()
    assert (ax.get_yscale(), ax.get_xlabel(), x[0]) == ("log", "length", 1)
    assert len(x) < 5000
    assert_allclose(y, steady.marginal("length")[x], rtol=0, atol=0)


def test_the_map_holds_the_joint_law():
    cells = ms.steady_state(POLYMER).plot(variable=("length", "cap")).collections[0]
    corners = cells.get_coordinates()
    assert_allclose(
        cells.get_array().sum() * np.prod(corners[1, 1] - corners[0, 0]), 0.999, atol=1e-5
    )


@pytest.mark.parametrize(("curve", "name"), [("survival", "sf"), ("hazard", "hazard")])
def test_lifetime_curves(curve, name):
    lifetime = ms.first_passage(POLYMER)
    x, y = lifetime.plot(curve=curve).lines[0].get_data()
    assert_allclose(y, getattr(lifetime, name)(x), rtol=1e-12, atol=0)


def test_an_evolution_is_drawn_in_order_while_it_has_survivors():
    evolution = ms.evolve(POLYMER, [2, 1e6, 0])
    x, y = evolution.plot(variable="cap").lines[0].get_data()
    assert_allclose([x, y], [[0, 2], [2, evolution[0].mean("cap")]], rtol=1e-12, atol=0)


def test_reprs_say_what_was_found_and_how_well():
    assert repr(ms.steady_state(POLYMER)) == (
        "<Distribution: mean length 11, mean cap 3.5; cap chain, transform, level sweep, "
        "error bound 1.0e-11>"
    )
    assert "mean 4, std 6.32456; closed form, error bound" in repr(ms.first_passage(POLYMER))
    assert "error estimate" in repr(ms.first_passage(POLYMER.replace(shrinkage=1)))
    assert "2 times from 0 to 1" in repr(ms.evolve(POLYMER, [0, 1]))


def test_a_marginal_shows_where_the_probability_is():
    steady = ms.steady_state(ms.Polymer(growth=1, hydrolysis=1.1))
    x, y = steady.plot().lines[0].get_data()
    assert 0.999 <= y.sum() < 0.9991
    assert x[-1] < 15 * steady.mean("length")
    peaks = plots.marginal(None, "x", np.array([0.5, 1e-200, 0.5]))
    assert peaks.get_ylim()[0] > 1e-4


def test_an_evolution_shows_its_survival_and_no_moments_of_the_last_few():
    evolution = ms.evolve(POLYMER, [0, 10, 200])
    moments, survival = evolution.plot().figure.axes
    assert evolution.error < evolution.survival[-1] < 1e-3
    assert moments.lines[0].get_xdata().tolist() == [0, 10]
    assert survival.lines[0].get_ydata().tolist() == evolution.survival.tolist()


@pytest.mark.parametrize(
    ("question", "label"),
    [
        (ms.material_age, "material age"),
        (ms.first_passage, "mean first-passage time"),
        (lambda model: ms.first_passage(model), "mean first-passage time"),
        (lambda model: {"mean": 1}, "mean"),
    ],
)
def test_a_sweeps_axis_names_its_quantity(question, label):
    assert ms.sweep(question, POLYMER, {"growth": [1]}).plot().get_ylabel() == label
