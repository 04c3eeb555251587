import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from tests.chains.brute import DECAY, model

CLOCK = ({"x": 1}, 1)


def test_the_distribution_at_an_events_time_is_the_one_after_it():
    dosed = model(DECAY, events=[("t >= 2", {"x": "x + 50"})], x=10)
    left = 10 * math.exp(-2)
    expected = [10 / math.e, left + 50, (left + 50) / math.e]
    assert_allclose(ms.evolve(dosed, [1, 2, 3]).mean("x"), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("event", "counts"),
    [
        (("t > 1",), [0, 1, 1, 1]),
        (("t == 1",), [0, 1, 1, 1]),
        (("t >= 0",), [1, 1, 1, 1]),
        (("t >= 0", False), [0, 0, 0, 0]),
        (("t % 2 < 1",), [1, 1, 2, 3]),
        (("sin(t) < 0",), [0, 0, 0, 1]),
        (("x < 5",), [1, 1, 1, 1]),
        (("x < 5", False), [0, 0, 0, 0]),
    ],
)
def test_an_event_fires_when_its_condition_turns_true(event, counts):
    system, times = model(events=[(event[0], {"x": "x + 1"}, *event[1:])], x=0), [0, 1, 2, 4]
    assert ms.evolve(system, times).mean("x").tolist() == counts
    assert ms.gillespie.evolve(system, times, runs=1).samples["x"][0].tolist() == counts


def test_values_are_taken_at_once_and_events_trigger_each_other():
    events = [("t >= 1", {"x": "y", "y": "x"}), ("x == 7", {"y": "10 * y"})]
    assert ms.evolve(model(events=events, x=2, y=7), [1])[0].states.tolist() == [[7, 20]]


def test_a_later_stage_does_not_fire_an_event_again():
    system = model(events=[("x > 0", {"y": "y + 1"})], x=1, y=0)
    assert ms.evolve(system, [1], start=ms.evolve(system, [1])[0]).mean("y") == 1


def test_an_event_can_end_the_process():
    system = model(CLOCK, events=[("t >= 1", {"x": "10 * x"})], x=0).replace(until="x >= 10")
    assert_allclose(ms.evolve(system, [1]).survival, math.exp(-1), rtol=1e-10)


def test_a_target_is_met_before_the_event_that_undoes_it():
    system = model(CLOCK, events=[("x >= 4", {"x": 0})], x=0)
    assert_allclose(ms.first_passage(system, "x >= 4").mean(), 4, rtol=1e-12)
    assert_allclose(ms.steady_state(system).marginal("x"), np.full(4, 0.25), rtol=1e-12)


@pytest.mark.parametrize("ask", [ms.evolve, ms.gillespie.evolve])
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([("x == 3", {"x": 4}), ("x == 4", {"x": 3})], "trigger each other for ever.* x = 3"),
        ([("x == 3", {"x": "x / 2"})], "event 1 .* would set x = 1.5 at x = 3"),
        ([("x == 3", {"x": "(1e12 + x) / 2"})], "event 1 .* would set x = 500000000001.5"),
        ([("t >= 9", {"x": "0 * x - 1"})], "event 1 .* would set x = -1 at x = "),
    ],
)
def test_bad_events_are_named(ask, events, message):
    with pytest.raises(ms.ModelError, match=message):
        ask(model(CLOCK, events=events), [10])


def test_an_event_on_the_time_is_never_ignored():
    dosed = model(DECAY, events=[("t >= 2", {"x": 5})]).replace(until="x == 0")
    for ask in (ms.steady_state, ms.quasi_stationary, ms.generator, ms.gillespie.steady_state):
        with pytest.raises(ms.ModelError, match="event 1"):
            ask(dosed)
    with pytest.raises(ms.ModelError, match="not on both"):
        model(DECAY, events=[("t > x", {"x": 5})])
