import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.chains.helpers import counter, distance, precise_generator, random_rates


@settings(max_examples=15)
@given(random_rates(decades=3))
def test_a_finite_chain_has_the_limit_of_its_survivors(rates):
    size = len(rates) - 1
    law = ms.quasi_stationary(ms.Model.from_matrix(rates, until=f"state == {size}"))
    with mpmath.workdps(80):
        late = mpmath.expm(precise_generator(rates)[:size, :size] * 1e30)[0, :]
        exact = np.array([float(p / sum(late)) for p in late])
    assume(exact.any())
    assert_allclose(np.bincount(law.states[:, 0], law.probabilities, size), exact, 1e-10, 1e-20)
    assert_allclose(law.decay_rate, exact @ rates[:size, size], rtol=1e-10, atol=1e-20)


def test_a_branching_process_has_the_yaglom_law():
    law = ms.quasi_stationary(counter("x", "3 * x", 5, "x == 0"))
    assert distance(law.marginal("x"), stats.geom(2 / 3)) < 1e-12
    assert_allclose(law.decay_rate, 2, rtol=1e-12)


def test_a_walk_is_extrapolated_to_the_polymers_closed_form():
    polymer = ms.Polymer(growth=1, unbinding=2)
    law = ms.quasi_stationary(polymer, method="sparse")
    assert distance(law.marginal("cap"), stats.nbinom(2, 1 - 0.5**0.5, loc=1)) < 1e-10
    assert_allclose(law.decay_rate, (2**0.5 - 1) ** 2, rtol=1e-10)


def test_a_rare_end_keeps_its_digits():
    model = counter(1, "10 * (x > 0)", until="x == 60")
    assert_allclose(
        ms.quasi_stationary(model).decay_rate * ms.first_passage(model).mean(), 1, 1e-12
    )


def test_classes_that_decay_alike_share_by_their_paths():
    law = ms.quasi_stationary(ms.Polymer(growth=0, unbinding=1, hydrolysis=3, nucleus=30))
    assert distance(law.marginal("length"), stats.binom(29, 0.75, loc=1)) < 1e-13
    assert law.probability("cap == 1") == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (counter(1, "x"), "never ends"),
        (counter("2 * x", "x", 1, "x == 0"), "the mass escapes"),
        (counter(1, 1, 1, "x == 0"), "the mass escapes"),
        (
            ms.Model(
                start={"x": 3, "y": 0},
                jumps=[({"x": 1}, "x"), ({"x": -1}, "2 * x"), ({"y": 1}, 1)],
                until="x == 0",
            ),
            "nothing pulls y back",
        ),
    ],
)
def test_no_such_law(model, message):
    with pytest.raises(ms.ModelError, match=f"no quasi-stationary distribution: .*{message}"):
        ms.quasi_stationary(model)


def test_a_walk_of_a_draw_can_be_the_end():
    """With geometric offspring of mean 0.8, the mean of x falls at the rate 0.2."""
    jumps = [({"x": "k - 1"}, "x", {"k": "geometric(0.8)"})]
    law = ms.quasi_stationary(ms.Model(start={"x": 5}, jumps=jumps, until="x == 0"), max_memory=1e8)
    assert_allclose(law.decay_rate, 0.2, rtol=1e-10)
    assert_allclose(law.probability("x == 1") / 1.8, 0.2, rtol=1e-10)
