import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mesolve as ms
from tests.chains.helpers import counter, gene

INF = math.inf
QUEUE = counter("birth", "death * x", birth=10, death=0.1)


def test_totals_in_any_order_with_their_error():
    times = np.array([50, 0, 5, 50])
    found = ms.accumulate(QUEUE, "x - 50", times)
    assert_allclose(found, 50 * times + 1000 * np.expm1(-times / 10), rtol=1e-10, atol=0)
    again = pickle.loads(pickle.dumps(found))
    assert (again.error, again.certified, type(2 * again)) == (found.error, True, np.ndarray)
    assert found.error < 1e-8


def test_the_time_in_a_rare_set():
    def chance(t):
        return stats.poisson(-100 * math.expm1(-t / 10)).sf(200)

    exact = integrate.quad(chance, 0, 50, epsabs=0, epsrel=1e-11)[0]
    assert_allclose(ms.accumulate(QUEUE, "x > 200", [50]), [exact], rtol=1e-8, atol=0)


def test_a_brief_visit_in_a_long_run_and_a_stiff_chain():
    assert_allclose(ms.accumulate(counter(2), "x == 300", [2000]), [0.5], rtol=1e-9, atol=0)
    found = ms.accumulate(gene(1e6, 3e6, 4000), "x", [1e5], max_work=2e9)
    assert_allclose(found, [1000 * (1e5 - 1 - 1 / 4e6)], rtol=1e-9, atol=0)


def test_quantities_and_rates_that_depend_on_time():
    found = ms.accumulate(counter("5 * (1 + sin(t))", "x"), "5 * (1 + sin(t))", [10])
    assert_allclose(found, [5 * (11 - math.cos(10))], rtol=1e-10, atol=0)
    assert_allclose(ms.accumulate(QUEUE, "exp(-(t - 30)**2)", [50]), math.sqrt(math.pi), 1e-10, 0)
    assert_allclose(ms.accumulate(QUEUE, "x * exp(-t)", [INF]), 100 / 11, rtol=1e-9, atol=0)
    ageing = counter(0, "t * x", start=1, until="x == 0")
    assert_allclose(ms.accumulate(ageing, "1", [INF]), math.sqrt(math.pi / 2), rtol=1e-9, atol=0)


@pytest.mark.parametrize("until", [None, "x == 0"])
def test_the_births_of_a_family_that_dies_out(until):
    found = ms.accumulate(
        counter("0.9 * x", "x", start=1, until=until), "0.9 * x", [1, INF], {"x": [0.5, 0, 0.5]}
    )
    assert_allclose(found, [-9 * math.expm1(-0.1), 9], rtol=1e-9, atol=0)


def test_totals_for_ever():
    assert ms.accumulate(QUEUE, "x > 100", [INF])[0] == INF
    assert ms.accumulate(counter("2 * x", "x", start=1, until="x == 0"), "-x", [INF])[0] == -INF
    matrix = ms.Model.from_matrix([[0, 2, 0], [0, 0, 1], [0, 3, 0]])
    assert_allclose(
        ms.accumulate(matrix, "state == 0", [1, INF]), [-math.expm1(-2) / 2, 0.5], 1e-12
    )
    assert ms.accumulate(matrix, "state", [INF])[0] == INF
    with pytest.warns(UserWarning, match="assumes"):
        assert_allclose(ms.accumulate(counter(3, "x > 0"), "x == 0", [INF]), 0.5, rtol=1e-9)


def test_a_total_waits_for_a_rare_pulse():
    pulsed = counter(0, "5 * x * (t % 1e4 < 1)", start=1)
    found = ms.accumulate(pulsed, "x", [INF])
    assert_allclose(found, 0.2 + 9999 / math.expm1(5), rtol=1e-9, atol=0)


def test_a_polymer_at_real_scale():
    polymer = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)
    assert_allclose(ms.accumulate(polymer, "length", [INF]), 4 * 16423, rtol=1e-9, atol=0)
    lived = integrate.quad(ms.first_passage(polymer).sf, 0, 2, epsabs=1e-12, limit=200)[0]
    assert_allclose(ms.accumulate(polymer, "hydrolysis", [2]), 45.5 * lived, rtol=1e-9, atol=0)


def test_bad_input():
    with pytest.raises(ms.ModelError, match="times must be"):
        ms.accumulate(QUEUE, "x", [-1])
    with pytest.raises(ms.ModelError, match=r"quantity.*x = 0"):
        ms.accumulate(QUEUE, "1 / x", [1])


def test_whether_a_state_of_rest_is_far_triggers_an_event_or_is_one_start_of_several():
    assert_allclose(ms.accumulate(counter(0, "x", start=500), "x", [INF]), 500, rtol=1e-9, atol=0)
    refilled = counter(0, "x", start=3).replace(events=[("x == 0", {"x": 3})])
    assert ms.accumulate(refilled, "x", [INF])[0] == INF
    assert ms.accumulate(gene(0, 0, 5), "x", [INF], {"g": [0.9, 0.1]})[0] == INF
