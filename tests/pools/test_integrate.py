import numpy as np
import pytest

from mesolve._linalg.integrate import ADDED, GAMMA, POWERS, STAGES, WHERE


def errors(step):
    """Of one step of y' = -y**2 from 1: at its end, a third of the way, and as estimated."""
    k = np.zeros(STAGES)
    for i in range(STAGES):
        k[i] = (ADDED[i] @ k / step - (1 + WHERE[i] @ k) ** 2) / (1 / (GAMMA * step) + 2)
    end, inside = 1 + WHERE[-1] @ k + k[-1], 1 + (1 / 3) ** np.arange(1, 5) @ POWERS @ k
    return np.array([end - 1 / (1 + step), inside - 1 / (1 + step / 3), k[-1]])


def test_orders_of_the_step_the_interpolant_and_the_estimate():
    assert np.log2(errors(0.02) / errors(0.01)) == pytest.approx([6, 5, 5], abs=0.4)
