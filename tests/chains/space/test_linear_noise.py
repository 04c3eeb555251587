import math

import numpy as np
import pytest

import mesolve as ms
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.linear_noise import states_needed


def pair(feed, second="feed", **options):
    jumps = [({"x": 1}, "feed"), ({"x": -1}, "x"), ({"y": 1}, second), ({"y": -1}, "y")]
    return ms.Model(start={"x": 5, "y": 5}, jumps=jumps, parameters={"feed": feed}, **options)


def forecast(model):
    starts = np.array([model._process.start])
    return states_needed(Region(model._process, starts), starts, 1e-10)


def test_two_poisson_counts_fill_a_disc():
    assert forecast(pair(1e6)) == pytest.approx(2 * math.pi * math.log(1e10) * 1e6, rel=1e-6)


def test_a_rate_that_saturates_is_not_taken_at_its_steepest():
    model = pair(30.5, "60 * (x > 30)")
    held = len(ms.steady_state(model).states)
    assert held / 10 < forecast(model) < held


def test_a_well_behind_the_end_is_not_counted():
    assert forecast(pair(1e6, until="x + y == 1000")) == 0


def test_nor_is_one_that_a_fluctuation_ends_the_way_to():
    assert forecast(pair(1e12, "10", until="y >= 14")) == 0


@pytest.mark.parametrize(
    "ask",
    [
        lambda **limit: ms.steady_state(pair(1e5, "x"), **limit),
        lambda **limit: ms.first_passage(pair(1e5, "x"), "y > 110000", **limit).mean(),
        lambda **limit: ms.quasi_stationary(pair(1e5, "x", until="y > 200000"), **limit),
    ],
)
def test_a_well_that_cannot_fit_is_refused_on_a_small_chain(ask):
    with pytest.raises(ms.TooLargeError, match=r"more than \d\d?,\d{3} states") as caught:
        ask(max_memory=1e8)
    assert caught.value.limit == "max_memory"
