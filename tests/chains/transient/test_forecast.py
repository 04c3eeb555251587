import re

import pytest
from numpy.testing import assert_allclose

import mesolve as ms


def cascade(feed):
    passes = [({"a": -1, "b": 1}, "a"), ({"b": -1, "c": 1}, "b"), ({"c": -1}, "c")]
    return ms.Model(start=dict.fromkeys("abc", 0), jumps=[({"a": 1}, feed), *passes])


@pytest.mark.parametrize("ask", [ms.steady_state, lambda m, **limit: ms.evolve(m, [10], **limit)])
def test_what_will_outgrow_the_memory_is_refused_while_it_is_small(ask):
    with pytest.raises(ms.TooLargeError, match="max_memory") as refusal:
        ask(cascade(200), max_memory=1e8)  # which holds some 180,000 states
    assert int(re.search(r"than ([\d,]+) states", str(refusal.value))[1].replace(",", "")) < 7e4


def test_a_run_that_goes_on_at_its_pace_is_refused_for_all_of_its_work():
    jumps = [({"x": 1}, "20 * (1 + sin(t))"), ({"x": -1}, "x")]
    with pytest.raises(ms.TooLargeError, match=r"needs about \S+e\+1\d state updates"):
        ms.evolve(ms.Model(start={"x": 0}, jumps=jumps), [1e6], max_work=2e8)


def test_a_run_that_settles_is_not_refused_for_its_early_pace():
    jumps = [({"m": 1}, 2), ({"p": 1}, "5 * m"), ({"m": -1}, "2 * m"), ({"p": -1}, "p")]
    late = ms.evolve(ms.Model(start={"m": 0, "p": 0}, jumps=jumps), [1e6], tol=1e-4, max_work=1e9)
    assert_allclose(late[0].mean("p"), 5, rtol=1e-4)
