"""The quasi-stationary law of any process."""

import numpy as np

from mesolve._chains.chain import Chain
from mesolve._chains.settle import VERDICT, Estimate, settle
from mesolve._linalg.perron import slowest_mode
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, ModelError

_MISSING = "no quasi-stationary law"


def solve_quasi_stationary(process: Process, budget: Budget) -> Distribution:
    if process.until is None:
        raise ModelError(
            f"{_MISSING}: this model never ends. Give it until, as in until='x == 0', or ask for "
            "the steady state"
        )
    return settle(process, budget, _Survivors(budget).solve, _MISSING)


class _Survivors:
    """Solves truncations in turn.

    Where rates stay constant far out, the slowest mode feels any truncation, with an error that
    falls as the square of its size. That is recognized, and extrapolated away.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._recent: list[Floats] = []

    def solve(self, chain: Chain, before: Estimate | None) -> Estimate:
        weights = mode = slowest_mode(chain.rates, chain.exit + chain.leak, self._budget)
        self._recent = [*self._recent[-3:], mode] if before else [mode]
        method = "Noda iteration with GTH elimination"
        if len(self._recent) == 4 and not chain.whole:
            modes = np.array([np.pad(old, (0, len(chain) - len(old))) for old in self._recent])
            inverses = len(chain) / np.array([len(old) for old in self._recent])
            changes, expected = np.abs(np.diff(modes, axis=0)).sum(axis=1), -np.diff(inverses**2)
            if changes[0] and np.allclose(changes * expected[0], expected * changes[0], 0.1, 0):
                mix = np.linalg.solve(inverses ** np.c_[[0, 2, 3, 4]], [1, 0, 0, 0])
                weights, method = (mix @ modes).clip(0), f"{method}, extrapolated"
            elif (
                len(chain) > 3 * VERDICT and changes.min() > 0.01 > 1e6 * chain.pressure(mode).sum()
            ):
                raise AccuracyError(
                    f"{_MISSING} can be resolved: on {len(chain):,} states it still shifts with "
                    "the truncation, far as that is. Ask for the evolution in time"
                )
        return Estimate(
            weights, mode, chain.pressure(mode), method, 0.0, float(weights @ chain.exit)
        )
