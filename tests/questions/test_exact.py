import math

import pytest

import mesolve as ms

POLYMER = ms.Polymer(growth=1, hydrolysis=1.5)
ENDLESS = ms.Model(start={"x": 0}, jumps=[({"x": 1}, 1)])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: ms.steady_state(POLYMER, method="spars"), "did you mean 'sparse'"),
        (lambda: ms.steady_state(POLYMER, tol=0), "tol must be .* not 0"),
        (lambda: ms.steady_state(POLYMER, tol=math.nan), "not nan"),
        (lambda: ms.steady_state(POLYMER, tol=2), "below 1"),
        (lambda: ms.steady_state(POLYMER, max_memory=-1), "max_memory"),
        (lambda: ms.steady_state("polymer"), "not str"),
        (lambda: ms.steady_state(POLYMER).mean("lenght"), "did you mean 'length'"),
        (lambda: ms.steady_state(POLYMER).marginal("x"), "unknown variable 'x'"),
        (lambda: ms.steady_state(POLYMER).mean("length / (cap - 1)"), "cap = 1"),
        (lambda: ms.evolve(POLYMER, [1, -2]), "not -2"),
        (lambda: ms.evolve(POLYMER, [math.inf]), "not inf"),
        (lambda: ms.evolve(POLYMER, []), "flat list"),
        (lambda: ms.evolve(POLYMER, 1, start={"cap": 5}), "cap beyond its length"),
        (lambda: ms.evolve(POLYMER, 1, start=ms.evolve(POLYMER, 1)), r"evolution\[-1\]"),
        (lambda: ms.evolve(ENDLESS, 1, start=ms.steady_state(POLYMER)), "variables"),
        (lambda: ms.first_passage(ENDLESS), "never ends"),
        (lambda: ms.generator(POLYMER, length=1), "2 or more"),
        (lambda: ms.generator(POLYMER, size=10), "unknown variable 'size'"),
        (lambda: ms.material_age(ENDLESS), "needs a Polymer"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(ms.ModelError, match=message):
        ask()


def test_a_start_that_has_used_up_the_tolerance():
    with pytest.raises(ms.AccuracyError, match="smaller tol"):
        ms.evolve(POLYMER, 1, start=ms.steady_state(POLYMER, tol=1e-4))


def test_a_start_with_its_variables_in_another_order():
    other = ms.Model(start={"cap": 1, "length": 7}, jumps=[])
    assert ms.evolve(POLYMER, 0, start=ms.evolve(other, 0)[0])[0].states.tolist() == [[7, 1]]
