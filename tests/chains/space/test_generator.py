import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mesolve as ms
from mesolve._chains.space.rows import by_range, extent, lexicographic
from mesolve._models.expression import OPERATIONS
from mesolve._models.parser import parse
from tests.chains.helpers import counter, gene

# Between them, these use every operation, with negative arguments too.
RATES = [
    "abs(x - 4) ** 1.5 + exp(-x) / 3",
    "9 + (x - 5) // 2 + (x - 5) % 3 + x % -2 + x // 0.7",
    "(x < 3) + 2 * (x <= 3) + 4 * (x > 3) + 8 * (x >= 3) + 16 * (x == 3) + 32 * (x != 4) + 1",
    "1 + (x - 2 and x - 3) + 2 * (x % 2 or x % 3) + 4 * (not x - 5)",
    "min(x, 3) + max(x, 5) + log(x + 1) + sqrt(x) + sin(x) + cos(x)",
]


def test_the_kernel_reads_every_operation_as_numpy_does():
    expressions = [parse(rate, ["x"], "rate") for rate in RATES]
    assert {node.op for e in expressions for node in e.walk()} >= set(OPERATIONS)
    for rate, expression in zip(RATES, expressions, strict=True):
        found = -ms.generator(counter(rate), x=9).matrix.diagonal()
        assert_allclose(found, expression.evaluate({"x": np.arange(10)}), rtol=1e-14)


def test_a_polymer_with_every_jump_matches_one_written_by_hand():
    polymer = ms.Polymer(growth=1, unbinding=2, hydrolysis=3, random_hydrolysis=5, shrinkage=7)
    found = ms.generator(polymer, length=6, cap=4)
    states = [s for s in itertools.product(range(1, 7), range(5)) if s[1] <= s[0]]
    matrix, exit, leak = np.zeros((len(states),) * 2), *np.zeros((2, len(states)))
    for i, (n, x) in enumerate(states):
        jumps = [((n + 1, x + 1), 1), ((n - 1, x - 1), 2), ((n, x - 1), 3)]
        for end, rate in jumps + [((n, y), 5) for y in range(x - 1)] if x else [((n - 1, 0), 7)]:
            matrix[i, i] -= rate
            if end in states:
                matrix[states.index(end), i] += rate
            else:
                (leak if end[0] else exit)[i] += rate
    assert_array_equal(found.states, states)
    assert_array_equal(found.matrix.toarray(), matrix)
    assert_array_equal([found.exit, found.leak], [exit, leak])
    assert found.matrix.format == "csc"
    assert_array_equal(pickle.loads(pickle.dumps(found)).states, states)


def test_a_conservation_law_costs_nothing():
    jumps = [({"a": -1, "b": 1}, "a"), ({"a": 1, "b": -1}, "b")]
    model = ms.Model(start={"a": 50_000, "b": 0}, jumps=jumps)
    found = ms.generator(model, max_memory=3e7)
    assert len(found.states) == 50_001
    assert not found.leak.any()


def test_a_matrix_model_keeps_what_it_reaches():
    rates = [[0, 1, 0, 0, 0], [0, 0, 2, 3, 4], [0, 5, 0, 0, 0], [6, 0, 0, 0, 0], [7, 0, 0, 0, 0]]
    found = ms.generator(ms.Model.from_matrix(rates, 2, until="state == 3"), state=3)
    assert_array_equal(found.states, [[1], [2]])
    assert_array_equal(found.matrix.toarray(), [[-9, 5], [2, -5]])
    assert_array_equal([found.exit, found.leak], [[3, 0], [4, 0]])


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("2.5 - x", r"jump 1 \(x \+1 at '2.5 - x'\) has the rate -0.5 at x = 3"),
        ("1 / abs(x - 2)", "has the rate inf at x = 2"),
        ("1 / x", "has the rate inf at x = 0"),
        ("2 - log(x)", "has the rate inf at x = 0"),
        ("sqrt(1.5 - x)", "has the rate nan at x = 2"),
    ],
)
@pytest.mark.parametrize(
    "ask",
    [
        lambda model: ms.generator(model, x=9),
        ms.steady_state,
        lambda model: ms.evolve(model, [1]),
        lambda model: ms.first_passage(model, "x == 9").mean(),
    ],
)
def test_a_bad_rate_is_named_with_its_state(rate, message, ask):
    with pytest.raises(ms.ModelError, match=message):
        ask(counter(rate))


def test_a_bad_rate_out_of_reach_is_no_fault():
    assert len(ms.generator(counter("3 - x", "x")).states) == 4
    assert len(ms.generator(counter("2.5 - x", until="x == 3")).states) == 3


def test_too_many_states_are_refused():
    with pytest.raises(ms.TooLargeError, match="x grows without bound; give it a limit"):
        ms.generator(gene())
    with pytest.raises(ms.TooLargeError, match="length grows without bound"):
        ms.generator(ms.Polymer(growth=1, hydrolysis=2), cap=10)
    with pytest.raises(ms.TooLargeError, match="max_memory"):
        ms.generator(gene(), x=10**9, max_memory=1e7)


@pytest.mark.parametrize("unit", [1, 2**40])
def test_rows_are_sorted_at_any_size(unit):
    states = unit * np.array([[2, 0], [0, 3], [0, 1]])
    assert_array_equal(lexicographic(states), [2, 1, 0])
    in_lines = [2, 1, 0] if unit == 1 else [0, 2, 1]  # along the narrowest that is long enough
    assert_array_equal(by_range(states + np.array([0, 5]), widest_first=False), in_lines)
    assert_array_equal(by_range(states * np.array([1, 5]), widest_first=True), [0, 2, 1])


@pytest.mark.parametrize("side", [20, 60, 5000])
def test_many_rows_are_sorted_however_densely_they_lie(side):
    rng = np.random.default_rng(side)
    states = rng.permutation(np.unique(rng.integers(-3, side, (4000, 3)), axis=0))
    assert_array_equal(lexicographic(states), np.lexsort(states.T[::-1]))
    assert_array_equal(extent(states), [states.min(axis=0), states.max(axis=0)])
