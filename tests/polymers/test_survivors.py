import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from tests.polymers.reference import distance, polymer


def test_the_law_keeps_its_shape_and_decays_at_its_rate():
    model = polymer(1, 4)
    survivors = ms.quasi_stationary(model)
    later = ms.evolve(model, 3, start=survivors)[0]
    assert_allclose(
        later.mass, 2.718281828459045 ** (-3 * survivors.decay_rate), rtol=1e-10, atol=0
    )
    assert distance(later.marginal("length") / later.mass, survivors.marginal("length")) < 1e-10


def test_survivors_tend_to_it():
    model = polymer(1, 4)
    gaps = ms.quasi_stationary(model).mean("length") - ms.evolve(model, [200, 400]).mean("length")
    assert_allclose(gaps[0] / gaps[1], 2, rtol=0.02, atol=0)


@pytest.mark.parametrize("rates", [(1, 0, 2), (1, 2, 0, 0.1), (1, 1)])
def test_refused_where_survivors_grow(rates):
    with pytest.raises(ms.ModelError, match="grows without limit"):
        ms.quasi_stationary(polymer(*rates))
