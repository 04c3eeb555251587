import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import mesolve as ms
from mesolve._chains.proofs.region import Region

INF = np.inf
GUARDS = ["1", "(a < 7)", "(a + b < 9)", "(a <= c + 2)", "max(0, 5 - b)", "(c != 3)", "(b % 2)"]


def region(start, *jumps, until=None):
    process = ms.Model(start=start, jumps=jumps, until=until)._process
    return Region(process, np.array([process.start]))


@pytest.mark.parametrize(
    ("jumps", "upper"),
    [
        ([({"a": 1}, "1 - a"), ({"b": 1}, "a")], [1, INF]),
        ([({"a": 1}, "a * (1 - a / 1e9)"), ({"b": 3}, "b < 100")], [1e9, 102]),
        ([({"a": 1}, "1e6 - a - b"), ({"b": 1, "a": -1}, "a")], [1e6, 1e6]),
        ([({"a": -1, "b": 2}, "a"), ({"a": 1, "b": -2}, "b * (b - 1)")], [1, 2]),
        ([({"a": 2}, "50 - a"), ({"b": 1}, 0)], [INF, 0]),  # from 1, it steps over 50
    ],
)
def test_bounds_are_found_however_large(jumps, upper):
    assert_array_equal(region({"a": 1, "b": 0}, *jumps).upper, upper)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.tuples(*[st.integers(-2, 2)] * 3).filter(any), st.sampled_from(GUARDS)),
        min_size=1,
        max_size=4,
    )
)
def test_invariants_hold_in_every_state_that_is_reached(moves):
    jumps = []
    for change, guard in moves:
        steps = dict(zip("abc", change, strict=True))
        jumps.append(
            (steps, " * ".join([guard, *(f"({n} >= {-s})" for n, s in steps.items() if s < 0)]))
        )
    start = {"a": 3, "b": 1, "c": 2}
    states = ms.generator(ms.Model(start=start, jumps=jumps), a=16, b=16, c=16).states
    found = region(start, *jumps)
    assert found.invariants.allow(states).all()
    listed = found.lattice.points(np.zeros(3), np.full(3, 16))
    assert set(map(tuple, states)) <= set(map(tuple, listed))
    assert np.all(found.mode_of(states) < len(found.modes))
