"""Rare, slow runs. The rates are steps, so that mpmath gives the map of a period exactly."""

import math

import mpmath
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mesolve as ms

INF = math.inf


def gated(entry, more=()):
    """State 2 is left through 3, which is filled in one third of a period and opens in the last."""
    edges = [(0, 1, "6"), (0, 2, entry), (2, 3, "t % 3 < 1"), (3, 2, "16"), (3, 1, "t % 3 >= 2")]
    edges += more
    jumps = [({"x": b - a}, f"(x == {a}) * ({rate})") for a, b, rate in edges]
    return ms.Model(start={"x": 0}, jumps=jumps, until="x == 1 or x == 4"), edges


@mpmath.workdps(30)
def exact(edges, periods=0):
    """The chance of state 1, the mean and variance given that, and a cdf as the gate opens."""
    size = 5
    # With two more states, an exponential also integrates what has arrived, once and twice.
    steps = []
    for phase in range(3):
        big = mpmath.zeros(size + 2)
        for a, b, text in edges:
            rate = float(eval(text, {"t": phase}))
            big[a, b] += rate
            big[a, a] -= rate
        big[1, size] = big[size, size + 1] = 1
        steps.append(mpmath.expm(big))
    whole, live = steps[0] * steps[1] * steps[2], (0, 2, 3)
    stay = mpmath.matrix([[whole[a, b] for b in live] for a in live])
    arrived, once, twice = (mpmath.matrix([whole[a, b] for a in live]) for b in (1, size, size + 1))
    sums = (mpmath.eye(3) - stay) ** -1
    chance = sums * arrived
    first = sums * (3 * arrived - once + 3 * stay * chance)
    second = sums * (9 * arrived - 6 * once + 2 * twice + stay * (9 * chance + 6 * first))
    mean = first[0] / chance[0]
    cdf = (whole**periods * steps[0] * steps[1] * mpmath.expm(big / 16))[0, 1] if periods else 0
    return [float(x) for x in (chance[0], mean, second[0] / chance[0] - mean**2, cdf)]


def test_a_trap_whose_way_out_needs_rates_that_are_out_of_phase():
    model, edges = gated("1e-13")
    passage, (_, mean, variance, _) = ms.first_passage(model, tol=1e-8), exact(edges)
    found = passage.mean(), passage.var(), *ms.accumulate(model, "1", [INF], tol=1e-8)
    assert_allclose(found, [mean, variance, mean], rtol=1e-9, atol=0)


def test_two_time_scales_and_two_ends():
    model, edges = gated("0.1", more=[(2, 4, "1e-6")])
    chance, mean, variance, cdf = exact(edges, periods=10**5)
    passage = ms.first_passage(model, "x == 1")
    given = passage.given_arrival()
    found = [passage.probability, given.mean(), given.var(), given.ppf(cdf / chance)]
    assert_allclose(found, [chance, mean, variance, 3e5 + 2 + 1 / 16], rtol=1e-8, atol=0)
    assert_allclose(ms.first_passage(model).final.mean("x == 1"), chance, rtol=1e-10, atol=0)


def test_without_a_period_they_are_refused_or_warned_of():
    def mean(entry):
        jumps = [({"x": 1}, "(x == 0) * (4 + sin(2**0.5 * t)) + (x == 2) * (t % 3 < 1)")]
        jumps += [({"x": 2}, f"(x == 0) * {entry}"), ({"x": -1}, "16 * (x == 3)")]
        jumps += [({"x": -2}, "(x == 3) * (t % 3 > 2)")]
        return ms.first_passage(ms.Model(start={"x": 0}, jumps=jumps), "x == 1", tol=1e-4).mean()

    with pytest.raises(ms.AccuracyError, match="rests on rare runs"):
        mean(1e-9)
    with pytest.warns(UserWarning, match="no rare runs are missed"):
        mean(1e-40)


def test_a_total_over_a_thousand_periods():
    model = ms.Model(start={"x": 0}, jumps=[({"x": 1}, "1e-3 * (t % 2 < 1)")], until="x == 1")
    assert_allclose(ms.accumulate(model, "t % 2 < 1", [INF]), 1000, rtol=1e-10, atol=0)


def test_a_start_is_solved_again_for_its_slow_states():
    def cell(entry, hazard):
        jumps = [({"x": 1}, 300), ({"x": -1}, "x"), ({"s": 1}, f"{entry} * (s < 2)")]
        jumps += [({"s": -2}, "1e-20 * (s == 2)"), ({"d": 1}, f"{hazard} * (s < 2)")]
        return ms.Model(start={"x": 0, "s": 0, "d": 0}, jumps=jumps, until="d == 1")

    start, later = ms.evolve(cell(2e-10, 0), [1], tol=1e-7)[0], cell(0, 1)
    found = ms.first_passage(later, start=start, tol=1e-6).mean()
    total = ms.accumulate(later, "1", [INF], start, tol=1e-6)[0]
    assert_allclose([found, total], 1 + 1e20 * 2e-10**2 / 2, rtol=1e-6, atol=0)


@pytest.mark.parametrize("share", [1e-13, 1e-25])
def test_a_trap_that_only_the_start_leads_to(share):
    jumps = [({"x": 1}, "2 * (x == 0) * (t % 2 < 1)"), ({"x": -1}, f"{share} * (x == 2)")]
    model = ms.Model(start={"x": 0}, jumps=jumps, until="x == 1")
    start = {"x": stats.rv_discrete(values=([0, 2], [1 - share, share]))}
    found = ms.first_passage(model, start=start, tol=1e-6).mean()
    assert_allclose(found, 1 + 1 / 2 + 1 / math.expm1(2), rtol=1e-6, atol=0)


def test_a_well_that_is_never_seen_to_empty_is_refused():
    jumps = [({"x": 1}, "(x == 0) * (4 + sin(2**0.5 * t) + sin(t)) + 1e-60 * (x == 2)")]
    jumps += [({"x": 2}, "1e-20 * (x == 0)")]
    model = ms.Model(start={"x": 0}, jumps=jumps, until="x == 1 or x == 3")
    with pytest.raises(ms.AccuracyError, match="rests on rare runs"):
        ms.first_passage(model, tol=1e-4).mean()


def test_rates_that_soar_are_followed_only_while_runs_are_left():
    model = ms.Model(start={"x": 0}, jumps=[({"x": 1}, "1e-3 * exp(t)")], until="x == 1")
    found = ms.accumulate(model, "1", [INF], tol=1e-6)
    assert_allclose(found, math.exp(1e-3) * special.exp1(1e-3), rtol=1e-6, atol=0)


def test_a_total_where_some_runs_neither_end_nor_add_to_it():
    jumps = [({"x": 1}, "2 * (x == 0) * (t % 2 < 1)"), ({"x": 2}, "(x == 0) * (t % 2 < 1) / 50")]
    jumps += [({"x": 1}, "x == 2"), ({"x": -1}, "x == 3")]
    model = ms.Model(start={"x": 0}, jumps=jumps, until="x == 1")
    with pytest.warns(UserWarning, match="nothing is added"):
        found = ms.accumulate(model, "(x == 0) * (t % 2 < 1)", [INF], tol=1e-6)
    assert_allclose(found, 1 / 2.02, rtol=1e-6, atol=0)
