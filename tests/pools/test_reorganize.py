import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mesolve as ms
from tests.pools.helpers import VARIANTS, BruteForce, gap, tuned

ACTIVE, EQUILIBRIUM = {"hydrolysis": 1.1}, {"unbinding": 1.1}


@pytest.mark.parametrize(
    ("rates", "exchange", "time"),
    [
        (ACTIVE, math.inf, 293.7005),
        (ACTIVE, 1, 319.7456),
        (ACTIVE, 0.1, 548.5928),
        (ACTIVE, 0.01, 2581.200),
        (ACTIVE, 0.001, 20706.91),
        (EQUILIBRIUM, math.inf, 120.95852),
        (EQUILIBRIUM, 1, 140.4390),
        (EQUILIBRIUM, 0.01, 1833.808),
    ],
)
def test_reference_times(rates, exchange, time):
    assert ms.reorganize(tuned(**rates), exchange).time == pytest.approx(time, rel=1e-6)


@pytest.mark.parametrize("rates", VARIANTS.values(), ids=VARIANTS)
def test_agrees_with_the_equation_written_out(rates):
    pool = tuned(**rates)
    box, results = BruteForce(pool), [ms.reorganize(pool, 2, method=m) for m in ("auto", "sparse")]
    numbers, free = box.integrate(results[0].times, exchange=2)
    mass = numbers @ box.lengths
    assert mass[100, 1] == pytest.approx(0.375 * pool.total, rel=1e-6)
    assert gap(results[0], numbers.sum(2), mass, free) <= results[0].error <= 1e-6
    assert gap(results[1], numbers.sum(2), mass, free) <= 1e-6


@pytest.mark.parametrize("rates", VARIANTS.values(), ids=VARIANTS)
def test_fast_exchange_tends_to_infinite_exchange(rates):
    pool = tuned(**rates)
    limit = ms.reorganize(pool)
    assert limit.method == "Laplace inversion"
    for exchange, method in [(math.inf, "sparse"), (1e9, "auto"), (1.7e308, "auto")]:
        near = ms.reorganize(pool, exchange, limit.times, method=method)
        assert gap(near, limit.count, limit.mass, limit.free) <= near.error
        assert near.time == pytest.approx(limit.time, rel=near.error)
    delays = [
        ms.reorganize(pool, exchange, 0, tol=1e-8).time - limit.time for exchange in (1e3, 1e4)
    ]
    assert delays[0] == pytest.approx(10 * delays[1], rel=0.02)


@pytest.mark.parametrize(
    "rates",
    [
        {"hydrolysis": 1.13, "shrinkage": 8},
        {"hydrolysis": 0.6, "random_hydrolysis": 0.01, "shrinkage": 1, "nucleus": 9},
        # Nearly all of the mass is shrinking, but the rare long caps still set how much.
        {"hydrolysis": 1.5, "shrinkage": 1e-6},
    ],
)
def test_scales_hold_long_shrinking_polymers(rates):
    pool = tuned(**rates)
    limit = ms.reorganize(pool)
    near = ms.reorganize(pool, 1e12, limit.times, tol=1e-5)
    assert "scales of length" in near.method
    assert gap(near, limit.count, limit.mass, limit.free) <= near.error <= 1e-5


def test_single_monomers_reorganize_as_a_decay():
    kinetics = ms.reorganize(tuned(growth=0, unbinding=3, nucleus=1), tol=1e-11)
    assert kinetics.time == pytest.approx(math.log(2) / 3, rel=1e-11)
    assert_allclose(kinetics.mass[:, 0], 3e5 * np.exp(-3 * kinetics.times), rtol=1e-10)


@pytest.mark.parametrize("rates", [ACTIVE, {"hydrolysis": 1.2, "shrinkage": 0.5}])
def test_the_old_mass_integrates_to_the_mean_material_age(rates):
    pool = tuned(**rates)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    roots = 75 * (nodes + 1)
    left = ms.reorganize(pool, times=roots**2).mass[:, 0] / 3e5
    assert 75 * weights @ (2 * roots * left) == pytest.approx(
        ms.material_age(pool.polymer), rel=1e-8
    )


def test_long_polymers():
    pool = tuned(total=1e9, hydrolysis=1.01)  # the mean length is 10,252
    assert ms.reorganize(pool).time == pytest.approx(ms.reorganize(pool, 1e9).time, rel=1e-6)
    # The median age of diffusing material tends to 1.147 D / a**2.
    long = ms.reorganize(tuned(total=1e9, unbinding=1 + 1e-6))
    assert long.time == pytest.approx(1.147e12, rel=1e-3)


@pytest.mark.filterwarnings("ignore:site 0 falls")
@pytest.mark.parametrize(("rates", "exchange"), [(ACTIVE, 1e-5), (EQUILIBRIUM, 1e-3)])
def test_the_error_covers_a_much_finer_run(rates, exchange):
    pool = tuned(**rates)
    rough = ms.reorganize(pool, exchange, tol=1e-4)
    fine = ms.reorganize(pool, exchange, rough.times, tol=1e-6)
    assert gap(rough, fine.count, fine.mass, fine.free) <= rough.error <= 1e-4
    assert rough.time == pytest.approx(fine.time, rel=rough.error)


@given(
    st.sampled_from([VARIANTS["equilibrium"], VARIANTS["active"], VARIANTS["random"]]),
    st.floats(0.01, 0.99),
    st.sampled_from([1e-3, 1, 1e6, math.inf]),
    st.lists(st.floats(0, 1e12), min_size=1, max_size=5),
)
def test_monomers_are_conserved_and_nothing_is_negative(rates, fraction, exchange, times):
    kinetics = ms.reorganize(tuned(fraction, 1e12, **rates), exchange, times, tol=1e-4)
    assert kinetics.free.shape == kinetics.count.shape == kinetics.mass.shape == (len(times), 2)
    assert_allclose((kinetics.free + kinetics.mass).sum(axis=1), 1e12, rtol=1e-12)
    assert min(kinetics.free.min(), kinetics.count.min(), kinetics.mass.min()) >= 0


@pytest.mark.parametrize("exchange", [math.inf, 0.1])
def test_neither_total_nor_the_unit_of_time_matters(exchange):
    plain = ms.reorganize(tuned(hydrolysis=1.5), exchange)
    scaled = ms.reorganize(tuned(total=6e23, growth=1e-40, hydrolysis=1.5e-40), exchange * 1e-40)
    assert scaled.time == pytest.approx(1e40 * plain.time, rel=1e-7)


@pytest.mark.parametrize("exchange", [math.inf, 0.01])
def test_starts_and_ends_in_the_steady_state(exchange):
    pool = tuned(**ACTIVE)
    kinetics = ms.reorganize(pool, exchange, [1e100, 0])
    assert_allclose(kinetics.count / pool.count, [[0, 1], [1, 0]], rtol=0, atol=1e-6)
    assert_allclose(kinetics.free, pool.free / 2, rtol=1e-6)


@pytest.mark.parametrize(("total", "exchange"), [(400_000, 1e-4), (20_000, 1e-2), (500, math.inf)])
def test_warns_when_few_polymers_hold_the_mass(total, exchange):
    with pytest.warns(UserWarning, match=r"mesolve\.gillespie\.reorganize") as caught:
        ms.reorganize(tuned(total=total, **ACTIVE), exchange, 0)
    assert caught[0].filename == __file__


def test_does_not_warn_when_the_last_polymers_hold_nothing(recwarn):
    kinetics = ms.reorganize(tuned(hydrolysis=20), 1e-3)
    assert kinetics.count[100, 0] < 1
    assert not recwarn


@pytest.mark.parametrize("exchange", [0, 0.0, -1, math.nan, "fast", None])
def test_bad_exchange_is_refused(exchange):
    with pytest.raises(ms.ModelError, match="exchange"):
        ms.reorganize(tuned(**ACTIVE), exchange)


@pytest.mark.parametrize("limit", [{"max_memory": 1e5}, {"max_work": 1e7}])
def test_limits_end_a_run_that_would_not(limit):
    with pytest.raises(ms.TooLargeError, match=next(iter(limit))):
        ms.reorganize(tuned(**ACTIVE), 1e-30, **limit)


@pytest.mark.parametrize(
    ("fraction", "exchange", "tol"),
    [(0.75, 1, 1e-14), (0.75, math.inf, 1e-14), (1 - 1e-12, 1, 1e-6)],
)
def test_accuracy_beyond_rounding_is_refused(fraction, exchange, tol):
    with pytest.raises(ms.AccuracyError, match="raise tol"):
        ms.reorganize(tuned(fraction, **ACTIVE), exchange, tol=tol)
