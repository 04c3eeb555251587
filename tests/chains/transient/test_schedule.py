import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mesolve._chains.transient.schedule import NODES, event_times, smooth_pieces, switch_times
from mesolve._models.parser import parse
from mesolve._models.process import Event


@pytest.mark.parametrize(
    ("text", "switches"),
    [
        ("5 <= t < 5.000000001", [5, 5.000000001]),
        ("(t > 3) + t // 4", [3, 4, 8]),
        ("t % 6 < 1", [1, 6, 7]),
        ("sin(t) > 0.5", np.array([1, 5, 13, 17]) * math.pi / 6),
        ("t * (8 - t) > 15", [3, 5]),
        ("exp(t)", []),
        ("min(1, 0.5 + abs(t - 3))", [2.5, 3, 3.5]),
    ],
)
def test_every_switch_is_found(text, switches):
    found = switch_times([parse(text, ["t"], "rate")], {}, 0.0, 10.0)
    assert_allclose(found, [0, *switches, 10], rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "text",
    [
        "1 + 1e-6 * exp(-((t - 7.3) / 1e-4) ** 2)",
        "1 / (1e-8 + (t - 7.3) ** 2)",
        "exp(5000 * (cos(t - 7.3) - 1)) + t ** 3",
        "log(1 + t) * sqrt(2 + sin(9 * t)) + 2 ** -t",
    ],
)
def test_a_rate_is_a_polynomial_on_each_piece(text):
    rate = parse(text, ["t"], "rate")
    cuts = smooth_pieces(rate, {}, np.array([0.0, 10.0]), 1e-20)
    assert len(cuts) < 3000
    for ends in pairwise(cuts):
        fit = np.polynomial.Chebyshev.interpolate(
            lambda t: rate.evaluate({"t": t}), NODES - 1, ends
        )
        times = np.append(np.linspace(*ends, 50), np.clip(7.3, *ends))
        assert_allclose(fit(times), rate.evaluate({"t": times}), rtol=1e-9, atol=1e-14)


def firings(end, *conditions):
    return event_times([Event(parse(text, ["t"], "when"), (), "") for text in conditions], end)


TENTHS = np.arange(101) / 10


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("t / (t + 5) > 0.6", [7.5]),
        ("t**2 / (25 + t**2) > 0.7", [5 * math.sqrt(7 / 3)]),
        ("t / (t + 0.001) >= 0.999", [0.999]),
        ("t - 0.1 == 0.2", [0.3]),
        ("(t - 0.1 - 0.2) ** 2 <= 0", [0.3]),
        ("t % 0.1 == 0", TENTHS),
        ("t % 0.1 < 1e-20", TENTHS),
        ("t - 0.1 * (t / 0.1 // 1) == 0", TENTHS),
        ("t - 0.1 * (t / 0.1 // 1) > 0", TENTHS),
        ("t - 0.1 * (t / 0.1 // 1) >= 0", [0]),
        ("(t - 0.3) % 2.4 == 0 and t < 7.5", [0.3, 2.7, 5.1]),
        ("0.1 * (t // 1) == 0.3", [3]),
        ("sin(t) == 0", np.arange(4) * math.pi),
        ("cos(t) >= 1", [0, 2 * math.pi]),
        ("t * t - 4 * t + 4 <= 0", [2]),
        ("min(t, 5) == 5", [5]),
        ("5 < t < 5.000000001", [5]),
    ],
)
def test_events_fire_as_in_exact_arithmetic_whatever_the_end(text, times):
    found = list(firings(10.05, text))
    assert_allclose(found, times, rtol=1e-13, atol=0)
    assert list(firings(times[-1] * (1 + 1e-13), text)) == found


@pytest.mark.parametrize("text", ["1 - exp(-t) >= 1", "exp(-t) <= 0", "t**8 / (1 + t**8) >= 1"])
def test_a_curve_does_not_reach_its_limit_by_rounding(text):
    assert list(firings(1000, f"{text} or t > 900")) == [900]


def test_a_curve_that_is_flat_at_the_start():
    assert list(firings(0, "cos(t) >= 1")) == [0]


def test_one_instant_has_one_time_which_is_no_later_than_any_of_its_names():
    found = firings(2.1, "t > 2.1", "t % 0.7 == 0 and t > 2", "t >= 3 * 0.7")
    assert {time: due.tolist() for time, due in found.items()} == {3 * 0.7: [0, 1, 2]}


def test_many_switches_are_each_found_to_rounding():
    found = switch_times([parse("t // 0.3", ["t"], "rate")], {}, 0.0, 3600.1)
    assert_allclose(found[:-1], 0.3 * np.arange(12001), rtol=1e-14, atol=0)
