import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from mesolve._linalg import graph
from tests.linalg.solve.test_factor import lattice


@pytest.mark.parametrize(("cut", "swept"), [(0.0, True), (0.2, True), (0.7, False)])
def test_the_classes_of_a_large_chain_are_those_of_a_plain_search(cut, swept):
    rates = lattice(35, 3)
    rates.data *= np.random.default_rng(0).random(rates.nnz) >= cut
    rates.eliminate_zeros()
    assert (graph._main_class(rates) is not None) == swept
    labels = graph.classes(rates)
    count, plain = csgraph.connected_components(rates, connection="strong")
    assert labels.max() + 1 == count == len(set(zip(labels, plain, strict=True)))
    jumps = sparse.coo_array(rates)
    assert np.all(labels[jumps.row] >= labels[jumps.col])
