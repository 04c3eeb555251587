import math
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import mesolve as ms
from mesolve import gillespie
from mesolve.gillespie import _pool_runs

ACTIVE = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)
TINY = {
    "active": ms.Pool(total=8, binding=0.3, nucleation=0.05, unbinding=0.3, hydrolysis=0.8),
    "every jump": ms.Pool(
        total=7, binding=0.4, nucleation=0.02, unbinding=0.3, hydrolysis=0.2,
        random_hydrolysis=0.4, shrinkage=2, nucleus=3,
    ),
}  # fmt: skip


def moves(pool, exchange, source, state):
    """The jumps from (free monomers by site, sorted polymers as (site, length, cap))."""
    free, polymers = state
    mixed = math.isinf(exchange)

    def after(site, others, length, cap, old):
        if cap == 0 and pool.shrinkage is None:
            length = 0
        left = list(free)
        left[0 if mixed else site] -= length - old
        return tuple(left), tuple(sorted(others + ((site, length, cap),) * (length > 0)))

    crowding, n = 1 if mixed else 2, pool.nucleus
    births = pool.nucleation * crowding**n * math.perm(free[0 if mixed else source], n)
    yield after(source, polymers, n, n, 0), births
    if not mixed:
        yield ((free[0] - 1, free[1] + 1), polymers), exchange * free[0]
        yield ((free[0] + 1, free[1] - 1), polymers), exchange * free[1]
    for i, (site, length, cap) in enumerate(polymers):
        growth = pool.binding * crowding * free[0 if mixed else site]
        capped = [
            (1, cap + 1, growth),
            (-1, cap - 1, pool.unbinding),
            (0, cap - 1, pool.hydrolysis),
        ]
        capped += [(0, y, pool.random_hydrolysis) for y in range(cap - 1)]
        for gain, new_cap, rate in capped if cap else [(-1, 0, pool.shrinkage)]:
            yield (
                after(site, polymers[:i] + polymers[i + 1 :], length + gain, new_cap, length),
                rate,
            )


def enumerate_chain(pool, exchange, source, states):
    """Extend ``states`` to all that they reach, and return the generator, from rows to columns."""
    index, rates = {state: i for i, state in enumerate(states)}, Counter()
    for i, state in enumerate(states):
        for target, rate in moves(pool, exchange, source, state):
            if rate:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                rates[i, index[target]] += rate
                rates[i, i] -= rate
    return sparse.csr_array((list(rates.values()), tuple(zip(*rates, strict=True))))


def finite_steady_state(pool, exchange):
    states = [((int(pool.total), 0), ())]
    matrix = enumerate_chain(pool, exchange, 0, states).T.tocsc()
    weights = np.r_[1, spsolve(matrix[1:, 1:], -matrix[1:, [0]].toarray())]
    return states, weights / weights.sum()


@pytest.mark.parametrize("pool", TINY.values(), ids=TINY)
def test_a_tiny_pools_steady_state_is_that_of_its_master_equation(pool):
    law = np.zeros((9, 9))
    births = 0
    for (free, polymers), weight in zip(*finite_steady_state(pool, math.inf), strict=True):
        births += weight * pool.nucleation * math.perm(free[0], pool.nucleus)
        for _, length, cap in polymers:
            law[length, cap] += weight
    count, mass = law.sum(), law.sum(axis=1) @ np.arange(9)
    exact = {
        "count": count, "length": mass / count, "lifetime": count / births,
        "free": pool.total - mass, "polymerized": mass / pool.total,
    }  # fmt: skip
    steady = gillespie.steady_state(pool, events=4e6, seed=1)
    for name, value in exact.items():
        assert abs(steady.mean(name) - value) < 4 * steady.stderr(name) < 0.01 * value
    for name, marginal in (("length", law.sum(axis=1)), ("cap", law.sum(axis=0))):
        sampled = steady.marginal(name)
        np.testing.assert_allclose(sampled, marginal[: len(sampled)] / count, rtol=0, atol=0.002)


@pytest.mark.parametrize("exchange", [math.inf, 0.3])
@pytest.mark.parametrize("pool", TINY.values(), ids=TINY)
def test_a_tiny_pool_reorganizes_as_its_master_equation_does(pool, exchange):
    states, start = finite_steady_state(pool, exchange)
    matrix = enumerate_chain(pool, exchange, 1, states)
    start = np.pad(start, (0, len(states) - len(start)))
    amounts = np.zeros((len(states), 3, 2))
    for row, (free, polymers) in zip(amounts, states, strict=True):
        row[0] = free[0] / 2 if math.isinf(exchange) else free
        for site, length, _ in polymers:
            row[1:, site] += 1, length
    runs, times = 3000, np.linspace(0, 8, 5)
    result = gillespie.reorganize(pool, exchange, times, runs=runs, seed=1)

    laws = expm_multiply(matrix.T, start, 0, 8, 5)
    mean, square = np.tensordot(laws, amounts, 1), np.tensordot(laws, amounts**2, 1)
    sampled = np.stack([result.free, result.count, result.mass], axis=1)
    assert (abs(sampled - mean) <= 4 * np.sqrt((square - mean**2) / runs) + 1e-12).all()

    waiting = amounts[:, 2, 1] < pool.polymerized * pool.total / 2
    survival = expm_multiply(matrix[waiting][:, waiting].T, start[waiting], 0, 8, 17).sum(axis=1)
    counts = np.histogram(result.samples, [*np.linspace(0, 8, 17), np.inf])[0]
    assert stats.chisquare(counts, -runs * np.diff(survival, append=0)).pvalue > 0.001


def test_the_pool_approaches_the_deterministic_one():
    gaps = []
    for total in (50, 500, 50_000):
        pool = ms.Pool.tuned(ACTIVE, total=total, polymerized=0.75)
        steady = gillespie.steady_state(pool, events=4e6, seed=1)
        gaps.append(abs(steady.mean("length") / 10.75 - 1))
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2]
    for name, exact in {"length": 10.75, "lifetime": 5, "polymerized": 0.75}.items():
        assert abs(steady.mean(name) - exact) < 4 * steady.stderr(name) < 0.02 * exact


def test_an_empty_start_grows_its_lists_and_reaches_the_same_state(monkeypatch):
    def too_large(*args, **kwargs):
        raise ms.TooLargeError

    monkeypatch.setattr(_pool_runs, "steady_state", too_large)
    pool = ms.Pool.tuned(ACTIVE.replace(shrinkage=0.5), total=10_000, polymerized=0.75)
    steady = gillespie.steady_state(pool, events=2e6, seed=1)
    assert abs(steady.mean("count") - pool.count) < 4 * steady.stderr("count") < 0.02 * pool.count


def test_the_grid_and_pauses_do_not_change_the_samples(monkeypatch):
    pool = ms.Pool.tuned(ACTIVE, total=1000, polymerized=0.75)
    lazy = pickle.loads(pickle.dumps(gillespie.reorganize(pool, 0.5, runs=4, seed=1)))
    monkeypatch.setattr(_pool_runs, "CHUNK", 400)
    asked = gillespie.reorganize(pool, 0.5, lazy.times[[200, 0, 30]], runs=4, seed=1)
    assert (asked.samples == lazy.samples).all()
    assert (asked.mass == lazy.mass[[200, 0, 30]]).all()
    assert ((lazy.free + lazy.mass).sum(axis=1) == 1000).all()
    assert len(lazy.plot().lines) == 3


@given(
    total=st.integers(3, 300),
    exchange=st.floats(0.01, 3),
    random_hydrolysis=st.floats(0.01, 5),
    shrinkage=st.floats(0.3, 30),
)
def test_monomers_are_conserved(total, exchange, random_hydrolysis, shrinkage):
    pool = TINY["every jump"].replace(
        total=total, random_hydrolysis=random_hydrolysis, shrinkage=shrinkage
    )
    run = gillespie.reorganize(pool, exchange, np.arange(30), runs=1, seed=total)
    assert ((run.free + run.mass).sum(axis=1) == total).all()
    assert run.free.min() >= 0
    assert (run.mass >= run.count).all()
    assert ((run.mass > 0) == (run.count > 0)).all()


def test_a_pool_too_small_for_a_nucleus_never_reorganizes():
    pool = TINY["active"].replace(total=1)
    assert np.isinf(gillespie.reorganize(pool, runs=2, seed=1).samples).all()
    with pytest.raises(ms.AccuracyError, match="too few polymers"):
        gillespie.steady_state(pool, events=100, seed=1).mean("length")


def test_refusals():
    pool = TINY["active"]
    with pytest.raises(ms.ModelError, match="whole number"):
        gillespie.reorganize(pool.replace(total=8.5))
    with pytest.raises(ms.ModelError, match="exchange"):
        gillespie.reorganize(pool, 0)
    with pytest.raises(ms.ModelError, match="needs a Pool"):
        gillespie.reorganize(ACTIVE)
    with pytest.raises(ms.TooLargeError, match="max_events=100"):
        gillespie.reorganize(pool, max_events=100)
    with pytest.raises(ms.TooLargeError, match="max_memory"):
        gillespie.steady_state(ms.Pool.tuned(ACTIVE, total=1e12, polymerized=0.5))


def test_a_run_that_starts_empty_reaches_the_steady_state_without_exchange(monkeypatch):
    def too_large(*_, **__):
        raise ms.TooLargeError

    monkeypatch.setattr(_pool_runs, "steady_state", too_large)
    pool = ms.Pool.tuned(ACTIVE, total=20_000, polymerized=0.75)
    vessel = _pool_runs._Vessel(plan := _pool_runs.Plan.make(pool, 1e-9, 1, 10**8, 1e9), 0, 10**8)
    amounts = vessel.follow(0, np.array([plan.warm_up]), lambda _: None)[1][0]
    assert amounts[_pool_runs.MASS] == pytest.approx(15_000, rel=0.03)
