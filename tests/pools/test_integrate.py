import numpy as np
import pytest

from mesolve._linalg.integrate import POWERS, rosenbrock_step


def add_rate(y, out):
    out -= y**2


def solver(y, shift):
    return lambda b: np.divide(b, shift + 2 * y, out=b)


def errors(step):
    """Of one step of y' = -y**2 from 1: at its end, a third of the way, and as estimated."""
    new, stages = rosenbrock_step(add_rate, solver, np.ones(1), step)
    inside = 1 + (1 / 3) ** np.arange(1, 5) @ POWERS @ stages
    return np.concatenate([new - 1 / (1 + step), inside - 1 / (1 + step / 3), stages[-1]])


def test_orders_of_the_step_the_interpolant_and_the_estimate():
    assert np.log2(errors(0.02) / errors(0.01)) == pytest.approx([6, 5, 5], abs=0.4)
