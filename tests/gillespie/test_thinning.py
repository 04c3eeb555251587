import numpy as np
import pytest
from scipy import special, stats

import mesolve as ms
from mesolve import gillespie
from mesolve.gillespie import _source

# One structure, and so one compilation, has every kind of rate; each case turns some of them on.
SHAPES = {
    "pulse": "(1000 <= t < 1000 + 2**-30) * 2**30",
    "daily": "(t % 24 > 23.999) * 300",
    "wave": "(1 + sin(9 * t))",
    "ramp": "(t - root)",
    "bell": "exp(-(t - 50)**2 * 1e4) * 50",
    "fading": "t**2 * exp(-t)",
    "slowly": "1 / (1 + t)**2",
    "edge": "sqrt(last - t * edge)",
}
DRIVEN = ms.Model(
    start={"x": 0},
    jumps=[
        ({"x": 1}, " + ".join(f"{name} * ({shape})" for name, shape in SHAPES.items())),
        ({"x": "k"}, "burst * (t < x + 1)", {"k": "geometric(2)"}),
        ({"x": -1}, "decay * x"),
    ],
    parameters=dict.fromkeys([*SHAPES, "root", "burst", "decay", "dose"], 0)
    | {"last": 1, "top": 1e9, "stop": 0, "end": 1e9},
    until="x >= end",
    events=[("x >= top", {"x": 1}), ("t % 2 >= 1 and t < stop", {"x": "x + dose"})],
)
INTEGRALS = {
    "pulse": lambda t: np.clip((t - 1000) * 2**30, 0, 1),
    "daily": lambda t: 0.3 * (t // 24) + 300 * np.maximum(t % 24 - 23.999, 0),
    "wave": lambda t: t + (1 - np.cos(9 * t)) / 9,
    "ramp": lambda t: t**2 / 2,
    "bell": lambda t: np.sqrt(np.pi) / 4 * special.erfc(100 * (50 - t)),
    "fading": lambda t: 2 * special.gammainc(3, t),
    "slowly": lambda t: t / (1 + t),
}


def pvalue(times, integral):
    """For the first jump at a rate with this integral: how many runs make it, and when."""
    made, chance = times[np.isfinite(times)], -np.expm1(-integral(1e15))
    when = stats.kstest(made, lambda t: -np.expm1(-integral(t)) / chance)
    return min(stats.binomtest(len(made), len(times), chance).pvalue, when.pvalue)


@pytest.mark.parametrize("name", INTEGRALS)
def test_the_first_jump_has_its_closed_form(name):
    system = DRIVEN.replace(end=1, **{name: 1})
    times = gillespie.first_passage(system, runs=2000, seed=2).samples
    assert pvalue(times, INTEGRALS[name]) > 1e-3
    assert pvalue(times, lambda t: 1.4 * INTEGRALS[name](t)) < 1e-6


def test_rates_of_time_and_state_with_sizes_and_events_agree_with_the_solver():
    system = DRIVEN.replace(wave=2, burst=1.5, decay=1, top=5, dose=3, stop=1e300, end=7)
    runs = gillespie.evolve(system, [1.6], runs=30_000, seed=1)
    exact = ms.evolve(system, [1.6], tol=1e-6)[0]
    assert ms.compare(exact, runs).pvalue > 1e-3
    other = gillespie.evolve(system.replace(wave=2.4), [1.6], runs=30_000, seed=1)
    assert ms.compare(exact, other).pvalue < 1e-6
    times = gillespie.first_passage(system, runs=5000, seed=2, max_events=1e5).samples
    assert stats.binomtest(np.sum(times > 1.6), 5000, exact.mass).pvalue > 1e-3
    assert stats.binomtest(other.alive.sum(), 30_000, exact.mass).pvalue < 1e-6


def test_a_passage_meets_events_that_never_cease_or_cease_late():
    dosed = DRIVEN.replace(dose=1, stop=1e300, end=40)
    assert (gillespie.first_passage(dosed, runs=3).samples == 79).all()
    assert (gillespie.first_passage(dosed.replace(stop=50), runs=3).samples > 1e308).all()


def test_output_times_and_pauses_do_not_change_the_runs(monkeypatch):
    system = DRIVEN.replace(wave=3, decay=1)
    whole = gillespie.evolve(system, [2], runs=40, seed=1).samples["x"]
    monkeypatch.setattr(_source, "CHUNK", 1)
    paused = gillespie.evolve(system, [0.5, 2, 3], runs=40, seed=1).samples["x"]
    assert (paused[:, 1:2] == whole).all()


@pytest.mark.parametrize(
    ("values", "rate"), [({"ramp": -1e-3, "root": 3}, "-"), ({"edge": 1e-3, "last": 3e-3}, "nan")]
)
def test_a_rate_that_turns_bad_is_named_but_only_once_it_has(values, rate):
    system = DRIVEN.replace(**values)
    assert gillespie.evolve(system, [2.99], runs=50, seed=1).alive.all()
    with pytest.raises(ms.ModelError, match=rf"jump 1 .* rate {rate}.* at x = \d, t = 3\."):
        gillespie.evolve(system, [4], runs=50, seed=1)


def test_a_wait_that_cannot_be_shown_to_be_endless_meets_the_limit():
    with pytest.raises(ms.TooLargeError, match="may never end"):
        gillespie.first_passage(DRIVEN.replace(daily=1), max_events=1e4)


def test_a_steady_state_is_refused():
    with pytest.raises(ms.ModelError, match=r"needs constant rates, but jump 1 .* the time t"):
        gillespie.steady_state(DRIVEN.replace(events=[]))
