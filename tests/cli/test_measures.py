import math
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from tests.cli.command import facts, is_picture, rows, run

KINESIN = f"--model {Path(__file__).parents[2] / 'examples' / 'kinesin.toml'}"


def test_final():
    report = facts(f"final {KINESIN} --set detach=55 --variable steps --out run.csv --plot run.png")
    assert_allclose([report["mean_steps"], report["std_steps"]], [2, math.sqrt(6)], rtol=1e-8)
    assert_allclose(float(rows("run.csv")[0]["probability"]), 1 / 3, rtol=1e-10, atol=0)
    assert is_picture("run.png")


def test_lifetime_from_a_distribution_given_arrival_with_derivatives():
    line = f"lifetime {KINESIN} --until steps==1 --start bound=0,1 --set off=0 --given-arrival"
    report = facts(line + " --sensitivity")
    found = [report[name] for name in ("mean_lifetime", "probability", "d(mean)/d(step)")]
    assert_allclose(found, [1 / 111, 110 / 111, -(111**-2)], rtol=1e-9, atol=0)


def test_quantities_and_their_derivatives():
    report = facts("steady --growth 1 --hydrolysis 1.5 --quantity 2*cap --sensitivity")
    assert_allclose([report["mean_2*cap"], report["d(2*cap)/d(hydrolysis)"]], [7, -8], rtol=1e-7)
    assert report["d(2*cap)/d(nucleus)"] is None
    assert "nucleus sets the start" in report["d(2*cap) undefined"]
    line = f"evolve {KINESIN} --set atp=0 --start steps=poisson(4) --quantity steps**2 --times 1"
    table = facts(line + " --sensitivity --plot evolve.png")["table"]
    assert_allclose([table["mean_steps**2"], table["d(steps**2)/d(off)"]], [[20], [0]], 1e-9, 1e-9)


def test_accumulate():
    report = facts(
        f"accumulate {KINESIN} --quantity bound --quantity=-1 --times 0,inf"
        " --out t.csv --plot t.png"
    )
    assert_allclose(report["table"]["total_bound"], [0, 1], rtol=1e-9, atol=0)
    assert_allclose(float(rows("t.csv")[1]["total_-1"]), -1 - 211 / 2000, rtol=1e-9, atol=0)


def test_a_force_velocity_curve_is_one_command():
    line = f"sweep transport {KINESIN} --set detach=0 --variable steps --vary load=0,3"
    steps = [110, 110 / math.e]
    exact = [2000 * step / (2100 + step) for step in steps]
    assert_allclose(facts(line + " --plot curve.png")["table"]["velocity"], exact, rtol=1e-12)
    assert is_picture("curve.png")
    report = facts(f"transport {KINESIN} --set detach=0 --variable steps")
    assert_allclose(report["velocity"], exact[0], rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("question", "column", "exact"),
    [
        ("final --quantity length/2", "mean_length/2", [2, 1.5]),
        ("accumulate --quantity growth", "total_growth", [2, 1]),
        ("lifetime --sensitivity", "d(mean)/d(growth)", [2, 0.5]),
        ("steady --quantity cap==1", "mean_cap==1", [1 / 4, 1 / 3]),
    ],
)
def test_sweeps(question, column, exact):
    table = facts(f"sweep {question} --growth 1 --vary hydrolysis=2,3")["table"]
    assert_allclose(table[column], exact, rtol=1e-7, atol=0)


def test_a_sweep_in_python_tabulates_and_draws_any_expression():
    polymer, grid = ms.Polymer(growth=1, hydrolysis=2), {"hydrolysis": [2, 3]}
    swept = ms.sweep(ms.first_passage, polymer, grid, quantities=["length"])
    assert_allclose(swept.table["mean_length"], [4, 3], rtol=1e-9, atol=0)
    assert_allclose(swept.plot(column="2 * length").lines[0].get_ydata(), [8, 6], rtol=1e-9)


@pytest.mark.parametrize(
    "line",
    [
        "accumulate --growth 1 --hydrolysis 2",
        f"transport {KINESIN}",
        "lifetime --growth 1 --hydrolysis 2 --start cap=normal(3)",
        "lifetime --growth 1 --hydrolysis 2 --start cap=1.5",
        "sweep steady --growth 1 --vary hydrolysis=2,3 --given-arrival",
    ],
)
def test_refusals(line):
    result = run(line)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
