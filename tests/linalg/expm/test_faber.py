import numpy as np
import pytest
from scipy import linalg, sparse, stats

import mesolve as ms
from mesolve._linalg import team
from mesolve._linalg.expm import faber
from mesolve._linalg.expm.uniformization import Uniformized
from tests.linalg.expm.test_propagator import START, chain, exponential
from tests.linalg.solve.test_factor import lattice


@pytest.mark.parametrize("allowed", [1e-2, 1e-7, 1e-13])
@pytest.mark.parametrize(("back", "height"), [(1, 0), (1, 0.5), (0.8, 0.1), (0.3, 0.7), (0, 0.99)])
def test_the_stated_error_is_a_bound(back, height, allowed, monkeypatch):
    monkeypatch.setattr(faber, "_QUIET", 0.5)  # so that the defect shows above rounding
    rates, sinks = chain(back)
    *found, error, _ = faber.expand(Uniformized(rates, sinks), START, 150, height, allowed)
    assert np.abs(np.concatenate(found) - exponential(rates, sinks, 150)).sum() < error + 5e-14
    assert error <= allowed


def test_jumps_that_undo_each_other_take_the_root_of_the_ticks():
    rates, sinks = chain(1)
    error, terms = faber.expand(Uniformized(rates, 0 * sinks), START, 5000, 0, 1e-9)[2:]
    assert error < 1e-9
    assert terms < 10 * np.sqrt(2 * 5000)


def test_under_drift_it_gives_up_soon():
    rates = sparse.csr_array(sparse.eye_array(2000, k=1))
    start = np.eye(1, 2000)[0]
    error, terms = faber.expand(Uniformized(rates, np.zeros((2000, 1))), start, 1000, 0, 1e-9)[2:]
    assert error == np.inf
    assert terms < 100


def test_two_threads_give_the_answer_of_one(monkeypatch):
    rates, found = lattice(40, 3, twist=1), []
    size = rates.shape[0]
    for spare in (False, True):
        monkeypatch.setattr(team, "_spare_core", lambda spare=spare: spare)
        uniformized = Uniformized(rates, np.full((size, 1), 0.01))
        found.append(faber.expand(uniformized, np.eye(1, size)[0], 5, 0.6, 1e-9)[0])
    assert np.array_equal(*found)
    assert abs(found[0].sum() - np.exp(-0.05)) < 1e-9


def test_fast_isomerizations_beside_slow_synthesis_stay_poisson():
    swaps = [({a: -1, b: 1}, f"40 * {a}") for a, b in ("ab", "ba", "bc", "cb")]
    model = ms.Model(start=dict.fromkeys("abc", 0), jumps=[({"a": 1}, 1), *swaps])
    found = ms.evolve(model, [12], tol=1e-8)[0]
    drift = [[-40, 40, 0, 1], [40, -80, 40, 0], [0, 40, -40, 0], [0, 0, 0, 0]]
    exact = stats.poisson(linalg.expm(12.0 * np.array(drift))[:3, 3]).pmf(found.states).prod(axis=1)
    assert "Faber" in found.method
    assert found.certified
    assert np.abs(found.probabilities - exact).sum() + 1 - exact.sum() < found.error < 1e-8
    # The margin of the window does not run away along the fast jumps.
    assert found.states.sum(axis=1).max() < 1.5 * stats.poisson(12).isf(1e-12)
