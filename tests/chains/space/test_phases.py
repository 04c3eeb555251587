"""Jumps whose size varies, in every question."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mesolve as ms
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.truncation import Truncation
from mesolve._support.budget import Budget
from tests.chains.brute import BIRTH, DECAY, KINDS, distance, generator, model


def bursts(rate, size, law="geometric"):
    return model(({"x": "k"}, rate, {"k": f"{law}({size})"}), DECAY, x=0)


@pytest.mark.parametrize("kind", KINDS)
def test_every_question_agrees_with_enumeration(kind):
    system, most = KINDS[kind]
    states, matrix, _ = generator(system, most)
    steady = linalg.solve(
        np.column_stack([np.ones(len(states)), matrix[:, 1:]]).T, np.eye(len(states))[0]
    )
    found = ms.steady_state(system)
    assert distance(found, states, steady) < 1e-10
    assert found.certified

    later = ms.evolve(system, [0.7])[0]
    assert distance(later, states, linalg.expm(0.7 * matrix)[0]) <= later.error + 1e-12

    states, matrix, stops = generator(system, most, until="x >= 6")
    passage = ms.first_passage(system, "x >= 6")
    assert_allclose(passage.mean(), linalg.solve(-matrix, np.ones(len(stops)))[0], rtol=1e-9)
    assert_allclose(passage.pdf(2.0), linalg.expm(2 * matrix)[0] @ stops, rtol=1e-8)

    ending = system.replace(until="x >= 6")
    decay = -linalg.eigvals(matrix).real.max()
    assert_allclose(ms.quasi_stationary(ending).decay_rate, decay, rtol=1e-8)
    built, order = ms.generator(ending), sorted(range(len(states)), key=states.__getitem__)
    assert_allclose(built.matrix.toarray().T, matrix[order][:, order], rtol=1e-12, atol=1e-14)
    assert_allclose(built.exit, stops[order], rtol=1e-12, atol=1e-16)


@pytest.mark.parametrize("kind", ["geometric", "poisson", "severing", "two draws, apart"])
def test_rates_that_vary_in_time(kind):
    """All rates times 1 + sin(t) only change the clock."""
    system, _ = KINDS[kind]
    jumps = [(change, f"({rate}) * (1 + sin(t))", *rest) for change, rate, *rest in system.jumps]
    driven = ms.evolve(system.replace(jumps=jumps), [1])[0]
    plain = ms.evolve(system, [2 - math.cos(1)])[0]
    assert distance(driven, map(tuple, plain.states.tolist()), plain.probabilities) < 1e-10


def test_large_bursts_are_negative_binomial_at_a_fixed_cost_for_each_state():
    steady = ms.steady_state(bursts(3, 500), max_memory=1e8)
    marginal = steady.marginal("x")
    exact = stats.nbinom(3, 1 / 501).pmf(np.arange(len(marginal)))
    assert np.abs(marginal - exact).sum() + 1 - exact.sum() <= steady.error + 1e-12
    assert_allclose(steady.var("x"), 1500 * 501, rtol=1e-9)
    assert steady.certified
    later = ms.evolve(bursts(3, 500), [0.05], max_memory=1e8)
    assert_allclose(later.mean("x"), -1500 * math.expm1(-0.05), rtol=1e-8)


def test_severing_of_a_long_filament():
    cut = ({"x": "-k"}, "6.3e-6 * (x - 1)", {"k": "uniform(1, x - 1)"})
    steady = ms.steady_state(model(({"x": 1}, 100), cut), max_memory=1e8)
    exact = 1 + np.cumprod(100 / (100 + 6.3e-6 * np.arange(1, 1e5))).sum()
    assert_allclose(steady.mean("x"), exact, rtol=1e-10)
    assert steady.certified


@pytest.mark.parametrize("law", ["geometric", "poisson"])
def test_the_tail_of_a_draw_counts_in_the_error(law):
    once = model(({"x": "k", "y": 1}, "1 - y", {"k": f"{law}(4)"}), x=0, y=0)
    later = ms.evolve(once, [50], tol=1e-3)[0]
    exact = stats.geom(0.2, loc=-1) if law == "geometric" else stats.poisson(4)
    assert 0 < exact.sf(later.states[:, 0].max()) <= later.error <= 1e-3
    rare = ms.first_passage(once, "x >= 150").probability
    assert_allclose(rare, exact.sf(149), rtol=1e-8)


def test_a_burst_whose_mean_is_drawn():
    burst = ({"x": "j"}, 2, {"k": "poisson(1)", "j": "geometric(3 * k)"})
    with pytest.warns(UserWarning, match="estimate"):
        steady = ms.steady_state(model(burst, DECAY), max_memory=1e8)
    # The variance is the rate, times half the sum of a burst's first two moments.
    assert_allclose([steady.mean("x"), steady.var("x")], [6, 3 + 39], rtol=1e-8)


def test_the_search_for_a_whole_chain_is_limited_by_its_jumps():
    division = ({"x": "-k"}, 2, {"k": "binomial(x, 0.5)"})
    refilled = model(BIRTH, division, events=[("x == 0", {"x": 5})])
    space = StateSpace(refilled._process, Budget(max_memory=5e7))
    truncation = Truncation(space, space.add(np.array([[1]])))
    truncation.explore(10)
    assert not truncation.exhaust(2**21)


def test_a_count_beyond_the_floats_is_a_fault_only_if_it_is_likely():
    doubling = model(({"x": "x"}, 1))
    assert_allclose(ms.evolve(doubling, [1]).mean("x"), math.e, rtol=1e-9)
    with pytest.raises(ms.TooLargeError, match=r"passes 2\*\*53"):
        ms.evolve(doubling, [50])


def test_bursts_that_outrun_removal_escape():
    with pytest.raises(ms.ModelError, match="escapes"):
        ms.steady_state(model(({"x": "k"}, 1, {"k": "geometric(5)"}), ({"x": -1}, "4 * (x > 0)")))


def test_a_well_that_only_a_long_jump_reaches_is_found():
    rates = ({"x": "k"}, "x == 0", {"k": "geometric(2)"}), ({"x": -1}, "(x > 0) * (x != 90)")
    steady = ms.steady_state(model(*rates, ({"x": "-x"}, "1e-16 * (x == 90)"), x=0))
    reach, count = (2 / 3) ** 90, np.arange(90)
    lasting = 1 + count @ stats.geom(1 / 3, loc=-1).pmf(count) + reach * 1e16
    assert_allclose(steady.probability("x == 90"), reach * 1e16 / lasting, rtol=1e-8)


def test_a_generator_leaks_what_passes_its_limit():
    built = ms.generator(bursts(3, 5), x=3)
    assert_allclose(built.leak, 3 * (5 / 6) ** np.arange(4, 0, -1), rtol=1e-13)
    with pytest.raises(ms.TooLargeError, match="x grows without bound"):
        ms.generator(bursts(3, 5))


def test_a_change_of_the_parameters_alone_follows_them():
    system = ms.Model(start={"x": 0}, jumps=[({"x": "b"}, 1), DECAY], parameters={"b": 3})
    assert_allclose(ms.steady_state(system.replace(b=5)).mean("x"), 5, rtol=1e-10)


@pytest.mark.parametrize("ask", [ms.evolve, ms.gillespie.evolve])
@pytest.mark.parametrize(
    ("change", "draw", "message"),
    [
        ("x / 2", None, "change x by 1.5 at x = 3"),
        ("-x - 1", None, "make x negative at x = 3"),
        ("k", "poisson(2 - x)", r"draw poisson\(-1\) at x = 3"),
        ("k", "uniform(x, 1)", r"draw uniform\(3, 1\) at x = 3"),
        ("-k", "binomial(x, x)", r"draw binomial\(3, 3\) at x = 3"),
        ("-k", "uniform(1, 20)", "make x negative with k = 4 at x = 3"),
        ("-k", "geometric(5)", "make x negative with k = 4 at x = 3"),
    ],
)
def test_a_bad_size_names_its_jump_and_state(ask, change, draw, message):
    bad = ({"x": change}, "50 * (x == 3)", {"k": draw} if draw else {})
    with pytest.raises(ms.ModelError, match=f"jump 2 .* would {message}"):
        ask(model(BIRTH, bad), [5])
