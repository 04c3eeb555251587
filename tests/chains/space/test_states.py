import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mesolve as ms
from mesolve._chains.space import states
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.store import EDGES
from mesolve._linalg import team
from mesolve._models.program import sections
from mesolve._support.budget import Budget
from tests.chains.helpers import counter, gene


def test_other_parameters_neither_compile_nor_search_again():
    model = counter("k * (x < 300)", "x", k=3)
    ms.steady_state(model)
    compilations = sections.cache_info().misses
    space = states.StateSpace(model.replace(k=7)._process, Budget())
    known = len(space), space.store.counters[EDGES]
    assert len(space.spread(states.NONE, space.add(np.array([[0]])), 1000)) == 301
    assert (len(space), space.store.counters[EDGES]) == known == (301, 600)
    assert sections.cache_info().misses == compilations
    assert_allclose(ms.steady_state(model.replace(k=7)).mean("x"), 7, rtol=1e-14)


@pytest.mark.parametrize("ask", [ms.steady_state, lambda model: ms.evolve(model, [2])[0]])
def test_an_answer_does_not_depend_on_what_was_asked_before(ask, monkeypatch):
    model = counter("k * (x < top)", "x", k=900, top=5000)
    monkeypatch.setattr(states, "_remembered", None)
    first = ask(model)
    ask(model.replace(k=4000, top=3000))
    ask(model.replace(k=0))
    assert_array_equal(pickle.loads(pickle.dumps(ask(model))).probabilities, first.probabilities)


@pytest.mark.parametrize("limit", ["max_memory", "max_work"])
def test_a_refusal_names_its_limit(limit):
    with pytest.raises(ms.TooLargeError) as refusal:
        ms.evolve(counter(1e7, "x"), [1], **{limit: 1e6})
    assert pickle.loads(pickle.dumps(refusal.value)).limit == limit


def test_jumps_that_were_forgotten_are_found_again():
    space = states.StateSpace(gene()._process, Budget())
    ids = space.spread(states.NONE, space.add(np.array([[0, 0]])), 500)
    with space.sparing():
        before = Chain.of(space, ids)
    assert space.store.counters[EDGES] == 0
    after = Chain.of(space, ids)
    assert_array_equal(after.rates.toarray(), before.rates.toarray())
    assert_array_equal(after.leak, before.leak)


@pytest.mark.parametrize("count", [125, 2**15 - 2, 2**31 - 2, 2**50])
def test_a_packed_store_keeps_its_counts_and_goes_on_growing(count):
    space = states.StateSpace(counter(1, 0)._process, Budget())
    ids = space.spread(states.NONE, space.add(np.array([[count]])), 1)
    with space.sparing():
        assert_array_equal(Chain.of(space, ids).states, [[count], [count + 1]])
    more = space.spread(states.NONE, ids[:1], 300)
    assert_array_equal(more[:2], ids)
    assert_array_equal(space.states(more)[:, 0], count + np.arange(301))


@pytest.mark.parametrize("size", [1, "k"])
def test_two_threads_find_the_chain_that_one_does(size, monkeypatch):
    draws = [{"k": "binomial(2, 0.5)"}] * (size == "k")
    jumps = [({"a": size}, 9, *draws), ({"a": -1, "b": 1}, "a"), ({"b": -1, "c": 1}, "b")]
    model = ms.Model(start=dict.fromkeys("abc", 0), jumps=[*jumps, ({"c": -1}, "c")])
    found, threads = [], []
    for spare in (False, True):
        monkeypatch.setattr(states, "_remembered", None)
        monkeypatch.setattr(team, "_spare_core", lambda spare=spare: threads.append(spare) or spare)
        space = states.StateSpace(model._process, Budget())
        start = space.add(np.zeros((1, 3), int))
        near = Chain.of(space, space.spread(states.NONE, start, 20_000))
        weights = np.geomspace(1, 1e9, len(near.frontier))
        ids = space.spread(near.ids, near.frontier, 30_000, weights, horizon=1.0)
        chain = Chain.of(space, ids)
        found.append([ids, chain.states, chain.rates.data, chain.rates.indices, chain.frontier])
    assert sum(threads) > 2
    for one, two in zip(*found, strict=True):
        assert_array_equal(one, two)


def test_a_search_that_is_interrupted_as_its_second_thread_starts_does_not_hang(monkeypatch):
    def take_part(kernel, args, counters, part):
        if not part:
            raise KeyboardInterrupt
        return own(kernel, args, counters, part)

    space, own = states.StateSpace(gene()._process, Budget()), team._take_part
    seeds = space.spread(states.NONE, space.add(np.array([[0, 0]])), 2000)
    monkeypatch.setattr(team, "_spare_core", lambda: True)
    monkeypatch.setattr(team, "_take_part", take_part)
    with pytest.raises(KeyboardInterrupt):
        space.spread(states.NONE, seeds, 10)
