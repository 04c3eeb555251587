import inspect
import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mesolve as ms
from tests.pools.helpers import VARIANTS, BruteForce, tuned


@pytest.mark.parametrize("rates", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("fraction", [0.75, 0.95])
def test_tuned_constants_balance_the_full_master_equation(rates, fraction):
    pool = tuned(fraction, **rates)
    box = BruteForce(pool, longest=70)
    numbers = box.steady()
    assert pool.polymer == ms.Polymer(growth=1, **rates)
    assert pool.polymerized == pytest.approx(fraction, rel=1e-15)
    assert numbers.sum() == pytest.approx(pool.count, rel=1e-10)
    assert numbers @ box.lengths == pytest.approx(fraction * pool.total, rel=1e-10)


@given(
    st.sampled_from([*VARIANTS.values(), {"hydrolysis": 1.001}, {"random_hydrolysis": 0.01}]),
    st.floats(1e-9, 1 - 1e-6),
    st.floats(1, 1e20),
)
def test_solving_finds_the_state_that_was_tuned(rates, fraction, total):
    pool = tuned(fraction, total, **rates)
    solved = pool.replace()
    assert solved == pool
    assert solved.polymer.growth == pytest.approx(1, rel=1e-9)
    assert solved.polymerized == pytest.approx(fraction, rel=1e-9, abs=0)
    assert solved.count == pytest.approx(pool.count, rel=1e-9, abs=0)


def test_a_pool_without_growth_solves_a_quadratic():
    # Dimers are born at 3 c**2 and hold 2 + 1 monomers for 1/5 each: c + 1.8 c**2 = 100.
    pool = ms.Pool(total=100, binding=0, nucleation=3, unbinding=5)
    assert pool.free == pytest.approx((math.sqrt(721) - 1) / 3.6, rel=1e-13)


def test_rare_nucleation_leaves_the_critical_concentration():
    pool = ms.Pool(total=1e6, binding=0.01, nucleation=1e-12, unbinding=2)
    assert 200 * (1 - 1e-6) < pool.free < 200
    with pytest.raises(ms.AccuracyError, match="too near"):
        _ = pool.replace(nucleation=1e-40).free


def test_polymers_that_never_end_have_no_steady_state():
    with pytest.raises(ms.ModelError, match=r"no steady state.*assemble"):
        _ = ms.Pool(total=100, binding=1, nucleation=1).free


def test_pickles_with_its_steady_state():
    pool = tuned(hydrolysis=1.1)
    copy = pickle.loads(pickle.dumps(pool))
    assert (copy, copy.polymer, hash(copy)) == (pool, pool.polymer, hash(pool))


@pytest.mark.parametrize(
    "change",
    [{"total": -1}, {"total": 0}, {"nucleation": 0}, {"binding": math.nan}, {"nucleus": 1.5}],
)
def test_bad_fields_are_named(change):
    with pytest.raises(ms.ModelError, match=next(iter(change))):
        ms.Pool(**{"total": 10, "binding": 1, "nucleation": 1, "unbinding": 1} | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"polymerized": 0}, "polymerized"),
        ({"polymerized": 1}, "polymerized"),
        ({"polymerized": 75}, "such as 0.75"),
        ({"total": -5}, "total"),
        ({"growth": 3}, "no steady state"),
        ({"nucleus": 500}, "beyond a float"),
    ],
)
def test_bad_tuning_is_refused(arguments, message):
    with pytest.raises(ms.ModelError, match=message):
        tuned(hydrolysis=2, **arguments)


def test_only_a_polymer_can_be_tuned():
    with pytest.raises(ms.ModelError, match="needs a Polymer, not Pool"):
        ms.Pool.tuned(tuned(hydrolysis=2), total=10, polymerized=0.5)


def test_shared_fields_keep_their_place_in_each_signature():
    shared = ["unbinding", "hydrolysis", "random_hydrolysis", "shrinkage"]
    polymer, pool = (list(inspect.signature(kind).parameters) for kind in (ms.Polymer, ms.Pool))
    assert polymer == ["growth", *shared, "rescue", "nucleus"]
    assert pool == ["total", "binding", "nucleation", *shared, "nucleus"]
