"""Birth-death chains in decimal arithmetic, whose exponents have room for any well."""

from decimal import Decimal

import numpy as np

from validation.audit.oracles.laws import table
from validation.audit.oracles.rates import evaluate

NEGLIGIBLE = Decimal("1e-20")


class Line:
    """A chain from `counter` on low..high. A jump out of that range ends it.

    With ``cut``, the jump up from ``high`` is dropped instead, and shown not to matter. That
    leaves it to the family to put ``high`` beyond the last well.
    """

    def __init__(self, chain, low, high, cut=False):
        self.x = np.arange(low, high + 1)
        self.start = chain.start["x"] - low
        rates = {change["x"]: rate for change, rate in chain.jumps}
        self.up, self.down = (
            list(map(Decimal, evaluate(rates.get(step, "0"), x=self.x).tolist()))
            for step in (1, -1)
        )
        self.cut = cut and self.up[-1] > 0
        if cut:
            self.up[-1] = Decimal(0)
        # Elimination without subtraction: `loss` is the rate of ending below before coming back.
        self.pivots, share = [], Decimal(1)
        for up, down in zip(self.up, self.down, strict=True):
            loss = down * share
            self.pivots.append(up + loss)
            share = loss / (up + loss) if loss else loss

    def _solve(self, source, from_below, from_above):
        carried, value = [], 0
        for term, rate, pivot in zip(source, from_below, self.pivots, strict=True):
            value = (term + rate * value) / pivot
            carried.append(value)
        value = 0
        for i in reversed(range(len(carried))):
            carried[i] = value = carried[i] + from_above[i] * value / self.pivots[i]
        return carried

    def _backward(self, reward):
        return self._solve(reward, self.down, self.up)

    def _forward(self, source):
        return self._solve(source, [0, *self.up[:-1]], [*self.down[1:], 0])

    def _total(self, weights):
        total = sum(weights)
        assert not self.cut or weights[-1] < NEGLIGIBLE * total, "the line is too short"
        return total

    def _law(self, weights):
        total = self._total(weights)
        return table([float(weight / total) for weight in weights], x=self.x)

    def _visits(self):
        return self._forward([int(i == self.start) for i in range(len(self.x))])

    def stationary(self):
        weights = [Decimal(1)]
        for up, down in zip(self.up[:-1], self.down[1:], strict=True):
            weights.append(weights[-1] * up / down)
        return self._law(weights)

    def occupation(self):
        """The share of the lifetime that is spent in each state."""
        return self._law(self._visits())

    def lifetime(self):
        """The mean and variance of the time to the end."""
        first = self._visits()
        mean = self._total(first)
        return mean, 2 * self._total(self._forward(first)) - mean**2

    def ends_above(self):
        return self._visits()[-1] * self.up[-1]

    def slowest_mode(self):
        """The decay rate, the survivors' law, and c in: survival tends to c exp(-rate t)."""
        left, rate = [Decimal(1)] * len(self.x), Decimal(0)
        right = left
        for _ in range(5000):
            before, left, right = left, self._forward(left), self._backward(right)
            rate = sum(before) / sum(left)
            # The true rate lies between the least and the greatest of these ratios.
            if all(abs(a / b / rate - 1) < 1e-15 for a, b in zip(before, left, strict=True)):
                overlap = sum(a * b for a, b in zip(left, right, strict=True))
                return rate, self._law(left), right[self.start] * sum(left) / overlap
        raise AssertionError("the slowest mode did not converge")
