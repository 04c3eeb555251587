"""The model checker Storm as a peer, on a generator handed to it ready-made."""

import numpy as np
import stormpy
from scipy import sparse


def chain(matrix: sparse.csc_array, start: int) -> object:
    """The chain of dp/dt = matrix @ p. What leaves goes to one more state, which absorbs."""
    size = matrix.shape[0]
    moves = (matrix - sparse.diags_array(matrix.diagonal())).T
    lost = -matrix.sum(axis=0)
    lost[lost < 1e-12] = 0
    rates = sparse.block_array([[moves, lost[:, None]], [None, np.ones((1, 1))]], format="csr")
    rates.eliminate_zeros()
    rates.sort_indices()
    entries = rates.tocoo()
    builder = stormpy.datastructures.SparseMatrixBuilder[float](size + 1, size + 1, entries.nnz)
    builder.add_next_values(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), [])
    labels = stormpy.models.StateLabeling(size + 1)
    labels.add_label("init")
    labels.add_label_to_state("init", start)
    parts = stormpy.models.SparseModelComponents[float](
        transition_matrix=builder.build(), state_labeling=labels, rate_transitions=True
    )
    return stormpy.models.SparseCtmc[float](parts)


def occupation(model: object, solver: str) -> np.ndarray:
    environment = stormpy.Environment()
    kind = getattr(stormpy.environments.EquationSolverType, solver.upper())
    environment.solver().set_linear_equation_solver_type(kind)
    visits = stormpy.analysis.compute_expected_number_of_visits(model, environment=environment)
    return np.array(visits.get_value_vector())[:-1]


def transient(model: object, time: float) -> np.ndarray:
    size, states = model.nr_states, stormpy.datastructures.BitVector
    law = stormpy.developer.compute_all_transient_probabilities(
        stormpy.Environment(),
        model.transition_matrix,
        model.labeling.get_states("init"),
        states(size, True),
        states(size, False),
        model.exit_rates,
        time,
    )
    return np.array(law)[:-1]
