import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mesolve as ms
from mesolve._chains.space import states
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.store import EDGES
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
