import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mesolve as ms
from tests.pools.helpers import VARIANTS, BruteForce, gap, tuned


@pytest.mark.parametrize("rates", VARIANTS.values(), ids=VARIANTS)
def test_agrees_with_the_equation_written_out(rates):
    pool, times = tuned(**rates), [0, 0.01, 0.1, 0.5, 2]
    box = BruteForce(pool)
    numbers, free = box.integrate(times)
    for method in ("auto", "sparse"):
        kinetics = ms.assemble(pool, times, method=method)
        assert gap(kinetics, numbers.sum(2), numbers @ box.lengths, free) <= kinetics.error <= 1e-6
        assert kinetics.time is None
        assert not kinetics.certified


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_irreversible_growth_has_a_closed_form(tol):
    # c' = -(nucleation + binding N) c and N' = nucleation c, which make a Riccati equation.
    total, binding, nucleation = 1000, 0.01, 1e-3
    times = np.geomspace(0.01, 1e4, 40)
    root = np.sqrt(nucleation**2 + 2 * binding * nucleation * total)
    slope = np.tanh(root * times / 2 + np.arctanh(nucleation / root))
    count = (root * slope - nucleation)[:, None] / binding
    free = total - count - binding * count**2 / (2 * nucleation)
    pool = ms.Pool(total=total, binding=binding, nucleation=nucleation, nucleus=1)
    kinetics = ms.assemble(pool, times, tol=tol)
    assert gap(kinetics, count, total - free, free) <= kinetics.error <= tol
    assert kinetics.free.min() >= 0


@pytest.mark.parametrize(
    "pool",
    [
        tuned(hydrolysis=1.1),
        tuned(0.95, unbinding=1.01, nucleus=6),
        tuned(**VARIANTS["everything"]),
        ms.Pool(total=1e3, binding=1, nucleation=1e9, unbinding=1, nucleus=1),
    ],
)
def test_ends_in_the_steady_state(pool):
    kinetics = ms.assemble(pool, [1e12])
    assert_allclose(kinetics.free, [[pool.free]], rtol=1e-6)
    assert_allclose(kinetics.count, [[pool.count]], rtol=1e-6)


def test_times_keep_their_order():
    pool = tuned(hydrolysis=2)
    mixed, plain = ms.assemble(pool, [5, 0, 1, 5]), ms.assemble(pool, [0, 1, 5])
    assert_array_equal(mixed.times, [5, 0, 1, 5])
    assert_array_equal(mixed.mass, plain.mass[[2, 0, 1, 2]])
    assert_array_equal(ms.assemble(pool, 0).free, [[pool.total]])


def test_bad_input_is_refused():
    pool = tuned(hydrolysis=2)
    with pytest.raises(ms.ModelError, match="times"):
        ms.assemble(pool, [-1])
    with pytest.raises(ms.ModelError, match=r"Pool\.tuned"):
        ms.assemble(pool.polymer, [1])
    with pytest.raises(ms.ModelError, match="unknown method"):
        ms.assemble(pool, [1], method="fast")
    with pytest.raises(ms.AccuracyError, match="too few polymers"):
        ms.assemble(pool.replace(nucleation=1e-300), [1])
