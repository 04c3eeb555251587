"""Random parameters, short enough to read in a report."""

import math
import random


def short(value):
    return float(f"{value:.4g}")


class Draw:
    """Everything rests on ``random.random``, whose stream is the same in each Python release."""

    def __init__(self, key):
        self._next = random.Random(key).random

    def real(self, low, high):
        return short(low + (high - low) * self._next())

    def scale(self, low, high):
        """Uniform in the logarithm."""
        return short(low * math.exp(math.log(high / low) * self._next()))

    def count(self, low, high):
        return low + int((high - low + 1) * self._next())

    def size(self, low, high):
        return round(self.scale(low, high))

    def pick(self, *choices):
        return choices[self.count(0, len(choices) - 1)]

    def sometimes(self, probability):
        return self._next() < probability
