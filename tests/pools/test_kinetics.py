import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mesolve as ms
from tests.pools.helpers import VARIANTS, BruteForce, tuned


def distance(distribution, states, numbers):
    ours = dict(
        zip(map(tuple, distribution.states.tolist()), distribution.probabilities, strict=True)
    )
    theirs = dict(zip(states, numbers / numbers.sum(), strict=True))
    return sum(abs(ours.get(state, 0) - theirs.get(state, 0)) for state in ours | theirs)


@pytest.mark.parametrize("rates", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("exchange", [None, 2])
def test_distributions_agree_with_the_equation_written_out(rates, exchange):
    pool = tuned(**rates)
    box = BruteForce(pool)
    kinetics = ms.reorganize(pool, exchange, 0) if exchange else ms.assemble(pool, 0)
    for site, numbers in enumerate(box.integrate([1.5], exchange)[0][0]):
        law = kinetics.distribution(1.5, site)
        assert distance(law, box.states, numbers) <= law.error <= 1e-6
        assert law.probabilities.min() >= 0


@pytest.mark.parametrize("rates", [{"hydrolysis": 1.4}, {"hydrolysis": 1.6, "shrinkage": 2}])
def test_with_infinite_exchange_the_sites_add_up_to_the_steady_law(rates):
    pool = tuned(**rates)
    kinetics, steady = ms.reorganize(pool, times=4), ms.steady_state(pool.polymer)
    laws, shares = (
        [kinetics.distribution(4, site) for site in (0, 1)],
        kinetics.count[0] / pool.count,
    )
    assert_allclose(
        [law.mean("length") for law in laws], (kinetics.mass / kinetics.count)[0], rtol=1e-6
    )
    mixed = shares @ [law.marginal("length")[:20] for law in laws]
    assert_allclose(mixed, steady.marginal("length")[:20], rtol=0, atol=1e-6)
    assert kinetics.distribution(0).mean("cap") == pytest.approx(steady.mean("cap"), rel=1e-6)


@pytest.mark.parametrize(
    ("time", "site", "error", "message"),
    [
        (0, 1, ms.ModelError, "no polymers at time 0"),
        (1, 2, ms.ModelError, "site must be 0 or 1"),
        (1, -1, ms.ModelError, "site"),
        (-1, 0, ms.ModelError, "time"),
        (math.inf, 1, ms.ModelError, "time"),
        (1e9, 0, ms.AccuracyError, "earlier time"),
    ],
)
def test_distributions_that_do_not_exist_are_refused(time, site, error, message):
    with pytest.raises(error, match=message):
        ms.reorganize(tuned(unbinding=2)).distribution(time, site)


def test_pickles():
    kinetics = ms.reorganize(tuned(unbinding=2), 1)
    copy = pickle.loads(pickle.dumps(kinetics))
    assert repr(copy) == repr(kinetics)
    assert_array_equal(copy.distribution(1).probabilities, kinetics.distribution(1).probabilities)


def test_plot_draws_in_time_order_and_leaves_out_unresolved_lengths():
    kinetics = ms.reorganize(tuned(hydrolysis=1.1), 1, [1e6, 0])
    ax = kinetics.plot()
    assert_array_equal(ax.lines[0].get_ydata(), kinetics.mass[::-1, 0])
    count, length = (inset.lines[0].get_ydata() for inset in ax.child_axes)
    assert_array_equal(count, [kinetics.count[1, 0], np.nan])
    assert_allclose(length, [127, np.nan], rtol=1e-6)


def test_assembly_has_a_repr_and_a_plot():
    kinetics = ms.assemble(tuned(unbinding=2), [0, 1000])
    assert "hold 75.00% at time 1000" in repr(kinetics)
    assert [line.get_label() for line in kinetics.plot().lines] == ["in polymers", "free"]
