"""The transfer matrix agrees with a chain of all sequences."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mesolve as ms
from mesolve.theory import Potts

TWO = Potts([0.3, 0.1], [[4, 1.5], [9, 2]])
THREE = Potts([0, 0.2, 0.1], [[5, 9, 4], [7, 20, 6], [8, 12, 10]])
LATERAL = [[0, 0.7], [-0.2, 0.1]]


def time_at_each_length(potts, longest):
    """From the master equation of every sequence, cut off where it has no weight left."""
    types = range(len(potts.binding))
    states = [s for n in range(1, longest + 1) for s in itertools.product(types, repeat=n)]
    index = {state: i for i, state in enumerate(states)}
    matrix = sparse.dok_array((len(states), len(states)))
    for state, i in index.items():
        moves = {(*state, j): potts.binding[j] for j in types if len(state) < longest}
        moves[state[:-1]] = potts.unbinding[(0, *state)[-2], state[-1]]
        matrix[i, i] = sum(moves.values())
        for target in moves.keys() & index.keys():
            matrix[index[target], i] = -moves[target]
    births = np.zeros(len(states))
    births[: len(types)] = potts.binding / potts.binding.sum()
    return np.bincount([len(state) for state in states], spsolve(matrix.tocsc(), births))


@pytest.mark.parametrize(("potts", "longest"), [(TWO, 11), (THREE, 7), (TWO.bundle(2, LATERAL), 5)])
def test_against_all_sequences(potts, longest):
    times, lengths = time_at_each_length(potts, longest), np.arange(longest + 1)
    assert_allclose(potts.length_law(lengths) * potts.mean_lifetime, times, rtol=1e-8)
    assert_allclose(potts.mean_lifetime, times.sum(), rtol=1e-7)
    assert_allclose(potts.mean_length, lengths @ times / times.sum(), rtol=1e-7)


def test_one_type_is_geometric_far_into_the_tail():
    potts = Potts(1, 1.25)
    assert_allclose([potts.mean_length, potts.mean_lifetime], [5, 4], rtol=1e-14)
    assert_allclose(potts.length_law([-1, 0, 3000]), [0, 0, 0.2 * 0.8**2999], rtol=1e-11)


def test_free_energy_is_the_slope_of_the_tail():
    assert_allclose(TWO.free_energy, np.log(TWO.length_law(200) / TWO.length_law(201)), rtol=1e-12)


def test_bundles_add_the_energies_of_their_monomers_and_contacts():
    assert_allclose(TWO.bundle(3).free_energy, 3 * TWO.free_energy, rtol=1e-13)
    assert_allclose(TWO.bundle(1, LATERAL).unbinding, TWO.unbinding, rtol=1e-15)
    single = TWO.transfer_matrix
    layer_01_on_10 = single[1, 0] * single[0, 1] * np.exp(-LATERAL[0][1])
    assert_allclose(TWO.bundle(2, LATERAL).transfer_matrix[2, 1], layer_01_on_10, rtol=1e-14)


def test_lifetime_becomes_linear_in_length():
    def ratio(gap):
        potts = Potts(TWO.binding * np.exp(TWO.free_energy - gap), TWO.unbinding)
        return potts.mean_lifetime / potts.mean_length

    assert_allclose(ratio(1e-4), ratio(1e-6), rtol=1e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: Potts([1, 1], [2, 2]), "q by q"),
        (lambda: Potts([1, -1], np.ones((2, 2))), "binding .* not -1"),
        (lambda: Potts([1], [[0]]), "unbinding .* not 0"),
        (lambda: Potts([1, 1], np.full((2, 2), 2)).mean_length, "no steady state"),
        (lambda: TWO.length_law(1.5), "whole number"),
        (lambda: TWO.bundle(2, [1, 2]), "2 by 2"),
        (lambda: TWO.bundle(40), "too large"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ms.MesolveError, match=message):
        ask()
